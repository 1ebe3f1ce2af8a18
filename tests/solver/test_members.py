"""Batches of problems on networks give what their members give alone."""

import numpy as np
import pytest
from scipy.sparse import csr_array

import simdflow as sf

RNG = np.random.default_rng(0)
SUPPLY, DEMAND, COST = RNG.dirichlet(np.ones(5), (2, 3)), RNG.dirichlet(np.ones(4), 3), RNG.random((2, 1, 5, 4))
ENDS, BY_ARC = ([0, 0, 1], [1, 2, 2]), RNG.integers(1, 9, (2, 3, 3))
CALLS = {
    "exact": (sf.transport, lambda at: (at(SUPPLY, 1), at(DEMAND, 1), at(COST, 2)), {}),
    "entropic": (sf.transport, lambda at: (at(SUPPLY, 1), at(DEMAND, 1), COST[0, 0]), {"entropy": 0.05}),
    "sharp": (sf.transport, lambda at: (at(SUPPLY, 1), at(DEMAND, 1), at(COST, 2)), {"entropy": 1e-4}),
    "soft": (sf.transport, lambda at: (sf.Soft(at(SUPPLY, 1), 2.0), DEMAND[0], at(COST, 2)), {"entropy": 0.1}),
    "points": (sf.transport, lambda at: (at(SUPPLY, 1), 0.2, sf.costs.PointCloud(at(COST, 2), COST[0, 0])), {}),
    "sparse": (sf.transport, lambda at: (at(SUPPLY, 1), at(DEMAND, 1), csr_array(COST[0, 0])), {}),
    "balance": (sf.balance, lambda at: (at(COST, 2), at(SUPPLY, 1), at(DEMAND, 1)), {}),
    "flow": (sf.min_cost_flow, lambda at: (*ENDS, at(BY_ARC, 1), [4, 0, -4]), {"upper": [3, 9, 9]}),
    "max flow": (sf.max_flow, lambda at: (*ENDS, at(BY_ARC, 1), 0, 2), {}),
}


def member(index):
    return lambda array, axes: np.broadcast_to(array, (2, 3, *array.shape[-axes:]))[index]


@pytest.mark.parametrize(
    "name, backend",
    [*((name, None) for name in CALLS), ("entropic", "numpy"), pytest.param("entropic", "jax", marks=pytest.mark.slow)],
)
def test_each_member_is_as_alone(name, backend):
    call, arguments, options = CALLS[name]
    batch = call(*arguments(lambda array, axes: array), **options, backend=backend)
    assert np.asarray(batch.status == "optimal").all() and sf.certify(batch.problem, batch)
    for index in np.ndindex(2, 3):
        alone = call(*arguments(member(index)), **options, backend="numpy")
        assert float(batch.objective[index]) == pytest.approx(alone.objective, rel=1e-7)
        assert np.asarray(batch.supply[index]) == pytest.approx(alone.supply, abs=1e-7)
        assert name == "flow" or np.asarray(batch.flow[index]) == pytest.approx(alone.flow, abs=1e-6)
    if call is sf.transport:
        assert batch.potentials[0].shape == (2, 3, 5) and batch.plan[1, 2].shape == alone.plan.shape
    assert np.asarray(sf.solve(batch.problem, start=batch).objective) == pytest.approx(np.asarray(batch.objective))


@pytest.mark.parametrize("entropy", [0, 0.1])
def test_an_infeasible_member_spoils_no_other(entropy):
    supply = SUPPLY[0] * [[1], [2], [1]]
    with pytest.raises(sf.InfeasibleError, match="member 1: infeasible: supply totals 2") as error:
        sf.transport(supply, DEMAND, COST[0, 0], entropy=entropy)
    batch = error.value.solution
    assert batch.status.tolist() == ["optimal", "infeasible", "optimal"] and sf.certify(batch.problem, batch)
    assert batch.objective[2] == pytest.approx(
        sf.transport(supply[2], DEMAND[2], COST[0, 0], entropy=entropy).objective
    )


def test_a_weight_for_each_member_and_a_mass_of_nothing():
    weights, supply = np.array([0.02, 0.3, 5])[:, None, None], np.array([0.5, 0, 0.25, 0.25, 0])
    batch = sf.transport(supply, DEMAND[0], COST[0, 0], entropy=weights)
    alone = [sf.transport(supply, DEMAND[0], COST[0, 0], entropy=one.item(), method="row_action") for one in weights]
    assert batch.objective == pytest.approx([one.objective for one in alone]) and not batch.plan[:, [1, 4]].any()


@pytest.mark.parametrize(
    "arguments, message",
    [
        ((SUPPLY, DEMAND[:2], COST), r"do not broadcast: supply has \(2, 3\), demand has \(2,\)"),
        ((SUPPLY[0] * [[1], [1], [np.nan]], DEMAND, COST[0, 0]), r"member 2: supply contains NaN \(row 0\)"),
        ((SUPPLY[0] * [[1], [-1], [1]], DEMAND * [[1], [-1], [1]], COST[0, 0]), "member 1: supply: .* is negative"),
        ((SUPPLY[0], DEMAND, COST[0, 0] * np.array([1, -np.inf, 1])[:, None, None]), "member 1: cost cannot be -inf"),
        ((SUPPLY[0, :, :3], DEMAND, COST[0, 0]), "supply: its length is 3"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(sf.InputError, match=message):
        sf.transport(*arguments, entropy=0.1)


def test_what_the_members_share_may_be_lists():
    cost = np.array([[[1.0, 2], [4, 3]], [[2, 1], [3, 4]]])
    found = sf.transport([1, 1], [1, 1], cost, lower=[[0, 0], [0, 0]], quadratic=[[0, 0], [0, 0]])
    assert found.objective.tolist() == [4, 4] and sf.certify(found.problem, found)
