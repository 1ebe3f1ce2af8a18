"""The arithmetic of a primal-dual barrier step on a network, arc by arc.

Each finite bound has a multiplier, and on the central path its product with the distance to the bound is μ times the
arc's `size`. That weight is less for a tiny arc, so that it is priced as finely as a large one. A faint attraction
towards idleness, which fades with μ, keeps a free arc's weight finite, and the flow round a free cycle too.
"""

from typing import NamedTuple

import numpy as np

from simdflow.arrays import Array, Operand, highest
from simdflow.costs.family import Arcs, Curve
from simdflow.costs.quadratic import Linear
from simdflow.kernels.base import Backend
from simdflow.kernels.operands import AtEnds
from simdflow.kernels.rules import clip, exp, finite_log, floor, maximum, minimum, times, where
from simdflow.methods.bulk.common.duals import tension, to_both_ends
from simdflow.methods.bulk.common.scales import largest_size, typical_bound, typical_size
from simdflow.methods.protocol import Work

SPREAD = 30  # a size within this factor of the geometric mean is usual
SMALL_NODE = 300  # a node is small if it passes this many times less than the largest arc
LEEWAY = 1e-14  # of an arc's weight
CENTRAL = 0.25  # the least share of its target that a step leaves to any product of the two
KEPT = 0.1  # the least share of its distance to 0 that a step leaves to any slack or multiplier


class Point(NamedTuple):
    """By arc."""

    flow: Array
    at_lower: Array
    at_upper: Array
    """The multipliers of the bounds."""


class Sizes(NamedTuple):
    by_arc: Array
    """The barrier's weight. It is 0 if the bounds differ by no more than rounding."""
    by_node: Array
    """About the most that can pass through it."""
    amount: Array
    price: Array
    has_whole_costs: Array
    has_whole_amounts: Array


class Change(NamedTuple):
    """A Newton direction: the price changes, and the target of μ."""

    rise: AtEnds | None
    target: Operand
    predicted: AtEnds = None  # type: ignore[assignment]
    """In a corrector, the price changes of the predictor. `share` of their second-order term is made up for."""
    share: Operand = None


