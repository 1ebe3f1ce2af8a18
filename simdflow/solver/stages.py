"""The two loops over a plan's stages: one on the host, and one in a traced program.

Each model has a `Runner`, which knows how to run one stage on that model. The loops know only the order and the limits.
"""

import functools
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any

from simdflow.answers import LIMIT
from simdflow.kernels.base import Backend
from simdflow.methods.watch import Watch
from simdflow.solver.driver import JudgedAnswer, Limits, StepCounter, nearer
from simdflow.solver.plan import Race, Stage


class Runner(ABC):
    """Runs stages on one model, and holds the best result so far."""

    ops: Backend
    last: Any = None
    """The best result so far. It is None until a stage has given one, for some stages only prepare a start."""

    @abstractmethod
    def run(self, stage: Stage, limits: Any) -> None:
        """Run one stage from the last result, and replace that."""

    @abstractmethod
    def is_due(self, stage: Stage) -> bool:
        """Tell whether the stage has anything to add to the last result. Only the host asks."""

    def run_if_stalled(self, stage: Stage, counter: StepCounter) -> None:
        """In a program, run a later stage if the last `JudgedAnswer` has no proof.

        The test is a loop and not a branch, because `vmap` would run both sides of a branch.
        """
        skip = counter.skip

        def run_once(carried: tuple[Any, ...]) -> tuple[Any, ...]:
            _, before, counter.iterations, counter.history = carried
            counter.skip = skip | (before.verdict.status != LIMIT)  # Under vmap, every member comes this way.
            self.last = before
            self.run(stage, counter)
            return False, nearer(before, self.last), counter.iterations, counter.history

        last: JudgedAnswer = self.last
        is_due = ~skip & (last.verdict.status == LIMIT) & (counter.iterations < counter.limit)
        carried = self.ops.while_loop(lambda now: now[0], run_once, (is_due, last, counter.iterations, counter.history))
        _, self.last, counter.iterations, counter.history = carried
        counter.skip = skip


def run(runner: Runner, stages: Sequence[Stage], limits: Limits) -> Any:
    """Run the stages in turn, and return the best result."""
    if isinstance(limits, Watch):
        _run_on_host(runner, stages, limits)
    else:
        _run_in_program(runner, stages, limits)
    return runner.last


def race(run_plan: Callable[[Sequence[Stage], Watch], JudgedAnswer], planned: Race, watch: Watch) -> JudgedAnswer:
    """Run two plans side by side, each by its own call of `run_plan`, and return the winner's result."""
    from simdflow.solver import racing  # It loads Numba.

    return racing.run([functools.partial(run_plan, stages) for stages in planned.entrants], planned.head_start, watch)


def _run_on_host(runner: Runner, stages: Sequence[Stage], watch: Watch) -> None:
    """A limit stops the plan only once there is a result to return."""
    for stage in stages:
        if watch.limit_reached and runner.last is not None:
            break
        if runner.is_due(stage):
            runner.run(stage, watch)


def _run_in_program(runner: Runner, stages: Sequence[Stage], counter: StepCounter) -> None:
    """A program's plan has only bulk methods, and each of its stages gives a result."""
    runner.run(stages[0], counter)
    for stage in stages[1:]:
        runner.run_if_stalled(stage, counter)
