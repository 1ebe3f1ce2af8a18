"""Assignment on the CPU, against SciPy and exact arithmetic."""

import ctypes
import gc
import itertools
import mmap
import pickle
import threading
import tracemalloc
import weakref
from fractions import Fraction
from types import SimpleNamespace

import matchings
import numba
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from forms import ASSIGNMENT_FORMS, HOST, title
from matchings import case, check
from scipy.optimize import linear_sum_assignment

import simdflow as sf
from simdflow.kernels import clock
from simdflow.methods.matching import auction, chain
from simdflow.methods.matching.contest import Contest

INF = np.inf
FORMS = [form for form in ASSIGNMENT_FORMS if "numba" in form.backends]
METHODS = [pytest.param("auto", id="auto"), *(pytest.param(form.settings, id=title(form)) for form in FORMS)]
SERIAL = ["auto", "auction", "shortest_path"]


def scipy_objective(cost):
    return cost[linear_sum_assignment(cost)].sum(dtype=np.float64 if cost.dtype.kind == "f" else np.int64)


@pytest.mark.parametrize("method", METHODS)
def test_small_problems_of_every_kind(method, everything):
    is_bulk, statuses, finished = getattr(method, "order", None) == "jacobi", [], 0
    count = (50 if is_bulk else 120) * (8 if everything else 1)
    for seed in range(count):
        problem, options = case(seed), {"backend": HOST[seed % 2]} if is_bulk else {}
        if seed % 4 == 1:
            options["start"] = np.random.default_rng(seed).normal(size=sum(problem.cost.shape)) * 1000.0 ** (seed % 9)
        if seed % 5 == 1:
            options["max_iterations"] = 10**9  # which keeps it from the route for small matrices
        solution = sf.solve(problem, method=method, strict=False, **options)
        statuses += check(problem, solution)
        assert sf.certify(problem, solution)
        assert method == "auto" or solution.method.startswith(method.name)
        finished += "+" in solution.method and solution.tol == 0
    assert set(statuses) == {"optimal", "infeasible"}
    assert method == "auto" or finished < count / 50  # whole numbers need no finish


@pytest.mark.parametrize("method", METHODS)
def test_problems_past_the_shortlists(method, everything):
    for seed in range(40 if everything else 4):
        problem = case(seed, shape=[(70, 70), (45, 90), (90, 45), (70, 71)][seed % 4])
        check(problem, sf.solve(problem, method=method, strict=False))


@pytest.mark.parametrize("family", matchings.FAMILIES)
def test_no_family_is_wrong_or_a_price_war(family, everything):
    rng, shapes = np.random.default_rng(0), [(150, 150), (420, 420), (330, 400), *[(900, 600)] * everything]
    kinds = zip((np.float64, np.int64, np.float32), matchings.LAYOUTS, strict=False)
    for shape, (dtype, layout) in itertools.product(shapes, kinds):
        cost = layout(matchings.matrix(rng, shape, dtype, family))
        solution = sf.assignment(cost)
        assert solution.objective == pytest.approx(scipy_objective(cost), rel=1e-12, abs=0)
        assert solution.iterations < 300 * max(shape)


def test_brute_force_agrees():
    rng = np.random.default_rng(0)
    for _ in range(100):
        cost, single = rng.integers(-9, 9, (3, 4)), rng.integers(-3, 9, 3)
        table = np.column_stack([cost, *[single] * 3])
        totals = [table[range(3), list(columns)].sum() for columns in itertools.permutations(range(7), 3)]
        assert sf.assignment(cost, unmatched_cost=single).objective == min(totals)
        assert sf.assignment(cost, unmatched_cost=single, maximize=True).objective == max(totals)


@pytest.mark.parametrize("dtype", ["?", "i1", "u1", "i2", "u2", "i4", "u4", "u8", "f2", ">f8", ">i4", "g", "O"])
@pytest.mark.parametrize("method", SERIAL)
def test_every_dtype(dtype, method):
    cost = np.random.default_rng(0).integers(2 if dtype == "?" else 120, size=(19, 21))
    for maximize, given in itertools.product((False, True), (cost.astype(dtype), cost.astype(dtype).T)):
        best = cost[linear_sum_assignment(cost, maximize)].sum()
        assert sf.assignment(given, maximize=maximize, method=method).objective == best


