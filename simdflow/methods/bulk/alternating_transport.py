"""The aggregated alternating direction method of multipliers (ADMM), for linear and quadratic transport.

Source: Bertsekas, Castañón, Eckstein and Zenios, "Parallel Computing in Network Optimization", sections 3.1.4 and
3.2.3, which give no formulas. Split the origins' balances from the destinations'. With penalty λ, and a
destination's price p, surplus g and degree d, the method of multipliers then takes

    x' = argmin sum of f(v) + p[head] v + λ/2 (v - x)²   over each origin's simplex, within the bounds
    p' = p + λ (2 g(x') - g(x)) / d

Invariant: that step is firmly nonexpansive. An origin's price is its simplex's multiplier, found by Newton's method
in a bracket. The step is taken once every origin has found it. Steps are anchored and restarted as in
`common/splitting.py`.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from simdflow.answers import Answer
from simdflow.arrays import Array, Operand, highest
from simdflow.costs.family import Arcs, SettledArcs
from simdflow.kernels.operands import AtEnds
from simdflow.kernels.rules import clip, maximum, minimum, sqrt, where
from simdflow.methods.bulk.common import duals, sizing
from simdflow.methods.bulk.common.rounding import polished_prices
from simdflow.methods.bulk.common.splitting import DAMPING, Movement, adapted, blend
from simdflow.methods.protocol import BulkMethod, Hint, Phase, Repeat, Work
from simdflow.problems.inputs import POSITIVE, Range

RELAXATION = 2.0


class Point(NamedTuple):
    flow: Operand
    prices: Array
    outflow: Array


class Roots(NamedTuple):
    """The state of each origin's search for its price."""

    below: Array
    above: Array
    reach: Array
    """How far to move a price where the flow does not respond to it."""
    rise: Array
    outflow: Array
    flow_movement: Array
    is_found: Array


class State(NamedTuple):
    phase: Array
    point: Point
    anchor: Point
    roots: Roots
    age: Array
    penalty: Array
    first_penalty: Array
    share: Array
    """By destination: the damping over the degree."""
    low: Array
    high: Array
    """The ranges. Each origin's is narrowed to what its bounds allow."""
    amount: Array
    movement: Movement
    blocks: Array


class Step(NamedTuple):
    """The operand of a sweep."""

    arcs: Arcs
    flow: Array
    prices: AtEnds
    penalty: Array

    def read(self) -> tuple[SettledArcs, Array]:
        arc = self.arcs.settled(self.flow.dtype)
        free = arc.curve.proximal_step(self.flow, (self.prices.tail - self.prices.head) - arc.cost, self.penalty)
        return arc, clip(free, arc.lower, arc.upper)


