"""The solvers that store nothing for each pair of points, against the same problems as matrices."""

import io
import os
from types import SimpleNamespace

import numpy as np
import optional
import pytest
import virtual_gpu
from cloud_cases import MARGINALS, METRICS, SHAPES, draw, marginals_of, points_of
from devices import host, selected
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist
from scipy.special import logsumexp

import simdflow as sf
from simdflow.costs import PointCloud
from simdflow.kernels.computed import Entropic, Metric, Scattered
from simdflow.kernels.numba.distances import Distances
from simdflow.problems import clouds
from simdflow.proof.network import boxes

pytestmark = pytest.mark.usefixtures("few_stored")
SEEDS = range(int(os.getenv("SIMDFLOW_TEST_SEEDS", len(SHAPES))))


@pytest.mark.parametrize("kind", MARGINALS)
def test_an_exact_plan_is_that_of_the_matrix(kind, vouched):
    for seed in SEEDS if kind not in ("quadratic", "entropy") else SEEDS[::4]:
        marginals, cloud, cost = draw(seed, kind)
        vouched.clear()
        found = sf.transport(**marginals, cost=cloud)
        assert vouched[-1] is not None and isinstance(found.flow, Scattered), seed
        right = sf.transport(**marginals, cost=cost)
        assert found.objective == pytest.approx(right.objective, rel=1e-7, abs=1e-12 * cost.max()), seed
        assert found.transport_cost == pytest.approx((found.plan * cost).sum(), abs=1e-12 * cost.max())
        assert sf.certify(found.problem, found), seed
        assert kind != "whole" or np.array_equal(found.plan.data, found.plan.data.round())


@pytest.mark.parametrize("kind", MARGINALS)
def test_an_entropic_plan_is_that_of_the_matrix(kind, vouched):
    for seed in SEEDS:
        marginals, cloud, cost = draw(seed, kind)
        weight = np.ptp(cost) * (0.1, 0.01)[seed % 3 == 0]
        vouched.clear()
        found = sf.transport(**marginals, cost=cloud, entropy=weight)
        assert vouched[-1] is not None and isinstance(found.flow, Entropic), seed
        right = sf.transport(**marginals, cost=cost, entropy=weight)
        assert found.objective == pytest.approx(right.objective, rel=1e-6, abs=1e-7 * weight), seed
        assert found.plan == pytest.approx(right.plan, abs=1e-3 * right.plan.max() + 1e-10), seed
        assert found.transport_cost == pytest.approx((found.plan * cost).sum(), rel=1e-8)
        assert sf.certify(found.problem, found), seed
        assert sf.certify(right.problem, SimpleNamespace(plan=found.plan, prices=found.prices, supply=found.supply)), (
            seed
        )


@pytest.mark.parametrize("shape", SHAPES)
def test_an_assignment_is_scipy_s(shape):
    rng = np.random.default_rng(0)
    for rows, columns in ((200, 200), (90, 140), (140, 90)):
        x, y = points_of(shape, rng, rows), points_of(shape, rng, columns)
        found, cost = sf.assignment(PointCloud(x, y)), cdist(x, y) ** 2
        assert found.objective == pytest.approx(cost[linear_sum_assignment(cost)].sum(), rel=1e-9, abs=1e-12)
        assert sf.certify(found.problem, found)


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize(("power", "metric"), METRICS[:-1])
def test_each_search_and_sweep_is_brute_force_s(shape, power, metric):
    rng = np.random.default_rng(1)
    x, y = points_of(shape, rng, 150), points_of(shape, rng, 333)
    norm = PointCloud(x, y, power, metric).norm
    cost = (abs(x[:, None] - y) ** norm.order).sum(-1) ** (power / norm.order)
    costs = Distances(x, y, norm)
    prices = -cost[0] + np.ptp(cost) * 1e-3 * rng.random(len(y))
    values = np.sort(cost + prices, axis=1)
    rounding = 1e-12 * cost.max()
    assert costs.whole() == pytest.approx(cost, rel=1e-12) and costs.least(prices, 5)[0] == pytest.approx(
        values[:, :5], abs=rounding
    )
    if x.shape[1] < 5:
        is_raised = rng.random(len(x)) < 0.5
        bars = values[:, 0] + np.where(is_raised, rounding, -rounding)
        assert np.array_equal(boxes._is_undercut(costs, prices, bars), is_raised)
    weight, masses = 1e-3 * np.ptp(cost), rng.random(len(x))
    least = -weight * logsumexp(-(cost + prices) / weight, axis=1)
    taken = masses @ np.exp((least[:, None] - cost - prices) / weight)
    for accuracy in (1e-3, 1e-9, 1e-9):  # The last starts from the sweep before it.
        swept = costs.sweep(prices, weight, accuracy, masses)
        assert swept.least == pytest.approx(least, abs=4 * accuracy * weight)
        assert swept.taken == pytest.approx(taken, rel=4 * accuracy, abs=accuracy * taken.mean())


