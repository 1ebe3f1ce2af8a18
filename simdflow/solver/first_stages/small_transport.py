"""Solves and proves small dense transport problems in one compiled call. It vouches only for an optimum."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from simdflow.answers import Certificate
from simdflow.kernels import host
from simdflow.kernels.numba.compiling import helper, kernel
from simdflow.kernels.numba.threads import spread
from simdflow.methods.serial import small_simplex
from simdflow.methods.serial.small_simplex import Tree
from simdflow.methods.serial.small_sinkhorn import scale
from simdflow.methods.watch import UNCOUNTED, Chunks, Watch, has_time
from simdflow.models.precision import Granted
from simdflow.options import Options
from simdflow.problems import Transport, batches
from simdflow.problems.families import is_absent
from simdflow.problems.precision import precision_of
from simdflow.proof.network.structured import of_small_entropic, of_small_plan
from simdflow.results.plans import Plan
from simdflow.results.solutions import last_row, partly
from simdflow.solver.driver import drive_serial

STEPS, OBJECTIVE, BOUND, RESIDUAL, IS_EXACT, FIGURES = range(6)
AIM = 1e-7  # float32's tolerance would leave a gradient rough, and these digits cost little
EXACT_SUMS = 2.0**50
CELLS_A_THREAD, CELLS_A_CHUNK = 1 << 13, 1 << 20


def solve_batch(problem: Transport, options: Options, solver: Callable[..., Any] | None = None) -> Plan | None:
    """The `solver` takes the members that are left. None if one of those has no optimum, or needs integers."""
    batch, (rows, columns) = problem._batch, problem.cost.shape[-2:]
    first = batches.member(problem, (0,) * len(batch)) if batch else problem  # it checks the shapes
    precision, count = precision_of(first, host(), options.tol), math.prod(batch)

    def by_member(values: Any, *own: int) -> tuple[np.ndarray, np.ndarray]:
        """The distinct ones, and which is each member's."""
        values = np.asarray(values)
        if values.shape == own or not values.ndim:  # broadcasting would take longer than a tiny solve
            return np.full((1, *own), values, float), np.zeros(count, np.int64)
        lead = values.shape[: max(values.ndim - len(own), 0)]
        which = np.broadcast_to(np.arange(math.prod(lead)).reshape(lead), batch).flatten()
        return np.require(np.broadcast_to(values, (*lead, *own)), float, ("C", "W")).reshape(-1, *own), which

    given = by_member(problem.cost, rows, columns), by_member(problem.supply, rows), by_member(problem.demand, columns)
    (weight, which), is_linear = by_member(problem.entropy, 1, 1), is_absent(problem.entropy)
    flow, prices, figures = (np.empty((count, *own)) for own in ((rows, columns), (rows + columns,), (FIGURES,)))
    weights = None if is_linear else weight.ravel()[which]
    data = *(part for pair in given for part in pair), weights, precision.tol, precision.mismatch

    def run(offset: int, start: int, stop: int) -> None:
        scratch = np.empty((3, 2 * (rows + columns))), Tree.blank(rows, columns) if is_linear else None
        _solve(*data, *scratch, flow, prices, figures, offset + start, offset + stop)

    def chunks() -> Chunks[int]:
        """Gives how many members it came to."""
        for offset in range(0, count, step := max(2, CELLS_A_CHUNK // (rows * columns))):
            if not (yield UNCOUNTED):
                return offset
            spread(functools.partial(run, offset), min(step, count - offset), 1 + CELLS_A_THREAD // (rows * columns))
        return count

    watch = Watch(options.time_limit, None, None)
    visited, statuses = drive_serial(chunks(), watch), np.full(count, "optimal")
    method = "network_simplex" if is_linear else "row_action"
    left = np.flatnonzero(np.isnan(figures[:visited, OBJECTIVE]))
    for done, k in enumerate(left):
        if solver is None:
            return None
        member = batches.member(problem, tuple(map(int, np.unravel_index(k, batch))))
        found = solver(member, options.within(watch.seconds_left, strict=False))[0]
        if found.status == "limit" and not drive_serial(has_time(), watch):
            statuses[left[done:]] = "limit"
            break
        if found.status != "optimal" or found.tol == 0:  # floats may not hold an exact answer
            return None
        flow[k], prices[k], method = found.flow, found.prices, max(method, found.method, key=len)
        figures[k] = found.iterations, found.objective, found.bound, found.residual, False

    statuses[visited:] = "limit"
    if watch.limit_reached:
        is_unsolved = statuses == "limit"
        flow[is_unsolved], prices[is_unsolved], figures[is_unsolved] = 0, 0, (0, np.nan, -np.inf, 1, False)
    is_exact = is_linear and bool(figures[:, IS_EXACT].all())
    is_integer = is_exact and np.result_type(problem.cost, problem.supply, problem.demand).kind != "f"
    dtype = np.int64 if is_integer else np.float64
    row: list[Any] = [figures[:, k].astype(kind) for k, kind in enumerate((np.int64, dtype, dtype, np.float64))]
    row = [column.reshape(batch) if batch else column.item() for column in row]
    flow, prices = flow.astype(dtype, copy=False), prices.astype(dtype, copy=False)
    parts = dict(zip(("iterations", "objective", "bound", "residual"), row, strict=True))
    parts |= {"flow": flow.reshape(*batch, rows, columns), "prices": prices.reshape(*batch, -1), "problem": problem}
    parts |= {"status": statuses.reshape(batch) if batch else "optimal", "method": method, "backend": host().name}
    rest = _seldom_read, [values[which].astype(dtype) for values, which in given[1:]], parts["flow"].shape, row
    return partly(Plan, parts | {"tol": 0.0 if is_exact else Granted(precision.tol), "_rest": rest})


def _seldom_read(masses: list[np.ndarray], shape: tuple[int, ...], row: list[Any]) -> dict[str, Any]:
    supply = np.concatenate([masses[0], 0 - masses[1]], axis=1).reshape(*shape[:-2], -1)
    certificate = Certificate(
        np.zeros(supply.shape, bool), np.zeros_like(supply), np.broadcast_to(supply.dtype.type(0), shape)
    )
    return {"supply": supply, "certificate": certificate, "history": last_row(*row)}


@helper
def _evened(masses: Any, mismatch: float, even: Any) -> tuple[float, bool]:
    """Brings both sides to one total. Gives the share by which they differ, or NaN if that is too much; and whether
    the masses are whole."""
    excess, lost, total, is_whole, is_valid = 0.0, 0.0, 0.0, True, True
    for side in range(2):
        for mass in masses[side]:
            # The sum is compensated, for one column would have to take up all its rounding.
            term, before = (1 - 2 * side) * mass, excess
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
            is_whole, top = is_whole & (np.floor(value) == value), max(top, abs(value))
    return is_whole, top


@kernel
def _solve(
    costs: np.ndarray, cost_of: np.ndarray, supplies: np.ndarray, supply_of: np.ndarray, demands: np.ndarray,
    demand_of: np.ndarray, weights: np.ndarray | None, tol: float, mismatch: float, scratch: np.ndarray,
    tree: Tree | None, flow: np.ndarray, prices: np.ndarray, figures: np.ndarray, start: int, stop: int,
) -> None:  # fmt: skip
    """One of `weights` and `tree` is None, and Numba compiles only the other's branch."""
    rows, columns = flow.shape[1:]
    even, shipped = _by_side(scratch[0], rows, columns), _by_side(scratch[1], rows, columns)
    for k in range(start, stop):
        cost, masses, result = costs[cost_of[k]], (supplies[supply_of[k]], demands[demand_of[k]]), figures[k]
        (share, is_whole), result[OBJECTIVE] = _evened(masses, mismatch, even), np.nan
        found, shares = _by_side(prices[k], rows, columns), (1 - share, 1 + share)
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
