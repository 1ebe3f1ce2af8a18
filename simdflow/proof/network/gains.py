"""What the check to a tolerance needs besides, where arcs have gains.

A ray y weighs the nodes' balances. Any flow makes  sum y*shipped = sum (y[tail] - gain*y[head]) * flow,  so there is
none if the least that the left side can be is over the most that the right side can be (Farkas's lemma).
"""

import numpy as np

from simdflow.arrays import Array, Operand
from simdflow.costs.family import Arcs
from simdflow.kernels.base import Backend
from simdflow.kernels.operands import AtEnds
from simdflow.kernels.rules import clip, maximum, minimum, where
from simdflow.models.network import Network
from simdflow.models.precision import Precision

NEAREST = 1e-8  # to 1, of a gain that counts in `stretch`
NEAR = 1e3  # laps, past which the gains round a cycle may nearly cancel, too


def stretch(ops: Backend, gain: Operand) -> Array:
    """Estimate how far gains may multiply a flow or a price: by four of the widest, and a lap of the nearest to 1."""
    widest, lap = (maximum(value, 1) for value in ops.total(_width_and_lap, gain, how="max"))
    return minimum(
        widest * widest * widest * widest * lap * clip(lap / NEAR, 1, NEAR), float(np.finfo(gain.dtype).max) ** 0.5
    )


def _width_and_lap(gain: Operand) -> tuple[Array, Array]:
    return where(gain > 0, maximum(gain, 1 / gain), 1), where(gain == 1, 1, 1 / maximum(abs(1 - gain), NEAREST))


def ray_proves(
    ops: Backend, precision: Precision, network: Network, ray: Array, toll: Operand = None, paid: Operand = 0
) -> Array:
    """Return 1 if the ray proves that there is no flow, and otherwise 0.

    `toll` is by arc: the multiplier of a constraint that couples it to others. Those constraints allow so much `paid`.
    """
    need, capacity, size = ray_amounts(
        ops, network, ray.astype(network.supply.dtype), 2 * precision.flow_rounding, toll
    )
    return where(need - (capacity + paid) > precision.supply_rounding * (size + paid), 1, 0)


def ray_amounts(
    ops: Backend, network: Network, ray: Array, rounding: float, toll: Operand = None
) -> tuple[Array, Array, Array]:
    """Return the two sides of the ray's inequality, and the sum of their absolute terms.

    An arc that balances to rounding counts for nothing.
    """
    need, by_node = ops.total(_least_shipped, ray, network.supply, network.high)
    capacity, by_arc = ops.total(_most_carried, network.at_ends(ray), network.gain, network.arcs, rounding, toll)
    return need, capacity, by_node + by_arc


def _least_shipped(weight: Array, low: Array, high: Array) -> tuple[Array, Array]:
    term = where(weight == 0, 0, weight * where(weight > 0, low, high))
    return term, abs(term)


def _most_carried(ray: AtEnds, gain: Operand, arcs: Arcs, rounding: Array, toll: Operand) -> tuple[Array, Array]:
    _, _, lower, upper, _ = arcs.settled(gain.dtype)
    weight, size = ray.tail - gain * ray.head, abs(ray.tail) + abs(gain * ray.head)
    weight = weight if toll is None else weight - toll
    bound = where(abs(weight) <= rounding * size, minimum(maximum(lower, 0), upper), where(weight > 0, upper, lower))
    return weight * bound, size * abs(bound)
