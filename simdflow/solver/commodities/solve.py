"""Solves for several commodities: products that share arcs, or the origins of a city's trips."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from simdflow.answers import INFEASIBLE, LIMIT, STATUSES, UNBOUNDED
from simdflow.errors import InfeasibleError, InputError, LimitError, UnboundedError
from simdflow.kernels.base import Backend
from simdflow.methods.watch import Watch
from simdflow.models.precision import Granted, Precision
from simdflow.options import Options
from simdflow.problems import Commodities, Equilibrium
from simdflow.problems.precision import precision_of
from simdflow.proof.commodities import claims as shared_report
from simdflow.proof.verdict import Verdict
from simdflow.results.solutions import Solution, Traffic, partly
from simdflow.sites import Site
from simdflow.size import too_large
from simdflow.solver import plan
from simdflow.solver.commodities import stacked, traffic
from simdflow.solver.failures import Failure, Result, no_proof
from simdflow.solver.progress import reporter


def solve(problem: Commodities, options: Options) -> Result:
    if options.mesh is not None:
        raise InputError(f"mesh: {problem._TITLE} problem runs on one device")
    if options.start is not None and not isinstance(options.start, problem._SOLUTION):
        raise InputError(
            f"start: expected the solution of {problem._TITLE} problem, not {type(options.start).__name__}"
        )
    site, arrays = Site.of(problem, options), problem._arrays()
    ops, precision = site.ops, precision_of(problem, site.ops, options.tol)
    stages = plan.for_commodities(ops, isinstance(problem, Equilibrium), options.named_method)
    if site.is_program:
        from simdflow.solver.commodities import program

        return program.solve(ops, problem, precision, stages, options), None
    with site.scope(arrays), reporter(options.progress, precision.tol) as report:
        watch = Watch(options.time_limit, options.max_iterations, report)
        if isinstance(problem, Equilibrium):
            verdict, fields = _equilibrium(ops, problem, precision, stages, options.start, watch)
        else:
            verdict, fields = stacked.solve(ops, problem, precision, stages, options.start, watch)
        status = int(verdict.status)
        figures = {name: float(getattr(verdict, name)) for name in ("objective", "bound", "residual")}
        figures |= dict.fromkeys(("objective", "bound") if status in (INFEASIBLE, UNBOUNDED) else (), math.nan)
        watch.record(**figures)
        fields |= figures | {"status": STATUSES[status], "iterations": watch.iterations, "history": watch.history}
        fields |= {"problem": problem, "method": watch.method, "backend": ops.name, "tol": Granted(precision.tol)}
        solution = partly(problem._SOLUTION, fields)
        if isinstance(problem, Equilibrium):
            solution = traffic.with_later_skims(solution, ops.name)
        failure = _failure(problem, solution, verdict, watch) if options.strict else None
        return ops.delivered(solution, arrays), failure


def _equilibrium(
    ops: Backend, problem: Equilibrium, precision: Precision, stages: Sequence[plan.Stage], start: Any, watch: Watch
) -> tuple[Verdict, traffic.Fields]:
    best: tuple[Verdict, traffic.Fields] | None = None
    copies = problem._origins_in_use().size
    for stage in stages:
        if best is not None:
            if best[0].status != LIMIT or watch.limit_reached:
                break
            if stage.is_bulk and too_large(copies * problem.num_nodes, copies * problem.num_arcs):
                continue
            start = partly(Traffic, best[1] | {"problem": problem})
        if stage.is_bulk:
            found = stacked.solve(ops, problem, precision, (stage,), start, watch)
        else:
            found = traffic.on_bushes(problem._roads(ops, np.float64), start, problem, precision, watch)
        best = found if best is None or found[0].status != LIMIT or found[0].error <= best[0].error else best
    assert best is not None
    return best


def _failure(problem: Commodities, solution: Solution, verdict: Verdict, watch: Watch) -> Failure | None:
    if solution.status == "limit":
        return Failure(LimitError, no_proof(watch, watch.iterations, float(verdict.residual), float(verdict.gap)))
    error = {"infeasible": InfeasibleError, "unbounded": UnboundedError}.get(solution.status)
    return error and Failure(error, f"{solution.status}: {shared_report.cause(problem, solution)}")
