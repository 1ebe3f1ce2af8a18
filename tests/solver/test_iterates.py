"""`iterate`, a method's settings as leaves, and solves with no fallback."""

import dataclasses
import functools
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pytest

import simdflow as sf
from simdflow.kernels import At, AtEnds, clip
from simdflow.methods import (
    AlternatingStep,
    AlternatingTransport,
    Auction,
    DualNewton,
    DualRelaxation,
    EpsilonRelaxation,
    InteriorPoint,
    Pmd,
    RowAction,
)

jax = pytest.importorskip("jax")
jnp = jax.numpy

COST = np.random.default_rng(0).random((6, 5))
FLOW = sf.generate.convex_netgen(30)
LINEAR = sf.generate.netgen(30)
PRODUCTS = sf.MulticommodityFlow([0, 0, 1], [1, 2, 2], [1, 3, 1], [[2, 0, -2], [1, 0, -1]], upper=[2, 9, 9])


def table(cost=COST, **terms):
    return sf.Transport(1 / 6, 1 / 5, cost, **terms)


def sinkhorn(xp, cost, entropy, sweeps):
    kernel, v = xp.exp(-cost / entropy), xp.ones(5)
    for _ in range(sweeps):
        u = (1 / 6) / (kernel @ v)
        v = (1 / 5) / (u @ kernel)
    return u[:, None] * kernel * v


def plain_sweeps(cost, entropy, sweeps, **options):
    return sf.iterate(table(cost, entropy=entropy), RowAction(accelerated=False), sweeps, start=np.zeros(11), **options)


class Ascent(NamedTuple):
    phase: Any
    prices: Any


def best_flow(tail_price, head_price, cost, curve, lower, upper):
    return clip(curve.inverse_slope(tail_price - head_price - cost), lower, upper)


def at_ends(flow):
    return (AtEnds(flow, -flow),)


@dataclass(frozen=True)
class GradientAscent(sf.methods.BulkMethod):
    name = "gradient_ascent"
    rate: float = 0.3

    def flows(self, work, prices):
        net = work.network
        ends = At(prices, net.tail), At(prices, net.head)
        return work.ops.map(best_flow, *ends, net.cost, net.curve, net.lower, net.upper)

    def start(self, work, hint):
        return Ascent(work.scalar(0, np.int32), 0 * work.network.supply if hint.prices is None else hint.prices)

    def rise(self, surplus):
        return self.rate * surplus

    def phases(self):
        def ascend(work, state, repeat):
            def step(prices):
                (outflow,) = work.ops.to_nodes(at_ends, work.layout, self.flows(work, prices))
                return prices + self.rise(work.network.supply - outflow)

            return state._replace(prices=repeat(step, state.prices))

        return [ascend]

    def answer(self, work, state):
        flow = self.flows(work, state.prices)
        return sf.methods.Answer(flow, state.prices, state.prices != state.prices, 0 * flow)


@dataclass(frozen=True)
class Branching(GradientAscent):
    def rise(self, surplus):
        return min(self.rate, 0.4) * surplus


TRIANGLE = sf.MinCostFlow([0, 0, 1], [1, 2, 2], 0, [3, 0, -3], quadratic=1, lower=-9)
LAPLACIAN = np.array([[2, -1, -1], [-1, 2, -1], [-1, -1, 2]]) / 2


def ascent_by_hand(xp, rate, steps):
    prices = xp.zeros(3)
    for _ in range(steps):
        prices = prices + rate * (xp.array([3, 0, -3]) - LAPLACIAN @ prices)
    return prices


@pytest.fixture
def compilations():
    """A list that grows by one for each program that XLA compiles."""
    seen = []

    def note(event, seconds, **details):
        seen.extend([event] * event.endswith("backend_compile_duration"))

    jax.monitoring.register_event_duration_secs_listener(note)
    yield seen
    jax.monitoring.unregister_event_duration_listener(note)


@pytest.mark.parametrize("entropy", [0.1, 0.004])
def test_plain_row_action_takes_the_textbooks_sweeps(entropy):
    for sweeps in (1, 2, 30):
        found = plain_sweeps(COST, entropy, sweeps, backend="numpy")
        assert found.prices.shape == (sweeps, 11)
        assert found.flow == pytest.approx(sinkhorn(np, COST, entropy, sweeps), abs=1e-12)
        rise = found.prices[-1, :6, None] - found.prices[-1, 6:]
        assert found.flow == pytest.approx(np.exp((rise - COST) / entropy))


