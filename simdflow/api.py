"""The calls: build a problem, choose a method, run it, and prove the answer."""

import functools
import math
import sys
from collections.abc import Callable
from typing import Any

import numpy as np

from simdflow import kernels
from simdflow.arrays import Array, is_integer
from simdflow.errors import InfeasibleError, InputError, LimitError, UnboundedError
from simdflow.kernels.base import Backend
from simdflow.methods import automatic, chain, table
from simdflow.methods.progress import reporter
from simdflow.methods.watch import Watch
from simdflow.options import Options
from simdflow.problems import Assignment, MinCostFlow
from simdflow.problems.min_cost_flow import register_with_jax
from simdflow.problems.network import Network, as_network, precision_of
from simdflow.proof.checker import Checker
from simdflow.proof.explain import Explainer
from simdflow.proof.verdict import Verdict
from simdflow.solution import INFEASIBLE, LIMIT, OPTIMAL, STATUSES, UNBOUNDED, Answer, Certificate, Matching, Solution


def min_cost_flow(
    tail: Array,
    head: Array,
    cost: Array,
    supply: Array,
    *,
    lower: Array = 0,
    upper: Array = np.inf,
    quadratic: Array = 0,
    gain: Array = 1,
    **options: Any,
) -> Solution:
    """The cheapest flow on the arcs `tail -> head` that meets each node's `supply`, with its proof.

    An arc's flow x lies from `lower` to `upper`, and costs `cost*x + quadratic*x**2`. A positive supply is a
    source; `Between(low, high)` gives ranges. Node ids start at 0, and a scalar stands for every arc.
    The options are those of `solve`.
    """
    problem = MinCostFlow(tail, head, cost, supply, lower=lower, upper=upper, quadratic=quadratic, gain=gain)
    return _solve(problem, Options.of(options))


def assignment(
    cost: Array,
    *,
    maximize: bool = False,
    unmatched_cost: Array = None,
    row_mask: Array = None,
    col_mask: Array = None,
    **options: Any,
) -> Matching:
    """The cheapest way to match every row or every column, whichever are fewer, with its proof.

    `cost` is a matrix, a batch of them, or SciPy sparse; `inf` or a missing entry forbids a pair. With
    `unmatched_cost`, a scalar or one a row, a row may pay that and stay single. Under `maximize` all are scores, and
    `-inf` forbids. The masks are true for the rows and columns that take part. The options are those of `solve`.
    """
    return _assigner()(Assignment._shaped(cost, maximize, unmatched_cost, row_mask, col_mask), Options.of(options))


@functools.cache
def _assigner() -> Callable[[Assignment, Options], Matching]:
    from simdflow.assign.solve import solve  # on first use, to keep `import simdflow` short

    return solve


def solve(problem: MinCostFlow | Assignment, **options: Any) -> Solution:
    """Solves a problem, and proves the answer from the problem's own data.

    Options: `method`, `backend`, `tol`, `start`, `time_limit`, `max_iterations`, `progress` and `strict`; see
    docs/reference.md. Unless `strict=False`, anything but an optimum raises an error that holds the solution.
    """
    if isinstance(problem, Assignment):
        return _assigner()(problem, Options.of(options))
    if not isinstance(problem, MinCostFlow):
        raise InputError(
            f"problem: expected a MinCostFlow or an Assignment, as from simdflow.read, not {type(problem).__name__}"
        )
    problem._check()  # its arrays are the caller's, who may have changed them
    return _solve(problem, Options.of(options))


