"""The variants of row action with which `auto` starts, before another method finishes."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from simdflow.arrays import Array
from simdflow.kernels.rules import clip, where
from simdflow.methods.bulk import duals
from simdflow.methods.bulk.duals import chosen
from simdflow.methods.bulk.row_action import ENDED, RowAction, State, accepted
from simdflow.methods.protocol import Hint, Phase, Repeat, Work

SHARPEST = 2e-4  # an entropy weight, over the costs' spread, under which Newton's method is quicker
COARSE = 1e-6  # the imbalance that a float32 kernel can reach
FINEST, FINE = 1e-3, 1e-2  # the weight, over the spread, and the share out of place, at which an approach ends


@dataclass(frozen=True)
class FirstTry(RowAction):
    """Gives up as soon as it slows, or at once where the plan will be near a vertex."""

    patience: ClassVar[int] = 24

    def start(self, work: Work, hint: Hint) -> State:
        state = super().start(work, hint)
        return state._replace(phase=where(state.scale.own < SHARPEST * state.scale.spread, ENDED, state.phase))


@dataclass(frozen=True)
class CoarseFirst(FirstTry):
    """Stores the kernel in float32 until its rounding would show. That halves what a sweep must read."""

    def start(self, work: Work, hint: Hint) -> State:
        state, sizes = super().start(work, hint), abs(clip(0, work.network.supply, work.network.high))
        would_underflow = ((sizes > 0) & (sizes < 1e-12 * state.scale.amount)).any()
        return state._replace(phase=where(would_underflow & (state.phase == 0), 1, state.phase))

    def phases(self) -> Sequence[Phase]:
        return self._coarse_sweeps, self._sweeps

    def _coarse_sweeps(self, work: Work, state: State, repeat: Repeat) -> State:
        state = self._sweeps(work, state, repeat, np.float32, COARSE)
        is_fine = (state.tally.error < COARSE) | (state.tally.idle > 12) | state.tally.is_due
        # The next kernel rounds otherwise, by more than the dual now rises.
        return state._replace(
            phase=where(is_fine & (state.phase == 0), 1, state.phase),
            is_safe=state.is_safe | (state.tally.error < 100 * COARSE),
        )


@dataclass(frozen=True)
class Approach(RowAction):
    """Runs through the first stages only, for prices to start an exact method from."""

    patience: ClassVar[int] = 24
    softness: ClassVar[float] = 1 / 250

    def start(self, work: Work, hint: Hint) -> State:
        state = super().start(work, hint)
        return state._replace(scale=state.scale._replace(own=FINEST * state.scale.spread))

    def phases(self) -> Sequence[Phase]:
        return (functools.partial(self._sweeps, dtype=np.float32),)

    def _staged(self, work: Work, state: State) -> tuple[State, Array]:
        is_near = (state.trial.unit <= state.scale.own) & (state.point.imbalance.share <= FINE)
        later, is_moved = super()._staged(work, state)
        later = chosen(is_near | (state.tally.count >= 200), state._replace(phase=state.phase + 1), later)
        return later._replace(tally=later.tally.unheard()), is_moved

    def prices(self, work: Work, state: State) -> Array:
        return duals.final_prices(work, state.scale, accepted(state))
