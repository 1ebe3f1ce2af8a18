"""A solve on a mesh of devices. It is one traced program, so every process takes the same steps."""

from typing import Any

import jax
import numpy as np

from simdflow import traced
from simdflow.arrays import is_traced, library
from simdflow.assign import solve as assigning
from simdflow.assign import traced as traced_assignment
from simdflow.errors import InfeasibleError, InputError, LimitError, UnboundedError
from simdflow.kernels import backend
from simdflow.kernels.mesh_backend import MeshBackend
from simdflow.options import Options
from simdflow.problems import Assignment
from simdflow.problems.network import coarsest_float, precision_of, tolerance
from simdflow.problems.sparse import is_sparse
from simdflow.problems.trees import register_with_jax
from simdflow.solution import OPTIMAL, STATUSES

ERRORS = {
    "infeasible": (InfeasibleError, "infeasible: `.solution.certificate` holds the proof"),
    "unbounded": (UnboundedError, "unbounded: `.solution.certificate.direction` saves without end"),
    "limit": (LimitError, "the solve stopped with no proof"),
}


def solve(problem: Any, options: Options) -> Any:
    register_with_jax()
    arrays, is_matching = problem._arrays(), isinstance(problem, Assignment)
    if options.backend not in (None, "jax") or library(*arrays) == "cupy":
        raise InputError("mesh: it needs the 'jax' back end, and NumPy or JAX arrays")
    options.refuse_clock("on a mesh all devices must stop together")
    ops = MeshBackend.of(options.mesh, sum(problem.cost.shape[-2:]) if is_matching else problem.num_nodes)
    run = _matching if is_matching else _flow
    if is_traced(*arrays, jax.numpy.zeros(())):
        return run(ops, ops, problem, options)
    is_wide = ops._float(np.dtype(np.float64), arrays) == np.float64
    with jax.enable_x64(is_wide), np.errstate(all="ignore"):
        solution = run(ops, backend("numpy") if library(*arrays) == "numpy" else ops, problem, options)
    codes = np.asarray(jax.jit(jax.numpy.max, out_shardings=ops.everywhere)(solution.status.code))
    if STATUSES[codes] == "invalid":
        raise InputError("cost: its sums overflow the floats in use; scale the data down")
    if options.strict and codes != OPTIMAL:
        kind, message = ERRORS[STATUSES[codes]]
        raise kind(message, solution)
    return solution


def _flow(ops: MeshBackend, builder: Any, problem: Any, options: Options) -> Any:
    return traced.solve(ops, problem, precision_of(problem, ops, options.tol), options, builder)


def _matching(ops: MeshBackend, builder: Any, problem: Assignment, options: Options) -> Any:
    if is_sparse(problem.cost):
        raise InputError("cost: on a mesh it must be dense, with inf for the forbidden pairs")
    problem._check_values()
    guess = None if options.start is None else assigning.guess_of(problem, options.start)
    dtype = ops._float(coarsest_float((problem.cost, problem.unmatched_cost)), problem._arrays())
    settings, tol = assigning.settings_for(problem, options, ops), tolerance(options.tol, dtype)
    return traced_assignment.solve(ops, problem, settings, guess, dtype, tol, options.max_iterations, builder)