@dataclass(frozen=True, kw_only=True)
class AlternatingTransport(BulkMethod):
    """The aggregated alternating direction method (ADMM), for linear and quadratic transport.

    Parameters
    ----------
    penalty : float, optional
        The first penalty λ. By default it is chosen from the data.
    """

    name: ClassVar[str] = "alternating_transport"
    takes_any_network: ClassVar[bool] = True
    penalty: float | None = None

    def ranges(self) -> dict[str, Range]:
        return {} if self.penalty is None else {"penalty": POSITIVE}

    def start(self, work: Work, hint: Hint) -> State:
        ops, network, zero = work.ops, work.network, work.scalar(0)
        scale, level = sizing.measured(work)
        prices = sizing.guessed(hint, scale, level)
        ends = network.at_ends(prices)
        degree, least, most = ops.to_nodes(_extent, work.layout, network.arcs, ends)
        low = where(work.is_tail, minimum(network.supply, most), network.supply)
        high = where(work.is_tail, maximum(network.high, least), network.high)
        flow = ops.map(sizing.idle_flow, network.arcs, ends)
        penalty = (0.02 * scale.spread + 0.1 * scale.own) / scale.amount
        penalty = where(penalty > 0, penalty, 1) if self.penalty is None else work.scalar(self.penalty)
        point = Point(flow, work.nodes.permitted(prices), ops.to_nodes(duals.to_both_ends, work.layout, flow)[0])
        share, movement = where(work.is_tail, 0, DAMPING / maximum(degree, 1)), Movement(zero + np.inf, zero, zero)
        return State(
            work.scalar(0, np.int32), point, point, _fresh_roots(point), zero, penalty, penalty, share, low, high,
            scale.amount, movement, work.scalar(0, np.int32),
        )  # fmt: skip

    def phases(self) -> Sequence[Phase]:
        return (_steps,)

    def fixed_point_error(self, state: State) -> Array:
        return state.movement.length(state.penalty)

    def restart(self, work: Work, state: State, due: Array) -> State:
        plain, anchor = _plain(work, state), state.anchor
        travel = Movement(
            work.ops.total(_squared_change, plain.flow, anchor.flow), *_node_movement(state, anchor, plain)
        )
        peaks = highest(abs(plain.outflow)), highest(abs(plain.prices))
        penalty = adapted(work, state.penalty, state.first_penalty, travel, *peaks)
        point, anchor = (
            Point(*(work.ops.map(where, due, *pair) for pair in zip(plain, old, strict=True)))
            for old in (state.point, anchor)
        )
        return state._replace(
            point=point,
            anchor=anchor,
            roots=duals.chosen(due, _fresh_roots(plain), state.roots),
            age=where(due, 0, state.age),
            penalty=where(due, penalty, state.penalty),
        )

    def current(self, work: Work, state: State) -> Answer:
        flow, prices, _ = _plain(work, state)
        return Answer(flow, prices, prices != prices, work.scalar(0))

    def answer(self, work: Work, state: State) -> Answer:
        network, (flow, prices, _) = work.network, _plain(work, state)
        flow = duals.without_noise(work, flow, state.amount, state.blocks)
        # A row that its own bounds cannot balance is a cut. Otherwise the prices drift along a ray.
        stuck = maximum(network.supply - state.high, 0) - maximum(state.low - network.high, 0)
        drift = where(highest(abs(stuck)) > work.precision.tol * state.amount, stuck, prices - state.anchor.prices)
        return Answer(
            flow,
            polished_prices(work, flow, prices, state.blocks),
            duals.cut_from(work, drift, 0 * drift, state.blocks),
            work.scalar(0),
        )


def _fresh_roots(point: Point) -> Roots:
    zeros = 0 * point.prices
    return Roots(zeros - np.inf, zeros + np.inf, zeros + 1, zeros, point.outflow, zeros.sum(), zeros.sum() != 0)


def _operand(work: Work, state: State) -> Step:
    return Step(work.network.arcs, state.point.flow, work.network.at_ends(state.point.prices), state.penalty)


def _plain_prices(state: State) -> Array:
    point, rate = state.point, state.penalty * state.share
    expected = 2 * state.roots.outflow - point.outflow
    rise = clip(-point.prices, rate * (state.low - expected), rate * (state.high - expected))
    return point.prices + where(rate > 0, rise, 0)


def _plain(work: Work, state: State) -> Point:
    return Point(work.ops.map(_plain_flow, _operand(work, state)), _plain_prices(state), state.roots.outflow)


def _node_movement(state: State, old: Point, new: Point) -> tuple[Array, Array]:
    rise = where(state.share > 0, new.prices - old.prices, 0)
    return where(rise == 0, 0, rise * rise / state.share).sum(), 2 * (rise * (new.outflow - old.outflow)).sum()


