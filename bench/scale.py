"""Solves sparse transportation problems of 1.6 and 16 million arcs, and point clouds, each in a process of its own."""

import argparse
import itertools
import time

import numpy as np
from scipy.sparse import csr_array
from timing import alone, best_of, header, peak, row

import simdflow as sf

COSTS = {"quadratic": {"quadratic": 5.0}, "entropy": {"entropy": 50.0}, "linear": {}}
CLOUDS = ("exact", "entropic", "assignment")
DEGREE, SIZES, POINTS = 32, (1_600_000, 16_000_000), 20_000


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


def solved(kind, size):
    """The seconds, the peak memory, the methods and the iterations."""
    build, small = (problem_of, 1_200_000) if kind in COSTS else (clouds_of, 1100)
    sf.solve(build(small, kind), max_iterations=10**6, strict=False)  # compiles
    problem = build(size, kind)
    seconds, solution = best_of(1, lambda: sf.solve(problem))
    return seconds, peak(), solution.method, solution.iterations


def differentiated(kind, size):
    """The same for the objective and its gradient in the points, under JAX in float32, compiling included."""
    import jax

    problem, methods = clouds_of(size, kind), []

    def objective(x):
        solution = sf.solve(problem.replace(cost=sf.costs.PointCloud(x, problem.cost.y)))
        methods.append(solution.method)
        return solution.objective, (solution.status == "optimal", solution.iterations)

    call = jax.value_and_grad(objective, has_aux=True)
    call, x = jax.jit(call) if kind == "entropic" else call, jax.numpy.asarray(problem.cost.x)
    seconds, ((_, (is_optimal, iterations)), slope) = best_of(1, lambda: jax.block_until_ready(call(x)))
    assert is_optimal and np.isfinite(slope).all() and slope.any()
    return seconds, peak(), methods[0], int(iterations)


def step_time(kind, size):
    """The mean over a solve, from its first report to its last. Linear costs take 120 alternating steps."""
    options = {"method": "alternating_step", "max_iterations": 120, "strict": False} if kind == "linear" else {}
    sf.solve(problem_of(1_200_000, kind), **options)
    problem, reports = problem_of(size, kind), {}
    sf.solve(problem, progress=lambda row: reports.setdefault(row["iteration"], time.perf_counter()), **options)
    return (reports[max(reports)] - reports[min(reports)]) / (max(reports) - min(reports))


def figures(seconds, memory, method, iterations):
    return f"{seconds:.1f} s", f"{memory / 1e9:.2f} GB", method, f"{iterations:,}"


def sparse():
    header("Costs", "Arcs", "Time", "Peak memory", "Methods", "Iterations")
    for kind, size in itertools.product(COSTS, SIZES):
        row(kind, f"{size:,}", *figures(*alone(solved, kind, size)))


def steps():
    header("Costs", *(f"A bulk step on {size:,} arcs" for size in SIZES), "Its growth")
    for kind in COSTS:
        few, many = (alone(step_time, kind, size) for size in SIZES)
        row(kind, f"{few * 1e3:.0f} ms", f"{many * 1e3:.0f} ms", f"{many / few:.1f}")


def clouds():
    header(f"Two clouds of {POINTS:,} points", "Time", "Peak memory", "Methods", "Iterations")
    for kind in CLOUDS:
        row(kind, *figures(*alone(solved, kind, POINTS)))
    for kind, how in (("exact", "`jax.grad`"), ("entropic", "`jax.jit` of `jax.grad`")):
        row(f"{kind}, under {how}", *figures(*alone(differentiated, kind, POINTS)))


if __name__ == "__main__":
    tables = {"sparse": sparse, "steps": steps, "clouds": clouds}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=tables, default="sparse")
    tables[parser.parse_args().only]()
