"""Periods, products and scenarios, with their features mixed at random, against an independent linear program."""

import numpy as np
import plans
import pytest

import simdflow as sf

KINDS = pytest.mark.parametrize("kind", plans.KINDS)


def solved(kind, seed, **options):
    problem = plans.draw(kind, seed)
    found = sf.solve(problem, strict=False, **options)
    status, objective = plans.optimum(problem)
    assert found.status == status, seed
    if status == "optimal":
        assert float(found.objective) == pytest.approx(objective, rel=10 * options.get("tol", 1e-7), abs=1e-6), seed
    assert sf.certify(problem, found).ok, seed
    return found


def optima(kind, count):
    return [
        one
        for one in (sf.solve(plans.draw(kind, seed), strict=False) for seed in range(count))
        if one.status == "optimal"
    ]


@KINDS
def test_a_plan_has_the_optimum_of_its_linear_program_and_survives_saving(kind, tmp_path):
    for seed in range(25):
        found = solved(kind, seed)
        found.save(tmp_path / "plan.npz")
        loaded = sf.load(tmp_path / "plan.npz")
        assert sf.certify(loaded.problem, loaded).ok
        assert np.array_equal(loaded.flow, found.flow)
        assert len(loaded.to_frame()) == found.flow.size
        assert len(loaded.to_frame("nodes")) == found.prices.size


@pytest.mark.parametrize("backend", ["numpy", "jax", "cupy"])
@KINDS
def test_each_back_end_solves_plans(kind, backend):
    pytest.importorskip(backend)
    for seed in range(4 if backend == "numpy" else 1):
        solved(kind, seed, backend=backend, tol=1e-4)


@KINDS
def test_an_earlier_plan_is_a_start(kind):
    for found in optima(kind, 5):
        assert sf.solve(found.problem, start=found).objective == pytest.approx(found.objective, rel=1e-6, abs=1e-6)


@KINDS
def test_the_routes_add_up_to_the_flow(kind):
    for found in optima(kind, 25):
        problem = found.problem
        if problem.periods is None and kind == "one" and not problem.has_gains():
            continue
        count = problem.periods.count if problem.periods else 1
        flow = found.flow.reshape(-1, count, problem.num_arcs)
        used, sent = np.zeros((2, *flow.shape))
        for route in found.paths():
            assert np.array_equal(
                np.where(route.signs > 0, problem.tail[route.arcs], problem.head[route.arcs]), route.nodes[:-1]
            )
            np.add.at(used[route.row], (route.periods, route.arcs), 1)
            np.add.at(sent[route.row], (route.periods, route.arcs), route.amount * route.signs)
        assert used[abs(flow) > 1e-4].all()
        if not problem.has_gains() and (problem.periods is None or np.all(problem.periods.retention == 1)):
            assert sent == pytest.approx(flow, abs=1e-4)


def test_a_route_delivers_what_its_gains_leave():
    found = sf.min_cost_flow([0, 1], [1, 2], 1, sf.Between([0, 0, -2], [99, 0, -2]), gain=[0.5, 0.8])
    (route,) = found.paths()
    assert (route.nodes.tolist(), route.amount, route.delivered) == ([0, 1, 2], pytest.approx(5), pytest.approx(2))


@KINDS
def test_only_a_flow_at_a_bound_has_a_reduced_cost(kind):
    for found in optima(kind, 25):
        problem, reduced = found.problem, found.reduced_costs
        lower, upper = (0, problem.commodity_upper) if kind == "products" else (problem.lower, problem.upper)
        if kind == "scenarios":  # The tightest bounds hold for a first-stage arc.
            lower, upper = (np.broadcast_to(one, reduced.shape) for one in (lower, upper))
            lower, upper = (
                np.where(problem.first_stage, lower.max(0), lower),
                np.where(problem.first_stage, upper.min(0), upper),
            )
        assert (found.flow - lower)[(reduced > 1e-2) & (reduced < np.inf)].max(initial=0) < 1e-2
        assert (upper - found.flow)[reduced < -1e-2].max(initial=0) < 1e-2


@KINDS
def test_a_repair_mends_what_capacity_can(kind):
    mended = 0
    for seed in range(12):
        problem = plans.draw(kind, seed)
        problem = problem.replace(upper=np.minimum(problem.upper, 1.0), shortage_cost=np.inf)
        repair = sf.repair(problem)
        assert (repair.shortfall > 0) == (plans.optimum(problem)[0] == "infeasible"), seed
        assert (plans.optimum(repair.problem)[0] == "infeasible") == repair.unmet.any(), seed
        mended += repair.widen.any() and not repair.unmet.any()
    assert mended


def test_a_repair_widens_by_what_is_lost_on_the_way():
    repair = sf.repair(sf.MinCostFlow([0], [1], 1, sf.Between([0, -4], [99, -4]), upper=6, gain=0.5))
    assert (repair.shortfall, repair.widen[0]) == pytest.approx((1, 2), abs=1e-4)


