"""Piecewise linear costs as parallel linear arcs, one for each piece, and back.

A piece carries the part of the flow, counted from 0, that lies within it. So the parts add up to the flow, and their
costs to its cost. Since the slopes rise, an optimum fills the pieces in order.
"""

import dataclasses
import itertools
from typing import Any, NamedTuple, cast

import numpy as np

from simdflow.answers import Answer
from simdflow.arrays import Array, Operand, namespace
from simdflow.kernels.operands import each_leaf, flatten
from simdflow.kernels.rules import maximum, minimum, where
from simdflow.models.network import Network
from simdflow.problems.families import Pieces
from simdflow.results.solutions import Solution


class Expansion(NamedTuple):
    """`whole` is the caller's network as a list, if it has pieces. Otherwise nothing here changes anything."""

    whole: Network | None
    shape: tuple[int, ...]

    @classmethod
    def of(cls, network: Network) -> tuple["Expansion", Network]:
        if not isinstance(network.curve, Pieces):
            return cls(None, network.tail.shape), network
        flatten(network.arcs[1:], numbers := list[Array]())
        is_full = all(np.ndim(value) == 1 for value in numbers)
        whole = network if is_full and not network.is_matrix else network.listed()
        xp, slopes = namespace(whole.tail), _pieces(whole).slopes
        shared = (*whole[:2], whole.gain, _pieces(whole).curve)
        tail, head, gain, curve = each_leaf(lambda one: xp.concatenate([one] * len(slopes)), shared)
        bounds = _parts(whole, whole.lower), _parts(whole, whole.upper)
        parts = Network(tail, head, xp.concatenate(slopes), curve, *bounds, whole.supply, whole.most, gain)
        return cls(whole, network.tail.shape), parts

    def summed(self, values: Array) -> Array:
        """Over each arc's pieces."""
        whole = self.whole
        return values if whole is None else values.reshape(len(_pieces(whole).slopes), whole.tail.shape[0]).sum(axis=0)

    def folded(self, solution: Solution) -> Any:
        """A solution of the expanded network, on the caller's arcs."""
        if (whole := self.whole) is None:
            return solution

        summed = self.summed

        def within_bounds(flow: Array) -> Array:
            if flow.dtype.kind == "f":  # rounding must not take it past a bound
                flow = minimum(maximum(flow, whole.lower), whole.upper).astype(flow.dtype)
            return flow.reshape(self.shape)

        direction = summed(solution.certificate.direction).reshape(self.shape)
        flow, feasible = each_leaf(lambda flow: within_bounds(summed(flow)), (solution.flow, solution._feasible_flow))
        certificate = solution.certificate._replace(direction=direction)
        return dataclasses.replace(solution, flow=flow, certificate=certificate, _feasible_flow=feasible)

    def unfolded(self, answer: Answer) -> Answer:
        """Far enough along a direction, all the change is in the first piece, or in the last that is not padding."""
        if (whole := self.whole) is None:
            return answer
        direction = answer.direction.reshape(-1) + 0 * whole.tail
        is_real = [whole.tail >= 0, *(start < np.inf for start in _pieces(whole).breakpoints), whole.tail < 0]
        rises = [where(this & ~later, maximum(direction, 0), 0) for this, later in itertools.pairwise(is_real)]
        direction = namespace(direction).concatenate([rises[0] + minimum(direction, 0), *rises[1:]])
        return answer._replace(flow=_parts(whole, answer.flow.reshape(-1)), direction=direction)


def _pieces(network: Network) -> Pieces:
    return cast(Pieces, network.curve)


def _parts(whole: Network, flow: Array) -> Array:
    breaks, found = _pieces(whole).breakpoints, []
    for start, end in zip((None, *breaks), (*breaks, None), strict=True):

        def within(amount: Array, start: Operand = start, end: Operand = end) -> Array:
            amount = amount if end is None else minimum(amount, end)
            return amount if start is None else where(start < np.inf, maximum(amount, start), 0)

        found.append(within(flow) - within(0 * whole.tail))
    return namespace(flow).concatenate(found)
