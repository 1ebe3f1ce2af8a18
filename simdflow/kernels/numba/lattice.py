"""Costs that are a sum over the axes, between points that share few coordinates: the cells of images and volumes.

A soft least of the costs is then taken one axis at a time. For n cells in two dimensions that reads n^1.5 numbers.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from simdflow.kernels.computed import Metric, PointCosts
from simdflow.kernels.numba.compiling import kernel
from simdflow.kernels.numba.distances import Distances
from simdflow.kernels.numba.elementary import exp, log
from simdflow.kernels.numba.outer import LONG, SHORT, outer_products
from simdflow.kernels.numba.threads import spread
from simdflow.kernels.numba.vectors import load, on_stack, pointer, raw, store

SAVING = 8  # the least, over reading every pair
SAFE = 1e-200  # a sum this large has lost nothing to underflow
FAINT = 1e-60  # Products of several smaller entries would be subnormal, which is slow.


class Cells(NamedTuple):
    """Where one side's points lie."""

    axes: tuple[np.ndarray, ...]
    """The distinct coordinates along each."""
    places: np.ndarray
    """A row for each axis: every point's place along it."""

    @classmethod
    def of(cls, points: np.ndarray, most: int) -> "Cells | None":
        """The points' cells; or None if there would be over `most` cells, or two points in one."""
        axes, places = list[np.ndarray](), list[np.ndarray]()
        for coordinates in points.T:
            axis, place = np.unique(coordinates, return_inverse=True)
            axes, places = [*axes, axis], [*places, place]
            if math.prod(map(len, axes)) > most:
                return None
        cells = cls(tuple(axes), np.array(places))
        return cells if np.bincount(cells.ids).max() == 1 else None

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.axes))

    @property
    def ids(self) -> np.ndarray:
        return np.asarray(np.ravel_multi_index(tuple(self.places), self.shape))

    @property
    def points(self) -> np.ndarray:
        return np.stack([axis[place] for axis, place in zip(self.axes, self.places, strict=True)], 1)


