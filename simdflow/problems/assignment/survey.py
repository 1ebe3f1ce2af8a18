"""One pass over an assignment problem's costs, which settles the arithmetic that solves it without loss."""

from typing import NamedTuple

import numpy as np

from simdflow.big_m import MODEST_MATCHING_COST, WORTH_REPLACING
from simdflow.kernels.numba.compiling import helper, kernel, routine
from simdflow.kernels.numba.grid import Grid, read_row
from simdflow.kernels.numba.lanes import LANES
from simdflow.kernels.numba.vectors import (
    bits,
    blend,
    greater,
    greatest,
    lane_numbers,
    least,
    lesser,
    load,
    rounded,
    splat,
)

FLOATS, WHOLE_FLOATS, INTEGERS, TOO_LONG = range(4)
"""Whole numbers are exact in floats while their sums are short, then in int64, and then in neither."""


class Survey(NamedTuple):
    """The range of the costs that an optimum may hold. Where there is no such cost, `top` and `second` are -inf."""

    low: float
    top: float
    second: float
    """The greatest under `top`."""
    is_whole: bool
    is_valid: bool


NOTHING = Survey(np.inf, -np.inf, -np.inf, True, True)


@helper
def merged(a: Survey, b: Survey) -> Survey:
    second = max(a.second, b.second, -np.inf if a.top == b.top else min(a.top, b.top))
    return Survey(min(a.low, b.low), max(a.top, b.top), second, a.is_whole & b.is_whole, a.is_valid & b.is_valid)


@routine
def survey_rows(grid: Grid, ceiling: float, buffer: np.ndarray, start: int, stop: int) -> Survey:
    """Survey some rows' costs. Those above `ceiling` are left out of the top two, since no optimum pays one."""
    columns = grid.entry_at.size
    ceiling = min(ceiling, 1.7976931348623157e308)
    low = splat(np.inf)
    top = splat(-np.inf)
    second = splat(-np.inf)
    whole = valid = low > 0
    for i in range(start, stop if columns else start):
        costs = read_row(grid, i, buffer)
        for j in range(0, columns, LANES):
            cost = blend(lane_numbers() < columns - j, load(costs, j), np.inf)
            whole = whole & (rounded(cost) == cost)
            valid = valid & (cost > -np.inf)
            low = lesser(cost, low)
            cost = blend(cost <= ceiling, cost, -np.inf)
            second = blend(cost == top, second, greater(lesser(cost, top), second))
            top = greater(cost, top)
    highest = greatest(top)
    return Survey(
        least(low), highest, greatest(blend(top < highest, top, second)), bits(whole) == 255, bits(valid) == 255
    )


@helper
def survey_dual_bounds(dual_bound: np.ndarray, count: int) -> tuple[Survey, float]:
    """Survey the costs of staying single. Also return the ceiling that they set."""
    found = NOTHING
    ceiling = -np.inf if count else np.inf
    for i in range(count):
        cost = -dual_bound[i]
        top = cost if cost < np.inf else -np.inf
        found = merged(found, Survey(cost, top, -np.inf, np.floor(cost) == cost, cost > -np.inf))
        ceiling = max(ceiling, cost)
    return found, ceiling


@helper
def arithmetic_for(found: Survey, rows: int, columns: int) -> tuple[int, float, float]:
    """Choose the arithmetic. Also return any big-M, and a modest cost that gives the same optima; or inf twice.

    Both costs are so high that an optimum holds as few of them as it can, but the modest one swamps nothing.
    """
    most_pairs = max(min(rows, columns), 1)
    largest = max(abs(found.low), abs(found.top)) if found.low <= found.top else 0.0
    if found.is_whole and largest * (rows + columns + 2) < 2.0**49:
        return WHOLE_FLOATS, np.inf, np.inf
    if (
        found.is_whole
        and largest <= 2.0**59
        and max(largest * max(rows, 1) / 4, (found.top - found.low) * most_pairs) <= 2.0**60
    ):
        return INTEGERS, np.inf, np.inf
    modest_m = MODEST_MATCHING_COST * (rows + columns + 1) * (max(abs(found.low), abs(found.second)) or 2.0**-1000)
    if found.top > WORTH_REPLACING * modest_m:
        return TOO_LONG if found.is_whole else FLOATS, found.top, modest_m
    return TOO_LONG if found.is_whole else FLOATS, np.inf, np.inf


@kernel
def of_rows(grid: Grid, ceiling: float, buffer: np.ndarray, start: int, stop: int) -> tuple[float | bool, ...]:
    return survey_rows(grid, ceiling, buffer, start, stop)[:]
