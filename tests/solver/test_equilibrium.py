"""Traffic equilibrium. SciPy's shortest paths judge the flows."""

import dataclasses

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.csgraph import dijkstra

import simdflow as sf

# Braess's six cars. The links take 10x, 50 + x, 50 + x, 10 + x and 10x.
BRAESS = {
    "tail": [0, 0, 1, 1, 2],
    "head": [1, 2, 3, 2, 3],
    "free_time": 1,
    "capacity": 1,
    "b": [10, 1, 1, 1, 10],
    "power": 1,
}
BRAESS |= {"fixed_time": [0, 49, 49, 9, 0], "trips": [[0, 0, 0, 6]]}


def town(seed, side=5, zones=6):
    """A grid of two-way streets, with the oddities of the public files."""
    rng, ids = np.random.default_rng(seed), np.arange(side * side).reshape(side, side) + zones
    one = np.r_[ids[:-1].ravel(), ids[:, :-1].ravel(), np.tile(np.arange(zones), 2)]
    other = np.r_[ids[1:].ravel(), ids[:, 1:].ravel(), rng.choice(ids.ravel(), 2 * zones, replace=False)]
    size = 2 * one.size
    return {
        "tail": np.r_[one, other], "head": np.r_[other, one], "capacity": rng.uniform(2, 30, size) * zones / 6,
        "free_time": rng.uniform(1, 5, size) * (rng.random(size) > 0.15), "b": rng.choice([0, 0.15, 1], size),
        "power": rng.choice([0, 0.5, 1, 4, 4, 6.5], size), "fixed_time": rng.choice([0, 0, 1], size),
        "trips": rng.uniform(0, 9, (zones, zones)) * (rng.random((zones, zones)) < 0.6),
        "first_through": zones * (seed % 2),
    }  # fmt: skip


def judged(flow, tail, head, free_time, capacity, trips, b, power, fixed_time, first_through):
    """The relative gap, and the skims."""
    nodes, zones, times = (
        tail.max() + 1,
        np.arange(len(trips)),
        fixed_time + free_time * (1 + b * (flow / capacity) ** power),
    )
    leaving = np.arange(nodes) + nodes * (np.arange(nodes) < first_through)
    skims = dijkstra(sp.csr_array((times, (leaving[tail], head)), (2 * nodes, 2 * nodes)), indices=leaving[zones])[
        :, zones
    ]
    np.fill_diagonal(skims, 0)
    surplus = np.bincount(tail, flow) - np.bincount(head, flow)
    assert surplus == pytest.approx(np.r_[trips.sum(1) - trips.sum(0), np.zeros(nodes - zones.size)], abs=1e-5)
    return 1 - (trips * skims).sum() / (times @ flow), skims


def test_algorithm_b_reaches_twelve_digits():
    for seed in range(100):
        found = sf.equilibrium(**town(seed), tol=1e-12)
        gap, skims = judged(found.flow, **town(seed))
        assert abs(gap) < 2e-12 and found.skims == pytest.approx(skims) and sf.certify(found.problem, found), seed


@pytest.mark.parametrize("seed", range(2))
def test_the_bulk_method_agrees(seed):
    found = sf.equilibrium(**town(seed, 4, 4), method="alternating_step", backend="numpy", tol=1e-7)
    gap, skims = judged(found.flow, **town(seed, 4, 4))
    assert abs(gap) < 2e-7 and found.skims == pytest.approx(skims) and sf.certify(found.problem, found)


def test_every_thread_count_gives_the_same_flows(monkeypatch):
    flows = []
    for threads in ("1", "3"):
        monkeypatch.setenv("SIMDFLOW_THREADS", threads)
        flows.append(sf.equilibrium(**town(1, 30, 80), tol=1e-3).flow)
    assert np.array_equal(*flows)


def test_a_start_outlives_a_closed_link_and_new_trips():
    data = town(1, 12, 20)
    first = sf.equilibrium(**data)
    kept = np.random.default_rng(0).permutation(np.delete(np.arange(first.flow.size), first.flow[:200].argmax()))
    data = {name: value[kept] if np.ndim(value) == 1 else value for name, value in data.items()}
    data["trips"] = data["trips"] * 1.01 + np.eye(20, k=1) * 0.01
    warm, cold = sf.equilibrium(**data, start=first), sf.equilibrium(**data)
    assert abs(judged(warm.flow, **data)[0]) < 1e-8 and warm.iterations < cold.iterations
    assert sf.solve(first.problem, start=first).iterations <= 1


