"""An assignment problem's way through the pipeline. Its plan runs on a whole batch at once, or on each matrix."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from simdflow import kernels
from simdflow.answers import INVALID, OPTIMAL
from simdflow.arrays import Array, Operand, library, to_host
from simdflow.errors import InputError
from simdflow.methods.watch import Watch
from simdflow.models.precision import Granted, coarsest_float, tolerance
from simdflow.options import Options
from simdflow.problems.assignment.matrices import as_network
from simdflow.problems.assignment.problem import Assignment
from simdflow.problems.sparse import is_sparse
from simdflow.reductions import slots
from simdflow.sites import Site
from simdflow.solver import failures as result
from simdflow.solver import plan, starts
from simdflow.solver.assignment import bulk, serial, small
from simdflow.solver.assignment.outcomes import Members, failure_of, solution_of
from simdflow.solver.failures import Result
from simdflow.solver.progress import reporter


def solve(problem: Assignment, options: Options, solver: Callable[..., Result] | None = None) -> Result:
    """`solver` takes any other problem."""
    guess = None if options.start is None else starts.for_assignment(problem, options.start)
    if problem._has_capacity and solver is not None and plan.routes_by_transport(problem, options):
        own = dataclasses.replace(options, strict=False, start=None if guess is None or problem.maximize else guess)
        if (routed := slots.by_transport(problem, own, solver)) is not None:
            members, last = routed
            return solution_of(kernels.host(), problem, members, None, last.method, last.tol), None
    is_small = options.is_plain and not problem._has_capacity and small.takes_one(problem, guess)
    found = small.solve_one(problem, guess) if is_small else None
    if found is not None and (solution := small.solution_of(problem, found)) is not None:
        return solution, None
    return _by_plan(problem, options, guess, found)


def _by_plan(given: Assignment, options: Options, guess: Operand, found: small.Found | None) -> Result:
    """`found` is what the compiled solve of one small matrix gave, if that has been tried."""
    site, arrays, is_dense = Site.of(given, options), given._arrays(), not is_sparse(given.cost)
    if given._has_capacity and not site.is_traced:
        given._check_values()  # so that an error names the caller's column
    problem, slot_guess = slots.repeated(given, guess)
    ops = site.ops
    dtype = ops.float_type(coarsest_float((arrays[0], problem.unmatched_cost)), [a for a in arrays if np.ndim(a)])
    tol = tolerance(options.tol, dtype)
    stages = plan.for_assignment(
        ops, options.named_method, problem.cost.shape, not is_dense, guess is not None, site.is_program
    )
    if site.is_program and not is_dense and not plan.may_call_host(given, options):
        where = "under a JAX trace" if options.mesh is None else "on a mesh"
        raise InputError(f"cost: {where} it must be dense, with inf for the forbidden pairs")

    with site.scope(arrays), reporter(options.progress, tol) as report:
        if site.is_program:
            if not site.is_traced:
                problem._check_values()
            members = _as_program(site, given, stages, guess, dtype, tol, options)
            method = "+".join(dict.fromkeys(stage.method.name for stage in stages))
            solution = solution_of(ops, given, members, None, method, Granted(tol))
            if plan.may_call_host(given, options):
                solution = result.as_hosted(solution)
            return solution, result.failure_of_program(site, solution, options)

        problem._check_masks()
        guess = slot_guess
        watch = Watch(options.time_limit, options.max_iterations, report)
        is_bulk = getattr(stages[0].method, "order", None) == "jacobi" or not ops.is_host
        if is_bulk and is_dense and problem.cost.size:
            members = bulk.solve(ops, problem, stages, guess, tol, watch)
        else:
            members = serial.solve(
                ops, problem._on_host(), stages, guess if guess is None else to_host(guess), tol, watch, found
            )
        is_optimal = bool((members.status == OPTIMAL).all())
        if not is_optimal and (members.status == INVALID).any():
            advice = "scale them down, or forbid pairs with inf and give an unmatched_cost"
            raise InputError(f"cost: sums of the costs that must be paid overflow a float; {advice}")
        if problem.cost.ndim == 2 or watch.is_reporting:
            watch.iterations = int(to_host(members.iterations).sum())
            watch.record(*(to_host(figure).sum() for figure in (members.objective, members.bound, members.residual)))
        history = watch.history if problem.cost.ndim == 2 else None
        tol = 0.0 if is_optimal and members.is_exact.all() else Granted(tol)
        own = slots.folded(given, members)
        read_on_host = () if ops.can_trace else ("status", "is_exact")
        own = own._replace(
            **{name: ops.asarray(getattr(own, name)) for name in own._fields if name not in read_on_host}
        )
        solution = solution_of(ops, given, own, history, watch.method, tol)
        failure = failure_of(problem, members, watch) if options.strict and not is_optimal else None
    return ops.delivered(solution, arrays), failure


def _as_program(
    site: Site, problem: Assignment, stages: Any, guess: Operand, dtype: np.dtype, tol: float, options: Options
) -> Members:
    import jax

    from simdflow.interop.jax import hosting, matchings
    from simdflow.solver import bridge as callback

    def in_xla(given: tuple[Assignment, Array]) -> dict[str, Any]:
        if is_sparse(problem.cost):
            raise InputError("cost: under a JAX trace on a GPU it must be dense, with inf for the forbidden pairs")
        repeated, hint = slots.repeated(*given)
        return slots.folded(
            problem, bulk.as_program(site, repeated, stages, hint, dtype, tol, options.max_iterations)
        )._asdict()

    if plan.may_call_host(problem, options) and problem.cost.size:
        members, nodes = math.prod(problem.cost.shape[:-2]), sum(problem.cost.shape[-2:])
        kinds = np.int32, dtype, dtype, dtype, np.int32, bool, np.int32, dtype, bool
        like = {
            name: jax.ShapeDtypeStruct((members, nodes)[: 1 + (name in ("mates", "prices", "nodes"))], kind)
            for name, kind in zip(Members._fields, kinds, strict=True)
        }
        on_host = functools.partial(callback.of_matrices, dataclasses.replace(options, start=None), like)
        found = hosting.hosted(on_host, in_xla, like, (problem, guess))
    else:
        found = in_xla((problem, guess))
    if is_sparse(problem.cost) and library(problem.unmatched_cost) == "jax":
        raise InputError("unmatched_cost: beside a sparse cost it cannot be traced")
    is_constant = is_sparse(problem.cost) or (site.builder is not site.ops and problem.cost.size)
    network = None if is_constant else as_network(site.ops, problem, dtype)
    return matchings.with_derivatives(Members(**found), network, -1 if problem.maximize else 1)
