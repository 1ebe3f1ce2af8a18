"""The results of a batch of assignments, and the solution or the error that they make."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from simdflow.answers import INFEASIBLE, OPTIMAL, Certificate, Status
from simdflow.arrays import Array, to_host
from simdflow.errors import InfeasibleError, LimitError
from simdflow.kernels.base import Backend
from simdflow.kernels.fusing import fused
from simdflow.methods.watch import Watch
from simdflow.problems import Assignment
from simdflow.problems.assignment.problem import member_name
from simdflow.proof.explain import hall_violator
from simdflow.results.solutions import Matching, cut_certificate, last_row, partly, shipped
from simdflow.solver.failures import Failure, no_proof


class Members(NamedTuple):
    """A batch of assignments' results, by member. `mates`, `prices` and `nodes` hold the rows, then the columns."""

    status: Array
    objective: Array
    bound: Array
    residual: Array
    iterations: Array
    is_exact: Array
    mates: Array
    prices: Array
    nodes: Array

    def as_integers(self) -> "Members":
        objective, bound, prices = _in_int64(self.objective, self.bound, self.prices)
        return self._replace(objective=objective, bound=bound, prices=prices)


@fused()
def _in_int64(*arrays: Array) -> tuple[Array, ...]:
    return tuple(array.astype(np.int64) for array in arrays)


def solution_of(
    ops: Backend, problem: Assignment, members: Members, history: dict[str, Array] | None, method: str, tol: float
) -> Matching:
    """The solution, with the problem's batch axes.

    Outside JAX a status is text, and one matrix's figures are Python numbers.
    """
    *batch, rows, _ = problem.cost.shape
    found = Members(*(array.reshape((*batch, *array.shape[1:])) for array in members))
    columns, inverse, dtype = found.mates[..., :rows], found.mates[..., rows:], found.prices.dtype
    figures = {name: getattr(found, name) for name in ("iterations", "objective", "bound", "residual")}
    parts: dict[str, Any] = {
        "flow": None,
        "prices": found.prices,
        "columns": columns,
        "rows": inverse,
        "problem": problem,
    }
    parts |= figures | {"method": method, "backend": ops.name, "tol": tol}
    rest: tuple[Any, ...] = _seldom_read, dtype, problem._has_capacity, columns, inverse, found.nodes, *figures.values()
    if batch and not ops.can_trace:
        return partly(Matching, parts | {"status": Status(found.status)._names(), "_rest": rest})
    parts |= _seldom_read(*rest[1:]) | ({"history": history} if history else {})
    solution = Matching(status=Status(found.status), **parts)
    if ops.can_trace:
        return solution
    return dataclasses.replace(solution, status=str(solution.status), **{k: v.item() for k, v in figures.items()})


def _seldom_read(
    dtype: np.dtype, are_shared: bool, columns: Array, rows: Array, nodes: Array, *figures: Array
) -> dict[str, Any]:
    supply, certificate = _supply_and_cut(dtype, columns, rows, nodes)
    supply = shipped(columns, rows, dtype, are_shared) if are_shared else supply
    return {"supply": supply, "certificate": certificate, "history": last_row(*figures)}


@fused(static=1)
def _supply_and_cut(dtype: np.dtype, columns: Array, rows: Array, nodes: Array) -> tuple[Array, Certificate]:
    return shipped(columns, rows, dtype), cut_certificate(nodes, columns.shape[-1], dtype)


def failure_of(problem: Assignment, members: Members, watch: Watch) -> Failure:
    """The error names the first infeasible matrix, or else the first that has no optimum."""
    status = to_host(members.status)
    failed = np.flatnonzero(status != OPTIMAL)
    k, batch = int(failed[(status[failed] == INFEASIBLE).argmax()]), problem.cost.shape[:-2]
    where = f"{member_name(np.unravel_index(k, batch))}: " if batch else ""
    others = f" ({failed.size - 1:,} more of the {status.size:,} have no optimum)" if failed.size > 1 else ""
    if status[k] == INFEASIBLE:
        return Failure(
            InfeasibleError, f"infeasible: {where}{hall_violator(problem, to_host(members.nodes[k]))}{others}"
        )
    gap = float(abs(members.objective[k] - members.bound[k]))
    return Failure(
        LimitError, where + no_proof(watch, int(members.iterations[k]), float(members.residual[k]), gap) + others
    )
