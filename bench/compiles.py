"""Times the tracing and compiling of XLA programs beside OTT's, each in a process of its own.

    python bench/compiles.py [ROW ...]

A row shows simdflow's seconds over OTT's, and the most that it may be. Exits 1 if any is over.
"""

import multiprocessing
import sys
import time

import numpy as np

MOST = {"iterate": 1, "row_action": 2, "alternating_step": 2, "auction": 3, "pmd": 4, "flow": 5, "divergence": 2}


def programs():
    """By name: a function and its argument. The matrices are a batch of 16, under `vmap`."""
    import jax
    from ott.geometry import geometry, pointcloud
    from ott.solvers import linear
    from ott.tools.sinkhorn_divergence import sinkhorn_divergence

    import simdflow as sf

    rng, mass, net = np.random.default_rng(0), 1 / 32, sf.generate.netgen(1000)
    costs = ((rng.random((16, 32, 1, 2)) - rng.random((16, 1, 32, 2))) ** 2).sum(-1).astype(np.float32)
    x, y = rng.normal([[[0]], [[0.5]]], 1, (2, 256, 2)).astype(np.float32)

    def transport(method, **terms):
        return lambda cost: sf.transport(mass, mass, cost, method=method, backend="jax", **terms).objective

    def flow(cost):
        return sf.min_cost_flow(net.tail, net.head, cost, net.supply, upper=net.upper, backend="jax").objective

    def divergence(x):
        return sf.sinkhorn_divergence(None, None, sf.costs.PointCloud(x, y), entropy=0.1, backend="jax")

    def ott_divergence(x):
        return sinkhorn_divergence(pointcloud.PointCloud, x, y, epsilon=0.1, solve_kwargs={"threshold": 1e-4})[0]

    on_matrices = {
        "ott": lambda cost: linear.solve(geometry.Geometry(cost, epsilon=0.01)).reg_ot_cost,
        "iterate": lambda cost: sf.iterate(sf.Transport(mass, mass, cost), "alternating_step", 100).objective,
        "row_action": transport("row_action", entropy=0.01),
        "alternating_step": transport("alternating_step"),
        "pmd": transport("pmd"),
        "auction": lambda cost: sf.assignment(cost, method="auction", backend="jax").objective,
    }
    return {name: (jax.vmap(function), costs) for name, function in on_matrices.items()} | {
        "flow": (flow, net.cost.astype(np.float32)),
        "divergence": (jax.value_and_grad(divergence), x),
        "ott_divergence": (jax.value_and_grad(ott_divergence), x),
    }


def _measure(name):
    import jax

    function, argument = programs()[name]
    jax.jit(lambda x: x + 1)(1.0)  # starts XLA
    start = time.perf_counter()
    compiled = jax.jit(function).lower(argument).compile()
    compiling, runs = time.perf_counter() - start, []
    for _ in range(5):
        start = time.perf_counter()
        result = jax.block_until_ready(compiled(argument))
        runs.append(time.perf_counter() - start)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(result))
    return compiling, min(runs)


def measure(name):
    """The seconds to compile, and to run."""
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        try:
            seconds = pool.apply_async(_measure, (name,)).get(300)
        except Exception as error:
            print(f"{name:18}{type(error).__name__}: {error}")
            return np.inf, np.inf
    print(f"{name:18}{seconds[0]:6.2f} s to compile{1e3 * seconds[1]:9.2f} ms to run", flush=True)
    return seconds


def main():
    ratios, most, sinkhorn = {}, MOST | {"divergence's run": 1}, measure("ott")
    for name in sys.argv[1:] or MOST:
        ours, theirs = measure(name), measure("ott_divergence") if name == "divergence" else sinkhorn
        ratios[name] = ours[0] / theirs[0]
        if name == "divergence":
            ratios["divergence's run"] = ours[1] / theirs[1]
    print(", ".join(f"{name} {ratio:.2g}/{most[name]}" for name, ratio in ratios.items()))
    return any(ratio > most[name] for name, ratio in ratios.items())


if __name__ == "__main__":
    sys.exit(main())
