"""Times what a training loop asks for: unbalanced transport, batches, solves under `jit`, and XLA's compiling.

Each contender has a process of its own. All work in float64, and stop at an imbalance of about 1e-8, but for the
Sinkhorn divergence, which is in float32.
"""

# ruff: noqa: E731
import argparse
import time
import warnings

import numpy as np
from families import ANSWERS, FAMILIES
from timing import alone, best_of, header, row

import simdflow as sf

ENTROPY, WEIGHT = 0.01, 1.0


def clouds(size, *batch):
    rng = np.random.default_rng(0)
    x, y = rng.random((2, *batch, size, 2))
    return *rng.dirichlet(np.full(size, 5), (2, *batch)), ((x[..., None, :] - y[..., None, :, :]) ** 2).sum(-1)


def with_jax(is_wide=True):
    import jax

    jax.config.update("jax_enable_x64", is_wide)
    return jax


def ott_plan(a, b, cost, **settings):
    from ott.geometry.geometry import Geometry
    from ott.solvers.linear import solve

    geometry = Geometry(cost, epsilon=ENTROPY)
    return solve(geometry, a, b, threshold=1e-8, max_iterations=10**5, lse_mode=False, **settings).matrix


def unbalanced(name):
    """The seconds, and how far the plan is from its optimality condition."""
    a, b, cost = clouds(2000)
    b = 1.5 * b
    if name == "simdflow":
        solve = lambda: sf.transport(sf.Soft(a, WEIGHT), sf.Soft(b, WEIGHT), cost, entropy=ENTROPY).plan
    elif name == "POT":
        import ot

        warnings.simplefilter("ignore")
        settings = {
            "reg_type": "entropy",
            "stopThr": 1e-8,
            "numItermax": 10**5,
            "method": "sinkhorn_translation_invariant",
        }
        solve = lambda: ot.sinkhorn_unbalanced(a, b, cost, ENTROPY, WEIGHT, **settings)
    else:
        share = WEIGHT / (WEIGHT + ENTROPY)
        jitted = with_jax().jit(lambda *data: ott_plan(*data, tau_a=share, tau_b=share))
        solve = lambda: np.asarray(jitted(a, b, cost))
    solve()
    seconds, plan = best_of(3, solve, 5)
    slope = cost + ENTROPY * np.log(plan) + WEIGHT * (np.log(plan.sum(1) / a)[:, None] + np.log(plan.sum(0) / b))
    return seconds, abs(slope).max()


def batch(name):
    a, b, cost = clouds(64, 256)
    if name == "simdflow":
        solve = lambda: sf.transport(a, b, cost, entropy=ENTROPY).plan
    elif name == "POT":
        import ot

        solve = lambda: ot.solve_batch(cost, ENTROPY, a, b, max_iter=10**5, tol=1e-8, method="sinkhorn").plan
    else:
        jax = with_jax()
        jitted = jax.jit(
            jax.vmap(ott_plan if name == "OTT" else lambda *data: sf.transport(*data, entropy=ENTROPY).plan)
        )
        solve = lambda: np.asarray(jitted(a, b, cost))
    solve()
    seconds, plan = best_of(3, solve, 5)
    return seconds, max(abs(plan.sum(2) - a).max(), abs(plan.sum(1) - b).max()) / a.max()


def divergence(name):
    """Of 256 points, with its gradient: the seconds to compile, and to run; and its value."""
    jax = with_jax(False)
    from ott.geometry.pointcloud import PointCloud
    from ott.tools.sinkhorn_divergence import sinkhorn_divergence

    x, y = (jax.numpy.asarray(points) for points in np.random.default_rng(0).normal([[[0]], [[0.5]]], 1, (2, 256, 2)))

    def cost(x, y):
        return sf.transport(1 / 256, 1 / 256, sf.costs.PointCloud(x, y), entropy=0.1, backend="jax").objective

    def loss(x):
        if name == "OTT":
            return sinkhorn_divergence(PointCloud, x, y, epsilon=0.1, solve_kwargs={"threshold": 1e-4})[0]
        return cost(x, y) - (cost(x, x) + cost(y, y)) / 2

    began = time.perf_counter()
    compiled = jax.jit(jax.value_and_grad(loss)).lower(x).compile()
    compiling = time.perf_counter() - began
    seconds, (value, _) = best_of(10, lambda: jax.block_until_ready(compiled(x)))
    return compiling, seconds, float(value)


def jitted(name):
    """The seconds from NumPy's arrays, and under `jit`."""
    jax, (call, family) = with_jax(), FAMILIES[name]
    data = family(0, 1.0)
    traced = {key: jax.numpy.asarray(value) for key, value in data.items() if type(value) is np.ndarray}
    fixed = data | ({"num_nodes": int(max(data["tail"].max(), data["head"].max())) + 1} if call == "max_flow" else {})

    def solve(given):
        return getattr(getattr(sf, call)(**fixed | given), ANSWERS[call])

    compiled = jax.jit(solve)
    calls = lambda: solve({}), lambda: compiled(traced).block_until_ready()
    return [[one(), best_of(3, one, 2)[0]][1] for one in calls]


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*", default=["unbalanced", "batch", "divergence"], help="also: jit")
    parts = parser.parse_args().parts
    for measure, names in ((unbalanced, ("POT", "OTT")), (batch, ("POT", "OTT", "simdflow under vmap"))):
        if measure.__name__ in parts:
            header(measure.__name__.title(), "Time", "Error")
            for name in ("simdflow", *names):
                row(name, *"{:.3g} s|{:.0e}".format(*alone(measure, name)).split("|"))
    if "divergence" in parts:
        header("Sinkhorn divergence", "Compiling", "A call", "Value")
        for name in ("simdflow", "OTT"):
            row(name, *"{:.1f} s|{:.3g} s|{:.5f}".format(*alone(divergence, name)).split("|"))
    if "jit" in parts:
        header("Family", "From NumPy", "Under jit", "Ratio")
        for name in (name for name in FAMILIES if name != "assign_sparse"):  # it has no array to trace
            plain, traced = alone(jitted, name)
            row(name, f"{plain:.3g} s", f"{traced:.3g} s", f"{traced / plain:.2f}")


if __name__ == "__main__":
    main()
