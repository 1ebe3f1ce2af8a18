"""The check to a tolerance, as sweeps with no branch on data, so that it runs on any device and under a trace.

For prices p, the dual value is the least of  sum f(x) + sum p*(supply - outflow + inflow)  over the bounds.
The gap to it is summed arc by arc and node by node, which cancels less than a difference of two totals.

It follows the rules in `allowances`. A price counts for at most `price_reach`, the sum of the slopes of the arcs that
are off their cheapest flow; and a flow for at most `flow_reach`. Gains can explain more: see `gains.stretch`.
"""

import numpy as np

from simdflow.answers import Answer
from simdflow.arrays import Array, Operand
from simdflow.costs.family import Arcs
from simdflow.costs.nodes import Penalty, divergence
from simdflow.kernels.base import Backend
from simdflow.kernels.layouts import Layout
from simdflow.kernels.operands import At, AtEnds, Matrix
from simdflow.kernels.rules import clip, maximum, minimum, times, where
from simdflow.models.network import Network, balanced
from simdflow.models.precision import Precision
from simdflow.proof import allowances
from simdflow.proof.network import gains
from simdflow.proof.verdict import Verdict

SUM_ERROR = 2.0**-46  # of a sum in float64. No gap is forgiven for a coarser rounding, which could pass the tolerance


def judge(ops: Backend, precision: Precision, network: Network, layout: Layout | Matrix, answer: Answer) -> Verdict:
    """Check an answer whose arrays are floats of one dtype. NaN anywhere fails the check that reads it."""
    has_direction = answer.direction.ndim > 0
    side_of = cut_side if network.gain is None else gains.ray_proves
    return judge_flow(ops, precision, network, layout, answer)._replace(
        cut_side=side_of(ops, precision, network, answer.nodes),
        falls_forever=has_direction and falls_forever(ops, precision, network, layout, answer.direction),
    )


def judge_flow(
    ops: Backend,
    precision: Precision,
    network: Network,
    layout: Layout | Matrix,
    answer: Answer,
    even: Network | None = None,
    toll: Operand = None,
) -> Verdict:
    """Check an answer that has no cut and no direction. `even` is the `balanced` network, if that is at hand.

    `toll` is by arc: the multiplier of a constraint that couples it to others. It counts in the reduced costs. It is
    the claim's own number, so it widens no allowance.
    """
    flow = answer.flow
    prices = answer.prices
    tol = precision.tol
    arcs = network.arcs
    given = (network.supply, network.high)
    even = even or balanced(ops, network, precision)[0]
    ranges = even.supply, even.high

    outflow, throughput = outflow_and_throughput(ops, layout, flow, network.gain)
    hows: tuple[str, ...] = ("sum",) * 4 + ("max", "max", "min")
    objective, size, price_reach, idle_reach, top_flow, outside, least_bound = ops.total(
        _arc_totals, flow, arcs, how=hows
    )
    all_shipped, top_shipped, top_price, least_supply, imbalance = ops.total(
        _node_totals, outflow, *given, prices, how=("sum", "max", "max", "min", "max")
    )
    paid = missed = 0
    node_prices = prices
    if (penalty := network.penalty) is not None:  # such a node's share of the gap is its own, and no range binds it
        paid, missed = ops.total(_penalties, outflow, prices, penalty)
        node_prices = where(penalty.weight > 0, 0, prices)
    top_flow, top_shipped = maximum(top_flow, 0), maximum(top_shipped, 0)
    scale = where(top_shipped > 0, top_shipped, top_flow)
    rounding = 2 * precision.cost_rounding
    # A trace of flow on a very costly arc explains no price whose rounding would outweigh the objective.
    least_amount = minimum(minimum(least_bound, least_supply), scale)
    price_reach = where(scale > 0, minimum(price_reach, idle_reach + tol / rounding * size / least_amount), price_reach)

    stretch = None if network.gain is None else gains.stretch(ops, network.gain)
    limits = (price_reach, maximum(top_flow, top_shipped) / tol**0.5, tol, rounding, precision.gain_rounding)
    operands = flow, arcs, network.at_ends(prices), network.gain, stretch, toll
    arc_gap, held, driven, arc_stray = ops.total(_arc_gap, *operands, *limits, how=("sum", "sum", "sum", "max"))
    price_scale = minimum(top_price, times(price_reach, stretch))
    flow_reach = times(
        driven + ops.total(_driven_at_node, outflow, *ranges, node_prices, tol**0.5 * price_scale), stretch
    )

    def explained(size: Array) -> Array:
        return minimum(size, ops.total(_size_within, flow, arcs, flow_reach))

    size = ops.loop(1, explained, size, lambda _: top_flow <= flow_reach)
    scale = minimum(scale, flow_reach)
    limits_by_node = tol, scale, least_amount, flow_reach, price_scale
    roundings = 4 * precision.supply_rounding, 4 * precision.flow_rounding, times(held + all_shipped, stretch)
    node_gap, leeway, unbalanced, node_stray = ops.total(
        _node_gap,
        outflow,
        throughput,
        *ranges,
        node_prices,
        *limits_by_node,
        *roundings,
        how=("sum", "sum", "sum", "max"),
    )

    objective, size = objective + paid, size + paid
    gap = arc_gap + node_gap + missed
    stray = maximum(maximum(arc_stray, node_stray), 0)
    gap = gap - clip(gap, -leeway, leeway)
    residual, relative_gap = (
        allowances.share(maximum(imbalance, 0), where(scale > 0, scale, top_flow + top_shipped)),
        allowances.share(abs(gap), size),
    )
    return Verdict(
        objective=objective,
        size=size,
        bound=where(stray > 0, -np.inf, objective - gap),
        residual=residual,
        gap=where(stray > 0, np.inf, relative_gap),
        error=maximum(maximum(residual, minimum(relative_gap, 1)), stray),
        shipped=ops.map(clip, outflow, *given),
        within_bounds=outside <= 0,
        balances=unbalanced == 0,
        gap_closed=(stray == 0) & (relative_gap <= tol) & (size + abs(objective) < np.inf),
        cut_side=0,
        falls_forever=False,
    )


