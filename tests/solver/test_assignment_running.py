"""How an assignment solve runs: limits, threads and memory."""

import ctypes
import gc
import itertools
import mmap
import threading
import tracemalloc
import weakref

import numpy as np
import pytest
import scipy.sparse as sp
from forms import ASSIGNMENT_METHODS, SERIAL_ASSIGNMENT
from matchings import scipy_objective

import simdflow as sf
from simdflow.kernels import clock


def test_a_solve_keeps_no_matrix_alive():
    cost = sf.generate.assign_ties(60).cost
    gc.disable()
    try:
        sf.assignment(cost, method="auction")
        watched = weakref.ref(cost := cost.copy())  # compiling may hold on to the first
        sf.assignment(cost, method="auction")
        del cost
        assert watched() is None
    finally:
        gc.enable()


@pytest.mark.parametrize("method", ASSIGNMENT_METHODS)
def test_limits_and_progress(method):
    cost, rows = sf.generate.assign_geometric(60).cost, []
    for given in (cost, sp.csr_array(cost), np.stack([cost] * 5)):
        with pytest.raises(sf.LimitError, match="stopped at the time limit"):
            sf.assignment(given, method=method, time_limit=0)
        with pytest.raises(sf.LimitError, match="stopped at the iteration limit") as caught:
            sf.assignment(given, method=method, max_iterations=20)
        solution = caught.value.solution
        assert np.all(solution.iterations <= 20) and np.all(solution.bound <= scipy_objective(cost))
        assert not sf.certify(solution.problem, solution)
    assert sf.assignment(cost, method=method, progress=rows.append).objective == rows[-1]["objective"]


@pytest.mark.parametrize("method", ["auction", "shortest_path"])
def test_a_long_solve_looks_at_the_clock_often(method, monkeypatch):
    cost, looks = np.outer(np.arange(1700), np.arange(1700)), itertools.count()
    monkeypatch.setattr(clock, "now", lambda: next(looks))
    solution = sf.assignment(cost, method=method, time_limit=8, strict=False)
    assert solution.status == "limit" and 0 < solution.iterations * 1700 < 8 * 2**25


def test_threads_change_nothing(monkeypatch):
    problems = [sf.generate.assign_batch(9, 70), sf.generate.assign_ties(1100), sf.generate.assign_sparse(9000)]
    problems.append(sf.Assignment(np.stack([problems[1].cost] * 3)))
    found = []

    def solve():
        found.append([(one.columns.tolist(), one.prices.tolist()) for one in map(sf.solve, problems)])

    for count in ("1", "3"):
        monkeypatch.setenv("SIMDFLOW_THREADS", count)
        threads = [threading.Thread(target=solve) for _ in range(2)]
        for step in (threading.Thread.start, threading.Thread.join):
            list(map(step, threads))
    assert found == found[:1] * 4


def test_the_asynchronous_order_repeats_with_its_seed():
    cost = sf.generate.assign_geometric(80).cost
    counts = [
        sf.assignment(cost, method=sf.methods.Auction(order="asynchronous", seed=k)).iterations for k in (1, 1, 2)
    ]
    assert counts[0] == counts[1] != counts[2]


@pytest.mark.parametrize("dtype", [np.float64, np.float32, np.int32])
def test_a_contiguous_matrix_is_not_copied(dtype):
    cost = (np.random.default_rng(0).random((2600, 2600)) * 10**6).astype(dtype)
    for given, maximize in ((cost, False), (cost.T, True), (cost.reshape(5200, 1300), False)):
        sf.assignment(given, maximize=maximize)
        tracemalloc.start()
        sf.assignment(given, maximize=maximize)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert peak < 2000 * max(given.shape)


@pytest.mark.parametrize("method", SERIAL_ASSIGNMENT)
def test_nothing_is_read_past_the_end_of_a_matrix(method):
    page = mmap.PAGESIZE
    memory = mmap.mmap(-1, 5 * page)
    whole = np.frombuffer(memory)[: page // 2]
    assert ctypes.CDLL(None).mprotect(ctypes.c_void_p(whole.ctypes.data + 4 * page), ctypes.c_size_t(page), 0) == 0
    whole[:] = np.random.default_rng(0).random(whole.size)
    for rows, columns in ((1, 1), (3, 3), (41, 41), (9, 35), (35, 9)):
        cost = whole[-rows * columns :].reshape(rows, columns)
        for given in (cost, cost.T, cost[::-1]):
            assert sf.assignment(given, method=method).objective == pytest.approx(scipy_objective(given))


@pytest.mark.parametrize("dtype", [np.float64, np.float32, np.int64])
def test_the_shortcut_for_a_small_matrix_gives_what_the_pipeline_does(dtype):
    for seed in range(30):
        rng = np.random.default_rng(seed)
        cost = (rng.random(rng.integers(1, 12, 2)) * 1e6).astype(dtype)
        given = {"maximize": bool(seed % 2), "unmatched_cost": None if seed % 3 else 4e5}
        quick, planned = sf.assignment(cost, **given), sf.assignment(cost, **given, max_iterations=10**9)
        assert quick.outcome.history is None and planned.outcome.history is not None
        assert quick.objective == pytest.approx(planned.objective, 1e-12)
        for name in ("status", "method", "backend", "tol", "columns", "rows", "supply"):
            assert np.array_equal(getattr(quick, name), getattr(planned, name)), name
        assert type(quick.objective) is type(planned.objective) and quick.prices.dtype == planned.prices.dtype
