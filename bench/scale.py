"""Solves sparse transportation problems of 1.6 and 16 million arcs, and point clouds, each in a process of its own."""

import argparse
import itertools
import resource
import subprocess
import sys
import time

import numpy as np
from scipy.sparse import csr_array
from timing import header, row

import simdflow as sf

COSTS = {"quadratic": {"quadratic": 5.0}, "entropy": {"entropy": 50.0}, "linear": {}}
CLOUDS = ("exact", "entropic", "assignment")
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


def clouds_of(points, kind):
    """A square and a ring in the plane. The entropy weight is a hundredth of the largest cost."""
    rng = np.random.default_rng(0)
    angle, radius = rng.uniform(0, 2 * np.pi, points), rng.normal(0.5, 0.05, points)
    cost = sf.costs.PointCloud(rng.random((points, 2)) - 0.5, radius[:, None] * np.c_[np.cos(angle), np.sin(angle)])
    if kind == "assignment":
        return sf.Assignment(cost)
    supply, demand = (mass / mass.sum() for mass in rng.uniform(1, 2, (2, points)))
    return sf.Transport(supply, demand, cost, entropy=0.02 if kind == "entropic" else 0)


def measure(kind, size):
    build, small = (problem_of, 64_000) if kind in COSTS else (clouds_of, 1100)
    sf.solve(build(small, kind))  # compiles
    problem, began = build(size, kind), time.perf_counter()
    solution = sf.solve(problem)
    seconds = time.perf_counter() - began
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    row(kind, f"{size:,}", f"{seconds:.1f} s", f"{peak / 1e9:.2f} GB", solution.method, f"{solution.iterations:,}")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kind", nargs="?", choices=[*COSTS, *CLOUDS])
    parser.add_argument("size", nargs="?", type=int, help="arcs, or points")
    options = parser.parse_args()
    if options.kind:
        return measure(options.kind, options.size or (16_000_000 if options.kind in COSTS else 20_000))
    for kinds, unit, sizes in ((COSTS, "Arcs", (1_600_000, 16_000_000)), (CLOUDS, "Points", (20_000,))):
        header("Problem", unit, "Time", "Peak memory", "Methods", "Iterations")
        sys.stdout.flush()
        for kind, size in itertools.product(kinds, sizes):
            subprocess.run([sys.executable, __file__, kind, str(size)], check=True)


if __name__ == "__main__":
    main()
