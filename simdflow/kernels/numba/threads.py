"""A small pool for kernels that release the GIL. Numba's own threads would kill a forked child."""

import contextlib
import functools
import os
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Any

from simdflow.errors import InputError

WORK_A_THREAD, WORK_A_STEP = 1 << 19, 1 << 30


def thread_count() -> int:
    """SIMDFLOW_THREADS, or else NUMBA_NUM_THREADS, or else the cores that this process may use."""
    for variable in ("SIMDFLOW_THREADS", "NUMBA_NUM_THREADS"):
        if setting := os.environ.get(variable, "").strip():
            if not setting.isdecimal() or int(setting) < 1:
                raise InputError(f"{variable}: {setting!r} is not a positive whole number")
            return int(setting)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class _Sharing(threading.local):
    busy = False


_sharing = _Sharing()


_taken: list[None] = []
"""An entry for each core that a thread outside the pool is using."""


def available() -> int:
    """Return how many threads the caller may keep busy, itself included."""
    return 1 if _sharing.busy else max(thread_count() - len(_taken), 1)


@contextlib.contextmanager
def alone() -> Iterator[None]:
    """Keep the calling thread's work off the pool. A part that waited for the pool could wait for itself."""
    _sharing.busy = True
    try:
        yield
    finally:
        _sharing.busy = False


@contextlib.contextmanager
def taking_a_core() -> Iterator[None]:
    """Keep the pool off one core, which another thread uses for a long time."""
    _taken.append(None)
    try:
        yield
    finally:
        _taken.pop()


@functools.cache
def _pool(workers: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(workers, thread_name_prefix="simdflow")


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.cache_clear)
    os.register_at_fork(after_in_child=_taken.clear)


def spread(kernel: Callable[[int, int], Any], count: int, least: int) -> None:
    """Calls kernel(start, stop) on runs that cover range(count), each at least `least` long."""
    if count < 2 * least or (threads := available()) == 1:
        kernel(0, count)
        return
    parts = min(threads, count // least)
    cuts = [count * part // parts for part in range(parts + 1)]

    def run(part: int) -> None:
        with alone():
            kernel(cuts[part], cuts[part + 1])

    others = [_pool(max(thread_count(), threads) - 1).submit(run, part) for part in range(1, parts)]
    try:
        run(0)
    finally:
        wait(others)  # they may be reading memory that only the caller keeps alive
    for other in others:
        other.result()


def spread_in_steps(kernel: Callable[[int, int], Any], count: int, work: int) -> None:
    """Do as `spread` for items that each take about this many operations, in steps between which Ctrl-C acts."""
    least = 1 + WORK_A_THREAD // max(work, 1)
    step = thread_count() * (1 + WORK_A_STEP // max(work, 1))
    for at in range(0, count, step):
        spread(lambda start, stop, at=at: kernel(at + start, at + stop), min(step, count - at), least)  # type: ignore[misc]
