"""Finds the few routes between two clouds that a proof must read. No other pair could lower the cost.

In a few dimensions whole boxes of columns are passed by a bound. It takes only an order of the points and a slope for
each box from elsewhere, and it holds for any order and any slopes. Each bound is lowered by its own rounding.
"""

from typing import Any

import numpy as np

from simdflow import thresholds
from simdflow.arrays import distinct
from simdflow.kernels.numba.boxes import depth_for, fit_slopes
from simdflow.kernels.numba.compiling import helper, kernel
from simdflow.kernels.numba.threads import spread_in_steps

LEAF = 8
ROUNDING = 2.0**-48
DOUBTFUL_CELLS = 1 << 22
DOUBTFUL_ROWS = 64


def routes_that_matter(cost: Any, plan: Any, prices: np.ndarray, tol: float) -> tuple[np.ndarray, np.ndarray] | None:
    """Return some cells, which count along the rows, and the plan's flows on them; or None if too many are in doubt.

    An idle route adds nothing to the gap if its reduced cost is not negative by more than the tolerance of its row's
    price. A row that has any other is listed whole.
    """
    rows, columns = cost.shape
    used = plan.tocoo()
    cells = used.row.astype(np.int64) * columns + used.col
    if not (np.isfinite(prices).all() and plan.has_canonical_format and min(rows, columns)):
        return None
    allowed = tol * np.minimum(abs(prices[:rows]), tol**0.5 * cost.at(cells[used.data > 0]).max(initial=0))
    bars = prices[:rows] - allowed
    if cost.x.shape[1] <= thresholds.BOXED_AXES:
        doubtful = np.flatnonzero(_is_undercut(cost, prices[rows:], bars))
    else:
        doubtful = np.flatnonzero(cost.least(prices[rows:], 1, bars)[0][:, 0] < bars)
    if doubtful.size > max(DOUBTFUL_ROWS, DOUBTFUL_CELLS // columns):
        return None
    arcs = distinct(cells, np.zeros(1, np.int64), (doubtful[:, None] * columns + np.arange(columns)).ravel())
    flow = np.zeros(arcs.size)
    flow[np.searchsorted(arcs, cells)] = used.data
    return arcs, flow


def _is_undercut(cost: Any, prices: np.ndarray, bars: np.ndarray) -> np.ndarray:
    """Mark the rows that have a column whose cost plus price is under the row's bar."""
    rows, columns = cost.orders
    if not all(np.bincount(order, minlength=count).all() for order, count in zip(cost.orders, cost.shape, strict=True)):
        return np.ones(bars.size, bool)
    x, y, prices, bars = cost.x[rows], cost.y[columns], prices[columns], bars[rows]
    depth, axes = depth_for(len(y), LEAF), y.shape[1]
    slopes = np.zeros((2 << depth, axes))
    if cost.metric.power >= 1:
        fit_slopes(y, prices, depth, slopes, np.empty((axes + 1, axes + 1)))
    low, high = np.empty((2, *slopes.shape))
    floors = np.empty(len(slopes))
    _measure(y, prices, slopes, low, high, floors)
    found = np.empty(bars.size, bool)

    def check(start: int, stop: int) -> None:
        _check_rows(x, y, prices, cost.metric, (low, high, slopes), floors, bars, found, start, stop)

    spread_in_steps(check, len(x), 1 << 12)
    return found[np.argsort(rows)]


@helper
def _points_of(count: int, box: int) -> tuple[int, int]:
    """The boxes form a heap. Those of one depth cut the points into even runs."""
    depth = 0
    while box >> (depth + 1):
        depth += 1
    place = box - (1 << depth)
    return count * place >> depth, count * (place + 1) >> depth


@kernel
def _measure(
    y: np.ndarray, prices: np.ndarray, slopes: np.ndarray, low: np.ndarray, high: np.ndarray, floors: np.ndarray
) -> None:
    """Find each box's corners, and the height at its middle of the highest plane of its slope under its prices."""
    for box in range(1, floors.size):
        start, stop = _points_of(len(y), box)
        low[box], high[box], floors[box] = np.inf, -np.inf, np.inf
        for j in range(start, stop):
            for axis in range(y.shape[1]):
                low[box, axis] = min(low[box, axis], y[j, axis])
                high[box, axis] = max(high[box, axis], y[j, axis])
        for j in range(start, stop):
            height, size = prices[j], abs(prices[j])
            for axis in range(y.shape[1]):
                rise = slopes[box, axis] * (y[j, axis] - (low[box, axis] + high[box, axis]) / 2)
                height -= rise
                size += abs(rise)
            floors[box] = min(floors[box], height - ROUNDING * size)


@helper
def _power(value: float, exponent: float) -> float:
    if exponent == 1 or exponent == 2:
        return value if exponent == 1 else value * value
    return np.sqrt(value) if exponent == 0.5 else value**exponent


@helper
def _lower_bound(point: np.ndarray, metric: Any, boxes: tuple[np.ndarray, ...], box: int, floor: float) -> float:
    """A convex cost lies over its tangent at the box's middle. Any cost is at least that of the nearest corner."""
    low, high, slopes = boxes[0][box], boxes[1][box], boxes[2][box]
    power, order = metric
    total = 0.0
    for axis in range(point.size):
        to_corner = max(low[axis] - point[axis], point[axis] - high[axis], 0.0)
        total += _power(abs((low[axis] + high[axis]) / 2 - point[axis]) if power >= 1 else to_corner, order)
    cost = total if power == order else _power(total, power / order)
    rate = 0.0 if power < 1 or not total else power if power == order else power * cost / total
    loss = size = 0.0
    for axis in range(point.size):
        middle = (low[axis] + high[axis]) / 2
        step = middle - point[axis]
        gradient = rate * (step if order == 2 else np.sign(step) * _power(abs(step), max(order - 1, 0.0)))
        reach = max(high[axis] - middle, middle - low[axis])
        loss += abs(gradient + slopes[axis]) * reach
        size += (abs(gradient) + abs(slopes[axis])) * reach
    return cost - loss + floor - ROUNDING * max(power, 1.0) * (cost + size + abs(floor))


@kernel
def _check_rows(
    x: np.ndarray, y: np.ndarray, prices: np.ndarray, metric: Any, boxes: tuple[np.ndarray, ...], floors: np.ndarray,
    bars: np.ndarray, found: np.ndarray, start: int, stop: int,
) -> None:  # fmt: skip
    """Walk the heap depth first. Only a bound that is surely no less than the bar passes a box."""
    leaves = len(boxes[0]) // 2
    for i in range(start, stop):
        found[i] = False
        box = 1
        while box and not found[i]:
            if not _lower_bound(x[i], metric, boxes, box, floors[box]) >= bars[i]:
                if box < leaves:
                    box *= 2
                    continue
                first, last = _points_of(len(y), box)
                for j in range(first, last):
                    total = 0.0
                    for axis in range(y.shape[1]):
                        total += _power(abs(x[i, axis] - y[j, axis]), metric.order)
                    found[i] |= not _power(total, metric.power / metric.order) + prices[j] >= bars[i]
            while box & 1:
                box >>= 1
            box += box > 0
