"""Turns a point near the optimum into an exact one, in a number of steps that is logarithmic in the network's size.

Source of the spanning forest: Resende and Veiga, "An Implementation of the Dual Affine Scaling Algorithm for
Minimum-Cost Flow on Bipartite Uncapacitated Networks". Source of the rounding of flows: Cohen, "Approximate Max-Flow
on Small Depth Networks".

Whole costs have whole optimal prices, and prices near the optimum round to such at almost any one threshold. Arcs with
a reduced cost then go to their bounds. The nodes' surpluses go along the heaviest forest of the other arcs, whose
reduced costs are made 0. Whole amounts are first rounded to the coarsest grid that the forest can make up for. On a
grid finer than 1, the arcs that are odd in its last bit form cycles, and a step round each clears that bit.
"""

from typing import NamedTuple

import numpy as np

from simdflow.arrays import Array, Operand, highest
from simdflow.costs.family import Arcs
from simdflow.kernels.forest import Forest, forest_of
from simdflow.kernels.operands import At, AtEnds
from simdflow.kernels.rules import Carried, clip, floor, maximum, minimum, where
from simdflow.methods.bulk.common.barrier import outflow_and_throughput
from simdflow.methods.bulk.common.bellman_ford import tail_ends
from simdflow.methods.bulk.common.duals import tension
from simdflow.methods.protocol import Work

GRIDS, FINER = 5, 16  # how many grids are tried, and by how much each is finer than the last
PASSES = 3  # along the forest: each leaves the next only the rounding of its own sums


class Guess(NamedTuple):
    flow: Array
    prices: Array
    size: Array
    weight: Array
    pinning: Array
    """An arc goes to its bound if it is nearer than this times its size and its reduced cost."""
    price: Array
    """A typical one."""
    aim: Array
    """The relative duality gap, and imbalance, that will do."""
    has_whole_costs: Array
    has_whole_amounts: Array


class Offer(NamedTuple):
    flow: Array
    prices: Array
    error: Array
    """Its imbalance or its duality gap, as a multiple of what the tolerance allows."""
    grid: Array
    """Each flow is a multiple of this, if it is positive."""
    has_ties: Array
    """Whether an arc outside the forest lies between its bounds, so that the flow is no vertex."""


def crossed_over(work: Work, guess: Guess) -> Offer:
    ops, network = work.ops, work.network
    ends = network.arcs, network.at_ends(guess.prices), network.gain
    flow, weight = ops.map(pinned, guess.flow, *ends, guess.size, guess.weight, guess.pinning)
    grid, has_ties = work.scalar(0), work.scalar(False, bool)
    if network.gain is None:
        forest = forest_of(ops, work.layout, weight, surplus_of(work, flow)[1])
        flow, grid = _on_a_grid(work, forest, flow, guess.has_whole_amounts)
        prices = guess.prices + forest.path_sums(ops, _along(work, forest, flow, guess.prices))
        has_ties = ops.total(_is_tied, flow, network.arcs, *_in_forest(work, forest)) > 0
    else:
        # A try that pins no arc must still tell which are free.
        free = ops.map(pinned, guess.flow, *ends, guess.size, guess.weight, 0.1 / guess.price)[1]
        (fixed,) = ops.to_nodes(_price_if_grounded, work.layout, free, network.arcs, network.gain, how="min")
        noise = (share * guess.price for share in (guess.aim, 1e3 * work.precision.eps))
        prices, own = (where(fixed < np.inf, fixed, where(abs(guess.prices) < one, 0, guess.prices)) for one in noise)
        guess = guess._replace(prices=own)

    # A relative gap fails on any noise where the flow costs nothing, so prices of 0 are tried too. An entropic flow
    # is 0 only at very large prices.
    top = maximum(ops.total(abs, flow, how="max"), highest(abs(network.supply)))
    extreme = where(ops.total(abs, flow) == 0, 1e3 * guess.prices, 0)
    choices = (prices, guess.prices, extreme)
    is_exact = guess.has_whole_costs & guess.has_whole_amounts
    rounding = where(guess.has_whole_costs, 0, work.scalar(8 * np.finfo(flow.dtype).eps))
    operands = network.arcs, tuple(map(network.at_ends, choices)), network.gain, top / work.precision.tol**0.5, rounding
    terms, *gaps = ops.total(_gaps, flow, *operands, work.precision.tol)
    gap = minimum(minimum(*gaps[:2]), gaps[2])
    prices = where(gaps[0] <= gap, prices, where(gaps[1] <= gap, guess.prices, extreme))
    gap = where(gap <= 0, 0, gap / (guess.aim * terms))
    error = maximum(where(is_exact & (gap > 0), 1 + gap, gap), _imbalance(work, flow, grid, guess.aim))
    return Offer(flow, prices, where(error == error, error, np.inf), grid, has_ties)


