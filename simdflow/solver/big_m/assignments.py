"""Solves an assignment again, exactly, where several different big-Ms had to be paid.

Float prices as large as those costs have no digits left for the small ones. The matching methods cope with one big-M,
by putting a modest cost in its place. For several, the simplex method takes the costs by iterative refinement. The
prices stay as they are, since the two matchings differ by less than their rounding.
"""

import numpy as np

from simdflow.answers import OPTIMAL
from simdflow.arrays import Operand, to_host
from simdflow.big_m import PAID_IN_MATCHING, has_tiers
from simdflow.costs.quadratic import Linear
from simdflow.methods.watch import Watch
from simdflow.models.network import Network
from simdflow.models.precision import DOUBLE
from simdflow.outcome import Outcome
from simdflow.problems.assignment.pairs import Pairs
from simdflow.problems.assignment.problem import Assignment
from simdflow.problems.sparse import Pattern
from simdflow.solver.network.runner import by_simplex


def rematch_swamped(problem: Assignment, results: Outcome, watch: Watch, is_swamped: Operand = None) -> Outcome:
    """Match again each matrix whose paid costs fall into tiers. A device has found which those are, and the host looks.

    The results have one axis for the members.
    """
    if not min(problem.table_shape):
        return results
    if is_swamped is None:
        is_swamped = (results.status == OPTIMAL) & ~results.is_exact
        if is_swamped.any():
            is_swamped &= has_tiers(_costs_paid(problem.on_host(), results.columns))
    if not is_swamped.any():
        return results
    problem = problem.on_host()
    columns, rows = np.array(to_host(results.columns)), np.array(to_host(results.rows))
    for member in np.flatnonzero(is_swamped):
        _rematch(Pairs(problem, np.unravel_index(member, problem.batch_shape)), columns[member], rows[member], watch)
    return results._replace(columns=columns, rows=rows)


def _costs_paid(problem: Assignment, columns: np.ndarray) -> np.ndarray:
    """Return what each row of each member pays, for its column or for staying single."""
    columns = columns.reshape(problem.cost.shape[:-1])
    single = 0.0 if problem.unmatched_cost is None else problem.unmatched_cost
    return np.where(columns >= 0, problem.costs_paid(columns), single).reshape(-1, columns.shape[-1])


def _rematch(pairs: Pairs, columns: np.ndarray, rows: np.ndarray, watch: Watch) -> None:
    """Solve one matrix as a flow from its rows to its columns, and write the matching into `columns` and `rows`.

    A last node takes the rows that stay single.
    """
    height, width = pairs.shape
    cost = pairs.problem.cost.tocsr() if not pairs.is_dense else pairs.matrix
    if pairs.is_dense:
        tail, head = np.indices(pairs.shape).reshape(2, -1)
        values = cost[np.ix_(*pairs.kept)].ravel()
    else:
        tail, head, values = Pattern.of(cost[pairs.kept[0]][:, pairs.kept[1]])
    row_bound, column_bound = pairs._dual_bounds
    tail = np.r_[tail, :height]
    head = np.r_[head, np.full(height, width)] + height
    values = np.r_[pairs.sign * values.astype(np.float64), -row_bound]
    tail, head, values = (array[values < np.inf] for array in (tail, head, values))
    if abs(values[values < values.max()]).max(initial=0) * PAID_IN_MATCHING < values.max():  # It had only one big-M.
        return
    least = np.r_[np.ones(height), -np.ones(width), -height]
    most = np.r_[np.ones(height), np.where(column_bound > -np.inf, 0, -1), 0]
    bounds = np.zeros(values.size), np.ones(values.size)
    network = Network(tail.astype(np.int32), head.astype(np.int32), values, Linear(), *bounds, least, most)
    answer, _ = by_simplex(network, DOUBLE, aside := watch.aside())
    if aside.limit_reached:
        watch.limit_reached = aside.limit_reached
        return
    watch.begin(aside.method)
    is_pair = (answer.flow > 0.5) & (head < height + width)
    own = pairs.kept[0][tail[is_pair]]
    other = pairs.kept[1][head[is_pair] - height]
    columns[:], rows[:] = -1, -1
    columns[own], rows[other] = other, own
