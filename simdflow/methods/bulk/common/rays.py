"""With no feasible flow, the prices drift along a ray. This turns that drift into a cut, or a Farkas certificate.

Without gains, one of a ray's level sets is a cut. With gains, the positive and the negative part of a ray are each a
ray. An arc with no bound must not profit from the ray, so the weights are lowered until none does.
"""

import numpy as np

from simdflow.arrays import Array, Operand, highest
from simdflow.big_m import HUGE_BOUND
from simdflow.kernels.layouts import Layout
from simdflow.kernels.operands import At, AtEnds
from simdflow.kernels.rules import Carried, clip, maximum, minimum, same, where
from simdflow.methods.protocol import Work

PASSES = 12


def best_level_set(work: Work, drift: Array) -> Array:
    """Mark the nodes above the level at which their supply most exceeds what the arcs can carry away."""
    ops = work.ops
    xp = work.ops.xp
    network = work.network
    if not drift.shape[0]:
        return drift > 0
    ids = xp.arange(drift.shape[0], dtype=np.int32)
    order = xp.argsort(-drift).astype(np.int32)
    rank = ops.scatter_min(xp.full_like(ids, drift.shape[0]), order, ids)
    # No cut holds an arc that could carry all the supplies and forced flows, so larger bounds need not be summed.
    most = 2 * (abs(network.supply).sum() + ops.total(_forced, network.lower, network.upper))
    (carried,) = ops.to_nodes(_across, work.layout, network.at_ends(rank), network.lower, network.upper, most)
    whole = Layout(xp.arange(2, dtype=ids.dtype) * ids.shape[0], 0 * ids, None, None, None, None)
    excess = ops.local.scan(same, whole, At(network.supply - carried, order))
    return (rank <= excess.argmax()) & (excess.max() > 0)


def _forced(lower: Array, upper: Array) -> Array:
    return abs(clip(0, lower, upper))


def _across(rank: AtEnds, lower: Array, upper: Array, most: Array) -> tuple[AtEnds]:
    """Return what an arc adds to the capacity of the level sets, at each of its ends.

    The arc crosses the level sets from its first end in the order up to its second.
    """
    carried = where(rank.tail < rank.head, minimum(upper, most), where(rank.tail > rank.head, maximum(lower, -most), 0))
    return (AtEnds(carried, -carried),)


def ray_from(work: Work, drift: Array, checks: Array) -> Array:
    """Zeros, if no ray is in sight. Successive checks differ in how small a weight they take for noise."""
    ops, network = work.ops, work.network
    top = highest(abs(drift))
    sign = where(highest(drift) >= highest(-drift), 1, work.scalar(-1))
    noise, forced = (
        where(checks // 2 * 2 == checks, 1e-2, work.scalar(1e-5)),
        where(sign > 0, network.supply, -network.high),
    )
    weights = where((sign * drift > noise * top) & (forced > -np.inf), sign * drift / top, 0)
    huge = HUGE_BOUND * highest(abs(clip(0, network.supply, network.high)))
    operand = network.gain, (network.lower, network.upper), sign, where(huge > 0, huge, np.inf)
    need = where(weights > 0, weights * forced, 0).sum()
    weights = where(need > ops.total(_carried, network.at_ends(weights), *operand), weights, 0)

    def lowered(carried: Carried) -> Carried:
        before = carried[0]
        (most,) = ops.to_nodes(_allowed, work.layout, network.at_ends(before), *operand, how="min")
        after = where(most < noise / 2, 0, minimum(before, most))
        return after, (after == before).all()

    return sign * ops.loop(PASSES, lowered, (weights, ~(weights > 0).any()), lambda carried: carried[1])[0]


def _capacities(bounds: tuple, sign: Array) -> tuple[Array, Array]:
    """Return the most that the arc can drain from its tail, and from its head."""
    lower, upper = bounds
    return where(sign > 0, upper, -lower), where(sign > 0, -lower, upper)


def _carried(weights: AtEnds, gain: Operand, bounds: tuple, sign: Array, huge: Array) -> Array:
    (onward, back) = _capacities(bounds, sign)
    weight = weights.tail - gain * weights.head
    capacity = where(weight > 0, onward, back)
    return abs(weight) * where(capacity < huge, capacity, maximum(-where(weight > 0, back, onward), 0))


def _allowed(weights: AtEnds, gain: Operand, bounds: tuple, sign: Array, huge: Array) -> tuple[AtEnds]:
    onward, back = _capacities(bounds, sign)
    at_head = where((back < huge) | (gain == 0), np.inf, weights.tail / gain)
    return (AtEnds(where(onward < huge, np.inf, gain * weights.head), at_head),)
