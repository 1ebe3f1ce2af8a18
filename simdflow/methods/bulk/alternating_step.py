"""The over-relaxed alternating step method, for any convex costs. It is ADMM, with the arcs split from the nodes.

Source: Bertsekas, Castañón, Eckstein and Zenios, "Parallel Computing in Network Optimization", (63)-(66).
With penalty λ, surplus g and degree d, one step takes flows x and prices p to

    x' = argmin f(v) - (p[tail] - p[head]) v + λ (v - x)²   over the arc's bounds
    p' = p + λ (2 g(x') - g(x)) / d

where p stands for the paper's p + λ g/d. Invariant: the step is firmly nonexpansive, so no step moves away
from an optimum, from any start. The paper prints λ/2 for the arc's weight; an arc has two ends, so it is λ.
With a gain γ, the tension is p[tail] - γ p[head], and the weight λ (1 + γ²)/2.

Departures: each step is pulled towards the point of the last restart (Halpern's iteration), which allows a
relaxation of 2; and each restart moves λ towards the ratio of the distances that prices and flows travelled.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from simdflow.answers import Answer
from simdflow.arrays import Array, Operand
from simdflow.costs.family import Curve
from simdflow.kernels.operands import At, AtEnds
from simdflow.kernels.rules import clip, maximum, sqrt, where
from simdflow.methods.bulk.common.duals import levelled, tension
from simdflow.methods.bulk.common.rays import ray_from
from simdflow.methods.bulk.common.scales import largest_size, typical_bound, typical_size
from simdflow.methods.bulk.common.splitting import DAMPING, Movement, adapted, blend
from simdflow.methods.protocol import BulkMethod, Hint, Phase, Repeat, Work
from simdflow.problems.inputs import POSITIVE, Range


class Point(NamedTuple):
    flow: Array
    prices: Array
    surplus: Array


class State(NamedTuple):
    phase: Array
    point: Point
    anchor: Point
    candidate: Point
    """A plain step from the point, as of the last block. Unlike the point, it is within the bounds."""
    movement: Movement
    age: Array
    """Steps since the restart."""
    penalty: Array
    first_penalty: Array
    share: Array
    """By node: the damping over the degree."""
    peak_flow: Array
    peak_price: Array
    rounds: Array
    taken: Operand
    """With gains, by end: what a unit of flow takes from the node."""


@dataclass(frozen=True, kw_only=True)
class AlternatingStep(BulkMethod):
    """The alternating step method, a form of ADMM. It wins on well-conditioned quadratic costs, and crawls on linear
    ones.

    With ``restarts=False`` and a relaxation under 2, this is the published iteration.

    Parameters
    ----------
    relaxation : float
        The over-relaxation ρ.
    penalty : float, optional
        The first penalty λ. By default it is chosen from the data.
    adaptive : bool
        Whether restarts change the penalty.
    restarts : bool
        Whether the steps are anchored and restarted.
    """

    name: ClassVar[str] = "alternating_step"
    takes_gains: ClassVar[bool] = True
    relaxation: float = 2.0
    penalty: float | None = None
    adaptive: bool = True
    restarts: bool = True

    def ranges(self) -> dict[str, Range]:
        relaxation = Range(
            lambda rho: (rho > 0) & (rho <= 2 if self.restarts else rho < 2),
            "a number over 0 and up to 2, and under 2 without restarts",
        )
        return {"relaxation": relaxation} | ({} if self.penalty is None else {"penalty": POSITIVE})

    def start(self, work: Work, hint: Hint) -> State:
        ops, xp, network = work.ops, work.ops.xp, work.network
        zero = work.scalar(0)
        share = DAMPING / maximum(xp.diff(work.layout.first), 1).astype(zero.dtype)
        idle = ops.map(clip, zero, network.lower, network.upper)
        taken = None if network.gain is None else ops.map(_taken, work.layout.sign, At(network.gain, work.layout.arc))
        penalty = _first_penalty(work, idle, share, taken) if self.penalty is None else work.scalar(self.penalty)
        flow = idle if hint.flow is None else hint.flow
        point = Point(flow, xp.zeros_like(share) if hint.prices is None else hint.prices, _surplus(work, flow, taken))
        return State(
            work.scalar(0, np.int32), point, point, point,
            Movement(zero + np.inf, zero, zero), zero, penalty, penalty, share,
            zero, zero, work.scalar(True, bool), taken,
        )  # fmt: skip

    def phases(self) -> Sequence[Phase]:
        return (self._steps,)

    def _steps(self, work: Work, state: State, repeat: Repeat) -> State:
        def step(carried: tuple[Point, Array]) -> tuple[Point, Array]:
            point, age = carried
            anchoring = (1.0 if self.restarts else 0.0) / (age + 2)
            return _step(work, state, point, 1.0 * self.relaxation, anchoring), age + 1

        point, age = repeat(step, (state.point, state.age))
        candidate = _step(work, state, point, 1.0, work.scalar(0))
        return state._replace(
            point=point,
            age=age,
            rounds=~state.rounds,
            candidate=candidate,
            movement=_movement(work, state, point, candidate),
            peak_flow=maximum(state.peak_flow, largest_size(work.ops, candidate.flow)),
            peak_price=maximum(state.peak_price, largest_size(work.ops, candidate.prices)),
        )

    def fixed_point_error(self, state: State) -> Operand:
        if not self.restarts:
            return None
        return state.movement.length(state.penalty)

    def restart(self, work: Work, state: State, due: Array) -> State:
        penalty = state.penalty
        if self.adaptive:
            travel = _movement(work, state, state.anchor, state.candidate)
            penalty = adapted(work, penalty, state.first_penalty, travel, state.peak_flow, state.peak_price)

        def chosen(otherwise: Point) -> Point:
            return Point(*(work.ops.map(where, due, *pair) for pair in zip(state.candidate, otherwise, strict=True)))

        return state._replace(
            point=chosen(state.point),
            anchor=chosen(state.anchor),
            age=where(due, 0, state.age),
            penalty=where(due, penalty, state.penalty),
        )

    def current(self, work: Work, state: State) -> Answer:
        flow, prices, _ = state.candidate
        return Answer(flow, prices, prices != prices, work.scalar(0))

    def answer(self, work: Work, state: State) -> Answer:
        ops, network, (flow, prices, surplus) = work.ops, work.network, state.candidate
        # On an infeasible network, surplus over degree tends to a ray of prices, whose level sets are cuts.
        drift = surplus * state.share
        if network.gain is None:
            most, least = ops.total(_twice, drift, how=("max", "min"))
            nodes = where(most >= -least, drift > 0.37 * most, drift < 0.37 * least)
        else:
            nodes = ray_from(work, drift, state.rounds.astype(np.int32))
        # A relative test fails on noise in a value that should be 0, so every other block offers rounded values.
        grain = maximum(8 * work.precision.eps, 1e-4 * work.precision.tol)
        flow = ops.map(
            _without_round_off, flow, network.lower, network.upper, where(state.rounds, grain * state.peak_flow, 0)
        )
        unit = grain * state.peak_price
        prices = where(state.rounds & (unit > 0), (levelled(work, prices) / unit).round() * unit, prices)
        return Answer(flow, prices, nodes, work.scalar(0))


def _step(work: Work, state: State, point: Point, relaxation: float, anchoring: Array) -> Point:
    """Three sweeps: over arcs, ends and nodes. The surplus is affine in the flow, so it is mixed as the flow is."""
    ops, network, anchor = work.ops, work.network, state.anchor
    ends = network.at_ends(point.prices), network.gain
    data = (network.cost, network.curve, network.lower, network.upper)
    plain, flow = ops.map(_arc_step, point.flow, anchor.flow, *ends, *data, state.penalty, relaxation, anchoring)
    outflow = ops.segment_outflow(work.layout, plain, state.taken)
    nodes = (*point[1:], *anchor[1:], network.supply, outflow, state.share)
    return Point(flow, *ops.map(_node_step, *nodes, state.penalty, relaxation, anchoring))


def _arc_step(
    flow: Array, anchor: Array, prices: AtEnds, gain: Operand, cost: Array, curve: Curve,
    lower: Array, upper: Array, penalty: Array, relaxation: Array, anchoring: Array,
) -> tuple[Array, Array]:  # fmt: skip
    plain = clip(curve.proximal_step(flow, tension(prices, gain) - cost, _weight(gain) * penalty), lower, upper)
    return plain, blend(flow, plain, anchor, relaxation, anchoring)


def _node_step(
    price: Array, surplus: Array, anchor_price: Array, anchor_surplus: Array, supply: Array, outflow: Array,
    share: Array, penalty: Array, relaxation: Array, anchoring: Array,
) -> tuple[Array, Array]:  # fmt: skip
    plain_surplus = supply - outflow
    plain_price = price + penalty * share * (2 * plain_surplus - surplus)
    return (
        blend(price, plain_price, anchor_price, relaxation, anchoring),
        blend(surplus, plain_surplus, anchor_surplus, relaxation, anchoring),
    )


def _taken(sign: Array, gain: Operand) -> Array:
    return where(sign > 0, 1, -gain)


def _weight(gain: Operand) -> Operand:
    return 2 if gain is None else 1 + gain * gain


def _surplus(work: Work, flow: Array, taken: Operand) -> Array:
    return work.network.supply - work.ops.segment_outflow(work.layout, flow, taken)


def _movement(work: Work, state: State, old: Point, new: Point) -> Movement:
    flows = work.ops.total(_flow_movement, old.flow, new.flow, work.network.gain)
    return Movement(flows, *work.ops.total(_node_movement, *old[1:], *new[1:], state.share))


def _flow_movement(old: Array, new: Array, gain: Operand) -> Array:
    return _weight(gain) * (new - old) * (new - old)


def _node_movement(
    price: Array, surplus: Array, new_price: Array, new_surplus: Array, share: Array
) -> tuple[Array, ...]:
    rise = new_price - price
    return rise * rise / share, 2 * rise * (surplus - new_surplus)


def _first_penalty(work: Work, idle_flow: Array, share: Array, taken: Operand) -> Array:
    """The ratio of a typical price to a typical amount, as the data suggest them."""
    ops, network = work.ops, work.network
    surplus = _surplus(work, idle_flow, taken)
    amount = sqrt((surplus * surplus * share).sum() / max(idle_flow.shape[0], 1))
    bound = typical_bound(ops, network.lower, network.upper)
    cost, curvature = (
        typical_size(ops, network.cost),
        typical_size(ops, ops.map(_curvature, idle_flow, network.curve, amount)),
    )
    amount = where(amount > 0, amount, where(curvature > 0, np.inf, where(bound > 0, bound, 1)))
    cost = where((curvature > 0) & (cost > 1e12 * curvature * amount), 0, cost)  # every cost is a big-M
    penalty = 0.05 * cost / amount + 0.05 * curvature
    return where((penalty > 0) & (penalty < np.inf), penalty, 1)


def _curvature(flow: Array, curve: Curve, amount: Array) -> Array:
    return 1 / curve.compliance(flow + where(amount > 0, amount, 1)) + 0 * flow


def _twice(value: Array) -> tuple[Array, Array]:
    return value, value


def _without_round_off(flow: Array, lower: Array, upper: Array, noise: Array) -> Array:
    return clip(where(abs(flow) <= noise, 0, flow), lower, upper)
