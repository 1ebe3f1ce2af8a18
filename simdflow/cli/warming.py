"""The `warm` command. It solves a problem of each common kind, so that Numba's cache holds the kernels for them."""

import contextlib
import io
import multiprocessing
import tempfile
import time
from argparse import Namespace
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor, as_completed
from pathlib import Path

import numpy as np

import simdflow as sf
from simdflow.formats import dimacs_solution
from simdflow.formats.dimacs_writer import write_problem
from simdflow.kernels.numba.threads import thread_count
from simdflow.problems import Problem
from simdflow.problems.inputs import require_count

NODES = (64, 2048, 32768)
"""Networks of these sizes take the one compiled call, the simplex method alone, and the race."""
ROWS = (8, 300, 1200)
"""Matrices of these sizes take the methods for small, middling and large ones."""


def _prove(problem: Problem) -> None:
    sf.certify(problem, sf.solve(problem))


def _flows_in_integers() -> None:
    for nodes in NODES:
        _prove(sf.generate.netgen(nodes))


def _flows_in_floats() -> None:
    for nodes in NODES:
        problem = sf.generate.netgen(nodes)
        _prove(problem.replace(cost=problem.cost / 7))
        _prove(problem.replace(cost=problem.cost / 7, supply=problem.supply / 3))


def _small_flows_from_lists() -> None:
    for cost, supply in (([1, 5, 2], [4, 0, -4]), ([1.5, 5, 2], [4, 0, -4]), ([1.5, 5, 2], [4.5, 0, -4.5])):
        for upper in (np.inf, [3, 9, 9]):
            _prove(sf.MinCostFlow([0, 0, 1], [1, 2, 2], cost, supply, upper=upper))


def _quadratic_flows() -> None:
    for nodes in NODES[:2]:
        _prove(sf.generate.convex_netgen(nodes))


def _max_flows() -> None:
    for nodes in NODES:
        network = sf.generate.netgen(nodes)
        _prove(sf.MaxFlow(network.tail, network.head, network.upper, 0, nodes - 1))


def _costs(rows: int) -> np.ndarray:
    """Squared distances in the plane. They are hard enough to need every stage of a plan."""
    x, y = np.random.default_rng(0).random((2, rows, 2))
    return ((x[:, None] - y) ** 2).sum(axis=-1)


def _assignments() -> None:
    for rows in ROWS:
        for cost in (_costs(rows), (1000 * _costs(rows)).astype(np.int64)):
            sf.certify(sf.Assignment(cost), sf.assignment(cost))


def _exact_transport() -> None:
    for rows in ROWS:
        masses = np.arange(1, rows + 1)
        _prove(sf.Transport(masses / 7, masses[::-1] / 7, _costs(rows)))
        _prove(sf.Transport(masses, masses[::-1].copy(), (1000 * _costs(rows)).astype(np.int64)))


def _entropic_transport() -> None:
    for rows in ROWS:
        _prove(sf.Transport(None, None, _costs(rows), entropy=0.01))
        _prove(sf.Balance(_costs(rows), np.ones(rows), np.ones(rows)))


def _files() -> None:
    with tempfile.TemporaryDirectory() as folder:
        network, answer = Path(folder, "network.min"), Path(folder, "flow.sol")
        for nodes in NODES:
            with network.open("w") as file:
                write_problem(file, sf.generate.netgen(nodes), "")
            problem = sf.read(network)
            with answer.open("w") as file:
                dimacs_solution.write_solution(file, sf.solve(problem))
            sf.certify(problem, dimacs_solution.read_solution(answer, problem))


JOBS: dict[str, Callable[[], None]] = {
    "min-cost flow in integers": _flows_in_integers,
    "assignment": _assignments,
    "exact transport": _exact_transport,
    "entropic transport and balancing": _entropic_transport,
    "quadratic flow": _quadratic_flows,
    "max flow": _max_flows,
    "small flows": _small_flows_from_lists,
    "min-cost flow in floats": _flows_in_floats,
    "files": _files,
}
"""Those that share kernels are far apart, so that the later ones load what the earlier ones have compiled."""


def _run_quietly(name: str) -> float:
    began = time.perf_counter()
    with contextlib.redirect_stderr(io.StringIO()):
        JOBS[name]()
    return time.perf_counter() - began


def warm(flags: Namespace) -> int:
    """Compile the common kernels, in a process for each core."""
    jobs = min(thread_count() if flags.jobs is None else require_count("--jobs", flags.jobs, 1), len(JOBS))
    with ProcessPoolExecutor(jobs, multiprocessing.get_context("spawn")) as pool:
        names = {pool.submit(_run_quietly, name): name for name in JOBS}
        for done in as_completed(names):
            print(f"{names[done]}: {done.result():.1f} s", flush=True)
        # Two processes that save one kernel at the same moment may lose an entry of its index.
        list(pool.map(_run_quietly, JOBS))
    return 0
