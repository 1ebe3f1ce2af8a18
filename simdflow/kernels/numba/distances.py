"""The distances between two sets of points, to a power, as a computed matrix."""

import functools

import numpy as np

from simdflow import thresholds
from simdflow.kernels.bits import origin_of
from simdflow.kernels.computed import Metric, PointCosts, Swept
from simdflow.kernels.numba import nearest
from simdflow.kernels.numba.boxes import box_order
from simdflow.kernels.numba.compiling import kernel
from simdflow.kernels.numba.gibbs import Gibbs
from simdflow.kernels.numba.nearest import cost_between
from simdflow.kernels.numba.panels import GROUP, Panels, fill
from simdflow.kernels.numba.threads import spread_in_steps

TINY = 1e-30  # A smaller product may have underflowed.
NEAR = 1 / 16
"""A squared distance under this share of the points' squared lengths would lose digits in a matrix product."""


class Distances(PointCosts):
    """The costs between two clouds on the host. Near points lose no digits."""

    def __init__(self, x: np.ndarray, y: np.ndarray, metric: Metric) -> None:
        """Each has a row for each point."""
        self.x, self.y = (np.array(points, np.float64, order="C") for points in (x, y))
        self.metric = Metric(float(metric.power), float(metric.order))
        self.shape = len(x), len(y)

    def __reduce__(self) -> tuple[type, tuple]:
        return Distances, (self.x, self.y, self.metric)

    @functools.cached_property
    def orders(self) -> tuple[np.ndarray, ...]:
        """For each side, the order of its boxes; or in many dimensions, the order that it has."""
        is_boxed = self.x.shape[1] <= thresholds.BOXED_AXES
        return tuple(box_order(points) if is_boxed else np.arange(len(points)) for points in (self.x, self.y))

    @functools.cached_property
    def _ordered(self) -> tuple[np.ndarray, np.ndarray]:
        return self.x[self.orders[0]], self.y[self.orders[1]]

    @functools.cached_property
    def _panels(self) -> Panels:
        return _panels_of(self.x, self.y, self.metric)

    @functools.cached_property
    def _gibbs(self) -> Gibbs:
        return Gibbs(*self._ordered, self.metric)

    def transposed(self) -> "Distances":
        back = Distances(self.y, self.x, self.metric)
        back.orders = self.orders[::-1]
        return back

    def of_rows(self, rows: np.ndarray) -> "Distances":
        part = Distances(self.x[rows], self.y, self.metric)
        part.orders = box_order(part.x), self.orders[1]
        return part

    def rows(self, start: int, stop: int) -> np.ndarray:
        return _rows_of(self.x, self.y, self.metric, self._panels, start, stop)

    def at(self, cells: np.ndarray) -> np.ndarray:
        rows, columns = np.divmod(cells.reshape(-1).astype(np.int64, copy=False), self.shape[1])
        return costs_of_pairs(self.x, self.y, self.metric, rows, columns).reshape(cells.shape)

    def least(self, prices: np.ndarray, count: int, bars: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
        rows, columns = self.orders
        limits = np.inf if bars is None else bars[rows]
        values, places = nearest.least(*self._ordered, self.metric, prices[columns], count, limits)
        return _unsorted(values, rows), _unsorted(columns[places], rows)

    def sweep(
        self, prices: np.ndarray, weight: float, accuracy: float, masses: np.ndarray | None = None,
        row_prices: np.ndarray | None = None, values: np.ndarray | None = None,
    ) -> Swept:  # fmt: skip
        rows, columns = self.orders
        given = ((masses, rows), (row_prices, rows), (values, columns))
        found = self._gibbs.sweep(
            prices[columns], weight, accuracy, *(None if one is None else one[order] for one, order in given)
        )
        orders = rows, columns[: found.taken.size], rows, rows
        return Swept(*map(_unsorted, found, orders))


def matrix_of(x: np.ndarray, y: np.ndarray, metric: Metric) -> np.ndarray:
    """Return all the costs between two clouds. Points in float32 are read where they lie."""
    dtype = np.float32 if x.dtype == y.dtype == np.float32 else np.float64
    x, y = (np.require(points, dtype, ["C", "W"]) for points in (x, y))
    return _rows_of(x, y, metric, _panels_of(x, y, metric), 0, len(x))


def _panels_of(x: np.ndarray, y: np.ndarray, metric: Metric) -> Panels:
    by_products = metric.order == 2 and x.shape[1] > thresholds.DIFFERENCED_AXES
    origin = origin_of(x, y) if by_products else None
    # Products round about as float32 points do themselves, but the distances of whole numbers must stay exact.
    dtype = x.dtype if by_products and np.modf(x[0])[0].any() else np.float64
    return Panels.of(x, y, Metric(metric.order, metric.order), dtype, by_products, origin)


def _rows_of(x: np.ndarray, y: np.ndarray, metric: Metric, panels: Panels, start: int, stop: int) -> np.ndarray:
    block = np.empty((stop - start, len(y)))
    listed = np.arange(len(panels.y))
    first = start // GROUP

    def run(low: int, high: int) -> None:
        _fill_rows(panels, x, y, listed, panels.scratch(), block, start, first + low, first + high)

    spread_in_steps(run, -(-stop // GROUP) - first, GROUP * y.size)
    if metric.power != metric.order:
        block **= metric.power / metric.order
    return block


def costs_of_pairs(x: np.ndarray, y: np.ndarray, metric: Metric, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Return the cost from each of these rows to its column."""
    costs = np.empty(rows.size)
    given = x, y, float(metric.order), metric.power / metric.order, rows, columns, costs
    spread_in_steps(functools.partial(_cost_pairs, *given), rows.size, 8 + x.shape[1])
    return costs


def _unsorted(values: np.ndarray, order: np.ndarray) -> np.ndarray:
    restored = np.empty_like(values)
    restored[order] = values
    return restored


@kernel
def _cost_pairs(
    x: np.ndarray, y: np.ndarray, order: float, exponent: float, rows: np.ndarray, columns: np.ndarray,
    costs: np.ndarray, start: int, stop: int,
) -> None:  # fmt: skip
    for k in range(start, stop):
        costs[k] = cost_between(x[rows[k]], y[columns[k]], order, exponent)


@kernel
def _fill_rows(
    panels: Panels, x: np.ndarray, y: np.ndarray, listed: np.ndarray, costs: np.ndarray, block: np.ndarray, top: int,
    first: int, last: int,
) -> None:  # fmt: skip
    """Write these groups' rows of a block, whose first row is `top`."""
    for start in range(GROUP * first, GROUP * last, GROUP):
        fill(panels, start, listed, costs)
        for i in range(max(start, top), min(start + GROUP, top + len(block))):
            row, out = costs[i - start], block[i - top]
            for j in range(out.size):
                out[j] = row[j]
            for j in range(out.size if panels.x_squares.size else 0):
                if not NEAR * (panels.x_squares[i] + panels.y_squares[j]) + TINY < out[j] < np.inf:
                    out[j] = cost_between(x[i], y[j], 2.0, 1.0)
