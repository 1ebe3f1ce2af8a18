"""The sizes of a problem in either layout, and the prices that a method starts from."""

import numpy as np

from simdflow.arrays import Array, Numbers
from simdflow.big_m import BESIDE_CURVATURE
from simdflow.costs.family import Arcs
from simdflow.kernels.operands import AtEnds
from simdflow.kernels.rules import clip, log, maximum, where
from simdflow.methods.bulk.common.duals import (
    Imbalance,
    Priced,
    Prices,
    Scale,
    absorbed,
    best_flow,
    chosen,
    finest_epsilon,
    priced,
    to_both_ends,
)
from simdflow.methods.bulk.common.scales import typical_bound, typical_size
from simdflow.methods.protocol import Hint, Work

FAR_SHORT = 1e6
WARM = 0.3  # the share of all supply that may be out of place at a guess that is to be kept


def measured(work: Work) -> tuple[Scale, Prices]:
    """Measure the problem, and choose first prices. In transport those make each node's best arc just worth using."""
    amount = _typical_amount(work)
    zeros = work.ops.xp.zeros_like(work.network.supply)
    own, stiffest = stiffnesses(work, amount)
    scale = Scale(amount, own, work.scalar(0), _closed_nodes(work))
    level = _aimed(work, scale, Prices(zeros, zeros, work.scalar(0)), True)
    spread = maximum(
        typical_size(work.ops, priced(work, scale, level), _distance), where(stiffest > scale.own, stiffest, 0)
    )
    if not work.is_bipartite:  # costs so large that they leave no digit to any curvature are taken for big-Ms
        spread = where((stiffest > 0) & (spread / BESIDE_CURVATURE > stiffest), stiffest, spread)
    if work.nodes.is_elastic:  # then the prices' level matters too
        spread = maximum(spread, typical_size(work.ops, level.base))
    return scale._replace(spread=spread), level


def guessed(hint: Hint, scale: Scale, level: Prices) -> Array:
    """Take the caller's prices where they are of a sensible size, and the aimed ones elsewhere."""
    if hint.prices is None:
        return level.base
    reach = np.inf if hint.is_binding else scale.spread * level.base.shape[0]
    return where(abs(hint.prices - level.base) <= reach, hint.prices, level.base)


def start(work: Work, hint: Hint, first_share: float) -> tuple[Scale, Prices]:
    """Choose the first prices and the first ε.

    A guess is kept if the flows at it nearly balance. Otherwise ε starts at `first_share` of the costs' spread.
    """
    ops = work.ops
    (scale, level) = measured(work)
    if hint.is_binding:
        given = level._replace(base=work.nodes.permitted(guessed(hint, scale, level)))
        return scale, given._replace(epsilon=finest_epsilon(scale, given))
    cold = level._replace(epsilon=maximum(first_share * scale.spread, finest_epsilon(scale, level)))
    if not work.is_bipartite:  # a continuation of one stage would not repay its change of ε
        cold = cold._replace(epsilon=where(cold.epsilon < 5 * scale.own, finest_epsilon(scale, level), cold.epsilon))
    is_even = work.network.curve.common_stiffness() is not None and not work.nodes.is_elastic
    cold = rescaled(work, scale, level, cold) if is_even else _aimed(work, scale, cold, True)
    if work.nodes.is_elastic and first_share:  # a range may keep a price too high
        cold = cold._replace(
            epsilon=maximum(cold.epsilon, ops.total(_overshoot, priced(work, scale, cold), how="max") / 8)
        )
    if hint.prices is None:
        return scale, cold

    is_known = abs(hint.prices) < np.inf
    warm = Prices(work.nodes.permitted(where(is_known, hint.prices, 0)), level.offset, scale.own)
    warm = absorbed(work, scale, _aimed(work, scale, warm, ~is_known), scale.own)
    (outflow,) = ops.to_nodes(_flow_at_ends, work.layout, priced(work, scale, warm))
    shipped = work.nodes.inverse_slope(warm.base, outflow)
    is_near = (Imbalance.of(work, scale, shipped, shipped - outflow).share < WARM) & (warm.epsilon <= cold.epsilon)
    return scale, chosen(is_near, warm, cold)


def rescaled(work: Work, scale: Scale, old: Prices, new: Prices) -> Prices:
    """Shift the prices for a new ε with entropic costs, so that a flow of the typical amount stays as it is."""
    shift = (new.epsilon - maximum(old.epsilon, scale.own)) * log(scale.amount)
    return new._replace(base=work.nodes.permitted(new.base + where(work.is_tail, shift, 0)))


def without_overflow(work: Work, scale: Scale, prices: Prices) -> Prices:
    """Move each tail until its best arc has a typical flow. One whose price sets what it ships only comes down."""
    (headroom,) = work.ops.to_nodes(_headroom_at_tail, work.layout, priced(work, scale, prices), how="min")
    moves = (
        (abs(headroom) < np.inf) & (scale.closed == 0) & ((headroom < 0) | (work.network.supply == work.network.high))
    )
    return prices._replace(base=work.nodes.permitted(prices.base + where(moves & work.is_tail, headroom, 0)))


def own_epsilon(work: Work, amount: Array) -> Array:
    return stiffnesses(work, amount)[0]


