"""Transport and balancing on the CPU, against HiGHS, Clarabel and a plain audit of each proof."""

import pickle
import tracemalloc
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.sparse as sp
import tables
from forms import TABLE_FORMS, in_matrix, title
from scipy.special import logsumexp

import simdflow as sf
from simdflow.methods import AlternatingStep, DualNewton, Pmd, RowAction

INF = np.inf
VARIANTS = [
    ("linear", Pmd(divergence="entropy")),
    ("whole", Pmd(divergence="entropy", inner=RowAction())),
    ("mixed", Pmd(inner=RowAction())),
    ("linear", Pmd(inner=AlternatingStep())),
    ("uneven", RowAction(step="mart")),
]
SCALED_TO_INTEGERS = ("epsilon_relaxation", "relax", "auction_path", "shortest_path")
PAIRS = [
    *(pytest.param(kind, "auto", id=f"{kind}-auto") for kind in tables.KINDS),
    *(
        pytest.param(kind, form.settings, id=f"{kind}-{title(form)}")
        for form in TABLE_FORMS
        for kind, name in tables.KINDS.items()
        if name in form.problems and (kind, form.name) != ("mixed", "row_action")
        if form.name != "dual_relaxation" or (form.order == "colours" and kind in ("quadratic", "entropy", "ras"))
    ),
    *(pytest.param(kind, method, id=f"{kind}-variant{k}") for k, (kind, method) in enumerate(VARIANTS)),
]


def clouds(size, **changes):
    return sf.generate.transport_clouds(size).replace(**changes)


@pytest.mark.parametrize(("kind", "method"), PAIRS)
def test_small_problems_of_every_kind(kind, method, everything):
    finished, count = 0, 40 if everything else 10
    for seed in range(count):
        problem = tables.problem(seed, kind, may_be_negative=getattr(method, "divergence", None) != "entropy")
        solution = sf.solve(problem, method=method, backend=in_matrix(seed, everything), strict=False)
        tables.check(problem, solution)
        assert sf.certify(problem, solution), seed
        finished += method != "auto" and solution.method.removeprefix("network_simplex+") != method.name
    # Only a plan that costs nothing at all may need the simplex method, unless the method is exact for integers alone.
    assert finished <= count // 10 or (kind == "linear" and method.name in SCALED_TO_INTEGERS)


@pytest.mark.parametrize("kind", ["whole", "linear"])
@pytest.mark.parametrize("features", [[], ["forbidden", "clash"], ["bounds", "zeros"], ["ranges", "sparse"]], ids=str)
def test_a_shortlist_gives_the_exact_vertex(kind, features):
    problem = tables.problem(3, kind, (190, 170), features, may_be_negative=False)
    options = {"strict": False, "max_iterations": 10**9}  # a limit keeps it from the route for small matrices
    solution, by_name = (sf.solve(problem, method=method, **options) for method in ("auto", "network_simplex"))
    assert tables.check(problem, solution) == tables.check(problem, by_name) == "optimal"
    assert solution.method == "row_action+network_simplex"
    data, plan = tables.plain(problem), tables.dense(solution.plan)
    assert ((plan > data.lower) & (plan < data.upper)).sum() <= 360
    if kind == "whole":  # a cost matrix with an infinity in it holds floats, and so does its plan
        types = (np.float64, float) if "forbidden" in features else (np.int64, int)
        assert (solution.flow.dtype, type(solution.objective), solution.tol) == (*types, 0) and not (plan % 1).any()


def test_a_shortlist_grows_across_a_cut_and_finds_a_true_one():
    problem = clouds(200)
    limited = problem.replace(upper=problem.supply.max() / 60)
    assert tables.check(limited, sf.solve(limited, method="network_simplex")) == "optimal"
    cost = np.where((np.arange(200)[:, None] < 120) & (np.arange(200) >= 50), INF, problem.cost)
    with pytest.raises(sf.InfeasibleError, match=r"must total .*, but can use only"):
        sf.solve(problem.replace(cost=cost))


def test_many_nodes_and_long_integers_are_exact():
    rng = np.random.default_rng(0)
    cost, supply = rng.integers(99, size=(2100, 45)), rng.integers(1, 9, 2100)
    demand = rng.multinomial(supply.sum(), np.ones(45) / 45)
    solution = sf.transport(supply, demand, cost + 2**55)
    capped = sf.transport(supply, demand, cost + 2**55, upper=9)  # with bounds, no sample gives the first prices
    assert (solution.method, capped.method) == ("network_simplex", "row_action+epsilon_relaxation+network_simplex")
    small = sf.min_cost_flow(
        np.arange(2100).repeat(45), 2100 + np.tile(np.arange(45), 2100), cost.ravel(), np.r_[supply, -demand]
    )
    assert solution.objective == capped.objective == small.objective + 2**55 * int(supply.sum())


