"""Runs the bulk methods for several commodities, on the network that has a copy of each node and arc for each."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np

from simdflow.answers import INFEASIBLE, LIMIT, UNBOUNDED, Answer, Certificate
from simdflow.arrays import Array, highest
from simdflow.errors import InputError
from simdflow.kernels.base import Backend
from simdflow.kernels.rules import maximum, minimum, where
from simdflow.methods.protocol import Hint
from simdflow.methods.watch import Watch
from simdflow.models.network import Network
from simdflow.models.precision import Precision
from simdflow.models.stacked import Roads, even_supplies, totals_in, unlimited
from simdflow.problems import Commodities, Equilibrium, MulticommodityFlow
from simdflow.proof.commodities.products import Judge
from simdflow.proof.commodities.traffic import Judge as TrafficJudge
from simdflow.proof.commodities.traffic import quickest_times
from simdflow.proof.verdict import Verdict
from simdflow.results.solutions import SharedFlow, Traffic
from simdflow.solver import driver
from simdflow.solver.commodities import traffic
from simdflow.solver.commodities.traffic import Fields
from simdflow.solver.driver import Limits, Outcome
from simdflow.solver.plan import Stage

CAP = 1e4  # times the highest cost that is paid; an arc that is worth more to the others is seldom idle


def solve(
    ops: Backend, problem: Commodities, precision: Precision, stages: Sequence[Stage], start: Any, limits: Limits
) -> tuple[Verdict, Fields]:
    dtype = np.dtype(np.float64) if ops.is_host else precision.dtype
    if isinstance(problem, Equilibrium):
        roads = problem._roads(ops, dtype)
        setup, network = driver.Setup(ops, precision, stages[0].method, TrafficJudge(ops)), roads.network(ops)
        is_warm = start is not None and isinstance(limits, Watch)
        hint = _traffic_hint(ops, problem, roads, network, start) if is_warm else Hint()
    else:
        setup, network = driver.Setup(ops, precision, stages[0].method, Judge(ops)), problem._network(ops, dtype)
        hint = Hint() if start is None else _hint(ops, problem, start, dtype)
        hint = hint._replace(direction=_unbounded_direction(setup, network, limits))
    even = network._replace(supply=even_supplies(network, precision)[0].reshape(-1))
    outcome = driver.drive(setup, even, network, layout := network.layout(ops), hint, limits)

    def following(stage: Stage, last: Outcome) -> Outcome:
        own, is_capped = _capped(even, last.answer.flow, precision.tol) if stage.caps_costs else (even, True)
        if isinstance(limits, Watch) and not is_capped:
            return last
        return driver.drive(setup._replace(method=stage.method), own, network, layout, hint, limits)

    for stage in stages[1:]:
        if not isinstance(limits, Watch):
            outcome = limits.after_stall(ops, outcome, functools.partial(following, stage))
        elif outcome.status == LIMIT and not limits.limit_reached:
            outcome = driver.better(outcome, following(stage, outcome))
    return outcome.verdict, _fields_of(setup, problem, network, layout, *outcome)


def _hint(ops: Backend, problem: MulticommodityFlow, start: SharedFlow, dtype: np.dtype) -> Hint:
    if (start.prices.shape, start.flow.shape[1]) != (problem.supply.shape, problem.num_arcs):
        raise InputError("start: it has other commodities, nodes or arcs than this problem")
    parts = start.flow, start.prices, start.marginal_costs
    flow, *prices = (ops.xp.nan_to_num(ops.asarray(part, dtype)).T.flatten() for part in parts)
    return Hint(ops.xp.concatenate(prices), flow)


def _traffic_hint(ops: Backend, problem: Equilibrium, roads: Roads, network: Network, start: Traffic) -> Hint:
    flow = ops.asarray(traffic.origin_flow(start, problem, roads), network.supply.dtype)
    times = roads.times(flow.sum(axis=0))
    least = quickest_times(ops, network, network.layout(ops), times, network.supply > 0)
    return Hint(ops.xp.concatenate([where(least < np.inf, -least, 0), times]), flow.T.flatten())


def _unbounded_direction(setup: driver.Setup, network: Network, limits: Limits) -> Array | None:
    """A negative cycle of one commodity's arcs that have no limit."""
    free = unlimited(network)
    if isinstance(limits, Watch) and not (free.cost < 0).any():
        return None
    return driver.direction_of(setup, free, limits)


def _capped(network: Network, flow: Array, tol: float) -> tuple[Network, Array]:
    """The network with its idle big-Ms brought down, and whether it has any.

    Such costs draw the prices far apart, and the bound then loses its digits. An optimum that leaves the cheaper arcs
    idle is the caller's too, and the same prices prove it.
    """
    totals = totals_in(network)
    arcs, is_used = totals.arcs, flow > tol * highest(totals.amounts)
    marginal = abs(arcs.cost) + abs(arcs.curve.slope(totals.by_commodity(flow).sum(axis=1)))
    cap = CAP * highest(where(is_used, abs(network.cost) + marginal[totals.owner], 0))
    is_capped = (cap > 0) & (cap < maximum(highest(network.cost), highest(arcs.cost)))
    cap = where(is_capped, cap, np.inf)
    shared = arcs._replace(cost=minimum(arcs.cost, cap))
    return network._replace(cost=minimum(network.cost, cap), curve=totals._replace(arcs=shared)), is_capped


def _fields_of(
    setup: driver.Setup, problem: Commodities, network: Network, layout: Any, answer: Answer, verdict: Verdict
) -> Fields:
    """A solution's arrays, from those of the stacked network."""
    ops, totals = setup.ops, totals_in(network)
    arcs, nodes, is_infeasible = totals.arcs, network.supply.shape[0], verdict.status == INFEASIBLE

    def rows(values: Array) -> Array:
        return totals.by_commodity(values).T

    flow = rows(answer.flow)
    total = flow.sum(axis=0)
    marginal = arcs.cost + arcs.curve.slope(total)
    if isinstance(problem, Equilibrium):
        least = rows(quickest_times(ops, network, layout, marginal, network.supply > 0))
        supply = rows(network.supply)
        cut = (least < np.inf) & ((supply < 0) & (least == np.inf)).any(axis=1)[:, None]
        return traffic.fields_of(ops.asarray(problem._origins_in_use()), flow, total, marginal, least, supply, cut)
    ray, given = where(is_infeasible, answer.nodes, 0), answer.prices[nodes:]
    direction = where(verdict.status == UNBOUNDED, answer.direction + 0 * answer.flow, 0)
    is_full = total >= arcs.upper - max(1e-4, setup.precision.tol**0.5) * abs(total)
    return {
        "flow": flow,
        "prices": rows(answer.prices[:nodes]),
        "supply": rows(verdict.shipped),
        "certificate": Certificate(rows(ray[:nodes]) != 0, rows(ray[:nodes]), rows(direction)),
        "marginal_costs": where(total == 0, maximum(given, marginal), given),  # an idle arc's cost may have been capped
        "arc_prices": where(is_infeasible, ray[nodes:], where(is_full, maximum(given - marginal, 0), 0)),
    }
