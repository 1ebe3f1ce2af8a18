"""What every benchmark shares: a timer, and the rows of a Markdown table."""

import functools
import time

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


def row(*cells):
    print(f"| {' | '.join(cells)} |", flush=True)


def header(*cells):
    print()
    row(*cells)
    print("|---" * len(cells) + "|", flush=True)
