"""Transport with a structure: lines, equal masses, few columns and lattices. POT gives the right values."""

import pickle
import tracemalloc
from types import SimpleNamespace

import numpy as np
import optional
import pytest
import scipy.sparse as sp
from scipy.sparse import eye_array

import simdflow as sf
from simdflow.costs import Grid, PointCloud
from simdflow.kernels.computed import Scattered
from simdflow.methods.serial import staircase
from simdflow.models.precision import DOUBLE
from simdflow.proof.network import structured
from simdflow.proof.network.checker import Checker

ot = optional.module("ot")


def exact(supply, demand, cost):
    return ot.emd2(supply / supply.sum(), demand / demand.sum(), cost, numItermax=10**7) * supply.sum()


def masses(rng, count, kind):
    found = {"even": np.ones(count), "tails": np.exp(-200 * rng.random(count) ** 2)}.get(kind, rng.random(count))
    found = found * (np.arange(count) % 3 != 1) if kind == "zeros" else found
    return found / found.sum()


@pytest.mark.parametrize("kind", ["even", "random", "zeros", "tails"])
@pytest.mark.parametrize("power", [1, 2, 3.5])
def test_points_on_a_line(power, kind):
    for seed in range(25):
        rng = np.random.default_rng(seed)
        x, y = (rng.normal(size=count).round(1 if seed % 2 else 9) for count in rng.choice([1, 2, 9, 30], 2))
        x, y = (np.sort(x), np.sort(y)) if seed % 3 == 0 else (x, y)
        supply, demand = masses(rng, x.size, kind), masses(rng, y.size, kind)
        solution = sf.transport(supply, demand, PointCloud(x, y, power))
        assert solution.method == "north_west_corner" and sf.certify(solution.problem, solution)
        assert solution.objective == pytest.approx(exact(supply, demand, abs(x[:, None] - y) ** power), abs=1e-13)
        assert solution.plan.sum(1) == pytest.approx(supply, rel=1e-12, abs=0)
        assert solution.plan.sum(0) == pytest.approx(demand, rel=1e-12, abs=0)
        assert (pickle.loads(pickle.dumps(solution)).flow == solution.plan.toarray()).all()


def test_a_long_line_takes_a_step_for_each_point():
    x, y = np.random.default_rng(0).normal(size=(2, 200_000))
    solution = sf.transport(1, 1, PointCloud(x, y))
    assert solution.iterations == x.size and solution.objective == pytest.approx(((np.sort(x) - np.sort(y)) ** 2).sum())
    assert (sf.assignment(PointCloud(x, y)).columns[np.argsort(x)] == np.argsort(y)).all()


def test_a_line_is_not_sorted_where_that_would_be_wrong():
    x, y = np.array([0.0, 1]), np.array([1.0, 2])
    assert sf.transport(1, 1, PointCloud(x, y, 0.5)).objective == pytest.approx(2**0.5)
    assert sf.transport([1, 1], [1, 2], PointCloud(x, y), strict=False).status == "infeasible"
    assert sf.transport(sf.Between(0, 1), [1, 0], PointCloud(x, y)).objective == 0


@pytest.mark.parametrize("part", ["none", "points", "masses", "prices", "rows", "amounts"])
def test_the_check_of_a_staircase_sees_each_fault(part):
    rng = np.random.default_rng(0)
    lines = [staircase.Line(np.sort(rng.random(9)), masses(rng, 9, "random"), np.empty(9)) for _ in range(2)]
    cells = staircase.Staircase(np.empty(18, np.int32), np.empty(18, np.int32), np.empty(18))
    count = staircase.climb(*lines, (1.0, 1.0), 2.0, cells)
    if part != "none":
        getattr(cells if part in cells._fields else lines[0], part)[4] += 2 if part == "rows" else 1e-5
    verdict = structured.of_staircase(DOUBLE, *lines, (1.0, 1.0), 2.0, tuple(one[:count] for one in cells))
    assert (verdict.balances and verdict.gap_closed) == (part == "none")


