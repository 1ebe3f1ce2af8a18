"""Solves and proves small dense transport problems in one compiled call. It vouches only for an optimum."""

import functools
import math
from typing import Any, NamedTuple

import numpy as np

from simdflow.answers import LIMIT
from simdflow.kernels import host
from simdflow.kernels.numba.compiling import helper, kernel
from simdflow.kernels.numba.threads import spread
from simdflow.methods.serial import small_simplex
from simdflow.methods.serial.small_simplex import Tree
from simdflow.methods.serial.small_sinkhorn import scale
from simdflow.methods.watch import UNCOUNTED, Chunks, Watch
from simdflow.models.precision import Granted
from simdflow.options import Options
from simdflow.outcome import Outcome, Summary
from simdflow.problems import Transport
from simdflow.problems.families import is_absent
from simdflow.problems.precision import precision_of
from simdflow.proof.network.structured import of_small_entropic, of_small_plan
from simdflow.solver.driver import drive_serial

STEPS, OBJECTIVE, BOUND, RESIDUAL, IS_EXACT, FIGURES = range(6)
AIM = 1e-7  # float32's tolerance would leave a gradient rough, and these digits cost little
EXACT_SUMS = 2.0**50
CELLS_A_THREAD, CELLS_A_CHUNK = 1 << 13, 1 << 20


def solve(problem: Transport, options: Options, watch: Watch) -> Outcome | None:
    """Solve one problem, or each member of a batch. Return None if a single problem is not proved."""
    batch = problem.batch_shape
    rows, columns = problem.cost.shape[-2:]
    count = math.prod(batch)
    first = problem.member((0,) * len(batch)) if batch else problem  # This checks the shapes.
    precision = precision_of(first, host(), options.tol)
    is_linear = is_absent(problem.entropy)

    costs = _by_member(problem.cost, batch, rows, columns)
    supplies = _by_member(problem.supply, batch, rows)
    demands = _by_member(problem.demand, batch, columns)
    weights = None if is_linear else _by_member(problem.entropy, batch, 1, 1).for_each().ravel()
    flow = np.empty((count, rows, columns))
    prices = np.empty((count, rows + columns))
    figures = np.full((count, FIGURES), np.nan)
    data = *costs, *supplies, *demands, weights, precision.tol, precision.mismatch

    def solve_some(offset: int, start: int, stop: int) -> None:
        scratch = np.empty((3, 2 * (rows + columns)))
        tree = Tree.blank(rows, columns) if is_linear else None
        _solve(*data, scratch, tree, flow, prices, figures, offset + start, offset + stop)

    def solve_in_chunks() -> Chunks[None]:
        for offset in range(0, count, step := max(2, CELLS_A_CHUNK // (rows * columns))):
            if not (yield UNCOUNTED):
                return
            fewest = 1 + CELLS_A_THREAD // (rows * columns)
            spread(functools.partial(solve_some, offset), min(step, count - offset), fewest)

    drive_serial(solve_in_chunks(), watch)
    is_left = np.isnan(figures[:, OBJECTIVE])
    if is_left.any():
        if not batch:
            return None
        flow[is_left], prices[is_left], figures[is_left] = 0, 0, (0, np.nan, -np.inf, 1, False)

    is_exact = is_linear and bool(figures[:, IS_EXACT].all())
    is_integer = is_exact and np.result_type(problem.cost, problem.supply, problem.demand).kind != "f"
    dtype = np.int64 if is_integer else np.float64

    def figure(values: np.ndarray, dtype: type) -> Any:
        return values.astype(dtype).reshape(batch) if batch else values.astype(dtype).item()

    supply = np.concatenate([supplies.for_each(), 0 - demands.for_each()], axis=1)
    return Outcome(
        status=figure(is_left * LIMIT, np.int32),
        objective=figure(figures[:, OBJECTIVE], dtype),
        bound=figure(figures[:, BOUND], dtype),
        residual=figure(figures[:, RESIDUAL], np.float64),
        iterations=figure(figures[:, STEPS], np.int64),
        prices=prices.astype(dtype, copy=False).reshape(*batch, -1),
        flow=flow.astype(dtype, copy=False).reshape(*batch, rows, columns),
        supply=supply.astype(dtype, copy=False).reshape(*batch, -1),
        summary=Summary(
            method="network_simplex" if is_linear else "row_action",
            backend=host().name,
            tol=0.0 if is_exact else Granted(precision.tol),
        ),
    )


class Distinct(NamedTuple):
    """One argument of a batch. What the members share is stored once."""

    values: np.ndarray
    of_member: np.ndarray
    """The place in `values` of each member's array."""

    def for_each(self) -> np.ndarray:
        return self.values[self.of_member]


def _by_member(values: Any, batch: tuple[int, ...], *own: int) -> Distinct:
    """Convert an argument to floats. `own` is the shape of one member's array."""
    values = np.asarray(values)
    if values.shape == own or not values.ndim:  # Broadcasting would take longer than a tiny solve.
        return Distinct(np.full((1, *own), values, float), np.zeros(math.prod(batch), np.int64))
    lead = values.shape[: max(values.ndim - len(own), 0)]
    which = np.broadcast_to(np.arange(math.prod(lead)).reshape(lead), batch).flatten()
    return Distinct(np.require(np.broadcast_to(values, (*lead, *own)), float, ("C", "W")).reshape(-1, *own), which)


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


@kernel
def _solve(
    costs: np.ndarray, cost_of: np.ndarray, supplies: np.ndarray, supply_of: np.ndarray, demands: np.ndarray,
    demand_of: np.ndarray, weights: np.ndarray | None, tol: float, mismatch: float, scratch: np.ndarray,
    tree: Tree | None, flow: np.ndarray, prices: np.ndarray, figures: np.ndarray, start: int, stop: int,
) -> None:  # fmt: skip
    """Solve and prove the members from `start` to `stop`. One that is not proved gets an objective of NaN.

    One of `weights` and `tree` is None, and Numba compiles only the other's branch.
    """
    rows, columns = flow.shape[1:]
    even, shipped = _by_side(scratch[0], rows, columns), _by_side(scratch[1], rows, columns)
    for k in range(start, stop):
        cost = costs[cost_of[k]]
        masses = (supplies[supply_of[k]], demands[demand_of[k]])
        result = figures[k]
        (share, is_whole) = _evened(masses, mismatch, even)
        result[OBJECTIVE] = np.nan
        found = _by_side(prices[k], rows, columns)
        shares = (1 - share, 1 + share)
        if share != share:
            continue
        if weights is not None and 0 < weights[k] < np.inf:
            aim = min(tol / 8, AIM)
            result[STEPS] = scale(cost, even[0], even[1], weights[k], aim, flow[k], scratch[2], found[0], found[1])
            proved = of_small_entropic(cost, weights[k], masses, found, shares, tol, flow[k], shipped)
            result[OBJECTIVE], result[BOUND], result[RESIDUAL] = proved
        if tree is not None:
            is_whole, top = _whole_and_largest(cost) if is_whole else (False, 1.0)
            if is_whole and top * max(16 * (rows + columns), even[0].sum()) > EXACT_SUMS:
                continue
            result[STEPS] = small_simplex.solve(cost, even[0], even[1], tree, flow[k], prices[k])
            if result[STEPS] != small_simplex.GAVE_UP:
                proved = of_small_plan(cost, masses, found, shares, 0.0 if is_whole else tol, flow[k], shipped)
                (result[OBJECTIVE], result[BOUND], result[RESIDUAL]), result[IS_EXACT] = proved, is_whole
