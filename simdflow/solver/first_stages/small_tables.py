"""Solves and proves small transport and balancing problems in one compiled call. It vouches only for an optimum."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from simdflow.kernels.numba.compiling import helper, kernel
from simdflow.methods.serial import small_simplex, small_sinkhorn
from simdflow.methods.watch import Watch
from simdflow.options import Options
from simdflow.outcome import Outcome
from simdflow.problems import Balance, Soft, Transport, clouds
from simdflow.problems.families import is_absent
from simdflow.problems.precision import precision_on_host
from simdflow.problems.union import stored_costs
from simdflow.proof.network.structured import of_small_balance, of_small_entropic, of_small_plan, of_small_unbalanced
from simdflow.solver.first_stages import members
from simdflow.solver.first_stages.members import (
    BOUND,
    IS_EXACT,
    NEWTON_STEPS,
    OBJECTIVE,
    RESIDUAL,
    STEPS,
    by_member,
    place_in,
)

AIM = 1e-7  # float32's tolerance would leave a gradient rough, and these digits cost little
EXACT_SUMS = 2.0**50


def solve_transport(problem: Transport, options: Options, watch: Watch) -> Outcome | None:
    """Solve one transport problem, or each member of a batch."""
    cost = problem.cost
    if type(cost) is not np.ndarray:
        with np.errstate(all="ignore"):
            cost = stored_costs(cost) if problem.batch_shape else clouds.stored(cost)
        if not np.isfinite(cost).all():
            return None
    data = cost, problem.supply, problem.demand
    if is_absent(problem.entropy):
        is_integer = all(map(members.is_integer, data))
        return _solve(problem, options, watch, data, _solve_linear, "network_simplex", is_integer)
    weights = by_member(problem.entropy, problem.batch_shape, 1, 1)
    if problem.is_classical:
        return _solve(problem, options, watch, data, _solve_entropic, "row_action", False, weights)
    supply, demand = (side if isinstance(side, Soft) else Soft(side, np.inf) for side in data[1:])
    sides = zip((supply, demand), cost.shape[-2:], strict=True)
    own = (by_member(side.weight, problem.batch_shape, count) for side, count in sides)
    data = cost, supply.amount, demand.amount
    return _solve(problem, options, watch, data, _solve_unbalanced, "row_action", False, weights, *own)


def solve_balance(problem: Balance, options: Options, watch: Watch) -> Outcome | None:
    """Balance one table, or each member of a batch."""
    data = problem.matrix, problem.row_sums, problem.col_sums
    return _solve(problem, options, watch, data, _solve_balance, "row_action", False)


def _solve(
    problem: Any,
    options: Options,
    watch: Watch,
    data: tuple[Any, Any, Any],
    solve_members: Callable[..., None],
    method: str,
    is_integer: bool,
    *own: np.ndarray,
) -> Outcome | None:
    """`data` are the table and its two sides. `solve_members` is one of the kernels below, which also takes `own`."""
    batch = problem.batch_shape
    count = math.prod(batch)
    table, given, taken = data
    rows, columns = table.shape[-2:]
    limits = precision_on_host(problem, options.tol)
    flow = np.empty((count, rows, columns))
    prices = np.empty((count, rows + columns))
    shipped = np.empty((count, rows + columns))
    arguments = (
        by_member(table, batch, rows, columns),
        by_member(given, batch, rows),
        by_member(taken, batch, columns),
        members.guess_of(options, batch, rows + columns),
        (limits.tol, limits.mismatch),
        flow,
        prices,
        shipped,
        *own,
    )

    module = small_simplex if solve_members is _solve_linear else small_sinkhorn

    def solve_run(figures: np.ndarray, start: int, stop: int) -> None:
        space = np.empty(2 * (rows + columns) + module.space_for(rows, columns))
        solve_members(*arguments, space, figures, start, stop)

    figures = members.solve_all(solve_run, count, rows * columns, watch)
    return members.outcome_of(figures, batch, method, limits.tol, is_integer, flow=flow, prices=prices, supply=shipped)


@helper
def _evened(masses: Any, mismatch: float, even: Any) -> tuple[float, bool]:
    """Bring both sides to one total, in `even`.

    Return the share by which they differ, or NaN if that is too much; and whether the masses are whole.
    """
    excess, lost, total, is_whole, is_valid = 0.0, 0.0, 0.0, True, True
    for side in range(2):
        for mass in masses[side]:
            # The sum is compensated, for one column would have to take up all its rounding.
            term = (1 - 2 * side) * mass
            before = excess
            excess, total = before + term, total + mass
            lost += (before - excess) + term if abs(before) >= abs(term) else (term - excess) + before
            is_whole, is_valid = is_whole & (np.floor(mass) == mass), is_valid & (mass >= 0)
    share = (excess + lost) / total
    for side in range(2):
        for k in range(masses[side].size):
            even[side][k] = masses[side][k] * (1 + (2 * side - 1) * share)
    return share if is_valid and abs(share) <= (0 if is_whole else mismatch) else np.nan, is_whole


@helper
def _by_side(values: np.ndarray, rows: int, columns: int) -> tuple[np.ndarray, np.ndarray]:
    return values[:rows], values[rows : rows + columns]


@helper
def _whole_and_largest(cost: np.ndarray) -> tuple[bool, float]:
    is_whole, top = True, 1.0
    for row in cost:
        for value in row:
            is_whole = is_whole & (np.floor(value) == value)
            top = max(top, abs(value))
    return is_whole, top


@helper
def _open(masses: Any, guesses: np.ndarray, member: int, prices: np.ndarray, shipped: np.ndarray) -> bool:
    """Write what a member's nodes ship, and its first prices. Tell whether those are a caller's finite guess."""
    rows = masses[0].size
    is_warm = len(guesses) > 0
    for node in range(prices.size):
        shipped[node] = masses[0][node] if node < rows else 0 - masses[1][node - rows]
        prices[node] = guesses[place_in(guesses, member)][node] if len(guesses) else 0.0
        is_warm &= abs(prices[node]) < np.inf
    if not is_warm:
        prices[:] = 0
    return is_warm


@kernel
def _solve_linear(
    costs: np.ndarray, supplies: np.ndarray, demands: np.ndarray, guesses: np.ndarray, limits: tuple[float, float],
    flow: np.ndarray, prices: np.ndarray, shipped: np.ndarray, space: np.ndarray, figures: np.ndarray, start: int,
    stop: int,
) -> None:  # fmt: skip
    """Solve and prove the members from `start` to `stop`."""
    tol, mismatch = limits
    rows, columns = flow.shape[1:]
    even, sums = _by_side(space, rows, columns), _by_side(space[rows + columns :], rows, columns)
    tree = small_simplex.laid_out(space[2 * (rows + columns) :], rows, columns)
    for k in range(start, stop):
        cost = costs[place_in(costs, k)]
        masses = supplies[place_in(supplies, k)], demands[place_in(demands, k)]
        share, is_whole = _evened(masses, mismatch, even)
        is_whole, top = _whole_and_largest(cost) if is_whole else (False, 1.0)
        figures[k, OBJECTIVE] = np.nan
        if share != share or (is_whole and top * max(16 * (rows + columns), even[0].sum()) > EXACT_SUMS):
            continue
        _open(masses, guesses, k, prices[k], shipped[k])
        pivots = small_simplex.solve(cost, even[0], even[1], tree, flow[k], prices[k])
        if pivots != small_simplex.GAVE_UP:
            found = _by_side(prices[k], rows, columns)
            proved = of_small_plan(cost, masses, found, (1 - share, 1 + share), 0.0 if is_whole else tol, flow[k], sums)
            figures[k, OBJECTIVE], figures[k, BOUND], figures[k, RESIDUAL] = proved
            figures[k, STEPS], figures[k, IS_EXACT] = pivots, is_whole


@kernel
def _solve_entropic(
    costs: np.ndarray, supplies: np.ndarray, demands: np.ndarray, guesses: np.ndarray, limits: tuple[float, float],
    flow: np.ndarray, prices: np.ndarray, shipped: np.ndarray, weights: np.ndarray, space: np.ndarray,
    figures: np.ndarray, start: int, stop: int,
) -> None:  # fmt: skip
    """Solve and prove the members from `start` to `stop`. Those that share a cost and a weight share its kernel.

    The kernel is kept where the last member's plan will go.
    """
    tol, mismatch = limits
    rows, columns = flow.shape[1:]
    even, sums = _by_side(space, rows, columns), _by_side(space[rows + columns :], rows, columns)
    work = small_sinkhorn.laid_out(space[2 * (rows + columns) :], rows, columns)
    is_shared = len(costs) == len(weights) == 1
    for k in range(start, stop):
        cost, weight = costs[place_in(costs, k)], weights[place_in(weights, k)][0, 0]
        matrix = flow[stop - 1 if is_shared else k]
        if k == start or not is_shared:
            small_sinkhorn.exponentiate(cost, weight, work, matrix)
        masses = supplies[place_in(supplies, k)], demands[place_in(demands, k)]
        share, _ = _evened(masses, mismatch, even)
        figures[k, OBJECTIVE] = np.nan
        if share == share and 0 < weight < np.inf:
            is_warm = _open(masses, guesses, k, prices[k], shipped[k])
            found = _by_side(prices[k], rows, columns)
            steps = small_sinkhorn.scale(matrix, even, weight, min(tol / 8, AIM), is_warm, work, found)
            figures[k, STEPS], figures[k, NEWTON_STEPS] = steps
            proved = of_small_entropic(cost, weight, masses, found, (1 - share, 1 + share), tol, flow[k], sums)
            figures[k, OBJECTIVE], figures[k, BOUND], figures[k, RESIDUAL] = proved


@kernel
def _solve_unbalanced(
    costs: np.ndarray, supplies: np.ndarray, demands: np.ndarray, guesses: np.ndarray, limits: tuple[float, float],
    flow: np.ndarray, prices: np.ndarray, shipped: np.ndarray, entropies: np.ndarray, row_weights: np.ndarray,
    column_weights: np.ndarray, space: np.ndarray, figures: np.ndarray, start: int, stop: int,
) -> None:  # fmt: skip
    """Solve and prove the members from `start` to `stop`, whose amounts are soft."""
    tol = limits[0]
    rows, columns = flow.shape[1:]
    work = small_sinkhorn.laid_out(space[2 * (rows + columns) :], rows, columns)
    for k in range(start, stop):
        cost, entropy = costs[place_in(costs, k)], entropies[place_in(entropies, k), 0, 0]
        amounts = supplies[place_in(supplies, k)], demands[place_in(demands, k)]
        weights = row_weights[place_in(row_weights, k)], column_weights[place_in(column_weights, k)]
        figures[k, OBJECTIVE] = np.nan
        if 0 < entropy < np.inf:
            small_sinkhorn.exponentiate(cost, entropy, work, flow[k])
            is_warm = _open(amounts, guesses, k, prices[k], shipped[k])
            found, sums = _by_side(prices[k], rows, columns), _by_side(shipped[k], rows, columns)
            aim = min(tol / 8, AIM)
            figures[k, STEPS] = small_sinkhorn.scale_softly(
                flow[k], amounts, weights, entropy, aim, is_warm, work, found
            )
            wanted = _by_side(space, rows, columns)
            proved = of_small_unbalanced(cost, entropy, amounts, weights, found, tol, flow[k], sums, wanted)
            figures[k, OBJECTIVE], figures[k, BOUND], figures[k, RESIDUAL] = proved
            for j in range(columns):
                sums[1][j] = 0 - sums[1][j]


@kernel
def _solve_balance(
    matrices: np.ndarray, row_sums: np.ndarray, col_sums: np.ndarray, guesses: np.ndarray, limits: tuple[float, float],
    flow: np.ndarray, prices: np.ndarray, shipped: np.ndarray, space: np.ndarray, figures: np.ndarray, start: int,
    stop: int,
) -> None:  # fmt: skip
    """Balance and prove the members from `start` to `stop`. A table is its own kernel."""
    tol, mismatch = limits
    rows, columns = flow.shape[1:]
    even, sums = _by_side(space, rows, columns), _by_side(space[rows + columns :], rows, columns)
    work = small_sinkhorn.laid_out(space[2 * (rows + columns) :], rows, columns)
    for k in range(start, stop):
        matrix = matrices[place_in(matrices, k)]
        masses = row_sums[place_in(row_sums, k)], col_sums[place_in(col_sums, k)]
        share, _ = _evened(masses, mismatch, even)
        figures[k, OBJECTIVE] = np.nan
        if share == share:
            is_warm = _open(masses, guesses, k, prices[k], shipped[k])
            found = _by_side(prices[k], rows, columns)
            steps = small_sinkhorn.scale(matrix, even, 1.0, min(tol / 8, AIM), is_warm, work, found)
            figures[k, STEPS], figures[k, NEWTON_STEPS] = steps
            proved = of_small_balance(matrix, masses, found, (1 - share, 1 + share), tol, flow[k], sums)
            figures[k, OBJECTIVE], figures[k, BOUND], figures[k, RESIDUAL] = proved
