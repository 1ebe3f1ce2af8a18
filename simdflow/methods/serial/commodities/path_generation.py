"""Path generation for several commodities whose costs are linear, and not negative.

Source: Ford and Fulkerson, "A Suggested Computation for Maximal Multi-Commodity Network Flows".

Invariant: the flow is a basic solution on the paths found so far. It is optimal once no demand has a path that is
cheaper at the tolls than its own. `master` holds the basis, and `searches` finds the paths.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np

from simdflow.answers import Answer
from simdflow.methods.bulk.common.tolls import answer_of
from simdflow.methods.protocol import BulkMethod, Estimate, Hint, Phase, Repeat, Work
from simdflow.models.stacked import totals_in


class State(NamedTuple):
    phase: Any
    solver: Any
    searches: int = 0
    """How many the last block took."""


@dataclass(frozen=True, kw_only=True)
class PathGeneration(BulkMethod):
    """Path generation for several commodities, on the CPU. It has no settings.

    The costs must be linear and not negative. The answer is a vertex, so it uses few paths. It wins where each
    commodity has few origins, and slows as the square of the number of full arcs. An iteration is one search.
    """

    name: ClassVar[str] = "path_generation"
    block: ClassVar[int] = 1 << 16
    takes_any_network: ClassVar[bool] = True

    def start(self, work: Work, hint: Hint) -> State:
        from simdflow.methods.serial.commodities.solver import PathSolver  # It loads Numba.

        return State(np.int32(0), PathSolver(work.network))

    def phases(self) -> Sequence[Phase]:
        return (_search,)

    def steps_at_once(self, work: Work) -> tuple[int, int]:
        return self.block, self.block

    def estimate(self, work: Work, state: State) -> Estimate:
        return Estimate(np.nan, np.nan, np.nan, state.solver.has_ended, state.searches)

    def answer(self, work: Work, state: State) -> Answer:
        solver = state.solver
        prices, tolls = solver.prices().ravel(), solver.tolls()
        flow = np.minimum(solver.flow().ravel(), work.network.upper)
        drift = prices if solver.is_infeasible else 0 * prices
        return answer_of(work, flow, prices, totals_in(work.network).arcs.cost + tolls, drift)


def _search(work: Work, state: State, repeat: Repeat) -> State:
    searches = state.solver.advance(int(repeat.count))
    return State(np.int32(state.solver.has_ended), state.solver, searches)
