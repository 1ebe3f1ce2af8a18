"""ε-scaling for convex costs: what happens between the phases of ε-relaxation and of the auction.

Source: Bertsekas, Polymenakos and Tseng, "ε-Relaxation and Auction Methods for Separable Convex Cost Network Flow
Problems", with β = 1/2. Invariant: each arc's tension is within ε of a slope of its cost at its flow. An end is on
the push list if the difference is over ε/2, and those ends form no cycle.

Departures: flows stay in a box round their idle values, which widens when it holds an arc back, so bounds may be
infinite. If a phase drags on, ε grows again.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from simdflow.answers import Answer
from simdflow.arrays import Array, Operand, highest
from simdflow.costs.family import Arcs, cost_of
from simdflow.kernels.operands import AtEnds
from simdflow.kernels.rules import clip, maximum, minimum, where
from simdflow.methods.bulk.common import duals, sizing
from simdflow.methods.bulk.common.rounding import polished_prices
from simdflow.methods.bulk.common.scales import typical_size
from simdflow.methods.protocol import BulkMethod, Estimate, Hint, Phase, Repeat, Work

OPEN, MOVE, ENDED = range(3)
MOST_PHASES = 150


class State(NamedTuple):
    phase: Array
    flow: Array
    prices: Array
    epsilon: Array
    reach: Array
    """Half the width of the box."""
    amount: Array
    """The most that a node ships."""
    nodes: Array
    """A cut to offer."""
    age: Array
    patience: Array
    """Blocks in this phase, and how many it may take."""
    checks: Array
    is_due: Array


@dataclass(frozen=True)
class ConvexScaling(BulkMethod):
    factor: int = 4
    patience: ClassVar[int] = 40
    most_patience: ClassVar[int] = 40_960

    def moved(self, work: Work, state: State, repeat: Repeat) -> tuple[State, Operand]:
        """Take one block of a phase, and tell whether no surplus is then left."""
        raise NotImplementedError

    def start(self, work: Work, hint: Hint) -> State:
        ops = work.ops
        network = work.network
        count = work.scalar(0, np.int32)
        idle = ops.map(clip, work.scalar(0), network.lower, network.upper)
        amount = maximum(highest(abs(network.supply)), highest(abs(idle)))
        amount = where(amount > 0, amount, sizing.measured(work)[0].amount)
        epsilon = typical_size(ops, ops.map(_price_of, network.arcs, amount))
        epsilon = where(epsilon > 0, epsilon, 1) / (1 if hint.prices is None else 64)
        reach = maximum(abs(network.supply).sum() + 2 * abs(idle).sum(), amount)
        zeros = 0 * network.supply
        flow, prices = idle if hint.flow is None else hint.flow, zeros if hint.prices is None else hint.prices
        counts = count, count + self.patience, count
        return State._make([count + OPEN, flow, prices, epsilon, reach, amount, zeros != 0, *counts, count != 0])

    def phases(self) -> Sequence[Phase]:
        return self._open, self._move

    def _open(self, work: Work, state: State, repeat: Repeat) -> State:
        """Start a phase with empty push lists."""
        ops, network = work.ops, work.network
        prices = state.prices - (state.prices.min() if state.prices.shape[0] and network.gain is None else 0)
        ends = network.at_ends(prices), network.gain
        held = ops.total(_held_back, state.flow, network.arcs, *ends, state.reach, how="max")
        is_tight = (held > (prices.shape[0] + 1) * state.epsilon) & (state.checks > 0)
        least = 8 * float(np.finfo(prices.dtype).eps) * highest(abs(prices))
        epsilon = where(is_tight, held / self.factor, maximum(state.epsilon / self.factor, least))
        reach = where(is_tight, 16 * state.reach, state.reach)
        is_over = ((state.epsilon <= 1.5 * least) & ~is_tight & (state.checks > 0)) | (state.checks > MOST_PHASES)
        flow = ops.map(settled_flow, state.flow, network.arcs, *ends, reach, epsilon)
        return state._replace(
            phase=where(is_over, ENDED, state.phase + 1),
            flow=where(is_over, state.flow, flow),
            prices=prices,
            epsilon=epsilon,
            reach=reach,
            age=0 * state.age,
            checks=state.checks + 1,
            is_due=is_over,
        )

    def _move(self, work: Work, state: State, repeat: Repeat) -> State:
        state, is_done = self.moved(work, state, repeat)
        drags = (state.age >= state.patience) & ~is_done
        least = 8 * float(np.finfo(state.prices.dtype).eps) * highest(abs(state.prices))
        # With no flow to set a scale, the checker forgives prices that a few more phases would make exact.
        is_still = highest(abs(state.flow)) <= work.precision.tol * state.amount
        is_early = is_still & (least > 0) & (state.epsilon > 1e3 * least)
        return state._replace(
            phase=where(is_done, OPEN, where(state.patience > self.most_patience, ENDED, state.phase)),
            epsilon=maximum(where(drags, state.epsilon * self.factor, state.epsilon), least),
            age=where(drags, 0, state.age + 1),
            patience=where(drags, state.patience + state.patience // 2, state.patience),
            is_due=(is_done & ~is_early) | drags,
        )

    def estimate(self, work: Work, state: State) -> Estimate:
        network = work.network
        (outflow,) = work.ops.to_nodes(duals.to_both_ends, work.layout, state.flow, network.gain)
        objective = work.ops.total(cost_of, state.flow, network.arcs)
        return Estimate(objective, -np.inf, highest(abs(network.supply - outflow)) / state.amount, state.is_due)

    def current(self, work: Work, state: State) -> Answer:
        return Answer(state.flow, state.prices, state.nodes, work.scalar(0))

    def answer(self, work: Work, state: State) -> Answer:
        flow = duals.without_noise(work, state.flow, state.amount, state.checks)
        prices = duals.levelled(work, state.prices)
        return Answer(flow, polished_prices(work, flow, prices, state.checks), state.nodes, work.scalar(0))


def round_off(work: Work, state: State) -> Array:
    """Return the surplus that is small enough to be left where it is."""
    limits = np.finfo(state.flow.dtype)
    nodes = max(state.prices.shape[0], 1)
    return maximum(work.precision.tol / (64 * nodes), float(limits.eps) / 4) * state.amount


def box(arcs: Arcs, reach: Array) -> tuple[Array, Array]:
    idle = clip(0 * reach, arcs.lower, arcs.upper)
    return maximum(arcs.lower, idle - reach), minimum(arcs.upper, idle + reach)


def _price_of(arcs: Arcs, amount: Array) -> Array:
    flow = clip(amount, arcs.lower, arcs.upper)
    return abs(arcs.cost) + abs(arcs.curve.slope(flow)) + where(flow == 0, 0, arcs.curve.stiffness(flow))


def _held_back(flow: Array, arcs: Arcs, prices: AtEnds, gain: Operand, reach: Array) -> Array:
    low, high = box(arcs, reach)
    minus_reduced = duals.tension(prices, gain) - arcs.cost - arcs.curve.slope(flow)
    return where(
        (flow >= high) & (high < arcs.upper),
        minus_reduced,
        where((flow <= low) & (low > arcs.lower), -minus_reduced, 0),
    )


def settled_flow(flow: Array, arcs: Arcs, prices: AtEnds, gain: Operand, reach: Array, epsilon: Array) -> Array:
    (low, high) = box(arcs, reach)
    minus_reduced = duals.tension(prices, gain) - arcs.cost
    is_near = abs(minus_reduced - arcs.curve.slope(flow)) <= epsilon / 2
    return clip(where(is_near, flow, arcs.curve.inverse_slope(minus_reduced)), low, high)
