"""A Laplacian whose weights are small matrices, with a row and a column for each commodity, and its exact factor."""

from collections.abc import Iterator
from typing import NamedTuple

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


class Weights(NamedTuple):
    """For each arc, the inverse of `diag(1/give) + stiffness`, where the stiffness is that of the arc's total.

    Off the diagonal that is `-share[k] * give[l]`. Nothing here is found as a difference, which would cancel.
    """

    give: np.ndarray
    share: np.ndarray
    """0 on an arc whose total is free."""
    diagonal: np.ndarray
    sums: np.ndarray
    """Of the rows."""
    largest: np.ndarray
    """By arc, the commodity with most give."""

    @classmethod
    def of(cls, give: np.ndarray, stiffness: np.ndarray) -> "Weights":
        slack = 1 / np.maximum(stiffness, 1e-150)[:, None]
        others = give @ (1 - np.eye(give.shape[1]))
        share = give / (slack + others[:, :1] + give[:, :1])
        return cls(give, share * (stiffness > 0)[:, None], share * (slack + others), share * slack, give.argmax(axis=1))

    def add_product(self, values: np.ndarray, total: np.ndarray) -> np.ndarray:
        """Add to `total` each arc's matrix times its row of values, and return it."""
        _add_product(self, values, total)
        return total


@kernel
def _add_product(weights: Weights, values: np.ndarray, total: np.ndarray) -> None:
    """Add each arc's weight matrix times its values to `total`.

    The value of the commodity with most give is subtracted from all, so that its large terms never cancel.
    """
    give, share, _, sums, largest = weights
    for arc in range(len(values)):
        base = values[arc, largest[arc]]
        whole = pull = 0.0
        for k in range(values.shape[1]):
            whole += give[arc, k]
            pull += give[arc, k] * (values[arc, k] - base)
        for k in range(values.shape[1]):
            total[arc, k] += sums[arc, k] * values[arc, k] + share[arc, k] * (whole * (values[arc, k] - base) - pull)


class BlockLaplacian:
    """With no gains, the node with most arcs is the ground, where the solution is 0."""

    def __init__(self, layout: Layout, pattern: Pattern, side: int, gain: Operand) -> None:
        """`gain` is None, or has a row for each arc and a column for each commodity."""
        self.factor = Factor(pattern)
        self.place = pattern.place
        self.ground = self.place[np.diff(layout.first).argmax()]
        self.ends = np.sort([self.place[layout.tail], self.place[layout.head]], axis=0).T.copy()
        self.has_gains = gain is not None
        gain = np.ones((layout.tail.size, side)) if gain is None else gain
        sizes = np.stack([np.ones_like(gain), gain], axis=1)
        sizes = np.where((self.place[layout.tail] > self.place[layout.head])[:, None, None], sizes[:, ::-1], sizes)
        is_loop = layout.tail == layout.head
        sizes[is_loop, 0], sizes[is_loop, 1] = 1 - gain[is_loop], 0
        self.sizes = np.ascontiguousarray(sizes)
        """By arc, end and commodity: the size of the flow's entry in that node's balance."""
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

    def renewing(self, weights: Weights) -> Iterator[None]:
        """Factor it afresh, with a pause after each chunk of work."""
        effort.spend(WORK_A_WEIGHT * weights.give.size * weights.give.shape[1])
        factor = self.factor
        factor.clear()
        _assemble(self.ends, self.between, self.diagonal, weights, self.sizes, factor.entries, factor.sums)
        diagonal = factor.entries[self.diagonal]
        factor.floors[:] = FLOOR * diagonal.ravel()
        if not self.has_gains:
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
    ends: np.ndarray, between: np.ndarray, diagonal: np.ndarray, weights: Weights, sizes: np.ndarray,
    entries: np.ndarray, sums: np.ndarray,
) -> None:  # fmt: skip
    """Add up the matrix, and the sums of its rows, which only gains make differ from 0."""
    give, share, own, _, _ = weights
    side = give.shape[1]
    for arc in range(len(ends)):
        low, high = ends[arc, 0], ends[arc, 1]
        for column in range(side):
            at_low, at_high = sizes[arc, 0, column], sizes[arc, 1, column]
            first, last = (0, side) if share[arc, column] else (column, column + 1)
            lost = 0.0
            for row in range(first, last):
                weight = own[arc, row] if row == column else -share[arc, column] * give[arc, row]
                lost += weight * (sizes[arc, 0, row] - sizes[arc, 1, row])
                if low != high:
                    entries[between[arc, column] + row] -= sizes[arc, 1, row] * weight * at_low
                if row >= column:
                    entries[diagonal[low, column] + row - column] += sizes[arc, 0, row] * weight * at_low
                    entries[diagonal[high, column] + row - column] += sizes[arc, 1, row] * weight * at_high
            sums[low * side + column] += at_low * lost
            sums[high * side + column] -= at_high * lost