@pytest.mark.parametrize("mass", [1 / 40, 3, np.full(40, 0.025, np.float32)])
def test_equal_masses_are_an_assignment(mass):
    cost = np.random.default_rng(0).integers(100, size=(40, 40))
    solution, general = sf.transport(mass, mass, cost), sf.transport(mass, mass, cost, method="network_simplex")
    assert solution.method == "shortest_path" and sf.certify(solution.problem, solution)
    assert solution.objective == pytest.approx(general.objective) and type(solution.objective) is type(
        general.objective
    )
    assert solution.plan.dtype == general.plan.dtype and solution.tol == general.tol
    assert solution.supply == pytest.approx(general.supply)
    assert sf.transport(mass, mass, cost, start=solution).objective == solution.objective


@pytest.mark.parametrize("form, mass", [("csr", 2), ("coo", 0.25), ("dia", 1.0), ("lil", 1)])
def test_so_are_equal_masses_on_a_sparse_matrix(form, mass):
    rng = np.random.default_rng(0)
    rows, columns = np.tile(np.arange(40), 4), np.r_[rng.permutation(40), rng.integers(40, size=120)]
    cost = sp.coo_array((rng.integers(9, size=160), (rows, columns))).asformat(form)  # with repeats and stored zeros
    solution, general = sf.transport(mass, mass, cost), sf.transport(mass, mass, cost, method="network_simplex")
    assert "shortest_path" in solution.method and sf.certify(solution.problem, solution)
    assert solution.objective == general.objective and solution.flow.shape == general.flow.shape
    assert (solution.plan.format, solution.plan.dtype) == (form, general.plan.dtype)
    with pytest.raises(sf.InfeasibleError, match="column 1"):
        sf.transport(mass, mass, sp.csr_array([[1, 0], [2, 0]]))


def test_equal_masses_with_no_plan_or_no_time():
    cost = np.where(np.arange(3) < 2, 1.0, np.inf) * np.ones((3, 1))
    with pytest.raises(sf.InfeasibleError, match="column 2"):
        sf.transport(0.5, 0.5, cost)
    assert sf.transport(1, 1, np.ones((9, 9)), max_iterations=2, strict=False).status == "limit"


@pytest.mark.parametrize("is_wide", [False, True])
def test_few_columns(is_wide):
    for rows in (3000, 12_000):
        rng = np.random.default_rng(rows)
        cost, sides = rng.random((rows, 12)), [masses(rng, rows, "random"), masses(rng, 12, "random")]
        solution = sf.transport(*sides[::-1], cost.T) if is_wide else sf.transport(*sides, cost)
        assert solution.objective == pytest.approx(exact(*sides, cost), rel=1e-12) and solution.iterations < rows


def on_grid(shape, power):
    cells = np.indices(shape).reshape(len(shape), -1).T
    return (1.0 * abs(cells[:, None] - cells) ** power).sum(-1)


@pytest.mark.parametrize(
    "shape, power, kind",
    [
        ((5, 7), 2, "random"),
        ((33, 35), 2, "zeros"),
        ((33, 35), 1, "random"),
        ((11, 10, 10), 1.5, "tails"),
        ((9,), 1, "even"),
    ],
)
def test_exact_transport_on_a_grid(shape, power, kind):
    rng, cost = np.random.default_rng(0), on_grid(shape, power)
    supply, demand = masses(rng, len(cost), kind), masses(rng, len(cost), "random")
    solution = sf.transport(supply.reshape(shape), demand, Grid(shape, power))
    assert solution.objective == pytest.approx(exact(supply, demand, cost), rel=1e-12)
    assert sf.certify(sf.Transport(supply, demand, cost), SimpleNamespace(plan=solution.plan, prices=solution.prices))


def test_a_lattice_is_found_among_points_with_ranges():
    rng = np.random.default_rng(1)
    x, y = (rng.permutation(np.indices((36, 36)).reshape(2, -1).T * scale)[:1100] for scale in (0.1, [0.13, 0.07]))
    supply, demand = sf.Between(0, rng.random(1100)), rng.random(1100) / 2
    solution = sf.transport(supply, demand, PointCloud(x, y))
    assert solution.objective == pytest.approx(sf.transport(supply, demand, ot.dist(x, y)).objective, rel=1e-12)
    assert solution.method == "network_simplex" and solution.iterations < 10 * len(x)