class Barrier(NamedTuple):
    """The operand of a sweep."""

    arcs: Arcs
    gain: Array
    size: Array
    point: Point
    prices: AtEnds
    mu: Array
    amount: Array
    price: Array
    stiffness: Array
    """A proximal term, for each unit of price. It bounds the weights, which multiply the rounding of the prices."""
    dearest: Array
    """Costs count only up to this, so that no big-M overflows."""

    def at(self, flow: Array) -> "Barrier":
        return self._replace(point=self.point._replace(flow=flow))

    def bounds(self) -> tuple[Array, Array]:
        """Return the bounds that the barrier guards.

        Where no flow lies strictly within all bounds, prices stay huge. Gains would multiply their rounding, so there a
        linear arc has a little leeway.
        """
        _, curve, lower, upper = self.arcs
        if self.gain is None:
            return lower, upper
        leeway = where(curve.is_flat(), LEEWAY * self.size, 0)
        return lower - leeway, upper + leeway

    def slacks(self) -> tuple[Array, Array]:
        """Return the distances to the bounds. Each is infinite with no barrier, and at least its bound's rounding."""
        (lower, upper) = self.bounds()
        flow = self.point.flow
        limits = np.finfo(self.size.dtype)
        least = float(limits.eps) * abs(flow) + float(limits.tiny / limits.eps)
        below, above = (where(self.size > 0, maximum(slack, least), np.inf) for slack in (flow - lower, upper - flow))
        return below, above

    def products(self, point: Point) -> Array:
        """Return the complementarity of a nearby point. A bound that rounding keeps it from nearing is left out."""
        lower, upper, least = *self.bounds(), 2 * float(np.finfo(self.size.dtype).eps) * abs(point.flow)
        pairs = (point.flow - lower, point.at_lower), (upper - point.flow, point.at_upper)
        below, above = (where((slack > least) & (dual > 0), slack * dual, 0) for slack, dual in pairs)
        return below + above

    @property
    def cost(self) -> Array:
        return clip(self.arcs.cost, -self.dearest, self.dearest)

    def minus_reduced(self) -> Array:
        return (tension(self.prices, self.gain) - self.cost) - self.arcs.curve.slope(self.point.flow)

    def nearness(self) -> tuple[Array, Array]:
        """Return the inverses of the slacks. The rules multiply by these, since dividing takes most of their time."""
        below, above = self.slacks()
        return 1 / below, 1 / above

    def _excursion(self) -> tuple[Array, Array]:
        """Return the flow beyond the idle one, and the inverse of its size or of a typical amount, if that is more."""
        extra = self.point.flow - clip(0, *self.arcs[2:])
        return extra, 1 / maximum(self.amount, abs(extra))

    def idling(self, mu: Array) -> Array:
        extra, inverse = self._excursion()
        return mu * (self.size * (1 / self.amount)) * (extra * inverse)

    def weight(self) -> Array:
        """Return how fast the flow responds to the difference of prices."""
        (flow, at_lower, at_upper) = self.point
        (near_lower, near_upper) = self.nearness()
        inverse = self._excursion()[1]
        proximal = self.stiffness * maximum(self.price, abs(self.prices.tail))
        proximal = proximal + self.mu * (self.size * inverse) * inverse
        curvature = at_lower * near_lower + at_upper * near_upper + proximal + 1 / self.arcs.curve.compliance(flow)
        return where(self.size > 0, 1 / curvature, 0)

    def direction(self, change: Change) -> Point:
        (_, at_lower, at_upper) = self.point
        (near_lower, near_upper) = self.nearness()
        low = high = change.target * self.size
        if change.predicted is not None:
            first = self.direction(Change(change.predicted, 0))
            low = low - change.share * first.flow * first.at_lower
            high = high + change.share * first.flow * first.at_upper
        force = self.minus_reduced() + (low * near_lower - high * near_upper - self.idling(change.target))
        step = self.weight() * (force if change.rise is None else force + tension(change.rise, self.gain))
        lower_rise = (low - at_lower * step) * near_lower - at_lower
        return Point(step, lower_rise, (high + at_upper * step) * near_upper - at_upper)

    def moved(self, change: Change, primal: Array, dual: Array) -> Point:
        """Return the point after a step.

        The few arcs that would pass a bound stop short, and later steps make up for it.
        """
        way = self.direction(change)
        (below, above) = self.slacks()
        (flow, *duals) = self.point
        flow = clip(flow + clip(primal * way.flow, (KEPT - 1) * below, (1 - KEPT) * above), *self.bounds())
        least = (CENTRAL * change.target * self.size / slack for slack in self.at(flow).slacks())
        sides = zip(duals, way[1:], least, strict=True)
        return Point(flow, *(maximum(old + dual * rise, maximum(KEPT * old, low)) for old, rise, low in sides))


def weight_of(barrier: Barrier) -> Array:
    return barrier.weight()


def products_after(barrier: Barrier, change: Change, primal: Array, dual: Array) -> Array:
    return barrier.products(barrier.moved(change, primal, dual))


def flow_change(barrier: Barrier, change: Change) -> tuple[AtEnds]:
    return to_both_ends(barrier.direction(change).flow, barrier.gain)


def blocking(barrier: Barrier, change: Change) -> tuple[Array, Array]:
    """Return the inverses of the step lengths at which a slack, and a multiplier, reach 0."""
    way = barrier.direction(change)
    (near_lower, near_upper) = barrier.nearness()
    pairs = barrier.point[1:]
    falls = (where(old > 0, -rise / old, 0) for old, rise in zip(pairs, way[1:], strict=True))
    return maximum(-way.flow * near_lower, way.flow * near_upper), maximum(*falls)


def measures(barrier: Barrier) -> tuple[Operand, ...]:
    """Return an arc's complementarity and its weight, its objective and absolute terms, and its multipliers' error."""
    cost = barrier.cost
    curve = barrier.arcs.curve
    flow = barrier.point.flow
    bounds = sum(where(slack < np.inf, barrier.size, 0) for slack in barrier.slacks())
    terms = where(barrier.size > 0, abs(cost * flow) + curve.size(flow), 0)
    below, above = barrier.slacks()
    miss = barrier.minus_reduced() + (barrier.point.at_lower - barrier.point.at_upper - barrier.idling(barrier.mu))
    rounding = 8 * float(np.finfo(flow.dtype).eps) * maximum(abs(cost) + abs(barrier.prices.tail), barrier.price)
    miss = where(
        barrier.size > 0,
        maximum(abs(miss) - rounding, 0) * minimum(minimum(below, above), maximum(abs(flow), barrier.size)),
        0,
    )
    return barrier.products(barrier.point), bounds, cost * flow + curve.value(flow), terms, miss


