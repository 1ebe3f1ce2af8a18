"""Times `simdflow.assignment` beside its peers, from costs in to columns out, and checks both answers."""

import argparse
import functools
import timeit
import tracemalloc

import numpy as np
import scipy.sparse
from scipy.optimize import linear_sum_assignment
from timing import best_of

import simdflow as sf


def simdflow(cost):
    return sf.assignment(cost).columns


def lapcpp(cost):
    import lapcpp

    return np.asarray((lapcpp.lapjv_batch if cost.ndim > 2 else lapcpp.lapjv)(cost)[2])


def pot(cost):
    import ot

    mass = np.ones(cost.shape[0])
    return ot.emd(mass, mass, cost, numItermax=2**31 - 1).argmax(axis=1)


def ortools(cost):
    from ortools.graph.python import linear_sum_assignment as library

    if scipy.sparse.issparse(cost):
        cells = cost.tocoo()
        arcs = (*cells.coords, cells.data)
    else:
        arcs = (*np.indices(cost.shape, np.int32).reshape(2, -1), cost.ravel())
    solver = library.SimpleLinearSumAssignment()
    solver.add_arcs_with_cost(*arcs)
    solver.solve()
    return np.fromiter(map(solver.right_mate, range(cost.shape[0])), int)


FAMILIES = (
    (sf.generate.assign_uniform, 4000, lapcpp),
    (sf.generate.assign_geometric, 3000, pot),
    (sf.generate.assign_ties, 3000, ortools),
    (sf.generate.assign_sparse, 50_000, ortools),
    (sf.generate.assign_batch, 1000, lapcpp),
)


def total(cost, columns):
    rows = np.arange(cost.shape[-2])
    assert (np.sort(columns) == rows).all()
    return (cost[rows, columns] if cost.ndim == 2 else np.take_along_axis(cost, columns[..., None], 2)).sum()


def beside_the_fastest_peer():
    print("| Family | Size | simdflow | Peer | Its time | Speed-up |\n|---|---|---|---|---|---|")
    for family, size, peer in FAMILIES:
        cost, times, totals = family(size).cost, [], []
        for solve in (simdflow, peer):
            solve(family(size // 5).cost)  # loads code, and compiles ours
            seconds, columns = best_of(3, functools.partial(solve, cost), patience=4)
            times.append(seconds)
            totals.append(total(cost, columns))
        assert abs(totals[0] - totals[1]) <= (0 if cost.dtype.kind == "i" else 1e-9 * totals[1])
        cells = [family.__name__, " x ".join(f"{side:,}" for side in cost.shape), f"{times[0]:.3f} s", peer.__name__]
        print(f"| {' | '.join(cells)} | {times[1]:.2f} s | {times[1] / times[0]:.1f}x |", flush=True)


def distances(rng, rows, columns):
    return ((rng.random((rows, 1, 2)) - 0.5 * rng.random((columns, 2))) ** 2).sum(-1)


TRAPS = {
    "Uniform": lambda rng, *shape: rng.random(shape),
    "Uniform, float32": lambda rng, *shape: rng.random(shape, np.float32),
    "Digits": lambda rng, *shape: rng.integers(10, size=shape),
    "All equal": lambda rng, *shape: np.ones(shape),
    "Rank two": lambda rng, rows, columns: rng.random((rows, 2)) @ rng.random((2, columns)),
    "Sorted": lambda rng, *shape: np.sort(rng.random(shape), axis=None).reshape(shape),
    "Machol-Wien": lambda rng, *shape: np.outer(*map(np.arange, shape)),
    "Distances": distances,
    "Distances, gated by 1e9": lambda rng, *shape: np.where((near := distances(rng, *shape)) < 0.02, near, 1e9),
    "Integers near 1e14": lambda rng, *shape: rng.integers(10**14, size=shape),
}
SHAPES = ((200, 200), (300, 300), (500, 500), (1000, 1000), (200, 2000), (2000, 200), (1000, 500), (3000, 1000))


def beside_scipy():
    print(f"| Costs | {' | '.join(f'{rows} x {columns}' for rows, columns in SHAPES)} |\n|{'---|' * (len(SHAPES) + 1)}")
    for name, family in TRAPS.items():
        ratios = []
        for shape in SHAPES:
            cost = family(np.random.default_rng(0), *shape)
            sf.assignment(cost)
            ours, solution = best_of(9, functools.partial(sf.assignment, cost), patience=0.5)
            theirs, pairs = best_of(9, functools.partial(linear_sum_assignment, cost), patience=0.5)
            assert np.isclose(solution.objective, cost[pairs].sum(dtype=float), rtol=1e-9, atol=0)
            ratios.append(f"{theirs / ours:.1f}x")
        print(f"| {name} | {' | '.join(ratios)} |", flush=True)


def small_large_and_jitted():
    import jax
    import optax

    rng = np.random.default_rng(0)
    cost = rng.random((10, 10))
    calls = [functools.partial(solve, cost) for solve in (sf.assignment, linear_sum_assignment)]
    ours, theirs = np.min([[timeit.timeit(call, number=1000) * 1000 for call in calls] for _ in range(30)], axis=0)
    print("| Case | simdflow | Peer |\n|---|---|---|")
    print(f"| One call, 10 x 10 | {ours:.1f} µs | SciPy: {theirs:.1f} µs |")

    batch = jax.numpy.asarray(rng.random((256, 64, 64), np.float32))
    times, totals = [], []
    for solve in (jax.jit(simdflow), jax.jit(jax.vmap(optax.assignment.hungarian_algorithm))):
        solve(batch)
        seconds, answer = best_of(5, lambda solve=solve: jax.block_until_ready(solve(batch)))
        columns = np.take_along_axis(answer[1], np.argsort(answer[0]), 1) if isinstance(answer, tuple) else answer
        times.append(seconds * 1000)
        totals.append(total(np.asarray(batch, float), np.asarray(columns)))
    assert np.isclose(*totals, rtol=1e-6)
    print(f"| 256 x 64 x 64 under `jax.jit` | {times[0]:.0f} ms | optax under `vmap`: {times[1]:.0f} ms |")

    cost = rng.random((10_000, 10_000))
    tracemalloc.start()
    sf.assignment(cost)
    print(f"| Memory beyond the input, 10,000 x 10,000 | {tracemalloc.get_traced_memory()[1] / 1e6:.0f} MB | |")
    tracemalloc.stop()


TABLES = {"peers": beside_the_fastest_peer, "scipy": beside_scipy, "cases": small_large_and_jitted}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=TABLES)
    only = parser.parse_args().only
    for table in [TABLES[only]] if only else TABLES.values():
        table()
        print()
