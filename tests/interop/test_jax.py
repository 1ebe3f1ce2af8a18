"""Solves under jit, vmap and grad."""

import contextlib
import logging
import pickle

import cases
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from devices import moved, on, selected
from forms import BULK, title

import simdflow as sf
from simdflow.kernels.jax import backend as jax_backend

SHAPE = {"nodes": 6, "arcs": 14, "ranged": False}
NETWORK = sf.generate.netgen(6, 14, supply=40, max_cost=20, max_capacity=30, seed=1)
OPTIMUM = sf.solve(NETWORK).objective
DATA = {name: getattr(NETWORK, name) for name in ("tail", "head", "cost", "supply", "upper")}
solve = jax.jit(sf.solve, static_argnames=("backend", "method", "max_iterations", "tol"))


def as_jax(data, dtype=None):
    return {name: jnp.asarray(values, None if name in ("tail", "head") else dtype) for name, values in data.items()}


@contextlib.contextmanager
def compiles():
    records = []
    handler = logging.Handler()
    handler.emit = lambda record: "Compiling" in record.getMessage() and records.append(record.getMessage())
    logging.getLogger("jax").addHandler(handler)
    try:
        with jax.log_compiles():
            yield records
    finally:
        logging.getLogger("jax").removeHandler(handler)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("form", BULK, ids=title)
def test_jit_with_every_argument_traced(form, dtype, everything):
    kinds = [cases.whole, *([cases.curved] if "quadratic" in form.problems else [])]
    statuses = set()
    with jax.enable_x64(dtype == np.float64):
        for case in (
            cases.in_units(kind(seed, **SHAPE), 0.1, 0.37, dtype)
            for kind in kinds
            for seed in range(300 if everything else 60)
        ):
            solution = solve(case.problem, method=form.settings)
            assert solution.flow.dtype == solution.objective.dtype == dtype and solution.method == form.name
            cases.check(case, solution, exact=False)
            statuses.add(case.status)
    assert statuses == {"optimal", "infeasible", "unbounded"} and not jax.config.jax_enable_x64


@pytest.mark.slow
def test_a_larger_network_reaches_the_float32_tolerance():
    problem = sf.generate.netgen(400, seed=5)
    for variant in (problem, problem.replace(cost=problem.cost / 7), problem.replace(quadratic=np.full(3200, 3.0))):
        solution = solve(variant, backend="jax")
        assert solution.status == "optimal"
        assert float(solution.objective) == pytest.approx(sf.solve(variant).objective, rel=2e-4)


@pytest.mark.slow
def test_ill_conditioned_quadratic_costs_do_not_stall_in_xla():
    """The curvatures span nine orders of magnitude, and some are 0. Under vmap, an easy member keeps its answer."""
    rng = np.random.default_rng(0)
    tail, head = rng.integers(200, size=(2, 1200))
    upper, cost = 10 ** rng.uniform(0, 4, 1200), 10 ** rng.uniform(-1, 5, 1200)
    routed = upper * rng.random(1200) * (rng.random(1200) < 0.5)
    problem = sf.MinCostFlow(tail, head, cost, np.bincount(tail, routed) - np.bincount(head, routed), upper=upper)
    curvatures = np.stack([10 ** rng.uniform(-6, 3, 1200) * (rng.random(1200) < 0.7), np.full(1200, 1e3)])

    def one(quadratic):
        return sf.solve(problem.replace(quadratic=quadratic), backend="jax", max_iterations=900)

    with jax.enable_x64(True):
        batch = jax.jit(jax.vmap(one))(curvatures)
    assert (batch.status == "optimal").all() and (batch.iterations > 800).tolist() == [True, False]
    exact = [sf.solve(problem.replace(quadratic=quadratic)).objective for quadratic in curvatures]
    np.testing.assert_allclose(batch.objective, exact, rtol=1e-7)


def test_xla_does_not_sort_constant_ids_as_it_compiles():
    def ends():
        return sf.kernels.backend("jax").layout(jnp.asarray(NETWORK.tail), jnp.asarray(NETWORK.head), 6).arc

    assert " sort(" in jax.jit(ends).lower().compile().as_text()


