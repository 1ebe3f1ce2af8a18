"""What the compiled first stages share: each solves and proves every member of a batch, in runs, on threads.

One problem is a batch of one. A member may start from the one before it in its run. The runs depend on the batch's
size alone, so the answer is the same on any number of threads.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from simdflow.answers import LIMIT, OPTIMAL
from simdflow.kernels.numba.compiling import helper
from simdflow.kernels.numba.threads import spread, thread_count
from simdflow.methods.watch import UNCOUNTED, Chunks, Watch
from simdflow.models.precision import Granted
from simdflow.options import Options
from simdflow.outcome import Outcome, Summary
from simdflow.problems.inputs import as_array
from simdflow.solver.driver import drive_serial

OBJECTIVE, BOUND, RESIDUAL, STEPS, IS_EXACT, NEWTON_STEPS, FIGURES = range(7)
"""The columns of a member's figures. Its objective is NaN unless it is proved."""
NOTHING = np.empty((0, 0))
"""It stands for an argument that is absent."""
SHORT = 1 << 12  # A shorter array is copied sooner than its layout is looked at.
ARCS_A_THREAD = 1 << 13
ARCS_A_RUN = 1 << 18  # The clock is read, and Ctrl-C acts, between runs.
FEWEST_RUNS = 4
LONGEST_RUN = 64  # A cold start takes about as long as five warm ones, so longer runs would save little.


def by_member(values: Any, batch: tuple[int, ...], *own: int) -> np.ndarray:
    """Convert an argument to floats, with a first axis for the members. That has one entry if they all share it.

    `own` is the shape of one member's array.
    """
    if type(values) is not np.ndarray or (values.ndim <= len(own) and values.size <= SHORT):
        shared = np.empty((1, *own))
        shared[0] = values
        return shared
    lead = values.shape[: max(values.ndim - len(own), 0)]
    shape = (*(lead if math.prod(lead) == 1 else batch), *own)
    values = values if values.shape == shape else np.broadcast_to(values, shape)
    return np.require(values, float, ("C", "A", "W")).reshape(-1, *own)


@helper
def place_in(values: np.ndarray, member: int) -> int:
    """Find a member's part of an argument from `by_member`."""
    return member if len(values) > 1 else 0


def guess_of(options: Options, batch: tuple[int, ...], nodes: int) -> np.ndarray:
    """Return the start's prices by member, or NOTHING if there are none for just these nodes."""
    if options.start is None:
        return NOTHING
    prices = as_array("start", options.guess, "node")
    return by_member(prices, batch, nodes) if prices.shape in ((nodes,), (*batch, nodes)) else NOTHING


def solve_all(solve_run: Callable[[np.ndarray, int, int], Any], count: int, arcs: int, watch: Watch) -> np.ndarray:
    """Call `solve_run(figures, start, stop)` on each run of members, and return the figures."""
    figures = np.zeros((count, FIGURES))
    if count == 1:
        solve_run(figures, 0, 1)
        return figures
    figures[:, OBJECTIVE] = np.nan
    length = max(min(-(-count // FEWEST_RUNS), LONGEST_RUN, ARCS_A_RUN // arcs), 1)
    starts = range(0, count, length)

    def solve_runs(starts: range, first: int, last: int) -> None:
        for start in starts[first:last]:
            solve_run(figures, start, min(start + length, count))

    def solve_in_chunks() -> Chunks[None]:
        step = thread_count() * max(ARCS_A_RUN // (length * arcs), 1)
        for offset in range(0, len(starts), step):
            if not (yield UNCOUNTED):
                return
            some = starts[offset : offset + step]
            spread(functools.partial(solve_runs, some), len(some), 1 + ARCS_A_THREAD // (length * arcs))

    drive_serial(solve_in_chunks(), watch)
    return figures


def outcome_of(
    figures: np.ndarray, batch: tuple[int, ...], method: str, tol: float, is_integer_typed: bool, **arrays: np.ndarray
) -> Outcome | None:
    """Make the outcome, or return None if no member is proved. The results of a member that is not are 0.

    Each of the `arrays` has a first axis for the members. Exact results are integers if the data `is_integer_typed`.
    """
    if batch:
        is_left = np.isnan(figures[:, OBJECTIVE])
        if is_left.all():
            return None
        for values in (figures, *arrays.values()) if is_left.any() else ():
            values[is_left] = 0
        is_exact = bool(figures[~is_left, IS_EXACT].all())
        has_newton_steps = figures[:, NEWTON_STEPS].any()
        objective, bound, residual, steps = figures.T[:IS_EXACT].reshape(-1, *batch).copy()
        status, steps = (is_left * np.int32(LIMIT)).reshape(batch), steps.astype(np.int64)
        arrays = {name: values.reshape(*batch, *values.shape[1:]) for name, values in arrays.items()}
    else:
        objective, bound, residual, steps, is_exact, has_newton_steps = figures[0].tolist()
        if objective != objective:
            return None
        status, steps = OPTIMAL, int(steps)
        arrays = {name: values[0] for name, values in arrays.items()}
    if has_newton_steps:
        method += "+dual_newton"
    if is_exact and is_integer_typed:
        objective, bound = (figure.astype(np.int64) if batch else int(figure) for figure in (objective, bound))
        arrays = {name: values if values.dtype == bool else values.astype(np.int64) for name, values in arrays.items()}
    return Outcome(
        status, objective, bound, residual, steps, summary=_summary(method, 0.0 if is_exact else tol), **arrays
    )


def is_integer(values: Any) -> bool:
    """Tell whether a Python number or a NumPy array has an integer type."""
    return type(values) is int or (type(values) is not float and values.dtype.kind != "f")


@functools.lru_cache(maxsize=64)
def _summary(method: str, tol: float) -> Summary:
    return Summary(method, "numba", Granted(tol) if tol else 0.0)
