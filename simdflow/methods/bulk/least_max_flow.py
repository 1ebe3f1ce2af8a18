"""The interior point method for max flow, with a cost that picks the least flow among the maximum ones.

The centre of the maximum flows sends flow round every cycle, and taking that away afterwards costs a second solve. Here
each arc pays 1 for a unit instead, and a unit of value earns more than any path can cost.

Invariant: at the optimum no cycle carries flow. Its prices, over that reward, miss max flow's optimality conditions by
less than one part in the number of nodes, so they round to prices that prove the cut (Bertsekas, Castañón, Eckstein and
Zenios, "Parallel Computing in Network Optimization", section 2.1.3).
"""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from simdflow.answers import Answer
from simdflow.arrays import Array, round_at_widest_gap
from simdflow.kernels.rules import clip, minimum, where
from simdflow.methods.bulk import interior_point
from simdflow.methods.bulk.common import barrier
from simdflow.methods.bulk.interior_point import InteriorPoint, State
from simdflow.methods.protocol import BulkMethod, Estimate, Hint, Phase, Repeat, Work

PRICE_SHARE = 0.1  # of the reward: the size of the first prices. A tenth of this takes a fifth more steps
WIDEST = 4  # times the typical narrow arc. With no bound, grids joined by narrow arcs take 1.6 times the steps


@dataclass(frozen=True)
class LeastMaxFlow(BulkMethod):
    """The method for a max-flow problem's network in float64, which has digits for both the reward and the costs."""

    name: ClassVar[str] = InteriorPoint.name
    block: ClassVar[int] = 1

    def start(self, work: Work, hint: Hint) -> State:
        network, reward = work.network, _reward(work)
        state = InteriorPoint().start(work, hint._replace(prices=None if hint.prices is None else reward * hint.prices))
        return state._replace(arcs=state.arcs._replace(cost=reward * network.cost + _is_own(work)))

    def phases(self) -> Sequence[Phase]:
        phases = interior_point.on_own_arcs(_open), *InteriorPoint().phases()[1:]
        return [functools.partial(_judged_only_at_an_offer, phase) for phase in phases]

    def estimate(self, work: Work, state: State) -> Estimate:
        estimate = InteriorPoint().estimate(work, state)
        return estimate._replace(objective=estimate.objective / _reward(work))

    def answer(self, work: Work, state: State) -> Answer:
        (flow, prices), network = state.solution(work.ops), work.network
        flow = work.ops.map(clip, flow, network.lower, network.upper)
        return Answer(flow, round_at_widest_gap(prices / _reward(work)), prices != prices, work.scalar(0))


def _reward(work: Work) -> int:
    return int(work.network.supply.shape[0]) + 2


def _is_own(work: Work) -> Array:
    """By arc: whether it is the caller's, and stands for no range."""
    return work.ops.xp.arange(work.network.num_arcs) < (work.own_arcs or 0)


def _open(work: Work, state: State, repeat: Repeat) -> State:
    """The least flow on a wide arc is about that on the narrow ones, so the barrier takes it for that size."""
    ops, (sizes, flow, margin) = work.ops, barrier.sizes_of(work)
    narrow = barrier.geometric_mean(ops, where(margin <= barrier.geometric_mean(ops, margin), margin, 0))
    most = where(_is_own(work), WIDEST * narrow, np.inf)
    sizes = sizes._replace(by_arc=minimum(sizes.by_arc, most), price=work.scalar(PRICE_SHARE * _reward(work)))
    return interior_point.open_at(work, state, sizes, flow, minimum(margin, most))


def _judged_only_at_an_offer(phase: Phase, work: Work, state: State, repeat: Repeat) -> State:
    """A flow may be maximum, to the tolerance, while it still goes round cycles."""
    later = phase(work, state, repeat)
    return later._replace(is_due=where(state.phase == interior_point.OFFER, later.is_due, False))
