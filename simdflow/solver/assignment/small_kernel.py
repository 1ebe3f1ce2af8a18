"""Surveys, solves and proves small dense matrices in one compiled call.

It vouches only for an optimum. A matrix whose paths are long is left as SLOW, and one that is bad, infeasible,
too long for floats or swamped by a big-M as UNDONE.
"""

from typing import NamedTuple

import numpy as np

from simdflow.big_m import PAID_IN_MATCHING
from simdflow.kernels.numba.compiling import kernel, routine
from simdflow.kernels.numba.grid import F4, TILE, Grid, flipped, is_direct, packed, padded, put_entry
from simdflow.kernels.numba.lanes import LANES
from simdflow.kernels.numba.vectors import address_of, array_at, no_rows, on_stack, pointer
from simdflow.methods.serial.assignment import at_once, paths
from simdflow.methods.serial.assignment.sides import Side
from simdflow.problems.assignment import survey
from simdflow.proof.assignment.regrets import judge_small

OUTCOME, OBJECTIVE, BOUND, SCANS, FIGURES = range(5)
UNDONE, SLOW, TO_TOLERANCE, EXACT = range(4)
EXACT_UNDER = 2.0**51  # whole costs, prices and totals: then no sum in the proof is rounded
TO_ROUNDING = 2.0**-40  # the relative gap that a solve of floats aims for
TINY = 64  # rows or columns: the scratch space then fits the stack
FLOAT, INT = np.float64, np.int64
MOST_CONVERTED = 1 << 16  # cells: up to here, a copy as floats stays in the cache
FOR_ROWS, FOR_COLUMNS, FOR_SEARCH, FOR_OFFSETS, FOR_TILE, VECTORS = 0, 6, 12, 17, 19, 19 + TILE
"""Where each part of the scratch space starts, in vectors as long as a row. After them comes space for a copy."""
TINY_SCRATCH = (VECTORS + 1 + TINY + LANES) * (TINY + LANES)


class Axis(NamedTuple):
    kept: np.ndarray
    offsets: np.ndarray
    side: Side


@routine
def _axis(count: int, stride: int, mask: np.ndarray, member: int, base: int, size: int) -> Axis:
    """The rows or columns that take part, with no mates, prices or dual bounds yet, in six vectors from `base`."""
    step = 8 * size
    ids = array_at(base, size, INT)
    offsets = array_at(base + step, size, INT)
    mate = array_at(base + step * 2, size, INT)
    price = array_at(base + step * 3, size, FLOAT)
    dual_bound = array_at(base + step * 4, size, FLOAT)
    kept = 0
    for k in range(count):
        ids[kept], offsets[kept] = k, k * stride
        kept += mask[member % len(mask), k] if len(mask) else 1
    for k in range(padded(kept)):
        price[k], dual_bound[k], mate[k] = 0, 0, -1
    side = Side(price, array_at(base + step * 4, kept, FLOAT), mate, array_at(base + step * 5, size, FLOAT))
    return Axis(array_at(base, kept, INT), array_at(base + step, kept, INT), side)


@routine
def _set_dual_bounds(rows: Axis, columns: Axis, single: np.ndarray, member: int, sign: int) -> None:
    height = rows.kept.size
    width = columns.kept.size
    for i in range(height if len(single) or height <= width else 0):
        rows.side.dual_bound[i] = -sign * single[member % len(single), rows.kept[i]] if len(single) else -np.inf
    for j in range(0 if len(single) or height < width else width):
        columns.side.dual_bound[j] = -np.inf


@routine
def _deliver(own: Axis, other: Axis, sign: int, mates: np.ndarray, prices: np.ndarray, at: int, count: int) -> None:
    for k in range(at, at + count):
        mates[k], prices[k] = -1, 0
    for i in range(own.kept.size):
        mates[at + own.kept[i]] = other.kept[own.side.mate[i]] if own.side.mate[i] >= 0 else -1
        prices[at + own.kept[i]] = sign * own.side.price[i] + 0


@routine
def _pays_big_m(grid: Grid, side: Side, buffer: np.ndarray) -> bool:
    """Whether the prices may have lost the smallest costs paid."""
    top = 0.0
    least = np.inf
    for i in range(grid.row_at.size):
        buffer[0] = side.dual_bound[i]
        if side.mate[i] >= 0:
            put_entry(grid, i, side.mate[i], buffer, 0)
        top = max(top, abs(buffer[0]))
        least = min(least, abs(buffer[0]) or np.inf)
    return top > PAID_IN_MATCHING * least


