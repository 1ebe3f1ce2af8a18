"""Entropic transport between large clouds at a weight far under the points' spacing, where Sinkhorn's sweeps stall.

Each point then ships to only a few others. Those pairs are listed, and the general plan for sparse transport, which
takes Newton's steps, solves the problem on them. The list grows until a sweep over all pairs proves its potentials.
"""

from collections.abc import Callable

import numpy as np
from scipy.sparse import csr_array

from simdflow.answers import INFEASIBLE, OPTIMAL
from simdflow.arrays import distinct, to_host
from simdflow.kernels.computed import PointCosts
from simdflow.kernels.numba.distances import Distances, costs_of_pairs
from simdflow.methods.serial.cloud_sinkhorn import Potentials
from simdflow.methods.watch import Watch
from simdflow.options import Options
from simdflow.problems import Transport
from simdflow.problems.marginals import Marginals
from simdflow.solver.first_stages.listed_tables import solve_list

FEWEST, MOST_PAIRS = 16, 1 << 24  # for each point at first, and in all
MARGIN = 8  # A listed pair may ship e to the power of minus this, times the tolerance, of its point's most.
MOST_ROUNDS = 12


def solve(
    given: PointCosts, marginals: Marginals, weight: float, potentials: Potentials, tol: float,
    proves: Callable[[Potentials], bool], watch: Watch,
) -> Potentials | None:  # fmt: skip
    """Return potentials that are proved; or None if too many pairs matter, or if the lists do not settle."""
    cost = Distances(to_host(given.x).astype(float), to_host(given.y).astype(float), given.metric)
    cells, count = np.zeros(0, np.int64), FEWEST
    start = None  # The sweeps may have stalled at a larger weight, and their potentials would skip the continuation.
    for _ in range(MOST_ROUNDS):
        near, count = _near_pairs(cost, potentials, count, weight * (MARGIN - np.log(tol)))
        if near is None or (cells := distinct(cells, near)).size > 2 * MOST_PAIRS:
            return None
        ends = np.divmod(cells, cost.shape[1])
        costs = csr_array((costs_of_pairs(cost.x, cost.y, cost.metric, *ends), ends), cost.shape)
        supply, demand = (side.as_argument() for side in marginals.sides)
        problem = Transport(supply, demand, costs, entropy=weight, total=marginals.total)
        outcome = solve_list(problem, Options(tol=max(tol / 4, 1e-15), start=start, strict=False), watch)
        if outcome.status == INFEASIBLE:
            count *= 4
            continue
        if outcome.status != OPTIMAL:
            return None
        watch.begin(outcome.summary.method.rpartition("+")[2])
        potentials = outcome.prices[: cost.shape[0]], -outcome.prices[cost.shape[0] :]
        if proves(potentials):
            return potentials
        start = outcome.prices
    return None


def _near_pairs(cost: Distances, potentials: Potentials, count: int, reach: float) -> tuple[np.ndarray | None, int]:
    """List at least `count` pairs for each point, and all whose reduced cost is within reach of its least."""
    rows, columns = cost.shape
    while count * (rows + columns) <= MOST_PAIRS:
        by_row, heads = cost.least(-potentials[1], min(count, columns))
        by_column, tails = cost.transposed().least(-potentials[0], min(count, rows))
        if all(np.ptp(least, axis=1).min() > reach or least.shape[1] < count for least in (by_row, by_column)):
            pairs = np.arange(rows)[:, None] * columns + heads, tails * columns + np.arange(columns)[:, None]
            return np.concatenate([side.ravel() for side in pairs]), count
        count *= 2
    return None, count
