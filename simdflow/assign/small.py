"""Surveys, solves and proves small dense matrices in one compiled call, for trackers and for batches.

It vouches only for an optimum. A matrix that is bad, infeasible or too long for floats is left as UNDONE,
and one whose paths are long as SLOW.
"""

import functools
import math
from typing import Any, NamedTuple

import numpy as np

from simdflow.kernels.compiling import helper, kernel, routine, signed
from simdflow.kernels.grid import KINDS, Grid, flipped, is_direct, packed, padded, span
from simdflow.kernels.lanes import LANES
from simdflow.kernels.threads import spread
from simdflow.kernels.vectors import address_of, array_at, pointer
from simdflow.methods.matching import paths, reduction
from simdflow.methods.matching.chain import TO_ROUNDING
from simdflow.methods.matching.contest import MOST_PACKED
from simdflow.methods.matching.sides import Side, hand_over
from simdflow.methods.watch import Watch
from simdflow.problems import survey
from simdflow.problems.assignment import Assignment
from simdflow.problems.pairs import readable
from simdflow.proof.regrets import judge_small

MOST_CELLS = 1 << 22
MOST_CONVERTED = 1 << 16  # cells: up to here, a copy as floats stays in the cache
CELLS_A_THREAD, CELLS_A_CHUNK = 1 << 15, 1 << 30
OUTCOME, OBJECTIVE, BOUND, SCANS, FIGURES = range(5)
VECTORS = 19 + LANES  # of room: six for each axis, five for the search, two for a copy's offsets, and a tile
FLOATS, INTS = np.float64, np.int64
UNDONE, SLOW, TO_TOLERANCE, EXACT = range(4)
NO_FLOATS, NO_MASK, ONE_MEMBER = np.empty((0, 0)), np.empty((0, 0), bool), np.zeros(1, np.int64)


class Found(NamedTuple):
    """Member after member. `mates` and `prices` hold the rows and then the columns."""

    mates: np.ndarray
    prices: np.ndarray
    figures: np.ndarray


@routine
def _lines(count: int, stride: int, mask: np.ndarray, member: int, at: int, size: int) -> tuple[Any, Any, Side]:
    """One axis's kept lines, their offsets in memory, and an empty side, in six vectors of room from `at`."""
    ids, offsets, mate = (
        array_at(at, size, INTS),
        array_at(at + 8 * size, size, INTS),
        array_at(at + 16 * size, size, INTS),
    )
    price, paid, floor = array_at(at + 24 * size, size, FLOATS), array_at(at + 32 * size, size, FLOATS), at + 40 * size
    kept = 0
    for k in range(count):
        ids[kept], offsets[kept] = k, k * stride
        kept += mask[member % len(mask), k] if len(mask) else 1
    for k in range(padded(kept)):
        price[k], mate[k], pointer(floor, price)[k] = 0, -1, 0
    return (
        array_at(at, kept, ids),
        array_at(at + 8 * size, kept, ids),
        Side(price, array_at(floor, kept, price), mate, paid),
    )


@routine
def _swap_floors(side: Side, old: float, new: float) -> bool:
    """Gives whether a line pays `old`, which it then pays as `new`."""
    is_paid = False
    for i in range(side.floor.size):
        if side.floor[i] <= -old:
            side.floor[i] = -new if side.floor[i] == -old else -np.inf
        if side.mate[i] >= 0 and side.paid[i] == old:
            side.paid[i] = new
        is_paid |= (side.paid[i] if side.mate[i] >= 0 else -side.floor[i]) == new
    return is_paid


@helper
def _start_from(guess: np.ndarray, kept: np.ndarray, sign: int, is_square: bool, reach: float, side: Side) -> None:
    lowest = np.inf if is_square else 0.0
    for j in range(kept.size):
        side.price[j] = sign * guess[kept[j]]
        if is_square and abs(side.price[j]) < np.inf:
            lowest = min(lowest, side.price[j])
    for j in range(kept.size):
        side.price[j] = min(max(side.price[j] - lowest, 0.0), reach) if abs(side.price[j]) < np.inf else 0.0


@routine
def _deliver(
    side: Side,
    kept: np.ndarray,
    other: np.ndarray,
    sign: int,
    mates: np.ndarray,
    prices: np.ndarray,
    at: int,
    count: int,
) -> None:
    for k in range(at, at + count):
        mates[k], prices[k] = -1, 0
    for i in range(kept.size):
        mates[at + kept[i]], prices[at + kept[i]] = (
            other[side.mate[i]] if side.mate[i] >= 0 else -1,
            sign * side.price[i] + 0,
        )