def _penalties(outflow: Array, price: Array, penalty: Penalty) -> tuple[Array, Array]:
    missed = penalty.weight * divergence(abs(outflow), abs(penalty.shipped(price)))
    return penalty.value(outflow), where(penalty.weight > 0, missed, 0)


def _count(test: Array) -> Array:
    """Over arcs, take the greatest and not the sum: a matrix may have more cells than 32 bits can count."""
    return where(test, 1, 0)


def outflow_and_throughput(ops: Backend, layout: Layout | Matrix, flow: Array, gain: Operand) -> tuple[Array, Array]:
    if isinstance(layout, Matrix):
        return ops.to_nodes(_to_both_ends, layout, flow)
    return ops.reduce(
        _signed_and_size, layout, layout.sign, At(flow, layout.arc), None if gain is None else At(gain, layout.arc)
    )


def _to_both_ends(flow: Array) -> tuple[AtEnds, AtEnds]:
    return AtEnds(flow, -flow), AtEnds(abs(flow), abs(flow))


def _signed_and_size(sign: Array, flow: Array, gain: Operand) -> tuple[Array, Array]:
    flow = flow if gain is None else where(sign > 0, flow, gain * flow)
    return sign * flow, abs(flow)


def _arc_totals(flow: Array, arcs: Arcs) -> tuple[Array, ...]:
    cost, curve, lower, upper, _ = arcs.settled(flow.dtype)
    marginal = cost + curve.slope(flow)
    off_cheapest = where(marginal > 0, flow > lower, flow < upper)
    inside = (flow >= lower) & (flow <= upper) & (abs(flow) < np.inf)
    value, size = cost * flow + curve.value(flow), abs(cost * flow) + curve.size(flow)
    reach = where(off_cheapest, abs(marginal), 0)
    return (
        value,
        size,
        reach,
        where(flow == 0, reach, 0),
        abs(flow),
        _count(~inside),
        allowances.least_amount(lower, upper),
    )


def _size_within(flow: Array, arcs: Arcs, reach: Array) -> Array:
    cost, curve, *_ = arcs.settled(flow.dtype)
    return allowances.size_within(flow, cost, reach) + curve.size(flow)


def _node_totals(outflow: Array, low: Array, high: Array, price: Array) -> tuple[Array, ...]:
    shipped = clip(outflow, low, high)
    return abs(shipped), abs(shipped), abs(price), allowances.least_amount(low, high), abs(outflow - shipped)


