"""Polishes away what a duality gap cannot see: flow on cycles that cost nothing, and errors beside a big-M.

Each change is kept only if the checker still proves the answer.
"""

from typing import Any

import numpy as np

from simdflow.answers import LIMIT, OPTIMAL, Answer
from simdflow.arrays import Array, Operand, is_traced, to_host
from simdflow.costs.family import Arcs
from simdflow.costs.quadratic import Linear
from simdflow.kernels.base import Backend
from simdflow.kernels.computed import Computed
from simdflow.kernels.fusing import fused
from simdflow.kernels.rules import clip, where
from simdflow.methods.protocol import Start
from simdflow.methods.watch import Watch
from simdflow.models.network import Network
from simdflow.models.precision import DOUBLE, Precision
from simdflow.proof.network.checker import Checker
from simdflow.solver import plan
from simdflow.solver.driver import Outcome
from simdflow.solver.network import runner as stages
from simdflow.solver.network.runner import by_simplex

TOWERING = 1e6  # times every other marginal cost
PENALTIES = (1e2, 1e4)  # likewise: what a big-M is brought down to, in turn


def polished(ops: Backend, checker: Checker, outcome: Outcome, watch: Watch, request: plan.Request) -> Outcome:
    if request.kind == "max flow" and outcome.status == LIMIT and not watch.limit_reached:
        # Beside a value of 0, the checker forgives no round-off on a cycle.
        idle = stages.judged(checker, outcome.answer._replace(flow=0 * outcome.answer.flow))
        return idle if idle.status == OPTIMAL else outcome
    if checker.linear or watch.limit_reached or isinstance(checker.network.cost, Computed):
        return outcome
    if outcome.status in (OPTIMAL, LIMIT):
        outcome = _with_modest_penalty(ops, checker, outcome.answer.flow, watch, request) or outcome
    network, (answer, verdict) = checker.floats, outcome
    if (
        int(verdict.status) == OPTIMAL
        and has_cycles(network, checker.origins)
        and may_circle(checker.ops, network, answer.flow)
    ):
        flow = without_free_cycles(network.on_host(), checker.precision, to_host(answer.flow))
        outcome = _if_proved(checker, answer._replace(flow=ops.asarray(flow))) or outcome
    return outcome


def _if_proved(checker: Checker, answer: Answer) -> Outcome | None:
    verdict = checker.to_tolerance(answer)
    return Outcome(answer, verdict) if int(verdict.status) == OPTIMAL else None


def _with_modest_penalty(
    ops: Backend, checker: Checker, flow: Array, watch: Watch, request: plan.Request
) -> Outcome | None:
    """Where a big-M is paid, the tolerance on the objective leaves the rest of the flow free. None if none is paid.

    A modest penalty is exact: it too is paid as little as can be. So the problem is solved again with one. The rest
    of the big-M is a linear problem that this flow also solves, and the two sets of prices add up to a proof.
    """
    network, precision = checker.floats, checker.precision
    top, small = map(float, _largest_costs(checker.ops, flow, network.arcs))
    edge = top / TOWERING**0.5
    if not 0 < small * TOWERING < top:
        return None
    full = network.on_host().listed()
    big = full._replace(cost=np.where(abs(full.cost) < edge, 0, full.cost), curve=Linear())
    counted, verdict = by_simplex(big, precision, watch.aside())
    if int(verdict.status) != OPTIMAL:
        return None
    least = float(abs(big.cost[big.cost != 0]).min())
    finer = precision._replace(tol=min(precision.tol, max(precision.tol / 1e3, 256 * float(np.finfo(flow.dtype).eps))))
    for share in (penalty * small / least for penalty in PENALTIES if penalty * small < least):
        cost = network.cost.astype(flow.dtype)
        modest = network._replace(cost=where(abs(cost) < edge, cost, share * cost))
        aside = watch.nested()
        planned = plan.for_network(ops, modest, plan.Request(request.kind, request.method))
        again = Checker(ops, modest, finer, checker.origins, checker.may_be_unbounded)
        answer = stages.run(ops, planned, again, Start(), aside).answer
        watch.iterations += aside.iterations
        prices = answer.prices + ops.asarray((1 - share) * counted.prices.astype(np.float64), flow.dtype)
        if found := _if_proved(checker, answer._replace(prices=prices)):
            return found
    return None


