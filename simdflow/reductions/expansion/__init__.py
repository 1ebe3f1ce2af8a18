"""Periods, and the terms at the nodes of a plan, as arcs: for one commodity, for products and for scenarios."""
