"""Solves transport between points that lie on a line, without reading every pair."""

from collections.abc import Sequence

import numpy as np
from scipy.sparse import csr_array

from simdflow.answers import LIMIT, OPTIMAL
from simdflow.kernels import host
from simdflow.kernels.computed import Scattered
from simdflow.kernels.contents import is_whole
from simdflow.methods.serial import staircase
from simdflow.methods.watch import Watch
from simdflow.models.precision import Granted, Precision
from simdflow.options import Options
from simdflow.outcome import Outcome, Summary
from simdflow.problems import Transport
from simdflow.problems.precision import precision_of
from simdflow.proof.network import structured
from simdflow.proof.verdict import Verdict


@np.errstate(all="ignore")
def solve(problem: Transport, options: Options, watch: Watch) -> Outcome | None:
    """Sort the points of each side, and ship them in that order."""
    cloud = problem.cost
    precision = precision_of(problem, host(), options.tol)
    masses = _masses(problem)
    orders = []
    lines = []
    if (shares := _shares(masses, precision)) is None:
        return None
    for points, amounts in zip((cloud.x, cloud.y), masses, strict=True):
        points = points.ravel().astype(float)
        order = None if (points[1:] >= points[:-1]).all() else np.argsort(points)
        lines.append(staircase.Line(_picked(points, order), _picked(amounts, order), np.empty(points.size)))
        orders.append(order)
    size = masses[0].size + masses[1].size
    cells = staircase.Staircase(np.empty(size, np.int32), np.empty(size, np.int32), np.empty(size))
    count = staircase.climb(*lines, shares, cloud.power, cells)
    rows, columns, amounts = found = cells.rows[:count], cells.columns[:count], cells.amounts[:count]
    verdict = structured.of_staircase(precision, lines[0], lines[1], shares, cloud.power, found)
    if not (verdict.balances and verdict.gap_closed):
        return None

    prices = [line.prices for line in lines]
    for side, order in enumerate(orders):
        if order is not None:
            prices[side] = np.empty(order.size)
            prices[side][order] = lines[side].prices
    if orders[0] is None and orders[1] is None:
        plan = csr_array((amounts, columns, np.bincount(rows + 1).cumsum(dtype=np.int32)), cloud.shape)
    else:
        ends = (ids if order is None else order[ids] for ids, order in zip((rows, columns), orders, strict=True))
        plan = csr_array((amounts, tuple(ends)), cloud.shape)
    if not amounts.all():
        plan.eliminate_zeros()
    summary = Summary("north_west_corner", host().name, Granted(precision.tol))
    return _outcome_of(verdict, masses, prices)._replace(iterations=count, flow=Scattered(plan), summary=summary)


def _picked(values: np.ndarray, order: np.ndarray | None) -> np.ndarray:
    return values if order is None else values[order]


def _masses(problem: Transport) -> tuple[np.ndarray, ...]:
    """Return the supplies and the demands as vectors of floats."""
    sides = zip((problem.supply, problem.demand), problem.cost.shape, strict=True)
    return tuple(side.astype(float) if np.ndim(side) else np.full(count, float(side)) for side, count in sides)


def _shares(masses: tuple[np.ndarray, ...], precision: Precision) -> tuple[float, float] | None:
    """Return the factors that bring both sides to one total, as `balanced` does.

    Return None if the totals clash, or if floats may round whole masses.
    """
    given, taken = float(masses[0].sum()), float(masses[1].sum())
    if not 0 < given + taken < np.inf or (given + taken > precision.largest_whole and all(map(is_whole, masses))):
        return None
    share = (given - taken) / (given + taken)
    if not abs(share) <= precision.mismatch or (share and all(map(is_whole, masses))):
        return None
    return 1 - share, 1 + share


def _outcome_of(verdict: Verdict, masses: Sequence[np.ndarray], prices: Sequence[np.ndarray]) -> Outcome:
    """Make the parts of the outcome that the verdict and the two sides give."""
    return Outcome(
        status=OPTIMAL if verdict.balances and verdict.gap_closed else LIMIT,
        objective=verdict.objective,
        bound=verdict.bound,
        residual=verdict.residual,
        prices=np.concatenate(prices),
        supply=np.concatenate([masses[0], 0 - masses[1]]),
    )
