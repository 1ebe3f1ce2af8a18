"""Exact transport between large point clouds, from coarse boxes to single points."""