def test_the_status_is_traced_and_never_optimal_without_a_proof():
    @jax.jit
    def outcome(data):
        solution = sf.min_cost_flow(**data)
        return solution.status == "optimal", solution.status != "invalid", solution.objective, solution.status

    data = as_jax(DATA | {"lower": np.zeros(14)}, np.float32)
    assert tuple(outcome(data)) == (True, True, OPTIMUM, "optimal")
    assert str(outcome(data | {"upper": data["upper"] * 0})[3]) == "infeasible"
    spoilers = [(name, np.nan) for name in ("cost", "supply", "lower", "upper")]
    for name, value in [*spoilers, ("cost", np.inf), ("lower", 1e6), ("tail", 6), ("head", -1)]:
        optimal, valid, objective, _ = outcome(data | {name: data[name].at[2].set(value)})
        assert not optimal and not valid and np.isnan(objective), name
    assert outcome(data | {"cost": data["cost"] * 1e37})[3] == "invalid"
    unfinished = solve(NETWORK, max_iterations=13, method="epsilon_relaxation")
    assert unfinished.status == "limit" and unfinished.iterations == 13
    assert unfinished.history["iteration"][:2].tolist() == [12, 13] and np.isnan(unfinished.history["iteration"][2])


def test_integer_totals_that_float32_would_round_to_balance_are_infeasible():
    supply = NETWORK.supply * 10**7
    supply[0] += 1
    solution = solve(NETWORK.replace(supply=supply))
    assert solution.status == "infeasible" and solution.certificate.nodes.all()


@pytest.mark.parametrize("quadratic", [0, 0.5])
def test_vmap_over_costs_supplies_and_bounds(quadratic):
    rng = np.random.default_rng(0)
    costs, supplies = rng.uniform(1, 9, (4, 14)), NETWORK.supply * np.array([[1], [0.5], [100], [0.25]])
    uppers = NETWORK.upper + rng.uniform(0, 5, (4, 14))

    def one(cost, supply, upper):
        return sf.min_cost_flow(
            NETWORK.tail, NETWORK.head, cost, supply, upper=upper, quadratic=quadratic, strict=False
        )

    batch = jax.vmap(one)(*map(jnp.asarray, (costs, supplies, uppers)))
    assert (batch.status == "optimal").tolist() == [True, True, False, True] and batch.status[2] == "infeasible"
    np.testing.assert_allclose(
        batch.objective, [one(*row).objective for row in zip(costs, supplies, uppers, strict=True)], rtol=3e-4
    )
    member = jax.tree.map(lambda leaf: leaf[1], batch)
    assert batch.flow.shape == (4, 14) and sf.certify(member.problem, member)


@pytest.mark.parametrize(
    "wrap", [pytest.param(lambda f: f, marks=pytest.mark.slow), jax.jit, jax.grad], ids=["eager", "jit", "grad"]
)
def test_a_second_call_compiles_nothing(wrap):
    data = as_jax(DATA, np.float32)
    call = wrap(lambda cost: sf.min_cost_flow(**data | {"cost": cost}).objective)
    first, second = data["cost"] / 3, data["cost"][::-1] / 7
    call(first)
    with compiles() as records:
        call(second)
    assert records == []
    with compiles() as records:
        jax.jit(lambda value: value + 1)(first)
    assert records


@pytest.mark.slow
def test_a_second_max_flow_in_xla_compiles_nothing():
    def solve(capacity):
        return int(sf.max_flow([0, 0, 1], [1, 2, 2], capacity, 0, 2, backend="jax").objective)

    solve([4, 2, 1])
    with compiles() as records:
        assert solve([5, 3, 2]) == 5
    assert records == []


@pytest.mark.parametrize("ranged", [False, True])
@pytest.mark.parametrize("curved", [False, True])
def test_grad_agrees_with_finite_differences(curved, ranged):
    rng = np.random.default_rng(2)
    tail, head = np.divmod(np.flatnonzero(~np.eye(5, dtype=bool)), 5)
    supply = np.array([7.3, 4.1, 0.6, -5.2, -6.8])
    data = {"cost": rng.uniform(1, 9, 20), "lower": rng.uniform(0, 0.3, 20), "upper": rng.uniform(2, 3, 20)}
    data["supply"] = sf.Between(supply - 0.3 * rng.random(5), supply + 0.3 * rng.random(5)) if ranged else supply
    data |= {"quadratic": rng.uniform(0.1, 0.5, 20)} if curved else {}

    def objective(data):
        return sf.min_cost_flow(tail, head, **data, tol=1e-12).objective

    with jax.enable_x64(True):
        gradient = jax.grad(objective)(jax.tree.map(jnp.asarray, data))
    leaves, structure = jax.tree.flatten(data)
    for k, rate in enumerate(map(np.asarray, jax.tree.leaves(gradient))):
        change = rng.normal(size=rate.size)
        change -= change.mean()  # keeps the total of the supplies
        ahead, behind = (
            objective(structure.unflatten([*leaves[:k], leaves[k] + step * change, *leaves[k + 1 :]]))
            for step in (1e-5, -1e-5)
        )
        assert abs(rate @ change) > 1e-3 and rate @ change == pytest.approx((ahead - behind) / 2e-5, rel=1e-4)


