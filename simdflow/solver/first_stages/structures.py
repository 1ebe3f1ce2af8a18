"""Solves a transport problem by the structure that the plan has found in it. Where that ends with no proof, and no
limit was reached, the general methods take over."""

import math
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from simdflow.answers import OPTIMAL, Certificate
from simdflow.errors import LimitError
from simdflow.kernels import host
from simdflow.kernels.computed import Computed, Scattered
from simdflow.kernels.contents import is_whole, largest
from simdflow.methods.serial import lattice_sinkhorn, staircase
from simdflow.methods.watch import Watch
from simdflow.models.precision import Granted, Precision, coarsest_float, tolerance
from simdflow.options import Options
from simdflow.problems import Assignment, Transport, clouds
from simdflow.problems.precision import precision_of
from simdflow.problems.sparse import Pattern, is_sparse
from simdflow.proof.network import structured
from simdflow.proof.verdict import Verdict
from simdflow.results.plans import Plan
from simdflow.results.solutions import last_row, partly
from simdflow.solver import failures as result
from simdflow.solver.assignment import solve as matchings
from simdflow.solver.driver import drive_serial
from simdflow.solver.failures import Failure, Result
from simdflow.solver.first_stages import small_transport


def solve(structure: str, problem: Transport, options: Options) -> Result | None:
    with np.errstate(all="ignore"):
        if structure == "small":
            solution = small_transport.solve_batch(problem, options)
            return None if solution is None else (solution, None)
        return {"line": _on_a_line, "pairs": _as_pairs, "lattice": _on_a_lattice}[structure](problem, options)


def _on_a_line(problem: Transport, options: Options) -> Result | None:
    cloud, precision = problem.cost, precision_of(problem, host(), options.tol)
    masses, orders, lines = _masses(problem), [], []
    if (shares := _shares(masses, precision)) is None:
        return None
    for points, amounts in zip((cloud.x, cloud.y), masses, strict=True):
        points = points.ravel().astype(float)
        order = None if (points[1:] >= points[:-1]).all() else np.argsort(points)
        lines.append(staircase.Line(_picked(points, order), _picked(amounts, order), np.empty(points.size)))
        orders.append(order)
    size = masses[0].size + masses[1].size
    cells = staircase.Staircase(np.empty(size, np.int32), np.empty(size, np.int32), np.empty(size))
    count = staircase.climb(*lines, shares, cloud.power, cells)
    rows, columns, amounts = found = cells.rows[:count], cells.columns[:count], cells.amounts[:count]
    verdict = structured.of_staircase(precision, lines[0], lines[1], shares, cloud.power, found)
    if not (verdict.balances and verdict.gap_closed):
        return None

    prices = [line.prices for line in lines]
    for side, order in enumerate(orders):
        if order is not None:
            prices[side] = np.empty(order.size)
            prices[side][order] = lines[side].prices
    if orders[0] is None and orders[1] is None:
        plan = csr_array((amounts, columns, np.bincount(rows + 1).cumsum(dtype=np.int32)), cloud.shape)
    else:
        ends = (ids if order is None else order[ids] for ids, order in zip((rows, columns), orders, strict=True))
        plan = csr_array((amounts, tuple(ends)), cloud.shape)
    if not amounts.all():
        plan.eliminate_zeros()
    figures = _figures(verdict, precision) | {"iterations": count, "method": "north_west_corner", "plan": plan}
    return _solution(problem, figures, np.concatenate(prices), masses, Scattered(plan)), None


def _picked(values: np.ndarray, order: np.ndarray | None) -> np.ndarray:
    return values if order is None else values[order]


def _as_pairs(problem: Transport, options: Options) -> Result | None:
    """With as many rows as columns, all of one mass, each vertex is a matching. So it is an assignment problem."""
    cost, mass, (supply, demand) = problem.cost, np.ravel(problem.supply)[0].item(), (problem.supply, problem.demand)
    pairs = Assignment._shaped(cost, False, None, None, None)
    matching, failure = matchings.solve(pairs, options)
    if matching.status not in ("optimal", "limit"):
        return None
    is_integer = cost.dtype.kind != "f" and np.result_type(supply, demand).kind != "f" and matching.status == "optimal"
    mass, rows = mass if is_integer else float(mass), np.flatnonzero(matching.columns >= 0)
    if is_sparse(cost):
        cells = Pattern.of(cost)
        flow = mass * (matching.columns[cells.rows] == cells.columns)
    else:
        flow = np.zeros(cost.shape, np.int64 if is_integer else float)
        flow[rows, matching.columns[rows]] = mass
    tol = tolerance(options.tol, coarsest_float((cost, supply, demand)))
    figures = {name: getattr(matching, name) for name in ("status", "residual", "iterations", "method")}
    figures |= {name: mass * getattr(matching, name) for name in ("objective", "bound")}
    is_exact = matching.tol == 0 and (is_integer or (mass.is_integer() and mass < 2**24))
    figures["tol"] = 0.0 if is_exact else Granted(tol)
    is_long = matching.prices.dtype.kind == "i" and largest(matching.prices) >= 2**53  # a float would round these
    prices = matching.prices if is_integer or is_long else matching.prices.astype(float, copy=False)
    masses = (np.full(cost.shape[0], mass),) * 2
    return (
        (_solution(problem, figures, prices, masses, flow), failure)
        if math.isfinite(figures["objective"]) or failure
        else None
    )


