"""Point clouds against their stored matrices."""

import pickle
import tracemalloc
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import optional
import pytest
import scipy.sparse as sp
from devices import DEVICES, host, selected
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

import simdflow as sf
from simdflow.costs import PointCloud
from simdflow.kernels import blocks, computed
from simdflow.kernels.base import Backend
from simdflow.kernels.cuda.backend import CupyBackend
from simdflow.kernels.jax import bands
from simdflow.problems import clouds

ot = optional.module("ot")
torch = optional.module("torch")


@pytest.fixture
def tiny_blocks(monkeypatch):
    """Clouds of over 70,000 cells are computed, in uneven blocks."""

    def blocks_of(shape, cells=None):
        return [(start, min(start + 97, shape[0])) for start in range(0, shape[0], 97)]

    for kind in (Backend, CupyBackend):
        monkeypatch.setattr(kind, "most_stored_cells", 70_000)
    monkeypatch.setattr(bands, "CELLS_ON_A_CPU", 97 * 280)
    for module in (computed, blocks):
        monkeypatch.setattr(module, "blocks_of", blocks_of)


def cloud_of(seed, rows, columns, dimension=2, power=2):
    rng = np.random.default_rng(seed)
    x, y, a, b = (
        rng.random((rows, dimension)),
        rng.normal(size=(columns, dimension)),
        rng.random(rows),
        rng.random(columns),
    )
    a[0] = b[3] = 0
    return a / a.sum(), b / b.sum(), PointCloud(x, y, power), cdist(x, y) ** power


@pytest.mark.parametrize("shape", [(9, 7), (330, 290), (300, 400, 1, 1), (350, 350, 5, 1.5)], ids=str)
def test_exact_transport_and_assignment(shape, tiny_blocks):
    a, b, cloud, cost = cloud_of(0, *shape)
    solution = pickle.loads(pickle.dumps(sf.transport(a, b, cloud)))
    assert sp.issparse(solution.plan) and solution.plan.nnz < sum(cost.shape)
    assert solution.objective == pytest.approx(ot.emd2(a, b, cost), 1e-12) == (solution.plan * cost).sum()
    assert solution.plan.sum(axis=0) == pytest.approx(b, abs=1e-15) and sf.certify(solution.problem, solution)
    for claim, is_proved in ((solution.plan, True), (sp.csr_array(np.outer(a, b)), False), (solution.plan / 2, False)):
        assert sf.certify(solution.problem, SimpleNamespace(plan=claim, prices=solution.prices)).ok == is_proved
    assert sf.transport(a, b, cloud, start=solution).objective == pytest.approx(solution.objective, 1e-12)

    matching = sf.assignment(cloud)
    assert matching.objective == pytest.approx(cost[linear_sum_assignment(cost)].sum(), 1e-12)
    assert matching.to_frame().cost.sum() == pytest.approx(matching.objective) and sf.certify(
        matching.problem, matching
    )
    assert not sf.certify(matching.problem, SimpleNamespace(columns=matching.columns[::-1], prices=matching.prices))


def test_ranges_limits_and_totals_that_differ(tiny_blocks):
    a, b, cloud, cost = cloud_of(1, 300, 280)
    for supply, demand in ((sf.Between(0, 2 * a), b), (a, sf.Between(b / 2, np.inf))):
        assert sf.transport(supply, demand, cloud).objective == pytest.approx(
            sf.transport(supply, demand, cost).objective
        )
    with pytest.raises(sf.InfeasibleError, match="supply totals 2, but demand totals 1"):
        sf.transport(2 * a, b, cloud)
    assert sf.assignment(cloud, max_iterations=5, strict=False).status == "limit"
    by_name = sf.transport(a, b, cloud, method="pmd", tol=1e-4)
    assert by_name.method == "pmd" and by_name.objective == pytest.approx(sf.transport(a, b, cost).objective, 1e-3)