@pytest.mark.parametrize("method", METHODS)
def test_long_integers_are_exact(method):
    rng = np.random.default_rng(0)
    for shape, sparse in (((5, 5), False), ((4, 7), True), ((7, 4), False)):
        small = rng.integers(9, size=shape)
        for cost in (
            2**48 + small,
            2**50 + small,
            2**50 * (small // 4) - small,
            2**56 + small,
            small + 2**53 * rng.integers(-7, 8, shape),
        ):
            problem = sf.Assignment(sp.csr_array(cost) if sparse else cost)
            solution, wide = sf.solve(problem, method=method), (cost if shape[0] <= shape[1] else cost.T).tolist()
            choices = itertools.permutations(range(max(shape)), min(shape))
            assert solution.objective == min(sum(row[j] for row, j in zip(wide, js, strict=True)) for js in choices)
            assert type(solution.objective) is int and solution.tol == 0 and sf.certify(problem, solution)
    with pytest.raises(sf.InputError, match=r"cost: sums of integers as large as 4.61e.18 may not fit 64 bits"):
        sf.assignment([[2**62, 1], [1, 2]], method=method)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("huge", [1e9, 1e20, 1e300])
def test_a_stand_in_that_must_be_paid_spoils_no_small_cost(method, huge):
    rng = np.random.default_rng(0)
    cost, allowed = rng.random((40, 40)) * 1e-3, rng.random((40, 40)) < 0.05
    rows, best = linear_sum_assignment(np.where(allowed, cost, 1))
    wanted = cost[rows, best][allowed[rows, best]].sum()
    assert not allowed[rows, best].all()
    for data in (
        {"cost": np.where(allowed, cost, huge)},
        {"cost": np.where(allowed, cost, INF), "unmatched_cost": huge},
    ):
        columns = sf.assignment(**data, method=method).columns
        assert cost[rows, columns][allowed[rows, columns] & (columns >= 0)].sum() == pytest.approx(wanted, rel=1e-9)


@pytest.mark.parametrize("method", METHODS)
def test_the_ends_of_the_floats(method):
    cost = np.random.default_rng(0).random((20, 20))
    best, most = linear_sum_assignment(cost)[1], np.finfo(float).max
    for given in (cost * 1e305, cost * 1e-310, np.where(cost < 0.5, cost, most)):
        assert (sf.assignment(given, method=method).columns == best).all()
    for given in (cost * most, (2 * cost - 1) * most, np.where(cost < 0.03, cost, most)):
        with pytest.raises(sf.InputError, match="cost: sums of the costs that must be paid overflow"):
            sf.assignment(given, method=method)


@pytest.mark.parametrize("method", METHODS)
def test_tiny_steps_across_a_wide_gap_start_no_war(method):
    rng = np.random.default_rng(0)
    cost = np.where(np.arange(60) < 30, 1 + 1e-9 * rng.integers(10, size=(60, 60)), 900 + rng.random((60, 60)))
    solution = sf.assignment(cost, method=method)
    assert solution.objective == pytest.approx(scipy_objective(cost), rel=1e-13) and solution.iterations < 60_000


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("sparse", [False, True])
def test_infeasibility_is_found_in_about_the_work_of_a_solve(method, sparse):
    cost = np.random.default_rng(0).random((120, 120))
    feasible = sf.assignment(cost, method=method).iterations
    cost[:61, 60:] = INF
    with pytest.raises(sf.InfeasibleError, match=r"61 rows \(0, 1, .* and 55 more\) compete for only 60 col") as caught:
        sf.assignment(sp.coo_array(np.where(cost < INF, cost, 0)) if sparse else cost, method=method)
    solution = caught.value.solution
    assert "unmatched_cost" in str(caught.value) and solution.iterations < 40 * feasible
    assert solution.certificate.ray.tolist() == [1] * 61 + [0] * 59 + [1] * 60 + [0] * 60


@pytest.mark.parametrize("method", ["auto", "auction"])
def test_one_row_too_many_starts_no_long_war(method):
    cost = sf.generate.assign_sparse(3000).cost
    feasible = sf.assignment(cost, method=method).iterations
    short = sp.hstack([cost[:, 1:], sp.csr_array((3000, 1), dtype=int)])
    solution = sf.assignment(short, method=method, strict=False)
    assert solution.status == "infeasible" and solution.iterations < 2 * feasible
    solution = sf.assignment(short, unmatched_cost=10**11, method=method)
    assert (solution.columns < 0).sum() == 1 and (method != "auto" or solution.iterations < 4 * feasible)


def test_searches_inside_the_auction_keep_its_prices_good(monkeypatch, everything):
    searches, search = [], Contest.search_from
    monkeypatch.setattr(auction, "PATIENCE", 2)
    monkeypatch.setattr(Contest, "_allowance", lambda self, axis: (-1, 0))
    monkeypatch.setattr(Contest, "search_from", lambda *given: searches.append(given[2]) or search(*given))
    monkeypatch.setattr(chain, "_by_paths", None)  # no fresh start may hide a fault
    for seed in range(300 if everything else 40):
        rng = np.random.default_rng(seed)
        shape, family = (
            rng.permutation([200, rng.choice([200, 203, 260])]),
            ("uniform", "geometric", "signed")[seed % 3],
        )
        cost = matchings.FAMILIES[family](rng, *shape) + 0.5
        cost = np.round(cost * 1000) + 0.25 * (seed % 5 > 0) if seed % 2 else cost
        solution = sf.assignment(sp.csr_array(cost + 1e5) if seed % 7 == 0 else cost, max_iterations=10**9)
        rows = np.flatnonzero(solution.columns >= 0)
        assert cost[rows, solution.columns[rows]].sum() == pytest.approx(scipy_objective(cost), rel=1e-9)
    assert sum(0 < detours < 10**6 for detours in searches) > 10


def test_crowded_columns_and_a_lone_row_are_named():
    with pytest.raises(sf.InfeasibleError, match=r"2 columns \(0, 1\) compete for only row 2"):
        sf.assignment([[INF, INF], [INF, INF], [1, 2]])
    with pytest.raises(sf.InfeasibleError, match=r"^infeasible: row 1 has no allowed column$"):
        sf.assignment([[INF, INF], [INF, INF]], unmatched_cost=[1, INF])


@pytest.mark.parametrize("method", METHODS)
def test_batches(method, everything):
    statuses = []
    for seed in range(40 if everything else 6):
        problem = case(seed, shape=[(5, 6, 6), (2, 3, 4, 7), (4, 7, 3)][seed % 3], extras=np.arange(3) <= seed % 4 - 1)
        solution = sf.solve(problem, method=method, strict=False)
        statuses += check(problem, solution)
        assert sf.certify(problem, solution) and solution.objective.shape == problem.cost.shape[:-2]
        assert solution.history["bound"].shape == (*problem.cost.shape[:-2], 1)
    assert "optimal" in statuses


@pytest.mark.parametrize("method", METHODS)
def test_one_infeasible_matrix_spoils_no_other(method):
    cost = np.random.default_rng(0).random((2, 2, 5, 5))
    cost[1, 0, :2, 1:] = INF
    with pytest.raises(sf.InfeasibleError, match=r"matrix \(1, 0\): 2 rows \(0, 1\) compete") as caught:
        sf.assignment(cost, method=method)
    solution = caught.value.solution
    assert check(solution.problem, solution) == ["optimal", "optimal", "infeasible", "optimal"]


@pytest.mark.parametrize("shape", [(0, 0), (3, 0), (0, 3), (0, 4, 4), (2, 3, 0)], ids=str)
@pytest.mark.parametrize("method", ["auto", sf.methods.Auction(order="jacobi")])
def test_empty_problems(shape, method):
    solution = sf.assignment(np.zeros(shape), method=method)
    assert np.all(solution.objective == 0) and solution.columns.shape == shape[:-1] and np.all(solution.rows == -1)
    assert np.all(
        sf.assignment(np.zeros(shape), unmatched_cost=2, method=method).objective == 2 * shape[-2] * (not shape[-1])
    )


def test_the_parts_of_a_solution():
    for options in ({}, {"tol": 1e-9}):  # the quick route, and the full one
        solution = pickle.loads(
            pickle.dumps(sf.assignment([[4, 1], [2, 9], [0, 0]], unmatched_cost=[7, 7, -1], **options))
        )
        assert (solution.columns.tolist(), solution.rows.tolist()) == ([1, 0, -1], [1, 0])
        assert (type(solution.objective), solution.objective, solution.bound, solution.tol) == (int, 2, 2, 0)
        (u, v), prices = solution.potentials, solution.prices
        assert [u[0] + v[1], u[1] + v[0], u[2], prices[0] - prices[4]] == [1, 2, -1, 1] and prices.dtype == np.int64
        assert solution.supply.tolist() == [1, 1, 0, -1, -1] and not solution.certificate.nodes.any()
        assert solution.history["objective"][-1] == 2 and isinstance(solution, sf.Solution)


def test_a_stored_zero_is_a_pair_and_duplicates_add_up():
    cost = sp.coo_array(([0, 5, 1, 0, 3, 3], ([0, 0, 1, 1, 2, 2], [0, 1, 0, 1, 2, 2])))
    for form in (cost, cost.tocsr(), sp.csc_matrix(cost), sp.csr_array((cost.data, cost.col, [0, 2, 4, 6]))):
        stored = form.nnz
        assert sf.assignment(form).objective == 6 and form.nnz == stored


def test_labels_align_and_name_the_rows():
    cost = pd.DataFrame([[1, INF], [2, INF]], index=["a", "b"], columns=["x", "y"])
    assert sf.assignment(cost, unmatched_cost=pd.Series({"b": 9, "a": 3})).objective == 5
    with pytest.raises(sf.InfeasibleError, match=r"2 rows \(a, b\) compete for only column x"):
        sf.assignment(cost)
    with pytest.raises(sf.InputError, match="col_mask: label 'y' is in only one of"):
        sf.assignment(cost, col_mask=pd.Series({"x": True}))


@pytest.mark.parametrize("method", SERIAL)
@pytest.mark.parametrize("shape", [(100, 100), (100, 110), (110, 100)], ids=str)
def test_the_last_frames_prices_save_work(method, shape):
    rng = np.random.default_rng(0)
    here, there = rng.random((shape[0], 1, 2)), rng.random((shape[1], 2)) / 2
    last = sf.assignment(((here - there) ** 2).sum(-1), method=method)
    cost = ((here + 1e-4 * rng.normal(size=here.shape) - there) ** 2).sum(-1)
    cold, warm = (sf.assignment(cost, method=method, start=start) for start in (None, last))
    assert warm.objective == pytest.approx(cold.objective, rel=1e-12) and warm.iterations < 0.7 * cold.iterations
    for other in (cost[3:], cost[:, 5:], np.tile(cost, (2, 1, 2))):
        cold, warm = (sf.assignment(other, method=method, start=start) for start in (None, last))
        assert warm.objective == pytest.approx(cold.objective, rel=1e-12)


def test_a_misleading_start_is_put_right_by_the_auction():
    rng = np.random.default_rng(0)
    cost, prices = rng.random((600, 2)) @ rng.random((2, 700)), np.zeros(1300)
    prices[600:] = sf.assignment(np.vstack([cost, cost[:100] + 1])).prices[700:]
    solution = sf.assignment(cost, start=prices, max_iterations=10**9)
    assert solution.objective == pytest.approx(scipy_objective(cost), rel=1e-12) and solution.iterations < 100_000


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ({"cost": [[1, 2], [3, np.nan]]}, r"^cost contains NaN \(row 1, column 1\)$"),
        ({"cost": [[[1, 2]], [[np.nan, 2]]]}, r"cost contains NaN \(matrix 1, row 0, column 0\)"),
        ({"cost": sp.csc_array([[1, np.nan]])}, r"cost contains NaN \(row 0, column 1\)"),
        ({"cost": [[1, -INF]]}, r"cost cannot be -inf \(row 0, column 1\); inf forbids"),
        ({"cost": [[1, INF]], "maximize": True}, "cost cannot be inf .* under maximize, -inf forbids"),
        ({"cost": [1, 2]}, r"cost: expected a matrix .* shape \(2,\)"),
        ({"cost": [[1, 2], [3]]}, "cost: expected one number for each cell"),
        ({"cost": [[1, "x"]]}, "cost: .* is not a number"),
        ({"cost": [[1j]]}, "cost: expected real numbers"),
        ({"cost": [[2**53 + 1, INF]]}, "cost: the integer at cell 0 would be rounded"),
        ({"cost": np.ma.masked_equal([[1, 2]], 2)}, "cost: cell 1 is masked"),
        ({"unmatched_cost": np.nan}, "^unmatched_cost contains NaN$"),
        ({"unmatched_cost": [1, -INF]}, r"unmatched_cost cannot be -inf \(row 1\)"),
        ({"unmatched_cost": [1, 2, 3]}, "unmatched_cost: expected one entry for each row"),
        ({"row_mask": [1, 2]}, r"row_mask: expected True or False, not 2 \(row 1\)"),
        ({"col_mask": [True]}, "col_mask: expected one entry for each column"),
        ({"maximize": "yes"}, "maximize: expected True or False"),
    ],
)
def test_bad_data_are_named(data, message):
    data = {"cost": np.ones((2, 2))} | data
    jacobi = sf.methods.Auction(order="jacobi")
    for call in (sf.Assignment, sf.assignment, lambda **data: sf.assignment(**data, method=jacobi)):
        with pytest.raises(sf.InputError, match=message):
            call(**data)


