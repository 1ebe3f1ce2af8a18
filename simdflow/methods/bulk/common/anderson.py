"""Anderson acceleration of a fixed-point iteration. It finds the mix of the last few steps whose residual is least."""

from typing import NamedTuple

import numpy as np

from simdflow.arrays import Array, Numbers, highest, namespace
from simdflow.kernels.base import Backend
from simdflow.kernels.rules import maximum, sqrt, where

REPEATS = 1e-8  # a squared change in the residual, as a share of its square


class Memory(NamedTuple):
    changes: Array
    """The changes in the residual, one in each row, scaled to length 1. The oldest is overwritten."""
    moves: Array
    """The changes in the image, scaled alike."""
    products: Array
    """The inner products of the changes with each other."""
    residual: Array
    image: Array
    weights: Array
    """The weights of the residual's entries."""
    age: Array
    """Steps since it was last wiped."""

    @classmethod
    def blank(cls, like: Array, depth: int) -> "Memory":
        xp = namespace(like)
        changes, moves = (xp.zeros((depth, like.shape[0]), like.dtype) for _ in range(2))
        products = xp.zeros((depth, depth), like.dtype)
        blank = xp.zeros_like(like)
        return cls(changes, moves, products, blank, blank, blank, xp.zeros((), np.int32))

    def wiped(self, test: Numbers) -> "Memory":
        return self._replace(age=where(test, 0, self.age))

    def extrapolated(self, ops: Backend, step: Array, image: Array, importance: Array) -> tuple["Memory", Array]:
        """Record a step, and return what to add to its image. That is huge where the steps merely repeat.

        This memory is overwritten, so use only the one that is returned.
        """
        weights = where(self.age == 0, sqrt(importance / maximum(highest(importance), 1e-30)), self.weights)
        depth = self.changes.shape[0]
        residual = weights * step
        rows = ops.xp.arange(depth, dtype=np.int32)
        slot = self.age - 1 - (self.age - 1) // depth * depth
        change = residual - self.residual
        length = sqrt((change * change).sum())
        change, move = change / length, (image - self.image) / length
        is_new = (self.age > 0) & (length < np.inf) & (abs(move).sum() < np.inf)
        change = where(is_new, change, 0)
        changes, moves = (
            ops.with_row(self.changes, slot, change),
            ops.with_row(self.moves, slot, where(is_new, move, 0)),
        )

        is_held, is_slot = rows < self.age, rows == slot
        fresh = ops.products(changes, change, 0)
        products = where(is_slot[:, None], fresh[None], where(is_slot[None], fresh[:, None], self.products))
        ridge = (rows[:, None] == rows[None]).astype(image.dtype) * float(np.finfo(image.dtype).eps) ** 0.6
        system = where(is_held[:, None] & is_held[None], products, 0) + ridge
        mix = ops.solve_small(system, where(is_held, ops.products(changes, residual, 0), 0))
        repeats = (self.age > 0) & (length * length < REPEATS * (residual * residual).sum())
        leap = where(repeats, step * (1e12 / highest(abs(step))), -ops.products(moves, mix, 1))
        return Memory(changes, moves, products, residual, image, weights, self.age + 1), leap
