"""Times each linear method beside `auto`, warm solves beside cold ones, and `auto` on extreme shapes."""

import argparse

import families
import numpy as np
from timing import header, row, timed

import simdflow as sf

METHODS = ("auto", "network_simplex", "epsilon_relaxation", "auction_path", "relax", "shortest_path")
GENERATED = ("netgen", 8192), ("gridgen", 90), ("gridgraph", 128), ("goto", 64), ("mesh", 128), ("genrmf", 16)
LIMIT = 3  # seconds


def methods(problems):
    header("Milliseconds", "Arcs", *METHODS, "auto over the best")
    for method in METHODS:
        sf.solve(sf.generate.netgen(2000), method=method)
    for name, problem in problems:
        runs = [timed(problem, method=method, time_limit=LIMIT) for method in METHODS]
        assert len({str(solution.objective) for _, solution in runs if solution.status != "limit"}) == 1
        cells = [
            f"over {LIMIT} s" if solution.status == "limit" else f"{seconds * 1e3:.0f}" for seconds, solution in runs
        ]
        row(name, f"{problem.num_arcs:,}", *cells, f"{runs[0][0] / min(seconds for seconds, _ in runs[1:]):.1f}x")


def with_other_costs(problem, rng):
    factor = rng.choice([0.9, 1, 1.1], problem.num_arcs, p=[0.005, 0.99, 0.005])
    return problem.replace(cost=np.rint(problem.cost * factor).astype(int))


def with_other_supplies(problem, rng):
    """One in a hundred of the sources and of the sinks loses a tenth; the sinks share the sources' loss."""
    supply = problem.supply.copy()
    sources, sinks = (np.flatnonzero(side * supply > 0) for side in (1, -1))
    sources, sinks = (rng.choice(nodes, max(nodes.size // 100, 1), replace=False) for nodes in (sources, sinks))
    supply[sources] -= supply[sources] // 10
    supply[sinks] += rng.multinomial(-supply.sum(), supply[sinks] / supply[sinks].sum())
    return problem.replace(supply=supply)


def warm_starts():
    header("Network", "Arcs", "1% changed by 10%", "Cold", "Warm", "Speed-up")
    problems = {"netgen": sf.generate.netgen(65_536), "gridgen": sf.generate.gridgen(256)}
    problems |= {name: sf.MinCostFlow(**getattr(families, name)(0)) for name in ("flow_random", "flow_bipartite")}
    problems["flow_grid"] = sf.MinCostFlow(**families.flow_grid(0, 2))
    for name, before in problems.items():
        start = sf.solve(before)
        for what, change in (("costs", with_other_costs), ("supplies", with_other_supplies)):
            problem = change(before, np.random.default_rng(0))
            (cold, expected), (warm, found) = timed(problem), timed(problem, start=start)
            assert found.objective == expected.objective
            row(name, f"{problem.num_arcs:,}", what, f"{cold:.3f} s", f"{warm:.3f} s", f"{cold / warm:.1f}x")


def extremes():
    header("Shape", "auto")
    rng, arcs, leaves = np.random.default_rng(0), np.arange(99_999), np.arange(1, 1_000_001)
    net, demand = rng.integers(-500, 1000, arcs.size), rng.integers(1, 100, leaves.size)
    ends, cost = (np.r_[arcs, arcs + 1], np.r_[arcs + 1, arcs]), rng.integers(1, 10_001, leaves.size)
    netgen, half = sf.generate.netgen(65_536), demand.sum() // 2
    for name, problem in {
        "A two-way path of 100,000 nodes, each with a supply": sf.MinCostFlow(
            *ends, cost[: 2 * arcs.size], np.r_[net, 0] - np.r_[0, net]
        ),
        "The same path, as max flow": sf.MaxFlow(*ends, cost[: 2 * arcs.size], 0, arcs.size),
        "A star of a million arcs": sf.MinCostFlow(0 * leaves, leaves, cost, np.r_[demand.sum(), -demand]),
        "The same star, with ranges for demands": sf.MinCostFlow(
            0 * leaves, leaves, cost, sf.Between(np.r_[half, -demand], np.r_[half, 0 * demand])
        ),
        "The same star, as max flow to all its leaves": sf.MaxFlow(0 * leaves, leaves, cost, 0, leaves),
        "524,288 arcs with capacities up to 10^15": netgen.replace(
            upper=netgen.upper * 10**12 + 1, supply=netgen.supply * 10**12
        ),
    }.items():
        seconds, solution = timed(problem)
        assert solution.status == "optimal"
        row(name, f"{seconds:.2f} s")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", nargs="*", help="DIMACS files on which to time the methods, and nothing else")
    if files := parser.parse_args().files:
        methods((file.rpartition("/")[2], sf.read(file)) for file in files)
        return
    methods((f"{name}({size})", getattr(sf.generate, name)(size)) for name, size in GENERATED)
    warm_starts()
    extremes()


if __name__ == "__main__":
    main()
