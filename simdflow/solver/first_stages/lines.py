"""Solves transport between points that lie on a line, without reading every pair."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy.sparse import coo_array

from simdflow.answers import LIMIT, OPTIMAL
from simdflow.kernels import host
from simdflow.kernels.computed import Scattered
from simdflow.kernels.contents import is_whole
from simdflow.kernels.numba.threads import spread
from simdflow.methods.serial import staircase
from simdflow.methods.watch import Watch
from simdflow.models.precision import Granted, Precision
from simdflow.options import Options
from simdflow.outcome import Outcome, Summary, complete
from simdflow.problems import Transport, batches
from simdflow.problems.precision import precision_of
from simdflow.proof.network import structured
from simdflow.proof.verdict import Verdict
from simdflow.records import fields_of
from simdflow.solver.batch import stack_members

POINTS_FOR_THREADS = 1 << 15  # To sort fewer takes little longer than to wake a thread.


@np.errstate(all="ignore")
def solve(problem: Transport, options: Options, watch: Watch) -> Outcome | None:
    """Solve the problem, or each member of a batch. If one member fails, all are left to the general methods."""
    precision = precision_of(problem, host(), options.tol)
    if not problem.batch_shape:
        return _solve_one(problem, precision)
    axes = {name: problem.AXES[name] for name in ("cost", *problem.SIDES)}
    values, members = fields_of(problem), []
    for index in np.ndindex(problem.batch_shape):
        member = _solve_one(problem.unchecked(**batches.pick(axes, values, index)), precision)
        if member is None:
            return None
        members.append(complete(member))
    return stack_members(problem.batch_shape, members)._replace(summary=members[0].summary)


def _solve_one(problem: Transport, precision: Precision) -> Outcome | None:
    """Sort the points of each side, and ship them in that order."""
    cloud = problem.cost
    masses = _masses(problem)
    if (shares := _shares(masses, precision)) is None:
        return None
    size, power = masses[0].size + masses[1].size, float(cloud.power)
    lines, orders = zip(*_for_both(size, _sort_side, (cloud.x, cloud.y), masses), strict=True)
    cells = staircase.Staircase(np.empty(size, np.int32), np.empty(size, np.int32), np.empty(size))
    count = staircase.climb(lines[0], lines[1], shares, power, cells)
    rows, columns, amounts = found = cells.rows[:count], cells.columns[:count], cells.amounts[:count]
    verdict = structured.of_staircase(precision, lines[0], lines[1], shares, power, found)
    if not (verdict.balances and verdict.gap_closed):
        return None

    prices, ends = zip(*_for_both(size, _restore_order, lines, orders, (rows, columns)), strict=True)
    plan = coo_array((amounts, ends), cloud.shape)
    if not amounts.all():
        plan.eliminate_zeros()
    summary = Summary("north_west_corner", host().name, Granted(precision.tol))
    return _outcome_of(verdict, masses, prices)._replace(iterations=count, flow=Scattered(plan), summary=summary)


def _for_both(size: int, function: Callable[..., Any], *pairs: Sequence[Any]) -> list[Any]:
    """Call the function on each side's arguments, on two threads if the sides have many points."""
    found = [None, None]

    def run(start: int, stop: int) -> None:
        for side in range(start, stop):
            found[side] = function(*(pair[side] for pair in pairs))

    spread(run, 2, 1 if size >= POINTS_FOR_THREADS else 2)
    return found


def _sort_side(points: np.ndarray, masses: np.ndarray) -> tuple[staircase.Line, np.ndarray | None]:
    """Return one side in rising order, and that order. It is None if the points were sorted already."""
    points = points.ravel().astype(float)
    if (points[1:] >= points[:-1]).all():
        return staircase.Line(points, masses, np.empty(points.size)), None
    # NumPy sorts values several times as fast as it ranks them. So each point carries its index in its last bits.
    bits, mask = points.view(np.int64), (1 << points.size.bit_length()) - 1
    keys = bits ^ (bits >> 63 & np.iinfo(np.int64).max)  # As integers, these are in the order of the floats.
    keys &= ~mask
    keys |= np.arange(points.size)
    keys.sort()
    order = (keys & mask).astype(np.int32)
    # That leaves out of order only the points that differ in those bits alone. A stable sort is quick on the rest.
    points = points[order]
    mending = np.argsort(points, kind="stable")
    order = order[mending]
    return staircase.Line(points[mending], masses[order], np.empty(points.size)), order


def _restore_order(line: staircase.Line, order: np.ndarray | None, ends: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return one side's prices, and its ends of the plan's cells, for the points in the caller's order."""
    if order is None:
        return line.prices, ends
    prices = np.empty(order.size)
    prices[order] = line.prices
    return prices, order[ends]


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
