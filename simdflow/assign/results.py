"""Turns what the methods and the checker found into a solution, or into the error that a strict call raises."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from simdflow.arrays import Array, to_host
from simdflow.errors import InfeasibleError, LimitError
from simdflow.problems.assignment import Assignment, member_name
from simdflow.proof.explain import crowding
from simdflow.solution import INFEASIBLE, OPTIMAL, Matching, Status, cut_certificate, last_row, shipped


class Results(NamedTuple):
    """By member, in the caller's terms. `mates`, `prices` and `nodes` hold the rows and then the columns."""

    status: Array
    objective: Array
    bound: Array
    residual: Array
    iterations: Array
    is_exact: Array
    mates: Array
    prices: Array
    nodes: Array


def solution_of(problem: Assignment, results: Results, history: Any, **static: Any) -> Matching:
    """With the problem's batch axes, and the status as a `Status`."""
    *batch, rows, _ = problem.cost.shape
    found = Results(*(array.reshape((*batch, *array.shape[1:])) for array in results))
    columns, inverse, dtype = found.mates[..., :rows], found.mates[..., rows:], found.prices.dtype
    return Matching(
        status=Status(found.status),
        objective=found.objective,
        bound=found.bound,
        residual=found.residual,
        flow=None,
        prices=found.prices,
        supply=shipped(columns, inverse, dtype),
        certificate=cut_certificate(found.nodes, rows, dtype),
        iterations=found.iterations,
        history=history or last_row(found.iterations, found.objective, found.bound, found.residual),
        problem=problem,
        columns=columns,
        rows=inverse,
        **static,
    )


def in_plain_terms(solution: Matching) -> Matching:
    """For NumPy and CuPy: statuses as text, and Python numbers where there is one matrix."""
    status = solution.status._names()
    if np.ndim(status):
        return dataclasses.replace(solution, status=status)
    figures = {name: getattr(solution, name).item() for name in ("objective", "bound", "residual", "iterations")}
    return dataclasses.replace(solution, status=str(status), **figures)


def as_integers(results: Results) -> Results:
    return results._replace(
        **{name: getattr(results, name).astype(np.int64) for name in ("objective", "bound", "prices")}
    )


def error_of(solution: Matching, results: Results, limit_reached: str | None) -> Exception:
    """About the first infeasible matrix, or else the first that has no optimum."""
    status, problem = to_host(results.status), solution.problem
    failed = np.flatnonzero(status != OPTIMAL)
    k, batch = int(failed[(status[failed] == INFEASIBLE).argmax()]), problem.cost.shape[:-2]
    where = f"{member_name(np.unravel_index(k, batch))}: " if batch else ""
    others = f" ({failed.size - 1:,} more of the {status.size:,} have no optimum)" if failed.size > 1 else ""
    if status[k] == INFEASIBLE:
        return InfeasibleError(f"infeasible: {where}{crowding(problem, to_host(results.nodes[k]))}{others}", solution)
    cause = f"stopped at {limit_reached}" if limit_reached else f"{solution.method} stalled"
    gap = float(abs(results.objective[k] - results.bound[k]))
    sizes = f"imbalance {float(results.residual[k]):.1e}, duality gap {gap:.1e}"
    steps = int(results.iterations[k])
    return LimitError(f"{where}{cause} after {steps:,} iterations, with no proof ({sizes}){others}", solution)
