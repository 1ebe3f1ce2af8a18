"""Runs the bulk methods for several commodities, on the network that has a copy of each node and arc for each."""

import copy
from collections.abc import Sequence
from typing import Any

import numpy as np

from simdflow.answers import INFEASIBLE, LIMIT, UNBOUNDED, Answer
from simdflow.arrays import Array
from simdflow.costs.family import cost_of
from simdflow.errors import InputError
from simdflow.kernels.base import Backend
from simdflow.kernels.rules import maximum, where
from simdflow.methods.bulk.common.duals import to_both_ends
from simdflow.methods.protocol import BulkMethod, Hint
from simdflow.methods.watch import Watch
from simdflow.models.network import Network
from simdflow.models.precision import Precision
from simdflow.models.stacked import Roads, even_supplies, totals_in, unlimited
from simdflow.options import Options
from simdflow.outcome import Outcome, Solved
from simdflow.problems import Equilibrium, MulticommodityFlow
from simdflow.proof.commodities.products import Judge
from simdflow.proof.commodities.traffic import Judge as TrafficJudge
from simdflow.proof.commodities.traffic import quickest_times
from simdflow.proof.verdict import Verdict
from simdflow.sites import Site
from simdflow.solver import driver, iterating, stages
from simdflow.solver.big_m.commodities import cap_costs
from simdflow.solver.commodities import traffic
from simdflow.solver.driver import JudgedAnswer, Limits
from simdflow.solver.iterating import Iterate, Reader, residual_of
from simdflow.solver.network.runner import endless_direction
from simdflow.solver.plan import Race, Stage


def solve(
    ops: Backend, problem: Any, precision: Precision, planned: Sequence[Stage], start: Solved | None, limits: Limits
) -> tuple[Verdict, Outcome]:
    """Run bulk methods on the stacked network. The outcome has only the arrays, and the verdict has the figures."""
    dtype = np.dtype(np.float64) if ops.is_host else precision.dtype
    setup = driver.Setup(ops, precision, planned[0].method, TrafficJudge(ops) if problem.is_traffic else Judge(ops))
    if problem.is_traffic:
        roads = problem.roads(ops, dtype)
        network = roads.network(ops)
        hint = _traffic_hint(ops, problem, roads, network, start) if start and isinstance(limits, Watch) else Hint()
    else:
        network = problem.network(ops, dtype)
        hint = Hint() if start is None else _hint(ops, problem, start.outcome, dtype)
        hint = hint._replace(direction=_unbounded_direction(setup, network, limits))
    even = network._replace(supply=even_supplies(network, precision)[0].reshape(-1))
    runner = StackedRunner(setup, network, even, hint)
    answer, verdict = stages.run(runner, planned, limits)
    return verdict, _outcome_of(setup, problem, network, runner.layout, answer, verdict)


def take_steps(site: Site, problem: Any, precision: Precision, method: BulkMethod, options: Options) -> Outcome:
    """Take the steps that the options ask for. The prices and the flow have a row for each commodity."""
    ops = site.ops
    dtype = np.dtype(np.float64) if ops.is_host else precision.dtype
    start = options.start
    if problem.is_traffic:
        roads = problem.roads(ops, dtype)
        network = roads.network(ops)
        hint = Hint() if start is None else _traffic_hint(ops, problem, roads, network, start)
    else:
        network = problem.network(ops, dtype)
        hint = Hint() if start is None else _hint(ops, problem, start.outcome, dtype)
    setup = driver.Setup(ops, precision, method, Judge(ops))
    is_valid = not site.is_traced or ~problem.breaks_a_rule()
    outcome = iterating.take_steps(site, setup, Reader(_open, _read), options, (network, hint), is_valid)
    return outcome._replace(flow=outcome.flow.sum(axis=0)) if problem.is_traffic else outcome


def _open(setup: driver.Setup, network: Network, hint: Hint) -> tuple[Network, Any, Hint]:
    even = network._replace(supply=even_supplies(network, setup.precision)[0].reshape(-1))
    return even, network.layout(setup.ops), hint


def _read(setup: driver.Setup, data: driver.Data, state: Any) -> Iterate:
    ops, network = setup.ops, data.given
    totals = totals_in(network)
    flow, prices, _ = state.candidate
    total = ops.segment_sum(totals.segments, flow)
    objective = (network.cost * flow).sum() + ops.total(cost_of, total, totals.arcs)
    layout: Any = data.layout
    residual = residual_of(ops.to_nodes(to_both_ends, layout, flow, network.gain)[0], network.supply, network.high)
    return Iterate(totals.by_commodity(prices).T, objective, residual, totals.by_commodity(flow).T)


