"""Counts a thread's work, so that a race between methods can be decided without a clock.

The unit is about a nanosecond of one core. Each count is worked out from the data alone, so it is the same on any
machine and any number of threads. bench/race.py prints how the counts compare with the times.
"""

import contextlib
import math
import threading
from collections.abc import Iterator
from typing import Protocol

CACHED_ARCS = 1 << 16
SLOWEST = 4.0


class Meter(Protocol):
    def spend(self, work: float) -> None:
        """Count some work. This may wait for a rival, or raise an exception that ends the method."""

    def finish(self) -> None:
        """Wait for the race's verdict. Only the winner returns."""


class _Current(threading.local):
    meter: Meter | None = None


_current = _Current()


def spend(work: float) -> None:
    """Count work that this thread has done. Count a long step first if its size is known, so that a loser skips it."""
    if (meter := _current.meter) is not None:
        meter.spend(work)


def slowdown(arcs: int) -> float:
    """Return how much longer a random access to a network of so many arcs takes, once that outgrows the cache."""
    return min(max(1.0, math.sqrt(arcs / CACHED_ARCS)), SLOWEST)


def finish() -> None:
    """Say that this thread's method has its optimum, and only tidies up from here on. Its rival is then dropped."""
    if (meter := _current.meter) is not None:
        meter.finish()


@contextlib.contextmanager
def metered(meter: Meter | None) -> Iterator[None]:
    before, _current.meter = _current.meter, meter
    try:
        yield
    finally:
        _current.meter = before
