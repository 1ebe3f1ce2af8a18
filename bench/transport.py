"""Times `simdflow.transport` beside its peers, from arrays in to plan out, and checks both plans."""

import argparse
import functools
import tracemalloc

import numpy as np
from scipy.special import xlogy
from timing import best_of

import simdflow as sf


def simdflow(problem):
    return sf.solve(problem).plan


def pot_emd(problem):
    import ot

    return ot.emd(problem.supply, problem.demand, problem.cost, numItermax=2**31 - 1)


def pot_sinkhorn(problem):
    import ot

    limits = {"numItermax": 10**6, "stopThr": 1e-8 * np.linalg.norm(problem.demand)}  # its test is of a 2-norm
    return ot.sinkhorn(problem.supply, problem.demand, problem.cost, problem.entropy, **limits)


def regot(problem):
    import regot

    data = np.asfortranarray(problem.cost), problem.supply, problem.demand, 2 * problem.quadratic
    return regot.qrot_grssn(*data, tol=1e-8 * problem.demand.max(), max_iter=10**4).plan


FAMILIES = (
    ("transport_exact", 3000, {}, pot_emd),
    ("transport_entropy", 2000, {"entropy": 1e-3}, pot_sinkhorn),
    ("transport_quadratic", 1000, {"quadratic": 50.0}, regot),
)


def clouds(size, **data):
    return sf.generate.transport_clouds(size).replace(**data)


def measured(problem, plan):
    """The objective, and the largest imbalance as a share of the largest mass."""
    plan = np.asarray(plan, float)
    terms = problem.cost * plan + problem.quadratic * plan**2 + problem.entropy * (xlogy(plan, plan) - plan)
    masses = np.r_[problem.supply, problem.demand]
    return terms.sum(), abs(np.r_[plan.sum(1), plan.sum(0)] - masses).max() / masses.max()


def beside_the_fastest_peer():
    print("| Family | Size | simdflow | Peer | Its time | Speed-up | Peak memory |\n" + "|---" * 7 + "|")
    for name, size, data, peer in FAMILIES:
        problem, times, figures = clouds(size, **data), [], []
        for solve in (simdflow, peer):
            solve(clouds(size // 2, **data))  # loads code, and compiles ours
            seconds, plan = best_of(3, functools.partial(solve, problem), patience=4)
            times.append(seconds)
            figures.append(measured(problem, plan))
        (ours, theirs), imbalances = zip(*figures, strict=True)
        assert abs(ours - theirs) <= 1e-6 * abs(theirs) and max(imbalances) < 1e-7
        tracemalloc.start()
        simdflow(problem)
        memory = tracemalloc.get_traced_memory()[1] / problem.cost.nbytes
        tracemalloc.stop()
        cells = name, f"{size:,} x {size:,}", f"{times[0]:.3f} s", peer.__name__, f"{times[1]:.2f} s"
        print(f"| {' | '.join(cells)} | {times[1] / times[0]:.1f}x | {memory:.2f} |", flush=True)


def small_weights():
    print("| Entropy, 500 x 500 | Time | Method | Imbalance |\n|---|---|---|---|")
    for entropy in (1e-3, 1e-5, 1e-8):
        seconds, solution = best_of(3, functools.partial(sf.solve, clouds(500, entropy=entropy)))
        print(f"| {entropy:g} | {seconds:.2f} s | {solution.method} | {solution.residual:.0e} |", flush=True)


def jitted():
    import jax
    from ott.geometry.geometry import Geometry
    from ott.solvers.linear import acceleration, solve

    def ours(supply, demand, cost, entropy):
        return sf.transport(supply, demand, cost, entropy=entropy).plan

    def ott(momentum, supply, demand, cost, entropy):
        settings = {"threshold": 1e-8, "max_iterations": 10**5, "lse_mode": False, "momentum": momentum}
        return solve(Geometry(cost, epsilon=entropy), supply, demand, **settings).matrix

    print("| Entropy, 1,000 x 1,000, jitted | simdflow | OTT | OTT with momentum |\n|---|---|---|---|")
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
                cells.append(f"{seconds * 1e3:.0f} ms ({measured(problem, plan)[1]:.0e})")
            print(f"| {entropy:g} | {' | '.join(cells)} |", flush=True)


TABLES = {"peers": beside_the_fastest_peer, "weights": small_weights, "jitted": jitted}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=TABLES)
    only = parser.parse_args().only
    for table in [TABLES[only]] if only else TABLES.values():
        table()
        print()