class StackedRunner(stages.Runner):
    """Each stage starts from the caller's hint, and runs only if those before it have ended with no proof."""

    last: JudgedAnswer | None

    def __init__(self, setup: driver.Setup, network: Network, even: Network, hint: Hint) -> None:
        """The methods get the `even` network, whose supplies balance. Their answers are judged by the other."""
        self.ops = setup.ops
        self.setup = setup
        self.network = network
        self.even = even
        self.layout = network.layout(setup.ops)
        self.hint = hint

    def is_due(self, stage: Stage) -> bool:
        return self.last is None or self.last.status == LIMIT

    def run(self, stage: Stage, limits: Any) -> None:
        if isinstance(stage.method, Race):
            self.last = stages.race(
                lambda planned, watch: stages.run(copy.copy(self), planned, watch), stage.method, limits
            )
            return
        is_eager = isinstance(limits, Watch)
        network: Any = self.even
        if stage.caps_costs and self.last is not None:
            network, is_capped = cap_costs(network, self.last.answer.flow, self.setup.precision.tol)
            if is_eager and not is_capped:
                return
        if stage.goal == "feasibility":
            network = network._replace(cost=0 * network.cost, curve=network.curve.without_costs())
        setup = self.setup._replace(method=stage.method)
        found = driver.drive(setup, network, self.network, self.layout, self.hint, limits)
        if stage.goal != "feasibility" or found.status == INFEASIBLE:
            self.last = driver.better(self.last, found) if is_eager else found


def _hint(ops: Backend, problem: MulticommodityFlow, start: Outcome, dtype: np.dtype) -> Hint:
    if (start.prices.shape, start.flow.shape[1]) != (problem.supply.shape, problem.num_arcs):
        raise InputError("start: it has other commodities, nodes or arcs than this problem")
    parts = start.flow, start.prices, start.marginal_costs
    flow, *prices = (ops.xp.nan_to_num(ops.asarray(part, dtype)).T.flatten() for part in parts)
    return Hint(ops.xp.concatenate(prices), flow)


def _traffic_hint(ops: Backend, problem: Equilibrium, roads: Roads, network: Network, start: Solved) -> Hint:
    flow = ops.asarray(traffic.origin_flow(start, problem, roads), network.supply.dtype)
    times = roads.times(flow.sum(axis=0))
    least = quickest_times(ops, network, network.layout(ops), times, network.supply > 0)
    return Hint(ops.xp.concatenate([where(least < np.inf, -least, 0), times]), flow.T.flatten())


def _unbounded_direction(setup: driver.Setup, network: Network, limits: Limits) -> Array | None:
    """Look for a negative cycle among one commodity's arcs that have no limit."""
    free = unlimited(network)
    if isinstance(limits, Watch) and not (free.cost < 0).any():
        return None
    return endless_direction(setup, free, limits)


def _outcome_of(
    setup: driver.Setup, problem: Any, network: Network, layout: Any, answer: Answer, verdict: Verdict
) -> Outcome:
    """Restate the stacked network's answer with a row for each commodity."""
    ops = setup.ops
    totals = totals_in(network)
    arcs = totals.arcs
    nodes = network.supply.shape[0]
    is_infeasible = verdict.status == INFEASIBLE

    def rows(values: Array) -> Array:
        return totals.by_commodity(values).T

    flow = rows(answer.flow)
    total = flow.sum(axis=0)
    marginal = arcs.cost + arcs.curve.slope(total)
    if problem.is_traffic:
        least = rows(quickest_times(ops, network, layout, marginal, network.supply > 0))
        supply = rows(network.supply)
        cut = (least < np.inf) & ((supply < 0) & (least == np.inf)).any(axis=1)[:, None]
        return traffic.outcome_of(ops.asarray(problem.origins_in_use()), flow, total, marginal, least, supply, cut)
    ray = where(is_infeasible, answer.nodes, 0)
    given = answer.prices[nodes:]
    direction = where(verdict.status == UNBOUNDED, answer.direction + 0 * answer.flow, 0)
    is_full = total >= arcs.upper - maximum(1e-4, setup.precision.tol**0.5) * abs(total)
    return Outcome(
        flow=flow,
        prices=rows(answer.prices[:nodes]),
        supply=rows(verdict.shipped),
        nodes=rows(ray[:nodes]) != 0,
        ray=rows(ray[:nodes]),
        direction=rows(direction),
        marginal_costs=where(total == 0, maximum(given, marginal), given),  # An idle arc's cost may have been capped.
        arc_prices=where(is_infeasible, ray[nodes:], where(is_full, maximum(given - marginal, 0), 0)),
    )
