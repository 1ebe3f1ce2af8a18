"""The derivatives of plans over time, for products and for scenarios, against differences of an independent LP."""

import dataclasses

import numpy as np
import plans
import pytest

import simdflow as sf

torch = pytest.importorskip("torch")
KINDS = pytest.mark.parametrize("kind", plans.KINDS)
STEP = 1e-5
FIXED = ("tail", "head", "first_stage", "probability", "lead_time")


def mapped(function, record):
    """The problem with the function applied to each of its arrays of numbers."""
    changes = {}
    for field in dataclasses.fields(record):
        value = getattr(record, field.name)
        if isinstance(value, sf.Periods):
            changes[field.name] = mapped(function, value)
        elif isinstance(value, sf.Between):
            changes[field.name] = sf.Between(*map(function, value))
        elif isinstance(value, np.ndarray) and field.name not in FIXED and field.name != "supply":
            changes[field.name] = function(value)
    return dataclasses.replace(record, **changes)


def along_a_line(problem, seed):
    """A function from a step to the problem that far along a random line. Zeros, infinities and equal ends stay so."""

    def at(step, convert=np.asarray):
        def moved(values):
            rate = np.sin(seed + 7 * np.where(np.isfinite(values), values, 0)) * np.isfinite(values) * (values != 0)
            return convert(values * 1.0) + step * convert(rate)

        return mapped(moved, problem)

    return at


def slopes_beside(at):
    """The LP's slopes on each side of a step of 0. They are None if it has no optimum nearby."""
    found = [plans.optimum(at(step)) for step in (-STEP, 0, STEP)]
    return np.diff([one[1] for one in found]) / STEP if all(one[0] == "optimal" for one in found) else None


@KINDS
def test_pytorch_differentiates_the_objective_in_all_the_data(kind):
    compared = 0
    for seed in range(25):
        at = along_a_line(plans.draw(kind, seed), seed)
        slopes = slopes_beside(at)
        if slopes is not None and abs(slopes[0] - slopes[1]) < 0.01:
            step = torch.zeros((), dtype=torch.float64, requires_grad=True)
            sf.solve(at(step, torch.as_tensor)).objective.backward()
            assert step.grad.item() == pytest.approx(slopes.mean(), rel=1e-3, abs=0.01), seed
            compared += 1
    assert compared >= 8


def two_weeks(demand, holding_cost=1.0, low=0.0, **terms):
    """A plant can make 5 a week at 2 each, and a shop can hold stock."""
    plant, shop = np.eye(2)
    to = torch.as_tensor if torch.is_tensor(demand) else np.asarray
    taken = demand[..., None] * to(shop)
    supply = sf.Between(low * to(plant) - taken, 5 * to(plant) - taken)
    periods = sf.Periods(2, storage=[0, 9], holding_cost=holding_cost)
    return sf.min_cost_flow([0], [1], 1, supply, supply_cost=[2, 0], periods=periods, **terms)


def leaf(values):
    return torch.tensor(values, dtype=torch.float64, requires_grad=True)


def test_the_stock_and_the_flow_of_one_commodity_have_gradients():
    demand, holding_cost = leaf([1, 7]), leaf(0.5)
    found = two_weeks(demand, holding_cost)
    assert torch.autograd.grad(found.stock.sum(), demand, retain_graph=True)[0].tolist() == pytest.approx([0, 1])
    assert torch.autograd.grad(found.flow[0, 0], demand, retain_graph=True)[0].tolist() == pytest.approx([1, 1])
    found.objective.backward()
    assert [*demand.grad.tolist(), holding_cost.grad.item()] == pytest.approx([3, 3.5, 2])
    assert sf.certify(found.problem, found).ok


def test_a_batch_of_plans_and_a_map_over_plans_have_gradients():
    for solve in (lambda one: two_weeks(one).objective, torch.vmap(lambda one: two_weeks(one).objective)):
        demand = leaf([[1, 7], [2, 2]])
        solve(demand).sum().backward()
        assert demand.grad.numpy() == pytest.approx(np.array([[3, 4], [3, 3]]))


def test_a_least_supply_of_zero_that_does_not_bind_has_no_slope():
    low = leaf(0)
    two_weeks(leaf([1, 7]), low=low).objective.backward()
    assert low.grad.item() == pytest.approx(0)
    jax = pytest.importorskip("jax")
    assert float(jax.grad(lambda low: two_weeks(np.array([1, 7]), low=low).objective)(0.0)) == pytest.approx(0)


def test_the_expected_cost_has_a_gradient_in_the_probabilities_and_the_flows_have_none():
    chance, demand = leaf(0.25), np.array([[0, 2], [0, 6]])
    supply = sf.Between(-demand, [9, 0] - demand)
    found = sf.stochastic_flow(
        [0], [1], 1, supply, first_stage=[False], probability=torch.stack([chance, 1 - chance]), supply_cost=[2, 0]
    )
    assert torch.autograd.grad(found.objective, chance, retain_graph=True)[0].item() == pytest.approx(6 - 18, abs=1e-4)
    with pytest.raises(NotImplementedError, match="only the objective"):
        found.scenario_costs.sum().backward()


@pytest.mark.parametrize("periods", [None, sf.Periods(1)])
def test_scenarios_with_piecewise_linear_costs_have_a_gradient_in_the_slopes(periods):
    # The first arc is booked at 4, the most that the low demand allows. The second takes the rest of the high one.
    slopes = leaf([[1, 2], [6, 7]])
    supply = np.array([[4, -4], [7, -7]]).reshape(2, *[1] * bool(periods), 2)
    cost = sf.costs.PiecewiseLinear([1.0], slopes)
    sf.stochastic_flow([0, 0], [1, 1], cost, supply, first_stage=[True, False], periods=periods).objective.backward()
    assert slopes.grad.numpy() == pytest.approx(np.array([[1, 3], [0.5, 1]]), abs=1e-5)
