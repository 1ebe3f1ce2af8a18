"""Tables that are solved on a list of their cells, or by scaling a kernel. The general methods are the truth."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.spatial.distance import cdist

import simdflow as sf
from simdflow import thresholds
from simdflow.methods.serial import scalings
from simdflow.solver.first_stages import near_pairs


def table(seed, rows=90, columns=80):
    rng = np.random.default_rng(seed)
    x, y = rng.random((rows, 2)), rng.random((columns, 2)) + 0.1
    return rng.uniform(1, 2, rows), rng.uniform(1, 2, columns), cdist(x, y, "sqeuclidean"), (x, y)


@pytest.fixture
def short_lists(monkeypatch):
    monkeypatch.setattr(thresholds, "UNLISTED_ARCS", 100)
    monkeypatch.setattr(thresholds, "CANDIDATES", 3)


@pytest.mark.parametrize("divergence", ["linear", "quadratic", "entropy"])
@pytest.mark.parametrize("other", ["soft", "fixed", "range"])
def test_soft_amounts_on_a_list_give_the_whole_tables_optimum(divergence, other, short_lists, vouched, tmp_path):
    supply, demand, cost, _ = table(0)
    cost[::7, ::5] = np.inf
    demand = {"soft": sf.Soft(demand, 0.3, divergence), "fixed": demand, "range": sf.Between(demand / 2, demand)}[other]
    problem = sf.Transport(sf.Soft(supply, 0.2, divergence), demand, cost)
    found, whole = sf.solve(problem), sf.solve(problem, method="interior_point")
    assert vouched[0] is not None and found.objective == pytest.approx(whole.objective, rel=1e-7)
    assert found.plan.shape == cost.shape and sf.certify(problem, found) and sf.certify(problem, whole)
    assert sf.solve(problem, start=found).objective == pytest.approx(found.objective, rel=1e-7)
    found.save(tmp_path / "soft.npz")
    assert (sf.load(tmp_path / "soft.npz").plan == found.plan).all()


def test_a_soft_plan_that_misses_one_cheap_cell_is_refused(short_lists):
    supply, demand, cost, _ = table(1)
    found = sf.transport(sf.Soft(supply, 0.2, "linear"), demand, cost)
    cost[np.unravel_index(cost.argmax(), cost.shape)] = 0
    assert not sf.certify(found.problem.replace(cost=cost), found)


def test_whole_numbers_with_soft_amounts_stay_exact(short_lists, vouched):
    supply, demand, cost, _ = table(2)
    given = sf.Soft((9 * supply).astype(int), 30, "linear"), (9 * demand).astype(int), (100 * cost).astype(int)
    found = sf.transport(*given)
    assert vouched[0] is not None and found.plan.dtype.kind == "i"
    assert found.objective == sf.transport(*given, method="network_simplex").objective
    stopped = sf.transport(*given, max_iterations=3, strict=False)
    assert stopped.status == "limit" and stopped.iterations <= 3


@pytest.mark.parametrize("kind", ["feasible", "ranges", "infeasible"])
def test_the_interior_method_solves_vast_lists(kind, short_lists, general, monkeypatch):
    supply, demand, cost, _ = table(3)
    demand *= supply.sum() / demand.sum()
    cost[:30, 10:] = np.inf if kind == "infeasible" else cost[:30, 10:]
    problem = sf.Transport(supply, sf.Between(0, 1.1 * demand) if kind == "ranges" else demand, cost)
    expected = sf.solve(problem, method="network_simplex", strict=False)
    monkeypatch.setattr(thresholds, "CACHED_NODES", 10)
    monkeypatch.setattr(thresholds, "SIMPLEX_TRANSPORT_NODES", 10)
    found = sf.solve(problem, strict=False)
    assert "interior_point" in found.method and found.status == expected.status and sf.certify(problem, found)
    assert found.objective == pytest.approx(expected.objective, rel=1e-12, nan_ok=True)


@pytest.fixture
def scaled(monkeypatch):
    """Lists each run of the plain products."""
    found, begin = [], scalings.Scalings.__init__
    monkeypatch.setattr(scalings.Scalings, "__init__", lambda own, *given: found.append(own) or begin(own, *given))
    return found


@pytest.mark.parametrize(("weight", "is_enough"), [(0.05, True), (1e-5, False)])
def test_a_sparse_kernel_is_scaled_unless_it_underflows(weight, is_enough, scaled):
    supply, demand, cost, _ = table(4)
    supply[3] = demand[5] = 0
    given = supply / supply.sum(), demand / demand.sum(), sp.csr_array(cost * (cost < 0.5))
    found, expected = (sf.transport(*given, entropy=weight, method=method) for method in ("auto", "dual_newton"))
    assert scaled[0].is_done == is_enough and sf.certify(found.problem, found)
    assert found.objective == pytest.approx(expected.objective, rel=1e-7) and found.plan[[3]].sum() == 0


def test_a_rough_start_does_not_stall_a_sharp_plan():
    supply, demand, cost, _ = table(5)
    given = supply / supply.sum(), demand / demand.sum(), sp.csr_array(cost * (cost < 0.4))
    start = sf.transport(*given, entropy=0.1)
    assert sf.transport(*given, entropy=1e-8, start=start).status == "optimal"


@pytest.mark.parametrize("shape", [(40, 37), (13, 18, 11)])
def test_a_lattice_is_scaled_by_matrix_products(shape, scaled, few_stored):
    masses = np.random.default_rng(0).random((2, np.prod(shape)))
    masses[masses < 0.1] = 0
    masses /= masses.sum(axis=1, keepdims=True)
    found = sf.transport(*masses, sf.costs.Grid(shape), entropy=6)
    assert scaled[-1].is_done and found.iterations <= sum(one.sweeps for one in scaled) + 2
    points = np.indices(shape).reshape(len(shape), -1).T
    u, v = found.potentials
    plan = np.exp((u[:, None] + v - cdist(points, points, "sqeuclidean")) / 6)
    assert np.r_[plan.sum(1), plan.sum(0)] == pytest.approx(masses.ravel(), abs=1e-8 * masses.max())


@pytest.mark.parametrize("weight", [1e-4, 1e-7])
def test_a_weight_far_under_the_spacing_is_solved_on_the_near_pairs(weight, few_stored, monkeypatch):
    answers, solve = [], near_pairs.solve
    monkeypatch.setattr(near_pairs, "solve", lambda *given: answers.append(solve(*given)) or answers[-1])
    supply, demand, cost, points = table(6, 200, 180)
    masses = supply / supply.sum(), demand / demand.sum()
    found = sf.transport(*masses, sf.costs.PointCloud(*points), entropy=weight)
    assert answers[0] is not None and sf.certify(found.problem, found)
    assert found.objective == pytest.approx(sf.transport(*masses, cost, entropy=weight).objective, rel=1e-7)


@pytest.mark.parametrize("is_grid", [False, True])
def test_at_a_limit_the_rows_are_exact_and_the_sweeps_so_far_count(is_grid, few_stored):
    masses = np.random.default_rng(0).random((2, 40 * 37)) * [np.arange(40 * 37), np.ones(40 * 37)] + 1
    masses /= masses.sum(axis=1, keepdims=True)
    points = np.indices((40, 37)).reshape(2, -1).T
    squares = cdist(points, points, "sqeuclidean")
    cost = sf.costs.Grid((40, 37)) if is_grid else sp.csr_array((squares + 1) * (squares < 200))
    misses = []
    for limit in (0, 2, 40):
        found = sf.transport(*masses, cost, entropy=20, max_iterations=limit, strict=False)
        assert found.status == "limit" and found.apply(np.ones(40 * 37)) == pytest.approx(masses[0], rel=1e-7)
        misses.append(abs(found.apply(np.ones(40 * 37), transpose=True) - masses[1]).sum())
    assert misses[2] < misses[0] / 4
