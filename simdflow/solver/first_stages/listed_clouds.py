"""The multiscale scheme for two clouds, with the general plan for sparse transport as its inner method.

So on a device the interior point method solves each level, and soft amounts may have any divergence. The host prices
the routes, and solves the small levels.

Invariant: each level's list holds every part of the routes that the coarser plan used, and so holds a feasible plan.
"""

import dataclasses

import numpy as np
from scipy.sparse import csr_array

from simdflow import thresholds
from simdflow.answers import LIMIT, OPTIMAL
from simdflow.arrays import distinct, to_host
from simdflow.kernels.base import Backend
from simdflow.kernels.numba.boxes import box_order, depth_for, edges_at
from simdflow.kernels.numba.distances import Distances, costs_of_pairs
from simdflow.methods.serial.multiscale.refining import Pricing
from simdflow.methods.serial.multiscale.solve import Plan
from simdflow.methods.watch import Watch
from simdflow.options import Options
from simdflow.problems import Transport
from simdflow.problems.marginals import Marginal, Marginals
from simdflow.solver.first_stages.listed_tables import solve_list

FEW_CELLS = 1 << 14  # A level with no more pairs lists them all.
BOX = 4  # points that become one in the next coarser level
NOISE = 2.0**-40  # of the prices
MOST_ROUNDS = 50


def solve(cost: Distances, marginals: Marginals, options: Options, ops: Backend, watch: Watch) -> Plan | None:
    """Find the optimum, or after a limit the plan so far. Return None if some level has no optimum."""
    rows, columns = box_order(cost.x), box_order(cost.y)
    ordered = Marginals(marginals.rows.at(rows), marginals.columns.at(columns), marginals.total)
    finest = Options(backend=ops.name, tol=options.tol and min(options.tol, 1e-8), strict=False)
    found = _refined(Pricing(cost.x[rows], cost.y[columns], cost.metric), ordered, finest, True, ops, watch)
    if found is None:
        return None
    cells = found.plan.tocoo()
    prices = np.empty(found.prices.size)
    prices[np.r_[rows, rows.size + columns]] = found.prices
    return Plan(csr_array((cells.data, (rows[cells.row], columns[cells.col])), cost.shape), prices)


def _refined(
    pricing: Pricing, marginals: Marginals, options: Options, is_last: bool, ops: Backend, watch: Watch
) -> Plan | None:
    """Solve between two clouds that are in the order of their boxes."""
    shape = len(pricing.x), len(pricing.y)
    start = None
    if shape[0] * shape[1] <= FEW_CELLS:
        cells = np.arange(shape[0] * shape[1])
    else:
        (x, rows, above), (y, columns, beside) = map(_coarser, pricing[:2], marginals.sides)
        coarse = _refined(
            Pricing(x, y, pricing.metric), Marginals(rows, columns, marginals.total), options, False, ops, watch
        )
        if coarse is None:
            return None
        parts = coarse.plan[above][:, beside].tocoo()
        start = pricing.implied(x, coarse.prices[: len(x)])
        cells = distinct(parts.row.astype(np.int64) * shape[1] + parts.col, pricing.likely(*start))
        if watch.limit_reached:
            shares = _shares(marginals.rows, above)[parts.row] * _shares(marginals.columns, beside)[parts.col]
            return Plan(csr_array((parts.data * shares, parts.coords), shape), np.concatenate(start))

    is_hosted = not is_last and sum(shape) <= thresholds.HOSTED_POINTS
    own = dataclasses.replace(options, backend=None) if is_hosted else options
    prices = None if start is None else np.concatenate(start)
    for _ in range(MOST_ROUNDS):
        ends = np.divmod(_padded(cells, shape) if ops.can_trace and not is_hosted else cells, shape[1])
        costs = csr_array((costs_of_pairs(*pricing, *ends), ends), shape)
        problem = Transport(marginals.rows.as_argument(), marginals.columns.as_argument(), costs, total=marginals.total)
        outcome = solve_list(problem, dataclasses.replace(own, start=prices), watch)
        if int(outcome.status) != OPTIMAL and not (int(outcome.status) == LIMIT and watch.limit_reached):
            return None
        flow, prices = (to_host(part).astype(float) for part in (outcome.flow, outcome.prices))
        if not is_hosted:
            watch.begin(outcome.summary.method)
        watch.record(outcome.objective, -np.inf, outcome.residual)
        listed = distinct(cells, pricing.entering(*np.split(prices, [shape[0]]), NOISE))  # type: ignore[call-arg, arg-type]
        if listed.size == cells.size or watch.limit_reached:
            break
        cells = listed
    return Plan(csr_array((flow[flow > 0], tuple(ids[flow > 0] for ids in ends)), shape), prices)  # type: ignore[arg-type]


def _coarser(points: np.ndarray, side: Marginal) -> tuple[np.ndarray, Marginal, np.ndarray]:
    """Merge each few points into their mean. Also return each point's box."""
    first = edges_at(len(points), max(depth_for(len(points), BOX), 4))
    sizes = np.diff(first)
    low, amount, high, weight = (np.add.reduceat(part, first[:-1]) for part in side[:4])
    # Lines that share a change of amount pay less for it, if they pay by its square.
    weight = weight / sizes ** (2 if side.divergence == "quadratic" else 1)
    means = np.add.reduceat(points, first[:-1]) / sizes[:, None]
    return means, Marginal(low, amount, high, weight, side.divergence), np.arange(sizes.size).repeat(sizes)


def _shares(side: Marginal, box: np.ndarray) -> np.ndarray:
    """Return each line's share of its box's amount."""
    sizes = np.where(side.amount > 0, side.amount, side.high.clip(0, 1)) + 1e-300
    return sizes / np.bincount(box, sizes)[box]


def _padded(cells: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
    """Add cells up to a round number, so that the rounds of a level can share one compiled program."""
    step = 1 << max(cells.size.bit_length() - 3, 0)
    length = min(-(-cells.size // step) * step, shape[0] * shape[1])
    spare = np.setdiff1d(np.linspace(0, shape[0] * shape[1] - 1, length).round().astype(np.int64), cells)
    return distinct(cells, spare[np.linspace(0, spare.size - 1, length - cells.size).astype(int)])