@pytest.mark.slow
def test_the_gradient_goes_through_the_sweeps():
    def through(sweep):
        return jax.jit(jax.grad(lambda cost, entropy: sweep(cost, entropy, 4)[0, 0], (0, 1)))(jnp.asarray(COST), 0.1)

    ours = through(lambda *data: plain_sweeps(*data).flow)
    for own, right in zip(ours, through(functools.partial(sinkhorn, jnp)), strict=True):
        assert np.asarray(own) == pytest.approx(np.asarray(right), abs=1e-4)


CONVERGING = {
    "alternating_step": (FLOW, AlternatingStep(), 400),
    "node terms": (FLOW.replace(node_cost=np.arange(30.0), shortage_cost=1e4), AlternatingStep(), 1000),
    "pieces": (LINEAR.replace(cost=sf.costs.PiecewiseLinear([5], [1, 3])), InteriorPoint(), 40),
    "gains": (TRIANGLE.replace(gain=0.9, supply=sf.Between([0, 0, -3], [9, 0, -3])), DualNewton(), 40),
    "max flow": (sf.MaxFlow([0, 0, 1], [1, 2, 2], [4, 2, 1], 0, 2), EpsilonRelaxation(), 30),
    "dual_relaxation": (TRIANGLE.replace(cost=[0.3, 1.1, 0.5]), DualRelaxation(), 60),
    "alternating_transport": (table(quadratic=1), AlternatingTransport(), 300),
    "row_action": (table(entropy=0.02), RowAction(), 60),
    "soft": (sf.Transport(sf.Soft(1 / 6, 1.0, "entropy"), 1 / 5, COST, entropy=0.1), "row_action", 60),
    "cloud": (table(sf.costs.PointCloud(COST, COST[1:]), entropy=0.1), "row_action", 60),
    "balance": (sf.Balance(COST, 5, 6), "row_action", 30),
    "pmd": (table(), Pmd(), 150),
    "transport auction": (table(), "auction", 400),
    "auction": (sf.Assignment(COST[:5]), "auction", 150),
    "tall auction": (sf.Assignment(COST, maximize=True), "auction", 150),
    "slots": (sf.Assignment(COST[:, :3], capacity=2), "auction", 150),
    "products": (PRODUCTS, "alternating_step", 500),
    "traffic": (sf.Equilibrium([0, 0], [1, 1], [10, 11], 5, [[0, 8]]), "alternating_step", 500),
}


@pytest.mark.parametrize("name", CONVERGING)
def test_the_iterates_reach_the_optimum(name):
    problem, method, steps = CONVERGING[name]
    found = sf.iterate(problem, method, steps, every=10, backend="numpy")
    solution = sf.solve(problem, backend="numpy")
    assert found.prices.shape == (steps // 10, *solution.prices.shape)
    is_near = (abs(found.objective / solution.objective - 1) < 1e-3) & (found.residual < 1e-3)
    assert is_near.any() if name == "transport auction" else is_near[-1]  # Each new ε undoes some of its flow.
    if solution.flow is None:
        assert np.array_equal(np.where(found.flow.any(axis=1), found.flow.argmax(axis=1), -1), solution.columns)
    else:
        assert found.flow.shape == solution.flow.shape


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in CONVERGING if name != "transport auction"])
def test_a_traced_scan_reaches_the_optimum_too(name):
    problem, method, steps = CONVERGING[name]
    found = jax.jit(lambda: sf.iterate(problem, method, steps, every=steps // 2, backend="jax"))()
    assert found.status == "limit"
    assert float(found.objective[-1]) == pytest.approx(sf.solve(problem, backend="numpy").objective, rel=2e-3)


@pytest.mark.parametrize(("method", "steps"), [(AlternatingStep(), 95), (DualNewton(), 6)])
def test_a_row_is_what_a_solve_stopped_there_has(method, steps):
    found = sf.iterate(FLOW, method, steps, backend="numpy")
    stopped = sf.solve(FLOW, method=method, max_iterations=steps, strict=False, backend="numpy")
    assert (stopped.status, stopped.iterations) == ("limit", steps)
    assert found.flow == pytest.approx(stopped.flow, abs=1e-7)
    sparser = sf.iterate(FLOW, method, steps, every=4, backend="numpy")
    assert np.array_equal(sparser.prices, found.prices[3::4])
    assert np.array_equal(sparser.flow, found.flow)


@pytest.mark.parametrize(
    "problem", [table(np.stack([COST, COST**2]), entropy=0.1), sf.Assignment(np.stack([COST, COST**2]))]
)
def test_a_batch_has_its_axes_first(problem):
    method = "auction" if isinstance(problem, sf.Assignment) else "row_action"
    found = sf.iterate(problem, method, 6, every=2, backend="numpy")
    assert (found.prices.shape, found.residual.shape, found.flow.shape) == ((2, 3, 11), (2, 3), (2, 6, 5))
    alone = sf.iterate(problem.replace(cost=COST**2), method, 6, every=2, backend="numpy")
    assert found.prices[1, 0] == pytest.approx(alone.prices[0])


def test_a_start_is_read_by_label():
    pd = pytest.importorskip("pandas")
    problem = TRIANGLE.replace(labels=list("abc"))
    found = sf.iterate(problem, GradientAscent(0.0), 1, start=pd.Series([1e9, 2, 3], list("cab")), backend="numpy")
    assert found.prices.tolist() == [[2, 3, 1e9]]


def test_a_users_own_setting_is_mapped_and_differentiated():
    def last_price(method):
        return sf.iterate(TRIANGLE, method, 5).prices[-1, 0]

    rates = jnp.array([0.1, 0.5])
    stacked = jax.tree.map(lambda _: rates, GradientAscent())
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(last_price)))(stacked)
    right = jax.vmap(jax.value_and_grad(lambda rate: ascent_by_hand(jnp, rate, 5)[0]))(rates)
    assert np.asarray([values, slopes.rate]) == pytest.approx(np.asarray(right), abs=1e-5)


