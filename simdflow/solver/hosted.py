"""An eager solve of JAX arrays that lie on a CPU. It runs on the host, and each result is converted when it is read."""

import dataclasses
import sys
from typing import Any

import numpy as np

from simdflow import kernels
from simdflow.answers import Status
from simdflow.arrays import Array, library
from simdflow.models.precision import Granted, tolerance
from simdflow.options import Options, Solver
from simdflow.outcome import Outcome
from simdflow.problems import Problem
from simdflow.records import fields_of
from simdflow.results.solutions import STATIC, Solution, build, converting
from simdflow.sites import deliver


def solve(problem: Problem, options: Options, solver: Solver) -> tuple[Outcome, Solution]:
    """Return the host's outcome, and the caller's solution."""
    ops = kernels.backend("jax")
    arrays = problem.arrays()
    if problem.is_unread:
        given = {name: np.asarray(one) if library(one) == "jax" else one for name, one in fields_of(problem).items()}
        on_host = type(problem).for_solve(given)
    else:
        on_host = ops.fetched(problem)
    if options.start is not None:
        options = dataclasses.replace(options, start=ops.fetched(options.start))
    outcome = solver(on_host, options).with_summary(parts=(), bushes=None)
    is_wide = ops.float_type(np.dtype(np.float64), arrays).itemsize == 8
    if outcome.summary.tol and options.tol is None and not is_wide:  # Its prices will be rounded.
        outcome = outcome.with_summary(tol=Granted(tolerance(None, np.dtype(np.float32))))
    plain = build(problem, outcome)
    return outcome, converting(plain, _InJax(plain, arrays, is_wide))


@dataclasses.dataclass
class _InJax:
    """Gives a solution's attributes as JAX arrays. To convert them all would take far longer than a small solve."""

    plain: Solution
    arrays: list[Array]
    is_wide: bool

    def __call__(self, name: str) -> Any:
        ops = kernels.backend("jax")
        outcome = self.plain.outcome
        if name in STATIC:
            return getattr(self.plain, name)
        # The first use may come inside some later trace, from which the result must not leak.
        with sys.modules["jax"].core.eval_context():
            if name == "outcome":
                return deliver(ops, outcome, self.arrays, self.is_wide)
            value = np.asarray(outcome.status, np.int32) if name == "status" else getattr(self.plain, name)
            value = ops.delivered(value, self.arrays, outcome.summary.tol == 0 and name != "history", self.is_wide)
        return Status(value) if name == "status" else value
