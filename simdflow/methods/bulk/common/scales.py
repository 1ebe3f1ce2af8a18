"""The sizes that a method starts from."""

import functools
from typing import Any

import numpy as np

from simdflow.arrays import Array
from simdflow.kernels.base import Backend
from simdflow.kernels.layouts import Rule
from simdflow.kernels.rules import maximum, where


def typical_size(ops: Backend, values: Any, size: Rule = abs) -> Array:
    """Return the largest magnitude, leaving out big-Ms, which are far larger than all the rest."""

    def lowered(carried: tuple[Array, Array]) -> tuple[Array, Array]:
        top = carried[0]
        below = ops.total(_below(size), values, top / 1024, how="max")
        towers = (below > 0) & (below < top / 1e6)
        return where(towers, below, top), ~towers

    top = maximum(ops.total(_below(size), values, np.inf, how="max"), 0)
    return ops.loop(2, lowered, (top, top != top), lambda carried: carried[1])[0]


@functools.cache
def _below(size: Rule) -> Rule:
    def size_below(value: Any, limit: Array) -> Array:
        return where(size(value) < limit, size(value), 0)

    return size_below


def typical_bound(ops: Backend, lower: Array, upper: Array) -> Array:
    return typical_size(ops, ops.xp.stack([lower, upper], axis=1).reshape(-1))  # each stays on its arc's device


def largest_size(ops: Backend, values: Array) -> Array:
    return maximum(ops.total(abs, values, how="max"), 0)