@pytest.mark.parametrize("method", ["auto", pytest.param("dual_newton", marks=pytest.mark.slow)])
def test_entropy(method, tiny_blocks):
    a, b, cloud, cost = cloud_of(2, 300, 280)
    solution = sf.transport(a, b, cloud, entropy=0.2, method=method)
    assert isinstance(solution.flow, computed.Computed) and sf.certify(solution.problem, solution)
    wanted = ot.sinkhorn(a + 1e-30, b + 1e-30, cost, 0.2, stopThr=1e-13)
    np.testing.assert_allclose(solution.plan, wanted, rtol=1e-5, atol=1e-14)


@pytest.mark.slow
def test_no_matrix_is_stored_past_the_budget(monkeypatch):
    monkeypatch.setattr("simdflow.thresholds.STORED_CLOUD_CELLS", 1 << 20)
    a, b, cloud, _ = cloud_of(3, 4000, 4000)
    for entropy in (0, 1.0):
        sf.transport(
            a[:1100], sf.Between(0, 1), PointCloud(cloud.x[:1100], cloud.y[:1100]), entropy=entropy
        )  # compiles
        tracemalloc.start()
        sf.transport(a, b, cloud, entropy=entropy)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert peak < 0.6 * 8 * 4000**2


def test_gradients_in_the_points():
    """With squared distances, a point's gradient is twice its mass times its offset from where that goes."""
    a, b, cloud, _ = cloud_of(4, 6, 5)
    pulls = 2 * (cloud.x[:5] - cloud.y[sf.assignment(PointCloud(cloud.x[:5], cloud.y)).columns])
    by_jax = jax.jit(jax.grad(lambda x: sf.assignment(PointCloud(x, cloud.y)).objective))(cloud.x[:5])
    np.testing.assert_allclose(by_jax, pulls, rtol=1e-4)
    x = torch.tensor(cloud.x, requires_grad=True)
    solution = sf.transport(a, b, PointCloud(x, cloud.y))
    solution.objective.backward()
    np.testing.assert_allclose(x.grad, 2 * (a[:, None] * cloud.x - solution.plan.numpy() @ cloud.y), atol=1e-12)


@pytest.mark.slow
def test_transport_under_jit_has_a_gradient_even_where_points_coincide():
    a, b, cloud, _ = cloud_of(4, 6, 5, power=1)
    cloud.x[1] = cloud.y[1]

    def value(x):
        return sf.transport(a, b, PointCloud(x, cloud.y, 1), entropy=0.3).objective

    way = np.random.default_rng(0).normal(size=(6, 2)) * 1e-4
    slope = np.asarray(jax.jit(jax.grad(value))(cloud.x))
    assert (slope * way).sum() == pytest.approx((value(cloud.x + way) - value(cloud.x - way)) / 2, 1e-2)


