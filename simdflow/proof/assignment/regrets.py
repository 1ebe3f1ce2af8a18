"""The assignment checker's pass over the costs, on the host.

A person's regret is how much it would save, prices included, by leaving its own pair for the best one. Costs and prices
are each compared with the person's own before they are added, so that a huge price hides nothing.
"""

from typing import Any, NamedTuple

import numpy as np

from simdflow.kernels.numba.compiling import helper, kernel
from simdflow.kernels.numba.grid import Grid, read_row
from simdflow.kernels.numba.lanes import LANES
from simdflow.kernels.numba.vectors import blend, far, lane_numbers, least, lesser, load, splat
from simdflow.problems.assignment.pairs import Segments


class Regrets(NamedTuple):
    """By person. `own` comes in as the cost of staying unmatched, and is replaced where the person has a mate."""

    own: Any
    regret: Any
    cheapest: Any


@helper
def of_row(grid: Grid, i: int, mate: int, single: Any, price: np.ndarray, buffer: np.ndarray) -> tuple[Any, Any, Any]:
    columns = grid.entry_at.size
    costs = read_row(grid, i, buffer)
    own, own_price = (costs[mate], price[mate]) if mate >= 0 else (single, price.dtype.type(0))
    best = cheapest = splat(far(price))
    for j in range(0, columns, LANES):
        inside = lane_numbers() < columns - j
        cost = load(costs, j)
        best = blend(inside, lesser((cost - own) + (load(price, j) - own_price), best), best)
        cheapest = blend(inside, lesser(cost, cheapest), cheapest)
    return own, -least(best), least(cheapest)


@kernel
def of_grid(
    grid: Grid, mate: np.ndarray, price: np.ndarray, buffer: np.ndarray, found: Regrets, start: int, stop: int
) -> None:
    for i in range(start, stop):
        found.own[i], found.regret[i], found.cheapest[i] = of_row(grid, i, mate[i], found.own[i], price, buffer)


@kernel
def of_segments(segments: Segments, mate: np.ndarray, price: np.ndarray, found: Regrets, start: int, stop: int) -> None:
    for i in range(start, stop):
        own, own_price = (far(price), price[mate[i]]) if mate[i] >= 0 else (found.own[i], price.dtype.type(0))
        for k in range(segments.first[i], segments.first[i + 1]):
            own = segments.cost[k] if segments.other[k] == mate[i] else own
        best = cheapest = far(price)
        for k in range(segments.first[i], segments.first[i + 1]):
            best = min(best, (segments.cost[k] - own) + (price[segments.other[k]] - own_price))
            cheapest = min(cheapest, segments.cost[k])
        found.own[i], found.regret[i], found.cheapest[i] = own, -best, cheapest


@helper
def judge_small(
    grid: Grid,
    mate: np.ndarray,
    dual_bound: np.ndarray,
    other_price: np.ndarray,
    other_bound: np.ndarray,
    taken: np.ndarray,
    buffer: np.ndarray,
) -> tuple[float, float, float]:
    """`matching.judge` in one loop: the objective, the gap, and the size of its terms. NaN if the claim is unsound."""
    objective = gap = size = 0.0
    taken[: other_bound.size] = 0
    for i in range(dual_bound.size):
        j = mate[i]
        if j >= other_bound.size or (j >= 0 and taken[j]):
            return np.nan, np.nan, np.nan
        own = -dual_bound[i]
        regret = 0.0
        cheapest = np.inf
        if other_bound.size:
            own, regret, cheapest = of_row(grid, i, j, own, other_price, buffer)
        if j >= 0:
            taken[j], regret = 1, max(regret, own + other_price[j] + dual_bound[i])
        objective, gap = objective + own, gap + max(regret, 0.0)
        size += abs(own) - min(0.0, cheapest, -dual_bound[i]) / 64
    for j in range(other_bound.size):
        if not other_bound[j] <= other_price[j] < np.inf:
            return np.nan, np.nan, np.nan
        if not taken[j]:
            objective, size = objective - other_bound[j], size + abs(other_bound[j])
            gap += other_price[j] - other_bound[j]
    return (objective, gap, size) if size < np.inf else (np.nan, np.nan, np.nan)