@kernel
def _solve_members(
    address: int, end: int, kind: int, sign: int, rows: int, columns: int, down: int, across: int,
    member_at: np.ndarray, row_mask: np.ndarray, col_mask: np.ndarray, single: np.ndarray, guess: np.ndarray,
    is_patient: bool, tol: float, room: np.ndarray,
    mates: np.ndarray, prices: np.ndarray, figures: np.ndarray, start: int, stop: int,
) -> None:  # fmt: skip
    size, base = padded(max(rows, columns, 1)), (address_of(room) + 63) & -64
    rest, step = base + 96 * size, 8 * size
    search = paths.Search(
        array_at(rest, size, FLOATS), array_at(rest + step, size, FLOATS), array_at(rest + 2 * step, size, INTS),
        array_at(rest + 3 * step, size, FLOATS), array_at(rest + 4 * step, size, FLOATS),
        array_at(rest + 7 * step, LANES * size, FLOATS),
    )  # fmt: skip
    copy = array_at(base + VECTORS * step, room.size - VECTORS * size - LANES, FLOATS)
    for member in range(start, stop):
        own, at = pointer(address_of(figures) + 8 * FIGURES * member, figures), member * (rows + columns)
        own[OUTCOME] = UNDONE
        kept_rows, row_at, by_row = _lines(rows, down, row_mask, member, base, size)
        kept_columns, column_at, by_column = _lines(columns, across, col_mask, member, base + 6 * step, size)
        height, width = row_at.size, column_at.size
        is_square, is_tall = height == width and not len(single), height > width and not len(single)
        for i in range(height if not is_tall else 0):
            by_row.floor[i] = -sign * single[member % len(single), kept_rows[i]] if len(single) else -np.inf
        for j in range(width if is_tall or is_square else 0):
            by_column.floor[j] = -np.inf

        # Lines along memory serve the survey and the proof, and the search too where it has the choice.
        given = Grid(address + member_at[member], end, kind, row_at, column_at, sign, np.inf, np.inf)
        is_by_column, turned = abs(down) < abs(across), is_tall or (is_square and abs(down) < abs(across))
        along = flipped(given) if is_by_column else given
        found, ceiling = survey.survey_floors(by_row.floor if len(single) else by_row.floor[:0])
        found = survey.merged(found, survey.survey_lines(along, ceiling, search.buffer, 0, along.line_at.size))
        arithmetic, stand_in, instead = survey.arithmetic_for(found, height, width)
        if not found.is_valid or arithmetic == survey.INTEGERS or (arithmetic == survey.TOO_LONG and kind > 1):
            continue

        mine, theirs = (by_column, by_row) if turned else (by_row, by_column)
        line_at, entry_at = (column_at, row_at) if turned else (row_at, column_at)
        grid, lines = Grid(given.address, end, kind, line_at, entry_at, sign, stand_in, instead), min(height, width)
        is_worth_a_copy = turned != is_by_column or lines * entry_at.size <= MOST_CONVERTED
        if (
            lines
            and is_worth_a_copy
            and line_at.size * padded(entry_at.size) <= copy.size
            and not is_direct(grid, copy)
        ):
            grid = packed(grid, copy, array_at(rest + 5 * step, size, INTS), array_at(rest + 6 * step, size, INTS))
        is_warm, scans = len(guess) > 0 and stand_in == np.inf, 0
        for i in range(line_at.size):
            mine.price[i] = np.inf if lines else mine.floor[i]
        if stand_in < np.inf:
            _swap_floors(mine, stand_in, instead)
        if is_warm:
            hint, reach = guess[member % len(guess)], max(found.top - found.low, 0.0) * lines
            if turned:
                _start_from(hint, kept_rows, -sign, is_square, reach, theirs)
            else:
                _start_from(hint[rows:], kept_columns, sign, is_square, reach, theirs)
            for j in range(entry_at.size if arithmetic == survey.WHOLE_FLOATS else 0):
                theirs.price[j] = np.floor(theirs.price[j])

        is_tight = paths.is_tight(line_at.size, entry_at.size, len(single) > 0, found)
        if is_square and is_tight and not is_warm and 256 < lines * lines <= MOST_CONVERTED:
            scans += reduction.reduce(grid, mine, theirs, search.buffer, search.distance)
        detours, earned = paths.allowance(lines, entry_at.size, is_tight)
        first, detours = signed(0), paths.FOREVER if is_patient else detours
        turns = 0 if not lines else 2 if is_warm and not is_square else 1  # a second is in reverse
        while turns and detours >= 0 and first != paths.STUCK:
            first, more, detours = paths.augment_grid(
                grid, mine, theirs, search, first, paths.FOREVER + scans, detours, earned
            )
            scans += more
            if first == mine.floor.size:
                hand_over(mine, theirs)
                grid, mine, theirs, first, turns = flipped(grid), theirs, mine, 0, turns - 1
            elif detours < 0 and paths.is_end_near(first, mine.floor.size, theirs.floor.size):
                detours = paths.FOREVER
        if turns:
            own[OUTCOME] = UNDONE if first == paths.STUCK else SLOW
            continue
        mine, theirs = (by_column, by_row) if turned else (by_row, by_column)
        if stand_in < np.inf and _swap_floors(mine, instead, stand_in):
            for j in range(entry_at.size):  # each price is a sum along a path, so its stand-ins can be counted
                theirs.price[j] += np.floor(theirs.price[j] / instead + 0.5) * (stand_in - instead)
            for i in range(line_at.size):
                mine.price[i] = mine.floor[i]
            hand_over(mine, theirs)

        for i in range(height if len(single) else 0):  # the proof rests on the caller's numbers
            by_row.floor[i] = -sign * single[member % len(single), kept_rows[i]]
        mine, theirs = (by_column, by_row) if is_by_column else (by_row, by_column)
        objective, gap, terms = judge_small(
            along, mine.mate, mine.floor, theirs.price, theirs.floor, search.trail, search.buffer
        )
        is_exact = arithmetic == survey.WHOLE_FLOATS
        if gap <= (0 if is_exact else tol * terms):
            _deliver(by_row, kept_rows, kept_columns, -sign, mates, prices, at, rows)
            _deliver(by_column, kept_columns, kept_rows, sign, mates, prices, at + rows, columns)
            own[OUTCOME], own[SCANS] = EXACT if is_exact else TO_TOLERANCE, scans
            own[OBJECTIVE], own[BOUND] = sign * objective + 0, sign * (objective - gap) + 0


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
    _solve_members(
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
        _solve_members(*given, _room(rows, columns), *found, first + start, first + stop)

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
