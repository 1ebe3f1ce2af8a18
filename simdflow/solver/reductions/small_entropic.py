"""Solves and proves small entropic transport problems in one compiled call. It vouches only for an optimum."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from simdflow.kernels import host
from simdflow.kernels.numba.compiling import kernel
from simdflow.kernels.numba.threads import spread
from simdflow.methods.serial.small_scaling import scale
from simdflow.options import Options
from simdflow.problems import Transport, batches
from simdflow.problems.network import Granted, precision_of
from simdflow.problems.plan import Plan
from simdflow.proof.structured import of_small_entropic
from simdflow.solution import Certificate, last_row, partly

SWEEPS, OBJECTIVE, BOUND, RESIDUAL, FIGURES = range(5)
AIM = 1e-7  # float32's tolerance would leave a gradient rough, and these digits cost little
CELLS_A_THREAD, CELLS_A_CHUNK = 1 << 13, 1 << 20


def solve_batch(problem: Transport, options: Options, solver: Callable[..., Any] | None = None) -> Plan | None:
    """The `solver` takes the members that are left. None if one of those has no optimum."""
    batch, (rows, columns) = problem._batch, problem.cost.shape[-2:]
    first = batches.member(problem, (0,) * len(batch)) if batch else problem  # it checks the shapes
    precision, count = precision_of(first, host(), options.tol), math.prod(batch)

    def by_member(values: Any, *own: int) -> tuple[np.ndarray, np.ndarray]:
        """The distinct ones, and which is each member's."""
        values = np.asarray(values)
        lead = values.shape[: max(values.ndim - len(own), 0)]
        which = np.broadcast_to(np.arange(math.prod(lead)).reshape(lead), batch).flatten()
        return np.require(np.broadcast_to(values, (*lead, *own)), float, ("C", "W")).reshape(-1, *own), which

    given = by_member(problem.cost, rows, columns), by_member(problem.supply, rows), by_member(problem.demand, columns)
    weight, which = by_member(problem.entropy, 1, 1)
    flow, prices, figures = (np.empty((count, *own)) for own in ((rows, columns), (rows + columns,), (FIGURES,)))
    data = *(part for pair in given for part in pair), weight.ravel()[which], precision.tol, precision.mismatch

    def run(offset: int, start: int, stop: int) -> None:
        _solve(*data, np.empty((3, 2 * (rows + columns))), flow, prices, figures, offset + start, offset + stop)

    for offset in range(0, count, step := max(2, CELLS_A_CHUNK // (rows * columns))):  # Ctrl-C acts between these
        spread(functools.partial(run, offset), min(step, count - offset), 1 + CELLS_A_THREAD // (rows * columns))
    method = "row_action"
    for k in np.flatnonzero(np.isnan(figures[:, OBJECTIVE])):
        if solver is None:
            return None
        found = solver(
            batches.member(problem, tuple(map(int, np.unravel_index(k, batch)))),
            dataclasses.replace(options, strict=False),
        )[0]
        if found.status != "optimal":
            return None
        flow[k], prices[k], method = found.flow, found.prices, max(method, found.method, key=len)
        figures[k] = found.iterations, found.objective, found.bound, found.residual

    row = [column.reshape(batch) if batch else column.item() for column in (figures[:, 0].astype(int), *figures.T[1:])]
    parts = dict(zip(("iterations", "objective", "bound", "residual"), row, strict=True))
    parts |= {"flow": flow.reshape(*batch, rows, columns), "prices": prices.reshape(*batch, -1), "problem": problem}
    parts |= {"status": np.full(batch, "optimal") if batch else "optimal", "method": method, "backend": host().name}
    rest = _seldom_read, [values[which] for values, which in given[1:]], parts["flow"].shape, row
    return partly(Plan, parts | {"tol": Granted(precision.tol), "_rest": rest})


def _seldom_read(masses: list[np.ndarray], shape: tuple[int, ...], row: list[Any]) -> dict[str, Any]:
    supply = np.concatenate([masses[0], 0 - masses[1]], axis=1).reshape(*shape[:-2], -1)
    certificate = Certificate(np.zeros(supply.shape, bool), np.zeros_like(supply), np.broadcast_to(0.0, shape))
    return {"supply": supply, "certificate": certificate, "history": last_row(*row)}


@kernel
def _solve(
    costs: np.ndarray, cost_of: np.ndarray, supplies: np.ndarray, supply_of: np.ndarray, demands: np.ndarray,
    demand_of: np.ndarray, weights: np.ndarray, tol: float, mismatch: float, scratch: np.ndarray, flow: np.ndarray,
    prices: np.ndarray, figures: np.ndarray, start: int, stop: int,
) -> None:  # fmt: skip
    rows, columns = flow.shape[1:]
    for k in range(start, stop):
        cost, masses, result = costs[cost_of[k]], (supplies[supply_of[k]], demands[demand_of[k]]), figures[k]
        given, taken, is_whole, result[OBJECTIVE] = 0.0, 0.0, True, np.nan
        for side in range(2):
            for mass in masses[side]:
                given, taken, is_whole = (
                    given + mass * (1 - side),
                    taken + mass * side,
                    is_whole & (np.floor(mass) == mass),
                )
        share = (given - taken) / (given + taken)
        if not (abs(share) <= (0 if is_whole else mismatch) and 0 < weights[k] < np.inf):
            continue
        even, shipped = (
            (scratch[0][:rows], scratch[0][rows : rows + columns]),
            (scratch[1][:rows], scratch[1][rows : rows + columns]),
        )
        for side in range(2):
            for line in range(masses[side].size):
                even[side][line] = masses[side][line] * (1 + (2 * side - 1) * share)
        found = prices[k][:rows], prices[k][rows:]
        result[SWEEPS] = scale(
            cost, even[0], even[1], weights[k], min(tol / 8, AIM), flow[k], scratch[2], found[0], found[1]
        )
        proved = of_small_entropic(cost, weights[k], masses, found, (1 - share, 1 + share), tol, flow[k], shipped)
        result[OBJECTIVE], result[BOUND], result[RESIDUAL] = proved
