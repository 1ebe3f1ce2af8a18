"""Networks with gains: each method and back end against HiGHS and Clarabel, extreme gains, and gradients."""

import functools

import convex
import gains
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from devices import SLOW_ON_JAX, moved, selected
from forms import GAIN_FORMS, in_matrix, title

import simdflow as sf
from simdflow.solver import plan

ALL_STATUSES = {"optimal", "infeasible", "unbounded"}
SHAPE = {"nodes": 5, "arcs": 12, "ranged": False}
# Quick and full counts of networks, by how fast the method is on tiny ones.
COUNTS = {
    "network_simplex": (200, 3000),
    "epsilon_relaxation": (24, 1000),
    "auction_path": (24, 1000),
    "primal_newton": (24, 1000),
    "interior_point": (16, 400),
    "pmd": (6, 60),
    "dual_newton": (6, 60),
    "alternating_step": (2, 12),
    "dual_relaxation": (1, 4),
}
EACH = [
    pytest.param(form, family, id=f"{title(form)}-{family}")
    for form in GAIN_FORMS
    for family, kind in (("linear", "linear with gains"), ("quadratic", "convex with gains"))
    if kind in form.problems
]


@pytest.mark.parametrize(("form", "family"), EACH)
def test_each_method_agrees_with_its_peer(form, family, everything):
    is_strict, alone, statuses = form.name.startswith("dual_"), [], set()
    for seed in range(COUNTS[form.name][everything]):
        case = gains.case(family, seed, is_strict)
        if family == "linear" or case[0].quadratic.any():
            backend = in_matrix(len(alone), everything)
            gains.check(case, solution := sf.solve(case[0], method=form.settings, backend=backend, strict=False))
            statuses.add(str(solution.status))
            alone += [solution.method.endswith(form.name)] * (solution.status == "optimal")
    assert sum(alone) >= (0.5 if form.name == "dual_relaxation" else 0.8) * len(alone) > 0
    assert statuses == ALL_STATUSES or len(alone) < 100


@pytest.mark.parametrize("family", convex.FAMILIES)
def test_each_family(family, everything):
    for seed in range(100 if everything else 12):
        case = gains.case(family, seed)
        gains.check(case, sf.solve(case[0], strict=False))


def test_linear_problems_end_on_a_vertex(everything):
    optima = [case[0] for case in map(functools.partial(gains.case, "linear"), range(150)) if case[1] == "optimal"]
    assert len(optima) > 50 and all(gains.is_vertex(problem, sf.solve(problem)) for problem in optima)


@pytest.mark.parametrize("family", ["linear", "quadratic"])
def test_units_that_spread_the_gains_over_twelve_orders_change_nothing(family, everything):
    for seed in range((1000 if family == "linear" else 100) if everything else 40):
        problem, status, objective = gains.case(family, seed)
        solution = sf.solve(gains.in_other_units(problem, seed), strict=False)
        assert solution.status == status
        assert objective is None or status != "optimal" or solution.objective == pytest.approx(objective, 1e-5, 1e-5)


@pytest.mark.parametrize("kind", gains.EXTREMES)
def test_extreme_gains_get_a_proof(kind, everything):
    """The peers' tolerances hide these gains, so the independent audit alone decides."""
    statuses = set()
    for seed in (*range(1000 if everything else 100), 197, 223, 259):
        solution = sf.solve(problem := gains.extreme(kind, "linear", seed), strict=False)
        statuses.add(str(solution.status))
        gains.check((problem, str(solution.status), None), solution)
    assert statuses == ALL_STATUSES


@pytest.mark.parametrize(("least", "most"), [(0.5, 1.5), (0.9, 1.1), (1 - 1e-6, 1 + 1e-6)])
def test_a_larger_network_cold_and_warm(least, most):
    problem = sf.generate.netgeng(500, least_gain=least, most_gain=most)
    solution = sf.solve(problem)
    assert solution.method in ("alternating_step+network_simplex", "interior_point+network_simplex")
    gains.check((problem, *gains.oracle.highs_optimum(problem)), solution)
    dearer = problem.replace(cost=problem.cost + 50 * (np.arange(problem.num_arcs) % 100 == 0))
    warm, cold = sf.solve(dearer, start=solution), sf.solve(dearer, method="network_simplex")
    assert warm.objective == pytest.approx(cold.objective, 1e-9) and warm.iterations < cold.iterations / 2


def test_any_start_gives_the_right_answer():
    for seed in range(40):
        case, other = gains.case("linear", seed), sf.solve(gains.problem_of("linear", seed + 1), strict=False)
        for start in (other, np.random.default_rng(seed).normal(size=3) * 1e6):
            gains.check(case, sf.solve(case[0], start=start, strict=False))


def test_stand_ins_for_infinity_and_float32():
    for seed in range(60):
        problem, status, objective = case = gains.case("linear", seed)
        if status == "optimal":
            boxed = problem.replace(
                lower=np.maximum(problem.lower, -1e15), upper=np.minimum(problem.upper, 1e15, dtype=float)
            )
            assert sf.solve(boxed).objective == pytest.approx(objective, 1e-7, 1e-7)
        if seed % 4 == 0:  # these gains are powers of two
            narrow = problem.replace(gain=problem.gain.astype(np.float32))
            gains.check(case, sf.solve(narrow, strict=False), 1e-4)


