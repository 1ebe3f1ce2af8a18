"""Polishes away what a duality gap cannot see: flow on cycles that cost nothing, and errors beside a big-M.

Each change is kept only if the checker still proves the answer.
"""

from typing import Any

import numpy as np

from simdflow.answers import LIMIT, OPTIMAL
from simdflow.arrays import Array, Operand, is_traced, to_host
from simdflow.costs.family import Arcs
from simdflow.costs.quadratic import Linear
from simdflow.kernels.base import Backend
from simdflow.kernels.computed import Computed
from simdflow.kernels.fusing import fused
from simdflow.kernels.rules import clip, where
from simdflow.methods.watch import Watch
from simdflow.models.network import Network
from simdflow.models.precision import DOUBLE, Precision
from simdflow.proof.network.checker import Checker
from simdflow.solver import plan
from simdflow.solver.big_m.flows import with_modest_penalty
from simdflow.solver.driver import JudgedAnswer
from simdflow.solver.network.runner import by_simplex, if_proved, judge_answer


def polish(ops: Backend, checker: Checker, judged: JudgedAnswer, watch: Watch, request: plan.Request) -> JudgedAnswer:
    """Improve a stage's last answer in the ways that its duality gap cannot show."""
    if request.kind == "max flow" and judged.status == LIMIT and not watch.limit_reached:
        # Beside a value of 0, the checker forgives no round-off on a cycle.
        idle = judge_answer(checker, judged.answer._replace(flow=0 * judged.answer.flow))
        return idle if idle.status == OPTIMAL else judged
    if checker.linear or watch.limit_reached or isinstance(checker.network.cost, Computed):
        return judged
    if judged.status in (OPTIMAL, LIMIT):
        judged = with_modest_penalty(ops, checker, judged.answer.flow, watch, request) or judged
    network = checker.floats
    (answer, verdict) = judged
    if (
        int(verdict.status) == OPTIMAL
        and has_cycles(network, checker.origins)
        and may_circle(checker.ops, network, answer.flow)
    ):
        flow = without_free_cycles(network.on_host(), checker.precision, to_host(answer.flow))
        judged = if_proved(checker, answer._replace(flow=ops.asarray(flow))) or judged
    return judged


def has_cycles(network: Network, origins: int | None) -> bool:
    """Tell whether the network can have cycles. A transport problem has none, unless its amounts may be negative."""
    if origins is None:
        return True
    lower = network.lower
    return lower is not None and network.curve.domain() is None and (is_traced(lower) or bool(_has_negative(lower)))


@fused()
def _has_negative(values: Array) -> Operand:
    return (values < 0).any()


@fused(static=1)
def may_circle(ops: Backend, network: Network, flow: Array) -> Array:
    """Tell whether some arc's flow could shrink at no loss. A cycle that costs nothing has such an arc."""
    return ops.total(_is_free, flow, network.arcs, how="max") > 0


def _is_free(flow: Array, arcs: Arcs) -> Array:
    arc = arcs.settled(flow.dtype)
    extra = flow - clip(0 * flow, arc.lower, arc.upper)
    return where(arc.curve.is_flat() & (extra != 0) & (arc.cost * extra <= 0), 1, 0)


def without_free_cycles(network: Network, precision: Precision, flow: np.ndarray) -> np.ndarray:
    """Take off the flow that a convex method has left on cycles of linear arcs that cost nothing. It runs on the host.

    Those arcs keep what they bring to each node, and each is made a little costlier, so the cheapest flow is the least.
    """
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    full = network.listed()
    amounts = flow.astype(np.float64).ravel()
    idle = np.clip(0, full.lower, full.upper)
    nodes = network.supply.size
    arcs = np.flatnonzero((amounts != idle) & full.curve.is_flat() & (True if full.gain is None else full.gain == 1))
    ends = np.where(amounts[arcs] > idle[arcs], *(np.stack(pair) for pair in _both_ways(full, arcs)))
    part = connected_components(coo_array((np.ones(arcs.size), tuple(ends)), (nodes, nodes)), connection="strong")[1]
    is_on_cycle = part[ends[0]] == part[ends[1]]
    if not is_on_cycle.any():
        return flow
    arcs = arcs[is_on_cycle]
    (tail, head) = ends[:, is_on_cycle]
    way = np.sign(amounts[arcs] - idle[arcs])
    extra = abs(amounts[arcs] - idle[arcs])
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
    tail = network.tail[arcs]
    head = network.head[arcs]
    return (tail, head), (head, tail)
