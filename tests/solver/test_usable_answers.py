"""What users read is as right as the objective: flows, small costs, gradients, and a failure that shows."""

import os
import stat
import subprocess
import sys

import gains
import jax
import jax.numpy as jnp
import numpy as np
import optional
import pytest
import scipy.sparse as sp

import simdflow as sf
from simdflow.compat import pot

torch = optional.module("torch")


def grid(side):
    node = np.arange(side * side).reshape(side, side)
    a, b = np.r_[node[:, :-1].ravel(), node[:-1].ravel()], np.r_[node[:, 1:].ravel(), node[1:].ravel()]
    return np.r_[a, b], np.r_[b, a]


def with_free_links(seed):
    """Half of a grid's two-way links cost nothing."""
    rng, (tail, head) = np.random.default_rng(seed), grid(4)
    paid, supply = np.tile(rng.random(tail.size // 2) < 0.5, 2) * 1.0, rng.permutation(np.r_[10, -10, np.zeros(14)])
    return tail, head, paid, supply


def circles(tail, head, flow):
    used = sp.coo_array((np.ones((flow > 1e-9).sum()), (tail[flow > 1e-9], head[flow > 1e-9])), (16, 16))
    return sp.csgraph.connected_components(used, connection="strong")[0] < 16


@pytest.mark.parametrize("method", ["auto", "pmd", "alternating_step"])
def test_no_flow_circles_on_free_links(method):
    for seed in range(8):
        tail, head, paid, supply = with_free_links(seed)
        cost = {"cost": sf.costs.Power(paid, paid / 1e3, 5)} if seed % 2 else {"cost": paid, "quadratic": paid}
        found = sf.min_cost_flow(
            tail, head, supply=supply, **cost, method=method, backend=None if method == "auto" else "numpy"
        )
        assert not circles(tail, head, found.flow * (paid == 0)) and sf.certify(found.problem, found)


@pytest.mark.slow
def test_no_flow_circles_under_a_trace():
    tail, head, *_ = with_free_links(0)
    solve = jax.jit(lambda paid, supply: sf.min_cost_flow(tail, head, paid, supply, quadratic=paid))
    for seed in range(8):
        found = solve(*(data := with_free_links(seed)[2:]))
        assert found.status == "optimal" and not circles(tail, head, np.asarray(found.flow) * (data[0] == 0))


def matched(cost, **options):
    columns = sf.assignment(cost, **options).columns
    return (columns[:, None] == np.arange(cost.shape[1])) * 1.0


@pytest.mark.parametrize(
    "plan_of",
    [
        lambda cost: sf.transport(cost.shape[1] / 4, cost.shape[0] / 4, cost).plan,
        matched,
        lambda cost: matched(-cost, maximize=True),
        lambda cost: matched(sp.csr_array(cost)),
    ],
    ids=["transport", "assignment", "scores", "sparse"],
)
@pytest.mark.parametrize("tiers", [1, 2, 50])
def test_a_paid_big_m_spoils_no_small_cost(tiers, plan_of):
    for seed, shape in enumerate([(12, 12), (12, 12), (60, 50), (190, 200)]):
        rng = np.random.default_rng(seed)
        small, is_big = rng.integers(1, 1000, shape) / 8, rng.random(shape) < 1 - 2 / shape[0]
        big = rng.integers(1, tiers + 1, shape)
        totals = [(plan_of(np.where(is_big, big * m, small)) * small)[~is_big].sum() for m in (2.0**24, 2.0**60)]
        assert totals[0] == totals[1]


def test_several_big_costs_of_staying_single_spoil_no_small_cost():
    for seed in range(20):
        rng = np.random.default_rng(seed)
        cost, single = rng.integers(1, 1000, (9, 5)) / 8, rng.integers(1, 3, 9)
        totals = [(matched(cost, unmatched_cost=single * m) * cost).sum() for m in (2.0**24, 2.0**60)]
        assert totals[0] == totals[1]


@pytest.mark.parametrize("kind", ["quadratic", "mixed", "power", "gains", "entropy"])
def test_a_paid_big_m_spoils_no_convex_flow(kind):
    for seed in range(1, 4):
        rng, (tail, head) = np.random.default_rng(seed), np.indices((12, 12)).reshape(2, -1)
        small, is_big, weight = 10 * rng.random(144), rng.random(144) < 0.8, rng.uniform(0.5, 1, 144)
        supply, flows = np.repeat([5.0, -5], 12), []
        terms = {"quadratic": weight * (kind != "power") * (rng.random(144) < (0.5 if kind == "mixed" else 1))}
        if kind == "gains":
            supply, terms["gain"] = (
                sf.Between(supply.clip(max=0), np.maximum(supply, 1.2 * supply)),
                np.where(is_big, 1, 0.95),
            )
        for m, tol in ((1e5, 1e-12), (1e12, None), (1e18, None)):
            cost = np.where(is_big, m, small)
            if kind == "entropy":
                flows.append(sf.transport(5.0, 5.0, cost.reshape(12, 12), entropy=1.0, tol=tol).flow.ravel())
            else:
                cost = sf.costs.Power(cost, weight, 3) if kind == "power" else cost
                flows.append(sf.min_cost_flow(tail, head + 12, cost, supply, **terms, tol=tol).flow)
        assert abs(np.diff(flows, axis=0))[:, ~is_big].max() < 1e-2


def scrambled(value):
    if sp.issparse(value):
        value.data[::2] = 0
        value.eliminate_zeros()
    elif isinstance(value, sf.costs.PointCloud):
        scrambled(value.x), scrambled(value.y)
    elif isinstance(value, np.ndarray):
        value[...] = value[::-1] + 10**6


def test_a_solution_does_not_change_with_its_inputs():
    rng, net = np.random.default_rng(0), sf.generate.netgen(20)
    calls = [
        (sf.min_cost_flow, [np.array(getattr(net, name)) for name in ("tail", "head", "cost", "supply")]),
        (sf.max_flow, [np.array(net.tail), np.array(net.head), np.array(net.upper), 0, 19]),
        (sf.transport, [np.ones(5), np.ones(5), sp.csr_array(rng.random((5, 5)))]),
        (sf.balance, [sp.csc_array(rng.random((5, 5))), np.ones(5), np.ones(5)]),
        (sf.transport, [1, 1, sf.costs.PointCloud(*rng.random((2, 9, 2)))]),
        *(
            (sf.assignment, [cost])
            for cost in (rng.random((5, 5)), rng.random((90, 80)), sp.csr_array(rng.random((5, 5))))
        ),
    ]
    for call, data in calls:
        expected, found = call(*data).to_frame(), call(*data)
        for value in data:
            scrambled(value)
        assert found.to_frame().equals(expected)


@pytest.mark.slow
@pytest.mark.parametrize("terms", [{}, {"quadratic": 1.0}], ids=str)
def test_a_failed_traced_solve_is_nan_in_every_result_and_gradient(terms):
    def results(cost, supply):
        found = sf.min_cost_flow([0, 1, 1], [1, 2, 0], cost, supply, upper=jnp.array([np.inf, 5, np.inf]), **terms)
        return found.objective, found.bound, found.flow[0], found.prices[0], found.supply[0]

    costs = jnp.array([[1.0, 2, 1], [1, 2, 1], [1, np.nan, 1], [1, 2, -3 if not terms else np.nan]])
    supplies = jnp.array([[4.0, 0, -4], [9, 0, -9], [4, 0, -4], [4, 0, -4]])
    both = jax.jit(jax.vmap(lambda *data: (results(*data), jax.jacrev(results, (0, 1))(*data))))
    for leaf in jax.tree.leaves(both(costs, supplies)):
        assert np.isfinite(leaf[0]).all() and np.isnan(leaf[1:]).all()


def test_a_failed_traced_assignment_is_nan():
    costs = jnp.array([[[1.0, 2], [2, 1]], [[1, np.inf], [2, np.inf]]])
    found, slopes = jax.jit(
        jax.vmap(lambda cost: (sf.assignment(cost).prices, jax.grad(lambda c: sf.assignment(c).objective)(cost)))
    )(costs)
    assert np.isfinite(found[0]).all() and np.isnan(found[1]).all() and np.isnan(slopes[1]).all()
    assert slopes[0].tolist() == [[1, 0], [0, 1]]


@pytest.mark.slow
def test_a_linear_plan_and_its_potentials_have_their_gradients():
    rng = np.random.default_rng(0)
    cost, weight, way = rng.random((3, 5, 5))
    supply, demand = (mass / mass.sum() for mass in rng.random((2, 5)) + 0.2)

    def loss(step):
        found = sf.transport(supply + step * (way[0] - way[0].mean()), demand, cost + step * way)
        return (found.plan * weight).sum() + (found.prices - found.prices[0]) @ weight[:2].ravel()

    assert float(jax.jit(jax.grad(loss))(0.0)) == pytest.approx((loss(1e-6) - loss(-1e-6)) / 2e-6, rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["flow", "plan"])
def test_float32_gradients_are_within_two_per_cent(kind):
    rng, (tail, head) = np.random.default_rng(1), grid(20)
    shape = (tail.size,) if kind == "flow" else (30, 30)
    costs, weight = np.logaddexp(0, rng.normal(size=(16, *shape))) + 0.05, rng.normal(size=shape)

    def flow(cost, **options):
        if kind == "plan":
            return sf.transport(1.0, 1.0, cost, quadratic=1.0, **options).plan
        return sf.min_cost_flow(tail, head, cost, np.r_[1.0, np.zeros(398), -1], upper=1, quadratic=1.0, **options).flow

    slopes = jax.jit(jax.vmap(jax.grad(lambda cost: (flow(cost) * weight).sum())))(jnp.asarray(costs))
    for cost, slope in zip(costs, np.asarray(slopes), strict=True):
        right = (flow(cost + 1e-6 * weight, tol=1e-13) - flow(cost - 1e-6 * weight, tol=1e-13)) / 2e-6
        assert np.linalg.norm(slope - right) < 0.02 * np.linalg.norm(right)


@pytest.fixture
def _on_cpu():
    with jax.default_device(jax.devices("cpu")[0]):
        yield


@pytest.mark.slow
@pytest.mark.usefixtures("_on_cpu")
def test_traced_linear_solves_on_a_cpu_are_exact_and_hold_no_callback_for_cuda():
    rng, (tail, head) = np.random.default_rng(0), grid(12)
    supply = np.r_[1.0, np.zeros(142), -1]
    solve = jax.jit(lambda cost: sf.min_cost_flow(tail, head, cost, supply, upper=0.6))
    for cost in np.exp(4 * rng.normal(size=(6, tail.size))).astype(np.float32):
        found, expected = solve(cost), sf.min_cost_flow(tail, head, cost, supply, upper=0.6).objective
        assert (found.method, found.backend) == ("auto", "numba")
        assert found.status == "optimal" and float(found.objective) == pytest.approx(expected, rel=1e-6)
    with jax.enable_x64(True):
        wide = cost.astype(float) + 1e-9
        assert float(solve(wide).objective) == pytest.approx(
            sf.min_cost_flow(tail, head, wide, supply, upper=0.6).objective, rel=1e-14
        )
    objective = jax.jit(lambda cost: solve(cost).objective)
    assert "custom_call" not in jax.export.export(objective, platforms=["cuda"])(cost).mlir_module()


def test_pytorch_raises_for_a_gradient_that_is_not_known():
    cost, masses = torch.rand(3, 3, generator=torch.Generator().manual_seed(0)).requires_grad_(), torch.ones(3)
    linear = sf.transport(masses, masses, cost)
    tied = sf.min_cost_flow(
        [0, 0, 0], [1, 1, 1], cost[0, 0] * torch.ones(3), [9, -9], quadratic=[0, 0, 1], lower=[1, 1, 0], upper=8
    )
    for result in (tied.flow, sf.assignment(cost).potentials[0]):
        with pytest.raises(NotImplementedError, match="detach"):
            (result.sum() + cost.sum()).backward()
    cost.grad = None
    (linear.plan * cost).sum().backward()  # linear costs do not move the plan
    assert torch.equal(cost.grad, linear.plan.float())


def test_a_drop_in_never_gives_zero_for_a_failure():
    for seed in range(40):
        rng = np.random.default_rng(seed)
        sides = [mass / mass.sum() for mass in (rng.random(3), rng.random(7))]
        a, b = (side.astype(rng.choice([np.float64, np.float32, np.float16])) for side in sides)
        cost = np.add.outer(np.arange(3.0), np.arange(7.0))
        assert pot.emd2(a, b, cost) == pytest.approx(sides[0] @ np.arange(3) + sides[1] @ np.arange(7), rel=5e-3)
    with pytest.warns(UserWarning, match="infeasible"):
        assert np.isnan(pot.emd2(a, b, np.full((3, 7), np.inf)))


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", "auction", "shortest_path"])
def test_pixels_as_points(method):
    pixels = np.indices((33, 33)).reshape(2, -1).T
    cloud = sf.costs.PointCloud(pixels, pixels + np.array([1, 0]))  # a translation is optimal for squared distances
    assert sf.assignment(cloud, method=method).objective == pytest.approx(33**2)
    assert method == "auction" or sf.transport(1, 1, cloud, method=method).objective == pytest.approx(33**2)


def test_weighted_squares_on_large_entries():
    for seed in (27, 145, 182, *range(12)):
        rng = np.random.default_rng(seed)
        old = np.round(10 ** rng.uniform(0, 8, (8, 6))) * ((rng.random((8, 6)) < 0.4) | np.eye(8, 6, dtype=bool))
        new = np.round(rng.random((8, 6)) * 10) * (rng.random((8, 6)) < 0.5) * (old > 0)
        found = sf.balance(old, new.sum(1), new.sum(0), divergence="quadratic", backend="numpy")
        assert found.objective <= ((new - old) ** 2 / np.maximum(old, 1)).sum() * (1 + 1e-8)


@pytest.mark.parametrize(("family", "seeds"), [("linear", (994, 1341, 1442, 2859)), ("quadratic", (5, 57, 59, 77))])
def test_gains_within_a_millionth_of_one(family, seeds):
    for seed in (*seeds, *range(20)):
        found = sf.solve(gains.extreme("nearest", family, seed), strict=False)
        assert sf.certify(found.problem, found), seed


def test_long_integer_bounds_stay_exact_beside_an_infinite_range():
    for seed in range(10):
        upper = 2**57 + np.random.default_rng(seed).integers(1, 16, 3)
        found = sf.min_cost_flow([0] * 3, [1] * 3, [-1, -2, 1], sf.Between([0, -np.inf], [np.inf, 0]), upper=upper)
        assert found.objective == -int(upper[0]) - 2 * int(upper[1])


@pytest.mark.slow
def test_a_damaged_or_full_cache_only_costs_time(tmp_path):
    code = "import numpy, simdflow as sf; print(sf.kernels.backend('numba').total(abs, numpy.array([-1.0, 1])))"
    full = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (99, 99)); "
    for damaged, prefix in (("none", full), ("none", ""), ("*.nbc", ""), ("*.nbi", ""), ("*.nb?", full)):
        for path in tmp_path.rglob(damaged):
            path.write_bytes(path.read_bytes()[:40])
        environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path), "PYTHONDONTWRITEBYTECODE": "1"}
        done = subprocess.run([sys.executable, "-c", prefix + code], env=environment, capture_output=True, text=True)
        assert done.stdout == "2.0\n", done.stderr
    assert list(tmp_path.rglob("*.nbc"))


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="there is no device that is always full")
@pytest.mark.parametrize("line", ["generate netgen", "generate netgen --nodes 16"])
def test_a_full_standard_output_is_one_line(line):
    with open("/dev/full", "w") as full:
        done = subprocess.run(
            [sys.executable, "-m", "simdflow", *line.split()], stdout=full, stderr=subprocess.PIPE, text=True
        )
    assert (done.returncode, done.stderr) == (2, "simdflow: standard output: No space left on device\n")


