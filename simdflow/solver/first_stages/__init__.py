"""The first stages: quick solvers for transport problems that are small or have a structure.

They read the problem's own arrays, because building a network would take longer than they do. Each has its answer
proved, and gives up where it cannot, so that the general methods take over.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np

from simdflow.methods.settings import LatticeSinkhorn, NorthWestCorner, SmallTransport
from simdflow.methods.watch import Watch
from simdflow.options import Options
from simdflow.outcome import Outcome
from simdflow.solver import stages
from simdflow.solver.plan import Stage

FirstStage: TypeAlias = Callable[[Any, Options, Watch], Outcome | None]


class _Runner(stages.Runner):
    def __init__(self, problem: Any, options: Options) -> None:
        self.problem = problem
        self.options = options

    def is_due(self, stage: Stage) -> bool:
        return self.last is None

    def run(self, stage: Stage, watch: Watch) -> None:
        with np.errstate(all="ignore"):
            self.last = _solvers()[type(stage.method)](self.problem, self.options, watch)


def run(problem: Any, options: Options, planned: Sequence[Stage], watch: Watch) -> Outcome | None:
    """Return the outcome of the first of these stages that does not give up, or None.

    In a batch, a member that has been given up has the status of a limit.
    """
    return stages.run(_Runner(problem, options), planned, watch)


@functools.cache
def _solvers() -> dict[type, FirstStage]:
    """Import the solvers on first use, because they load Numba."""
    from simdflow.solver.first_stages import small_transport, structures

    return {
        SmallTransport: small_transport.solve,
        NorthWestCorner: structures.solve_on_line,
        LatticeSinkhorn: structures.solve_on_lattice,
    }