def test_entropy_agrees_with_plain_sinkhorn_and_the_published_steps_converge():
    problem = clouds(40, entropy=0.02)
    (supply, demand, cost), v = (problem.supply, problem.demand, problem.cost), np.zeros(40)
    for _ in range(3000):
        u = np.log(supply) - logsumexp(v - cost / 0.02, axis=1)
        v = np.log(demand) - logsumexp(u[:, None] - cost / 0.02, axis=0)
    fast, plain = (sf.solve(problem, method=RowAction(accelerated=on), backend="numpy") for on in (True, False))
    for solution in (fast, plain, sf.solve(problem)):
        np.testing.assert_allclose(solution.plan, np.exp(u[:, None] + v - cost / 0.02), rtol=1e-6)
    assert fast.iterations < plain.iterations / 2
    for data, step in (
        ({"entropy": 0.1 + cost}, "mart"),
        ({"entropy": 0, "quadratic": 300.0, "upper": 0.002}, "exact"),
    ):
        changed, method = problem.replace(**data), RowAction(accelerated=False, step=step)
        published = sf.solve(changed, method=method, backend="numpy")
        assert published.objective == pytest.approx(sf.solve(changed, backend="numpy").objective, rel=1e-7)


@pytest.mark.parametrize("data", [{"entropy": 1e-5}, {"entropy": 1e-300}, {"quadratic": 1e-6}], ids=str)
def test_a_tiny_weight_converges_near_the_linear_optimum(data):
    solution = sf.solve(clouds(500 if data == {"entropy": 1e-5} else 90, **data))
    problem = solution.problem.replace(entropy=0, quadratic=0)
    np.testing.assert_allclose(solution.plan.sum(1), problem.supply, atol=1e-8 * problem.supply.max())
    assert 0 <= (solution.plan * problem.cost).sum() / sf.solve(problem).objective - 1 + 1e-7 < 1e-3
    assert not any(np.isnan(column).any() for column in solution.history.values())


def test_the_cholesky_factor_and_the_diagonal_agree():
    problem = clouds(90, quadratic=1e-3)
    factored, diagonal = (sf.solve(problem, method=DualNewton(preconditioner=kind)) for kind in (None, "diagonal"))
    np.testing.assert_allclose(factored.plan, diagonal.plan, atol=1e-8)


@pytest.mark.parametrize("data", [{"entropy": 1e-2}, {"quadratic": 5.0}, {"method": "pmd"}, {}], ids=str)
def test_tiny_masses_are_not_lost(data):
    x = np.linspace(0, 1, 40)
    supply, demand = (mass / mass.sum() for mass in (np.exp(-200 * (x - centre) ** 2) for centre in (0.2, 0.5)))
    solution = sf.transport(supply, demand, (x[:, None] - x) ** 2, **data)
    np.testing.assert_allclose(np.r_[solution.plan.sum(1), solution.plan.sum(0)], np.r_[supply, demand], rtol=1e-4)
    leader = data.get("method") or {"entropy": "row_action", "quadratic": "dual_newton"}.get(next(iter(data), ""))
    assert solution.method.partition("+")[0] == (leader or "network_simplex") and (
        "method" not in data or "+" not in solution.method
    )


@pytest.mark.parametrize("data", [{}, {"entropy": 0.01}, {"quadratic": 2.0}], ids=str)
def test_stand_ins_zero_masses_and_starts(data):
    problem = clouds(30, **data)
    supply, is_closed = np.r_[0, problem.supply[1:]], np.random.default_rng(0).random((30, 30)) < 0.3
    problem = problem.replace(supply=supply / supply.sum(), cost=np.where(is_closed, INF, problem.cost))
    solution = sf.solve(problem)
    assert not solution.plan[0].any() and not solution.plan[is_closed].any() and np.isfinite(solution.prices).all()
    stand_in = sf.solve(problem.replace(cost=np.where(is_closed, 1e30, problem.cost)))
    assert stand_in.objective == pytest.approx(solution.objective, rel=1e-7)
    for start in ([np.nan, 1e300, -INF], np.arange(99.0), sf.solve(clouds(20, **data)), solution):
        warm = sf.solve(problem, start=start)
        assert warm.objective == pytest.approx(solution.objective, rel=1e-7)
    assert warm.iterations < solution.iterations / 2


