"""Solves for several commodities: products that share arcs, or the origins of a city's trips."""

import math
from typing import Any

import numpy as np

from simdflow.analysis.skims import find_skims
from simdflow.answers import INFEASIBLE, LIMIT, OPTIMAL, STATUSES, UNBOUNDED
from simdflow.errors import InfeasibleError, InputError, UnboundedError
from simdflow.kernels.base import Backend
from simdflow.methods.bulk.commodity_step import CoupledStep
from simdflow.methods.watch import Watch
from simdflow.models.precision import Granted, Precision
from simdflow.options import Options, Solver
from simdflow.outcome import Failure, Outcome, Solved, Summary
from simdflow.problems import Equilibrium
from simdflow.problems.precision import precision_of
from simdflow.proof.commodities.claims import cause
from simdflow.proof.verdict import Verdict
from simdflow.sites import Site, deliver
from simdflow.size import too_large
from simdflow.solver import failures, plan, stages
from simdflow.solver.commodities import scenarios, stacked, traffic
from simdflow.solver.progress import reporter


def solve(problem: Any, options: Options, solver: Solver) -> Outcome:
    """Solve one problem. A JAX program that runs on a CPU calls `solver` on the host."""
    start = options.start
    if options.mesh is not None and not problem.is_stochastic:
        raise InputError(f"mesh: {problem.TITLE} problem runs on one device")
    if start is not None and not (isinstance(start, Solved) and start.problem.RESULT == problem.RESULT):
        given = start.problem.RESULT if isinstance(start, Solved) else type(start).__name__
        raise InputError(f"start: expected the solution of {problem.TITLE} problem, not {given}")
    site = Site.of(problem, options)
    ops = site.ops
    arrays = problem.arrays()
    precision = precision_of(problem, ops, options.tol, options.traced)
    planned = plan.for_commodities(ops, problem, options.named_method)
    coupled: Any = scenarios if problem.is_stochastic else stacked
    if options.rows:
        if not isinstance(planned[0].method, CoupledStep):
            raise InputError(f"method: for {problem.TITLE} problem, the only bulk method is alternating_step")
        with site.scope(arrays):
            return coupled.take_steps(site, problem, precision, planned[0].method, options)
    if site.is_program:
        from simdflow.solver.commodities import program  # It imports JAX.

        with site.scope(arrays):
            outcome = program.solve(ops, problem, precision, planned, options, solver)
            return failures.after_program(site, outcome, options)

    with site.scope(arrays), reporter(options.progress, precision.tol) as report:
        watch = Watch(options.time_limit, options.max_iterations, report)
        if problem.is_traffic:
            verdict, outcome = stages.run(TrafficRunner(ops, problem, precision, start), planned, watch)
        else:
            verdict, outcome = coupled.solve(ops, problem, precision, planned, start, watch)
        status = int(verdict.status)
        has_value = status not in (INFEASIBLE, UNBOUNDED)
        objective, bound = (float(value) if has_value else math.nan for value in (verdict.objective, verdict.bound))
        watch.record(objective, bound, verdict.residual)
        outcome = outcome._replace(
            status=status,
            objective=objective,
            bound=bound,
            residual=float(verdict.residual),
            iterations=watch.iterations,
            history=watch.history,
            summary=outcome.summary or Summary(),
        )
        if problem.is_traffic and ops.can_trace:  # A JAX solution is a pytree, so it finds nothing later.
            outcome = outcome._replace(skims=find_skims(problem, outcome.times, ops.name))
        failure = _failure_of(problem, outcome, verdict, watch) if options.strict and status != OPTIMAL else None
    outcome = outcome.with_summary(method=watch.method, backend=ops.name, tol=Granted(precision.tol), failure=failure)
    return deliver(ops, outcome, arrays)


class TrafficRunner(stages.Runner):
    """Each stage goes on from the best flows so far. A bulk one is left out if its stacked network would not fit."""

    last: tuple[Verdict, Outcome] | None

    def __init__(self, ops: Backend, problem: Equilibrium, precision: Precision, start: Solved | None) -> None:
        self.ops = ops
        self.problem = problem
        self.precision = precision
        self.start = start

    def is_due(self, stage: plan.Stage) -> bool:
        if self.last is None:
            return True
        problem = self.problem
        if self.last[0].status != LIMIT:
            return False
        copies = problem.origins_in_use().size
        return not (stage.is_bulk and too_large(copies * problem.num_nodes, copies * problem.num_arcs))

    def run(self, stage: plan.Stage, watch: Watch) -> None:
        problem = self.problem
        start = self.start if self.last is None else Solved(problem, self.last[1])
        if stage.is_bulk:
            verdict, outcome = stacked.solve(self.ops, problem, self.precision, (stage,), start, watch)
        else:
            roads = problem.roads(self.ops, np.float64)
            verdict, outcome = traffic.on_bushes(roads, start, problem, self.precision, watch)
        if self.last is None or verdict.status != LIMIT or verdict.error <= self.last[0].error:
            self.last = verdict, outcome


def _failure_of(problem: Any, outcome: Outcome, verdict: Verdict, watch: Watch) -> Failure:
    if outcome.status == LIMIT:
        return failures.at_limit(watch, watch.iterations, verdict.residual, verdict.gap)
    error = InfeasibleError if outcome.status == INFEASIBLE else UnboundedError
    return Failure(error, f"{STATUSES[outcome.status]}: {cause(problem, outcome)}")
