"""The alternating step method for several commodities, with one more dual update for each arc's total.

Source: Bertsekas, Castañón, Eckstein and Zenios, "Parallel Computing in Network Optimization", (63)-(66), in the
primal-dual form of Pock and Chambolle's "Diagonal Preconditioning for First Order Primal-Dual Algorithms". With a
penalty λ, and a weight w for each commodity on each arc, one step takes flows x, prices p and marginal costs q to

    x' = x + w/3λ (p[tail] - p[head] - q - cost)    within the commodity's bounds, and z = 2x' - x
    p' = p + λ/W (supply - outflow of z)            W is the sum of the weights at the node
    q' = q + λ/W (total of z - y)                   W is their sum on the arc, and y the proximal step of its cost

Invariant: the step is firmly nonexpansive, so no step moves away from an optimum. As in `alternating_step`, steps are
pulled towards the last restart, and each restart adapts λ. The weight w is the most that a commodity could send on an
arc.
"""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from simdflow.answers import Answer
from simdflow.arrays import Array, Operand
from simdflow.costs.family import Arcs
from simdflow.costs.quadratic import Linear
from simdflow.kernels.operands import At, AtEnds
from simdflow.kernels.rules import clip, maximum, minimum, same, sqrt, where
from simdflow.methods.bulk.common.duals import tension
from simdflow.methods.bulk.common.splitting import DAMPING, Movement, blend
from simdflow.methods.bulk.common.tolls import answer_of, reach
from simdflow.methods.protocol import BulkMethod, Hint, Phase, Repeat, Work
from simdflow.models.stacked import totals_in

ROWS = 3  # a flow is in the balance of two nodes, and in one total
MOST_CHANGE = 4.0


class Point(NamedTuple):
    flow: Array
    prices: Array
    marginal: Array


class State(NamedTuple):
    phase: Array
    point: Point
    anchor: Point
    candidate: Point
    rates: Point
    """The step of each variable, at a penalty of 1."""
    movement: Movement
    age: Array
    penalty: Array
    drift: Array
    """The prices' last plain step. If there is no flow, it tends to a ray."""


@dataclass(frozen=True)
class CoupledStep(BulkMethod):
    """The anchored steps and the restarts, for copies of a network whose arcs are coupled. `marginal` prices that."""

    name: ClassVar[str] = "alternating_step"
    block: ClassVar[int] = 160
    takes_any_network: ClassVar[bool] = True

    @abstractmethod
    def step(self, work: Work, state: State, point: Point, relaxation: float, anchoring: Array) -> Point:
        """Take one relaxed step, and move the share `anchoring` of the way to the anchor."""

    def phases(self) -> Sequence[Phase]:
        return (self._steps,)

    def _steps(self, work: Work, state: State, repeat: Repeat) -> State:
        def step(carried: tuple[Point, Array]) -> tuple[Point, Array]:
            point, age = carried
            return self.step(work, state, point, 2.0, 1 / (age + 2)), age + 1

        point, age = repeat(step, (state.point, state.age))
        candidate = self.step(work, state, point, 1.0, work.scalar(0))
        drift, movement = _moved(work, state.rates, point, candidate)
        return state._replace(point=point, age=age, candidate=candidate, movement=movement, drift=drift.prices)

    def fixed_point_error(self, state: State) -> Array:
        return state.movement.length(state.penalty)

    def restart(self, work: Work, state: State, due: Array) -> State:
        travel = _moved(work, state.rates, state.anchor, state.candidate)[1]
        sizes = _moved(work, state.rates, Point(*(0 * part for part in state.anchor)), state.candidate)[1]
        noise = (4 * work.precision.eps) ** 2  # once one side moves only by rounding, the bare ratio would run away
        wanted = sqrt((travel.prices + noise * sizes.prices) / (travel.flows + noise * sizes.flows)) / state.penalty
        change = sqrt(where(wanted == wanted, clip(wanted, 1 / MOST_CHANGE, MOST_CHANGE), 1))

        def chosen(otherwise: Point) -> Point:
            return Point(*(work.ops.map(where, due, *pair) for pair in zip(state.candidate, otherwise, strict=True)))

        age = where(due, 0, state.age)
        penalty = state.penalty * where(due, change, 1)
        return state._replace(point=chosen(state.point), anchor=chosen(state.anchor), age=age, penalty=penalty)


def first_state(work: Work, point: Point, rates: Point, penalty: Array) -> State:
    zero = work.scalar(0)
    penalty = where((penalty > 0) & (penalty < np.inf), penalty, 1)
    movement = Movement(zero + np.inf, zero, zero)
    return State(work.scalar(0, np.int32), point, point, point, rates, movement, zero, penalty, 0 * point.prices)


def taken_by_ends(work: Work) -> Operand:
    """With gains, return by end what a unit of flow takes from the node."""
    gain, layout = work.network.gain, work.layout
    return None if gain is None else work.ops.map(_taken, layout.sign, At(gain, layout.arc))