@pytest.mark.parametrize("divergence", ["entropy", "gras", "quadratic"])
def test_totals_that_are_met_only_in_the_limit(divergence):
    sums = np.arange(7.0, 19)
    solution = sf.balance(np.triu(np.ones((12, 12))), sums, sums, divergence=divergence, backend="numpy")
    np.testing.assert_allclose(solution.plan, np.diag(sums), atol=1e-5)


def test_balancing_keeps_signs_zeros_and_fixed_cells():
    matrix, fixed = np.array([[4.0, -2, 1], [0, 3, 5], [2, 2, -1]]), np.full((3, 3), np.nan)
    fixed[1, 1] = 2.5
    bounds = {"lower": np.nan_to_num(fixed, nan=-INF), "upper": np.nan_to_num(fixed, nan=INF)}
    for divergence in ("gras", "quadratic"):
        plan = sf.balance(matrix, [4, 7, 2], [7, 1, 5], divergence=divergence, **bounds, backend="numpy").plan
        assert (np.sign(plan) == np.sign(matrix)).all() and plan[1, 1] == 2.5
    kept = sf.balance(abs(matrix), abs(matrix).sum(1), abs(matrix).sum(0), tol=1e-14).plan
    np.testing.assert_allclose(kept, abs(matrix), rtol=1e-13)


@pytest.mark.parametrize("data", [{}, {"entropy": 1e-2}, {"quadratic": 50.0}], ids=str)
def test_a_dense_solve_holds_under_two_arrays_and_threads_change_nothing(data, monkeypatch):
    problem = clouds(1200, **data)
    monkeypatch.setenv("SIMDFLOW_THREADS", "1")
    expected = sf.solve(problem).plan
    monkeypatch.setenv("SIMDFLOW_THREADS", "3")
    tracemalloc.start()
    solution = sf.solve(problem)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2 * problem.cost.nbytes and (solution.plan == expected).all()


@pytest.mark.parametrize("form", TABLE_FORMS, ids=title)
def test_limits(form):
    problem = clouds(30, **({} if "linear transport" in form.problems else {"quadratic": 1.0}))
    for limit, message in (({"time_limit": 0}, "time limit"), ({"max_iterations": 3}, "iteration limit after 3 ")):
        with pytest.raises(sf.LimitError, match=message) as caught:
            sf.solve(problem, method=form.settings, backend="numpy", **limit)
        assert caught.value.solution.plan.shape == (30, 30)


def test_a_false_claim_is_rejected():
    problem, true = sf.Transport([2, 1], [1, 2], [[1, 3], [INF, 2]]), {"plan": [[1, 1], [0, 1]], "prices": [3, 2, 2, 0]}
    assert sf.certify(problem, SimpleNamespace(**true))
    for claim, reason in (
        ({"plan": [[0, 2], [1, 0]]}, "row 1 -> column 0 carries 1, outside its bounds 0 to 0"),
        ({"plan": [[1, 1], [0, 0]]}, "row 1 ships 0, not 1"),
        ({"prices": [0, 0, 0, 0]}, "the flow costs 6, but the prices prove only 0"),
        ({"plan": [1, 1]}, "plan: expected shape (2, 2)"),
        ({"objective": 5}, "costs 6, not 5"),
    ):
        assert reason in sf.certify(problem, SimpleNamespace(**true | claim)).reason
    solution = sf.solve(clouds(9, entropy=0.1))
    assert not sf.certify(solution.problem.replace(entropy=0.11), solution)


@pytest.mark.parametrize("kind", [sp.csr_array, sp.csc_matrix, sp.coo_array])
def test_a_sparse_plan_has_the_inputs_form_and_pickles(kind):
    cost = kind(sp.coo_array(([0, 5, 1, 1, 9], ([0, 0, 1, 1, 1], [0, 1, 1, 1, 0]))))
    solution = pickle.loads(pickle.dumps(sf.transport([3, 2], [3, 2], cost)))
    assert type(solution.plan) is kind and solution.plan.nnz == 4 and solution.objective == 4
    assert solution.plan.toarray().tolist() == [[3, 0], [0, 2]]
    assert sf.certify(solution.problem, SimpleNamespace(plan=solution.plan, prices=solution.prices))
