"""The check of a transport plan whose cost has a structure, which spares reading every pair. Supplies are fixed.

Either check shows that the plan is the best for the amounts that it ships. The gap is then the worth of its
imbalances at the prices. The allowances are those of `tolerance`, or stricter.
"""

import math
from typing import Any, TypeAlias

import numpy as np

from simdflow.kernels.numba.compiling import helper, kernel, routine
from simdflow.kernels.numba.elementary import add_in_lanes, exp
from simdflow.models.precision import Precision
from simdflow.proof.network.tolerance import SUM_ERROR
from simdflow.proof.verdict import Verdict

BySide: TypeAlias = tuple[np.ndarray, ...]
"""An array for the rows, and one for the columns."""
ROUNDING = 2.0**-48
NEARLY_EXACT, SWAMPING = 2.0**-40, 2.0**32


def of_staircase(
    precision: Precision, given: Any, taken: Any, shares: tuple[float, float], power: float, cells: Any
) -> Verdict:
    """Judge a plan between points on a line.

    On a line, a convex cost of the distance is a Monge array. So prices that are tight along a staircase through the
    sorted points, and that suit both corners of any diagonal step, suit every pair.
    """
    shipped = np.zeros(given.masses.size), np.zeros(taken.masses.size)
    objective = _along(given.points, taken.points, given.prices, taken.prices, power, *cells, *shipped)
    masses, prices = (given.masses, taken.masses), (given.prices, taken.prices)
    return _verdict(precision, objective, objective, shipped, masses, prices, shares)


def _verdict(
    precision: Precision,
    objective: float,
    size: float,
    shipped: BySide,
    masses: BySide,
    prices: BySide,
    shares: tuple[float, float],
) -> Verdict:
    worth, leeway, residual, is_balanced = _balances(shipped, masses, prices, shares, precision.tol)
    gap = max(abs(worth) - leeway, 0.0)
    share = gap / size if gap and size else np.inf if gap else 0.0
    is_closed = share <= precision.tol and size < np.inf
    bound = objective - gap if worth > 0 else objective + gap
    return Verdict(
        objective, size, bound, residual, share, max(residual, share), None, True, is_balanced, is_closed, 0, False
    )


@routine
def of_small_entropic(
    cost: np.ndarray,
    weight: float,
    masses: BySide,
    prices: BySide,
    shares: tuple[float, float],
    tol: float,
    plan: np.ndarray,
    shipped: BySide,
) -> tuple[float, float, float]:
    """Write the entropic plan that is best at the prices, and judge it.

    Return its objective, or NaN if it is not proved; its bound; and the residual.
    """
    sent = shipped[0]
    received = shipped[1]
    objective = 0.0
    total = 0.0
    per = 1 / weight
    is_valid = True
    received[:] = 0
    columns = prices[1]
    for i in range(sent.size):
        row = cost[i]
        out = plan[i]
        price = prices[0][i]
        own = 0.0
        for j in range(out.size):
            out[j] = amount = exp((price - columns[j] - row[j]) * per)
            own = add_in_lanes(own, amount)
            received[j] = received[j] + amount
            is_valid &= row[j] > -np.inf
        sent[i] = own
        objective = objective + price * own
        total = total + own
    for j in range(received.size):
        objective -= columns[j] * received[j]
    objective -= weight * total
    worth, leeway, residual, is_balanced = _balances(shipped, masses, prices, shares, tol)
    gap = max(abs(worth) - leeway, 0.0)
    is_proved = is_valid and is_balanced and gap <= tol * max(abs(objective), weight * total) < np.inf
    return objective if is_proved else np.nan, objective - (gap if worth > 0 else -gap), residual


