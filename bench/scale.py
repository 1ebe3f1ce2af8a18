"""Solves sparse transportation problems of 1.6 and 16 million arcs, each in a process of its own."""

import argparse
import resource
import subprocess
import sys
import time

import numpy as np
from linear import header, row
from scipy.sparse import csr_array

import simdflow as sf

COSTS = {"quadratic": {"quadratic": 5.0}, "entropy": {"entropy": 50.0}, "linear": {}}
DEGREE = 32


def problem_of(arcs, costs):
    """Each origin has a random destination in each of 32 bands, at a cost up to 1000. A random plan gives the sides."""
    rng, side = np.random.default_rng(0), arcs // DEGREE
    band = side // DEGREE
    columns = np.stack(
        [rng.permutation(side).astype(np.int32) % band + k * band for k in range(DEGREE)], axis=1
    ).ravel()
    routed = rng.integers(20, size=columns.size, dtype=np.int8)
    supply, demand = routed.reshape(side, -1).sum(axis=1), np.bincount(columns, routed).astype(np.int64)
    starts = np.arange(side + 1, dtype=np.int32) * DEGREE
    cost = csr_array((rng.integers(1, 1001, columns.size), columns, starts), (side, demand.size))
    return sf.Transport(supply, demand, cost, **COSTS[costs])


def measure(arcs, costs):
    sf.solve(problem_of(64_000, costs))  # compiles
    problem, began = problem_of(arcs, costs), time.perf_counter()
    solution = sf.solve(problem)
    seconds = time.perf_counter() - began
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    row(costs, f"{arcs:,}", f"{seconds:.1f} s", f"{peak / 1e9:.2f} GB", solution.method, f"{solution.iterations:,}")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("costs", nargs="?", choices=COSTS)
    parser.add_argument("arcs", nargs="?", type=int, default=16_000_000)
    options = parser.parse_args()
    if options.costs:
        return measure(options.arcs, options.costs)
    header("Costs", "Arcs", "Time", "Peak memory", "Methods", "Iterations")
    sys.stdout.flush()
    for costs in COSTS:
        for arcs in (1_600_000, 16_000_000):
            subprocess.run([sys.executable, __file__, costs, str(arcs)], check=True)


if __name__ == "__main__":
    main()