def test_a_malformed_sparse_matrix_is_refused():
    for call, kind in itertools.product((sf.assignment, sf.Assignment), (sp.csr_array, sp.csc_array)):
        with pytest.raises(sf.InputError, match="cost: the sparse matrix is malformed"):
            call(kind(([1.0], [7], [0, 1]), shape=(1, 1)))


@pytest.mark.parametrize("method", SERIAL)
def test_integers_that_no_optimum_pays_may_be_of_any_size(method):
    small, limits = np.random.default_rng(0).integers(9, size=(9, 9)), np.iinfo(np.int64)
    wanted = sf.assignment(np.where(small > 2, INF, small), unmatched_cost=3).objective
    for sign, never in ((1, limits.max), (-1, limits.min)):
        cost = np.where(small > 2, never, sign * (small - 2**54))
        solution = sf.assignment(cost, unmatched_cost=sign * (3 - 2**54), maximize=sign < 0, method=method)
        assert solution.objective == sign * (int(wanted) - 9 * 2**54)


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


def test_a_method_that_cannot_take_the_problem_names_those_that_can():
    for method in ("network_simplex", "alternating_step"):
        with pytest.raises(
            sf.InputError, match=r"cannot take assignment problems; these can: auction .* shortest_path$"
        ):
            sf.assignment([[1]], method=method)
    with pytest.raises(sf.InputError, match=r"cannot take min-cost flow problems; these can: .*network_simplex"):
        sf.min_cost_flow([0], [1], 1, [1, -1], method="auction")
    with pytest.raises(sf.InputError, match="order: expected one of gauss_seidel"):
        sf.methods.Auction(order="random")


