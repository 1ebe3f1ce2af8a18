"""Lowers a problem whose cost is a `PointCloud`. Its costs are stored if they fit a budget, and otherwise computed."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from simdflow import kernels
from simdflow.arrays import is_traced, working_on
from simdflow.costs import PointCloud
from simdflow.kernels.base import Backend
from simdflow.kernels.computed import Scattered, Stored
from simdflow.kernels.rules import same
from simdflow.models.precision import Granted, coarsest_float, tolerance
from simdflow.options import Options
from simdflow.problems import Assignment, Transport, clouds
from simdflow.problems.families import is_absent
from simdflow.results.solutions import Matching, Solution
from simdflow.sites import Site
from simdflow.solver import plan


class Lowered(NamedTuple):
    problem: Transport | Assignment
    options: Options
    lifted: Callable[[Any], Solution] = same
    """It restates the lowered problem's solution for the caller's problem."""


def lowered(problem: Transport | Assignment, options: Options) -> Lowered:
    cloud, arrays, has_entropy = problem.cost, problem._arrays(), not is_absent(getattr(problem, "entropy", 0))
    ops = kernels.backend_for(options.backend, arrays, options.guess) if options.mesh is None else None
    ops = ops or Site.of(problem, options).ops
    if cloud.metric == "cosine":
        with np.errstate() if is_traced(*arrays) else working_on(*arrays):
            problem = problem.replace(cost=(cloud := clouds.plain(cloud)))
    if clouds.is_large(cloud, ops) and plan.stores_cloud(ops, problem, options.named_method):
        return Lowered(
            problem.replace(cost=clouds.stored(clouds.on_host(cloud) if ops.is_host else cloud)),
            options,
            _as_if_computed,
        )
    if clouds.is_large(cloud, ops) and plan.takes_computed_cost(ops, options.named_method, has_entropy):
        if has_entropy or not ops.can_trace:
            problem = problem.replace(cost=_placed(ops, cloud, arrays))
            if isinstance(problem, Assignment):
                return Lowered(problem._as_transport(), options, lambda solution: _as_matching(ops, solution))
            return Lowered(problem, options)
        from simdflow.interop.jax.clouds import without_trace

        if options.mesh is None and (known := without_trace((problem, options.guess))) is not None:
            return _untraced(ops, problem, known[0], known[1], options)
    return Lowered(problem.replace(cost=clouds.stored(cloud)), options)


def _as_if_computed(solution: Solution) -> Solution:
    """A large cloud's `flow` has one form, whether or not its costs were stored."""
    if isinstance(solution, Matching):
        return solution
    from scipy.sparse import csr_array

    flow = Scattered(csr_array(solution.flow)) if is_absent(solution.problem.entropy) else Stored(solution.flow)
    return dataclasses.replace(solution, flow=flow)


def _placed(ops: Backend, cloud: PointCloud, arrays: list[Any], dtype: DTypeLike | None = None) -> PointCloud:
    """The cloud, with its points on the device where the sweeps will run."""
    dtype = dtype or (np.float64 if ops.is_host else ops.float_type(coarsest_float(tuple(arrays)), arrays))
    with np.errstate() if is_traced(*arrays) else ops.scope(arrays):
        return clouds.with_points(cloud, ops.asarray(cloud.x, dtype), ops.asarray(cloud.y, dtype))


def _untraced(ops: Backend, problem: Any, known: Any, guess: Any, options: Options) -> Lowered:
    """An exact solve of JAX arrays is eager, even under `grad`. `known` is the problem with its traced values."""
    from simdflow.interop.jax.clouds import of_exact_plan

    is_matching, is_varied, arrays = isinstance(problem, Assignment), is_traced(*problem._arrays()), known._arrays()
    tol = tolerance(options.tol, ops.float_type(coarsest_float(tuple(arrays)), arrays))  # that of the delivered prices
    own = kernels.host() if plan.needs_host(ops, options.named_method, options.backend, arrays) else ops
    varied, fixed = (one._as_transport() if is_matching else one for one in (problem, known))

    def lifted(plain: Any) -> Solution:
        parts = {"flow": None, "certificate": plain.certificate._replace(direction=0.0), "backend": ops.name}
        solution = _as_matching(own, plain) if is_matching else plain
        solution = ops.delivered(dataclasses.replace(solution, **parts, tol=Granted(tol)), arrays)
        if is_varied and plain.status in ("optimal", "limit"):
            solution = dataclasses.replace(solution, **of_exact_plan(varied, solution, plain.plan))
        return solution if is_matching else dataclasses.replace(solution, flow=plain.flow)

    options = dataclasses.replace(options, backend=own.name, start=guess, strict=options.strict and not is_varied)
    cloud = clouds.on_host(fixed.cost) if own.is_host else _placed(own, fixed.cost, arrays, np.float64)
    return Lowered(fixed.replace(cost=cloud), options, lifted)


def _as_matching(ops: Backend, solution: Solution) -> Matching:
    cells, mates = solution.plan.tocoo(), [np.full(count, -1) for count in solution.plan.shape]
    rows, columns = cells.row[cells.data > 0.5], cells.col[cells.data > 0.5]
    mates[0][rows], mates[1][columns] = columns, rows
    parts = {field.name: getattr(solution, field.name) for field in dataclasses.fields(Solution)}
    with ops.scope([solution.prices]):
        parts |= {"flow": None, "certificate": solution.certificate._replace(direction=ops.xp.zeros(0))}
        return Matching(**parts, columns=ops.asarray(mates[0]), rows=ops.asarray(mates[1]))