def stiffnesses(work: Work, amount: Array) -> tuple[Array, Array]:
    """Return the least and the greatest curvature of any arc."""
    network = work.network
    if (common := network.curve.common_stiffness()) is not None:
        return work.scalar(0) + common, work.scalar(0) + common
    least, most = work.ops.total(_stiffness, network.arcs, network.at_ends(network.supply), amount, how=("min", "max"))
    return where(least < np.inf, least, 1), most


def _typical_amount(work: Work) -> Array:
    ops, network = work.ops, work.network
    forced = abs(clip(0, network.supply, network.high)).sum() / 2
    if network.penalty is not None:
        forced = forced + where(network.penalty.weight > 0, abs(network.penalty.amount), 0).sum() / 2
    if work.nodes.is_elastic:
        ends = ops.xp.concatenate([network.supply, network.high])
        forced = where(forced > 0, forced, typical_size(ops, ends) * network.supply.shape[0] / 4)
    bound = 0 if work.is_bipartite else _circulating_amount(work)
    return where(forced > 0, forced / float(max(network.num_arcs, 1)), where(bound > 0, bound, work.scalar(1)))


def _circulating_amount(work: Work) -> Array:
    """Return the typical bound, unless curvature would stop a flow far short of it."""
    ops, network = work.ops, work.network
    bound = typical_bound(ops, network.lower, network.upper)
    natural = FAR_SHORT * typical_size(ops, (network.arcs, work.scalar(1)), _unbounded_flow)
    return where((natural > 0) & (natural < bound), natural / FAR_SHORT, bound)


def _unbounded_flow(operand: tuple[Arcs, Array]) -> Array:
    arcs, one = operand
    arc = arcs.settled(one.dtype)
    stiffness = arc.curve.stiffness(one)
    return where(stiffness > 0, abs(arc.cost) / stiffness, one.dtype.type(0))


def _closed_nodes(work: Work) -> Array:
    """Mark the nodes that must have no flow at all. Entropy would bring their flows to 0 only in the limit."""
    network = work.network
    if not work.is_bipartite:
        return work.ops.xp.zeros_like(network.supply)
    if network.lower is not None or network.curve.is_signed:
        (forced,) = work.ops.to_nodes(lower_sizes, work.layout, network.arcs, network.at_ends(network.supply))
    else:
        forced = work.scalar(0)
    most, least = where(work.is_tail, network.high, -network.supply), where(work.is_tail, network.supply, -network.high)
    return where((forced == 0) & (most == 0) & (least <= 0), where(work.is_tail, -1, work.scalar(1)), 0)


def _aimed(work: Work, scale: Scale, prices: Prices, is_free: Numbers) -> Prices:
    """Move these tails, and then these heads, until each one's best arc has a typical flow."""
    for rule in (_headroom_at_tail, _headroom_at_head) if work.is_bipartite else ():
        (headroom,) = work.ops.to_nodes(rule, work.layout, priced(work, scale, prices), how="min")
        rise = where(
            is_free & (scale.closed == 0) & (abs(headroom) < np.inf),
            headroom if rule is _headroom_at_tail else -headroom,
            0,
        )
        prices = prices._replace(base=work.nodes.permitted(prices.base + rise))
    return prices


def _stiffness(arcs: Arcs, ends: AtEnds, amount: Array) -> tuple[Array, Array]:
    arc = arcs.settled(amount.dtype)
    own = arc.curve.stiffness(amount)
    is_open = arc.lower < arc.upper
    return where(is_open, own, amount.dtype.type(np.inf)), where(is_open, own, amount.dtype.type(0))


def lower_sizes(arcs: Arcs, ends: AtEnds) -> tuple[AtEnds]:
    lower = abs(arcs.settled(ends.tail.dtype).lower)
    return (AtEnds(lower, lower),)


def idle_flow(arcs: Arcs, ends: AtEnds) -> Array:
    return clip(0, *arcs.settled(ends.tail.dtype)[2:4])


def _headroom(operand: Priced) -> Array:
    """Return how far the reduced cost may fall before the arc has a typical flow. That is infinite if it never has."""
    arc, minus_reduced = operand.read()
    flow = arc.curve.resting_flow(operand.amount)
    headroom = arc.curve.slope(clip(flow, arc.lower, arc.upper) if arc.has_bounds else flow) - minus_reduced
    return where(
        (arc.lower < arc.upper) & (abs(minus_reduced) < float(np.finfo(minus_reduced.dtype).max) / 16), headroom, np.inf
    )


def _headroom_at_tail(operand: Priced) -> tuple[AtEnds]:
    return (AtEnds(_headroom(operand), None),)


def _headroom_at_head(operand: Priced) -> tuple[AtEnds]:
    return (AtEnds(None, _headroom(operand)),)


def _distance(operand: Priced) -> Array:
    """Return the size of the reduced cost, unless that is only round-off."""
    arc, minus_reduced = operand.read()
    limits = np.finfo(minus_reduced.dtype)
    size = abs(operand.base.tail) + abs(operand.base.head)
    counts = (
        (arc.lower < arc.upper)
        & (abs(minus_reduced) < float(limits.max) / 16)
        & (abs(minus_reduced) > 16 * float(limits.eps) * size)
    )
    return where(counts, abs(minus_reduced), np.inf)


def _overshoot(operand: Priced) -> Array:
    return -_headroom(operand)


def _flow_at_ends(operand: Priced) -> tuple[AtEnds]:
    return to_both_ends(best_flow(operand), operand.gain)
