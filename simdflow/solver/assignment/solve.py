"""Solves an assignment problem. Its plan runs on a whole batch at once, or on each matrix in turn.

The modules beside this one pass outcomes with one axis for the members. This one gives them the problem's batch axes.
"""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from simdflow.answers import INFEASIBLE, INVALID, OPTIMAL
from simdflow.arrays import Operand, library, to_host
from simdflow.errors import InfeasibleError, InputError
from simdflow.kernels.rules import same
from simdflow.methods.watch import Watch
from simdflow.models.precision import Granted, coarsest_float, tolerance
from simdflow.options import Options, Solver
from simdflow.outcome import FIGURES, Failure, Outcome, Summary, supply_with_capacities
from simdflow.problems import Assignment, starts
from simdflow.problems.assignment.matrices import as_network
from simdflow.problems.sparse import is_sparse
from simdflow.proof.explain import hall_violator
from simdflow.reductions.slots import RepeatedColumns
from simdflow.sites import Site, deliver, may_call_host
from simdflow.solver import failures, plan
from simdflow.solver.assignment import bulk, iterating, serial, small
from simdflow.solver.plan import Stage
from simdflow.solver.progress import reporter


def solve(problem: Assignment, options: Options, solver: Solver) -> Outcome:
    """Solve one matrix or a batch. A JAX program that runs on a CPU calls `solver` on the host."""
    guess = starts.for_assignment(problem, options.start)
    # The plan's first stage usually proves a small matrix, so it runs before anything else is set up.
    first = small.solve_one(problem, guess) if options.is_plain and small.takes_one(problem, guess) else None
    if first is not None and (outcome := small.outcome_of(problem, first)) is not None:
        return outcome

    site = Site.of(problem, options)
    arrays = problem.arrays()
    is_dense = not is_sparse(problem.cost)
    coarsest = coarsest_float((problem.cost, problem.unmatched_cost))
    dtype = site.ops.float_type(coarsest, [array for array in arrays if np.ndim(array)] + options.traced)
    tol = tolerance(options.tol, dtype)
    stages = plan.for_assignment(
        site.ops, options.named_method, problem.cost.shape, not is_dense, guess is not None, site.is_program
    )
    if options.rows:
        return iterating.of_matrices(site, problem, stages[0], guess, dtype, options)
    stages = plan.as_allowed(stages, options.named_method, options.fallback)
    with site.scope(arrays), reporter(options.progress, tol) as report:
        if site.is_program:
            return _solve_as_program(site, problem, stages, dtype, tol, options, solver)
        problem.check_masks()
        watch = Watch(options.time_limit, options.max_iterations, report)
        is_bulk = getattr(stages[0].method, "order", None) == "jacobi" or not site.ops.is_host
        if is_bulk and is_dense and problem.cost.size:
            members = bulk.solve(site.ops, problem, stages, guess, tol, watch)
        else:
            guess = None if guess is None else to_host(guess)
            members = serial.solve(site.ops, problem.on_host(), stages, guess, tol, watch, first)
        outcome = _conclude(site, problem, members, tol, watch, options.strict)
    return deliver(site.ops, outcome, arrays)


def _conclude(site: Site, problem: Assignment, members: Outcome, tol: float, watch: Watch, is_strict: bool) -> Outcome:
    """Make an eager solve's outcome. The members' statuses are on the host, and their other results may be anywhere."""
    ops = site.ops
    is_optimal = bool((members.status == OPTIMAL).all())
    if not is_optimal and (members.status == INVALID).any():
        advice = "scale them down, or forbid pairs with inf and give an unmatched_cost"
        raise InputError(f"cost: sums of the costs that must be paid overflow a float; {advice}")
    is_single = not problem.batch_shape
    if is_single or watch.is_reporting:
        watch.iterations = int(to_host(members.iterations).sum())
        watch.record(*(to_host(figure).sum() for figure in (members.objective, members.bound, members.residual)))
    summary = Summary(
        method=watch.method,
        backend=ops.name,
        tol=0.0 if is_optimal and members.is_exact.all() else Granted(tol),
        failure=_failure_of(problem, members, watch) if is_strict and not is_optimal else None,
    )
    outcome = members._replace(status=None, is_exact=None).map(ops.asarray)._replace(status=members.status)
    outcome = _with_axes(outcome, 1, problem.batch_shape)
    if is_single and not ops.can_trace:
        outcome = outcome._replace(**{name: getattr(outcome, name).item() for name in ("status", *FIGURES)})
    return outcome._replace(history=watch.history if is_single else None, summary=summary)


