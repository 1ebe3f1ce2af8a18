"""Solves an assignment again, exactly, where several different big-Ms had to be paid.

Float prices as large as those costs have no digits left for the small ones. The matching methods cope with one big-M,
by putting a modest cost in its place. For several, the simplex method takes the costs by iterative refinement. The
prices stay as they are, since the two matchings differ by less than their rounding.
"""

import numpy as np

from simdflow.answers import OPTIMAL
from simdflow.arrays import Array, namespace, to_host
from simdflow.costs.quadratic import Linear
from simdflow.methods.watch import Watch
from simdflow.models.network import Network
from simdflow.models.precision import DOUBLE
from simdflow.problems.assignment.pairs import Pairs
from simdflow.problems.assignment.problem import Assignment
from simdflow.problems.sparse import Pattern, is_sparse
from simdflow.solver.assignment.outcomes import Members
from simdflow.solver.assignment.small_kernel import TOWERING
from simdflow.solver.network.runner import by_simplex


def refined(problem: Assignment, results: Members, watch: Watch, is_swamped: np.ndarray | None = None) -> Members:
    """The results, with each swamped matrix matched again. A device has found which those are; the host looks here."""
    if is_swamped is None:
        is_swamped = (results.status == OPTIMAL) & ~results.is_exact
        if is_swamped.any() and min(problem.cost.shape[-2:]):
            is_swamped &= has_tiers(_costs_paid(problem._on_host(), results.mates))
    if not min(problem.cost.shape[-2:]) or not (swamped := np.flatnonzero(is_swamped)).size:
        return results
    problem, mates = problem._on_host(), np.array(to_host(results.mates))
    for member in swamped:
        _rematch(Pairs(problem, np.unravel_index(member, problem.cost.shape[:-2])), mates[member], watch)
    return results._replace(mates=mates)


def _costs_paid(problem: Assignment, mates: np.ndarray) -> np.ndarray:
    """By member and row."""
    cost, single, rows = problem.cost, problem.unmatched_cost, problem.cost.shape[-2]
    mates = mates[:, :rows]
    if is_sparse(cost):
        paid = Pattern(np.arange(rows), mates[0].clip(0), mates[0]).picked(cost)[None]
    else:
        paid = np.take_along_axis(cost, mates.clip(0).reshape(*cost.shape[:-1], 1), -1).reshape(-1, rows)
    single = 0.0 if single is None else np.broadcast_to(single, cost.shape[:-1]).reshape(-1, rows)
    return np.where(mates >= 0, paid, single)


def has_tiers(paid: Array) -> Array:
    """By member: whether the costs that its rows pay fall into tiers, far apart."""
    xp = namespace(paid)
    paid = xp.where(abs(paid) < np.inf, abs(paid), 0)
    top = paid.max(axis=1)
    below = xp.where(paid < top[:, None] / TOWERING**0.5, paid, 0).max(axis=1)
    return (below > 0) & (below < top / TOWERING)


def _rematch(pairs: Pairs, mates: np.ndarray, watch: Watch) -> None:
    """Solves the matrix as a flow from the rows to the columns. A last node takes the rows that stay single."""
    rows, (height, width) = pairs.problem.cost.shape[-2], pairs.shape
    cost = pairs.problem.cost.tocsr() if not pairs.is_dense else pairs.matrix
    if pairs.is_dense:
        tail, head = np.indices(pairs.shape).reshape(2, -1)
        values = cost[np.ix_(*pairs.kept)].ravel()
    else:
        tail, head, values = Pattern.of(cost[pairs.kept[0]][:, pairs.kept[1]])
    row_bound, column_bound = pairs._dual_bounds
    tail, head = np.r_[tail, :height], np.r_[head, np.full(height, width)] + height
    values = np.r_[pairs.sign * values.astype(np.float64), -row_bound]
    tail, head, values = (array[values < np.inf] for array in (tail, head, values))
    if abs(values[values < values.max()]).max(initial=0) * TOWERING < values.max():  # then it had a big-M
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
    own, other = pairs.kept[0][tail[is_pair]], pairs.kept[1][head[is_pair] - height]
    mates[:] = -1
    mates[own], mates[rows + other] = other, own
