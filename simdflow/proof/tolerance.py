"""The check to a tolerance, as sweeps with no branch on data, so that it runs on any device and under a trace.

For prices p, the dual value is the least of  sum f(x) + sum p*(supply - outflow + inflow)  over the bounds.
The gap to it is summed arc by arc and node by node, which cancels less than a difference of two totals.

Rounding is forgiven only on sizes that the problem explains. Otherwise a huge offset on all prices, or a
huge flow round a free cycle, would hide any error. So a price counts for at most `price_reach`, the sum of
the slopes of the arcs that are off their cheapest flow; and a node's throughput for at most `flow_reach`,
the sum of the supplies and of the flows that the prices force. Gains can explain more: see `gains.stretch`.
"""

import numpy as np

from simdflow.arrays import Array
from simdflow.costs.family import Arcs
from simdflow.kernels.base import Backend, Layout
from simdflow.kernels.operands import At, AtEnds, Matrix
from simdflow.kernels.rules import clip, maximum, minimum, times, where
from simdflow.problems.network import Network, Precision
from simdflow.proof import gains
from simdflow.proof.verdict import Verdict
from simdflow.solution import Answer


def judge(ops: Backend, precision: Precision, network: Network, layout: Layout | Matrix, answer: Answer) -> Verdict:
    """Checks float arrays of one dtype. NaN anywhere fails the check that reads it."""
    has_direction, side_of = answer.direction.ndim > 0, cut_side if network.gain is None else gains.ray_proves
    return judge_flow(ops, precision, network, layout, answer)._replace(
        cut_side=side_of(ops, precision, network, answer.nodes),
        falls_forever=has_direction and falls_forever(ops, precision, network, layout, answer.direction),
    )


def judge_flow(
    ops: Backend, precision: Precision, network: Network, layout: Layout | Matrix, answer: Answer
) -> Verdict:
    """The same for an answer with no cut and no direction."""
    flow, prices, tol = answer.flow, answer.prices, precision.tol
    arcs, ranges = network.arcs, (network.supply, network.high)

    outflow, throughput = _outflow_and_throughput(ops, layout, flow, network.gain)
    hows: tuple[str, ...] = ("sum",) * 3 + ("max", "sum")
    objective, size, price_reach, top_flow, outside = ops.total(_arc_totals, flow, arcs, how=hows)
    all_shipped, top_shipped, top_price = ops.total(_node_totals, outflow, *ranges, prices, how=("sum", "max", "max"))
    top_flow, top_shipped = maximum(top_flow, 0), maximum(top_shipped, 0)
    scale = where(top_shipped > 0, top_shipped, top_flow)

    stretch = None if network.gain is None else gains.stretch(ops, network.gain)
    limits = (price_reach, maximum(top_flow, top_shipped) / tol**0.5, tol, 2 * precision.cost_rounding)
    hows = ("sum", "sum", "max")
    operands = flow, arcs, network.at_ends(prices), network.gain, stretch
    arc_gap, forced, arc_stray = ops.total(_arc_gap, *operands, *limits, how=hows)
    reaches = times(forced + all_shipped, stretch), minimum(top_price, times(price_reach, stretch))
    limits_by_node = (scale * tol, tol**0.5, *reaches)
    roundings = (4 * precision.supply_rounding, 4 * precision.flow_rounding)
    node_gap, leeway, imbalance, unbalanced, node_stray = ops.total(
        _node_gap, outflow, throughput, *ranges, prices, *limits_by_node, *roundings,
        how=("sum", "sum", "max", "sum", "max"),
    )  # fmt: skip

    gap, stray = arc_gap + node_gap, maximum(maximum(arc_stray, node_stray), 0)
    residual, relative_gap = _share(maximum(imbalance, 0), scale), _share(abs(gap), size)
    return Verdict(
        objective=objective,
        size=size,
        bound=where(stray > 0, -np.inf, objective - gap),
        residual=residual,
        gap=where(stray > 0, np.inf, relative_gap),
        error=maximum(maximum(residual, minimum(relative_gap, 1)), stray),
        shipped=ops.map(clip, outflow, *ranges),
        within_bounds=outside == 0,
        balances=unbalanced == 0,
        gap_closed=(stray == 0) & (abs(gap) <= tol * size + leeway) & (size + abs(gap) < np.inf),
        cut_side=0,
        falls_forever=False,
    )


