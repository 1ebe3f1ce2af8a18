"""Derivatives of a solve under JAX. They come from the optimality conditions, and never from the loop."""
