"""Transport between points on a line, with a convex cost of the distance: the north-west corner rule on sorted points.

Source: Hoffman, "On Simple Linear Programming Problems".

Invariant: the cells form a staircase from the first pair of points to the last, and each is tight at the prices. The
rule runs from both ends to the largest cell, which takes all the rounding, so even the tiniest mass is shipped whole.
"""

from typing import NamedTuple

import numpy as np

from simdflow.kernels.numba.compiling import helper, kernel


class Line(NamedTuple):
    """One side, with its points in rising order."""

    points: np.ndarray
    masses: np.ndarray
    prices: np.ndarray


class Staircase(NamedTuple):
    rows: np.ndarray
    columns: np.ndarray
    amounts: np.ndarray


@helper
def _cost(x: float, y: float, power: float) -> float:
    return (x - y) * (x - y) if power == 2 else abs(x - y) if power == 1 else abs(x - y) ** power


@helper
def _walk(
    given: Line, taken: Line, shares: tuple[float, float], cells: Staircase, step: int, ends: tuple[int, int]
) -> int:
    """Walks from one corner up to the cell `ends`, whose place it gives.

    Going back, it fills `cells` from their end.
    """
    k = 0 if step > 0 else cells.rows.size - 1
    i, j = (0, 0) if step > 0 else (given.masses.size - 1, taken.masses.size - 1)
    left, need = given.masses[i] * shares[0], taken.masses[j] * shares[1]
    while i != ends[0] or j != ends[1]:
        is_row_done, is_column_done = (
            i != ends[0] and (left <= need or j == ends[1]),
            j != ends[1] and (need <= left or i == ends[0]),
        )
        amount = left if is_row_done else need
        cells.rows[k], cells.columns[k], cells.amounts[k] = i, j, amount
        i, j, k = i + step * is_row_done, j + step * is_column_done, k + step
        left = given.masses[i] * shares[0] if is_row_done else left - amount
        need = taken.masses[j] * shares[1] if is_column_done else need - amount
    cells.rows[k], cells.columns[k], cells.amounts[k] = i, j, max(min(left, need), 0)
    return k


@kernel
def climb(given: Line, taken: Line, shares: tuple[float, float], power: float, cells: Staircase) -> int:
    """Gives the number of cells. `shares` bring the sides to one total, and `cells` has one for each point."""
    rows, columns, amounts = cells
    count, top = _walk(given, taken, shares, cells, 1, (given.masses.size - 1, taken.masses.size - 1)) + 1, 0
    for k in range(count):
        top = k if amounts[k] > amounts[top] else top
    largest, row, column = amounts[top], rows[top], columns[top]
    back, count = _walk(given, taken, shares, cells, -1, (np.int64(row), np.int64(column))), top
    for k in range(back, rows.size):
        rows[count], columns[count], amounts[count], count = rows[k], columns[k], amounts[k], count + 1
    amounts[top] = largest

    x, y, u, p = given.points, taken.points, given.prices, taken.prices
    u[0], p[0] = _cost(x[0], y[0], power), 0
    for k in range(1, count):
        i, j = rows[k], columns[k]
        cost = _cost(x[i], y[j], power)
        if j == columns[k - 1]:
            u[i] = p[j] + cost
            continue
        if i != rows[k - 1]:  # nothing ties the two parts, so the price may be as near to 0 as the two corners allow
            u[i] = min(
                max(cost, cost + u[i - 1] - _cost(x[i - 1], y[j], power)), p[j - 1] + _cost(x[i], y[j - 1], power)
            )
        p[j] = u[i] - cost
    # Sums along the staircase are rounded. A price near 0 could not show that, so all move clear of it.
    low = high = 0.0
    for prices in (u, p):
        for k in range(prices.size):
            low, high = min(low, prices[k]), max(high, prices[k])
    for prices in (u, p):
        for k in range(prices.size):
            prices[k] += (high - low) / 16 - low
    return count