def _with_axes(outcome: Outcome, count: int, batch: tuple[int, ...]) -> Outcome:
    """Put these batch axes in place of the first `count` axes of each result."""
    return outcome.map(lambda array: array.reshape((*batch, *array.shape[count:])))


def _failure_of(problem: Assignment, members: Outcome, watch: Watch) -> Failure:
    """Name the first infeasible matrix, or else the first that has no optimum."""
    failed = np.flatnonzero(members.status != OPTIMAL)
    k = int(failed[(members.status[failed] == INFEASIBLE).argmax()])
    where = f"{problem.name_member(np.unravel_index(k, problem.batch_shape))}: " if problem.batch_shape else ""
    others = failures.count_others(failed.size, members.status.size)
    if members.status[k] == INFEASIBLE:
        cause = hall_violator(problem, to_host(members.nodes[k]))
        return Failure(InfeasibleError, f"infeasible: {where}{cause}{others}")
    gap = float(abs(members.objective[k] - members.bound[k]))
    error, message = failures.at_limit(watch, int(members.iterations[k]), members.residual[k], gap)
    return Failure(error, where + message + others)


def _solve_as_program(
    site: Site,
    problem: Assignment,
    stages: Sequence[Stage],
    dtype: np.dtype,
    tol: float,
    options: Options,
    solver: Solver,
) -> Outcome:
    from simdflow.interop.jax import matchings
    from simdflow.solver import bridge

    batch = problem.batch_shape
    rows, columns = problem.table_shape
    is_hosted = may_call_host(problem, options)
    if is_sparse(problem.cost) and not is_hosted:
        where = "under a JAX trace" if options.mesh is None else "on a mesh"
        raise InputError(f"cost: {where} it must be dense, with inf for the forbidden pairs")
    if is_sparse(problem.cost) and library(problem.unmatched_cost) == "jax":
        raise InputError("unmatched_cost: beside a sparse cost it cannot be traced")
    if not site.is_traced:
        problem.check_values()

    in_xla = functools.partial(_solve_in_xla, site, stages, dtype, options)
    guess = starts.for_assignment(problem, options.start)
    if is_hosted and problem.cost.size:
        shapes = {"columns": (rows,), "rows": (columns,), "prices": (rows + columns,), "nodes": (rows + columns,)}
        like = bridge.like(dtype, shapes, batch, has_history=False)
        outcome = bridge.hosted(problem, dataclasses.replace(options, start=guess), like, in_xla, solver, same)
    else:
        outcome = in_xla(problem, guess, options.tol)

    is_constant = is_sparse(problem.cost) or (site.builder is not site.ops and problem.cost.size)
    network = None if is_constant else as_network(site.ops, problem, dtype)
    members = _with_axes(outcome, len(batch), (math.prod(batch),))
    outcome = _with_axes(matchings.with_derivatives(members, network, -1 if problem.maximize else 1), 1, batch)
    if problem.has_capacity:
        outcome = outcome._replace(supply=supply_with_capacities(outcome))
    summary = Summary("+".join(dict.fromkeys(stage.method.name for stage in stages)), site.ops.name, Granted(tol))
    outcome = outcome._replace(summary=bridge.as_hosted(summary) if is_hosted else summary)
    return failures.after_program(site, outcome, options)


def _solve_in_xla(
    site: Site, stages: Any, dtype: np.dtype, options: Options, problem: Assignment, guess: Operand, tol: Any
) -> Outcome:
    """Trace the bulk methods. Columns with a capacity are repeated here, if that was left to the host."""
    if is_sparse(problem.cost):
        raise InputError("cost: under a JAX trace on a GPU it must be dense, with inf for the forbidden pairs")
    if problem.has_capacity:
        slots = RepeatedColumns.lower(problem, dataclasses.replace(options, start=guess))
        return slots.lift(_solve_in_xla(site, stages, dtype, options, slots.lowered, slots.options.start, tol))
    members = bulk.as_program(site, problem, stages, guess, dtype, tolerance(tol, dtype), options.max_iterations)
    return _with_axes(members._replace(is_exact=None), 1, problem.batch_shape)
