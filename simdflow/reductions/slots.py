"""An assignment problem whose columns take several rows. Each column is repeated, or it is a transport problem."""

from collections.abc import Callable
from typing import Any

import numpy as np

from simdflow.answers import OPTIMAL, STATUSES
from simdflow.arrays import Array, Operand, at, counts, library, namespace
from simdflow.options import Options
from simdflow.problems import Assignment, Between, Transport
from simdflow.solver.assignment.outcomes import Members


def repeated(problem: Assignment, guess: Operand) -> tuple[Assignment, Operand]:
    if not problem._has_capacity:
        return problem, guess
    rows = problem.cost.shape[-2]
    return problem._in_slots(), None if guess is None else guess[..., np.r_[:rows, rows + problem._owners]]


def folded(problem: Assignment, members: Members) -> Members:
    """The results for `problem._in_slots()`, as the problem's own. A column's slots all have one price."""
    if not problem._has_capacity:
        return members
    (rows, columns), owner, xp = problem.cost.shape[-2:], problem._owners, namespace(members.mates)
    mate = xp.where(members.mates[:, :rows] >= 0, xp.asarray(np.append(owner, 0))[members.mates[:, :rows]], -1)
    first = xp.asarray(np.searchsorted(owner, np.arange(columns)) + rows)[None]
    has_slot = xp.asarray(np.isin(np.arange(columns), owner))
    prices, nodes = (
        xp.concatenate(
            [values[:, :rows], at(values, xp.broadcast_to(xp.where(has_slot, first, -1), (len(values), columns)))],
            axis=1,
        )
        for values in (members.prices, members.nodes)
    )
    mates = xp.concatenate([mate, _first_rows(mate, columns)], axis=1).astype(members.mates.dtype)
    return members._replace(mates=mates, prices=prices, nodes=nodes)


def _first_rows(mate: Array, columns: int) -> Array:
    """For each column, the first row that it takes, or -1."""
    xp, taken = namespace(mate), counts(mate, columns)
    # In the order of their columns, the single rows come first.
    first = taken.cumsum(axis=1) - taken + (mate < 0).sum(axis=1)[:, None]
    order = xp.argsort(mate, axis=1) if library(mate) != "numpy" else np.argsort(mate, axis=1, kind="stable")
    return xp.where(taken > 0, at(order, first), -1)


def by_transport(problem: Assignment, options: Options, solver: Callable[..., Any]) -> tuple[Members, Any] | None:
    """Gives the results and the last member's solution, on the host; or None, unless all have an optimum."""
    *batch, rows, columns = problem.cost.shape
    capacity, sign, found = np.bincount(problem._owners, minlength=columns), -1 if problem.maximize else 1, []
    sides = (
        (1 if rows <= capacity.sum() else Between(0, 1)),
        (capacity if rows >= capacity.sum() else Between(0, capacity)),
    )
    problem._check_values()
    for index in np.ndindex(*batch):
        cost = problem.cost[index]
        solution = solver(
            Transport(*sides, 0 - cost.astype(np.result_type(cost.dtype, np.int64)) if sign < 0 else cost), options
        )[0]
        if solution.status != STATUSES[OPTIMAL]:
            return None
        mate, inverse = np.where(solution.plan.any(axis=1), solution.plan.argmax(axis=1), -1), np.full(columns, -1)
        used, first = np.unique(mate, return_index=True)
        inverse[used[used >= 0]] = first[used >= 0]
        prices = solution.prices.copy()  # a row or column that is left idle could have any price past 0
        prices[:rows] = prices[:rows].clip(None, 0 if rows > capacity.sum() else None)
        prices[rows:] = prices[rows:].clip(0 if rows < capacity.sum() else None, None)
        figures = sign * solution.objective, sign * solution.bound, 0.0, solution.iterations, solution.tol == 0
        found.append((OPTIMAL, *figures, np.r_[mate, inverse], sign * prices + 0, np.zeros(rows + columns, bool)))
    return Members(*map(np.array, zip(*found, strict=True))), solution
