"""What the dual ascent methods for strictly convex costs share: their prices, their continuation, and when to stop.

Invariant: each flow is the best one at the prices, so only the nodes' balances can be wrong.

A price is a base plus an offset. Steps change the offset, and it is absorbed into the base before it grows large. An
arc's cost less its bases rounds the same way in every step, so flows balance to rounding at any curvature.

The continuation first regularises each cost, so that a change of ε in price moves a typical flow by about its own size.
ε starts near the spread of the costs, and falls in stages until the costs are the caller's own.
"""

from typing import Any, NamedTuple

import numpy as np

from simdflow.answers import Answer
from simdflow.arrays import Array, Operand, highest
from simdflow.costs.family import Arcs, SettledArcs
from simdflow.kernels.operands import AtEnds
from simdflow.kernels.rules import clip, maximum, minimum, times, where
from simdflow.methods.bulk.common.rays import ray_from
from simdflow.methods.protocol import Estimate, Work

LOOSE = 0.03  # the share of all supply that may be out of place at the end of a stage


class Prices(NamedTuple):
    base: Array
    offset: Array
    epsilon: Array

    @property
    def whole(self) -> Array:
        return self.base + self.offset

    def raised(self, rise: Array) -> "Prices":
        """Raise the prices. A rise of minus the price gives exactly 0, as a node inside its range needs."""
        return self._replace(offset=where(rise == -self.whole, -self.base, self.offset + rise))


class Scale(NamedTuple):
    amount: Array
    """A typical arc's flow."""
    own: Array
    """The ε under which the regularisation changes no cost."""
    spread: Array
    closed: Array
    """By node: -1 for a tail and 1 for a head that must have no flow at all; otherwise 0."""


class Priced(NamedTuple):
    """The operand of a sweep at some prices."""

    arcs: Arcs
    base: AtEnds
    offset: AtEnds
    epsilon: Array
    amount: Array
    gain: Operand = None

    def read(self) -> tuple[SettledArcs, Array]:
        """Return the regularised arc, and minus its reduced cost at a flow of 0."""
        arc = self.arcs.settled(self.epsilon.dtype)
        minus_reduced = (tension(self.base, self.gain) - arc.cost) + tension(self.offset, self.gain)
        return arc._replace(curve=arc.curve.regularised(self.epsilon, self.amount)), minus_reduced


