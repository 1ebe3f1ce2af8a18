"""Solves a problem that lowers to one network: builds the network, runs its plan, and makes the outcome."""

import math

import numpy as np

from simdflow.answers import INFEASIBLE, LIMIT, OPTIMAL, UNBOUNDED
from simdflow.arrays import Array, as_float, is_integer
from simdflow.errors import InfeasibleError, InputError, UnboundedError
from simdflow.kernels.computed import Computed
from simdflow.kernels.contents import largest
from simdflow.kernels.fusing import fused
from simdflow.methods import table
from simdflow.methods.protocol import Start
from simdflow.methods.watch import Watch
from simdflow.models.precision import Granted
from simdflow.options import Options, Solver
from simdflow.outcome import Failure, Outcome, Summary
from simdflow.problems import NetworkProblem
from simdflow.problems.precision import precision_of
from simdflow.proof.explain import explainer_for
from simdflow.proof.network.checker import Checker
from simdflow.proof.verdict import Verdict
from simdflow.reductions import OF_NETWORKS, FlowModel
from simdflow.reductions.base import lift_all, lower_all
from simdflow.sites import Site, deliver
from simdflow.solver import failures, plan
from simdflow.solver.driver import JudgedAnswer
from simdflow.solver.network import iterating, runner, starts
from simdflow.solver.network.polish import polish
from simdflow.solver.progress import reporter


def solve(problem: NetworkProblem, options: Options, solver: Solver) -> Outcome:
    """Solve one problem. A JAX program that runs on a CPU calls `solver` on the host."""
    site = Site.of(problem, options)
    ops = site.ops
    arrays = problem.arrays()
    precision = precision_of(problem, ops, options.tol, options.traced)
    with site.scope(arrays), reporter(options.progress, precision.tol) as report:
        watch = Watch(options.time_limit, options.max_iterations, report, sense=-1 if problem.is_max_flow else 1)
        network = problem.network(site.builder, precision.dtype if site.is_program else None)
        given = FlowModel(site, problem, network, precision)
        model, applied = lower_all(OF_NETWORKS, given, options)
        start = starts.fit(
            site.builder, problem, model.network, options, np.float64 if ops.is_host else precision.dtype
        )
        request = plan.Request(
            problem.category(model.network.curve),
            options.named_method,
            is_traced=site.is_program,
            has_prices=start.prices is not None,
            has_flow=start.flow is not None,
            limits_iterations=watch.limits_iterations,
            has_free_arcs=problem.has_free_arcs,
            is_double=precision.dtype == np.float64,
            has_fallback=options.fallback,
        )
        if options.rows:
            return lift_all(applied, iterating.of_network(model, request, start, options))
        if site.is_program:
            from simdflow.solver.network import program  # It imports JAX.

            outcome = lift_all(applied, program.solve(given, model, request, start, options, solver))
            return failures.after_program(site, ops.collected(outcome, to_host=False), options)
        outcome = lift_all(applied, solve_eagerly(model, request, start, watch, options.strict))
    return deliver(ops, outcome, arrays)


def solve_eagerly(model: FlowModel, request: plan.Request, start: Start, watch: Watch, is_strict: bool) -> Outcome:
    """Run the plan for a model whose network has been built, and make the outcome."""
    site, problem, network, precision = model
    ops = site.ops
    checker = Checker(ops, network, precision, problem.num_origins, problem.may_be_unbounded)
    planned = plan.for_network(ops, network, request, checker.whole)
    judged = polish(ops, checker, runner.run(ops, planned, checker, start, watch), watch, request)
    status = judged.status
    is_exact_due = checker.whole and network.is_integer_typed and table.is_exact(watch.method, request.kind)
    if status == OPTIMAL and is_exact_due and not problem.is_max_flow:  # Its flows fit, as its capacities do.
        _refuse_overflow(judged)

    outcome = _outcome_of(model, checker, judged, status)
    watch.record(outcome.objective, outcome.bound, outcome.residual)
    summary = Summary(
        method=watch.method,
        backend=ops.name,
        tol=0.0 if isinstance(judged.verdict.objective, int) else Granted(precision.tol),
        failure=_failure_of(model, outcome, judged.verdict, watch) if is_strict and status != OPTIMAL else None,
        has_least_cut=plan.is_for_cuts(planned[-1].method),
    )
    return outcome._replace(iterations=watch.iterations, history=watch.history, summary=summary)


def _outcome_of(model: FlowModel, checker: Checker, judged: JudgedAnswer, status: int) -> Outcome:
    """Give the answer its final types: integers if it is exact and the data are integers, and otherwise floats."""
    answer, verdict = judged
    ops = model.site.ops
    xp = ops.xp
    is_exact = isinstance(verdict.objective, int)
    keeps_integers = is_exact and model.network.is_integer_typed

    def as_result(array: Array) -> Array:
        if keeps_integers and is_integer(array):
            return array
        floats = array if array.dtype == checker.dtype else _convert(checker.dtype, array)
        may_round = is_exact and is_integer(array) and largest(array) > 2**24
        return array if may_round and (floats.astype(array.dtype) != array).any() else floats

    objective, bound = (value if keeps_integers else as_float(value) for value in (verdict.objective, verdict.bound))
    if status in (INFEASIBLE, UNBOUNDED):
        objective = bound = math.nan
    if status == INFEASIBLE:
        ray = as_result(xp.where(answer.nodes != 0, answer.nodes * int(verdict.cut_side), 0))
        nodes = ray != 0
    else:
        ray = xp.zeros(answer.nodes.shape, np.int64 if keeps_integers else checker.dtype)
        nodes = xp.zeros(answer.nodes.shape, bool)
    direction = answer.direction if status == UNBOUNDED else xp.zeros(answer.direction.shape, answer.direction.dtype)
    direction = as_result(direction)
    if not direction.ndim and (ops.is_host or not isinstance(answer.flow, Computed)):  # A device would fill it in.
        direction = xp.broadcast_to(direction, answer.flow.shape)
    return Outcome(
        status=status,
        objective=objective,
        bound=bound,
        residual=float(verdict.residual),
        prices=as_result(answer.prices),
        flow=as_result(answer.flow),
        supply=as_result(verdict.shipped),
        nodes=nodes,
        ray=ray,
        direction=direction,
    )


@fused(static=1)
def _convert(dtype: np.dtype, array: Array) -> Array:
    return array.astype(dtype)


def _refuse_overflow(judged: JudgedAnswer) -> None:
    answer, verdict = judged
    if not is_integer(answer.prices):
        raise InputError("cost: the optimal prices do not fit 64-bit integers; pass the costs as floats")
    if not is_integer(answer.flow) or not is_integer(verdict.shipped):
        raise InputError("supply, lower, upper: an optimal flow does not fit 64-bit integers; pass the costs as floats")


def _failure_of(model: FlowModel, outcome: Outcome, verdict: Verdict, watch: Watch) -> Failure:
    if outcome.status == LIMIT:
        return failures.at_limit(watch, watch.iterations, verdict.residual, verdict.gap)
    explain = explainer_for(model.problem, model.network)
    if outcome.status == UNBOUNDED:
        return Failure(UnboundedError, f"unbounded: {explain.direction(outcome.direction)}")
    nodes = outcome.nodes if model.network.gain is None else outcome.ray
    return Failure(InfeasibleError, f"infeasible: {explain.cut(nodes, int(verdict.cut_side))}")