def _steps(work: Work, state: State, repeat: Repeat) -> State:
    state = repeat(lambda state: _looked(work, _moved(work, state)), state)

    def searched(state: State) -> State:
        prices = state.point.prices + state.roots.rise
        return _looked(work, state._replace(point=state.point._replace(prices=prices)))

    state = work.ops.loop(8, searched, state, lambda state: state.roots.is_found)  # a restart needs a whole step
    roots = state.roots
    nodes = _node_movement(state, state.point, Point(None, _plain_prices(state), roots.outflow))
    movement = Movement(where(roots.is_found, roots.flow_movement, np.inf), *nodes)
    return state._replace(movement=movement, blocks=state.blocks + 1)


def _moved(work: Work, state: State) -> State:
    """Takes the ADMM step if every origin has found its price. Otherwise it takes a step of their searches."""
    point, anchor, roots, anchoring = state.point, state.anchor, state.roots, 1 / (state.age + 2)
    flow = work.ops.map(_next_flow, _operand(work, state), anchor.flow, roots.is_found, anchoring)
    prices = where(
        work.is_tail, point.prices, blend(point.prices, _plain_prices(state), anchor.prices, RELAXATION, anchoring)
    )
    outflow = blend(point.outflow, roots.outflow, anchor.outflow, RELAXATION, anchoring)
    return state._replace(
        point=Point(
            flow,
            where(roots.is_found, prices, point.prices + roots.rise),
            where(roots.is_found, outflow, point.outflow),
        ),
        roots=duals.chosen(roots.is_found, _fresh_roots(point), roots),
        age=where(roots.is_found, state.age + 1, state.age),
    )


def _looked(work: Work, state: State) -> State:
    """One step of every origin's search."""
    price, roots = state.point.prices, state.roots
    outflow, compliance, movement = work.ops.to_nodes(_terms, work.layout, _operand(work, state))
    wanted = where(price > 0, state.low, where(price < 0, state.high, clip(outflow, state.low, state.high)))
    lack = where(work.is_tail, wanted - outflow, 0)
    below, above = where(lack > 0, price, roots.below), where(lack < 0, price, roots.above)
    newton = clip(-price, (state.low - outflow) / compliance, (state.high - outflow) / compliance)
    rise = where(compliance > 0, newton, lack * state.penalty * roots.reach)
    rise = where((state.low < state.high) & (price * (price + rise) < 0), -price, rise)
    halved = where((below < 0) & (above > 0) & (state.low < state.high), 0, (below + above) / 2) - price
    rise = where(
        (price + rise >= below) & (price + rise <= above) & (roots.reach < 256) | (abs(halved) == np.inf), rise, halved
    )
    grain = 4 * float(np.finfo(price.dtype).eps)
    is_close = abs(lack) <= 1e-4 * sqrt(movement.sum() / price.shape[0]) + grain * abs(outflow)
    is_found = is_close | ~(abs(rise) > grain * abs(price))
    rise = where(is_found, 0, rise)
    return state._replace(roots=Roots(below, above, 2 * roots.reach, rise, outflow, movement.sum(), is_found.all()))


def _extent(arcs: Arcs, ends: AtEnds) -> tuple[AtEnds, ...]:
    _, _, lower, upper, _ = arcs.settled(ends.tail.dtype)
    return AtEnds(None, where(lower < upper, ends.tail.dtype.type(1), 0)), AtEnds(lower, None), AtEnds(upper, None)


def _plain_flow(step: Step) -> Array:
    return step.read()[1]


def _next_flow(step: Step, anchor: Array, is_found: Array, anchoring: Array) -> Array:
    return where(is_found, blend(step.flow, step.read()[1], anchor, RELAXATION, anchoring), step.flow)


def _squared_change(new: Array, old: Array) -> Array:
    return (new - old) * (new - old)


def _terms(step: Step) -> tuple[AtEnds, ...]:
    arc, flow = step.read()
    compliance = where((flow > arc.lower) & (flow < arc.upper), 1 / (step.penalty + 1 / arc.curve.compliance(flow)), 0)
    return AtEnds(flow, -flow), AtEnds(compliance, None), AtEnds(_squared_change(flow, step.flow), None)
