"""Judges a multicommodity flow, on its stacked network, by the rules in `allowances`.

An answer's `prices` are the nodes', and then a marginal cost for each arc's total. Its `nodes` are a ray of the same.
The duality gap is summed arc by arc, in terms that are never negative, so no term can hide another. That proves the
flow optimal for what it ships. What its imbalances are worth at the prices must be within the tolerance too.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from simdflow.answers import Answer
from simdflow.arrays import Array, highest, namespace
from simdflow.kernels.base import Backend
from simdflow.kernels.operands import At
from simdflow.kernels.rules import Carried, clip, maximum, minimum, where
from simdflow.models.network import Network
from simdflow.models.precision import Precision
from simdflow.models.stacked import even_supplies, totals_in, unlimited
from simdflow.proof import allowances
from simdflow.proof.commodities import lossy
from simdflow.proof.network import tolerance
from simdflow.proof.verdict import Verdict

FAR_LIMIT = 1000  # times the flows: the prices must not favour an arc with so wide a limit, even by a little


class Slack(NamedTuple):
    """How far some prices are from proving a flow optimal."""

    by_arc: Array
    """Each arc's share of the duality gap."""
    driven: Array
    """The flow that the prices clearly hold against limits and curves. So much may have to go round cycles."""


@dataclass(frozen=True)
class Judge:
    ops: Backend

    def __call__(self, precision: Precision, network: Network, layout: Any, answer: Answer) -> Verdict:
        ops = self.ops
        if network.gain is not None:
            return lossy.Judge(ops)(precision, network, layout, answer)
        totals = totals_in(network)
        tol = precision.tol
        nodes = network.supply.shape[0]
        arcs = totals.arcs
        (supply, _) = even_supplies(network, precision)
        flow, cost, upper = map(totals.by_commodity, (answer.flow, network.cost, network.upper))
        total = flow.sum(axis=1)
        shipped, throughput = tolerance.outflow_and_throughput(ops, layout, answer.flow, None)
        within_bounds = ((flow >= 0) & (flow <= upper)).all() & (total <= arcs.upper * (1 + 16 * precision.eps)).all()
        surplus = supply - totals.by_commodity(shipped)

        prices = suited(ops, precision, network, layout, answer)
        slack = slack_of(precision, network, flow, prices, answer.prices[nodes:])
        owed = (totals.by_commodity(prices) * surplus).sum()
        # Where nothing costs anything, only prices of 0 close the gap.
        idle = slack_of(precision, network, flow, 0 * prices, 0 * total)
        is_idle = ~(slack.by_arc.sum() + abs(owed) <= idle.by_arc.sum())
        excess, driven = (where(is_idle, own.sum(), given.sum()) for own, given in zip(idle, slack, strict=True))
        owed = where(is_idle, 0, owed)

        reach = totals.amounts + driven
        objective = (cost * flow).sum() + (arcs.cost * total + arcs.curve.value(total)).sum()
        size = allowances.size_within(flow, cost, reach).sum()
        size += (allowances.size_within(total, arcs.cost, reach.sum()) + arcs.curve.size(total)).sum()
        gap = allowances.share(maximum(excess, abs(excess - owed)), size)
        residual, balances = balance_of(precision, reach, supply, surplus, totals.by_commodity(throughput))
        error = maximum(gap, maximum(residual, where(balances, 0, tol)))
        has_direction = answer.direction.ndim > 0
        return Verdict(
            objective=objective,
            size=size,
            bound=objective - excess + owed,
            residual=residual,
            gap=gap,
            error=where(error < 1, error, 1),
            shipped=shipped,
            within_bounds=within_bounds,
            balances=balances,
            gap_closed=gap <= tol,
            cut_side=_is_ray(network, answer.nodes, precision).astype(np.int32),
            falls_forever=has_direction
            and tolerance.falls_forever(ops, precision, unlimited(network), layout, answer.direction),
        )


def balance_of(precision: Precision, reach: Array, supply: Array, surplus: Array, throughput: Array) -> Carried:
    """Return the largest imbalance as a share of its commodity's largest supply, and whether each is allowed.

    The arrays have a column for each commodity. One that ships nothing goes by the others' amounts.
    """
    xp = namespace(surplus)
    padded = xp.concatenate([abs(supply), 0 * reach[None]])
    largest = padded.max(axis=0)
    least = where(padded > 0, padded, np.inf).min(axis=0)
    scale = where(largest > 0, largest, maximum(largest.max(), minimum(reach, highest(throughput.reshape(-1)))))
    passed = minimum(throughput, 2 * reach)
    allowed = allowances.imbalance_allowed(precision.tol, scale, supply, passed, minimum(least, scale))
    # A sum of flows that are out of reach may have rounded an imbalance away.
    miss = abs(surplus) + float(np.finfo(surplus.dtype).eps) * (throughput - passed)
    balances = (miss <= allowed + 4 * precision.flow_rounding * passed).all()
    return highest(allowances.share(abs(surplus), scale).reshape(-1)), balances


def _most(network: Network, flow: Array) -> Array:
    """Bound each commodity's flow on each arc in some optimum. The bound is no less than this flow.

    A path carries no more than its commodity's amount. A cycle pays only if one of its arcs has a negative cost.
    """
    totals = totals_in(network)
    arcs = totals.arcs
    cost = totals.by_commodity(network.cost)
    upper = totals.by_commodity(network.upper)
    paying = clip(arcs.curve.inverse_slope(-arcs.cost - cost.min(axis=1)), 0, minimum(arcs.upper, upper.sum(axis=1)))
    return maximum(minimum(minimum(upper, arcs.upper[:, None]), totals.amounts + paying.sum()), flow)


