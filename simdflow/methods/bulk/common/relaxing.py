"""One row-action sweep on a bipartite network: the origins' prices, then the destinations', then the bounds.

Source: Bertsekas, Castañón, Eckstein and Zenios, "Parallel Computing in Network Optimization", sections 3.1.2
and 3.3.2. Invariant: each part raises the dual in which the bounds have multipliers of their own. Those are not
stored: after their step a flow is the best one within its bounds, which the prices alone give.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from simdflow.arrays import Array, Operand, highest
from simdflow.costs.family import Curve
from simdflow.costs.nodes import Penalty
from simdflow.kernels.layouts import FusedUpdate
from simdflow.kernels.operands import At, AtEnds, each_leaf, shape_of
from simdflow.kernels.rules import clip, exp, log, maximum, minimum, sqrt, where
from simdflow.methods.bulk.common import duals
from simdflow.methods.bulk.common.duals import Priced, Prices, Scale
from simdflow.methods.protocol import Work


class Node(NamedTuple):
    """A node as its own arcs see it. For a head, the amounts are what it takes in, and the price is negated."""

    low: Array
    high: Array
    price: Array
    epsilon: Array
    """If positive, the stiffness that the step assumes: that is the MART step."""
    fallback: Array
    penalty: Penalty | None = None


class Sums(NamedTuple):
    """Over a node's arcs. Flows that scale are split by sign."""

    flow: Array
    compliance: Array
    negative: Operand = 0.0

    def stiffness(self, node: Node) -> Array:
        own = (self.flow + self.negative) / self.compliance
        return where(node.epsilon > 0, node.epsilon, where((own > 0) & (own < np.inf), own, node.fallback))


class Sweep(NamedTuple):
    tail_rise: Array
    head_rise: Array
    shipped: Array
    surplus: Array
    """Of the tails before their step, and of the heads after it."""
    compliance: Array
    growth: Array
    """By how much the tails' step raises `conjugate`, if the step is exact."""
    conjugate: Array
    """By tail, the sum of the arcs' conjugates."""


class Kernel(NamedTuple):
    """The flows at some prices. Where prices only scale rows and columns, sweeps near those need no exponential."""

    flow: Array
    """As a multiple of the typical amount."""
    offset: Array
    stiffness: Array
    idle_conjugate: Array

    @classmethod
    def at(
        cls, work: Work, scale: Scale, prices: Prices, idle_conjugate: Array, dtype: DTypeLike | None
    ) -> "Kernel | None":
        network = work.network
        if network.lower is not None or network.upper is not None or network.curve.common_stiffness() is None:
            return None
        flow = work.ops.map(_relative_flow, duals.priced(work, scale, prices), work.scalar(1, dtype))
        return cls(
            flow,
            prices.offset,
            network.curve.regularised(prices.epsilon, scale.amount).common_stiffness(),
            idle_conjugate,
        )

    def is_spent(self, prices: Prices) -> Array:
        """Tell whether flows that underflowed in the stored kernel could matter at these prices."""
        return ~(highest(abs(prices.offset - self.offset)) <= self.stiffness * _longest(self.flow))


def idle_conjugate(work: Work) -> Array:
    """Return, by tail, what its arcs' conjugates come to at no flow."""
    network = work.network
    zeros = work.ops.xp.zeros_like(work.network.supply)
    if network.curve.common_stiffness() is None or not shape_of((network.curve,)):
        return zeros
    return work.ops.to_nodes(_idle_conjugate, work.layout, network.curve, network.at_ends(zeros))[0]


def _idle_conjugate(curve: Curve, zeros: AtEnds) -> tuple[AtEnds]:
    curve = each_leaf(lambda value: value.astype(zeros.tail.dtype), curve)
    return (AtEnds(curve.conjugate(zeros.tail, zeros.tail), None),)


