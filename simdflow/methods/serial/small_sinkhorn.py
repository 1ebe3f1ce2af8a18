"""Sinkhorn's method on a small entropic transport problem, in one compiled call.

Source: Thibault, Chizat, Dossal and Papadakis, "Overrelaxed Sinkhorn-Knopp Algorithm for Regularized Optimal
Transport".

Invariant: the plan is a stored kernel with scaled rows and columns. Near the end each step is lengthened by Young's
factor, from the rate seen so far. Nothing guards against underflow: the checker refuses what that spoils.
"""

import numpy as np

from simdflow.kernels.numba.compiling import helper, routine
from simdflow.kernels.numba.elementary import add_in_lanes, exp, log

MOST_SWEEPS, WINDOW, MOST_FACTOR = 1500, 6, 1.95
SHUT = 800  # weights: a price this far under its routes gives them exactly no flow


@helper
def _step(ratio: float, factor: float) -> float:
    return 1 + factor * (ratio - 1) if abs(ratio - 1) < 0.25 else ratio


@routine
def scale(
    cost: np.ndarray, supply: np.ndarray, demand: np.ndarray, weight: float, aim: float, kernel: np.ndarray,
    scratch: np.ndarray, u: np.ndarray, p: np.ndarray,
) -> int:  # fmt: skip
    """Scale the kernel until it balances, leave the prices in `u` and `p`, and return the number of sweeps.

    `scratch` has two entries for each row and column.
    """
    rows = supply.size
    columns = demand.size
    per = 1 / weight
    across = scratch[:rows]
    down = scratch[rows : rows + columns]
    taken = scratch[rows + columns : rows + 2 * columns]
    p[:] = -np.inf
    for i in range(rows):
        row = cost[i]
        least = np.inf
        for j in range(columns):
            least = min(least, row[j])
        for j in range(columns):
            p[j] = max(p[j], least - row[j])
        u[i], across[i] = least, 1
    for i in range(rows):
        row = cost[i]
        out = kernel[i]
        own = u[i]
        for j in range(columns):
            out[j] = exp(max((own - p[j] - row[j]) * per, -600.0))
    for j in range(columns):
        down[j] = demand[j]

    factor = 1.0
    before = np.inf
    sweeps = 0
    error = np.inf
    while error > aim and sweeps < MOST_SWEEPS:
        taken[:] = 0
        error = 0.0
        sweeps = sweeps + 1
        for i in range(rows):
            out = kernel[i]
            sent = 0.0
            for j in range(columns):
                sent = add_in_lanes(sent, out[j] * down[j])
            scratch[rows + 2 * columns + i] = sent
        for i in range(rows):
            ratio = supply[i] / (scratch[rows + 2 * columns + i] * across[i]) if supply[i] else 1.0
            across[i] = across[i] * _step(ratio, factor) if supply[i] else 0.0
            error = max(error, abs(ratio - 1))
        for i in range(rows):
            out = kernel[i]
            own = across[i]
            for j in range(columns):
                taken[j] += out[j] * own
        for j in range(columns):
            ratio = demand[j] / (taken[j] * down[j]) if demand[j] else 1.0
            down[j] = down[j] * _step(ratio, factor)
            error = max(error, abs(ratio - 1))
        if sweeps % WINDOW == 0:
            rate = (error / before) ** (1 / WINDOW)
            before = error
            if factor - 1 < rate < 1 and error < 0.25:
                plain = min((rate + factor - 1) ** 2 / (rate * factor * factor), 1.0)
                factor = min(max(factor, 2 / (1 + np.sqrt(1 - plain))), MOST_FACTOR)
    for i in range(rows):
        u[i] += weight * (log(across[i]) if supply[i] else -2 * SHUT)
    for j in range(columns):
        p[j] -= weight * (log(down[j]) if demand[j] else -2 * SHUT)
    return sweeps
