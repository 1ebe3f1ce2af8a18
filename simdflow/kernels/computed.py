"""Matrices that are never stored: a sweep computes them a block of rows at a time."""

from abc import ABC, abstractmethod
from typing import Any, Self

import numpy as np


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