def test_near_points_in_many_dimensions_lose_no_digits():
    rng = np.random.default_rng(0)
    x = 1e3 * rng.normal(size=(60, 40))
    y = x[::-1] + 1e-6 * rng.normal(size=x.shape)
    right = ((x[::-1] - y) ** 2).sum(1)[::-1]
    costs = Distances(x, y, Metric(2))
    assert costs.least(np.zeros(60), 1)[0][:, 0] == pytest.approx(right, rel=1e-12, abs=0)
    assert costs.whole().min(1) == pytest.approx(right, rel=1e-12, abs=0)
    assert sf.transport(1, 1, PointCloud(x, y)).objective == pytest.approx(right.sum(), rel=1e-9, abs=0)


@pytest.mark.parametrize("kind", ["fixed", "partial", "linear"])
@pytest.mark.parametrize("seed", [0, 8])
def test_a_plan_that_is_best_only_among_some_routes_is_refused(kind, seed):
    marginals, cloud, cost = draw(seed, kind)
    found = sf.transport(**marginals, cost=cloud)
    row, column = np.unravel_index(found.plan.argmax(), cost.shape)
    cost[row, column] = np.inf
    other = sf.transport(**marginals, cost=cost)
    claim = SimpleNamespace(plan=type(found.plan)(other.plan), prices=other.prices)
    assert other.objective > found.objective * (1 + 1e-6) and not sf.certify(found.problem, claim)
    assert sf.certify(found.problem, SimpleNamespace(plan=found.plan, prices=found.prices))


def test_an_entropic_claim_must_be_about_this_problem():
    marginals, cloud, _ = draw(0, "fixed")
    found = sf.transport(**marginals, cost=cloud, entropy=0.5)
    moved = PointCloud(cloud.x * 1.01, cloud.y, cloud.power, "euclidean")
    for changes in ({"entropy": 0.51}, {"cost": moved}, {"supply": marginals["supply"][::-1]}):
        assert not sf.certify(found.problem.replace(**changes), found)
    assert not sf.certify(found.problem, found.restate(objective=1.01 * found.objective))


@pytest.mark.parametrize("entropy", [0, 0.3])
def test_limits_progress_starts_threads_and_files(entropy, monkeypatch):
    rng = np.random.default_rng(0)
    given = {
        "supply": None,
        "demand": None,
        "cost": PointCloud(rng.random((2600, 2)), rng.random((2500, 2)) * 3),
        "entropy": entropy,
    }
    rows = []
    found = sf.transport(**given, progress=rows.append)
    assert rows[0]["iteration"] == 0 and rows[-1]["objective"] == found.objective
    for limit in ({"max_iterations": 2}, {"time_limit": 0}):
        with pytest.raises(sf.LimitError, match="stopped at the") as stopped:
            sf.transport(**given, **limit)
        assert stopped.value.solution.apply(np.ones(2500)) == pytest.approx(1 / 2600)
    again = sf.transport(**given, start=found)
    assert again.objective == pytest.approx(found.objective) and (not entropy or again.iterations < 3)
    found.save(file := io.BytesIO())
    assert file.tell() < 1e6 and sf.certify((loaded := sf.load(file)).problem, loaded)
    assert loaded.apply(given["cost"].y) == pytest.approx(found.apply(given["cost"].y))
    monkeypatch.setenv("SIMDFLOW_THREADS", "3")
    assert np.array_equal(sf.transport(**given).prices, found.prices)


