"""Costs that are a sum over the axes, between points that share few coordinates: the cells of images and volumes.

A least cost, or a soft least, is then taken one axis at a time. For n cells in two dimensions that reads n^1.5 numbers.
"""

import functools
import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from simdflow.kernels.computed import Metric
from simdflow.kernels.numba.compiling import kernel
from simdflow.kernels.numba.distances import Distances
from simdflow.kernels.numba.elementary import exp, log
from simdflow.kernels.numba.threads import spread

SAVING = 8  # the least, over reading every pair
SAFE = 1e-200  # a sum this large has lost nothing to underflow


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

    def coarser(self) -> tuple["Cells", np.ndarray]:
        """Gives the cells with each two coordinates merged, and every point's new cell."""
        axes = tuple((axis[::2] + np.append(axis[1::2], axis[-1:])[: axis[::2].size]) / 2 for axis in self.axes)
        merged = Cells(axes, self.places // 2)
        _, firsts, parents = np.unique(merged.ids, return_index=True, return_inverse=True)
        return merged._replace(places=merged.places[:, firsts]), parents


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

    def least(self, prices: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
        """The first is the least. The others are merely its neighbours."""
        columns, values = self.sides[1], self._laid_out(prices)
        found: np.ndarray = np.full(values.size, -1)
        found[self.ids[1]] = np.arange(self.shape[1])
        at = found.reshape(columns.shape)
        for costs in self.by_axis:
            given = values.reshape(costs.shape[1], -1), found.reshape(costs.shape[1], -1)
            values, found = (np.empty((len(costs), given[0].shape[1]), dtype) for dtype in (float, int))
            spread(functools.partial(_least_along, costs, *given, values, found), len(costs), _share(given[0]))
            values, found = values.T.copy(), found.T.copy()
        best = found.ravel()[self.ids[0]]
        steps = np.array(list(itertools.islice(_steps(at.ndim), count)))
        near = at[
            tuple((columns.places[k, best, None] + steps[:, k]).clip(0, size - 1) for k, size in enumerate(at.shape))
        ]
        near = np.where(near < 0, best[:, None], near)
        return self.at(np.arange(best.size)[:, None] * self.shape[1] + near) + prices[near], near

    def soft_least(self, prices: np.ndarray, weight: float) -> np.ndarray:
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

    def _laid_out(self, prices: np.ndarray) -> np.ndarray:
        values = np.full(math.prod(self.sides[1].shape), np.inf)
        values[self.ids[1]] = prices
        return values


def _steps(dimensions: int) -> Iterator[tuple[int, ...]]:
    """The steps to a cell's neighbours, nearest first."""
    for count in range(3):
        for axes in itertools.combinations(range(dimensions), count):
            for signs in itertools.product((1, -1), repeat=count):
                yield tuple(dict(zip(axes, signs, strict=True)).get(k, 0) for k in range(dimensions))


def _share(values: np.ndarray) -> int:
    return 1 + (1 << 18) // values.size


@kernel
def _least_along(
    costs: np.ndarray, values: np.ndarray, places: np.ndarray, least: np.ndarray, found: np.ndarray, start: int,
    stop: int,
) -> None:  # fmt: skip
    for i in range(start, stop):
        best, at = least[i], found[i]
        best[:], at[:] = np.inf, -1
        for j in range(len(values)):
            cost, line, ids = costs[i, j], values[j], places[j]
            for k in range(line.size):
                value, known, mine, theirs = cost + line[k], best[k], at[k], ids[k]
                best[k], at[k] = min(value, known), theirs if value < known else mine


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
