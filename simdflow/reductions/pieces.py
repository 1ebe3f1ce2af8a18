"""Piecewise linear costs as parallel linear arcs, one for each piece, and back.

A piece carries the part of the flow, counted from 0, that lies within it. So the parts add up to the flow, and their
costs to its cost. Since the slopes rise, an optimum fills the pieces in order.
"""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self, cast

import numpy as np

from simdflow.arrays import Array, Operand, namespace
from simdflow.kernels.operands import each_leaf, flatten
from simdflow.kernels.rules import maximum, minimum, where
from simdflow.models.network import Network
from simdflow.options import Options
from simdflow.outcome import Outcome
from simdflow.problems.families import Pieces
from simdflow.reductions.base import FlowModel, Reduction


class PieceArcs(NamedTuple):
    """The correspondence between a network whose costs have pieces, and the network with an arc for each piece.

    `whole` is the caller's network as a list. It is None if there are no pieces, and then nothing here changes
    anything.
    """

    whole: Network | None
    shape: tuple[int, ...]

    @classmethod
    def of(cls, network: Network) -> tuple["PieceArcs", Network]:
        """Return the correspondence, and the network that has an arc for each piece."""
        if not isinstance(network.curve, Pieces):
            return cls(None, network.tail.shape), network
        flatten(network.arcs[1:], numbers := list[Array]())
        is_full = all(np.ndim(value) == 1 for value in numbers)
        whole = network if is_full and not network.is_matrix else network.listed()
        xp = namespace(whole.tail)
        slopes = _pieces(whole).slopes
        shared = (*whole[:2], whole.gain, _pieces(whole).curve)
        tail, head, gain, curve = each_leaf(lambda one: xp.concatenate([one] * len(slopes)), shared)
        bounds = _parts(whole, whole.lower), _parts(whole, whole.upper)
        parts = Network(tail, head, xp.concatenate(slopes), curve, *bounds, whole.supply, whole.most, gain)
        return cls(whole, network.tail.shape), parts

    def summed(self, values: Array) -> Array:
        """Add up the values of each arc's pieces."""
        whole = self.whole
        return values if whole is None else values.reshape(len(_pieces(whole).slopes), whole.tail.shape[0]).sum(axis=0)

    def folded(self, outcome: Outcome) -> Outcome:
        """Restate an outcome on the expanded network for the caller's arcs."""
        flow, feasible = each_leaf(self.folded_flow, (outcome.flow, outcome.feasible_flow))
        direction = self.summed(outcome.direction).reshape(self.shape)
        return outcome._replace(flow=flow, feasible_flow=feasible, direction=direction)

    def folded_flow(self, parts: Array) -> Array:
        """Return the flow on the caller's arcs, given that on their pieces."""
        flow = self.summed(parts)
        if self.whole is not None and flow.dtype.kind == "f":  # Rounding must not take it past a bound.
            flow = minimum(maximum(flow, self.whole.lower), self.whole.upper).astype(flow.dtype)
        return flow.reshape(self.shape)

    def unfolded(self, flow: Array) -> Array:
        """Divide a flow on the caller's arcs among their pieces."""
        return flow if self.whole is None else _parts(self.whole, flow.reshape(-1))

    def unfolded_direction(self, direction: Array) -> Array:
        """Far enough along a direction, all the change is in the first piece, or in the last that is not padding."""
        whole = self.whole
        assert whole is not None
        direction = direction.reshape(-1) + 0 * whole.tail
        is_real = [whole.tail >= 0, *(start < np.inf for start in _pieces(whole).breakpoints), whole.tail < 0]
        rises = [where(this & ~later, maximum(direction, 0), 0) for this, later in itertools.pairwise(is_real)]
        return namespace(direction).concatenate([rises[0] + minimum(direction, 0), *rises[1:]])


@dataclass
class LinearPieces(Reduction):
    pieces: PieceArcs

    @staticmethod
    def applies(model: FlowModel, options: Options) -> bool:
        return isinstance(model.network.curve, Pieces)

    @classmethod
    def lower(cls, model: FlowModel, options: Options) -> Self:
        pieces, network = PieceArcs.of(model.network)
        return cls(model, model._replace(network=network), options, pieces)

    def lift(self, outcome: Outcome) -> Outcome:
        site = self.subject.site
        if site.builder is not site.ops:  # On a mesh the pieces are added up on the host.
            outcome = site.ops.collected(outcome, to_host=True)
        return self.pieces.folded(outcome)

    @staticmethod
    def lower_claim(model: FlowModel, claim: Outcome) -> Iterator[tuple[FlowModel, Outcome]]:
        pieces, network = PieceArcs.of(model.network)
        direction = pieces.unfolded_direction(claim.direction)
        yield model._replace(network=network), claim._replace(flow=pieces.unfolded(claim.flow), direction=direction)


def _pieces(network: Network) -> Pieces:
    return cast(Pieces, network.curve)


def _parts(whole: Network, flow: Array) -> Array:
    """Return the part of the flow that lies within each piece, piece after piece."""
    return parts_within(_pieces(whole).breakpoints, flow, 0 * whole.tail)


def parts_within(breaks: Sequence[Array], flow: Array, zeros: Array) -> Array:
    """Divide a flow among the pieces between these breakpoints, and join the parts along the last axis."""
    found = []
    for start, end in zip((None, *breaks), (*breaks, None), strict=True):

        def within(amount: Array, start: Operand = start, end: Operand = end) -> Array:
            amount = amount if end is None else minimum(amount, end)
            return amount if start is None else where(start < np.inf, maximum(amount, start), 0)

        found.append(within(flow) - within(zeros))
    return namespace(flow).concatenate(found, axis=-1)
