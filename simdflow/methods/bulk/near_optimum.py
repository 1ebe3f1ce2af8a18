"""The interior point method, stopped early to give the simplex method a start.

Invariant: that of `interior_point`. Its last third of steps, and its crossover, take longer than the pivots they save.
"""

import functools
from collections.abc import Sequence
from dataclasses import dataclass

from simdflow.answers import Answer
from simdflow.kernels.rules import where
from simdflow.methods.bulk.common.crossover import pinned
from simdflow.methods.bulk.interior_point import ENDED, NEWTON, InteriorPoint, State
from simdflow.methods.protocol import Phase, Repeat, Work

GAP = 1e-3
"""Of the objective's terms. On streets and plans over time, ten times more or less makes the whole solve no quicker."""
PINNING = 0.1  # as in the crossover


@dataclass(frozen=True, kw_only=True)
class NearOptimum(InteriorPoint):
    def phases(self) -> Sequence[Phase]:
        phases = list(super().phases())
        phases[NEWTON] = functools.partial(_until_near, phases[NEWTON])
        return phases

    def answer(self, work: Work, state: State) -> Answer:
        """Put on its bound each flow that is only a trace off it, or the simplex method would pivot on every arc."""
        answer, network = super().answer(work, state), work.network
        operands = network.arcs, network.at_ends(answer.prices), network.gain, state.sizes.by_arc, answer.flow
        return answer._replace(flow=work.ops.map(pinned, answer.flow, *operands, PINNING / state.figures.price)[0])


def _until_near(newton: Phase, work: Work, state: State, repeat: Repeat) -> State:
    state = newton(work, state, repeat)
    figures = state.figures
    is_near = (figures.gap + figures.dual_error < GAP * figures.terms) & (state.progress.level < GAP)
    return state._replace(phase=where(is_near, ENDED, state.phase))
