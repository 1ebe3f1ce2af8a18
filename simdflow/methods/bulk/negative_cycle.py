"""Looks for a negative cycle that makes the problem unbounded, by the Bellman-Ford method.

Invariant: each node's distance is the length of some walk, on arcs that have no bound in the walk's direction and whose
cost is linear in the end. A cycle counts only if its length is negative by more than rounding.

Most methods show an unbounded problem only in the limit, so this search runs first. If it finds a cycle, the
costs are dropped, because any feasible flow then completes the proof.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from simdflow.answers import Answer
from simdflow.arrays import Array
from simdflow.costs.family import Arcs
from simdflow.kernels.base import Backend
from simdflow.kernels.fusing import fused
from simdflow.kernels.operands import At, each_leaf
from simdflow.kernels.rules import where
from simdflow.methods.bulk.common import bellman_ford
from simdflow.methods.protocol import BulkMethod, Estimate, Hint, Phase, Repeat, Work


class State(NamedTuple):
    phase: Array
    search: bellman_ford.Labels
    direction: Array


@dataclass(frozen=True)
class NegativeCycleSearch(BulkMethod):
    name: str  # type: ignore[misc]
    """The name of the method that it runs for."""

    def start(self, work: Work, hint: Hint) -> State:
        is_possible = may_fall_forever(work.ops, work.network.arcs)
        return State(where(is_possible, 0, work.scalar(1, np.int32)), bellman_ford.idle(work), 0 * work.network.cost)

    def phases(self) -> Sequence[Phase]:
        return (_look,)

    def estimate(self, work: Work, state: State) -> Estimate:
        return Estimate(0.0, -np.inf, 1.0, False)

    def answer(self, work: Work, state: State) -> Answer:
        zeros = 0 * work.network.supply
        return Answer(state.direction, zeros, zeros != 0, state.direction)


@fused(static=1)
def may_fall_forever(ops: Backend, arcs: Arcs) -> Array:
    """Whether the cost of some arc falls without end. If none does, no problem on these arcs is unbounded."""
    return ops.total(_is_tempting, arcs, how="max") > 0


def _look(work: Work, state: State, repeat: Repeat) -> State:
    layout = work.layout
    arcs = each_leaf(lambda values: At(values, layout.arc), work.network.arcs)
    length = work.ops.map(_open_length, layout.sign, arcs, 2 * work.precision.cost_rounding)
    search, settled = bellman_ford.relax_labels(work, length, work.scalar(0), state.search, repeat)
    on_cycle = bellman_ford.cycles(work, length, search) & ~settled
    phase = where(settled | on_cycle.any(), 1, state.phase)
    return State(phase, search, bellman_ford.direction_of(work, on_cycle, bellman_ford.tail_ends(work)))


def _is_tempting(arcs: Arcs) -> Array:
    cost, curve, lower, upper = arcs
    rises, falls = (sign * cost + curve.far_slope(sign) < 0 for sign in (1.0, -1.0))
    return where((rises & (upper == np.inf)) | (falls & (lower == -np.inf)), 1, 0)


def _open_length(sign: Array, arcs: Arcs, rounding: Array) -> Array:
    cost, curve, lower, upper = arcs
    far = curve.far_slope(sign)
    length = sign * cost + far + rounding * (abs(cost) + abs(far))
    return where(where(sign > 0, upper, -lower) == np.inf, length, np.inf).astype(cost.dtype)