def test_grad_of_a_scalar_beside_infinite_bounds_under_jit_and_vmap():
    def objective(curvature):
        return sf.min_cost_flow([0, 0], [1, 1], 0.0, [4.0, -4.0], lower=-np.inf, quadratic=curvature).objective

    np.testing.assert_allclose(jax.jit(jax.vmap(jax.grad(objective)))(jnp.array([1.0, 3.0])), 8, rtol=1e-3)


@pytest.mark.parametrize("form", BULK, ids=title)
def test_each_method_exports_for_cuda_as_one_plain_loop(form):
    exported = jax.export.export(
        jax.jit(lambda data: sf.min_cost_flow(**data, method=form.settings).flow), platforms=["cuda"]
    )
    text = exported(as_jax(DATA, np.float32)).mlir_module()
    assert "stablehlo.while" in text and "custom_call" not in text and "callback" not in text


def test_the_sum_that_a_gpu_takes_matches_the_scattered_one():
    rng = np.random.default_rng(0)
    with on("jax") as ops:
        layout = ops.layout(*(jnp.asarray(rng.integers(1, 40, 500) ** 2 // 20) for _ in range(2)), 90)
        values = jnp.asarray(rng.normal(size=1000))
        np.testing.assert_allclose(
            jax_backend._ordered_sum(layout, values), ops.segment_sum(layout, values), atol=1e-13
        )


def test_an_eager_call_keeps_its_inputs_precision_and_is_exact_on_integers():
    narrow = sf.min_cost_flow(**as_jax(DATA))
    assert narrow.flow.dtype == narrow.objective.dtype == np.int32 and narrow.objective == OPTIMUM
    assert all(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(narrow))
    large = sf.min_cost_flow(**as_jax(DATA | {"cost": DATA["cost"] * 10**8 + 1}))
    assert int(large.objective) == sf.solve(NETWORK.replace(cost=DATA["cost"] * 10**8 + 1)).objective
    thirds = NETWORK.replace(cost=NETWORK.cost / 3, supply=NETWORK.supply / 1.0, upper=NETWORK.upper / 1.0)
    with selected("jax") as ops:
        wide = sf.solve(moved(ops, thirds))
    assert wide.flow.dtype == np.float64 and float(wide.objective) == pytest.approx(OPTIMUM / 3, rel=1e-14)
    assert not jax.config.jax_enable_x64
    assert pickle.loads(pickle.dumps(narrow)).status == "optimal"


def test_host_numbers_too_wide_for_the_trace_and_a_tracer_in_a_list():
    def objective(cost, lower):
        upper = np.array([2, 2**40, 2**63 - 1])
        return sf.min_cost_flow([0, 0, 0], [1, 1, 1], [1.0, cost, 5.0], [3, -3], lower=lower, upper=upper).objective

    assert jax.jit(jax.value_and_grad(objective))(3.0, jnp.zeros(3, int)) == (5, 1)


def test_concrete_arrays_and_a_traced_start_inside_jit():
    data = as_jax(DATA)
    assert jax.jit(lambda: sf.min_cost_flow(**data).objective)() == OPTIMUM
    assert jax.jit(lambda prices: sf.solve(NETWORK, start=prices).objective)(jnp.full(3, jnp.nan)) == OPTIMUM


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"time_limit": 1}, "time_limit: nothing can read a clock"),
        ({"progress": True}, "progress: nothing can read a clock"),
        ({"backend": "numba"}, "only 'jax' can run"),
        ({"method": "network_simplex"}, "cannot run on the jax back end"),
        ({"tol": 1e-8}, "float32 data cannot reach"),
        ({"supply": 0}, "under a trace it must be an array"),
        ({"cost": np.ones(3)}, "its length is 3"),
    ],
)
def test_what_a_trace_cannot_do_is_refused(options, message):
    with pytest.raises(sf.InputError, match=message):
        jax.jit(lambda data: sf.min_cost_flow(**data | options))(as_jax(DATA))


@pytest.mark.slow
def test_the_answer_stays_on_its_device():
    second = jax.devices("cpu")[1]
    solution = sf.min_cost_flow(**jax.device_put(as_jax(DATA), second), max_iterations=12, strict=False)
    assert {device for leaf in jax.tree.leaves(solution) for device in leaf.devices()} == {second}
