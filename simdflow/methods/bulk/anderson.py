"""Anderson acceleration of a fixed-point iteration, with no linear solve.

Invariant: the remembered changes in the residual are orthonormal, so their best mix is a row of inner products.
"""

from typing import NamedTuple

import numpy as np

from simdflow.arrays import Array, highest, namespace
from simdflow.kernels.base import Backend
from simdflow.kernels.rules import maximum, sqrt, where

REPEATS = 1e-8


class Memory(NamedTuple):
    changes: Array
    """Of the residual, one in each row. The oldest is overwritten."""
    moves: Array
    """Of the image, combined in the same way."""
    residual: Array
    image: Array
    weights: Array
    """Of the residual's entries."""
    age: Array
    """Steps since it was last wiped."""

    @classmethod
    def blank(cls, like: Array, depth: int) -> "Memory":
        xp = namespace(like)
        rows = xp.zeros((depth, like.shape[0]), like.dtype)
        return cls(rows, rows, *[xp.zeros_like(like)] * 3, xp.zeros((), np.int32))

    def wiped(self, test: Array) -> "Memory":
        return self._replace(age=where(test, 0, self.age))

    def extrapolated(self, ops: Backend, step: Array, image: Array, importance: Array) -> tuple["Memory", Array]:
        """Takes in a step, and gives what to add to its image. That is vast where the steps merely repeat."""
        weights = where(self.age == 0, sqrt(importance / maximum(highest(importance), 1e-30)), self.weights)
        residual = weights * step
        depth, change = self.changes.shape[0], residual - self.residual
        rows, slot = ops.xp.arange(depth, dtype=np.int32), self.age - 1 - (self.age - 1) // depth * depth
        shares = where((rows < self.age - 1) & (rows != slot), ops.products(self.changes, change, 0), 0)
        fresh = change - ops.products(self.changes, shares, 1)
        move = image - self.image - ops.products(self.moves, shares, 1)
        length, least = sqrt((fresh * fresh).sum()), float(np.finfo(image.dtype).eps) ** 0.4
        is_new = (self.age > 0) & (length > least * sqrt((change * change).sum())) & (abs(move / length).sum() < np.inf)
        changes = ops.with_row(self.changes, slot, where(is_new, fresh / length, 0))
        moves = ops.with_row(self.moves, slot, where(is_new, move / length, 0))
        mix = where(rows < self.age, ops.products(changes, residual, 0), 0)
        repeats = (self.age > 0) & ((change * change).sum() < REPEATS * (residual * residual).sum())
        leap = where(repeats, step * (1e12 / highest(abs(step))), -ops.products(moves, mix, 1))
        return Memory(changes, moves, residual, image, weights, self.age + 1), leap