def test_sparse_trips_give_the_same():
    dense, sparse = (
        sf.equilibrium(**town(3) | {"trips": form(town(3)["trips"])}) for form in (np.asarray, sp.coo_array)
    )
    assert np.array_equal(dense.flow, sparse.flow) and np.array_equal(dense.skims, sparse.skims)


def test_the_checker_refuses_wrong_claims():
    found, direct = sf.equilibrium(**BRAESS), np.array([[3.0, 3, 3, 0, 3]])
    for wrong in (
        {"flow": direct[0], "origin_flow": direct, "objective": None},
        {"flow": direct[0]},
        {"flow": 0 * found.flow, "origin_flow": 0 * direct, "objective": 0},
        {"objective": 1},
        {"status": "infeasible"},
    ):
        assert not sf.certify(found.problem, dataclasses.replace(found, **wrong))
    assert not sf.certify(found.problem.replace(first_through=2), found)


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"trips": [[0, 0, 0, 6], [2, 0, 0, 0]]}, sf.InfeasibleError, "no route, from 1 to 0$"),
        ({"trips": [[0, 0, 0, 6], [2, 0, 0, 0]], "method": "alternating_step"}, sf.InfeasibleError, "from 1 to 0$"),
        ({"first_through": 3}, sf.InfeasibleError, "from 0 to 3"),
        ({"capacity": [1, 1, 0, 1, 1]}, sf.InputError, r"capacity: it is 0.* \(link 2\)"),
        ({"free_time": [1, -1, 1, 1, 1]}, sf.InputError, r"free_time: -1 is negative \(link 1\)"),
        ({"trips": [[0, 0, -1, 6]]}, sf.InputError, r"trips: -1 is negative \(from 0 to 2\)"),
        ({"trips": sp.csr_array([[0, 0, np.nan, 6]])}, sf.InputError, r"trips contains NaN \(from 0 to 2\)"),
        ({"trips": [1, 2]}, sf.InputError, "trips: expected a matrix"),
        ({"power": 900}, sf.InputError, "overflows"),
        ({"start": [1, 2]}, sf.InputError, "start: expected the solution"),
        ({"max_iterations": 0}, sf.LimitError, "iteration limit"),
        ({"time_limit": 0}, sf.LimitError, "time limit"),
    ],
)
def test_errors_name_their_cause(changes, error, message):
    with pytest.raises(error, match=message):
        sf.equilibrium(**BRAESS | changes, backend="numpy")


def test_no_trips():
    assert sf.equilibrium(**BRAESS | {"trips": [[5, 0]]}).objective == 0


@pytest.mark.slow
@pytest.mark.parametrize("backend", [None, "jax"])
def test_gradients_under_jit_agree_with_finite_differences(backend):
    jax = pytest.importorskip("jax")
    fixed = town(1, 4, 4)
    data = {name: fixed.pop(name) * 1.0 for name in ("free_time", "capacity", "trips", "b", "power", "fixed_time")}

    def objective(data, **options):
        return sf.equilibrium(**fixed, **data, **options).objective

    with jax.enable_x64(True):
        rates = jax.jit(jax.grad(lambda data: objective(data, backend=backend)))(data)
    for name, value in data.items():
        step = 1e-4 * value * np.random.default_rng(0).random(value.shape)
        ahead, behind = (objective(data | {name: value + sign * step}, tol=1e-13) for sign in (1, -1))
        assert float((np.asarray(rates[name]) * step).sum()) == pytest.approx((ahead - behind) / 2, rel=1e-3), name


@pytest.mark.slow
def test_jax_arrays_come_back_and_flows_have_no_silent_gradient():
    jax = pytest.importorskip("jax")

    def solved(cars):
        return sf.equilibrium(**BRAESS | {"trips": cars * jax.numpy.array([[0, 0, 0, 1.0]])})

    assert isinstance(solved(6.0).skims, jax.Array) and solved(6.0).status == "optimal"
    assert jax.vmap(solved)(jax.numpy.array([6.0, -1])).status.code.tolist() == [0, 4]
    assert np.isnan(jax.grad(lambda cars: solved(cars).flow[0])(6.0))
