"""The first stage of an assignment on the host: shortest paths on small dense matrices, in one compiled call."""

import functools
import math
from typing import Any, NamedTuple

import numpy as np

from simdflow.answers import OPTIMAL
from simdflow.arrays import Operand
from simdflow.kernels.numba.grid import KINDS, span
from simdflow.kernels.numba.lanes import LANES
from simdflow.kernels.numba.threads import spread
from simdflow.methods.serial.assignment.state import MOST_PACKED
from simdflow.methods.settings import ShortestPath
from simdflow.methods.watch import Chunks
from simdflow.models.precision import coarsest_float, tolerance
from simdflow.outcome import Outcome, Summary
from simdflow.problems.assignment.pairs import readable
from simdflow.problems.assignment.problem import Assignment
from simdflow.problems.sparse import is_sparse
from simdflow.problems.trees import register_with_jax
from simdflow.records import assemble
from simdflow.results.solutions import Matching
from simdflow.solver.assignment.small_kernel import (
    EXACT,
    FIGURES,
    SLOW,
    TINY,
    TO_ROUNDING,
    VECTORS,
    solve_members,
    solve_tiny,
)
from simdflow.solver.plan import Stage

MOST_CELLS = 1 << 22
CELLS_A_THREAD, CELLS_A_CHUNK = 1 << 15, 1 << 30
NO_FLOATS, NO_MASK, ONE_MEMBER = np.empty((0, 0)), np.empty((0, 0), bool), np.zeros(1, np.int64)


class Buffers(NamedTuple):
    """What the compiled call writes, member after member. `mates` and `prices` hold the rows and then the columns."""

    mates: np.ndarray
    prices: np.ndarray
    figures: np.ndarray


def takes_one(problem: Assignment, guess: Operand) -> bool:
    """Tell whether it is one small matrix, with all its data in NumPy arrays."""
    cost, single = problem.cost, problem.unmatched_cost
    if type(cost) is not np.ndarray or cost.ndim != 2 or cost.size > MOST_CELLS or cost.dtype not in KINDS:
        return False
    for mask in (problem.row_mask, problem.col_mask):
        if mask is not None and not (type(mask) is np.ndarray and mask.dtype == bool):
            return False
    return (single is None or type(single) in (float, np.ndarray)) and (guess is None or type(guess) is np.ndarray)


def solve_tiny_matrix(cost: np.ndarray, maximize: bool) -> Matching | None:
    """Solve one plain matrix, if it is tiny and has an optimum. Otherwise return None.

    This is the only call that bypasses the pipeline. It takes 5 µs, so each line here is felt in a tracker's loop.
    """
    rows, columns = cost.shape
    if rows > TINY or columns > TINY or (kind := KINDS.get(cost.dtype)) is None:
        return None
    register_with_jax()
    cells = cost.tobytes()
    found = np.empty(2 * (rows + columns) + FIGURES, np.int64)
    if not solve_tiny(cells, kind, maximize, rows, columns, found):
        return None
    packed = _unpack_tiny, cost, maximize, cells, found
    return assemble(Matching, {"columns": found[:rows], "status": "optimal", "packed": packed})


def _unpack_tiny(cost: np.ndarray, maximize: bool, cells: bytes, found: np.ndarray) -> dict[str, Any]:
    """Make the problem, its snapshot and the outcome of a tiny solve, when one of them is first needed."""
    nodes = (found.size - FIGURES) // 2
    buffers = Buffers(found[:nodes], found[nodes:-FIGURES].view(float), found[-FIGURES:].view(float))
    as_solved = Assignment.with_unread_costs(np.frombuffer(cells, cost.dtype).reshape(cost.shape), maximize)
    problem = Assignment.with_unread_costs(cost, maximize)
    return {"problem": problem, "snapshot": as_solved, "outcome": outcome_of(as_solved, buffers)}


def outcome_of(problem: Assignment, found: Buffers) -> Outcome | None:
    """Return the outcome of one matrix, or None if the compiled call has not proved it."""
    mates, prices, figures = found
    ending, objective, bound, scans = figures.tolist()
    if ending <= SLOW:
        return None
    cost, single = problem.cost, problem.unmatched_cost
    if ending != EXACT:
        is_double = cost.itemsize == 8 and (single is None or type(single) is float)
        summary = IN_DOUBLES if is_double else _summary(tolerance(None, coarsest_float((cost, single))))
    else:
        summary = IN_INTEGERS
        if cost.dtype.kind != "f" and problem.is_integer_typed():
            objective = int(objective)
            bound = int(bound)
            prices = prices.astype(np.int64)
    rows = len(cost)
    return Outcome(
        OPTIMAL, objective, bound, 0.0, int(scans), prices, columns=mates[:rows], rows=mates[rows:], summary=summary
    )


