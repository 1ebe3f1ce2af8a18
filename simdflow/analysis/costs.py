"""What each arc costs at a solution: in all, and for one more unit."""

from typing import Any

import numpy as np

from simdflow.analysis import is_batch, is_plan, single_optimum
from simdflow.analysis.plans import Plan
from simdflow.arrays import to_host
from simdflow.costs.quadratic import Linear
from simdflow.errors import InputError
from simdflow.kernels import backend
from simdflow.kernels.rules import times
from simdflow.models.network import Network
from simdflow.models.scenarios import untied
from simdflow.options import DEFAULTS
from simdflow.problems import Assignment, MinCostFlow, Soft, Transport, clouds
from simdflow.problems.families import Pieces
from simdflow.problems.snapshots import unchanged
from simdflow.reductions.expansion.reduction import Expansion
from simdflow.reductions.pieces import PieceArcs


def listed(problem: Any, name: str) -> tuple[Network, tuple[int, ...]]:
    """The problem's arcs on the host, and the shape of its flow."""
    if problem.is_max_flow or isinstance(problem, Assignment):
        raise InputError(f"{name}: {problem.TITLE} problem has none")
    network = _compact(problem, name)
    return network if problem.num_origins is None else network.listed(), network.tail.shape


def forbidden(problem: Any) -> np.ndarray:
    """Marks the routes that no flow may use, in the shape of the flow. A list of arcs gives them a cost of 0."""
    network = _compact(problem, "") if isinstance(problem, Transport) and not clouds.is_cloud(problem.cost) else None
    return np.zeros((), bool) if network is None else np.broadcast_to(network.cost == np.inf, network.tail.shape)


def _compact(problem: Any, name: str) -> Network:
    """Soft amounts are no part of what the arcs cost."""
    changes = {}
    if clouds.is_cloud(getattr(unchanged(problem, name), "cost", None)):
        changes["cost"] = clouds.stored(problem.cost)
    if isinstance(problem, MinCostFlow) and isinstance(problem.supply, Soft):
        changes["supply"] = problem.supply.amount
    return problem.unchecked(**changes).network(backend("numpy"))


def paid_by_rows(matching: Any) -> np.ndarray:
    """Return what each row of an assignment pays for its column."""
    if matching.paid is not None:
        return matching.paid
    return unchanged(matching.as_solved, "to_frame").costs_paid(to_host(matching.columns))


def reduced_costs(solution: Any) -> np.ndarray:
    if is_batch(plain := solution.on_arrays) and plain.ROWS != "origin":
        found = [reduced_costs(one) if one.status == "optimal" else np.nan for one in plain.each_member(is_padded=True)]
        shape = plain.as_solved.cost.shape[-2:] if plain.flow is None else plain.flow.shape[plain.objective.ndim :]
        return np.stack([np.broadcast_to(one, shape) for one in found]).reshape(*plain.objective.shape, *shape)
    solution = single_optimum(solution, "reduced_costs")
    if is_plan(solution):
        return _of_plan(Plan(solution, "reduced_costs")).reshape(solution.flow.shape)
    if isinstance(problem := solution.as_solved, Assignment) and isinstance(problem.cost, np.ndarray):
        u, v = map(to_host, solution.potentials)
        return unchanged(problem, "reduced_costs").cost - u[:, None] - v
    network, shape = listed(problem, "reduced_costs")
    flow, prices = to_host(solution.flow).ravel(), to_host(solution.prices)
    arrival = prices if solution.arrival_prices is None else to_host(solution.arrival_prices)
    reduced = _reduced(network, flow, prices[network.tail] - times(arrival[network.head], network.gain))
    is_shut = forbidden(problem)
    return np.where(is_shut, np.inf, reduced.reshape(shape)) if is_shut.any() else reduced.reshape(shape)


def _of_plan(plan: Plan) -> np.ndarray:
    """Return the slopes of the objective. A first-stage arc has one, for all the scenarios together."""
    problem, layout, tension = plan.problem, plan.layout, plan.tension()
    if plan.solution.ROWS == "commodity":
        marginal, toll = plan.result("marginal_costs"), plan.result("arc_prices")
        more = toll * (np.reshape(problem.weight, (-1, 1, 1)) - 1.0)
        reduced = marginal + more + layout.data("commodity_cost") - tension
    else:
        lowered = Expansion.lower(problem, DEFAULTS).lowered
        network = lowered.network(backend("numpy"), np.float64)
        own = np.s_[:, : plan.flow[0].size]
        flow, fall = np.zeros((2, plan.shape[0], lowered.num_arcs))
        flow[own], fall[own] = (values.reshape(plan.shape[0], -1) for values in (plan.flow, tension))
        found = _reduced(untied(network) if plan.is_stochastic else network, flow.ravel(), fall.ravel())
        reduced = found.reshape(flow.shape)[own].reshape(plan.flow.shape)
    if plan.is_stochastic:
        reduced = np.where(layout.by_period(problem.first_stage), reduced.sum(axis=0), reduced)
    return np.where(layout.arrival[1], np.inf, reduced)


def _reduced(network: Network, flow: np.ndarray, tension: np.ndarray) -> np.ndarray:
    curve = network.curve
    if isinstance(curve, Pieces):  # at a bend, any slope between the two is a marginal cost
        below, above = (
            np.select(
                [test(flow, end) for end in curve.breakpoints] or [flow < -np.inf],
                curve.slopes[:-1] or [0],
                curve.slopes[-1],
            )
            for test in (np.less_equal, np.less)
        )
        network, curve = network._replace(cost=np.clip(tension, below, above)), curve.curve
    with np.errstate(all="ignore"):
        return network.cost + (0 if isinstance(curve, Linear) else curve.slope(flow * 1.0)) - tension


def total_costs(solution: Any) -> np.ndarray:
    """What each arc of a min-cost flow pays, without what its nodes pay."""
    pieces, network = PieceArcs.of(listed(solution.as_solved, "total_cost")[0])
    flow = to_host(solution.flow)
    flow = pieces.unfolded(flow)
    with np.errstate(all="ignore"):
        totals = pieces.summed(network.cost * (flow * 1.0) + network.curve.value(flow * 1.0))
    is_whole = isinstance(solution.objective, int) and abs(totals).max(initial=0) < 2**53
    return totals.astype(np.int64) if is_whole else totals + 0.0
