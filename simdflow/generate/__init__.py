"""Seeded problem generators."""

from simdflow.generate._netgen import netgen

__all__ = ["netgen"]