def test_exact_solves_of_jax_points_and_their_gradients(tiny_blocks):
    a, b, cloud, cost = cloud_of(5, 300, 280)
    x, y, wanted = jnp.asarray(cloud.x), jnp.asarray(cloud.y), sf.transport(a, b, cost)
    solution = sf.transport(a, b, PointCloud(x, y))
    assert isinstance(solution.prices, jax.Array) and isinstance(solution.plan, jax.Array)
    assert sp.issparse(solution.flow.matrix)
    assert solution.backend == "numba" and solution.status == "optimal" and sf.certify(solution.problem, solution)
    by_x, by_a = jax.grad(lambda x, a: sf.transport(a, b, PointCloud(x, y)).objective, (0, 1))(x, jnp.asarray(a))
    np.testing.assert_allclose(by_x, 2 * (a[:, None] * cloud.x - wanted.plan @ cloud.y), atol=1e-5)
    assert np.ptp((by_a - wanted.potentials[0])[1:]) < 1e-4
    rows, pulls = sf.assignment(cost).rows, jax.grad(lambda y: sf.assignment(PointCloud(x, y)).objective)(y)
    np.testing.assert_allclose(pulls, 2 * (cloud.y - cloud.x[rows]), atol=1e-5)
    with pytest.raises(sf.InfeasibleError, match="supply totals 2"):
        sf.transport(2 * a, b, PointCloud(x, y))


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", "dual_newton"])
def test_entropy_on_jax(method, tiny_blocks):
    a, b, cloud, cost = cloud_of(2, 300, 280)
    cloud = PointCloud(jnp.asarray(cloud.x), cloud.y)
    solution = sf.transport(a, b, cloud, entropy=0.2, method=method, backend="jax")
    assert isinstance(solution.flow, bands.Banded) and sf.certify(solution.problem, solution)
    np.testing.assert_allclose(solution.plan, sf.transport(a, b, cost, entropy=0.2).plan, rtol=1e-2, atol=1e-9)
    if method == "auto":
        with pytest.raises(sf.InfeasibleError, match="supply totals 2"):
            sf.transport(2 * a, b, cloud, entropy=0.2)


@pytest.mark.slow
def test_gradients_of_a_computed_plan_are_those_of_finite_differences(tiny_blocks):
    a, b, cloud, _ = cloud_of(6, 300, 280)
    rng = np.random.default_rng(0)
    marks, data = rng.normal(size=(300, 280)), (cloud.x, a, np.float64(0.3))
    ways = rng.normal(size=(300, 2)), a * (np.arange(300) - a @ np.arange(300)) / 300, 0.2

    def figures(x, a, entropy):
        solution = sf.transport(a, sf.Between(b / 2, 2 * b), PointCloud(x, cloud.y), entropy=entropy, tol=1e-11)
        return solution.objective + 3 * (solution.plan * marks).sum() + solution.potentials[0][1:].mean()

    with jax.enable_x64(True):
        slopes = jax.jit(jax.grad(figures, (0, 1, 2)))(*data)
    for k, way in enumerate(ways):
        up, down = (figures(*data[:k], data[k] + step * way, *data[k + 1 :]) for step in (1e-5, -1e-5))
        assert (np.asarray(slopes[k]) * way).sum() == pytest.approx((up - down) / 2e-5, 1e-3)


@pytest.mark.slow
def test_a_batch_of_computed_plans(tiny_blocks):
    a, b, cloud, cost = cloud_of(7, 300, 280)
    found = jax.jit(jax.vmap(lambda weight: sf.transport(a, b, cloud, entropy=weight)))(jnp.array([0.5, 2.0]))
    assert (found.status == "optimal").all()
    np.testing.assert_allclose(found.plan[1], sf.transport(a, b, cost, entropy=2.0).plan, rtol=1e-2, atol=1e-9)


@pytest.mark.slow
def test_a_jitted_gradient_between_20000_points_needs_no_matrix():
    points = jax.ShapeDtypeStruct((20_000, 2), np.float32)
    slope = jax.jit(jax.grad(lambda x, y: sf.transport(1.0, 1.0, PointCloud(x, y), entropy=0.1).objective))
    assert slope.lower(points, points).compile().memory_analysis().temp_size_in_bytes < 20_000**2 * 4 / 4


@pytest.mark.parametrize(
    ("x", "power", "data", "words"),
    [
        ([[0, np.nan]], 2, {}, "cost.x: point 0 is not finite"),
        ([[0, 1e200]], 2, {}, "costs overflow"),
        ([[0, 1, 2]], 2, {}, r"shapes \(1, 3\) and \(1, 2\)"),
        ([[0, 1]], 0, {}, "cost.power"),
        ([[0, 1]], 2, {"upper": 3}, "upper: it cannot go with a PointCloud"),
        ([[0, 1]], 2, {"entropy": -1}, "negative"),
    ],
)
def test_bad_input(x, power, data, words):
    with pytest.raises(sf.InputError, match=words):
        sf.transport(1, 1, PointCloud(x, [[1, 1]], power), **data)


