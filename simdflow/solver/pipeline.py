"""The one path of a solve: lower the problem, run its plan, and lift the answer back."""

import contextlib
import dataclasses
import functools
import importlib
from typing import Any

import numpy as np

from simdflow import kernels
from simdflow.arrays import is_traced, library, to_host, working_on
from simdflow.costs import PointCloud
from simdflow.errors import InfeasibleError, InputError, LimitError
from simdflow.methods.watch import Watch
from simdflow.models.precision import Granted, tolerance
from simdflow.options import Options
from simdflow.problems import (
    AnyProblem,
    Assignment,
    Equilibrium,
    MaxFlow,
    MinCostFlow,
    MulticommodityFlow,
    NetworkKind,
    Transport,
)
from simdflow.problems.precision import precision_of
from simdflow.problems.snapshots import is_too_large_to_copy, snapshot
from simdflow.problems.trees import register_with_jax
from simdflow.proof.network.checker import Checker
from simdflow.reductions import minimum_cut as cuts
from simdflow.reductions import points
from simdflow.reductions.node_terms import arcs as extension
from simdflow.reductions.node_terms import reduction as extended
from simdflow.reductions.pieces import Expansion
from simdflow.results.solutions import Matching, Solution
from simdflow.sites import Site
from simdflow.solver import batch, plan, shortfall, starts
from simdflow.solver import failures as result
from simdflow.solver.failures import Failure, Result
from simdflow.solver.network import polish
from simdflow.solver.network import runner as stages
from simdflow.solver.progress import reporter


def solve(problem: AnyProblem, options: Options) -> Solution:
    solution, failure = solved(problem, options)
    # The caller may go on to change the arrays from which the solution's plan and tables are made.
    if "_snapshot" not in vars(plain := solution._on_arrays) and not is_traced(plain.prices):
        vars(plain)["_snapshot"] = snapshot(problem)
        if type(plain) is Matching and is_too_large_to_copy(problem.cost) and problem.cost.ndim == 2:  # type: ignore[union-attr]
            vars(plain)["_paid"] = problem.cost[np.arange(len(problem.cost)), to_host(plain.columns)]  # type: ignore[union-attr]
    if failure is not None and failure.error is InfeasibleError and shortfall.can_relax(problem):
        failure = _with_shortfall(problem, solution._on_arrays, failure, options)
    if failure is not None:
        raise failure.error(failure.message, solution)
    return solution


def solved(problem: AnyProblem, options: Options) -> Result:
    register_with_jax()
    solution, failure = _reduced(problem, options)
    if "_tensors" in vars(problem) and solution._on_arrays is solution:
        from simdflow.interop.torch import tensors

        solution = tensors.delivered(solution)
    return solution, failure


def _reduced(problem: AnyProblem, options: Options) -> Result:
    """Each reduction makes a plainer problem, has that solved, and restates the solution."""
    if plan.moves_to_host(problem, options):
        return _from_jax(problem, options)
    if isinstance(problem, MulticommodityFlow | Equilibrium):
        return compiled("commodities.solve").solve(problem, options)
    if not isinstance(problem, Assignment) and problem._batch:
        return batch.solve(problem, options, solved)
    if extension.is_needed(problem) and not plan.takes_penalty(problem, options.named_method):
        return _extended(problem, options)
    if found := _by_structure(problem, options):
        return found
    if not isinstance(problem, Transport | Assignment) or type(problem.cost) is not PointCloud:
        return _solved(problem, options)
    lowered, own_options, lifted = points.lowered(problem, options)
    is_new = type(lowered) is not type(problem) or type(lowered.cost) is not PointCloud
    solution, failure = (is_new and _by_structure(lowered, own_options)) or _solved(lowered, own_options)
    return dataclasses.replace(lifted(solution), problem=problem), failure


def _with_shortfall(problem: MinCostFlow, solution: Solution, failure: Failure, options: Options) -> Failure:
    """Adds to the message how much cannot be delivered. That takes one more solve, which may fail harmlessly."""
    if options.mesh is not None:
        return failure
    solve_within = functools.partial(solve, options=Options(time_limit=options.time_limit))
    try:
        cut = to_host(solution.certificate.nodes)
        return failure._replace(message=shortfall.explained(problem, cut, failure.message, solve_within))
    except (InputError, LimitError):
        return failure


def _from_jax(problem: AnyProblem, options: Options) -> Result:
    ops = kernels.backend("jax")
    solution, failure = solved(ops.fetched(problem), dataclasses.replace(options, start=ops.fetched(options.start)))
    solution = dataclasses.replace(ops.delivered(solution, problem._arrays()), problem=problem)
    if solution.tol and options.tol is None and solution.prices.dtype == np.float32:  # its prices were rounded
        solution = dataclasses.replace(solution, tol=Granted(tolerance(None, np.dtype(np.float32))))
    return solution, failure


def _extended(problem: MinCostFlow | Transport, options: Options) -> Result:
    arrays, start = problem._arrays(), getattr(options.start, "_extended", options.start)
    with np.errstate(all="ignore"), contextlib.nullcontext() if is_traced(*arrays) else _in_own_precision(arrays):
        wider = extension.extended(problem)
    solution, failure = solved(wider.problem, dataclasses.replace(options, start=start))
    with contextlib.nullcontext() if is_traced(solution.prices) else working_on(solution._on_arrays.prices):
        return extended.lifted(problem, wider, solution), failure


def _in_own_precision(arrays: list[Any]) -> Any:
    """The setting for work on these arrays. JAX gets none, since its setting would turn a caller's 32 bits into 64."""
    return working_on(*arrays) if library(*arrays) == "cupy" else contextlib.nullcontext()


def _by_structure(problem: AnyProblem, options: Options) -> Result | None:
    structure = plan.structure_of(problem, options)
    return None if structure is None else compiled("first_stages.structures").solve(structure, problem, options)


def _solved(problem: NetworkKind | Assignment, options: Options) -> Result:
    if isinstance(problem, Assignment):
        return compiled("assignment.solve").solve(problem, options, solved)
    return _on_network(problem, options)


@functools.cache
def compiled(name: str) -> Any:
    """A module is imported on first use, since it brings in Numba; and only once, since a tracker would feel it."""
    return importlib.import_module(f"simdflow.solver.{name}")


def _on_network(problem: NetworkKind, options: Options) -> Result:
    site, arrays = Site.of(problem, options), problem._arrays()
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
            has_free_arcs=isinstance(problem, Transport) and problem._has_free_arcs,
            is_double=precision.dtype == np.float64,
        )
        if site.is_program:
            from simdflow.solver.network import program

            solution = program.solve(site, problem, expansion, network, precision, request, start, options)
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