class Lattice(Distances):
    def __init__(self, rows: Cells, columns: Cells, metric: Metric) -> None:
        super().__init__(rows.points, columns.points, metric)
        self.sides, self.ids = (rows, columns), (rows.ids, columns.ids)
        self.by_axis = [abs(a[:, None] - b) ** metric.power for a, b in zip(rows.axes, columns.axes, strict=True)]

    @classmethod
    def of(cls, x: np.ndarray, y: np.ndarray, metric: Metric) -> "Lattice | None":
        """The costs as a lattice, or None unless that saves much."""
        if metric.order != metric.power or x.shape[1] < 2 or not (len(x) and len(y)):
            return None
        rows = Cells.of(x.astype(float), 64 * len(x))
        if rows is None or (columns := Cells.of(y.astype(float), 64 * len(y))) is None:
            return None
        sizes = list(map(max, rows.shape, columns.shape))
        return cls(rows, columns, metric) if SAVING * math.prod(sizes) * sum(sizes) < len(x) * len(y) else None

    def transposed(self) -> "Lattice":
        return Lattice(*self.sides[::-1], self.metric)

    def __reduce__(self) -> tuple[type, tuple]:
        return Lattice, (*self.sides, self.metric)

    def both_ways(
        self, back: PointCosts, prices: np.ndarray, weight: float, accuracy: float, masses: np.ndarray | None = None,
        row_prices: np.ndarray | None = None,
    ) -> tuple[np.ndarray, np.ndarray]:  # fmt: skip
        least = self.soft_least(prices, weight)
        row_prices = row_prices if masses is None else least + weight * np.log(masses)
        return least, back.soft_least(-row_prices, weight)  # type: ignore[operator]

    def soft_least(self, prices: np.ndarray, weight: float, accuracy: float = 0.0) -> np.ndarray:
        """For each row, `-weight * log(sum(exp(-(cost + prices) / weight)))`."""
        values = self._laid_out(prices / weight)
        for costs in self.by_axis:
            given, scaled = values.reshape(costs.shape[1], -1), costs / weight
            low, sums = given.min(axis=0), np.empty((len(costs), given.shape[1]))
            _product(np.exp(-scaled), np.exp(np.where(low < np.inf, low, 0) - given), sums)
            values = low - np.log(sums)
            if (doubtful := np.flatnonzero(((sums < SAFE) & (low < np.inf)).any(axis=1))).size:
                spread(
                    functools.partial(_soft_along, scaled, given, doubtful, values, sums), doubtful.size, _share(given)
                )
            values = values.T.copy()
        return weight * values.ravel()[self.ids[0]]

    def kernel_product(self, weight: float) -> Callable[[np.ndarray], np.ndarray]:
        """Return the function that multiplies a vector by `exp(-cost / weight)`, with a matrix product for each axis.

        Entries that would soon underflow are left out, so this serves only where a later sweep checks the result.
        """
        matrices = [np.exp(-costs.T.copy() / weight) for costs in self.by_axis]
        matrices = [np.pad(matrix * (matrix > FAINT), ((0, 0), (0, LONG))) for matrix in matrices]
        bands = list(map(_bands, matrices))
        size = math.prod(map(max, *(side.shape for side in self.sides)))
        buffers = np.zeros((2, size + LONG + SHORT))
        is_whole = [
            np.array_equal(ids, np.arange(math.prod(side.shape)))
            for ids, side in zip(self.ids, self.sides, strict=True)
        ]

        def product(vector: np.ndarray) -> np.ndarray:
            (given, found), count = buffers, math.prod(self.sides[1].shape)
            if not is_whole[1]:
                given[:count] = 0
            given[slice(count) if is_whole[1] else self.ids[1]] = vector
            for matrix, band in zip(matrices, bands, strict=True):
                count = _along_first_axis(matrix, band, given, count // len(matrix), found)
                given, found = found, given
            return given[:count] if is_whole[0] else given[self.ids[0]]

        return product

    def _laid_out(self, prices: np.ndarray) -> np.ndarray:
        values = np.full(math.prod(self.sides[1].shape), np.inf)
        values[self.ids[1]] = prices
        return values


def _share(values: np.ndarray) -> int:
    return 1 + (1 << 18) // values.size


def _bands(matrix: np.ndarray) -> np.ndarray:
    """For each LONG columns of a padded kernel, return the first row that is not all 0, and how many count."""
    is_used = np.logical_or.reduceat(matrix > 0, np.arange(0, matrix.shape[1] - LONG, LONG), axis=1)
    first = is_used.argmax(axis=0)
    return np.stack([first, len(matrix) - is_used[::-1].argmax(axis=0) - first], axis=1)


@kernel
def _along_first_axis(matrix: np.ndarray, bands: np.ndarray, given: np.ndarray, lines: int, found: np.ndarray) -> int:
    """Multiply along the first axis, which becomes the last. Return the size of the result."""
    stride, block = matrix.shape[1], pointer(on_stack(64), np.float64)
    length = stride - LONG
    for line in range(0, lines, SHORT):
        # A line's last block runs into the next line, so it is written before that line's first.
        for band in range(len(bands) - 1, -1, -1):
            first, count = bands[band, 0], bands[band, 1]
            outer_products(
                raw(matrix), first * stride + LONG * band, stride, raw(given), first * lines + line, lines, count, block
            )
            for c in range(min(SHORT, lines - line)):
                for k in range(0, LONG, 8):
                    store(found, (line + c) * length + LONG * band + k, load(block, LONG * c + k))
    return lines * length


@kernel
def _product(left: np.ndarray, right: np.ndarray, sums: np.ndarray) -> None:
    """Most of `left` is 0 at a small weight, which BLAS would not skip."""
    for i in range(len(left)):
        total = sums[i]
        total[:] = 0
        for j in range(len(right)):
            factor, line, least = left[i, j], right[j], 1e-300 / left[i, j]  # subnormal numbers are slow
            for k in range(line.size if factor > SAFE * 1e-20 else 0):
                total[k] += factor * max(line[k], least)


@kernel
def _soft_along(
    costs: np.ndarray, values: np.ndarray, rows: np.ndarray, soft: np.ndarray, sums: np.ndarray, start: int, stop: int
) -> None:
    for i in rows[start:stop]:
        low, total = soft[i], sums[i]
        low[:], total[:] = 1e300, 0
        for j in range(len(values)):
            cost, line = costs[i, j], values[j]
            for k in range(line.size):
                low[k] = min(low[k], cost + line[k])
        for j in range(len(values)):
            cost, line, counts = costs[i, j], values[j], False
            for k in range(line.size):
                counts |= low[k] - line[k] > cost - 40
            for k in range(line.size if counts else 0):
                total[k] += exp(low[k] - (cost + line[k]))
        for k in range(low.size):
            low[k] -= log(total[k])
