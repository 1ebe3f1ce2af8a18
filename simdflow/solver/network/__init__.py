"""Solves a problem that lowers to one network."""
