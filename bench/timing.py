"""What every benchmark shares: timers, and the rows of a Markdown table."""

import functools
import multiprocessing
import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor

import simdflow as sf


def best_of(count, call, patience=float("inf")):
    """The least time of up to `count` calls, and the last result. Repeats stop after `patience` seconds."""
    times = []
    while len(times) < count and sum(times) < patience:
        began = time.perf_counter()
        result = call()
        times.append(time.perf_counter() - began)
    return min(times), result


def timed(problem, patience=2, **options):
    return best_of(5, functools.partial(sf.solve, problem, strict=False, **options), patience)


def alone(function, *arguments):
    """In a fresh process."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def peak():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


def row(*cells):
    """Prints the line, and gives it."""
    print(line := f"| {' | '.join(cells)} |", flush=True)
    return line


def header(*cells):
    print()
    titles, rule = row(*cells), "|---" * len(cells) + "|"
    print(rule, flush=True)
    return f"{titles}\n{rule}"