@pytest.mark.parametrize("entropy", [0, 0.3])
@pytest.mark.parametrize("name", ["numpy", *DEVICES[1:]])
def test_each_eager_back_end_computes_the_costs(tiny_blocks, monkeypatch, name, entropy):
    a, b, cloud, cost = cloud_of(2, 300, 240)
    expected = sf.transport(a, b, cost, entropy=entropy)
    monkeypatch.setattr(clouds, "stored", None)
    with selected(name) as ops:
        there = PointCloud(ops.asarray(cloud.x), ops.asarray(cloud.y))
        solution = sf.transport(ops.asarray(a), ops.asarray(b), there, entropy=entropy, backend=ops.name, tol=1e-6)
        assert isinstance(solution.flow, computed.Computed) and solution.backend == ops.name
        assert solution.objective == pytest.approx(expected.objective, 1e-5) and sf.certify(solution.problem, solution)
        np.testing.assert_allclose(
            host(solution.plan) if entropy or name != "numpy" else solution.plan.toarray(), expected.plan, atol=1e-6
        )
        if not entropy:
            rows, columns = linear_sum_assignment(cost)
            assert (host(sf.assignment(there, backend=ops.name).columns)[rows] == columns).all()


@pytest.mark.slow
def test_xla_generates_the_columns_of_a_computed_cost(tiny_blocks, monkeypatch):
    a, b, cloud, cost = cloud_of(2, 300, 240)
    expected = sf.transport(a, b, cost)
    monkeypatch.setattr(clouds, "stored", None)
    solution = sf.transport(a, b, cloud, backend="jax")
    assert (solution.method, solution.backend) == ("interior_point", "jax")
    np.testing.assert_allclose(solution.plan.toarray(), expected.plan, atol=1e-9)
    assert sf.certify(solution.problem, solution)


@pytest.mark.slow
def test_a_mesh_shares_out_the_computed_costs(tiny_blocks, monkeypatch):
    a, b, cloud, cost = cloud_of(3, 500, 280)  # six bands, of which the last overlaps, on four devices
    expected = sf.transport(a, b, cost, entropy=0.3)
    monkeypatch.setattr(clouds, "stored", None)
    solution = sf.transport(a, b, cloud, entropy=0.3, mesh=jax.sharding.Mesh(jax.devices(), "devices"))
    assert isinstance(solution.flow, computed.Computed) and sf.certify(solution.problem, solution)
    assert float(solution.objective) == pytest.approx(expected.objective, 1e-7)


@pytest.mark.parametrize("entropy", [0.0, 0.3])
def test_a_backward_pass_in_pytorch_needs_no_matrix(tiny_blocks, monkeypatch, entropy):
    from simdflow.interop.torch import results as tensors

    def gradients(cost_of):
        leaves = [
            torch.tensor(part, requires_grad=True) for part in (cloud.x, cloud.y, *[np.array(entropy)] * bool(entropy))
        ]
        solution = sf.transport(a, b, cost_of(*leaves[:2]), entropy=leaves[2] if entropy else 0)
        return torch.autograd.grad(solution.objective, leaves)

    a, b, cloud, _ = cloud_of(4, 300, 240)
    sizes, between = [], tensors.between
    monkeypatch.setattr(tensors.cloud_plans, "blocks_of", computed.blocks_of)
    monkeypatch.setattr(tensors, "between", lambda *given: sizes.append((found := between(*given)).numel()) or found)
    for found, expected in zip(
        gradients(PointCloud), gradients(lambda x, y: ((x[:, None] - y) ** 2).sum(-1)), strict=True
    ):
        np.testing.assert_allclose(found, expected, atol=1e-7)
    assert bool(sizes) == bool(entropy) and max(sizes, default=0) < 300 * 240 / 3