def outflow_and_throughput(flow: Array, gain: Operand) -> tuple[AtEnds, AtEnds]:
    return *to_both_ends(flow, gain), AtEnds(abs(flow), abs(times(flow, gain)))


def sizes_of(work: Work) -> tuple[Sizes, Array, Array]:
    """Measure the problem's sizes.

    Also return, by arc, the least flow that its nodes allow, and its starting margin.
    """
    ops = work.ops
    network = work.network
    mantissa = np.finfo(work.network.supply.dtype).nmant
    idle, out, taken, forced = ops.to_nodes(_idle_and_spare, work.layout, network.arcs, network.gain)
    out, taken = out + network.supply, taken - network.supply
    driven = ops.map(_driven, network.arcs, network.gain, network.at_ends(out), network.at_ends(taken))
    amount = maximum(highest(abs(network.supply - idle)), typical_size(ops, driven))
    bound = typical_bound(ops, network.lower, network.upper)
    amount = where(amount > 0, amount, where(bound > 0, bound, 1))
    # An arc at a node with nothing to spare ends on its bound, and any small size will do for it.
    noise = 16 * work.precision.eps * (forced + abs(network.supply))
    spares = tuple(network.at_ends(where(one > noise, one, amount / 1000)) for one in (out, taken))
    margin, flow = ops.map(_most_carried, network.arcs, network.gain, *spares, amount)
    if not isinstance(network.curve, Linear):
        margin = ops.map(_off_the_steep, network.curve, margin, SPREAD * geometric_mean(ops, network.cost))
    marginal = ops.map(_marginal_size, network.arcs, margin)
    price = minimum(typical_size(ops, marginal), SPREAD * geometric_mean(ops, marginal))
    # A few tiny costs must not make all the others look like big-Ms, so the price is at least what most nodes pay.
    (cheapest,) = ops.to_nodes(_if_open, work.layout, marginal, margin, how="min")
    weight = where(cheapest < np.inf, abs(network.supply), 0)
    paid = exp((weight * finite_log(where(weight > 0, cheapest, 1))).sum() / weight.sum())
    price = where(paid > price, paid, price)
    top = largest_size(ops, margin)
    by_arc = ops.map(
        _levelled, margin, geometric_mean(ops, margin) / SPREAD, top, None if network.gain is not None else spares
    )
    fractions = ops.total(_fractions, network.arcs)
    is_pure = network.gain is None
    is_even = (floor(network.supply) == network.supply).all()
    sizes = Sizes(
        by_arc,
        ops.to_nodes(outflow_and_throughput, work.layout, margin, network.gain)[1],
        amount,
        where(price > 0, price, 1),
        (fractions[0] == 0) & (price < 2.0 ** (mantissa - 4)) & is_pure,
        (fractions[1] == 0) & is_even & (amount < 2.0 ** (mantissa - 2)) & is_pure,
    )
    return sizes, flow, margin


def centred(barrier: Barrier, margin: Array) -> Point:
    """Find a point near the central path at these prices, whose flow keeps `margin` from each bound.

    A linear arc with a large reduced cost starts nearer to its bound, where the central path has it.
    """
    (_, curve, lower, upper) = barrier.arcs
    product = barrier.mu * barrier.size
    flow = clip(minimum(maximum(barrier.point.flow, lower + margin), upper - margin), lower, upper)
    minus_reduced = barrier.at(flow).minus_reduced()
    held = where(minus_reduced < 0, lower, upper) - product / minus_reduced
    is_held = (abs(minus_reduced) * margin > product) & curve.is_flat() & (abs(held) < np.inf)
    flow = where(is_held, held, flow)
    pairs = zip(barrier.at(flow).slacks(), (is_held & (minus_reduced < 0), is_held & (minus_reduced > 0)), strict=True)
    return Point(flow, *(where(is_near, abs(minus_reduced), product / slack) for slack, is_near in pairs))


