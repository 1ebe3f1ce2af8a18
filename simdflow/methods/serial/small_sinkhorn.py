"""Sinkhorn's method on a small entropic transport problem, in one compiled call.

Source: Thibault, Chizat, Dossal and Papadakis, "Overrelaxed Sinkhorn-Knopp Algorithm for Regularized Optimal
Transport".

Invariant: the plan is a stored kernel with scaled rows and columns. Near the end each step is lengthened by Young's
factor, from the rate seen so far. Where that rate is still slow and the columns are few, a Newton step on their prices
goes before each sweep. On a symmetric problem the first sweeps end on symmetric factors, for the reason given in
`bulk/common/mirroring.py`. Nothing guards against underflow: the checker refuses what that spoils.
"""

from typing import NamedTuple

import numpy as np

from simdflow.costs.entropy import SHUT
from simdflow.kernels.numba.compiling import helper, routine
from simdflow.kernels.numba.elementary import add_in_lanes, exp, log
from simdflow.methods.serial.scalings import WINDOW, overrelaxed, youngs_factor

MOST_SWEEPS = 1500
MOST_CELLS = 1 << 26  # in all the sweeps. Past that the general methods, which take Newton steps, are quicker
NEWTON_COLUMNS, MOST_STEPS = 128, 60
MIRRORED_SWEEPS = 20  # Each divides the error by 8, if the kernel is positive definite.


class Work(NamedTuple):
    """The arrays of a solve, all cut from one buffer."""

    row_offset: np.ndarray
    column_offset: np.ndarray
    """The prices at which the kernel is the best plan."""
    across: np.ndarray
    down: np.ndarray
    """The factors of the rows, and of the columns."""
    taken: np.ndarray
    hessian: np.ndarray
    """It is empty if the columns are too many."""
    rise: np.ndarray


def space_for(rows: int, columns: int) -> int:
    """Return the length of the float64 buffer that `laid_out` needs."""
    return 2 * rows + 4 * columns + min(columns, NEWTON_COLUMNS) ** 2


@helper
def laid_out(space: np.ndarray, rows: int, columns: int) -> Work:
    end = 2 * rows + 4 * columns
    size = columns if columns <= NEWTON_COLUMNS else 0
    space[:end] = 0
    by_row = space[: 2 * rows].reshape(2, rows)
    by_column = space[2 * rows : end].reshape(4, columns)
    hessian = space[end : end + size * size].reshape(size, size)
    return Work(by_row[0], by_column[0], by_row[1], by_column[1], by_column[2], hessian, by_column[3])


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
    across, down, taken = work.across, work.down, work.taken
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
            across[i] = across[i] * overrelaxed(ratio, factor) if supply[i] else 0.0
            error = max(error, abs(ratio - 1))
        by_a = across[top]
        by_b = across[top + 1] if top + 1 <= last else 0.0
        by_c = across[top + 2] if top + 2 <= last else 0.0
        by_d = across[top + 3] if top + 3 <= last else 0.0
        for j in range(down.size):
            taken[j] += (a[j] * by_a + b[j] * by_b) + (c[j] * by_c + d[j] * by_d)
    for j in range(down.size):
        ratio = demand[j] / (taken[j] * down[j]) if demand[j] else 1.0
        down[j] = down[j] * overrelaxed(ratio, factor)
        error = max(error, abs(ratio - 1))
    return error


@helper
def _is_symmetric(kernel: np.ndarray, masses: tuple[np.ndarray, ...]) -> bool:
    supply, demand = masses
    if supply.size != demand.size:
        return False
    for i in range(supply.size):
        if supply[i] != demand[i]:
            return False
        for j in range(i):
            if kernel[i, j] != kernel[j, i]:
                return False
    return True


@routine
def _newton_step(kernel: np.ndarray, masses: tuple[np.ndarray, ...], work: Work) -> None:
    """Move the columns' factors by Newton's step, with the rows kept exact.

    A long step is shortened to the logarithm of its spread, which always gains.
    """
    supply, demand = masses
    down, shares, hessian, rise = work.down, work.taken, work.hessian, work.rise
    columns = down.size
    hessian[:] = 0
    for j in range(columns):
        rise[j] = demand[j]
    for i in range(supply.size):
        sent = 0.0
        for j in range(columns):
            shares[j] = kernel[i, j] * down[j]
            sent = add_in_lanes(sent, shares[j])
        for j in range(columns if supply[i] else 0):
            rise[j] -= supply[i] * shares[j] / sent
            own = supply[i] * (shares[j] / sent) / sent
            for k in range(j + 1, columns):
                hessian[j, k] += own * shares[k]

    # The Hessian is a Laplacian, and its weights stay one as nodes are eliminated. So no diagonal need be subtracted.
    for j in range(columns):
        hessian[j, j] = 1e-13 * demand[j] + 1e-300
    for j in range(columns):
        row = hessian[j]
        ground = pivot = row[j]
        for k in range(j + 1, columns):
            pivot = add_in_lanes(pivot, row[k])
        row[j] = pivot
        for k in range(j + 1, columns):
            share = row[k] / pivot
            rise[k] += share * rise[j]
            below = hessian[k]
            below[k] += share * ground
            for other in range(k + 1, columns):
                below[other] += share * row[other]
    low, high = np.inf, -np.inf
    for j in range(columns - 1, -1, -1):
        for k in range(j + 1, columns):
            rise[j] += hessian[j, k] * rise[k]
        rise[j] /= hessian[j, j]
        low, high = (min(low, rise[j]), max(high, rise[j])) if demand[j] else (low, high)
    length = log(1 + (high - low)) / (high - low) if high - low > 1e-3 else 1.0
    for j in range(columns):
        down[j] *= exp(length * (rise[j] - (low + high) / 2)) if demand[j] else 1.0