def sweep(
    work: Work, scale: Scale, prices: Prices, epsilons: Operand, share: Operand, kernel: Kernel | None = None
) -> Sweep:
    """`share` of the compliance of the arcs at their bounds is counted: all of it in the published step."""
    network = work.network
    scales = work.network.curve.scales
    is_tail = work.is_tail
    sign = where(is_tail, 1, work.scalar(-1))
    low, high = where(is_tail, network.supply, -network.high), where(is_tail, network.high, -network.supply)
    node = Node(
        low,
        high,
        sign * prices.whole,
        epsilons if kernel is None else work.scalar(0) + kernel.stiffness,
        prices.epsilon,
        network.penalty and network.penalty._replace(amount=abs(network.penalty.amount)),
    )
    if kernel is None:
        rules = SCALING if scales else ADDING
        operands = (duals.priced(work, scale, prices), share)
        at_tails, at_heads = work.ops.fused_update(rules, work.layout, operands, (node,))
        conjugate, at_tails = at_tails[0], at_tails[1:]
    else:
        factor = exp(sign * (prices.offset - kernel.offset) / kernel.stiffness) * where(is_tail, scale.amount, 1)
        stored = kernel.flow, At(factor, network.head)
        (sent,), (taken,) = work.ops.fused_update(STORED, work.layout, stored, (factor, node))
        at_tails, at_heads = ((part * factor, part * factor / kernel.stiffness) for part in (sent, taken))
        conjugate = kernel.stiffness * at_tails[0] + kernel.idle_conjugate
    at_node = at_tails, at_heads, node, is_tail, scale.closed == 0
    return Sweep._make([*work.ops.map(_scaled_outcome if scales else _added_outcome, *at_node), conjugate])


def _outcome(sums: Sums, node: Node, is_tail: Array, rise: Array, growth: Array) -> tuple[Array, ...]:
    held = sums.flow - sums.negative
    wanted = where(node.price > 0, node.low, where(node.price < 0, node.high, clip(held, node.low, node.high)))
    if node.penalty is not None:
        wanted = where(node.penalty.weight > 0, node.penalty.shipped(node.price), wanted)
    shipped, surplus = (where(is_tail, amount, -amount) for amount in (wanted, wanted - held))
    return (
        where(is_tail, rise, 0),
        where(is_tail, 0, -rise),
        shipped,
        surplus,
        sums.compliance,
        where(is_tail, growth, 0),
    )


def _scaled_outcome(at_tail: tuple, at_head: tuple, node: Node, is_tail: Array, is_open: Array) -> tuple[Array, ...]:
    sums = Sums(*(a + b for a, b in zip(at_tail, at_head, strict=True)))
    rise = where(is_open, _scaled_rise(sums, node), 0)
    stiffness = sums.stiffness(node)
    factor = exp(rise / stiffness)
    return _outcome(
        sums, node, is_tail, rise, stiffness * (sums.flow * (factor - 1) + sums.negative * (1 / factor - 1))
    )


def _added_outcome(at_tail: tuple, at_head: tuple, node: Node, is_tail: Array, is_open: Array) -> tuple[Array, ...]:
    sums = Sums(*(a + b for a, b in zip(at_tail, at_head, strict=True)))
    rise = where(is_open, _added_rise(sums, node), 0)
    return _outcome(sums, node, is_tail, rise, rise * (sums.flow + sums.compliance * rise / 2))


def _flow(operand: Priced, share: Array) -> Array:
    return duals.best_flow(operand)


def _scaled_terms(flow: Array, operand: Priced) -> tuple[Array, ...]:
    curve = operand.read()[0].curve
    if curve.is_signed:
        return maximum(flow, 0), curve.compliance(flow), maximum(-flow, 0)
    return flow, curve.compliance(flow)


def _scaled_to_tail(flow: Array, operand: Priced, share: Array) -> tuple[Array, ...]:
    arc, minus_reduced = operand.read()
    return arc.conjugate(minus_reduced, flow), *_scaled_terms(flow, operand)


