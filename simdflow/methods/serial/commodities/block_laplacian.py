"""A Laplacian whose weights are small matrices, with a row and a column for each commodity, and its exact factor."""

from collections.abc import Iterator

import numpy as np

from simdflow.arrays import Operand
from simdflow.kernels import effort
from simdflow.kernels.layouts import Layout
from simdflow.kernels.numba.cholesky import Factor
from simdflow.kernels.numba.compiling import kernel
from simdflow.kernels.numba.fill import Pattern, pattern_of
from simdflow.size import lack_of_memory

FLOOR = 1e-14
"""This share of the diagonal is added to a pivot. One may round to less than 0, or be 0 in a part with no ground."""
BYTES_A_WEIGHT = 128
WORK_A_WEIGHT = 10  # counted for a race: to work a weight out, to add it in, and to multiply by it


class BlockLaplacian:
    """With no gains, the node with most arcs is the ground, where the solution is 0."""

    def __init__(self, layout: Layout, pattern: Pattern, side: int, gain: Operand) -> None:
        """`gain` is None, or has a row for each arc and a column for each commodity."""
        self.factor = Factor(pattern)
        self.place = pattern.place
        self.ground = self.place[np.diff(layout.first).argmax()]
        self.ends = np.sort([self.place[layout.tail], self.place[layout.head]], axis=0).T.copy()
        self.entries = None
        """With gains, by arc, end and commodity: the size of the flow's entry in that node's balance."""
        if gain is not None:
            entries = np.stack([np.ones_like(gain), gain], axis=1)
            entries = np.where(
                (self.place[layout.tail] > self.place[layout.head])[:, None, None], entries[:, ::-1], entries
            )
            is_loop = layout.tail == layout.head
            entries[is_loop, 0], entries[is_loop, 1] = 1 - gain[is_loop], 0
            self.entries = np.ascontiguousarray(entries)
        low, high = (self.ends[:, k, None] * side + np.arange(side) for k in range(2))
        self.between = pattern.slots(high[:, :1], low)
        """By arc and column, where its block under the diagonal begins."""
        columns = np.arange(self.place.size * side)
        self.diagonal = pattern.slots(columns, columns).reshape(-1, side)

    @classmethod
    def planned(cls, layout: Layout, side: int, most_work: float, gain: Operand = None) -> "BlockLaplacian | None":
        """Return None if a factor would take more products than this, or too much memory."""
        weights = layout.tail.size * side**2
        if weights > most_work or lack_of_memory(BYTES_A_WEIGHT * weights):
            return None
        pattern = pattern_of(layout.first, layout.other, most_work, side)
        return None if pattern is None else cls(layout, pattern, side, gain)

    def renewing(self, weights: np.ndarray) -> Iterator[None]:
        """Factor it afresh, with a pause after each chunk of work. `weights` has a symmetric matrix for each arc."""
        effort.spend(WORK_A_WEIGHT * weights.size)
        factor = self.factor
        factor.clear()
        if self.entries is None:
            _assemble(self.ends, self.between, self.diagonal, weights, factor.entries)
        else:
            _assemble_with_gains(
                self.ends, self.between, self.diagonal, weights, self.entries, factor.entries, factor.sums
            )
        diagonal = factor.entries[self.diagonal]
        factor.floors[:] = FLOOR * diagonal.ravel()
        if self.entries is None:
            factor.sums.reshape(diagonal.shape)[self.ground] = diagonal.max(axis=0)
        yield from factor.factorising()

    def solve(self, side: np.ndarray) -> np.ndarray:
        """Solve for a right side that has a row for each node."""
        values = np.empty(side.shape)
        values[self.place] = side
        self.factor.solve(values.ravel())
        return values.take(self.place, axis=0)


@kernel
def _assemble(
    ends: np.ndarray, between: np.ndarray, diagonal: np.ndarray, weights: np.ndarray, entries: np.ndarray
) -> None:
    side = weights.shape[1]
    for arc in range(len(ends)):
        for column in range(side if ends[arc, 0] != ends[arc, 1] else 0):
            own = weights[arc, column]
            block = entries[between[arc, column] :]
            for row in range(side):
                block[row] -= own[row]
            for node in ends[arc]:
                block = entries[diagonal[node, column] :]
                for row in range(side - column):
                    block[row] += own[column + row]


@kernel
def _assemble_with_gains(
    ends: np.ndarray, between: np.ndarray, diagonal: np.ndarray, weights: np.ndarray, sizes: np.ndarray,
    entries: np.ndarray, sums: np.ndarray,
) -> None:  # fmt: skip
    """The rows of the matrix no longer add up to 0, so their sums are found too."""
    side = weights.shape[1]
    for arc in range(len(ends)):
        low, high = sizes[arc, 0], sizes[arc, 1]
        for column in range(side):
            own = weights[arc, column]
            lost = 0.0
            for row in range(side):
                lost += own[row] * (low[row] - high[row])
            sums[ends[arc, 0] * side + column] += low[column] * lost
            sums[ends[arc, 1] * side + column] -= high[column] * lost
            block = entries[between[arc, column] :]
            for row in range(side if ends[arc, 0] != ends[arc, 1] else 0):
                block[row] -= high[row] * own[row] * low[column]
            for end in range(2):
                size, block = sizes[arc, end], entries[diagonal[ends[arc, end], column] :]
                for row in range(side - column):
                    block[row] += size[column + row] * own[column + row] * size[column]