def _solve(problem: MinCostFlow, settings: Options) -> Solution:
    arrays = problem._arrays()
    if "jax" in sys.modules:
        register_with_jax()
    guess = settings.start.prices if isinstance(settings.start, Solution) else settings.start
    ops = kernels.backend(settings.backend_for(arrays, guess))
    precision = precision_of(problem, ops, settings.tol)
    if settings.is_under_trace(ops, arrays, guess):
        from simdflow import traced

        linear = type(problem.quadratic) in (int, float) and problem.quadratic == 0
        return traced.solve(ops, problem, _form(settings, linear, ops, problem), precision, settings)

    with ops._scope(arrays), reporter(settings.progress, precision.tol) as report:
        watch = Watch(settings.time_limit, settings.max_iterations, report)
        checker = Checker(ops, as_network(ops, problem), precision)
        form = _form(settings, checker.linear, ops, problem)
        start = settings.start_for(ops, problem, checker.dtype)
        answer, verdict = chain.run(ops, form, checker, start, settings.automatic and checker.on_host, watch)
        solution = _solution(ops, problem, checker, answer, verdict, watch)
    status, solution = STATUSES.index(solution.status), ops._delivered(solution, arrays)
    if settings.strict and status != OPTIMAL:
        raise _error(status, solution, checker, verdict, watch)
    return solution


def _form(settings: Options, linear: bool, ops: Backend, problem: MinCostFlow) -> table.Form:
    costs = "linear" if linear else "quadratic"
    if settings.automatic:
        return automatic.choose(costs, ops.name, problem.num_nodes)
    return table.resolve(settings.method, costs, ops.name)


def _solution(
    ops: Backend, problem: MinCostFlow, checker: Checker, answer: Answer, verdict: Verdict, watch: Watch
) -> Solution:
    xp, status = ops.xp, int(verdict.status)
    exact = isinstance(verdict.objective, int)
    integer_typed = _is_integer_typed(checker.network)
    if status == OPTIMAL and checker.whole and integer_typed and table.is_exact(watch.method):
        _refuse_overflow(answer, verdict)

    def as_result(array: Array) -> Array:
        if exact and integer_typed and is_integer(array):
            return array
        floats = array.astype(checker.dtype)
        return array if exact and is_integer(array) and (floats.astype(array.dtype) != array).any() else floats

    objective, bound = (
        value if exact and integer_typed else float(value) for value in (verdict.objective, verdict.bound)
    )
    if status in (INFEASIBLE, UNBOUNDED):
        objective = bound = math.nan
    watch.record(objective, bound, verdict.residual)
    nodes, direction = answer.nodes & (status == INFEASIBLE), answer.direction * (status == UNBOUNDED)
    ray = as_result(xp.where(nodes, int(verdict.cut_side), 0))
    return Solution(
        status=STATUSES[status],
        objective=objective,
        bound=bound,
        residual=float(verdict.residual),
        flow=as_result(answer.flow),
        prices=as_result(answer.prices),
        supply=as_result(verdict.shipped),
        certificate=Certificate(nodes, ray, as_result(direction)),
        iterations=watch.iterations,
        history=watch.history,
        problem=problem,
        method=watch.method,
        backend=ops.name,
        tol=0.0 if exact else checker.precision.tol,
    )


def _is_integer_typed(network: Network) -> bool:
    return is_integer(network.cost) and (network.most is not None or is_integer(network.supply))


def _refuse_overflow(answer: Answer, verdict: Verdict) -> None:
    if not is_integer(answer.prices):
        raise InputError("cost: the optimal prices do not fit 64-bit integers; pass the costs as floats")
    if not is_integer(answer.flow) or not is_integer(verdict.shipped):
        raise InputError("supply, lower, upper: an optimal flow does not fit 64-bit integers; pass the costs as floats")


def _error(status: int, solution: Solution, checker: Checker, verdict: Verdict, watch: Watch) -> Exception:
    if status == LIMIT:
        cause = f"stopped at {watch.limit_reached}" if watch.limit_reached else f"{solution.method} stalled"
        sizes = f"imbalance {float(verdict.residual):.1e}, duality gap {float(verdict.gap):.1e}"
        return LimitError(f"{cause} after {watch.iterations:,} iterations, with no proof ({sizes})", solution)
    explain = Explainer(checker.network, solution.problem.labels)
    if status == INFEASIBLE:
        return InfeasibleError(
            f"infeasible: {explain.cut(solution.certificate.nodes, int(verdict.cut_side))}", solution
        )
    return UnboundedError(f"unbounded: {explain.direction(solution.certificate.direction)}", solution)
