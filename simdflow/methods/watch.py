"""The record of one solve, and the protocol by which the driver runs a serial method."""

import copy
import math
from collections.abc import Callable, Generator
from typing import Any, SupportsFloat, TypeAlias, TypeVar

import numpy as np

from simdflow.answers import HISTORY_COLUMNS
from simdflow.kernels import clock, effort

Result = TypeVar("Result")
Row: TypeAlias = tuple[float, ...]
Chunks: TypeAlias = Generator[int, int, Result]
"""A serial method is a coroutine. Before each bounded chunk of work it yields the iterations that it wants, and the
driver sends back how many it may take. After a 0 it returns what it has. Ctrl-C acts between chunks too."""
UNCOUNTED = -1
"""Asks for a chunk that takes no iterations, and that only the time limit can refuse."""
WORK_A_CHUNK = 5000
"""Each chunk or block counts for at least this, so that no method can hold up a race by counting nothing."""
Nested: TypeAlias = Callable[[Callable[["Watch"], Chunks[Any]], int], Any]
"""Drives a serial method inside another method's step, for at most so many iterations."""


def has_time() -> Chunks[bool]:
    """Asks the driver whether the time limit leaves any."""
    return bool((yield UNCOUNTED))


class Watch:
    """Methods count their iterations and record their history here. Only the driver asks it for a `budget`."""

    def __init__(
        self, time_limit: float | None, max_iterations: float | None, report: Callable[..., Any] | None, sense: int = 1
    ) -> None:
        """`sense` is -1 where the caller maximises what the methods minimise."""
        self._sense = sense
        self._deadline = math.inf if time_limit is None else clock.now() + time_limit
        self._max_iterations = math.inf if max_iterations is None else max_iterations
        self._report = report
        self._reported = -math.inf
        self._forward: Callable[[Row], None] | None = None
        self._rows: list[tuple[float, ...]] = []
        self._ran: list[str] = []
        self.iterations = 0
        self.limit_reached: str | None = None

    def budget(self, wanted: int) -> int:
        """How many of these iterations may be done now: 0 once a limit is reached."""
        effort.spend(WORK_A_CHUNK)
        if wanted != UNCOUNTED and self.iterations >= self._max_iterations:
            self.limit_reached = "the iteration limit"
        elif clock.now() >= self._deadline:
            self.limit_reached = "the time limit"
        elif wanted == UNCOUNTED:
            return 1
        return 0 if self.limit_reached else int(min(wanted, self._max_iterations - self.iterations))

    def aside(self) -> "Watch":
        """A watch for work that is no part of this solve's history, with the same deadline."""
        return Watch(self.seconds_left, None, None)

    def nested(self) -> "Watch":
        """A watch for work whose iterations the caller will add to this one's."""
        return Watch(self.seconds_left, self._max_iterations - self.iterations, None)

    def fork(self, forward: Callable[[Row], None] | None = None) -> "Watch":
        """Return a watch for one entrant of a race. It has the same limits, and hands each new row to `forward`."""
        fork = copy.copy(self)
        fork._rows, fork._report, fork._forward = [], None, forward
        return fork

    def adopt(self, fork: "Watch") -> None:
        """Take the record of the entrant that has won a race.

        If it has forwarded no rows, they follow those of its rival, and its iterations count on from the last of those.
        """
        offset = 0
        if fork._forward is None:
            offset = max(int(self._rows[-1][0]) - self.iterations, 0) if self._rows else 0
            for iteration, *figures in fork._rows:
                self.add_row((iteration + offset, *figures))
        self._ran, self.iterations, self.limit_reached = fork._ran, fork.iterations + offset, fork.limit_reached

    def limits_left(self) -> dict[str, Any]:
        """Return the options that hold a whole inner solve to what is left of the limits."""
        seconds = max(self.seconds_left, 0) if self._deadline < math.inf else None
        iterations = int(max(self._max_iterations - self.iterations, 0)) if self.limits_iterations else None
        return {"time_limit": seconds, "max_iterations": iterations}

    def reporting(self, report: Callable[..., Any] | None) -> "Watch":
        """Return a fresh watch with the same limits, which reports each row."""
        return Watch(self.seconds_left, self._max_iterations, report)

    def for_member(self, seconds_left: float) -> "Watch":
        """A watch for one problem of a batch, which may take all the iterations. Each thread has its own clock."""
        return Watch(seconds_left, self._max_iterations, None)

    @property
    def seconds_left(self) -> float:
        return self._deadline - clock.now()

    def begin(self, method: str) -> None:
        self._ran = [*(earlier for earlier in self._ran if earlier != method), method]

    def record(self, objective: SupportsFloat, bound: SupportsFloat, residual: SupportsFloat) -> None:
        row = (self.iterations, 0 + self._sense * float(objective), 0 + self._sense * float(bound), float(residual))
        self.add_row(row)

    def add_row(self, row: Row) -> None:
        if self._rows and self._rows[-1][0] == row[0]:
            self._rows.pop()
        self._rows.append(row)
        if self._forward is not None:
            self._forward(row)
        self._show(row)

    def tick(self) -> None:
        """Report the last row again, with the iterations so far, if a second has passed with no report."""
        if self._report is not None and self._rows and clock.now() > self._reported + 1:
            self._show((self.iterations, *self._rows[-1][1:]))

    def _show(self, row: tuple[float, ...]) -> None:
        if self._report is not None:
            self._reported = clock.now()
            self._report(dict(zip(HISTORY_COLUMNS, row, strict=True)))

    @property
    def limits_iterations(self) -> bool:
        return self._max_iterations < math.inf

    @property
    def has_limit(self) -> bool:
        return min(self._max_iterations, self._deadline) < math.inf

    @property
    def is_reporting(self) -> bool:
        return self._report is not None

    @property
    def method(self) -> str:
        return "+".join(self._ran)

    @property
    def history(self) -> dict[str, np.ndarray]:
        return dict(zip(HISTORY_COLUMNS, map(np.array, zip(*self._rows, strict=True)), strict=True))
