"""Measures `simdflow.transport`: its memory, small problems beside POT, small entropy weights, and OTT under jit."""

import functools
import tracemalloc

import judge
import numpy as np
from timing import best_of, header, row, timed

import simdflow as sf


def clouds(size, **data):
    return sf.generate.transport_clouds(size).replace(**data)


def memory():
    header("Costs", "Size", "Peak memory")
    for name, size, data in (
        ("Linear", 3000, {}),
        ("Entropy", 2000, {"entropy": 1e-3}),
        ("Quadratic", 1000, {"quadratic": 50.0}),
    ):
        sf.solve(problem := clouds(size, **data))
        tracemalloc.start()
        sf.solve(problem)
        row(name, f"{size:,} x {size:,}", f"{tracemalloc.get_traced_memory()[1] / problem.cost.nbytes:.2f}")
        tracemalloc.stop()


def small_exact():
    import ot

    header("Exact", "simdflow", "POT")
    for size, members in ((10, ()), (100, ()), (300, ()), (700, ()), (30, (1000,))):
        problem = clouds(size)
        costs = problem.cost * np.random.default_rng(0).uniform(0.9, 1.1, (*members, size, size))
        sides = problem.supply, problem.demand
        ours = functools.partial(sf.transport, *sides, costs)
        theirs = functools.partial(loop, functools.partial(ot.emd, *sides), costs.reshape(-1, size, size))
        row(
            " x ".join(f"{count:,}" for count in costs.shape),
            *(f"{best_of(9, one)[0] * 1e3:.3g} ms" for one in (ours, theirs)),
        )


def loop(solve, costs):
    return [solve(cost) for cost in costs]


def small_weights():
    header("Entropy, 500 x 500", "Time", "Method", "Imbalance")
    for entropy in (1e-3, 1e-5, 1e-8):
        sf.solve(problem := clouds(500, entropy=entropy))
        seconds, solution = timed(problem)
        row(f"{entropy:g}", f"{seconds:.2f} s", solution.method, f"{solution.residual:.0e}")


def jitted():
    import jax
    from ott.geometry.geometry import Geometry
    from ott.solvers.linear import acceleration, solve

    def ours(supply, demand, cost, entropy):
        return sf.transport(supply, demand, cost, entropy=entropy).plan

    def ott(momentum, supply, demand, cost, entropy):
        settings = {"threshold": 1e-8, "max_iterations": 10**5, "lse_mode": False, "momentum": momentum}
        return solve(Geometry(cost, epsilon=entropy), supply, demand, **settings).matrix

    header("Entropy, 1,000 x 1,000, jitted", "simdflow", "OTT", "OTT with momentum")
    solvers = [
        jax.jit(ours),
        *(jax.jit(functools.partial(ott, one)) for one in (None, acceleration.Momentum(start=30))),
    ]
    with jax.enable_x64(True):
        for entropy in (1e-1, 1e-2, 1e-3):
            problem, cells = clouds(1000, entropy=entropy), []
            data = [*map(jax.numpy.asarray, (problem.supply, problem.demand, problem.cost)), entropy]
            for one in solvers:
                seconds, plan = best_of(4, lambda one=one, data=data: one(*data).block_until_ready())
                imbalance = judge.transport(plan, problem.supply, problem.demand, problem.cost)[1]
                cells.append(f"{seconds * 1e3:.0f} ms ({imbalance:.0e})")
            row(f"{entropy:g}", *cells)


if __name__ == "__main__":
    memory()
    small_exact()
    small_weights()
    jitted()
