"""Times simdflow's default call beside its fastest peer on 18 families, checks every answer, and draws the result.

Each contender has a process of its own, and every core. Its time is the best of up to three whole calls, from arrays
in to answer out, after a warm-up. It exits with 1 if any answer is wrong.
"""

import argparse
import functools
import os
import sys
from pathlib import Path
from typing import NamedTuple

import chart
import judge
import numpy as np
import scipy.sparse
from families import ANSWERS, FAMILIES, placed
from peers import PEERS
from timing import alone, best_of, header, row

import simdflow as sf

TITLES = {"numba": "simdflow", "jax": "On JAX", "cupy": "On CuPy"}
WHOLE_NUMBERS = ("flow", "maxflow", "assign_ties", "assign_sparse")
OUR_VIOLATION, PEER_VIOLATION = 1.01e-8, 1e-7


class Run(NamedTuple):
    seconds: float
    objective: float
    violation: float
    solver: str


def ours(name, backend, options):
    """None if it passes the limit."""
    call, family = FAMILIES[name]
    data, limit = family(options.seed, options.scale), {} if backend == "numba" else {"time_limit": options.limit}
    os.environ["JAX_ENABLE_X64"] = "1"
    given = placed(data, sf.kernels.backend(backend))

    def solve():
        solution = getattr(sf, call)(**given, backend=backend, **limit)
        answer = getattr(solution, ANSWERS[call])
        return answer.get() if backend == "cupy" else answer if scipy.sparse.issparse(answer) else np.asarray(answer)

    try:
        solve()  # at the full size, since JAX compiles for each shape
        seconds, answer = best_of(3, solve, patience=3)
    except sf.LimitError:
        return None
    return Run(seconds, *getattr(judge, call)(answer, **data), backend)


def theirs(name, peer, options):
    call, family = FAMILIES[name]
    peer(**family(options.seed, 0.002))
    data = family(options.seed, options.scale)
    seconds, answer = best_of(3, functools.partial(peer, **data), patience=3)
    return Run(seconds, *getattr(judge, call)(answer, **data), peer.__name__)


def agrees(name, run, peer):
    is_curved = "quadratic" in name or "entropy" in name
    share = 0 if name.startswith(WHOLE_NUMBERS) else 1e-9 if run.solver == "numba" and not is_curved else 1e-6
    return run.violation <= OUR_VIOLATION and abs(run.objective - peer.objective) <= share * abs(peer.objective)


def runs_here(backend):
    try:
        return bool(sf.kernels.backend(backend))
    except sf.InputError:
        return False


def cell(run, peer, is_right, limit):
    if run is None:
        return f"over {limit:g} s"
    if not is_right:
        return f"**wrong**: {run.objective:.12g} for {peer.objective:.12g}, violation {run.violation:.0e}"
    return f"{run.seconds:.3g} s, {chart.times(peer.seconds / run.seconds)}"


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("prefixes", nargs="*", default=[""], help="of the families to run")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--scale", type=float, default=1.0, help="multiplies the arcs")
    parser.add_argument("--backends", nargs="+", choices=TITLES, help="by default, all that run here")
    parser.add_argument("--limit", type=float, default=45, help="seconds for a solve on JAX or CuPy")
    parser.add_argument("--all-peers", action="store_true", help="also time those that were slower when last tried")
    parser.add_argument("--output", type=Path, metavar="FOLDER", help="where to write speed.md and speed.png")
    options = parser.parse_args()
    backends = options.backends or [name for name in TITLES if alone(runs_here, name)]
    for pinned in ("OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE"):  # they would slow the peers' BLAS
        os.environ.pop(pinned, None)

    ratios, all_right = {}, True
    lines = [header("Family", "Fastest peer", "Its time", "Aim", *map(TITLES.get, backends))]
    for name in (name for name in FAMILIES if name.startswith(tuple(options.prefixes))):
        aim, peers = PEERS[name]
        tried = [alone(theirs, name, peer, options) for peer in peers[: None if options.all_peers else 1]]
        peer = min((run for run in tried if run.violation <= PEER_VIOLATION), default=None)
        if peer is None:
            sys.exit(f"{name}: no peer gave a feasible answer")
        cells = []
        for backend in backends:
            run = alone(ours, name, backend, options)
            is_right = agrees(name, run, peer) if run else backend != "numba"
            ratio = peer.seconds / (run.seconds if run else options.limit)
            is_short = backend == "numba" and ratio < aim
            cells.append(cell(run, peer, is_right, options.limit) + " **(under the aim)**" * is_short)
            ratios.setdefault(TITLES[backend], {})[name] = chart.Bar(ratio if is_right else np.nan, run is None)
            all_right &= is_right
        lines.append(row(name, peer.solver, f"{peer.seconds:.3g} s", f"{aim}x", *cells))
    if not ratios:
        parser.error(f"no family starts so; they are {', '.join(FAMILIES)}")
    if options.output:
        options.output.mkdir(parents=True, exist_ok=True)
        (options.output / "speed.md").write_text("\n".join(lines) + "\n")
        chart.draw(ratios, options.output / "speed.png")
        print(f"\nThe table and its plot are in {options.output}")
    return int(not all_right)


if __name__ == "__main__":
    sys.exit(main())