def newsvendor(cost=(1, 0, 0), **options):
    """An order goes from a plant to a depot, and then to a shop or to waste."""
    demand = np.array([[10], [20], [30]]) * [0, 0, 1, 0]
    supply = sf.Between(-demand - [0, 0, 0, np.inf], [np.inf, 0, 0, 0] - demand)
    data = {"first_stage": [True, False, False], "probability": [0.2, 0.5, 0.3], "shortage_cost": 3} | options
    return sf.stochastic_flow([0, 1, 1], [1, 2, 3], cost, supply, **data)


@pytest.mark.parametrize("method", ["interior_point", "alternating_step"])
def test_convex_costs_go_with_scenarios(method):
    # An order of x between 10 and 20 costs 1 + x/10 at the margin, and saves 3 with a chance of 0.8.
    curved = newsvendor(quadratic=[0.05, 0, 0], method=method)
    assert curved.flow[:, 0] == pytest.approx(14, abs=1e-2)
    bent = newsvendor(sf.costs.PiecewiseLinear([[12], [5], [5]], [[1, 2.5], [0, 0], [0, 0]]), method=method)
    assert bent.flow[:, 0] == pytest.approx(12, abs=1e-2)
    assert all(sf.certify(one.problem, one).ok for one in (curved, bent))


def test_the_expected_cost_has_a_gradient_under_jit():
    jax = pytest.importorskip("jax")
    slope = jax.jit(jax.grad(lambda cost: newsvendor(cost).objective))(jax.numpy.array([1.0, 0, 0]))
    assert np.asarray(slope) == pytest.approx([20, 18, 2], abs=0.1)


def test_a_mesh_divides_the_scenarios():
    jax = pytest.importorskip("jax")
    assert float(newsvendor(mesh=jax.make_mesh((2,), ("devices",))).objective) == pytest.approx(29, rel=1e-3)


def test_a_batch_of_plans_has_labels_and_narrow_integers():
    pd = pytest.importorskip("pandas")
    demand = np.array([[2, 2, 9], [1, 1, 1]], np.int8)[..., None] * np.int8([0, 1])
    periods = sf.Periods(3, storage=np.uint8([0, 200]), holding_cost=np.int8(100), labels=["May", "June", "July"])
    supply = sf.Between(-demand, np.int8([5, 0]) - demand)
    found = sf.min_cost_flow([0], [1], np.int8(100), supply, supply_cost=np.int8([100, 0]), periods=periods)
    assert found.objective.tolist() == [3100, 600] and sf.certify(found.problem, found).ok
    assert pd.Series.equals(
        found[0].to_frame("nodes").groupby("period").stock.sum(), pd.Series({"July": 0, "June": 4, "May": 1})
    )


def test_prices_stay_finite_where_the_balances_force_flows_to_zero():
    # Nothing of the second product can reach node 1, so its flow from there has no interior.
    supply = sf.Between([[0, 0, -5], [0, 0, -5]], [[9, 0, -5], [0, 0, -5]])
    found = sf.multicommodity_flow([0, 1], [1, 2], 1, supply, upper=4, gain=0.9, shortage_cost=9, tol=1e-10)
    assert found.method == "interior_point" and abs(found.prices).max() < 1000


def test_infeasible_names_the_scenarios_that_clash():
    labels = ["calm", "usual", "storm"]
    lower, upper = [[0], [0], [3]], [[2], [9], [9]]
    problem = sf.StochasticFlow(
        [0], [1], 1, sf.Between([0, -9], [9, 0]), first_stage=[True], lower=lower, upper=upper, scenario_labels=labels
    )
    with pytest.raises(sf.InfeasibleError, match=r"calm.*storm|storm.*calm") as caught:
        sf.solve(problem)
    assert "usual" not in str(caught.value)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"probability": [0.5, 0.7, -0.2]}, r"probability.*negative.*scenario 2"),
        ({"probability": [0.5, 0.3, 0.1]}, "add up to 0.9"),
    ],
)
def test_bad_probabilities_are_refused(options, cause):
    with pytest.raises(sf.InputError, match=cause):
        newsvendor(**options)


@pytest.mark.parametrize(
    ("periods", "cause"),
    [
        (sf.Periods(3, lead_time=[0, 1.5]), r"1.5 is not a whole number.*arc 1"),
        (sf.Periods(3, lead_time=[-1, 0]), r"negative.*arc 0"),
        (sf.Periods(10**10), "too large"),
    ],
)
def test_bad_periods_are_refused(periods, cause):
    with pytest.raises(sf.InputError, match=cause):
        sf.min_cost_flow([0, 0], [1, 1], 1, [1, -1], periods=periods)