@routine
def scale(
    kernel: np.ndarray, masses: tuple[np.ndarray, ...], weight: float, aim: float, is_warm: bool, work: Work,
    prices: tuple[np.ndarray, ...],
) -> tuple[int, int]:  # fmt: skip
    """Scale the kernel until it balances, and write the prices. Return the number of sweeps, and of Newton steps.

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
    sweeps = steps = 0
    is_slow = False
    is_symmetric = _is_symmetric(kernel, masses)
    error = np.inf
    while error > aim and sweeps < min(MOST_SWEEPS, MOST_CELLS // kernel.size):
        for i in range(down.size if is_symmetric and 0 < sweeps < MIRRORED_SWEEPS else 0):
            across[i] = down[i] = np.sqrt(across[i]) * np.sqrt(down[i])
        if is_slow:
            if steps == MOST_STEPS:
                break
            _newton_step(kernel, masses, work)
            factor, steps = 1.0, steps + 1
        error = _sweep(kernel, masses, factor, work)
        sweeps += 1
        # A Newton step takes about as long as a sweep for every two columns, and several steps are needed.
        is_slow = work.hessian.size > 0 and sweeps > 2 * WINDOW + 2 * down.size
        if sweeps % WINDOW == 0:
            rate = (error / before) ** (1 / WINDOW)
            before = error
            factor = youngs_factor(factor, rate, error)
    for i in range(u.size):
        u[i] = work.row_offset[i] + weight * (log(across[i]) if supply[i] else -2 * SHUT)
    for j in range(p.size):
        p[j] = work.column_offset[j] - weight * (log(down[j]) if demand[j] else -2 * SHUT)
    return sweeps, steps


@routine
def scale_softly(
    kernel: np.ndarray, amounts: tuple[np.ndarray, ...], weights: tuple[np.ndarray, ...], entropy: float, aim: float,
    is_warm: bool, work: Work, prices: tuple[np.ndarray, ...],
) -> int:  # fmt: skip
    """Do as `scale` for soft amounts, with these weights on their entropy. An infinite weight fixes an amount.

    After each sweep all prices move together, which leaves the plan as it is, until the sides want the same total. That
    is the step of Séjourné, Vialard and Peyré, "Faster Unbalanced Optimal Transport".
    """
    u, p = prices
    across, down, taken = work.across, work.down, work.taken
    level = 0.0
    for j in range(down.size if is_warm else 0):
        level += (p[j] - work.column_offset[j]) / down.size
    for j in range(down.size):
        p[j] = p[j] if is_warm else work.column_offset[j]
        down[j] = exp(min((work.column_offset[j] + level - p[j]) / entropy, 300.0)) if amounts[1][j] else 0.0
    u[:] = np.inf
    sweeps = 0
    error = np.inf
    while error > aim and sweeps < min(MOST_SWEEPS, MOST_CELLS // kernel.size):
        taken[:] = 0
        error = 0.0
        sweeps += 1
        for i in range(u.size):
            row = kernel[i]
            sent = 0.0
            for j in range(down.size):
                sent = add_in_lanes(sent, row[j] * down[j])
            offset = work.row_offset[i] + level
            price = (offset + entropy * log(amounts[0][i] / sent)) / (1 + entropy / weights[0][i])
            error = max(error, abs(price - u[i]) * (1 / entropy + 1 / weights[0][i]) if amounts[0][i] else 0.0)
            u[i] = price if amounts[0][i] else offset - 2 * SHUT * entropy
            across[i] = own = exp((u[i] - offset) / entropy)
            for j in range(down.size):
                taken[j] += row[j] * own
        for j in range(down.size):
            offset = work.column_offset[j] + level
            price = (offset - entropy * log(amounts[1][j] / taken[j])) / (1 + entropy / weights[1][j])
            p[j] = price if amounts[1][j] else offset + 2 * SHUT * entropy
            down[j] = exp((offset - p[j]) / entropy)

        given, falls = _wanted(amounts[0], weights[0], u, -1.0)
        needed, rises = _wanted(amounts[1], weights[1], p, 1.0)
        shift = log(given / needed) / (falls / given + rises / needed) if falls + rises > 0 else 0.0
        level += shift
        for side in prices:
            for k in range(side.size):
                side[k] += shift
    return sweeps


@helper
def _wanted(amounts: np.ndarray, weights: np.ndarray, prices: np.ndarray, sign: float) -> tuple[float, float]:
    """Return the total that one side wants at its prices, and how fast that changes with them."""
    total = rate = 0.0
    for k in range(amounts.size):
        amount = amounts[k] * exp(sign * prices[k] / weights[k]) if amounts[k] else 0.0
        total += amount
        rate += amount / weights[k]
    return total, rate
