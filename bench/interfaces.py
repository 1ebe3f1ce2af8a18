"""Times each way of calling simdflow beside what a user would call otherwise.

A row's ratio is its fastest peer's time over ours. Where no library has the feature, the peer's name is in brackets.
It ends with each section's geometric mean and worst row, and exits with 1 if two answers disagree.
"""

import argparse
import contextlib
import math
import statistics
import sys
import tempfile
import time
import warnings

import interface_calls
import interface_files
import interface_libraries
import numpy as np
from timing import header, row

SECTIONS = interface_calls.SECTIONS | interface_libraries.SECTIONS | interface_files.SECTIONS
LOOP_SECONDS, ROW_SECONDS = 0.03, 0.5


def timed(call):
    """The best time of one call after the first, and its result. A short call is timed in a loop."""
    result, best, began = call(), math.inf, time.perf_counter()
    for turn in range(5):
        if turn and time.perf_counter() - began > ROW_SECONDS:
            break
        count, start = max(math.ceil(LOOP_SECONDS / best), 1), time.perf_counter()
        for _ in range(count):
            call()
        best = min(best, (time.perf_counter() - start) / count)
    return best, result


def shown(seconds):
    unit, size = ("s", 1) if seconds >= 1 else ("ms", 1e-3) if seconds >= 1e-3 else ("µs", 1e-6)
    return f"{seconds / size:.3g} {unit}"


def compared(name, ours, peers):
    """Prints the row. Gives its ratio, and whether the answers agree, where both are numbers."""
    own, answer = timed(ours)
    (seconds, theirs), peer = min(((timed(call), peer) for peer, call in peers.items()), key=lambda one: one[0][0])
    are_numbers = all(isinstance(value, int | float | np.number) for value in (answer, theirs))
    agree = not are_numbers or math.isclose(answer, theirs, rel_tol=1e-4)
    row(name, shown(own), peer, shown(seconds), f"{seconds / own:.2g}x" if agree else f"{answer} is not {theirs}")
    return seconds / own, agree


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("sections", nargs="*", help=f"some of {', '.join(SECTIONS)}; by default all but cupy")
    parser.add_argument("--only", default="", help="a part of the names of the rows to time")
    options = parser.parse_args()
    if unknown := set(options.sections) - SECTIONS.keys():
        parser.error(f"there is no section {min(unknown)!r}")
    warnings.simplefilter("ignore")
    found = {}
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for section in options.sections or [name for name in SECTIONS if name != "cupy"]:
            header(section, "simdflow", "Fastest peer", "Its time", "Ratio")
            found[section] = {
                name: compared(name, *rest) for name, *rest in SECTIONS[section]() if options.only in name
            }
    header("Section", "Rows", "Mean", "Worst row", "Its ratio")
    for section, rows in found.items():
        if ratios := {name: ratio for name, (ratio, _) in rows.items()}:
            worst = min(ratios, key=ratios.get)
            mean = statistics.geometric_mean(ratios.values())
            row(section, str(len(rows)), f"{mean:.2g}x", worst, f"{ratios[worst]:.2g}x")
    return int(not all(agree for rows in found.values() for _, agree in rows.values()))


if __name__ == "__main__":
    sys.exit(main())