@routine
def of_small_unbalanced(
    cost: np.ndarray,
    entropy: float,
    amounts: BySide,
    weights: BySide,
    prices: BySide,
    tol: float,
    plan: np.ndarray,
    shipped: BySide,
    wanted: BySide,
) -> tuple[float, float, float]:
    """Do as `of_small_entropic` for soft amounts. The plan must ship what each node wants at its price."""
    is_valid = True
    for side in range(2):
        for k in range(amounts[side].size):
            amount, weight = amounts[side][k], weights[side][k]
            exponent = (2 * side - 1) * prices[side][k] / weight if amount else 0.0
            is_valid &= 0 <= amount < np.inf and weight > 0 and exponent < 60
            wanted[side][k] = amount * exp(exponent)
    objective, bound, _ = of_small_entropic(cost, entropy, wanted, prices, (1.0, 1.0), tol, plan, shipped)
    paid = missed = scale = 0.0
    for side in range(2):
        for k in range(amounts[side].size):
            amount, weight, own = amounts[side][k], weights[side][k], shipped[side][k]
            scale = max(scale, own)
            if amount and weight < np.inf:
                step = (own - amount) / amount  # Near the amount, the divergence's terms would cancel.
                near, far = step**2 * (0.5 - step / 6 + step**2 / 12), (1 + step) * math.log1p(step) - step
                paid += weight * amount * (near if abs(step) < 1e-4 else far if step > -1 else 1.0)
                is_valid &= weight * (own - wanted[side][k]) ** 2 <= tol * entropy * own * wanted[side][k] / 4
            else:
                missed = max(missed, abs(own - amount))
                shipped[side][k] = amount
    return objective + paid if is_valid else np.nan, bound + paid, missed / scale if missed else 0.0


@routine
def of_small_balance(
    matrix: np.ndarray,
    masses: BySide,
    prices: BySide,
    shares: tuple[float, float],
    tol: float,
    plan: np.ndarray,
    shipped: BySide,
) -> tuple[float, float, float]:
    """Write the table that is nearest to the matrix at the prices, and judge it as `of_small_entropic` does."""
    sent, received = shipped
    rows, columns = prices
    factors = plan[-1]  # The last row is written last, each cell after its factor has been read.
    for j in range(columns.size):
        factors[j] = exp(-columns[j]) if masses[1][j] else 0.0
    received[:] = 0
    objective = prior = total = 0.0
    is_valid = True
    for i in range(sent.size):
        row = matrix[i]
        out = plan[i]
        factor = exp(rows[i]) if masses[0][i] else 0.0
        own = 0.0
        for j in range(out.size):
            is_valid &= row[j] >= 0
            prior = add_in_lanes(prior, row[j])
            out[j] = amount = row[j] * factor * factors[j]
            own = add_in_lanes(own, amount)
            received[j] = received[j] + amount
        is_valid &= abs(rows[i]) < 200 or not masses[0][i]  # Then no product of factors has underflowed.
        sent[i] = own
        objective += rows[i] * own
        total += own
    for j in range(received.size):
        is_valid &= abs(columns[j]) < 200 or not masses[1][j]
        objective -= columns[j] * received[j]
    objective = max(objective + (prior - total), 0.0)
    worth, leeway, residual, is_balanced = _balances(shipped, masses, prices, shares, tol)
    gap = max(abs(worth) - leeway, 0.0)
    is_proved = is_valid and is_balanced and gap <= tol * (prior + total) < np.inf
    return objective if is_proved else np.nan, objective - (gap if worth > 0 else -gap), residual


