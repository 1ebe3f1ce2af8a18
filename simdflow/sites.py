"""Where a solve runs: on which back end, and whether eagerly or as one JAX program."""

import contextlib
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from simdflow import kernels
from simdflow.arrays import Array, is_traced, library
from simdflow.errors import InputError
from simdflow.kernels.base import Backend
from simdflow.options import Options
from simdflow.problems import AnyProblem, Assignment
from simdflow.problems.trees import register_with_jax


class Site(NamedTuple):
    ops: Backend
    builder: Backend
    """It makes the network. On a mesh that may be the host, so that no device ever holds all the arcs."""
    is_program: bool
    """Whether the solve is one JAX program, which can read no clock. On a mesh, all processes then keep in step."""
    is_traced: bool
    """Whether the caller is tracing it, so that no result can be read and nothing can raise."""

    @classmethod
    def of(cls, problem: AnyProblem, options: Options) -> "Site":
        arrays, guess = problem._arrays(), options.guess
        if options.mesh is None:
            ops = kernels.backend_for(options.backend, arrays, guess)
        else:
            nodes = sum(problem.cost.shape[-2:]) if isinstance(problem, Assignment) else problem.num_nodes
            ops = kernels.on_mesh(options.mesh, options.backend, arrays, nodes)
        register_with_jax()  # the back end may only now have imported it
        traced = is_traced(*arrays, guess) or (ops.can_trace and is_traced(ops.xp.zeros(())))
        if traced and not ops.can_trace:
            raise InputError(f"backend: under a JAX trace only 'jax' can run, not {ops.name!r}")
        if options.mesh is not None:
            options.refuse_clock("on a mesh all devices must stop together")
        elif traced:
            options.refuse_clock("nothing can read a clock or report under a JAX trace")
        is_from_host = options.mesh is not None and not traced and library(*arrays) == "numpy"
        return cls(ops, kernels.backend("numpy") if is_from_host else ops, traced or options.mesh is not None, traced)

    def scope(self, arrays: Sequence[Array]) -> contextlib.AbstractContextManager[object]:
        return np.errstate(all="ignore") if self.is_traced else self.ops.scope(arrays)
