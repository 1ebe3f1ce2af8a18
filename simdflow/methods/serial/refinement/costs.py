"""Iterative refinement of the costs: a few solves with int64 costs give the exact optimum for any.

The first solve rounds the costs to a unit in which they fit. Each later one works on the reduced costs, in a finer
unit. The prices are kept the highest that prove the flow and are at most 0. Those move by no more than the number of
nodes times the rounding, so a reduced cost far beyond that keeps its sign, and may be clipped. Such prices are also no
larger than the costs in use explain, so an unused big-M swamps nothing.
"""

import importlib
from typing import Any, NamedTuple

import numpy as np

from simdflow.answers import INFEASIBLE, LIMIT, OPTIMAL
from simdflow.kernels import backend, effort
from simdflow.kernels.contents import is_whole, largest
from simdflow.methods.bulk.common.scales import typical_size
from simdflow.methods.protocol import Hint
from simdflow.methods.serial.flow import network_simplex, spanning
from simdflow.methods.serial.flow.residual import (
    GAVE_UP,
    OPEN,
    Attempt,
    IntegerAnswer,
    IntegerNetwork,
    Residual,
    measure,
    movable_arcs,
)
from simdflow.methods.serial.refinement.amounts import Amounts, Refined
from simdflow.methods.serial.refinement.fixed_point import FixedPoint, Sum, exponent_for
from simdflow.methods.serial.refinement.task import Task
from simdflow.methods.watch import Chunks

ROUGH_COSTS = 1 << 24  # finer costs would only add phases to a solve that the simplex method finishes
FOR_A_BASIS, FOR_PRICING = 64, 256  # the fineness of such a solve: prices that choose candidate arcs need more


class Solved(NamedTuple):
    refined: Refined
    prices: np.ndarray


def module_of(settings: Any) -> Any:
    """A serial method's module has `solve(settings, attempt)` and `cost_limit(nodes)`."""
    return importlib.import_module(f"simdflow.methods.serial.flow.{settings.name}")


def solve(task: Task, amounts: Amounts, cost: np.ndarray, hint: Hint) -> Chunks[Solved]:
    nodes, settings = amounts.network.supply.size, task.settings
    flow, prices = amounts.first_flow(cost, hint), hint.prices
    if task.finisher is not None:
        limit = module_of(settings).cost_limit(nodes)
        exact = task.whole and not task.vertex and amounts.complete and (largest(cost) < limit or limit > 64 * nodes)
        if exact:
            solved = yield from _by_levels(task, settings, amounts, cost, flow, prices)
        else:
            top = float(typical_size(backend("numpy"), cost.astype(np.float64)))
            rough = cost if largest(cost) <= top else np.clip(cost, -1024 * top, 1024 * top)
            solved = yield from _by_levels(
                task, settings, amounts, rough, flow, prices, max(2, min(limit, ROUGH_COSTS))
            )
        status = solved.refined.outcome.status
        if status == LIMIT or (exact and status != GAVE_UP) or (task.rough and status == OPTIMAL):
            return solved
        if status == INFEASIBLE and amounts.complete:
            return solved
        if status == OPTIMAL:
            effort.finish()
        if status != GAVE_UP:
            flow, prices = solved.refined.first_flow, solved.prices
        settings = task.finisher
    return (yield from _by_levels(task, settings, amounts, cost, flow, prices))


def _by_levels(
    task: Task, settings: Any, amounts: Amounts, cost: np.ndarray, flow: np.ndarray, hint: np.ndarray | None,
    rough_limit: int | None = None,
) -> Chunks[Solved]:  # fmt: skip
    """With `rough_limit`, makes only one solve, on costs and amounts as first rounded."""
    nodes, (tail, head) = amounts.network.supply.size, amounts.ends
    method, whole = module_of(settings), is_whole(cost)
    limit = rough_limit or method.cost_limit(nodes)
    fixed = FixedPoint.of(cost, exponent_for(largest(cost), limit, whole), limit)
    ceiling, total = FixedPoint(np.zeros(nodes, np.int64), None, fixed.exponent), Sum()
    tempting = bool(((cost < 0) & amounts.open[1]).any() or ((cost > 0) & amounts.open[0]).any())
    first, moved = True, np.zeros(nodes)
    fineness = 0 if rough_limit is None else FOR_PRICING if task.rough else FOR_A_BASIS

    def solver(
        network: IntegerNetwork, flow: np.ndarray, prices: np.ndarray | None, exponent: int | None
    ) -> Chunks[IntegerAnswer]:
        def report(flow: np.ndarray, prices: np.ndarray) -> None:
            if first and exponent is not None:
                objective, bound, residual = measure(network, flow, prices)
                objective, bound = np.ldexp([objective, bound], exponent + fixed.exponent)
                task.watch.record(objective, bound, residual)

        task.watch.begin(settings.name)
        attempt = Attempt(network, flow, prices, task.watch, report, fineness, task.may_give_up)
        outcome: IntegerAnswer = yield from method.solve(settings, attempt)
        if attempt.may_give_up and outcome.status == OPTIMAL:  # nothing will finish for it
            effort.finish()
            return (yield from network_simplex.on_a_vertex(attempt, outcome))
        return outcome

    while True:
        padding = _padding(fixed, amounts) if tempting else 0
        start = None if hint is None else _start_prices(hint, moved, fixed.exponent, limit)
        refined = yield from amounts.solve(
            solver, fixed.whole + padding if tempting else fixed.whole, flow, start, once=rough_limit is not None
        )
        prices = refined.outcome.prices
        goes_on = refined.outcome.status == OPTIMAL and rough_limit is None
        if goes_on and not (task.whole and first and fixed.rest is None):
            prices = _highest_prices(refined, ceiling.whole)
        total.add(prices - prices[-1] if task.rooted else prices, fixed.exponent)
        if not goes_on or fixed.rest is None:
            return Solved(refined, total.value())

        rounding = largest(fixed.rest - np.ldexp(padding, fixed.exponent))
        finer = min(exponent_for(rounding, limit, whole, 8 * nodes), fixed.exponent - 1)
        if hint is None or np.ldexp(1.0, fixed.exponent) < 1e-7 * largest(hint - hint.max()):
            hint, moved = np.zeros(nodes), np.zeros(nodes)  # this level's prices are now the better guess
        elif hint.any():
            moved = moved + np.ldexp(prices, fixed.exponent)
        fixed = fixed._replace(whole=fixed.whole + prices[head] - prices[tail]).finer(finer, limit)
        ceiling = ceiling._replace(whole=ceiling.whole - prices).finer(finer, limit)
        first, flow = False, refined.first_flow


def _padding(fixed: FixedPoint, amounts: Amounts) -> np.ndarray | int:
    """Rounds an open arc's cost against its open way, so that rounding makes no cycle unbounded."""
    if fixed.rest is None:
        return 0
    return (amounts.open[1] & (fixed.rest > 0)).astype(np.int64) - (amounts.open[0] & (fixed.rest < 0))


def _start_prices(hint: np.ndarray, moved: np.ndarray, exponent: int, limit: int) -> np.ndarray:
    prices = hint - moved if moved.any() else hint
    return FixedPoint.of(prices - prices.max() if prices.size else prices, exponent, min(OPEN, limit * hint.size)).whole


def _highest_prices(refined: Refined, ceiling: np.ndarray) -> np.ndarray:
    network, (_, flow, prices, _, _) = refined.network, refined.outcome
    residual = Residual.of(network, flow, movable_arcs(network))
    return prices + spanning.shortest_paths(residual, prices, ceiling).distance