def test_a_users_method_may_still_branch_on_a_setting():
    for rate in (0.2, 0.9):
        found = sf.iterate(TRIANGLE, Branching(rate), 3, backend="jax")
        assert np.asarray(found.prices[-1]) == pytest.approx(ascent_by_hand(np, min(rate, 0.4), 3))


@pytest.mark.slow
def test_new_values_of_the_settings_compile_nothing(compilations):
    def run(relaxation, tol):
        method = AlternatingStep(relaxation=relaxation, penalty=relaxation)
        rows = sf.iterate(TRIANGLE, method, 4, backend="jax")
        return float(rows.residual[0]), int(sf.solve(FLOW, method=method, tol=tol, backend="jax").iterations)

    first = run(1.5, 1e-3)
    assert compilations
    compilations.clear()
    second = run(1.9, 1e-9)
    assert not compilations
    assert first[0] != second[0]
    assert first[1] < second[1]


@pytest.mark.slow
@pytest.mark.parametrize("name", ["alternating_step", "pmd", "alternating_transport", "dual_relaxation", "auction"])
def test_gradients_through_the_steps_agree_with_differences(name):
    problem, method, _ = CONVERGING[name]
    method = {"dual_relaxation": DualRelaxation(order="jacobi"), "pmd": Pmd(weight=0.5)}.get(name, method)
    weights = np.random.default_rng(1).random(problem.num_nodes)
    way = np.random.default_rng(2).normal(size=np.shape(problem.cost))
    cost = problem.cost + way / 100  # Ties are kinks.

    def loss(step, backend):
        return sf.iterate(problem.replace(cost=cost + step * way), method, 7, backend=backend).prices[-1] @ weights

    with jax.enable_x64(True):
        slope = jax.jit(jax.grad(functools.partial(loss, backend="jax")))(0.0)
    assert float(slope) == pytest.approx((loss(1e-7, "numpy") - loss(-1e-7, "numpy")) / 2e-7, rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", "alternating_step"])
def test_a_traced_tolerance_is_mapped_and_checked(method):
    problem = FLOW.replace(cost=jnp.asarray(FLOW.cost, np.float32))
    solve = jax.jit(lambda tol: sf.solve(problem, method=method, tol=tol))
    found = jax.vmap(solve)(jnp.array([1e-1, 1e-5, 2.0]))
    assert found.status.names().tolist() == ["optimal", "optimal", "invalid"]
    assert found.iterations[0] <= found.iterations[1] - (method != "auto")
    rough = solve(1e-1)
    assert float(rough.tol) == pytest.approx(0.1)
    assert sf.certify(problem, rough)
    assert method == "auto" or not sf.certify(problem, rough, tol=1e-6)


@pytest.mark.slow
def test_a_traced_setting_out_of_range_is_invalid():
    def run(relaxation):
        method = AlternatingStep(relaxation=relaxation)
        return sf.solve(TRIANGLE, method=method), sf.iterate(TRIANGLE, method, 2)

    solution, rows = jax.vmap(run)(jnp.array([1.0, 2.5, np.nan]))
    assert solution.status.names().tolist() == ["optimal", "invalid", "invalid"]
    assert rows.status.names().tolist() == ["limit", "invalid", "invalid"]
    assert np.isnan(rows.prices).all(axis=(1, 2)).tolist() == [False, True, True]


def test_a_setting_out_of_range_is_refused_however_it_was_made():
    with pytest.raises(sf.InputError, match="relaxation: expected"):
        sf.iterate(TRIANGLE, jax.tree.map(lambda rho: 2 * rho, AlternatingStep()), 1)
    with pytest.raises(sf.InputError, match="damping: expected"):
        sf.solve(TRIANGLE, method=jax.tree.map(lambda one: 2 * one, Pmd(inner=DualRelaxation())))


@pytest.mark.parametrize(
    ("name", "call"),
    [
        ("restarts", lambda value: AlternatingStep(restarts=value > 0)),
        ("factor", lambda value: Auction(factor=value)),
        ("memory", lambda value: RowAction(memory=value)),
        ("steps", lambda value: sf.iterate(TRIANGLE, "pmd", value)),
        ("every", lambda value: sf.iterate(TRIANGLE, "pmd", 8, every=value)),
        ("max_iterations", lambda value: sf.solve(TRIANGLE, max_iterations=value)),
        ("fallback", lambda value: sf.solve(TRIANGLE, fallback=value > 0)),
    ],
)
def test_tracing_a_static_setting_says_so(name, call):
    with pytest.raises(sf.InputError, match=f"^{name}: it must be static"):
        jax.jit(call)(4)


@pytest.mark.parametrize(
    "method", ["network_simplex", "auto", Auction(order="hybrid"), DualRelaxation(order="asynchronous")]
)
def test_a_serial_method_is_refused_with_a_list_of_the_bulk_ones(method):
    with pytest.raises(sf.InputError, match=r"not a bulk method.*alternating_step.*auction \(jacobi order\)"):
        sf.iterate(LINEAR, method, 3)


def test_a_method_that_stalls_can_be_left_alone(monkeypatch):
    monkeypatch.setattr("simdflow.solver.driver.PATIENCE", 100)
    idle = GradientAscent(rate=0.0)
    assert sf.solve(TRIANGLE, method=idle, backend="numpy").method.startswith(idle.name + "+")
    alone = sf.solve(TRIANGLE, method=idle, backend="numpy", fallback=False, strict=False)
    assert (alone.status, alone.method) == ("limit", idle.name)


@pytest.mark.parametrize(
    "form", [form for form in sf.methods.TABLE if "numpy" in form.backends], ids=lambda form: form.name
)
def test_each_named_method_solves_a_problem_alone(form):
    problems = {
        "linear": LINEAR.replace(cost=LINEAR.cost / 7),
        "quadratic": FLOW,
        "max flow": CONVERGING["max flow"][0],
        "assignment": sf.Assignment(COST),
        "linear transport": table(),
        "quadratic transport": table(quadratic=1),
        "linear with gains": CONVERGING["gains"][0].replace(quadratic=0, cost=[1, 3, 1], lower=0),
        "multicommodity flow": PRODUCTS,
        "equilibrium": CONVERGING["traffic"][0],
    }
    problem = problems[form.problems[0]]
    solution = sf.solve(problem, method=form.settings, backend="numpy", fallback=False)
    assert solution.method.split("+")[form.name == "primal_newton" :] == [form.name]
    assert sf.certify(problem, solution)


def test_under_vmap_only_the_phases_that_some_member_is_in_run():
    seen = []

    @dataclass(frozen=True)
    class Spied(GradientAscent):
        def phases(self):
            def unused(work, state, repeat):
                jax.debug.callback(lambda: seen.append("unused"))
                return state

            return [*super().phases(), unused]

    def solve(supply):
        return sf.solve(dataclasses.replace(TRIANGLE, supply=supply), method=Spied()).status

    assert (jax.vmap(solve)(jnp.array([[3.0, 0, -3], [1, 1, -2]])) == "optimal").all()
    assert not seen