def _summary(tol: float) -> Summary:
    return Summary(ShortestPath.name, "numba", tol)


IN_DOUBLES, IN_INTEGERS = _summary(tolerance(None, np.dtype(np.float64))), _summary(0.0)


def takes(problem: Assignment, first: Stage) -> bool:
    """Tell whether the compiled call can run this stage. Unless that may give up, it must end within one chunk."""
    rows, columns = problem.cost.shape[-2:]
    if not isinstance(first.method, ShortestPath) or is_sparse(problem.cost):
        return False
    return (
        rows * columns <= MOST_CELLS
        if first.goal == "attempt"
        else rows * columns * min(rows, columns) <= CELLS_A_CHUNK
    )


def _by_member(values: Any, batch: tuple[int, ...], count: int, dtype: type) -> np.ndarray:
    """Copy values by row or by column into a table with a row for each member, or one row for all."""
    if type(values) is float or values.ndim < 2:
        table: np.ndarray = np.empty((1, count), dtype)
        table[:] = values
        return table
    return np.array(np.broadcast_to(values, (*batch, count)), dtype, order="C").reshape(math.prod(batch), count)


def solve_one(problem: Assignment, guess: np.ndarray | None) -> Buffers:
    """Do as `solve` for one matrix and the default options, with less Python."""
    rows, columns = problem.cost.shape
    found = Buffers(np.empty(rows + columns, np.int64), np.empty(rows + columns), np.empty(FIGURES))
    solve_members(
        *_arguments(problem, problem.cost, ONE_MEMBER, guess), False, TO_ROUNDING, _scratch(rows, columns), *found, 0, 1
    )
    return found


def solve(problem: Assignment, guess: np.ndarray | None, is_patient: bool, tol: float) -> Chunks[Buffers]:
    """Solve every matrix, on threads. A patient solve leaves none to the auction. The arrays must be on the host."""
    cost = readable(problem.cost)
    member_at = ONE_MEMBER
    *batch, rows, columns = cost.shape
    for count, stride in zip(batch, cost.strides, strict=False):
        member_at = (member_at[:, None] + np.arange(count) * stride).ravel()
    given = (*_arguments(problem, cost, member_at, guess), is_patient, min(tol, TO_ROUNDING))
    members = member_at.size
    cells = (rows + LANES) * (columns + LANES)
    found = nothing(member_at.size, rows + columns)

    def run(first: int, start: int, stop: int) -> None:
        solve_members(*given, _scratch(rows, columns), *found, first + start, first + stop)

    step = max(2, CELLS_A_CHUNK // (cells * min(16 + min(rows, columns), 1024)))
    for first in range(0, members, step):
        if (yield 1):
            spread(functools.partial(run, first), min(step, members - first), 1 + CELLS_A_THREAD // cells)
    return found


def nothing(members: int, nodes: int) -> Buffers:
    """Make buffers in which every member is undone."""
    return Buffers(np.empty(members * nodes, np.int64), np.empty(members * nodes), np.zeros(members * FIGURES))


def _scratch(rows: int, columns: int) -> np.ndarray:
    cells, width = (rows + LANES) * (columns + LANES), (rows if rows > columns else columns) + LANES
    return np.empty((VECTORS + 1) * width + (cells if cells < MOST_PACKED else 0))


def _arguments(problem: Assignment, cost: np.ndarray, member_at: np.ndarray, guess: np.ndarray | None) -> tuple:
    """Convert the problem to the arguments of the compiled call."""
    single, row_mask, col_mask = problem.unmatched_cost, problem.row_mask, problem.col_mask
    batch = cost.shape[:-2]
    (rows, columns) = cost.shape[-2:]
    (down, across) = cost.strides[-2:]
    matrix = *span(cost), KINDS[cost.dtype], -1 if problem.maximize else 1, rows, columns, down, across, member_at
    return (
        *matrix,
        NO_MASK if row_mask is None else _by_member(row_mask, batch, rows, bool),
        NO_MASK if col_mask is None else _by_member(col_mask, batch, columns, bool),
        NO_FLOATS if single is None else _by_member(single, batch, rows, float),
        NO_FLOATS if guess is None else _by_member(guess, batch, rows + columns, float),
    )
