"""Hands small dense matrices to their compiled solve, with as little Python as can be: for trackers and batches."""

import functools
import math
from typing import Any, NamedTuple

import numpy as np

from simdflow.assign.small_kernel import FIGURES, VECTORS, solve_members
from simdflow.kernels.grid import KINDS, span
from simdflow.kernels.lanes import LANES
from simdflow.kernels.threads import spread
from simdflow.methods.matching.chain import TO_ROUNDING
from simdflow.methods.matching.contest import MOST_PACKED
from simdflow.methods.watch import Watch
from simdflow.problems.assignment import Assignment
from simdflow.problems.pairs import readable

MOST_CELLS = 1 << 22
CELLS_A_THREAD, CELLS_A_CHUNK = 1 << 15, 1 << 30
NO_FLOATS, NO_MASK, ONE_MEMBER = np.empty((0, 0)), np.empty((0, 0), bool), np.zeros(1, np.int64)


class Found(NamedTuple):
    """Member after member. `mates` and `prices` hold the rows and then the columns."""

    mates: np.ndarray
    prices: np.ndarray
    figures: np.ndarray


def _by_member(values: Any, batch: tuple[int, ...], count: int, dtype: type) -> np.ndarray:
    if type(values) is float or values.ndim < 2:
        table: np.ndarray = np.empty((1, count), dtype)
        table[:] = values
        return table
    return np.array(np.broadcast_to(values, (*batch, count)), dtype, order="C").reshape(math.prod(batch), count)


def solve_one(problem: Assignment, guess: np.ndarray | None) -> Found:
    """`solve`, for one matrix and the default options."""
    rows, columns = problem.cost.shape
    found = Found(np.empty(rows + columns, np.int64), np.empty(rows + columns), np.empty(FIGURES))
    solve_members(
        *_arguments(problem, problem.cost, ONE_MEMBER, guess), False, TO_ROUNDING, _room(rows, columns), *found, 0, 1
    )
    return found


def solve(problem: Assignment, guess: np.ndarray | None, is_patient: bool, tol: float, watch: Watch) -> Found:
    """A patient solve leaves no matrix to the auction. The problem's arrays must be on the host."""
    cost, member_at = readable(problem.cost), ONE_MEMBER
    *batch, rows, columns = cost.shape
    for count, stride in zip(batch, cost.strides, strict=False):
        member_at = (member_at[:, None] + np.arange(count) * stride).ravel()
    given = (*_arguments(problem, cost, member_at, guess), is_patient, min(tol, TO_ROUNDING))
    members, cells, found = member_at.size, (rows + LANES) * (columns + LANES), nothing(member_at.size, rows + columns)

    def run(first: int, start: int, stop: int) -> None:
        solve_members(*given, _room(rows, columns), *found, first + start, first + stop)

    step = max(2, CELLS_A_CHUNK // (cells * min(16 + min(rows, columns), 1024)))
    for first in range(0, members, step):
        if watch.budget(1):
            spread(functools.partial(run, first), min(step, members - first), 1 + CELLS_A_THREAD // cells)
    return found


def nothing(members: int, nodes: int) -> Found:
    return Found(np.empty(members * nodes, np.int64), np.empty(members * nodes), np.zeros(members * FIGURES))


def _room(rows: int, columns: int) -> np.ndarray:
    cells, width = (rows + LANES) * (columns + LANES), (rows if rows > columns else columns) + LANES
    return np.empty((VECTORS + 1) * width + (cells if cells < MOST_PACKED else 0))


def _arguments(problem: Assignment, cost: np.ndarray, member_at: np.ndarray, guess: np.ndarray | None) -> tuple:
    single, row_mask, col_mask = problem.unmatched_cost, problem.row_mask, problem.col_mask
    batch, (rows, columns), (down, across) = cost.shape[:-2], cost.shape[-2:], cost.strides[-2:]
    return (
        *span(cost), KINDS[cost.dtype], -1 if problem.maximize else 1, rows, columns, down, across, member_at,
        NO_MASK if row_mask is None else _by_member(row_mask, batch, rows, bool),
        NO_MASK if col_mask is None else _by_member(col_mask, batch, columns, bool),
        NO_FLOATS if single is None else _by_member(single, batch, rows, float),
        NO_FLOATS if guess is None else _by_member(guess, batch, rows + columns, float),
    )  # fmt: skip
