"""Counts each node of a network with gains in a unit that brings the gains near 1.

Gains that only convert units, such as tonnes to grams, can span many orders of magnitude. A bulk method measures all
flows and prices against a typical one, and would then stall. Each unit is a power of two, so no number is rounded.
"""

from collections import namedtuple
from typing import NamedTuple

import numpy as np

from simdflow.answers import Answer
from simdflow.arrays import Array, Operand, highest, to_host
from simdflow.costs.family import Curve
from simdflow.costs.general import General
from simdflow.costs.quadratic import Linear, Quadratic
from simdflow.kernels.base import Backend
from simdflow.kernels.fusing import fused
from simdflow.kernels.rules import maximum, where
from simdflow.methods.protocol import Start
from simdflow.models.network import Network

WIDE = 256.0  # a gain this far from 1 is worth a look


class Rescaled(namedtuple("Rescaled", "curve unit"), General):
    """Another curve, whose flow is this one's over `unit`."""

    def value(self, flow: Operand) -> Operand:
        return self.curve.value(flow / self.unit)

    def size(self, flow: Array) -> Array:
        return self.curve.size(flow / self.unit)

    def slope(self, flow: Operand) -> Operand:
        return self.curve.slope(flow / self.unit) / self.unit

    def inverse_slope(self, slope: Array) -> Array:
        return self.curve.inverse_slope(slope * self.unit) * self.unit

    def compliance(self, flow: Array) -> Operand:
        return self.curve.compliance(flow / self.unit) * self.unit * self.unit

    def stiffness(self, flow: Array) -> Operand:
        return self.curve.stiffness(flow / self.unit) / self.unit

    def proximal_step(self, centre: Array, slope: Array, weight: Array) -> Array:
        unit = self.unit
        return self.curve.proximal_step(centre / unit, slope * unit, weight * unit * unit) * unit

    def is_flat(self) -> Operand:
        return self.curve.is_flat()

    def far_slope(self, sign: Operand) -> Array:
        return self.curve.far_slope(sign) / self.unit

    def dropped(self, test: Array) -> "Rescaled":
        return self._replace(curve=self.curve.dropped(test))


class Units(NamedTuple):
    """By how much each node's amounts are multiplied, and each arc's. An arc counts as its tail does."""

    by_node: Array
    by_arc: Array

    @classmethod
    def of(cls, ops: Backend, network: Network) -> "Units | None":
        """Fit the units to the logarithms of the gains by least squares.

        Return None if the gains are near enough to 1.
        """
        if network.gain is None or not _widest(network.gain) > WIDE:
            return None
        from scipy.sparse import csr_array
        from scipy.sparse.linalg import lsqr

        tail, head, gain = (to_host(part) for part in (network.tail, network.head, network.gain))
        arcs = np.flatnonzero(gain > 0)
        cells = np.tile(np.arange(arcs.size), 2), np.r_[tail[arcs], head[arcs]]
        incidence = csr_array((np.repeat([1.0, -1.0], arcs.size), cells), (arcs.size, network.supply.shape[0]))
        logs = np.log2(gain[arcs], dtype=float)
        exponents, _, _, misfit = lsqr(incidence, logs, iter_lim=1000)[:4]
        if not misfit < np.linalg.norm(logs) / 2:  # they multiply to far from 1 round the cycles, in any units
            return None
        by_node = np.exp2(exponents.round()).astype(network.supply.dtype)
        return cls(ops.asarray(by_node), ops.asarray(by_node[tail]))

    def network(self, network: Network) -> Network:
        by_node, by_arc = self
        return network._replace(
            cost=network.cost / by_arc,
            curve=_rescaled(network.curve, by_arc),
            lower=network.lower * by_arc,
            upper=network.upper * by_arc,
            supply=network.supply * by_node,
            most=None if network.most is None else network.most * by_node,
            gain=network.gain * by_node[network.head] / by_arc,
        )

    def start(self, start: Start) -> Start:
        factors = 1 / self.by_node, self.by_arc, self.by_node
        return Start(*(None if part is None else part * factor for part, factor in zip(start, factors, strict=False)))

    def answer(self, answer: Answer) -> Answer:
        """Convert an answer in these units to the caller's."""
        direction = answer.direction / self.by_arc if answer.direction.ndim else answer.direction
        return Answer(answer.flow / self.by_arc, answer.prices * self.by_node, answer.nodes * self.by_node, direction)


def _rescaled(curve: Curve, unit: Array) -> Curve:
    if type(curve) is Quadratic:
        return Quadratic(curve.quadratic / unit / unit)
    return curve if isinstance(curve, Linear) else Rescaled(curve, unit)


@fused()
def _widest(gain: Array) -> Array:
    return highest(where(gain > 0, maximum(gain, 1 / gain), 1))
