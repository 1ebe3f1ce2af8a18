"""The alternating step method for scenarios, with one more dual update for each copy of a first-stage arc.

Source: Bertsekas, Castañón, Eckstein and Zenios, "Parallel Computing in Network Optimization", (63)-(66), in the form
of `commodity_step`. The multipliers q of the ties are those of Rockafellar and Wets, "Scenarios and Policy Aggregation
in Optimization under Uncertainty". With a penalty λ and probabilities r, one step takes each scenario to

    x' = argmin f(v) - (p[tail] - p[head] - q) v + 3λr/2 (v - x)²   within the bounds, and z = 2x' - x
    p' = p + λr/d (supply - outflow of z)                           d is the node's degree
    q' = q + λr (z - mean of z over the scenarios)                  on first-stage arcs

Invariant: each arc's q add up to 0, and the step is firmly nonexpansive. The scenarios meet only in that one mean.
"""

from dataclasses import dataclass

from simdflow.answers import Answer
from simdflow.arrays import Array, Operand
from simdflow.costs.family import Arcs
from simdflow.kernels.operands import AtEnds
from simdflow.kernels.rules import clip, where
from simdflow.methods.bulk.commodity_step import (
    CoupledStep,
    Point,
    State,
    first_state,
    node_step,
    taken_by_ends,
    weight_at_nodes,
)
from simdflow.methods.bulk.common.duals import tension
from simdflow.methods.bulk.common.scales import typical_size
from simdflow.methods.bulk.common.splitting import DAMPING, blend
from simdflow.methods.bulk.common.ties import answer_of, typical_amount
from simdflow.methods.protocol import Hint, Work
from simdflow.models.scenarios import ties_in, untied


@dataclass(frozen=True)
class ScenarioStep(CoupledStep):
    """The alternating step method on a network of scenarios."""

    def start(self, work: Work, hint: Hint) -> State:
        ops, network = work.ops, work.network
        ties = ties_in(network)
        share = ties.on_arcs(ties.shares)
        is_tied = ties.on_arcs(ties.is_first)
        rows = 1 + (1 if network.gain is None else network.gain) + is_tied.astype(share.dtype)
        degree = weight_at_nodes(work, 1 / share)
        rates = Point(DAMPING / (rows * share), 1 / where(degree > 0, degree, 1), where(is_tied, share, 0))
        flow = clip(0 * share if hint.flow is None else hint.flow, network.lower, network.upper)
        prices = 0 * network.supply if hint.prices is None else hint.prices
        amount = typical_amount(work)
        marginal = abs(network.cost + ties.curve.slope(flow)) + ties.curve.stiffness(amount + 0 * flow)
        return first_state(
            work, Point(flow, prices, 0 * share), rates, 0.3 * typical_size(ops, marginal / share) / amount
        )

    def step(self, work: Work, state: State, point: Point, relaxation: float, anchoring: Array) -> Point:
        ops, network = work.ops, untied(work.network)
        by_flow, by_node, by_tie = zip(point, state.anchor, state.rates, strict=True)
        settings = state.penalty, relaxation, anchoring
        seen = network.at_ends(point.prices), network.gain, point.marginal, network.arcs
        ahead, flow = ops.map(_flow_step, *by_flow, *seen, *settings)
        outflow = ops.segment_outflow(work.layout, ahead, taken_by_ends(work))
        prices = ops.map(node_step, *by_node, network.supply, outflow, *settings)
        return Point(flow, prices, ops.map(node_step, *by_tie, ahead, ties_in(work.network).agreed(ahead), *settings))

    def answer(self, work: Work, state: State) -> Answer:
        return answer_of(work, *state.candidate[:2], state.drift)


def _flow_step(
    flow: Array, anchor: Array, rate: Array, prices: AtEnds, gain: Operand, toll: Array, arcs: Arcs,
    penalty: Array, relaxation: Array, anchoring: Array,
) -> tuple[Array, Array]:  # fmt: skip
    cost, curve, lower, upper = arcs
    plain = clip(curve.proximal_step(flow, tension(prices, gain) - toll - cost, penalty / rate), lower, upper)
    return 2 * plain - flow, blend(flow, plain, anchor, relaxation, anchoring)