@pytest.mark.parametrize("saving", [0, 1e-5])
def test_the_short_check_of_a_sparse_plan_sees_an_arc_that_is_not_in_it(saving):
    """Each point stays where it is, and point 0's price tempts it to its neighbours."""
    problem, ops, prices = sf.Transport(0.1, 0.1, Grid((33, 35))), sf.kernels.backend("numba"), np.zeros(2310)
    prices[[0, 1155]] = 1 + saving
    answer = sf.methods.Answer(Scattered(0.1 * eye_array(1155, format="csr")), prices, prices < 0, np.zeros(()))
    with ops.scope([]):
        verdict = Checker(ops, problem.network(ops), DOUBLE, 1155)._on_few_arcs(answer)
    assert verdict.gap_closed == (saving == 0)


@pytest.mark.parametrize(
    "shape, weight, kind", [((33, 35), 20, "random"), ((33, 35), 0.7, "zeros"), ((11, 10, 10), 2, "tails")]
)
def test_entropic_transport_on_a_grid(shape, weight, kind):
    rng, cost = np.random.default_rng(0), on_grid(shape, 2)
    supply, demand = masses(rng, len(cost), kind), masses(rng, len(cost), kind)[::-1]
    solution, stored = (sf.transport(supply, demand, one, entropy=weight) for one in (Grid(shape), cost))
    assert type(solution.flow).__name__ == "Entropic" and solution.objective == pytest.approx(
        stored.objective, rel=1e-7
    )
    assert sf.certify(stored.problem, SimpleNamespace(plan=solution.plan, prices=solution.prices))
    assert not solution.plan[supply == 0].any() and not solution.plan[:, demand == 0].any()
    assert sf.transport(supply, demand, Grid(shape), entropy=weight, start=solution).iterations < 3
    assert sf.transport(supply, demand, Grid(shape), entropy=weight, max_iterations=2, strict=False).status == "limit"


@pytest.mark.parametrize("count", [30, 1100])
@pytest.mark.parametrize("metric, power", [("cosine", 2), ("cosine", 1), ("minkowski", 1), ("euclidean", 3)])
def test_metrics(metric, power, count):
    x, y = np.random.default_rng(4).normal(size=(2, count, 19))
    cost = ot.dist(x, y, metric, p=1) ** (power / 2 if metric == "cosine" else power)
    cloud, even = PointCloud(x, y, power, metric), np.full(count, 1 / count)
    solution = sf.transport(even, even, cloud)
    assert solution.objective == pytest.approx(exact(even, even, cost)) and sf.certify(solution.problem, solution)
    assert sf.assignment(cloud).to_frame().cost.sum() == pytest.approx(count * solution.objective)


def test_near_points_far_from_the_origin_keep_their_digits():
    x = 1e9 + np.random.default_rng(0).integers(1000, size=(300, 64))
    assert sf.assignment(PointCloud(x, x[::-1] + 2.0**-10)).objective == 300 * 64 * 2.0**-20


@pytest.mark.parametrize(
    "cost, message",
    [
        (Grid((3, 0)), "cost.shape: expected a whole number, 1 or more"),
        (Grid((2**20, 2**20)), "cost.shape: its .* past the limit"),
        (Grid((2, 2), -1), "cost.power"),
        (PointCloud([[1, 0], [0, 0]], [[1, 1]], metric="cosine"), "cost.x: point 1 is at the origin"),
        (PointCloud([1], [1], metric="taxi"), "cost.metric: expected one of"),
    ],
)
def test_bad_costs(cost, message):
    with pytest.raises(sf.InputError, match=message):
        sf.transport(1, 1, cost)


def test_the_sparse_plan_on_a_line_is_read_without_a_dense_one():
    x = np.linspace(0, 1, 1000)
    solutions = [sf.transport(None, None, sf.costs.PointCloud(x, x + 1)) for _ in range(2)]
    assert solutions[0].plan.nnz == 1000
    tracemalloc.start()
    try:
        assert solutions[1].plan.nnz == 1000
        assert tracemalloc.get_traced_memory()[1] < 1000 * 1000
    finally:
        tracemalloc.stop()
