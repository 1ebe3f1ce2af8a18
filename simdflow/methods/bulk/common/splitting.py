"""What the ADMM methods share: Halpern's anchored steps, and a penalty that adapts at each restart."""

from typing import NamedTuple

from simdflow.arrays import Array, Operand
from simdflow.kernels.rules import clip, maximum, sqrt, where
from simdflow.methods.protocol import Work

DAMPING = 0.998  # on a bipartite network the undamped step is at the very edge of nonexpansive


class Movement(NamedTuple):
    """The parts of a step's squared length, which is λ*flows + prices/λ + cross."""

    flows: Array
    prices: Array
    cross: Array

    def length(self, penalty: Array) -> Array:
        return sqrt(maximum(penalty * self.flows + self.prices / penalty + self.cross, 0))


def blend(old: Array, plain: Array, anchor: Array, relaxation: Operand, anchoring: Array) -> Array:
    """Take Halpern's step: the relaxed step, moved by the share `anchoring` of the way to the anchor."""
    relaxed = plain + (relaxation - 1) * (plain - old)  # this form leaves a plain step exact
    return relaxed + anchoring * (anchor - relaxed)


def adapted(work: Work, penalty: Array, first: Array, travel: Movement, peak_flow: Array, peak_price: Array) -> Array:
    """Move λ towards the ratio of the distances that prices and flows travelled."""
    # Once either side moves only by rounding, the bare ratio would run away and blow that rounding up.
    noise = 4 * work.precision.eps * work.network.num_arcs**0.5
    wanted = (sqrt(travel.prices) + noise * peak_price) / (sqrt(travel.flows) + noise * peak_flow)
    wanted = where(wanted == wanted, clip(wanted / penalty, 1e-4, 1e4), 1)
    return clip(penalty * sqrt(wanted), first * work.precision.eps, first / work.precision.eps)