def _share(part: Array, whole: Array) -> Array:
    return where(part == 0, part, part / whole)


def _count(test: Array) -> Array:
    return where(test, 1, 0)


def _outflow_and_throughput(ops: Backend, layout: Layout | Matrix, flow: Array, gain: Array) -> tuple[Array, Array]:
    if isinstance(layout, Matrix):
        return ops.to_nodes(_to_both_ends, layout, flow)
    return ops.reduce(
        _signed_and_size, layout, layout.sign, At(flow, layout.arc), None if gain is None else At(gain, layout.arc)
    )


def _to_both_ends(flow: Array) -> tuple[AtEnds, AtEnds]:
    return AtEnds(flow, -flow), AtEnds(abs(flow), abs(flow))


def _signed_and_size(sign: Array, flow: Array, gain: Array) -> tuple[Array, Array]:
    flow = flow if gain is None else where(sign > 0, flow, gain * flow)
    return sign * flow, abs(flow)


def _arc_totals(flow: Array, arcs: Arcs) -> tuple[Array, ...]:
    cost, curve, lower, upper, _ = arcs.settled(flow.dtype)
    marginal = cost + curve.slope(flow)
    off_cheapest = where(marginal > 0, flow > lower, flow < upper)
    inside = (flow >= lower) & (flow <= upper) & (abs(flow) < np.inf)
    reach = where(off_cheapest, abs(marginal), 0)
    return cost * flow + curve.value(flow), abs(cost * flow) + curve.size(flow), reach, abs(flow), _count(~inside)


def _node_totals(outflow: Array, low: Array, high: Array, price: Array) -> tuple[Array, ...]:
    shipped = abs(clip(outflow, low, high))
    return shipped, shipped, abs(price)


def _arc_gap(
    flow: Array, arcs: Arcs, prices: AtEnds, gain: Array, stretch: Array, price_reach: Array, huge: Array, tol: Array,
    rounding: Array,
) -> tuple[Array, ...]:  # fmt: skip
    """The arc's share of the gap, the flow that the prices force on it, and its pull towards no bound at all."""
    cost, curve, lower, upper, _ = arc = arcs.settled(flow.dtype)
    arriving = times(prices.head, gain)
    pull, height = (prices.tail - arriving) - cost, abs(prices.tail) + abs(arriving)
    best = clip(curve.inverse_slope(pull), lower, upper)
    own = abs(cost) + minimum(height, 2 * price_reach)
    forgiven = where(abs(best) > huge, tol, rounding) * own
    if gain is not None:
        forgiven = maximum(forgiven, rounding * minimum(height, stretch * price_reach))
    negligible = (abs(curve.slope(flow) - pull) <= forgiven) | (best == flow)
    endless = ~negligible & (abs(best) == np.inf)
    term = where(negligible | endless, 0, arc.excess(flow, best, pull))
    chosen = minimum(abs(flow), abs(best))
    forced = where(curve.is_flat() & (best != flow), abs(clip(0 * flow, lower, upper)), chosen)
    return term + 0 * pull, forced, where(endless, abs(pull) / (own + abs(pull)), 0)


