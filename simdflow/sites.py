"""Where a solve runs: on which back end, and whether eagerly or as one JAX program."""

import contextlib
import sys
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from simdflow import kernels
from simdflow.arrays import Array, is_traced, library, working_on
from simdflow.costs import Custom
from simdflow.errors import InputError
from simdflow.kernels.base import Backend
from simdflow.options import Options
from simdflow.outcome import Outcome, complete
from simdflow.problems import Problem
from simdflow.problems.trees import register_with_jax


class Site(NamedTuple):
    """The back end of one solve, and the way in which it runs there."""

    ops: Backend
    builder: Backend
    """It makes the network. On a mesh that may be the host, so that no device ever holds all the arcs."""
    is_program: bool
    """Whether the solve is one JAX program, which can read no clock. On a mesh, all processes then keep in step."""
    is_traced: bool
    """Whether the caller is tracing it, so that no result can be read and nothing can raise."""

    @classmethod
    def of(cls, problem: Problem, options: Options) -> "Site":
        """Choose the site from the options, and from where the problem's arrays lie."""
        arrays = problem.arrays()
        if options.mesh is None:
            ops = kernels.backend_for(options.backend, arrays, options.guess, *options.traced)
        else:
            ops = kernels.on_mesh(options.mesh, options.backend, arrays, problem.num_nodes)
        register_with_jax()  # the back end may only now have imported it
        traced = is_traced(*arrays, options.guess, *options.traced) or (ops.can_trace and is_traced(ops.xp.zeros(())))
        if traced and not ops.can_trace:
            raise InputError(f"backend: under a JAX trace only 'jax' can run, not {ops.name!r}")
        if options.mesh is not None:
            options.refuse_clock("on a mesh all devices must stop together")
        elif traced:
            options.refuse_clock("nothing can read a clock or report under a JAX trace")
        is_from_host = options.mesh is not None and not traced and library(*arrays) == "numpy"
        return cls(ops, kernels.backend("numpy") if is_from_host else ops, traced or options.mesh is not None, traced)

    def as_constant(self, tree: Any) -> Any:
        """Prepare arrays from the builder as the arguments of a compiled program, which no derivative passes."""
        return self.ops.constant(tree) if self.builder is self.ops else self.ops.placed(tree)

    def scope(self, arrays: Sequence[Array]) -> contextlib.AbstractContextManager[object]:
        """Return the setting in which the solve runs, such as a CUDA device or JAX in 64 bits."""
        return np.errstate(all="ignore") if self.is_traced else self.ops.scope(arrays)


def may_call_host(problem: Problem, options: Options) -> bool:
    """Tell whether JAX arrays go to the host's methods when they lie on a CPU. A `Custom` cost may call JAX itself."""
    return options.is_automatic and not isinstance(getattr(problem, "cost", None), Custom)


def moves_to_host(problem: Problem, options: Options) -> bool:
    """Tell whether an eager call's JAX arrays lie on a CPU, and so go to the host's methods."""
    if problem.is_plain or "jax" not in sys.modules:
        return False
    arrays = problem.arrays()
    if library(*arrays) != "jax" or is_traced(*arrays, options.guess, *options.traced):
        return False
    on_cpu = (kernels.backend("jax").is_on_cpu(array) for array in arrays if library(array) == "jax")
    return may_call_host(problem, options) and all(on_cpu)


def deliver(ops: Backend, outcome: Outcome, arrays: Sequence[Array], wide: bool | None = None) -> Outcome:
    """Convert an eager solve's outcome to what the caller of this back end receives. `arrays` are the problem's.

    Only JAX needs that. Its results are all arrays, and are 32 bits wide for a caller who works in 32 bits.
    """
    if not ops.can_trace:
        return outcome
    with ops.scope(arrays):
        outcome = complete(outcome._replace(status=ops.asarray(outcome.status, np.int32)))
    history = ops.delivered(outcome.history, arrays, False, wide)
    results = ops.delivered(outcome._replace(history=None), arrays, outcome.summary.tol == 0, wide)
    return results._replace(history=history).with_summary(parts=(), bushes=None)


def scope_of(outcome: Outcome) -> contextlib.AbstractContextManager[object]:
    """Return the setting for more work on an outcome's arrays."""
    return contextlib.nullcontext() if is_traced(outcome.prices) else working_on(outcome.prices)


def is_left_to_host(problem: Problem, options: Options) -> bool:
    """Tell whether the data are NumPy's, and the caller has asked for no method, back end or report of progress."""
    if not options.is_automatic or options.progress or options.traced:
        return False
    if options.start is not None and library(options.guess) != "numpy":
        return False
    return problem.is_plain or library(*problem.arrays()) == "numpy"