@fused(static=1)
def _largest_costs(ops: Backend, flow: Array, arcs: Arcs) -> tuple[Array, Array]:
    """The largest cost that is paid, and the largest marginal cost that is far below it."""
    top = ops.total(_paid, flow, arcs, how="max")
    return top, ops.total(_marginal_below, flow, arcs, top / TOWERING**0.5, how="max")


def _paid(flow: Array, arcs: Arcs) -> Array:
    arc = arcs.settled(flow.dtype)
    return where(flow != clip(0 * flow, arc.lower, arc.upper), abs(arc.cost), 0)


def _marginal_below(flow: Array, arcs: Arcs, edge: Array) -> Array:
    arc = arcs.settled(flow.dtype)
    return where(abs(arc.cost) < edge, abs(arc.cost), 0) + where(flow == 0, 0, abs(arc.curve.slope(flow)))


def has_cycles(network: Network, origins: int | None) -> bool:
    """Whether this kind of network can have cycles.

    A transport problem has none, unless its amounts may be negative.
    """
    if origins is None:
        return True
    lower = network.lower
    return lower is not None and network.curve.domain() is None and (is_traced(lower) or bool(_has_negative(lower)))


@fused()
def _has_negative(values: Array) -> Operand:
    return (values < 0).any()


@fused(static=1)
def may_circle(ops: Backend, network: Network, flow: Array) -> Array:
    """Whether some arc's flow could shrink at no loss. A cycle that costs nothing has such an arc."""
    return ops.total(_is_free, flow, network.arcs, how="max") > 0


def _is_free(flow: Array, arcs: Arcs) -> Array:
    arc = arcs.settled(flow.dtype)
    extra = flow - clip(0 * flow, arc.lower, arc.upper)
    return where(arc.curve.is_flat() & (extra != 0) & (arc.cost * extra <= 0), 1, 0)


def without_free_cycles(network: Network, precision: Precision, flow: np.ndarray) -> np.ndarray:
    """On the host, takes off what a convex method has left on cycles of linear arcs that cost nothing.

    Those arcs keep what they bring to each node, and each is made a little costlier, so the cheapest flow is the least.
    """
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    full, amounts = network.listed(), flow.astype(np.float64).ravel()
    idle, nodes = np.clip(0, full.lower, full.upper), network.supply.size
    arcs = np.flatnonzero((amounts != idle) & full.curve.is_flat() & (True if full.gain is None else full.gain == 1))
    ends = np.where(amounts[arcs] > idle[arcs], *(np.stack(pair) for pair in _both_ways(full, arcs)))
    part = connected_components(coo_array((np.ones(arcs.size), tuple(ends)), (nodes, nodes)), connection="strong")[1]
    is_on_cycle = part[ends[0]] == part[ends[1]]
    if not is_on_cycle.any():
        return flow
    arcs, (tail, head) = arcs[is_on_cycle], ends[:, is_on_cycle]
    way, extra = np.sign(amounts[arcs] - idle[arcs]), abs(amounts[arcs] - idle[arcs])
    cost = way * full.cost[arcs]
    cost = cost + max(precision.tol / 16, 4 * precision.cost_rounding) * (
        abs(cost) + abs(cost[cost != 0]).min(initial=1)
    )
    # The unknown is the change, a circulation, so no rounding of the nodes' totals gets in.
    change = Network(tail, head, cost, Linear(), -extra, np.zeros(arcs.size), np.zeros(nodes))
    answer, verdict = by_simplex(change, DOUBLE, Watch(None, None, None))
    if int(verdict.status) == OPTIMAL:
        amounts[arcs] = np.where(answer.flow == -extra, idle[arcs], amounts[arcs] + way * answer.flow)
    return amounts.reshape(flow.shape).astype(flow.dtype)


def _both_ways(network: Network, arcs: np.ndarray) -> tuple[Any, Any]:
    tail, head = network.tail[arcs], network.head[arcs]
    return (tail, head), (head, tail)
