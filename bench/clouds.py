"""Times transport between large point clouds, beside POT and GeomLoss. It exits with 1 if an answer is wrong.

Each contender runs once in a process of its own, after a warm-up. POT cannot hold the largest rows, so they are set
beside its time on 10,000 points. GeomLoss runs with its defaults, which have no test of convergence.
"""

import argparse
import functools
import os
import sys
import time
from typing import NamedTuple

import chart
import numpy as np
from timing import alone, header, peak, row
from workloads import _embeddings, _scatter

import simdflow as sf

MOST_FOR_POT = 10_000


def blobs(rng, count):
    centres, widths, kind = rng.random((8, 3)), rng.uniform(0.05, 0.2, (8, 1)), rng.integers(8, size=count)
    return centres[kind] + widths[kind] * rng.standard_normal((count, 3))


def problem(seed, points, axes):
    """Towns in the plane, colours in a cube, or embeddings; with uneven masses."""
    rng, counts = np.random.default_rng(seed), (points, points * 9 // 10)
    if axes > 3:
        x, y = _embeddings(rng, *counts, dimensions=axes)
    else:
        shape = _scatter if axes == 2 else blobs
        x, y = (shape(np.random.default_rng([seed, side]), count) for side, count in enumerate(counts))
    supply, demand = (rng.uniform(0.5, 1.5, count) for count in counts)
    return supply / supply.sum(), demand / demand.sum(), x, y


def ours(supply, demand, x, y, entropy, tol, backend=None):
    return sf.transport(supply, demand, sf.costs.PointCloud(x, y), entropy=entropy, tol=tol, backend=backend)


def pot(supply, demand, x, y, entropy, tol):
    sys.modules["geomloss"] = None  # POT would import it, and KeOps would compile.
    import ot

    if entropy:
        ot.sinkhorn(supply, demand, ot.dist(x, y), entropy, numItermax=10**6, stopThr=tol * demand.max())
    else:
        ot.emd(supply, demand, ot.dist(x, y), numItermax=10**9)


def geomloss(supply, demand, x, y, entropy, tol):
    """Its cost is half of the squared distance, and its weight is the square of the blur."""
    import torch
    from geomloss import SamplesLoss

    loss = SamplesLoss("sinkhorn", blur=(entropy / 2) ** 0.5, debias=False, potentials=True, backend="multiscale")
    loss(*(torch.tensor(part, dtype=torch.float32) for part in (supply, x, demand, y)))


def is_right(solution, supply, demand, x, y, entropy, tol):
    """Judges from the data alone: 300 points a side against all of the other side, and all of an exact plan."""
    u, v = (np.array(side.tolist()) for side in solution.potentials)
    errors = []
    for masses, mine, own, theirs, other in ((supply, x, u, y, v), (demand, y, v, x, u)):
        for k in np.random.default_rng(0).integers(len(mine), size=300):
            reduced = ((theirs - mine[k]) ** 2).sum(1) - own[k] - other
            missed = abs(np.exp(-reduced / entropy).sum() - masses[k]) / masses.max() / tol if entropy else 0
            errors.append(missed if entropy else -reduced.min() / 1e-9)
    if not entropy:
        plan = solution.plan.tocoo()
        paid = plan.data @ ((x[plan.row] - y[plan.col]) ** 2).sum(1)
        misses = np.r_[plan.sum(1) - supply, plan.sum(0) - demand] / demand.max()
        errors += [abs(misses).max() / 1e-8, abs(1 - (supply @ u + demand @ v) / paid) / 1e-8]
    return max(errors) < 1.5


class Row(NamedTuple):
    points: int
    axes: int
    peer: object
    entropy: float = 0.0
    tol: float | None = None


ROWS = {
    "exact_2d": Row(10_000, 2, pot),
    "exact_3d": Row(10_000, 3, pot),
    "exact_64d": Row(10_000, 64, pot),
    "entropic_3d": Row(20_000, 3, geomloss, 0.005, 1e-3),
    "entropic_64d": Row(10_000, 64, pot, 0.05, 1e-6),
    "large_2d": Row(100_000, 2, pot),
    "large_3d": Row(100_000, 3, pot),
    "million_2d": Row(1_000_000, 2, pot),
}


def measured(solve, case, seed):
    """Returns the seconds, the peak memory, and whether the answer is right if it is ours."""
    solve(*problem(seed, 500 if solve is case.peer else 5000, case.axes), case.entropy, case.tol)
    data, began = problem(seed, case.points, case.axes), time.perf_counter()
    answer = solve(*data, case.entropy, case.tol)
    return time.perf_counter() - began, peak(), answer is None or is_right(answer, *data, case.entropy, case.tol)


@functools.cache
def peer_time(case, seed):
    return alone(measured, case.peer, case, seed)[0]


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("prefixes", nargs="*", default=[""], help="of the rows to run")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--backend", help="such as cupy")
    options, all_right = parser.parse_args(), True
    for pinned in ("OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE"):  # They would slow the peers' BLAS.
        os.environ.pop(pinned, None)
    header("Row", "Points", "Peer", "Its time", "simdflow", "Memory")
    for name, case in ROWS.items():
        if name.startswith(tuple(options.prefixes)):
            seconds, memory, right = alone(
                measured, functools.partial(ours, backend=options.backend), case, options.seed
            )
            theirs = peer_time(case._replace(points=MOST_FOR_POT) if case.peer is pot else case, options.seed)
            cell = f"{seconds:.3g} s, {chart.times(theirs / seconds)}" if right else "**wrong**"
            row(name, f"{case.points:,}", case.peer.__name__, f"{theirs:.3g} s", cell, f"{memory / 1e9:.1f} GB")
            all_right &= right
    return int(not all_right)


if __name__ == "__main__":
    sys.exit(main())
