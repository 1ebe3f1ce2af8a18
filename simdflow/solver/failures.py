"""Turns what the checker found into a solution, and words the error that a strict call raises."""

import dataclasses
import math
import sys
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from simdflow import kernels
from simdflow.answers import INFEASIBLE, INVALID, OPTIMAL, STATUSES, UNBOUNDED, Answer, Certificate
from simdflow.arrays import Array, as_float, is_integer
from simdflow.errors import InfeasibleError, InputError, LimitError, SolveError, UnboundedError
from simdflow.kernels.base import Backend
from simdflow.kernels.computed import Computed
from simdflow.kernels.contents import largest
from simdflow.kernels.fusing import fused
from simdflow.methods import table
from simdflow.methods.watch import Watch
from simdflow.models.precision import Granted
from simdflow.options import Options
from simdflow.problems import MaxFlow, NetworkKind, batches
from simdflow.proof.explain import explainer_for
from simdflow.proof.network.checker import Checker
from simdflow.proof.verdict import Verdict
from simdflow.results.solutions import Solution
from simdflow.sites import Site
from simdflow.solver.driver import Outcome


class Failure(NamedTuple):
    """The error to raise, once the solution that goes with it is ready."""

    error: type[SolveError]
    message: str


Result: TypeAlias = tuple[Solution, Failure | None]


def of_network(ops: Backend, problem: NetworkKind, checker: Checker, outcome: Outcome, watch: Watch) -> Solution:
    (answer, verdict), xp, status = outcome, ops.xp, outcome.status
    exact, integer_typed = isinstance(verdict.objective, int), checker.network.is_integer_typed
    is_promised = checker.whole and integer_typed and table.is_exact(watch.method, problem._kind(checker.network.curve))
    if status == OPTIMAL and is_promised and not isinstance(problem, MaxFlow):  # its flows fit, as its capacities do
        _refuse_overflow(answer, verdict)

    def as_result(array: Array) -> Array:
        if exact and integer_typed and is_integer(array):
            return array
        floats = array if array.dtype == checker.dtype else _in_dtype(checker.dtype, array)
        may_round = exact and is_integer(array) and largest(array) > 2**24
        return array if may_round and (floats.astype(array.dtype) != array).any() else floats

    objective, bound = (
        value if exact and integer_typed else as_float(value) for value in (verdict.objective, verdict.bound)
    )
    if status in (INFEASIBLE, UNBOUNDED):
        objective = bound = math.nan
    watch.record(objective, bound, verdict.residual)
    if status == INFEASIBLE:
        ray = as_result(xp.where(answer.nodes != 0, answer.nodes * int(verdict.cut_side), 0))
        nodes = ray != 0
    else:
        ray, nodes = (
            xp.zeros(answer.nodes.shape, dtype)
            for dtype in (np.int64 if exact and integer_typed else checker.dtype, bool)
        )
    direction = answer.direction if status == UNBOUNDED else xp.zeros(answer.direction.shape, answer.direction.dtype)
    direction = as_result(direction)
    if not direction.ndim and (ops.is_host or not isinstance(answer.flow, Computed)):  # a device would fill it in
        direction = xp.broadcast_to(direction, answer.flow.shape)
    return problem._SOLUTION(
        status=STATUSES[status],
        objective=objective,
        bound=bound,
        residual=float(verdict.residual),
        flow=as_result(answer.flow),
        prices=as_result(answer.prices),
        supply=as_result(verdict.shipped),
        certificate=Certificate(nodes, ray, direction),
        iterations=watch.iterations,
        history=watch.history,
        problem=problem,
        method=watch.method,
        backend=ops.name,
        tol=0.0 if exact else Granted(checker.precision.tol),
    )


@fused(static=1)
def _in_dtype(dtype: np.dtype, array: Array) -> Array:
    return array.astype(dtype)


def _refuse_overflow(answer: Answer, verdict: Verdict) -> None:
    if not is_integer(answer.prices):
        raise InputError("cost: the optimal prices do not fit 64-bit integers; pass the costs as floats")
    if not is_integer(answer.flow) or not is_integer(verdict.shipped):
        raise InputError("supply, lower, upper: an optimal flow does not fit 64-bit integers; pass the costs as floats")


def as_hosted(solution: Solution) -> Any:
    """Under a trace, the host chooses its methods only when the program runs."""
    is_on_cpu = sys.modules["jax"].default_backend() == "cpu"
    return dataclasses.replace(solution, method="auto", backend=kernels.host().name) if is_on_cpu else solution


def failure_on_network(solution: Solution, checker: Checker, verdict: Verdict, watch: Watch) -> Failure | None:
    if solution.status == "optimal":
        return None
    if solution.status == "limit":
        return Failure(LimitError, no_proof(watch, watch.iterations, float(verdict.residual), float(verdict.gap)))
    explain, certificate = explainer_for(solution.problem, checker.network), solution.certificate
    if solution.status == "unbounded":
        return Failure(UnboundedError, f"unbounded: {explain.direction(certificate.direction)}")
    nodes = certificate.nodes if checker.network.gain is None else certificate.ray
    return Failure(InfeasibleError, f"infeasible: {explain.cut(nodes, int(verdict.cut_side))}")


def failure_of_batch(failures: dict[tuple[int, ...], Failure], members: int) -> Failure | None:
    """The error names the first infeasible member, or else the first that has no optimum."""
    if not failures:
        return None
    index = min(failures, key=lambda index: failures[index].error is not InfeasibleError)
    others = f" ({len(failures) - 1:,} more of the {members:,} have no optimum)" * (len(failures) > 1)
    return Failure(failures[index].error, f"{batches.name_of(index)}: {failures[index].message}{others}")


def failure_of_program(site: Site, solution: Solution, options: Options) -> Failure | None:
    """On a mesh the data may be in other processes, so the message only points to the proof."""
    if site.is_traced or (status := site.ops.greatest(solution.status.code)) == OPTIMAL:
        return None
    if status == INVALID:
        raise InputError("cost: its sums overflow the floats in use; scale the data down")
    failures = {
        INFEASIBLE: Failure(InfeasibleError, "infeasible: `.solution.certificate` holds the proof"),
        UNBOUNDED: Failure(UnboundedError, "unbounded: `.solution.certificate.direction` saves without end"),
    }
    return failures.get(status, Failure(LimitError, "the solve stopped with no proof")) if options.strict else None


def no_proof(watch: Watch, iterations: int, residual: float, gap: float) -> str:
    cause = f"stopped at {watch.limit_reached}" if watch.limit_reached else f"{watch.method} stalled"
    return f"{cause} after {iterations:,} iterations, with no proof (imbalance {residual:.1e}, duality gap {gap:.1e})"
