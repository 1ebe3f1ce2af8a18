"""Times simdflow's default call beside the specialist on 14 workloads that are shaped like real ones.

The method is compare.py's. A small call is timed in a loop, over many problems. It exits with 1 if an answer is wrong.
"""

import argparse
import os
import re
import sys
from pathlib import Path
from typing import NamedTuple

import chart
import judge
import numpy as np
import scipy.sparse as sp
from compare import OUR_VIOLATION, PEER_VIOLATION, Run
from families import ANSWERS
from scipy.special import xlogy
from specialists import PEERS
from timing import alone, best_of, header, row
from workloads import FAMILIES, REPEATS

import simdflow as sf

IN_FLOATS = "entropy|gains|commodities"  # The peers of these workloads stop at a tolerance.


def max_flow(answer, tail, head, capacity, source, sink):
    """A cut scores its capacity. If that equals a flow's value, both are optimal."""
    if answer.dtype != bool:
        return judge.max_flow(answer, tail, head, capacity, source, sink)
    return float(capacity[answer[tail] & ~answer[head]].sum()), float(answer[sink] or not answer[source])


def assignment(columns, cost):
    if sp.issparse(cost):
        return judge.assignment(columns, cost)
    rows = np.argsort(columns)[..., -cost.shape[-1] :]  # the single rows sort first
    square = np.take_along_axis(cost, rows[..., None], -2).astype(float)
    objective, wrong = judge.assignment(np.take_along_axis(columns, rows, -1), square)
    return objective, wrong + float((columns >= 0).sum() != rows.size)


def transport(answer, supply, demand, cost, entropy=0.0):
    if not isinstance(cost, np.ndarray):
        cost = (cost.x**2).sum(1)[:, None] + (cost.y**2).sum(1) - 2 * cost.x @ cost.y.T
    plan = np.exp((answer[0][:, None] + answer[1] - cost) / entropy) if entropy else answer
    return judge.transport(plan, supply, demand, cost, entropy)


def balance(plan, matrix, row_sums, col_sums):
    divergence = xlogy(plan, plan) - xlogy(plan, matrix) - plan + matrix
    return float(divergence.sum()), judge.transport(plan, row_sums, col_sums, 0)[1]


JUDGES = {one.__name__: one for one in (judge.min_cost_flow, max_flow, assignment, transport, balance)}


class Suite(NamedTuple):
    name: str
    description: str
    families: dict
    peers: dict
    judges: dict


def timed(suite, name, peer, options):
    """The seconds are for one call. With no peer it is ours."""
    (call, family), (count, rounds) = suite.families[name], REPEATS.get(name, (1, 1))
    part, ours = (
        "potentials"
        if "entropy" in name and call == "transport"
        else (ANSWERS | {"multicommodity_flow": "flow"}).get(call, "plan"),
        getattr(sf, call),
    )
    solve = peer or (lambda **problem: getattr(ours(**problem), part))
    problems = [family(options.seed * count + k, options.scale) for k in range(count)]

    def run():
        for _ in range(rounds):
            answers = [solve(**problem) for problem in problems]
        return answers

    solve(**(family(options.seed, 0.002) if peer else problems[0]))
    seconds, answers = best_of(3, run, patience=3)
    scores = np.array(
        [suite.judges[call](answer, **problem) for answer, problem in zip(answers, problems, strict=True)]
    )
    return Run(seconds / (count * rounds), scores[:, 0].sum(), scores[:, 1].max(), peer.__name__ if peer else "numba")


def shown(seconds):
    return next(
        f"{seconds * per:.3g} {unit}"
        for per, unit in ((1, "s"), (1e3, "ms"), (1e6, "µs"))
        if seconds * per >= 0.1 or per == 1e6
    )


def main(suite):
    parser = argparse.ArgumentParser(
        description=suite.description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("prefixes", nargs="*", default=[""], help="of the workloads to run")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--scale", type=float, default=1.0, help="multiplies the arcs")
    parser.add_argument("--all-peers", action="store_true", help="also time those that were slower when last tried")
    parser.add_argument("--output", type=Path, metavar="FOLDER", help=f"where to write {suite.name}.md")
    options, all_right = parser.parse_args(), True
    for pinned in ("OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE"):  # they would slow the peers' BLAS
        os.environ.pop(pinned, None)

    lines = [header("Workload", "Specialist", "Its time", "Aim", "simdflow")]
    for name in (name for name in suite.families if name.startswith(tuple(options.prefixes))):
        aim, peers = suite.peers[name]
        tried = [alone(timed, suite, name, peer, options) for peer in peers[: None if options.all_peers else 1]]
        if (peer := min((run for run in tried if run.violation <= PEER_VIOLATION), default=None)) is None:
            sys.exit(f"{name}: no peer gave a feasible answer")
        run, share = alone(timed, suite, name, None, options), 1e-6 if re.search(IN_FLOATS, name) else 1e-9
        is_right = run.violation <= OUR_VIOLATION and abs(run.objective - peer.objective) <= share * abs(peer.objective)
        ratio, all_right = peer.seconds / run.seconds, all_right and is_right
        cell = f"{shown(run.seconds)}, {chart.times(ratio)}" + " **(under the aim)**" * (ratio < aim)
        lines.append(row(name, peer.solver, shown(peer.seconds), f"{aim}x", cell if is_right else "**wrong**"))
    if options.output:
        options.output.mkdir(parents=True, exist_ok=True)
        (options.output / f"{suite.name}.md").write_text("\n".join(lines) + "\n")
    return int(not all_right)


if __name__ == "__main__":
    sys.exit(main(Suite("real", __doc__, FAMILIES, PEERS, JUDGES)))