def halved(work: Work, flow: Array, grid: Array) -> Array:
    """Round the flows to a grid twice as coarse, with the same balances. No flow passes a whole number."""
    ops = work.ops
    layout = work.layout
    xp = work.ops.xp
    ends = xp.arange(layout.node.shape[0], dtype=layout.node.dtype)
    is_odd = ops.map(_is_odd, At(flow, layout.arc), grid)
    # A walk that comes to a node by one of its odd ends leaves by that end's partner.
    count = ops.segment_scan(layout, is_odd)
    slot = ops.map(_slot, is_odd, count, count // 2, At(layout.first, layout.node), ends.shape[0])
    listed = ops.scatter_min(xp.full(ends.shape[0] + 1, ends.shape[0], ends.dtype), slot[0], ends)
    partner = ops.map(_or_own, is_odd, At(listed, slot[1]), ends, ends.shape[0])
    following = ops.map(where, is_odd > 0, At(partner, layout.mate), ends)

    def doubled(carried: Carried) -> Carried:
        name, ahead, _ = carried
        least, further = ops.map(_with_least, name, At(name, ahead), At(ahead, ahead))
        return least, further, ops.total(_differs, least, name) == 0

    first = ends, following, work.scalar(False, bool)
    name = ops.loop(ends.shape[0].bit_length(), doubled, first, lambda carried: carried[2])[0]
    # Each cycle is two walks, one each way. The one with the lesser name gains flow.
    way = ops.map(_way, is_odd, name, At(name, layout.mate), grid)
    return ops.map(_sum, flow, At(way, tail_ends(work)))


def surplus_of(work: Work, flow: Array) -> tuple[Array, Array]:
    """Return each node's surplus, and the sum of its absolute terms."""
    outflow, throughput = work.ops.to_nodes(outflow_and_throughput, work.layout, flow, work.network.gain)
    return work.network.supply - outflow, throughput + abs(work.network.supply)


def _imbalance(work: Work, flow: Array, grid: Array, aim: Array) -> Array:
    (surplus, size) = surplus_of(work, flow)
    tol = work.precision.tol
    top = highest(abs(work.network.supply))
    rounding = work.precision.supply_rounding * abs(work.network.supply).sum()
    top = where(top > 0, top, highest(size) / 4)
    allowed = minimum(aim * top + rounding, tol * top)
    allowed = where(work.network.supply == 0, allowed, minimum(allowed, tol**0.5 * abs(work.network.supply)))
    error = highest(where(surplus == 0, 0, abs(surplus) / maximum(allowed, 16 * work.precision.eps * size)))
    return where((grid > 0) & (error > 0), 1 + error, error)


def _in_forest(work: Work, forest: Forest) -> tuple[Array, AtEnds]:
    return work.ops.xp.arange(work.network.num_arcs, dtype=forest.arc.dtype), work.network.at_ends(forest.arc)


def _on_a_grid(work: Work, forest: Forest, flow: Array, is_whole: Array) -> Carried:
    ops = work.ops
    network = work.network
    rounding = float(np.finfo(flow.dtype).eps)

    def routed(carried: Carried) -> Carried:
        flow, grid, is_over = carried
        surplus, size = surplus_of(work, flow)
        surplus = where((abs(surplus) > rounding * size) | (grid > 0), surplus, 0)
        sent = network.at_ends(where(is_over, 0, forest.sign * forest.subtree_sums(ops, surplus)))
        return ops.map(_with_sent, flow, *_in_forest(work, forest), sent), grid, is_over | (grid > 0)

    def tried(carried: Carried) -> Carried:
        kept, grid, is_over = carried
        grid = where(is_over, grid, grid / FINER)
        first = ops.map(_rounded, flow, network.lower, network.upper, grid), grid, is_over
        found = ops.loop(PASSES, routed, first, lambda now: now[2])[0]
        fits = ops.total(_is_outside, found, network.lower, network.upper) == 0
        found = ops.map(clip, found, network.lower, network.upper)
        return ops.map(where, is_over, kept, found), grid, is_over | fits | (grid == 0)

    first = flow, where(is_whole, FINER, work.scalar(0)), work.scalar(False, bool)
    return ops.loop(GRIDS, tried, first, lambda now: now[2])[:2]


def _along(work: Work, forest: Forest, flow: Array, prices: Array) -> Array:
    """Return how much more each node's price must rise than its parent's."""
    network = work.network
    reduced = work.ops.map(_reduced, flow, network.arcs, network.at_ends(prices), None)
    return where(forest.arc < 0, 0, forest.sign * work.ops.gather(reduced, maximum(forest.arc, 0)))


def _reduced(flow: Array, arcs: Arcs, prices: AtEnds, gain: Operand) -> Array:
    return (arcs.cost - tension(prices, gain)) + arcs.curve.slope(flow)


def pinned(
    flow: Array, arcs: Arcs, prices: AtEnds, gain: Operand, size: Array, weight: Array, pinning: Array
) -> tuple[Array, Array]:
    """Pin an arc to a bound if it seems to be there. Return its flow, and its weight in the forest."""
    reduced = _reduced(flow, arcs, prices, gain)
    bound = where(reduced > 0, arcs.lower, arcs.upper)
    is_pinned = (reduced != 0) & ((abs(flow - bound) < pinning * abs(reduced) * size) | (size == 0))
    return where(is_pinned, bound, clip(flow, arcs.lower, arcs.upper)), where(is_pinned, 0, weight)


def _price_if_grounded(weight: Array, arcs: Arcs, gain: Operand) -> tuple[AtEnds]:
    """Return the price that an arc forces on its tail, if any.

    A linear arc that loses all its flow, as a node's range does, fixes its tail's price unless it is at a bound.
    """
    return (AtEnds(where((weight > 0) & (gain == 0) & arcs.curve.is_flat(), arcs.cost, np.inf), None),)


def _rounded(flow: Array, lower: Array, upper: Array, grid: Array) -> Array:
    return where(grid > 0, clip(floor(flow / grid + 0.5) * grid, lower, upper), flow)


def _with_sent(flow: Array, arc: Array, links: AtEnds, sent: AtEnds) -> Array:
    return flow + where(links.tail == arc, sent.tail, where(links.head == arc, sent.head, 0))


def _is_outside(flow: Array, lower: Array, upper: Array) -> Array:
    return where((flow >= lower) & (flow <= upper), 0, 1)


def _is_tied(flow: Array, arcs: Arcs, arc: Array, links: AtEnds) -> Array:
    is_inside = (flow > arcs.lower) & (flow < arcs.upper) & (flow != 0) & arcs.curve.is_flat()
    return where(is_inside & (links.tail != arc) & (links.head != arc), 1, 0)


def _gaps(
    flow: Array, arcs: Arcs, choices: tuple[AtEnds, ...], gain: Operand, huge: Array, rounding: Array, tol: Array
) -> tuple[Array, ...]:
    """Return the objective's absolute terms, and the arc's share of the duality gap at each choice of prices."""
    cost, curve, lower, upper = arcs

    def gap(prices: AtEnds) -> Array:
        minus_reduced = tension(prices, gain) - cost
        best = clip(curve.inverse_slope(minus_reduced), lower, upper)
        share = where((abs(best) > huge) & (rounding > 0), tol / 8, rounding)
        is_faint = abs(curve.slope(flow) - minus_reduced) <= share * (abs(cost) + abs(prices.tail) + abs(prices.head))
        return where(
            is_faint | (best == flow), 0, where(abs(best) < np.inf, curve.excess(flow, best, minus_reduced), np.inf)
        )

    return abs(cost * flow) + curve.size(flow), *map(gap, choices)


def _is_odd(flow: Array, grid: Array) -> Array:
    return (floor(flow / (2 * grid)) * (2 * grid) != flow).astype(np.dtype(np.int32))


def _slot(is_odd: Array, count: Array, pairs: Array, first: Array, none: Array) -> tuple[Array, Array]:
    """Return where the end is listed among its node's odd ones, and where its partner is."""
    own = first + count - 1
    return where(is_odd > 0, own, none), where(is_odd > 0, where(2 * pairs == count, own - 1, own + 1), none)


def _or_own(is_odd: Array, partner: Array, end: Array, none: Array) -> Array:
    return where((is_odd > 0) & (partner < none), partner, end)


def _with_least(name: Array, other: Array, further: Array) -> tuple[Array, Array]:
    return minimum(name, other), further


def _differs(new: Array, old: Array) -> Array:
    return where(new != old, 1, 0)


def _way(is_odd: Array, name: Array, other: Array, grid: Array) -> Array:
    return where(is_odd > 0, where(name < other, grid, -grid), 0)


def _sum(flow: Array, change: Array) -> Array:
    return flow + change
