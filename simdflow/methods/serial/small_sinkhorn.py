"""Sinkhorn's method on a small entropic transport problem, in one compiled call.

Source: Thibault, Chizat, Dossal and Papadakis, "Overrelaxed Sinkhorn-Knopp Algorithm for Regularized Optimal
Transport".

Invariant: the plan is a stored kernel with scaled rows and columns. Near the end each step is lengthened by Young's
factor, from the rate seen so far. Nothing guards against underflow: the checker refuses what that spoils.
"""

from typing import NamedTuple

import numpy as np

from simdflow.kernels.numba.compiling import helper, routine
from simdflow.kernels.numba.elementary import add_in_lanes, exp, log

MOST_SWEEPS, WINDOW, MOST_FACTOR = 1500, 6, 1.95
MOST_CELLS = 1 << 26  # in all the sweeps. Past that the general methods, which take Newton steps, are quicker
SHUT = 800  # weights: a price this far under its routes gives them exactly no flow


@helper
def _step(ratio: float, factor: float) -> float:
    return 1 + factor * (ratio - 1) if abs(ratio - 1) < 0.25 else ratio


class Work(NamedTuple):
    """The arrays of a solve, all cut from one buffer."""

    row_offset: np.ndarray
    column_offset: np.ndarray
    """The prices at which the kernel is the best plan."""
    across: np.ndarray
    down: np.ndarray
    """The factors of the rows, and of the columns."""
    taken: np.ndarray


@helper
def laid_out(space: np.ndarray, rows: int, columns: int) -> Work:
    space[: 3 * (rows + columns)] = 0
    by_row = space[: 3 * rows].reshape(3, rows)
    by_column = space[3 * rows : 3 * (rows + columns)].reshape(3, columns)
    return Work(by_row[0], by_column[0], by_row[1], by_column[1], by_column[2])


@routine
def exponentiate(cost: np.ndarray, weight: float, work: Work, kernel: np.ndarray) -> None:
    """Write the kernel, at prices for which the largest entry of each row and column is 1."""
    rows, columns = cost.shape
    u, p = work.row_offset, work.column_offset
    per = 1 / weight
    p[:] = -np.inf
    for i in range(rows):
        row = cost[i]
        least = np.inf
        for j in range(columns):
            least = min(least, row[j])
        for j in range(columns):
            p[j] = max(p[j], least - row[j])
        u[i] = least
    for i in range(rows):
        row = cost[i]
        out = kernel[i]
        own = u[i]
        for j in range(columns):
            out[j] = exp(max((own - p[j] - row[j]) * per, -600.0))


@helper
def _sweep(kernel: np.ndarray, masses: tuple[np.ndarray, ...], factor: float, work: Work) -> float:
    """Scale the rows and then the columns. Return the largest relative imbalance that was met.

    Four rows are taken at a time, and serve both halves of the sweep while they are in the nearest cache.
    """
    supply, demand = masses
    _, _, across, down, taken = work
    last = supply.size - 1
    taken[:] = 0
    error = 0.0
    for top in range(0, supply.size, 4):
        a, b, c, d = kernel[top], kernel[min(top + 1, last)], kernel[min(top + 2, last)], kernel[min(top + 3, last)]
        by_a = by_b = by_c = by_d = 0.0
        for j in range(down.size):
            by_a = add_in_lanes(by_a, a[j] * down[j])
            by_b = add_in_lanes(by_b, b[j] * down[j])
            by_c = add_in_lanes(by_c, c[j] * down[j])
            by_d = add_in_lanes(by_d, d[j] * down[j])
        sums = by_a, by_b, by_c, by_d
        for i in range(top, min(top + 4, supply.size)):
            ratio = supply[i] / (sums[i - top] * across[i]) if supply[i] else 1.0
            across[i] = across[i] * _step(ratio, factor) if supply[i] else 0.0
            error = max(error, abs(ratio - 1))
        by_a = across[top]
        by_b = across[top + 1] if top + 1 <= last else 0.0
        by_c = across[top + 2] if top + 2 <= last else 0.0
        by_d = across[top + 3] if top + 3 <= last else 0.0
        for j in range(down.size):
            taken[j] += (a[j] * by_a + b[j] * by_b) + (c[j] * by_c + d[j] * by_d)
    for j in range(down.size):
        ratio = demand[j] / (taken[j] * down[j]) if demand[j] else 1.0
        down[j] = down[j] * _step(ratio, factor)
        error = max(error, abs(ratio - 1))
    return error


@routine
def scale(
    kernel: np.ndarray, masses: tuple[np.ndarray, ...], weight: float, aim: float, is_warm: bool, work: Work,
    prices: tuple[np.ndarray, ...],
) -> int:  # fmt: skip
    """Scale the kernel until it balances, write the prices, and return the number of sweeps.

    If it `is_warm`, it starts from the columns' prices.
    """
    supply, demand = masses
    u, p = prices
    across, down = work.across, work.down
    across[:] = 1
    level = -np.inf
    for j in range(down.size):
        level = max(level, work.column_offset[j] - p[j] if demand[j] else -np.inf)
    for j in range(down.size):
        guess = exp(max((work.column_offset[j] - p[j] - level) / weight, -300.0))
        down[j] = guess if is_warm and demand[j] else demand[j]

    factor = 1.0
    before = np.inf
    sweeps = 0
    error = np.inf
    while error > aim and sweeps < min(MOST_SWEEPS, MOST_CELLS // kernel.size):
        error = _sweep(kernel, masses, factor, work)
        sweeps += 1
        if sweeps % WINDOW == 0:
            rate = (error / before) ** (1 / WINDOW)
            before = error
            if factor - 1 < rate < 1 and error < 0.25:
                plain = min((rate + factor - 1) ** 2 / (rate * factor * factor), 1.0)
                factor = min(max(factor, 2 / (1 + np.sqrt(1 - plain))), MOST_FACTOR)
    for i in range(u.size):
        u[i] = work.row_offset[i] + weight * (log(across[i]) if supply[i] else -2 * SHUT)
    for j in range(p.size):
        p[j] = work.column_offset[j] - weight * (log(down[j]) if demand[j] else -2 * SHUT)
    return sweeps