def test_a_plan_that_is_nearly_a_matching_takes_few_sweeps():
    rng = np.random.default_rng(0)
    wide, flat = rng.normal(size=(300, 24)), rng.random((300, 3))
    for x, y, weight in ((wide, wide[::-1] + 0.5, 2.0), (flat, flat, 1e-3)):
        assert sf.transport(None, None, PointCloud(x, y), entropy=weight, max_iterations=150).method == "row_action"


def test_totals_that_clash_and_nothing_to_ship():
    marginals, cloud, _ = draw(0, "fixed")
    for entropy in (0, 1.0):
        with pytest.raises(sf.InfeasibleError, match="supply totals 2"):
            sf.transport(2 * marginals["supply"], marginals["demand"], cloud, entropy=entropy)
    assert sf.transport(0, 0, cloud).objective == 0
    with pytest.raises(sf.InfeasibleError) as error:
        sf.transport(*(sf.Between(0, side) for side in marginals.values()), cloud, total=1.5)
    assert sf.certify(error.value.solution.problem, error.value.solution)


def test_a_plan_that_cannot_fit_points_to_apply(monkeypatch):
    marginals, cloud, _ = draw(0, "fixed")
    found = sf.transport(**marginals, cost=cloud, entropy=1.0)
    monkeypatch.setattr("simdflow.size.memory", lambda: 1000)
    with pytest.raises(sf.InputError, match=r"plan: its .* cells need .* Use `apply`"):
        found.plan  # noqa: B018


@pytest.mark.parametrize(
    ("axes", "power", "dtype"),
    [(3, 1, np.float64), (64, 2, np.float32), pytest.param(70, 2, np.float64, marks=pytest.mark.slow)],
)
def test_a_device_s_sweep_is_the_host_s_and_reads_little(axes, power, dtype):
    rng = np.random.default_rng(0)
    x, y, prices = (rng.random(shape).astype(dtype) / axes**0.5 for shape in ((256, axes), (250, axes), 250))
    accuracy, values = 1e3 * float(np.finfo(dtype).eps), rng.random((250, 5))
    right = Distances(x, y, Metric(power)).sweep(prices, 0.05, 0, np.ones(256), values=values)
    with selected("cupy") as ops:
        costs = clouds.computed(PointCloud(ops.asarray(x), ops.asarray(y), power))
        for found, wanted in zip(costs.sweep(prices, 0.05, accuracy, np.ones(256), values=values), right, strict=True):
            assert found == pytest.approx(wanted, rel=accuracy, abs=accuracy)
        if virtual_gpu.is_installed and axes == 64:
            with virtual_gpu.exact():
                work = virtual_gpu.Work()
                swept = costs.sweep(prices, 0.05, accuracy, np.ones(256))
            assert swept.taken == pytest.approx(right.taken, rel=accuracy) and 2 < work["traffic"] / (256 * 250) < 8


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "kind", "entropy"),
    [("cupy", "fixed", 0), ("cupy", "partial", 0), ("cupy", "entropy", 0.5), ("jax", "fixed", 0)],
)
def test_a_device_runs_the_same_schemes(name, kind, entropy):
    optional.require(name)
    rng = np.random.default_rng(0)
    rows, columns = 150, 130
    marginals = marginals_of(kind, rng, rows, columns)
    x, y = rng.random((rows, 2)), rng.random((columns, 2))
    right = sf.transport(**marginals, cost=PointCloud(x, y), entropy=entropy)
    with selected(name) as ops:
        found = sf.transport(
            **marginals, cost=PointCloud(ops.asarray(x), ops.asarray(y)), entropy=entropy, backend=name
        )
        assert (found.method, found.backend) == ("row_action" if entropy else "interior_point", name)
        assert float(found.objective) == pytest.approx(right.objective, rel=1e-7) and sf.certify(found.problem, found)
        assert host(found.apply(y)) == pytest.approx(right.apply(y), abs=1e-6)
        assert type(found.plan) is type(found.prices)
