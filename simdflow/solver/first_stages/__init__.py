"""The first stages: quick solvers for problems that are small or have a structure.

They read the problem's own arrays, because building a network would take longer than they do. Each has its answer
proved, and gives up where it cannot, so that the general methods take over. That includes data that are not valid.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

from simdflow.methods import settings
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
        kind: type = type(stage.method)
        self.last = solver_for(kind)(self.problem, self.options, watch)


def run(problem: Any, options: Options, planned: Sequence[Stage], watch: Watch) -> Outcome | None:
    """Return the outcome of the first of these stages that does not give up, or None.

    In a batch, a member that has been given up has the status of a limit.
    """
    return stages.run(_Runner(problem, options), planned, watch)


@functools.cache
def solver_for(kind: type) -> FirstStage:
    """Import the solver for these settings on first use, because it loads Numba."""
    if kind is settings.SmallTransport or kind is settings.SmallBalance:
        from simdflow.solver.first_stages import small_tables

        return small_tables.solve_transport if kind is settings.SmallTransport else small_tables.solve_balance
    if kind is settings.SmallFlow:
        from simdflow.solver.first_stages import small_flows

        return small_flows.solve
    if kind is settings.SmallCut:
        from simdflow.solver.first_stages import small_cuts

        return small_cuts.solve
    if kind is settings.AsOneNetwork:
        from simdflow.solver.first_stages import unions

        return functools.partial(unions.solve, run)
    if kind is settings.ListedRoutes:
        from simdflow.solver.first_stages import listed_tables

        return listed_tables.solve
    if kind is settings.NorthWestCorner:
        from simdflow.solver.first_stages import lines

        return lines.solve
    from simdflow.solver.first_stages import entropic_clouds, exact_clouds

    return exact_clouds.solve if kind is settings.Multiscale else entropic_clouds.solve