def suited(ops: Backend, precision: Precision, network: Network, layout: Any, answer: Answer) -> Array:
    """Lower the nodes' prices by Bellman and Ford's method, until they favour no flow that has a far limit or none.

    The least error would count there for all that a cycle could carry. Any prices give a bound, so these may differ.
    """
    totals = totals_in(network)
    nodes = network.supply.shape[0]
    flow = totals.by_commodity(answer.flow)
    arcs = totals.arcs
    is_far = _most(network, flow) > FAR_LIMIT * maximum(totals.amounts.max(), flow)
    least = arcs.cost + arcs.curve.far_slope(1 + 0 * arcs.cost)
    marginal = where(arcs.upper < np.inf, maximum(answer.prices[nodes:], least), least)
    length = where(is_far, totals.by_commodity(network.cost) + marginal[:, None], np.inf).reshape(-1)
    length = length + precision.cost_rounding / 2 * abs(length)

    def lowered(now: Carried) -> Carried:
        prices, _, rounds = now
        offers = ops.reduce(_by_arc, layout, layout.sign, At(prices, layout.other), At(length, layout.arc), how="min")
        falls = offers < prices - precision.cost_rounding / 2 * abs(prices)
        return where(falls, offers, prices), falls.any(), rounds + 1

    # A negative cycle would go on for ever.
    most_rounds = nodes // totals.amounts.shape[0]
    first = answer.prices[:nodes], is_far.any(), ops.xp.zeros((), np.int32)
    return ops.while_loop(lambda now: now[1] & (now[2] < most_rounds), lowered, first)[0]


def _by_arc(sign: Array, onward: Array, length: Array) -> Array:
    return where(sign > 0, onward + length, np.inf)


def slack_of(precision: Precision, network: Network, flow: Array, prices: Array, marginal: Array) -> Slack:
    """Measure each arc's share of the duality gap.

    An arc takes its given marginal cost, or the most that a commodity would pay, whichever leaves less of a gap.
    """
    totals = totals_in(network)
    most = _most(network, flow)
    tension = totals.by_commodity(network.tension(prices) - network.cost)
    height = totals.by_commodity(abs(prices[network.tail]) + abs(prices[network.head]) + abs(network.cost))
    # Prices count only as far as the costs can explain them.
    explained = abs(network.cost).sum() + abs(totals.arcs.cost).sum()
    rounding = 2 * precision.cost_rounding * minimum(height, 2 * explained)
    given, best = (
        _slack_at(precision.tol, network, flow, most, tension, rounding, one) for one in (marginal, tension.max(axis=1))
    )
    return Slack(*(where(given.by_arc <= best.by_arc, one, other) for one, other in zip(given, best, strict=True)))


def _slack_at(
    tol: float, network: Network, flow: Array, most: Array, tension: Array, rounding: Array, marginal: Array
) -> Slack:
    """`tension` is each flow's price difference, less its own cost."""
    totals = totals_in(network)
    total = flow.sum(axis=1)
    gain = tension - marginal[:, None]
    arcs = totals.arcs
    upper = totals.by_commodity(network.upper)
    # Against no limit, rounding alone would make the gap infinite.
    is_endless = most > FAR_LIMIT * maximum(totals.amounts.max(), flow)
    own = where(gain > where(is_endless, rounding, 0), gain * (most - flow), maximum(-gain, 0) * flow)
    toll = marginal - arcs.cost
    limit = minimum(arcs.upper, most.sum(axis=1))
    best = clip(arcs.curve.inverse_slope(toll), 0, maximum(limit, total))
    is_rounding = is_endless.any(axis=1) & (abs(toll - arcs.curve.slope(total)) <= rounding.max(axis=1))
    shared = where(best == np.inf, np.inf, maximum(arcs.curve.excess(total, best, toll), 0))
    is_held = (gain > 0) & (2 * flow > upper) & allowances.is_clear(gain, abs(tension) + abs(marginal[:, None]), tol)
    is_paid = where(arcs.curve.is_flat(), (2 * total > arcs.upper) & allowances.is_clear(toll, arcs.cost, tol), True)
    driven = where(is_held, flow, 0).sum(axis=1) + where(is_paid, minimum(total, best), 0)
    return Slack(own.sum(axis=1) + where(is_rounding, 0, shared), driven)


def excesses(network: Network, ray: Array, precision: Precision) -> tuple[Array, Array]:
    """Return what each commodity must send through the tolled arcs, and what those carry, in the ray's weights.

    If there is a flow there is one with no cycles, which sends no more than a commodity's whole amount on any arc.
    """
    totals = totals_in(network)
    limit = totals.arcs.upper
    nodes = network.supply.shape[0]
    toll = maximum(ray[nodes:], 0)
    most = minimum(totals.by_commodity(network.upper), totals.amounts)
    own = most * maximum(totals.by_commodity(network.tension(ray[:nodes])) - toll[:, None], 0)
    needed = (even_supplies(network, precision)[0] * totals.by_commodity(ray[:nodes])).sum(axis=0)
    return needed - own.sum(axis=0), (toll * where(toll > 0, limit, 0)).sum()


def _is_ray(network: Network, ray: Array, precision: Precision) -> Array:
    needed, carried = excesses(network, ray, precision)
    size = abs(network.supply * ray[: network.supply.shape[0]]).sum()
    return needed.sum() - carried > 2 * (precision.supply_rounding + precision.flow_rounding) * size