def _driven_at_node(outflow: Array, low: Array, high: Array, price: Array, faint: Array) -> Array:
    """Return what the node must ship, or is clearly paid to."""
    best = where(abs(price) <= faint, clip(0 * outflow, low, high), where(price > 0, low, high))
    return minimum(abs(best), abs(clip(outflow, low, high)))


def _arc_gap(
    flow: Array, arcs: Arcs, prices: AtEnds, gain: Operand, stretch: Array, toll: Operand, price_reach: Array,
    huge: Array, tol: Array, rounding: Array, gain_rounding: Array,
) -> tuple[Array, ...]:  # fmt: skip
    """Return the arc's share of the gap, and three more terms.

    They are the flow that the prices hold on it, the flow that they clearly drive, and how much its reduced cost
    favours a way that has no bound.
    """
    cost, curve, lower, upper, _ = arc = arcs.settled(flow.dtype)
    arriving = times(prices.head, gain)
    minus_reduced, height = (prices.tail - arriving) - cost, abs(prices.tail) + abs(arriving)
    minus_reduced = minus_reduced if toll is None else minus_reduced - toll
    best = clip(curve.inverse_slope(minus_reduced), lower, upper)
    idle = abs(clip(0 * flow, lower, upper))
    own = abs(cost) + minimum(height, 2 * price_reach)
    forgiven = where(abs(best) > huge, tol, rounding) * own
    if gain is not None:
        forgiven = maximum(forgiven, (rounding + gain_rounding) * minimum(height, stretch * price_reach))
    negligible = (abs(curve.slope(flow) - minus_reduced) <= forgiven) | (best == flow)
    endless = ~negligible & (abs(best) == np.inf)
    term = where(negligible | endless, 0, arc.excess(flow, best, minus_reduced))
    held = where(curve.is_flat() & (best != flow), idle, minimum(abs(flow), abs(best)))
    is_noise = ~allowances.is_clear(maximum(abs(minus_reduced) - forgiven, 0), cost, tol)
    driven = where(curve.is_flat() & is_noise, idle, held)
    return term + 0 * minus_reduced, held, driven, where(endless, abs(minus_reduced) / (own + abs(minus_reduced)), 0)


def _node_gap(
    outflow: Array, throughput: Array, low: Array, high: Array, price: Array, tol: Array, scale: Array,
    least_amount: Array, flow_reach: Array, price_scale: Array, supply_rounding: Array, flow_rounding: Array,
    held: Array,
) -> tuple[Array, ...]:  # fmt: skip
    """Return the node's share of the gap, and three more terms.

    They are that share's rounding, whether its imbalance is too much, and how much its price favours an open end of its
    range.
    """
    shipped = clip(outflow, low, high)
    passed = minimum(throughput, held)
    limit = allowances.imbalance_allowed(tol, scale, shipped, minimum(throughput, flow_reach), least_amount)
    limit = limit + supply_rounding * abs(shipped) + flow_rounding * passed
    best = where(abs(price) <= flow_rounding * price_scale, shipped, where(price > 0, low, high))
    endless = abs(best) == np.inf
    term = where(endless, 0, price * (outflow - best))
    miss = where(endless, abs(price) / (price_scale + abs(price)), 0)
    leeway = minimum(abs(price), price_scale) * minimum(SUM_ERROR * (abs(shipped) + passed), abs(outflow - best))
    return term + 0 * price, leeway, _count(~(abs(outflow - shipped) <= limit)), miss


def cut_side(ops: Backend, precision: Precision, network: Network, nodes: Array) -> Array:
    rounding = ops.xp.full((), precision.flow_rounding, network.supply.dtype)
    network, supply_rounding = balanced(ops, network, precision)
    most_out, least_out = ops.total(_across, network.at_ends(nodes), network.arcs, rounding)
    least, most = ops.total(_inside, nodes, network.supply, network.high, supply_rounding)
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
    change, size = outflow_and_throughput(ops, layout, direction, network.gain)
    rate, support, blocked = ops.total(
        _along, direction, network.arcs, precision.cost_rounding, how=("sum", "sum", "max")
    )
    blocked = maximum(blocked, 0)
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
