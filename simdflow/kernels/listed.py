"""A sparse flow on a device, in the form of a computed matrix."""

import numpy as np

from simdflow.arrays import Array, Operand, to_host
from simdflow.kernels.computed import Computed, Scattered
from simdflow.kernels.rules import where
from simdflow.kernels.sweeps import Sweeps


class Listed(Computed):
    """Cells on a device, which count along the rows, with zeros in the others. No value is negative."""

    def __init__(self, ops: Sweeps, cells: Array, values: Array, shape: tuple[int, int]) -> None:
        self.ops = ops
        self.cells = cells
        self.values = values
        self.shape = shape

    @property
    def dtype(self) -> np.dtype:  # type: ignore[override]
        return self.values.dtype

    def band(self, start: Operand, height: int) -> Array:
        size, place = height * self.shape[1], self.cells - start * self.shape[1]
        return self.ops.spread(size, where(place < 0, size, place), self.values).reshape(height, self.shape[1])

    def rows(self, start: int, stop: int) -> Array:
        return self.band(start, stop - start)

    def on_host(self) -> Scattered:
        from scipy.sparse import csr_array

        cells = to_host(self.cells)
        values = to_host(self.values).astype(np.float64)
        return Scattered(csr_array((values[values != 0], np.divmod(cells[values != 0], self.shape[1])), self.shape))
