"""A clock, one for each thread, that stands still while that thread compiles. Time limits run on it."""

import contextlib
import threading
import time
from collections.abc import Iterator


class _Pauses(threading.local):
    depth = 0
    total = 0.0


_pauses = _Pauses()


def now() -> float:
    return time.perf_counter() - _pauses.total


def pause() -> None:
    if _pauses.depth == 0:
        _pauses.total -= time.perf_counter()
    _pauses.depth += 1


def resume() -> None:
    _pauses.depth -= 1
    if _pauses.depth == 0:
        _pauses.total += time.perf_counter()


@contextlib.contextmanager
def paused() -> Iterator[None]:
    pause()
    try:
        yield
    finally:
        resume()


def forgive(seconds: float) -> None:
    """Takes off time that turned out to be compiling."""
    _pauses.total += seconds


class Relay:
    """Passes the time from one thread to another, so that neither counts what the other spent on compiling."""

    def __init__(self) -> None:
        self.time = now()

    def put(self) -> None:
        self.time = now()

    def take(self) -> None:
        forgive(now() - self.time)