def test_a_loss_a_loop_and_an_arbitrage():
    lossy = sf.min_cost_flow([0], [1], 3, sf.Between([0, -9], [np.inf, -9]), gain=0.75)
    assert (lossy.flow, lossy.objective) == (12, 36) and lossy.prices[0] - 0.75 * lossy.prices[1] == 3
    assert sf.min_cost_flow([0, 0], [0, 1], [1, 1], [0, -5], gain=[1.5, 1]).flow.tolist() == [10, 5]
    assert sf.min_cost_flow([0, 0], [1, 1], [2, 1], [7, -3], gain=[0, 1]).flow.tolist() == [4, 3]
    with pytest.raises(sf.UnboundedError, match="unbounded") as caught:
        sf.min_cost_flow([0, 1, 0], [1, 0, 0], [0, 0, -1], [0, 0], gain=[2, 0.6, 0])
    way = caught.value.solution.certificate.direction
    assert way / way[0] == pytest.approx([1, 2, 0.2])
    with pytest.raises(sf.InfeasibleError) as caught:
        sf.min_cost_flow([0], [1], 1, [10, -10], gain=0.9)
    ray = caught.value.solution.certificate.ray
    assert ray[0] == pytest.approx(0.9 * ray[1]) and ray @ [10, -10] > 0


def test_gains_of_one_are_no_gains():
    problem = sf.generate.netgen(100)
    plain, ones = sf.solve(problem), sf.solve(problem.replace(gain=np.ones(problem.num_arcs)))
    assert (ones.method, ones.iterations, ones.tol) == (plain.method, plain.iterations, 0)
    assert ones.flow.dtype == np.int64 and (ones.flow == plain.flow).all()


@pytest.mark.parametrize("method", ["network_simplex", "epsilon_relaxation", "auction_path", "pmd"])
def test_limits(method):
    solution = sf.solve(sf.generate.netgeng(400), method=method, max_iterations=3, strict=False)
    assert solution.status == "limit" and solution.iterations <= 3


@pytest.mark.parametrize(
    ("method", "family"),
    [("alternating_step", "linear"), ("pmd", "linear"), ("dual_newton", "quadratic"), ("dual_relaxation", "quadratic")],
)
@pytest.mark.parametrize("name", [*SLOW_ON_JAX, pytest.param("numba", marks=pytest.mark.slow)])
def test_each_bulk_method_on_each_back_end(name, method, family):
    case = gains.case(family, 1, True, **SHAPE)
    with selected(name) as ops:
        solution = sf.solve(moved(ops, case[0]), method=method, backend=ops.name, tol=1e-4)
        gains.check(case, solution, 1e-4)
        # These linear costs could fall for ever, and a device says that the host ruled that out.
        assert solution.method == ("network_simplex+" if family == "linear" and name != "numba" else "") + method


def test_auto_on_a_device_asks_the_host_only_where_a_cost_could_fall_for_ever():
    with selected("cupy") as ops:
        for seed in range(8):
            case = gains.case("linear", seed)
            problem = case[0]
            is_open = np.where(problem.cost < 0, problem.upper, -1.0 * problem.lower) == np.inf
            solution = sf.solve(moved(ops, problem), strict=False)
            gains.check(case, solution)
            assert (
                solution.method == "network_simplex+" * bool((is_open & (problem.cost != 0)).any()) + "interior_point"
            )


def test_auto_on_a_device_finishes_on_the_host_after_a_stall(monkeypatch):
    def cut_short(*arguments, whole=plan.for_network):
        first, *later = whole(*arguments)
        return first._replace(steps=1), *later

    monkeypatch.setattr(plan, "for_network", cut_short)
    with selected("cupy") as ops:
        case = gains.case("linear", 0)
        solution = sf.solve(moved(ops, case[0]))
        gains.check(case, solution)
        assert solution.method == "interior_point+network_simplex"


@pytest.mark.parametrize("family", [pytest.param("linear", marks=pytest.mark.slow), "quadratic"])
def test_gradients_in_the_gains(family):
    problem = sf.generate.netgeng(6, 14, small=1 if family == "quadratic" else None)
    problem = problem.replace(supply=sf.Between(problem.supply - 50 * (problem.supply > 0), problem.supply + 50))
    weights = np.linspace(0, 100, 14) * (family == "quadratic")

    def loss(gain):
        solution = sf.solve(problem.replace(gain=gain), tol=1e-11, method="dual_newton" if weights.any() else "auto")
        return solution.objective + solution.flow @ weights

    both = np.stack([problem.gain, problem.gain * 1.001])
    with jax.enable_x64(True):
        values, slopes = map(np.asarray, jax.jit(jax.vmap(jax.value_and_grad(loss)))(jnp.asarray(both)))
    for gain, value, slope in zip(both, values, slopes, strict=True):
        differences = [(loss(gain + step) - loss(gain - step)) / 2e-4 for step in 1e-4 * np.eye(14)]
        assert value == pytest.approx(loss(gain), 1e-8) and slope.any()
        np.testing.assert_allclose(slope, differences, rtol=1e-3, atol=1e-4 * abs(slope).max())