def _scaled_on_tail(conjugate: Array, *sums_and_node: Array) -> Array:
    return _scaled_rise(Sums(*sums_and_node[:-1]), sums_and_node[-1])


def _scaled_to_head(flow: Array, rise: Array, operand: Priced, share: Array) -> tuple[Array, ...]:
    return _scaled_terms(operand.read()[0].curve.moved(flow, rise), operand)


def _relative_flow(operand: Priced, like: Array) -> Array:
    share = duals.best_flow(operand) * (1 / operand.amount)
    limits = np.finfo(like.dtype)
    return where(share < float(limits.tiny), 0, minimum(share, float(limits.max))).astype(like.dtype)


def _stored_to_tail(flow: Array, same: Array, factor: Array) -> tuple[Array]:
    return (flow * factor,)


def _stored_on_tail(sent: Array, factor: Array, node: Node) -> Array:
    return factor * exp(_scaled_rise(Sums(sent * factor, sent), node) / node.epsilon)


def _stored_to_head(flow: Array, own_factor: Array, same: Array, factor: Array) -> tuple[Array]:
    return (flow * own_factor,)


def _longest(like: Array) -> float:
    """Return the most by which one step may change a flow's logarithm."""
    return float(np.log(np.finfo(like.dtype).max)) / 3


def _scaled_rise(sums: Sums, node: Any) -> Array:
    def towards(amount: Array) -> Array:
        """Return the logarithm of the r for which `flow * r - negative / r` is the amount."""
        root = where(sums.negative > 0, sqrt(amount * amount + 4 * sums.flow * sums.negative), abs(amount))
        ratio = where(amount >= 0, (amount + root) / (2 * sums.flow), 2 * sums.negative / (root - amount))
        lack = amount - (sums.flow - sums.negative)
        return where(lack == 0, 0, where((abs(amount) < np.inf) & (ratio == ratio), log(ratio), lack * np.inf))

    stiffness = sums.stiffness(node)
    reach = stiffness * _longest(stiffness)
    rise = clip(-node.price, stiffness * towards(node.low), stiffness * towards(node.high))
    if node.penalty is not None:  # the flow grows with the price, and what the node wants to ship falls
        amount, weight = node.penalty
        rise = where(weight > 0, (weight * towards(amount) - node.price) * (stiffness / (stiffness + weight)), rise)
    return clip(rise, -reach, reach)


def _counted(flow: Array, operand: Priced, share: Array) -> Array:
    arc = operand.read()[0]
    part = where((flow > arc.lower) & (flow < arc.upper), 1, share)
    return where(arc.lower < arc.upper, part * arc.curve.compliance(flow), 0)


def _added_to_tail(flow: Array, operand: Priced, share: Array) -> tuple[Array, ...]:
    arc, minus_reduced = operand.read()
    return arc.conjugate(minus_reduced, flow), flow, _counted(flow, operand, share)


def _added_on_tail(conjugate: Array, flow: Array, compliance: Array, node: Node) -> Array:
    return _added_rise(Sums(flow, compliance), node)


def _added_to_head(flow: Array, rise: Array, operand: Priced, share: Array) -> tuple[Array, ...]:
    compliance = _counted(flow, operand, share)
    return flow + compliance * rise, compliance


def _added_rise(sums: Sums, node: Node) -> Array:
    def towards(amount: Array) -> Array:
        lack = amount - sums.flow
        stranded = where(
            abs(lack) == np.inf, lack, where(lack > 0, 100, where(lack < 0, -100, 0 * lack)) * node.fallback
        )
        return where(sums.compliance > 0, lack / sums.compliance, stranded)

    return clip(-node.price, towards(node.low), towards(node.high))


SCALING = FusedUpdate(_flow, _scaled_to_tail, _scaled_on_tail, _scaled_to_head)
STORED = FusedUpdate(None, _stored_to_tail, _stored_on_tail, _stored_to_head)
ADDING = FusedUpdate(_flow, _added_to_tail, _added_on_tail, _added_to_head)