def _node_gap(
    outflow: Array, throughput: Array, low: Array, high: Array, price: Array, allowed: Array, own_share: Array,
    flow_reach: Array, price_scale: Array, supply_rounding: Array, flow_rounding: Array,
) -> tuple[Array, ...]:  # fmt: skip
    """The node's share of the gap and that share's rounding, its imbalance, whether that is too much, and its pull."""
    shipped = clip(outflow, low, high)
    sum_error = flow_rounding * minimum(throughput, flow_reach)
    rounding = supply_rounding * abs(shipped) + sum_error
    imbalance = abs(outflow - shipped)
    limit = where(shipped == 0, allowed, minimum(allowed, own_share * abs(shipped))) + rounding
    best = where(abs(price) <= flow_rounding * price_scale, shipped, where(price > 0, low, high))
    endless = abs(best) == np.inf
    term = where(endless, 0, price * (outflow - best))
    pull = where(endless, abs(price) / (price_scale + abs(price)), 0)
    leeway = minimum(abs(price), price_scale) * minimum(rounding, abs(outflow - best) + sum_error)
    return term + 0 * price, leeway, imbalance, _count(~(imbalance <= limit)), pull


def cut_side(ops: Backend, precision: Precision, network: Network, nodes: Array) -> Array:
    rounding = ops.xp.full((), precision.flow_rounding, network.supply.dtype)
    most_out, least_out = ops.total(_across, network.at_ends(nodes), network.arcs, rounding)
    least, most = ops.total(_inside, nodes, network.supply, network.high, precision.supply_rounding)
    return _count(least > most_out) - _count(most < least_out)


def _widened(low: Array, high: Array, rounding: Array) -> tuple[Array, Array]:
    return where(rounding > 0, low - rounding * abs(low), low), where(rounding > 0, high + rounding * abs(high), high)


def _across(inside: AtEnds, arcs: Arcs, rounding: Array) -> tuple[Array, Array]:
    lower, upper = _widened(*arcs.settled(rounding.dtype)[2:4], rounding)
    leaves, enters = inside.tail & ~inside.head, inside.head & ~inside.tail
    return where(leaves, upper, where(enters, -lower, 0)), where(leaves, lower, where(enters, -upper, 0))


def _inside(inside: Array, low: Array, high: Array, rounding: Array) -> tuple[Array, Array]:
    low, high = _widened(low, high, rounding)
    return where(inside, low, 0), where(inside, high, 0)


def falls_forever(
    ops: Backend, precision: Precision, network: Network, layout: Layout | Matrix, direction: Array
) -> Array:
    # A direction is cycles plus paths. The paths carry at most its imbalance, and each costs at most all its arcs.
    change, size = _outflow_and_throughput(ops, layout, direction, network.gain)
    rate, support, blocked = ops.total(_along, direction, network.arcs, precision.cost_rounding)
    if network.gain is not None:  # a path may multiply what it carries, so each node must balance to its own rounding
        rounding = 4 * precision.flow_rounding * size
        blocked = blocked + ops.total(_upsets, change, network.supply, network.high, rounding)
        return (blocked == 0) & (rate < 0)
    imbalance = ops.total(_unabsorbed, change, network.supply, network.high)
    return (blocked == 0) & (rate + imbalance * support < 0)


def _unabsorbed(change: Array, low: Array, high: Array) -> Array:
    return where(where(change > 0, high, -low) == np.inf, 0, abs(change))


def _upsets(change: Array, low: Array, high: Array, rounding: Array) -> Array:
    return _count(~(_unabsorbed(change, low, high) <= rounding))


def _along(step: Array, arcs: Arcs, rounding: Array) -> tuple[Array, ...]:
    cost, curve, lower, upper, _ = arcs.settled(step.dtype)
    far = curve.far_slope(where(step > 0, 1.0, -1.0).astype(step.dtype))
    is_open = (where(step > 0, upper, -lower) == np.inf) & (far < np.inf)
    far = where(is_open & (step != 0), far, 0).astype(step.dtype)
    size = abs(cost) + abs(far)
    rate = cost * step + (far + rounding * size) * abs(step)
    return rate, where(step == 0, 0, size), _count((step != 0) & ~is_open)