@pytest.mark.parametrize("mode", [0o600, 0o664])
def test_an_overwritten_file_keeps_its_mode(mode, run, tmp_path):
    (path := tmp_path / "out.csv").touch()
    path.chmod(mode)
    assert run("assign c.csv --output out.csv", c_csv=",x,y\na,1,2\nb,3,9\n")[0] == 0
    assert stat.S_IMODE(path.stat().st_mode) == mode and path.stat().st_size


@pytest.mark.slow
def test_a_cycle_of_lossy_arcs_is_not_taken_for_a_free_one():
    """The cycle is the only way to lose the supply, so it must keep its flow, under a trace too."""
    data = {"quadratic": np.array([0.0, 0, 1]), "gain": np.array([0.5, 1, 1]), "upper": 10.0}
    solve = lambda supply: sf.min_cost_flow([0, 1, 1], [1, 0, 2], 0.0, supply, **data)  # noqa: E731
    for solution in (solve(np.array([2.0, 0, -1])), jax.jit(solve)(jnp.array([2.0, 0, -1]))):
        assert solution.status == "optimal"
        np.testing.assert_allclose(solution.flow, [2, 0, 1], atol=1e-2)
    for solution in (solve(np.array([3.0, 0, -1])), jax.jit(solve)(jnp.array([3.0, 0, -1]))):
        np.testing.assert_allclose(solution.flow, [4, 1, 1], atol=1e-2)