@kernel
def solve_members(
    address: int, end: int, kind: int, sign: int, height: int, width: int, down: int, across: int,
    member_at: np.ndarray, row_mask: np.ndarray, col_mask: np.ndarray, single: np.ndarray, guess: np.ndarray,
    is_patient: bool, aim: float, scratch: np.ndarray,
    mates: np.ndarray, prices: np.ndarray, figures: np.ndarray, start: int, stop: int,
) -> None:  # fmt: skip
    """The masks, `single` and `guess` have a row for each member, one for all, or none."""
    size = padded(max(height, width, 1))
    base = (address_of(scratch) + 63) & -64
    has_singles = len(single) > 0
    step = 8 * size
    search = paths.Search(
        array_at(base + step * FOR_SEARCH, size, FLOAT),
        array_at(base + step * (FOR_SEARCH + 1), size, FLOAT),
        array_at(base + step * (FOR_SEARCH + 2), size, INT),
        array_at(base + step * (FOR_SEARCH + 3), size, FLOAT),
        array_at(base + step * (FOR_SEARCH + 4), size, FLOAT),
        array_at(base + step * FOR_TILE, TILE * size, FLOAT),
    )
    copy = array_at(base + step * VECTORS, scratch.size - VECTORS * size - LANES, FLOAT)
    row_at, entry_at = (
        array_at(base + step * FOR_OFFSETS, size, INT),
        array_at(base + step * (FOR_OFFSETS + 1), size, INT),
    )
    is_by_column = abs(down) < abs(across)
    for member in range(start, stop):
        result = pointer(address_of(figures) + 8 * FIGURES * member, figures)
        result[OUTCOME] = UNDONE
        rows = _axis(height, down, row_mask, member, base + step * FOR_ROWS, size)
        columns = _axis(width, across, col_mask, member, base + step * FOR_COLUMNS, size)
        _set_dual_bounds(rows, columns, single, member, sign)
        n = rows.kept.size
        m = columns.kept.size

        # The survey and the proof read a copy if the search needs one, and otherwise go along memory.
        given = Grid(address + member_at[member], end, kind, rows.offsets, columns.offsets, sign, np.inf, np.inf)
        is_square = n == m and not has_singles
        is_transposed = is_by_column if is_square else n > m and not has_singles
        mine, theirs = (columns, rows) if is_transposed else (rows, columns)
        grid = flipped(given) if is_transposed else given
        wants_copy = (
            n * m > 0 and (is_transposed != is_by_column or n * m <= MOST_CONVERTED) and not is_direct(grid, copy)
        )
        if is_copied := wants_copy and mine.kept.size * padded(theirs.kept.size) <= copy.size:
            grid = packed(grid, copy, row_at, entry_at)
        is_across = is_transposed if is_copied else is_by_column
        along = grid if is_across == is_transposed else flipped(grid)
        found, ceiling = survey.survey_dual_bounds(rows.side.dual_bound, n if has_singles else 0)
        found = survey.merged(found, survey.survey_rows(along, ceiling, search.buffer, 0, along.row_at.size))
        arithmetic, big_m, modest_m = survey.arithmetic_for(found, n, m)
        is_long = arithmetic == survey.INTEGERS and max(found.top, -found.low) >= EXACT_UNDER
        if not found.is_valid or is_long or (arithmetic == survey.TOO_LONG and kind > F4):
            continue

        is_exact = survey.WHOLE_FLOATS <= arithmetic <= survey.INTEGERS
        grid = Grid(grid.address, grid.end, grid.kind, grid.row_at, grid.entry_at, grid.sign, big_m, modest_m)
        is_warm = len(guess) > 0 and big_m == np.inf
        if is_warm:
            hint = guess[member % len(guess)][0 if is_transposed else height :]
            reach = max(found.top - found.low, 0.0) * min(n, m)
            at_once.start_from(
                hint, theirs.kept, -sign if is_transposed else sign, is_square, is_exact, reach, theirs.side
            )
        if big_m < np.inf:
            at_once.exchange_cost(mine.side, big_m, modest_m)
        is_tight = paths.is_tight(mine.kept.size, theirs.kept.size, has_singles, found)
        scans = at_once.solve(grid, mine.side, theirs.side, search, is_square, is_warm, is_tight, is_patient)
        if scans < 0:
            result[OUTCOME] = SLOW if scans == at_once.GAVE_UP else UNDONE
            continue
        if not is_exact and _pays_big_m(grid, mine.side, search.buffer):
            continue
        if big_m < np.inf:
            at_once.restore_big_m(mine.side, theirs.side, big_m, modest_m)
            _set_dual_bounds(rows, columns, single, member, sign)  # the proof rests on the caller's numbers

        own, other = (columns.side, rows.side) if is_across else (rows.side, columns.side)
        objective, gap, terms = judge_small(
            along, own.mate, own.dual_bound, other.price, other.dual_bound, search.trail, search.buffer
        )
        highest = 0.0
        for j in range(other.dual_bound.size):
            highest = max(highest, abs(other.price[j]))
        # A start may hold prices that are too large for the objective's digits.
        is_close = gap <= aim * terms and (not is_warm or highest * paths.ROUNDING <= aim * terms)
        if gap == 0 and max(highest, terms) < EXACT_UNDER if is_exact else is_close:
            _deliver(rows, columns, -sign, mates, prices, member * (height + width), height)
            _deliver(columns, rows, sign, mates, prices, member * (height + width) + height, width)
            result[OUTCOME], result[SCANS] = EXACT if is_exact else TO_TOLERANCE, scans
            result[OBJECTIVE], result[BOUND] = sign * objective + 0, sign * (objective - gap) + 0


@kernel
def solve_tiny(cells: bytes, kind: int, maximize: bool, rows: int, columns: int, found: np.ndarray) -> bool:
    """`solve_members` for one plain matrix in C order, with few arguments: Numba takes its time over each."""
    address = address_of(cells)
    nodes = rows + columns
    scratch = array_at(on_stack(TINY_SCRATCH), TINY_SCRATCH, FLOAT)
    width = len(cells) // max(rows * columns, 1)
    member_at = array_at(on_stack(1), 1, INT)
    prices = array_at(address_of(found) + 8 * nodes, nodes, FLOAT)
    member_at[0] = 0
    figures = array_at(address_of(found) + 16 * nodes, FIGURES, FLOAT)
    solve_members(
        address, address + len(cells), kind, -1 if maximize else 1, rows, columns, width * columns, width, member_at,
        no_rows(np.bool_), no_rows(np.bool_), no_rows(FLOAT), no_rows(FLOAT), np.bool_(False), TO_ROUNDING, scratch,
        array_at(address_of(found), nodes, INT), prices, figures, INT(0), INT(1),
    )  # fmt: skip
    return bool(figures[OUTCOME] > SLOW)