@pytest.mark.parametrize("method", METHODS)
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


@pytest.mark.parametrize("method", SERIAL)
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


def test_the_checker_takes_exactly_the_true_claims():
    taken = []
    for seed in range(400):
        problem, rng = case(seed, 5), np.random.default_rng(seed)
        solution, truth = sf.solve(problem, strict=False), matchings.Member(problem)
        if solution.status != "optimal" or solution.tol or not solution.columns.size:
            continue
        columns, prices, n = rng.permutation(solution.columns), solution.prices.copy(), solution.columns.size
        columns = columns if seed % 2 else solution.columns
        prices[rng.integers(prices.size)] += rng.integers(-1, 2)
        pairs = [(i, j) for i, j in enumerate(columns) if j >= 0]
        is_true = all(truth.cost.get(pair) is not None for pair in pairs)
        is_true &= all(columns[i] >= 0 or truth.row_single[i] is not None for i in truth.rows)
        if report := sf.certify(problem, SimpleNamespace(columns=columns, prices=prices)):
            best = truth.value(truth.scipy_columns())[0]
            assert is_true and truth.value(columns)[0] == best
            assert all(prices[i] - prices[n + j] == truth.sign * truth.cost[i, j] for i, j in pairs)
        else:
            assert (columns != solution.columns).any() or (prices != solution.prices).any()
        taken.append(report.ok)
    assert 30 < sum(taken) < len(taken) - 30


