"""Matrices that are never stored: a sweep computes them a block of rows at a time."""

from abc import ABC, abstractmethod
from typing import Any, Self

import numpy as np

from simdflow.arrays import Array, working_on


class Computed(ABC):
    ndim = 2
    shape: tuple[int, int]
    dtype = np.dtype(np.float64)

    @abstractmethod
    def rows(self, start: int, stop: int) -> np.ndarray: ...

    def at(self, cells: np.ndarray) -> np.ndarray:
        """Cells count along the rows. Only a cost needs this."""
        raise NotImplementedError

    def astype(self, dtype: Any, copy: bool = True) -> Self:
        """As with a stored matrix in a network, rules convert as they read."""
        return self

    def blocks(self) -> list[tuple[int, int]]:
        return blocks_of(self.shape)

    def whole(self) -> Any:
        matrix = np.empty(self.shape, self.dtype)
        for start, stop in self.blocks():
            matrix[start:stop] = self.rows(start, stop)
        return matrix


def between(x: Array, y: Array, power: float, xp: Any) -> Array:
    """For points that broadcast, in any array library. Where two coincide, the gradient is 0."""
    squares = sum(
        ((x[..., axis] - y[..., axis]) ** 2 for axis in range(x.shape[-1])), (x[..., :0] - y[..., :0]).sum(-1)
    )
    return squares if power == 2 else xp.where(squares == 0, 0, xp.where(squares == 0, 1, squares) ** (power / 2))


def blocks_of(shape: tuple[int, ...]) -> list[tuple[int, int]]:
    """High enough for two threads, unless that would take much memory."""
    width = max(shape[1], 1)
    height = max(min(128, (1 << 22) // width), (1 << 20) // width, 1)
    return [(start, min(start + height, shape[0])) for start in range(0, shape[0], height)]


class Scattered(Computed):
    """A SciPy CSR matrix, with zeros in its other cells."""

    def __init__(self, matrix: Any) -> None:
        self.matrix, self.shape = matrix, matrix.shape

    def rows(self, start: int, stop: int) -> np.ndarray:
        return self.matrix[start:stop].toarray().astype(np.float64, copy=False)

    def whole(self) -> Any:
        return self.matrix


class Fetched(Computed):
    """Another, whose rows are brought from its device."""

    def __init__(self, matrix: Computed, scope: Array) -> None:
        """`scope` is any array on that device."""
        self.matrix, self.scope, self.shape = matrix, scope, matrix.shape

    def rows(self, start: int, stop: int) -> np.ndarray:
        with working_on(self.scope):
            return np.asarray(self.matrix.rows(start, stop), np.float64)
