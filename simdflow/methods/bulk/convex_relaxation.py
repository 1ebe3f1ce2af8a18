"""ε-relaxation for convex costs in the Jacobi order: every node with a surplus pushes, or raises its price, at once.

Source: Bertsekas, Polymenakos and Tseng, "ε-Relaxation and Auction Methods for Separable Convex Cost Network Flow
Problems". The phases are in `common/convex_scaling.py`.

Invariant (ε-complementary slackness): each arc's difference of prices is within ε of a slope of its cost at its flow.
Only one end of an arc can push along it at a time, so no two pushes meet.
"""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from simdflow.arrays import Array
from simdflow.costs.family import Arcs
from simdflow.kernels.operands import At, AtEnds
from simdflow.kernels.rules import clip, maximum, minimum, where
from simdflow.methods.bulk.common import bellman_ford, duals
from simdflow.methods.bulk.common.convex_scaling import ConvexScaling, State, box, round_off
from simdflow.methods.protocol import Repeat, Work


@dataclass(frozen=True)
class ConvexJacobi(ConvexScaling):
    name: ClassVar[str] = "epsilon_relaxation"
    block: ClassVar[int] = 16

    def moved(self, work: Work, state: State, repeat: Repeat) -> tuple[State, Array]:
        ops, network, layout, least = work.ops, work.network, work.layout, round_off(work, state)
        tail_end = bellman_ford.tail_ends(work)
        head_end = ops.gather(layout.mate, tail_end)

        def step(carried: tuple[Array, ...]) -> tuple[Array, ...]:
            flow, prices, _ = carried
            best, minus_reduced = ops.map(_survey, flow, network.arcs, network.at_ends(prices), state.reach)
            operands = flow, best, minus_reduced, network.arcs, state.reach
            outflow, through, slack = ops.to_nodes(_at_nodes, layout, *operands, how=("sum", "sum", "min"))
            surplus, rounding = network.supply - outflow, 2 * float(np.finfo(flow.dtype).eps) * through
            surplus = where(surplus > least + rounding, surplus, 0)
            ends = layout.sign, *(At(one, layout.arc) for one in operands[:3]), At(surplus, layout.node), state.epsilon
            pushed = ops.map(_pushed, ops.scan(_offer, layout, *ends), *ends)
            flow = ops.map(_changed, flow, At(pushed, tail_end), At(pushed, head_end))
            # A node with no residual capacity at all rises too, and that reveals the cut.
            rise = where(slack < np.inf, slack + state.epsilon, state.epsilon)
            return flow, where((surplus > 0) & (slack >= -state.epsilon / 2), prices + rise, prices), surplus

        flow, prices, surplus = repeat(step, (state.flow, state.prices, 0 * state.prices + 1))
        cut = duals.cut_from(work, prices - state.prices, 0 * prices, state.patience)
        return state._replace(flow=flow, prices=prices, nodes=cut), ~(surplus > 0).any()


def _survey(flow: Array, arcs: Arcs, prices: AtEnds, reach: Array) -> tuple[Array, Array]:
    """The best flow at these prices, and minus the reduced cost at the present flow."""
    minus_reduced = (prices.tail - prices.head) - arcs.cost
    return clip(arcs.curve.inverse_slope(minus_reduced), *box(arcs, reach)), minus_reduced - arcs.curve.slope(flow)


def _at_nodes(flow: Array, best: Array, minus_reduced: Array, arcs: Arcs, reach: Array) -> tuple[AtEnds, ...]:
    """An end whose flow cannot move by one rounding unit is as good as balanced."""
    low, high = box(arcs, reach)
    onward = where(flow < high, where(best > flow, -minus_reduced, maximum(-minus_reduced, 0)), np.inf)
    back = where(flow > low, where(best < flow, minus_reduced, maximum(minus_reduced, 0)), np.inf)
    return AtEnds(flow, -flow), AtEnds(abs(flow), abs(flow)), AtEnds(onward, back)


def _offer(sign: Array, flow: Array, best: Array, minus_reduced: Array, surplus: Array, epsilon: Array) -> Array:
    return where(sign * minus_reduced > epsilon / 2, clip(sign * (best - flow), 0, surplus), 0)


def _pushed(
    offered_so_far: Array, sign: Array, flow: Array, best: Array, minus_reduced: Array, surplus: Array, epsilon: Array
) -> Array:
    offer = _offer(sign, flow, best, minus_reduced, surplus, epsilon)
    push = clip(surplus - (offered_so_far - offer), 0, offer)
    moved = clip(flow + sign * push, minimum(flow, best), maximum(flow, best))
    return where((push > 0) & (push >= abs(best - flow)), best, moved)


def _changed(flow: Array, at_tail: Array, at_head: Array) -> Array:
    return where(at_tail != flow, at_tail, at_head)