@pytest.mark.parametrize(
    ("claim", "reason"),
    [
        ({"columns": [1, 0]}, "the matching comes to 5.5, but the prices prove only 2"),
        ({"columns": [1, 0], "prices": [1e30] * 5}, "the matching comes to 5.5, but"),
        ({"columns": [0, 0]}, "column 0 is matched more than once"),
        ({"columns": [0, -1]}, "must be matched is single"),
        ({"columns": [0, 2]}, "a matched pair is forbidden"),
        ({"columns": [0, 3]}, r"3 is neither a column nor -1 (row 1)"),
        ({"columns": [0]}, "columns: expected shape (2,)"),
        ({"prices": [1, 1, 0, 0, 5]}, "the prices prove only -3"),
        ({"prices": [7, 1, 0, 0, 0]}, "do not add up to its cost"),
        ({"prices": [1, 1, 0, 0, np.nan]}, "a price is not a finite number"),
        ({"prices": None}, "the solution has no prices"),
        ({"objective": 1.9}, "comes to 2, not 1.8999"),
        ({"status": "infeasible", "certificate": SimpleNamespace(nodes=[1, 1, 1, 0, 0])}, "do not show"),
    ],
)
@pytest.mark.parametrize("form", [np.array, lambda cost: sp.csr_array(np.nan_to_num(cost, posinf=0))])
def test_a_false_claim_is_rejected(form, claim, reason):
    problem, true = sf.Assignment(form([[1, 2.5, 9], [3, 1, INF]])), {"columns": [0, 1], "prices": [1, 1, 0, 0, 0]}
    assert sf.certify(problem, SimpleNamespace(**true))
    report = sf.certify(problem, SimpleNamespace(**true | claim))
    assert not report and reason in report.reason


