"""The sizes that a method starts from."""

import numpy as np

from simdflow.arrays import Array
from simdflow.kernels.base import Backend
from simdflow.kernels.rules import maximum, where


def typical_size(ops: Backend, values: Array) -> Array:
    """The largest magnitude, leaving out stand-ins for infinity: those that tower over all the rest."""
    top = maximum(ops.total(_size_below, values, np.inf, how="max"), 0)
    for _ in range(2):
        below = ops.total(_size_below, values, top / 1024, how="max")
        top = where((below > 0) & (below < top / 1e6), below, top)
    return top


def _size_below(value: Array, limit: Array) -> Array:
    return where(abs(value) < limit, abs(value), 0)


def largest_size(ops: Backend, values: Array) -> Array:
    return maximum(ops.total(abs, values, how="max"), 0)