class Termination(NamedTuple):
    """Tells when an answer is worth judging, and when there is no more progress."""

    error: Array
    best: Array
    bar: Array
    idle: Array
    count: Array  # type: ignore[assignment]
    is_due: Array
    checks: Array
    """How many answers have been due."""

    @classmethod
    def opened(cls, work: Work) -> "Termination":
        unknown, zero = work.scalar(np.inf), work.scalar(0, np.int32)
        return cls(unknown, unknown, work.scalar(work.precision.tol / 2), zero, zero, work.scalar(False, bool), zero)

    def after(self, error: Array, wait: int) -> "Termination":
        """Update the record of progress after a block.

        An answer is also due after every `wait` steps without progress, since it may hold a cut.
        """
        is_better = error < self.best / 2
        idle = where(is_better, 0, self.idle + 1)
        is_due = (error <= self.bar) | ((idle > 0) & (idle // wait * wait == idle))
        bar = where(error <= self.bar, error / 8, self.bar)
        return Termination(
            error, where(is_better, error, self.best), bar, idle, self.count + 1, is_due, self.checks + is_due
        )

    def unheard(self) -> "Termination":
        return self._replace(is_due=self.is_due & False)

    def is_stalled(self, patience: int, growth: float = 1) -> Array:
        """Tell whether the run has stalled. One that has made progress for long gets more patience."""
        return self.idle > patience + growth * (self.count - self.idle)


def priced(work: Work, scale: Scale, prices: Prices) -> Priced:
    network = work.network
    far = float(np.finfo(prices.base.dtype).max) / 8
    base = where(scale.closed == 0, prices.base, far * scale.closed)
    ends = network.at_ends(base), network.at_ends(prices.offset)
    return Priced(network.arcs, *ends, prices.epsilon, scale.amount, network.gain)


class Imbalance(NamedTuple):
    largest: Array
    """As a share of the most that a node ships."""
    share: Array
    """Of all that is shipped."""

    @classmethod
    def of(cls, work: Work, scale: Scale, shipped: Array, surplus: Array) -> "Imbalance":
        size, lack = abs(shipped), abs(surplus)
        top = where(highest(size) > 0, highest(size), scale.amount)
        return cls(highest(lack) / top, lack.sum() / maximum(size.sum(), top))


def finest_epsilon(scale: Scale, prices: Prices, size: Array | None = None) -> Array:
    """Return the ε under which the bases' rounding would swamp the curvature. `size` is the prices' size, if known."""
    size = _price_size(scale, prices) if size is None else size
    return maximum(scale.own, 8 * float(np.finfo(prices.base.dtype).eps) * size)


def _price_size(scale: Scale, prices: Prices) -> Array:
    size = highest(where(scale.closed == 0, abs(prices.whole), 0))
    size = maximum(size, 1e-4 * scale.spread)
    return where(size > 0, size, where(scale.own > 0, scale.own, 1))


def stage(
    work: Work, scale: Scale, prices: Prices, imbalance: Imbalance, factor: float, is_thorough: bool
) -> tuple[Array, Array]:
    """Choose the ε to go on with. Also return the distance from an answer, which is over 1 while ε is much too large.

    A stage is solved more finely as ε falls, or the prices would later have far to go in small steps. If it
    `is_thorough`, that holds for every node and not just on average.
    """
    tol = work.precision.tol
    size = _price_size(scale, prices)
    finest = finest_epsilon(scale, prices, size)
    goal, fineness = maximum(finest, 1e-3 * tol * size), maximum(prices.epsilon / size, tol)
    is_rough = prices.epsilon > 1.01 * goal
    is_near = imbalance.share <= minimum(10 * fineness, LOOSE)
    if is_thorough:
        is_near = is_near & (imbalance.largest <= fineness * clip(1e5 * fineness, 1, 1e3))
    may_fall = prices.epsilon > where(finest > scale.own, 2 * finest, finest)
    is_over = where(is_rough, is_near, imbalance.largest <= tol / 64) & may_fall
    epsilon = where(
        is_over, where(prices.epsilon < 1.5 * factor * finest, finest, prices.epsilon / factor), prices.epsilon
    )
    error = where(is_rough, 1 + prices.epsilon / goal, minimum(imbalance.largest, 1))
    return epsilon, where(error == error, error, np.inf)


def has_long_offsets(work: Work, scale: Scale, prices: Prices) -> Array:
    """Tell whether the offsets of the prices are so large that their rounding would show in the flows."""
    reach = maximum(work.precision.tol / float(np.finfo(prices.base.dtype).eps) / 64, 8)
    return highest(where(scale.closed == 0, abs(prices.offset), 0)) > reach * prices.epsilon


def absorbed(work: Work, scale: Scale, prices: Prices, epsilon: Array) -> Prices:
    """Return the same prices with no offsets, and with bases as small as the problem lets them be."""
    base = prices.whole
    is_open = scale.closed == 0
    if not work.nodes.is_elastic and work.network.gain is None:
        level = where(is_open, base, 0).sum() / maximum(is_open.sum(), 1).astype(base.dtype)
        base = where(is_open, base - where(abs(level) > highest(abs(where(is_open, base - level, 0))), level, 0), 0)
    moved = Prices(base, work.ops.xp.zeros_like(base), epsilon)
    finest = finest_epsilon(scale, moved)
    return moved._replace(epsilon=where(epsilon * 4 < finest, finest, epsilon))


def chosen(test: Array, then: tuple, otherwise: tuple) -> Any:
    """`where`, on two named tuples of arrays. A part that they share, such as None, needs no choice."""
    if type(test) in (bool, np.bool_):  # on the host there is no need to copy
        return then if test else otherwise

    def one(a: Any, b: Any) -> Any:
        return a if a is b else chosen(test, a, b) if isinstance(a, tuple) else where(test, a, b)

    return type(then)(*map(one, then, otherwise))


def estimate(scale: Scale, prices: Prices, dual: Array, objective: Array, residual: Array, is_due: Array) -> Estimate:
    return Estimate(objective, where(prices.epsilon <= scale.own, dual, -np.inf), residual, is_due)


def best_flow(operand: Priced) -> Array:
    arc, minus_reduced = operand.read()
    return arc.best_flow(minus_reduced)


def _noise(work: Work, amount: Array, checks: Array) -> Array:
    """Return the flow under which an arc counts as idle.

    With nothing to ship, a relative test fails on noise in flows that should be 0. Every other check drops it.
    """
    is_idle = highest(abs(clip(0, work.network.supply, work.network.high))) == 0
    return where(is_idle & (checks // 2 * 2 == checks), work.precision.tol * amount, 0)


def _without_noise(flow: Array, arcs: Arcs, noise: Array) -> Array:
    return where(abs(flow) < noise, clip(0, *arcs.settled(flow.dtype)[2:4]), flow)


def without_noise(work: Work, flow: Array, amount: Operand, checks: Operand) -> Array:
    return work.ops.map(_without_noise, flow, work.network.arcs, _noise(work, amount, checks))


def _final_flow(operand: Priced, noise: Array) -> Array:
    return _without_noise(best_flow(operand), operand.arcs, noise)


def final_prices(work: Work, scale: Scale, prices: Prices) -> Array:
    """Return the prices to offer. A closed node gets the price at which its arcs are about to open."""

    def opened(whole: Array) -> Array:
        for side, rule in ((-1, _slack_at_tail), (1, _slack_at_head)):
            others = scale._replace(closed=where(scale.closed > side, scale.closed, 0))
            operand = priced(work, others, prices._replace(base=whole, offset=0 * whole))
            (slack,) = work.ops.to_nodes(rule, work.layout, operand, how="min")
            slack = where(abs(slack) < 1e-2 * float(np.finfo(whole.dtype).max), slack, 0)
            whole = where(scale.closed == side, work.nodes.permitted(whole - side * slack), whole)
        return whole

    if not work.is_bipartite:
        return prices.whole
    return work.ops.loop(1, opened, prices.whole, lambda _: (scale.closed == 0).all())


def _slack(operand: Priced) -> Array:
    arc, minus_reduced = operand.read()
    edge = arc.curve.slope(operand.epsilon * 0) * (1.25 if arc.curve.scales else 1)  # past the subnormal numbers
    return where(arc.lower < arc.upper, edge - minus_reduced, np.inf)


def _slack_at_tail(operand: Priced) -> tuple[AtEnds]:
    return (AtEnds(_slack(operand), None),)


def _slack_at_head(operand: Priced) -> tuple[AtEnds]:
    return (AtEnds(None, _slack(operand)),)


def answer(work: Work, scale: Scale, prices: Prices, drift: Array, checks: Array) -> Answer:
    flow = work.ops.map(_final_flow, priced(work, scale, prices), _noise(work, scale.amount, checks))
    return Answer(flow, final_prices(work, scale, prices), cut_from(work, drift, scale.closed, checks), work.scalar(0))


def cut_from(work: Work, drift: Array, closed: Array, checks: Array) -> Array:
    """Propose a cut from the prices.

    With no feasible flow the prices drift along a ray, and one of its level sets is a cut. Each check tries one.
    """
    if work.network.gain is not None:
        return ray_from(work, drift, checks)
    xp = work.ops.xp
    levels = xp.sort(xp.concatenate([where(closed == 0, drift, 0), xp.zeros(2, drift.dtype)]))
    widest = (levels[1:] - levels[:-1]).argmax()
    span = levels[-1] - levels[0]
    kind = checks - checks // 3 * 3
    level = where(
        kind == 0, (levels[widest] + levels[widest + 1]) / 2, levels[0] + span * where(kind == 1, 0.9, work.scalar(0.1))
    )
    is_above = where(closed == 0, drift > level, closed > 0)
    return where(level >= 0, is_above, ~is_above)


def to_both_ends(flow: Array, gain: Array | None = None) -> tuple[AtEnds]:
    return (AtEnds(flow, -times(flow, gain)),)


def tension(prices: AtEnds, gain: Operand) -> Array:
    return prices.tail - times(prices.head, gain)


def levelled(work: Work, prices: Array) -> Array:
    """Set the last node's price to 0, since ranges are arcs from that node. With gains no shift is allowed."""
    return prices - prices[-1:] if work.network.gain is None else prices


def costs_nothing(flow: Array, cost: Array, lower: Operand) -> Array:
    """Tell whether prices of 0 prove a flow on linear arcs. The gap is relative, so any others would fail by noise."""
    return ((cost == 0) | ((cost > 0) & (flow == 0) & (lower >= 0))).all()
