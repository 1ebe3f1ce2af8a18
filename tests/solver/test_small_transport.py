"""Small exact transport, in one compiled call. The pipeline's simplex method and POT give the right values."""

import numpy as np
import pytest

import simdflow as sf

COSTS = {
    "floats": lambda rng, shape: rng.random(shape) * 10.0 ** rng.integers(-30, 9),
    "signed": lambda rng, shape: rng.normal(size=shape),
    "whole": lambda rng, shape: rng.integers(-5, 1000, shape),
    "ties": lambda rng, shape: rng.integers(0, 3, shape).astype(np.int8),
    "whole floats": lambda rng, shape: 1.0 * rng.integers(0, 10**6, shape),
    "float32": lambda rng, shape: rng.random(shape).astype(np.float32),
    "distances": lambda rng, shape: abs(np.arange(shape[0])[:, None] - np.arange(shape[1])) / 7,
    "spread": lambda rng, shape: 10.0 ** rng.uniform(-12, 12, shape),
    "big-M": lambda rng, shape: np.where(rng.random(shape) < 0.6, 1e15, rng.random(shape)),
    "long": lambda rng, shape: rng.integers(0, 9, shape) + 2**54,
}
VOUCHED_FOR = list(COSTS)[:7]


def amounts(rng, shape, kind):
    if kind == "whole":  # with zeros, and with many partial sums that tie
        plan = rng.integers(0, 3, shape) * (rng.random(shape) < 2 / max(shape)) + np.eye(*shape, dtype=int)
        return plan.sum(axis=1), plan.sum(axis=0)
    sides = [np.exp(rng.normal(0, 1 if kind == "even" else 30, count)) for count in shape]
    return [side / side.sum() for side in sides]


@pytest.mark.parametrize("masses", ["whole", "even", "peaked"])
@pytest.mark.parametrize("costs", COSTS)
def test_it_gives_what_the_pipeline_does(costs, masses, vouched, everything):
    for seed in range(400 if everything else 12):
        rng = np.random.default_rng(seed)
        shape = tuple(rng.integers(1, 4 if seed % 4 == 0 else 30, 2))
        problem = sf.Transport(*amounts(rng, shape, masses), COSTS[costs](rng, shape))
        general = sf.solve(problem, method="network_simplex")
        assert not vouched
        found = sf.solve(problem)
        is_pairing = shape[0] == shape[1] and len({*problem.supply, *problem.demand}) == 1
        assert len(vouched) == (not is_pairing)
        size = (abs(1.0 * problem.cost) * general.plan).sum()
        assert sf.certify(problem, found) and abs(found.objective - general.objective) <= 1e-11 * size
        assert type(found.objective) is type(general.objective) and found.tol == general.tol
        for name in ("plan", "supply", *["prices"] * (costs != "long")):
            assert getattr(found, name).dtype == getattr(general, name).dtype
        assert np.count_nonzero(found.plan) < sum(shape)
        if found.tol == 0:
            assert found.objective == general.objective
        if costs == "big-M":  # the small costs count too, where the objective cannot show them
            assert (problem.cost % 1e15 * (found.plan - general.plan)).sum() == pytest.approx(0, abs=1e-9)
        if costs in VOUCHED_FOR and masses != "peaked" and size and not is_pairing:
            assert vouched[-1] is not None
        vouched.clear()


def test_a_paid_big_m_hides_no_small_cost():
    rng = np.random.default_rng(47)
    shape = tuple(rng.integers(1, 30, 2))
    supply, demand, cost = *amounts(rng, shape, "whole"), COSTS["big-M"](rng, shape)
    modest = sf.transport(supply, demand, np.minimum(cost, 1e3), method="network_simplex")
    assert (sf.transport(supply, demand, cost).plan * np.minimum(cost, 1e3)).sum() == pytest.approx(modest.objective)


def test_equal_float_masses_keep_the_digits_of_long_integer_prices():
    found = sf.transport(1.0, 1.0, np.array([[1, 5], [3, 2]]) + 2**54)
    assert sf.certify(found.problem, found) and np.array_equal(found.plan, np.eye(2))


def test_a_batch_agrees_with_pot(vouched):
    import ot

    rng = np.random.default_rng(0)
    cost, (supply, demand) = rng.random((3, 4, 60, 45)), amounts(rng, (60, 45), "even")
    cost[1, 2, 0, :5] = np.inf  # this member is left to the pipeline
    found = sf.transport(supply, demand, cost)
    wanted = [[ot.emd2(supply, demand, np.minimum(one, 1e3)) for one in row] for row in cost]
    assert found.objective == pytest.approx(np.array(wanted), 1e-11) and sf.certify(found.problem, found)
    assert np.count_nonzero(vouched[0].status) == 1 and vouched[1:] == [None]


def test_a_batch_of_large_equal_masses_is_still_matched():
    assert sf.transport(0.01, 0.01, np.random.default_rng(0).random((2, 100, 100))).method == "shortest_path"


def test_a_batch_of_integers_is_exact_even_past_the_range_of_floats():
    cost = np.array([[[1, 2], [4, 3]], [[1, 2], [4, 2**55 + 1]]])
    found = sf.transport([1, 3], [2, 2], cost)
    assert found.objective.tolist() == [11, 2**55 + 11] and found.tol == 0
    assert sf.transport([1, 3], [2, 2], cost[[0, 0]]).objective.dtype == np.int64


def test_bad_members_are_refused_or_infeasible():
    with pytest.raises(sf.InputError, match="NaN"):
        sf.transport([1, 3], [2, 2], [[[1, 2], [4, 3]], [[1, np.nan], [4, 3]]])
    with pytest.raises(sf.InfeasibleError, match="member 1"):
        sf.transport([[1, 3], [1, 4]], [2, 2], np.ones((2, 2)))


def test_a_plan_that_is_not_the_best_is_not_vouched_for():
    from simdflow.proof.network.structured import of_small_plan

    cost, masses, plan = np.array([[1.0, 2], [2, 1]]), (np.ones(2), np.ones(2)), np.eye(2)

    def objective(plan, by_row):
        return of_small_plan.py_func(
            cost, masses, (by_row, np.zeros(2)), (1.0, 1.0), 1e-8, plan, tuple(np.empty((2, 2)))
        )[0]

    assert objective(plan, np.ones(2)) == 2
    for wrong, by_row in (
        (1 - plan, [2.0, 2]),
        (1 - plan, [1.0, 1]),
        (0.999 * plan, [1.0, 1]),
        (2 * plan - 0.5, [1.0, 1]),
    ):
        assert np.isnan(objective(wrong, np.array(by_row)))