@routine
def of_small_plan(
    cost: np.ndarray,
    masses: BySide,
    prices: BySide,
    shares: tuple[float, float],
    tol: float,
    plan: np.ndarray,
    shipped: BySide,
) -> tuple[float, float, float]:
    """Judge a plan for linear costs.

    Return the objective, or NaN unless proved to rounding; its bound; and the residual.

    No reduced cost may be negative, but for its own rounding. Prices far above a paid or negative cost could hide a
    better plan in theirs, so they prove nothing here. A `tol` of 0 asks for no error at all.
    """
    sent = shipped[0]
    received = shipped[1]
    columns = prices[1]
    objective = 0.0
    size = 0.0
    gap = 0.0
    received[:] = 0
    is_sound = True
    top = 0.0
    finest = np.inf
    for i in range(sent.size):
        row = cost[i]
        out = plan[i]
        price = prices[0][i]
        sent[i] = 0.0
        for j in range(out.size):
            reduced = row[j] + columns[j] - price
            if out[j] != 0 or row[j] < 0 or not 0 <= reduced < np.inf:
                reduced *= abs(reduced) > ROUNDING / 8 * (abs(row[j]) + abs(columns[j]) + abs(price))
                is_sound &= out[j] >= 0 and 0 <= reduced < np.inf
                sent[i], received[j], gap = sent[i] + out[j], received[j] + out[j], gap + reduced * out[j]
                objective, size = objective + row[j] * out[j], size + abs(row[j]) * out[j]
                top = max(top, abs(price), abs(columns[j]))
                finest = min(finest, abs(row[j]) if row[j] else np.inf)
    worth, leeway, residual, is_balanced = _balances(shipped, masses, prices, shares, tol)
    gap += max(abs(worth) - leeway, 0.0)
    is_fine = tol == 0 or top <= min(SWAMPING * finest, SWAMPING**0.5 * size / sent.sum())
    is_proved = is_sound and is_balanced and is_fine and gap <= min(tol, NEARLY_EXACT) * size < np.inf
    return objective if is_proved else np.nan, objective - gap, residual


@kernel
def _balances(
    shipped: BySide, masses: BySide, prices: BySide, shares: tuple[float, float], tol: float
) -> tuple[float, float, float, bool]:
    """Return the worth of the imbalances and its rounding, the residual, and whether every node balances."""
    worth = leeway = scale = worst = residual = 0.0
    is_balanced = True
    for side in range(2):
        for k in range(masses[side].size):
            mass = masses[side][k] * shares[side]
            price = prices[side][k]
            excess = shipped[side][k] - mass
            worth += -price * excess if side else price * excess
            leeway += abs(price) * min(SUM_ERROR * mass, abs(excess))
            is_balanced &= abs(excess) <= np.sqrt(tol) * mass
            scale, worst = max(scale, mass), max(worst, abs(excess))
            residual = max(residual, abs(shipped[side][k] - masses[side][k]))
    return worth, leeway, residual / scale if residual else 0.0, is_balanced and worst <= tol * scale


@helper
def _reduced(x: float, y: float, power: float, row_price: float, column_price: float) -> tuple[float, float, float]:
    """Return a pair's cost, its reduced cost, and the rounding of that."""
    cost = abs(x - y)
    cost = cost * cost if power == 2 else cost if power == 1 else cost**power
    return cost, cost - (row_price - column_price), ROUNDING * (cost + abs(row_price) + abs(column_price))


@kernel
def _along(
    x: np.ndarray, y: np.ndarray, u: np.ndarray, p: np.ndarray, power: float, rows: np.ndarray, columns: np.ndarray,
    amounts: np.ndarray, sent: np.ndarray, received: np.ndarray,
) -> float:  # fmt: skip
    """Check each cell of the staircase, and add up what is shipped.

    Return the objective, or NaN if anything is amiss.
    """
    objective = 0.0
    last = rows.size - 1
    is_sound = power >= 1 and rows[0] == columns[0] == 0 and rows[last] == x.size - 1 and columns[last] == y.size - 1
    for k in range(rows.size):
        i = rows[k]
        j = columns[k]
        above = rows[max(k - 1, 0)]
        left = columns[max(k - 1, 0)]
        if not (is_sound and above <= i <= min(above + 1, x.size - 1) and left <= j <= min(left + 1, y.size - 1)):
            return np.nan
        cost, reduced, rounding = _reduced(x[i], y[j], power, u[i], p[j])
        is_sound = abs(reduced) <= rounding and amounts[k] >= 0 and x[above] <= x[i] and y[left] <= y[j]
        for corner in range(2 if i > above and j > left else 0):
            row, column = (above, j) if corner else (i, left)
            _, reduced, own = _reduced(x[row], y[column], power, u[row], p[column])
            is_sound &= reduced >= -(own + rounding)
        objective = objective + cost * amounts[k]
        sent[i] = sent[i] + amounts[k]
        received[j] = received[j] + amounts[k]
    return objective if is_sound else np.nan
