"""Each point's least costs plus prices in another cloud, which is how the routes between clouds are priced.

In a few dimensions the search skips boxes. In many, matrix products in float32 give a lower bound on every pair, and
only the pairs that the bound leaves in doubt are worked out from differences.
"""

import math

import numpy as np

from simdflow import thresholds
from simdflow.kernels.bits import centred
from simdflow.kernels.computed import Metric
from simdflow.kernels.numba import box_search, wide
from simdflow.kernels.numba.box_search import offer
from simdflow.kernels.numba.compiling import helper, kernel
from simdflow.kernels.numba.elementary import add_in_lanes
from simdflow.kernels.numba.panels import GROUP, Panels, fill, padded
from simdflow.kernels.numba.threads import spread_in_steps
from simdflow.kernels.numba.vectors import lowest_bit

FAR = 1e30  # It stands for infinity in float32, where no cost is over 1.


def least(
    x: np.ndarray, y: np.ndarray, metric: Metric, prices: np.ndarray, count: int, bars: np.ndarray | float = np.inf
) -> tuple[np.ndarray, np.ndarray]:
    """For each point of `x`, find the `count` least values of cost plus price that are under its bar, in order.

    Return them, and their places in `y`. Where there are too few, the value is the bar and the place is -1.
    The search is quick if both clouds are in the order of their boxes.
    """
    shape = len(x), min(count, len(y))
    values, places = np.empty(shape), np.full(shape, -1)
    values.T[:] = bars
    if values.size:
        search = box_search.least if x.shape[1] <= thresholds.BOXED_AXES else _by_products
        search(x, y, metric, np.array(prices, np.float64), values, places)
    return values, places


def _by_products(
    x: np.ndarray, y: np.ndarray, metric: Metric, prices: np.ndarray, values: np.ndarray, places: np.ndarray
) -> None:
    """Each rounding is allowed for downwards: in the squared lengths, in the costs' share, and in the prices."""
    near = centred(x, y)
    diameter = 2 * x.shape[1] ** (1 / metric.order) * max(float(abs(points).max()) for points in near)
    size = 2.0 ** math.frexp(diameter)[1]
    is_euclidean = metric.order == 2
    near = near if is_euclidean else (x, y)
    panels = Panels.of(near[0] / size, near[1] / size, metric, np.float32 if is_euclidean else np.float64, is_euclidean)
    rounding = 2 * (x.shape[1] + 8) * float(np.finfo(panels.x.dtype).eps)
    for squares in (panels.x_squares, panels.y_squares):
        squares[:] = squares * (1 - rounding) - 1 / FAR
    unit = size**metric.power
    level = float(np.median(prices[prices < np.inf]))
    scaled = ((prices - level) / unit).clip(-FAR, FAR)
    lows = padded(scaled - rounding * (abs(scaled) + (not is_euclidean)), panels.y.shape[2], np.inf, panels.x.dtype)
    terms = level, unit, rounding * max(metric.power, 1)
    listed = np.arange(len(panels.y))

    def scan(first: int, last: int) -> None:
        _scan(panels, lows, terms, listed, panels.scratch(), x, y, prices, values, places, first, last)

    spread_in_steps(scan, len(panels.x) // GROUP, GROUP * y.size)


@helper
def cost_between(a: np.ndarray, b: np.ndarray, order: float, exponent: float) -> float:
    """Work out one cost from the points' differences."""
    total = 0.0
    if order == 2:
        for axis in range(a.size):
            total = add_in_lanes(total, (np.float64(a[axis]) - b[axis]) ** 2)
    else:
        for axis in range(a.size):
            step = abs(np.float64(a[axis]) - b[axis])
            total += step if order == 1 else step**order
    return total if exponent == 1 else np.sqrt(total) if exponent == 0.5 else total**exponent


@helper
def _rounded_up(bar: float, terms: tuple[float, float, float]) -> float:
    level, unit, rounding = terms
    scaled = (bar - level) / unit
    return max(scaled + rounding * abs(scaled) + 2.0**-50 * abs(level) / unit, -FAR / 2) + 1 / FAR


@kernel
def _scan(
    panels: Panels, lows: np.ndarray, terms: tuple[float, float, float], listed: np.ndarray, costs: np.ndarray,
    x: np.ndarray, y: np.ndarray, prices: np.ndarray, values: np.ndarray, places: np.ndarray, first: int, last: int,
) -> None:  # fmt: skip
    share = 1 - terms[2]
    for start in range(GROUP * first, GROUP * last, GROUP):
        fill(panels, start, listed, costs)
        for i in range(start, min(start + GROUP, len(x))):
            row = costs[i - start]
            bar = values[i, -1]
            limit = wide.filled(row, _rounded_up(bar, terms))
            for at in range(0, row.size, wide.lanes_of(row)):
                doubts = wide.below(wide.multiply_add(wide.load(row, at), share, wide.load(lows, at)), limit)
                while doubts:
                    j = at + lowest_bit(doubts)
                    doubts &= doubts - 1
                    value = cost_between(x[i], y[j], panels.order, panels.exponent) + prices[j]
                    if value < bar:
                        bar = offer(values[i], places[i], value, j)
                        limit = wide.filled(row, _rounded_up(bar, terms))