def _taken(sign: Array, gain: Array) -> Array:
    return where(sign > 0, 1, -gain)


def weight_at_nodes(work: Work, weight: Array) -> Array:
    """Return the sum of the weights of each node's arcs, each times its entry in the node's balance."""
    taken = taken_by_ends(work)
    return work.ops.segment_outflow(work.layout, weight, abs(work.layout.sign if taken is None else taken))


@dataclass(frozen=True)
class CommodityStep(CoupledStep):
    """The alternating step method on a stacked network."""

    offers_rays: bool = True
    """Roads have no limits, and their checker finds a missing route itself."""

    def start(self, work: Work, hint: Hint) -> State:
        ops, network = work.ops, work.network
        totals = totals_in(network)
        nodes, arcs = network.supply.shape[0], totals.arcs
        weight = reach(work).reshape(-1)
        at_nodes, on_arcs = weight_at_nodes(work, weight), ops.reduce(same, totals.segments, weight)
        rows = ROWS if network.gain is None else ROWS - 1 + network.gain
        rates = Point(weight * (DAMPING / rows), *(1 / where(sums > 0, sums, 1) for sums in (at_nodes, on_arcs)))
        own = abs(network.cost + (arcs.cost + arcs.curve.slope(0 * arcs.cost))[totals.owner])
        flow = 0 * weight if hint.flow is None else minimum(hint.flow, where(weight > 0, network.upper, 0))
        prices = ops.xp.concatenate([0 * at_nodes, arcs.cost]) if hint.prices is None else hint.prices
        return first_state(
            work, Point(flow, prices[:nodes], prices[nodes:]), rates, (own * weight).sum() / weight.sum()
        )

    def step(self, work: Work, state: State, point: Point, relaxation: float, anchoring: Array) -> Point:
        ops, network = work.ops, work.network
        totals = totals_in(network)
        by_flow, by_node, by_arc = zip(point, state.anchor, state.rates, strict=True)
        settings = state.penalty, relaxation, anchoring
        seen = (
            network.at_ends(point.prices),
            network.gain,
            At(point.marginal, totals.owner),
            network.cost,
            network.upper,
        )
        ahead, flow = ops.map(_flow_step, *by_flow, *seen, *settings)
        outflow = ops.segment_outflow(work.layout, ahead, taken_by_ends(work))
        total = ops.segment_sum(totals.segments, ahead)
        prices = ops.map(node_step, *by_node, network.supply, outflow, *settings)
        return Point(flow, prices, ops.map(_arc_step, *by_arc, totals.arcs, total, *settings))

    def answer(self, work: Work, state: State) -> Answer:
        return answer_of(work, *state.candidate, state.drift if self.offers_rays else None)


def _flow_step(
    flow: Array, anchor: Array, rate: Array, prices: AtEnds, gain: Operand, marginal: Array, cost: Array, upper: Array,
    penalty: Array, relaxation: Array, anchoring: Array,
) -> tuple[Array, Array]:  # fmt: skip
    plain = clip(flow + rate * (1 / penalty) * (tension(prices, gain) - marginal - cost), 0, upper)
    return 2 * plain - flow, blend(flow, plain, anchor, relaxation, anchoring)


def node_step(
    price: Array,
    anchor: Array,
    rate: Array,
    supply: Array,
    outflow: Array,
    penalty: Array,
    relaxation: Array,
    anchoring: Array,
) -> Array:
    return blend(price, price + penalty * rate * (supply - outflow), anchor, relaxation, anchoring)


def _arc_step(
    marginal: Array,
    anchor: Array,
    rate: Array,
    arcs: Arcs,
    total: Array,
    penalty: Array,
    relaxation: Array,
    anchoring: Array,
) -> Array:
    """Take the step in one arc's marginal cost.

    Only a curve needs its total to stay over 0. A linear arc's marginal cost then never falls under its cost.
    """
    weight = penalty * rate
    wanted = minimum(arcs.curve.proximal_step(total, marginal - arcs.cost, weight), arcs.upper)
    wanted = wanted if isinstance(arcs.curve, Linear) else maximum(wanted, 0)
    return blend(marginal, marginal + weight * (total - wanted), anchor, relaxation, anchoring)


def _moved(work: Work, rates: Point, old: Point, new: Point) -> tuple[Point, Movement]:
    change = Point(*(work.ops.map(_less, *pair) for pair in zip(new, old, strict=True)))
    flows, nodes, arcs = (work.ops.total(_squared, *pair) for pair in zip(change, rates, strict=True))
    return change, Movement(flows, nodes + arcs, work.scalar(0))


def _less(new: Array, old: Array) -> Array:
    return new - old


def _squared(change: Array, rate: Array) -> Array:
    return where(rate > 0, change * change / rate, 0)
