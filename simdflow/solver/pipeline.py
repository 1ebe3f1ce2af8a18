"""The one path of a solve: lower the problem, run its plan, and lift the answer back."""

import dataclasses
import functools
import importlib
from typing import Any

import numpy as np

from simdflow.arrays import is_traced
from simdflow.costs import PointCloud
from simdflow.methods.watch import Watch
from simdflow.options import Options
from simdflow.problems import AnyProblem, Assignment, MaxFlow, NetworkKind, Transport
from simdflow.problems.network import precision_of
from simdflow.problems.pieces import Expansion
from simdflow.problems.trees import register_with_jax
from simdflow.proof.checker import Checker
from simdflow.solution import Matching, Solution
from simdflow.solver import cuts, plan, points, polish, result, stages, starts
from simdflow.solver.progress import reporter
from simdflow.solver.result import Result
from simdflow.solver.site import Site


def solve(problem: AnyProblem, options: Options) -> Solution:
    if found := _by_structure(problem, options):
        solution, failure = found
    elif type(getattr(problem, "cost", None)) is PointCloud:
        lowered, own_options, lifted = points.lowered(problem, options)
        is_new = type(lowered) is not type(problem) or type(lowered.cost) is not PointCloud
        solution, failure = (is_new and _by_structure(lowered, own_options)) or _solved(lowered, own_options)
        solution = dataclasses.replace(lifted(solution), problem=problem)
    else:
        solution, failure = _solved(problem, options)
    # The caller may go on to change the arrays from which the solution's plan and tables are made.
    if "_snapshot" not in vars(solution) and not is_traced(solution.prices):
        vars(solution)["_snapshot"] = problem._snapshot(*[solution.columns] if type(solution) is Matching else [])
    if "_tensors" in vars(problem):
        from simdflow.interop import tensors

        solution = tensors.delivered(solution)
    if failure is not None:
        raise failure.error(failure.message, solution)
    return solution


def _by_structure(problem: AnyProblem, options: Options) -> Result | None:
    structure = plan.structure_of(problem, options)
    return None if structure is None else compiled("structures").solve(structure, problem, options)


def _solved(problem: AnyProblem, options: Options) -> Result:
    solve: Any = compiled("matchings").solve if isinstance(problem, Assignment) else _on_network
    return solve(problem, options)


@functools.cache
def compiled(name: str) -> Any:
    """A module is imported on first use, since it brings in Numba; and only once, since a tracker would feel it."""
    return importlib.import_module(f"simdflow.solver.{name}")


def _on_network(problem: NetworkKind, options: Options) -> Result:
    site, arrays = Site.of(problem, options), problem._arrays()
    register_with_jax()
    ops, precision = site.ops, precision_of(problem, site.ops, options.tol)
    with site.scope(arrays), reporter(options.progress, precision.tol) as report:
        watch = Watch(options.time_limit, options.max_iterations, report, -1 if isinstance(problem, MaxFlow) else 1)
        expansion, network = Expansion.of(problem._network(site.builder, precision.dtype if site.is_program else None))
        start = starts.for_network(
            site.builder, problem, network, options, np.float64 if ops.is_host else precision.dtype
        )
        request = plan.Request(
            problem._kind(network.curve),
            options.named_method,
            is_traced=site.is_program,
            has_prices=start.prices is not None,
            is_resumed=isinstance(options.start, Solution),
            has_flow=start.flow is not None,
            limits_iterations=watch.limits_iterations,
            may_use_host=options.backend is None and not site.is_program and ops.is_on_cpu(network.supply),
            has_free_arcs=isinstance(problem, Transport) and problem._has_free_arcs,
        )
        if site.is_program:
            from simdflow.solver import program

            solution = program.solve(site, problem, network, precision, request, start, options)
            if site.builder is not ops:  # the pieces of a cost are then added up on the host
                solution = ops.collected(solution, to_host=expansion.whole is not None)
            solution = expansion.folded(dataclasses.replace(solution, problem=problem))
            return solution, result.failure_of_program(site, solution, options)

        checker = Checker(ops, network, precision, problem._origins, problem._may_be_unbounded)
        planned = plan.for_network(ops, network, request, checker.whole)
        outcome = polish.polished(ops, checker, stages.run(ops, planned, checker, start, watch), watch, request)
        solution = result.of_network(ops, problem, checker, outcome, watch)
        failure = result.failure_on_network(solution, checker, outcome.verdict, watch) if options.strict else None
        if isinstance(problem, MaxFlow):
            solution = cuts.restated(ops, network, solution, plan.is_for_cuts(planned[-1].method))
        solution = expansion.folded(solution)
    return ops.delivered(solution, arrays), failure