def test_a_gap_of_one_is_too_much_in_whole_numbers():
    problem = sf.Assignment(10**12 + np.array([[0, 1], [0, 0]]))
    claim = SimpleNamespace(columns=[1, 0], prices=[10**12 + 1, 10**12, 0, 0])
    assert not sf.certify(problem, claim) and sf.certify(problem, claim, tol=1e-8)
    halves = [float(10**12 + Fraction(1, 2))] * 2 + [0.5, 0.5]
    assert sf.certify(problem, SimpleNamespace(columns=[0, 1], prices=halves))


def test_the_quick_checker_rejects_what_the_full_one_does():
    from simdflow.kernels.grid import grid_of
    from simdflow.proof.regrets import judge_small

    judge = numba.njit(lambda *arguments: judge_small(*arguments))
    cost, rng, verdicts = np.array([[1, 2.5, 9], [3, 1, INF]]), np.random.default_rng(0), []
    problem, grid = sf.Assignment(cost, unmatched_cost=[INF, 2]), grid_of(cost, np.arange(2), np.arange(3), 1)
    for _ in range(400):
        mate, price = rng.integers(-1, 3, 2), np.pad(rng.choice([0, 0, 0, 0.5, 2], 3), (0, 8))
        gap = judge(grid, mate, np.array([-INF, -2]), price, np.zeros(3), np.zeros(8, int), np.zeros(8))[1]
        own = np.where(mate >= 0, cost[[0, 1], mate] + price[mate], 2)
        verdicts.append(sf.certify(problem, SimpleNamespace(columns=mate, prices=[*own, *price[:3]])).ok)
        assert (gap == 0) == verdicts[-1]
    assert 0 < sum(verdicts) < 100


@pytest.mark.parametrize("family", ["uniform", "geometric", "ties", "sparse"])
def test_generators_repeat_and_agree_with_scipy(family):
    make = getattr(sf.generate, f"assign_{family}")
    one, same, other = (sf.solve(make(60, seed=seed)) for seed in (1, 1, 2))
    assert one.objective == same.objective != other.objective and check(one.problem, one) == ["optimal"]
    with pytest.raises(sf.InputError, match="size: "):
        make(10**9)