def geometric_mean(ops: Backend, values: Array) -> Array:
    """Return the geometric mean of the magnitudes that are finite and not 0, or infinity if there are none."""
    logs, count = ops.total(_counted_log, values)
    return where(count > 0, exp(logs / count), np.inf)


def _counted_log(value: Array) -> tuple[Array, Array]:
    counts = (value != 0) & (abs(value) < np.inf)
    return where(counts, finite_log(abs(value)), 0), where(counts, value.dtype.type(1), 0)


def _idle_and_spare(arcs: Arcs, gain: Operand) -> tuple[AtEnds, ...]:
    """Return the idle flow, what the arcs let a node send and take beyond their lower bounds, and those bounds."""
    _, _, lower, upper = arcs
    least, most = (bound if gain is None else where(gain == 0, 0, gain * bound) for bound in (lower, upper))
    forced = AtEnds(*(where(bound > -np.inf, abs(bound), 0) for bound in (lower, least)))
    return *to_both_ends(clip(0, lower, upper), gain), AtEnds(-lower, most), AtEnds(upper, -least), forced


def _spare(gain: Operand, out: AtEnds, taken: AtEnds) -> Array:
    return minimum(out.tail, taken.head if gain is None else where(gain > 0, taken.head / gain, np.inf))


def _driven(arcs: Arcs, gain: Operand, out: AtEnds, taken: AtEnds) -> Array:
    """Return how far the arc's own cost would take it from its idle flow, if its nodes allow."""
    cost, curve, lower, upper = arcs
    most = where(lower > -np.inf, minimum(upper, lower + maximum(_spare(gain, out, taken), 0)), upper)
    return abs(clip(curve.inverse_slope(-cost), lower, most) - clip(0, lower, most))


def _most_carried(arcs: Arcs, gain: Operand, out: AtEnds, taken: AtEnds, amount: Array) -> tuple[Array, Array]:
    _, _, lower, upper = arcs
    spare = _spare(gain, out, taken)
    rounding, half = float(np.finfo(spare.dtype).eps) * abs(clip(0, lower, upper)), upper / 2 - lower / 2
    size = where(half > 4 * rounding, minimum(maximum(minimum(spare, amount), 1000 * rounding), half), 0)
    is_real = -lower * float(np.finfo(spare.dtype).eps) < amount  # a big-M has no digits left for the sum
    return size, where(is_real & (lower + spare < 0), lower + spare, 0)


def _off_the_steep(curve: Curve, margin: Array, price: Array) -> Array:
    """Move a first flow off the steep part of its curve, which Newton's method would come down slowly."""
    return where(price < np.inf, clip(curve.inverse_slope(price + 0 * margin), margin / 1000, margin), margin)


def _marginal_size(arcs: Arcs, margin: Array) -> Array:
    cost, curve, lower, upper = arcs
    flow = clip(0, lower + margin, upper - margin)
    return where(margin > 0, abs(cost) + abs(curve.slope(flow)) + curve.stiffness(maximum(abs(flow), margin)), 0)


def _if_open(marginal: Array, margin: Array) -> tuple[AtEnds]:
    size = where((margin > 0) & (marginal > 0), marginal, np.inf)
    return (AtEnds(size, size),)


def _levelled(margin: Array, small: Array, top: Array, spares: tuple[AtEnds, AtEnds] | None) -> Array:
    """Unequal weights bend the central path, so only arcs that are unusually small, or at a small node, get less."""
    size = top * minimum(margin / small, 1)
    return size if spares is None else minimum(size, SMALL_NODE * minimum(spares[0].tail, spares[1].head))


def _fractions(arcs: Arcs) -> tuple[Array, Array]:
    """Tell whether the arc's cost, and whether its bounds, keep the optimum from being whole."""
    cost, curve, lower, upper = arcs
    is_curved = where(curve.is_flat(), 0, 1) * where(lower < upper, 1, 0)
    is_broken = (floor(lower) != lower) | (floor(upper) != upper)
    return is_curved + where((floor(cost) != cost) & (lower < upper), 1, 0), is_curved + where(is_broken, 1, 0)