def _on_a_lattice(problem: Transport, options: Options) -> Result | None:
    cost, weight, precision = (
        clouds.lattice(problem.cost),
        float(problem.entropy),
        precision_of(problem, host(), options.tol),
    )
    if cost is None or (shares := _shares(masses := _masses(problem), precision)) is None:
        return None
    watch, verdicts = Watch(options.time_limit, options.max_iterations, None), []
    guess = None if options.guess is None else np.asarray(options.guess, float)
    is_known = guess is not None and guess.shape == (sum(cost.shape),) and np.isfinite(guess).all()

    def proves(prices: tuple[np.ndarray, ...]) -> bool:
        verdicts.append(structured.of_entropic_lattice(precision, cost, weight, masses, prices, shares))
        return bool(verdicts[-1].status == OPTIMAL)

    even, start = (masses[0] * shares[0], masses[1] * shares[1]), guess[: cost.shape[0]] if is_known else None
    watch.begin("row_action")
    prices = drive_serial(lattice_sinkhorn.solve(cost, weight, even, start, precision.tol, proves, watch), watch)
    is_optimal = (bool(verdicts) and verdicts[-1].status == OPTIMAL) or proves(prices)
    if not (is_optimal or watch.limit_reached):
        return None
    figures = _figures(verdicts[-1], precision) | {"iterations": watch.iterations, "method": watch.method}
    solution = _solution(problem, figures, np.concatenate(prices), masses, _Entropic(cost, weight, *prices))
    cause = result.no_proof(watch, watch.iterations, float(verdicts[-1].residual), float(verdicts[-1].gap))
    return solution, Failure(LimitError, cause) if options.strict and not is_optimal else None


class _Entropic(Computed):
    """The best plan at these prices."""

    def __init__(self, cost: Computed, weight: float, by_row: np.ndarray, by_column: np.ndarray) -> None:
        self.cost, self.weight, self.prices, self.shape = cost, weight, (by_row, by_column), cost.shape

    def rows(self, start: int, stop: int) -> np.ndarray:
        tension = self.prices[0][start:stop, None] - self.prices[1]
        return np.exp((tension - self.cost.rows(start, stop)) / self.weight)


def _masses(problem: Transport) -> tuple[np.ndarray, ...]:
    sides = zip((problem.supply, problem.demand), problem.cost.shape, strict=True)
    return tuple(side.astype(float) if np.ndim(side) else np.full(count, float(side)) for side, count in sides)


def _shares(masses: tuple[np.ndarray, ...], precision: Precision) -> tuple[float, float] | None:
    """What brings each side to one total, as `balanced` does. None if they clash, or floats may round whole masses."""
    given, taken = float(masses[0].sum()), float(masses[1].sum())
    if not 0 < given + taken < np.inf or (given + taken > precision.largest_whole and all(map(is_whole, masses))):
        return None
    share = (given - taken) / (given + taken)
    if not abs(share) <= precision.mismatch or (share and all(map(is_whole, masses))):
        return None
    return 1 - share, 1 + share


def _figures(verdict: Verdict, precision: Precision) -> dict[str, Any]:
    status = "optimal" if verdict.balances and verdict.gap_closed else "limit"
    figures = {"objective": verdict.objective, "bound": verdict.bound, "residual": verdict.residual}
    return figures | {"status": status, "tol": Granted(precision.tol)}


def _solution(
    problem: Transport, figures: dict[str, Any], prices: np.ndarray, masses: tuple[np.ndarray, ...], flow: Any
) -> Plan:
    row = tuple(figures[name] for name in ("iterations", "objective", "bound", "residual"))
    parts = {"prices": prices, "problem": problem, "backend": host().name, "_rest": (_seldom_read, flow, masses, row)}
    return partly(Plan, figures | parts | ({"flow": flow} if type(flow) is np.ndarray else {}))


def _seldom_read(flow: Any, masses: tuple[np.ndarray, ...], row: tuple[Any, ...]) -> dict[str, Any]:
    if isinstance(flow, Scattered) and not clouds.is_large(flow):
        flow = flow.rows(0, flow.shape[0])
    supply = np.concatenate([masses[0], 0 - masses[1]])
    direction = np.broadcast_to(np.zeros((), supply.dtype), flow.shape)
    certificate = Certificate(np.zeros(supply.size, bool), np.zeros_like(supply), direction)
    return {"flow": flow, "supply": supply, "certificate": certificate, "history": last_row(*row)}
