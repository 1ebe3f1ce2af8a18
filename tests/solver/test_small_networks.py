"""Small flows, cuts and tables, in one compiled call. The general methods, named, give the right values."""

import numpy as np
import pytest

import simdflow as sf
from simdflow.kernels.numba import threads

COSTS = {
    "whole": lambda rng, arcs: rng.integers(-20, 1000, arcs),
    "ties": lambda rng, arcs: rng.integers(0, 3, arcs).astype(np.int8),
    "cents": lambda rng, arcs: rng.integers(-50, 1000, arcs) / 100,
    "floats": lambda rng, arcs: rng.random(arcs) * 10.0 ** rng.integers(-30, 9),
    "float32": lambda rng, arcs: rng.random(arcs).astype(np.float32),
    "spread": lambda rng, arcs: 10.0 ** rng.uniform(-12, 12, arcs),
    "big-M": lambda rng, arcs: np.where(rng.random(arcs) < 0.4, 1e15, rng.random(arcs)),
    "long": lambda rng, arcs: rng.integers(0, 9, arcs) + 2**52,
}
AMOUNTS = {
    "whole": lambda rng, arcs: rng.integers(0, 9, arcs),
    "tenths": lambda rng, arcs: rng.integers(0, 90, arcs) / 10,
    "floats": lambda rng, arcs: rng.random(arcs) * 10.0 ** rng.integers(-20, 9),
    "peaked": lambda rng, arcs: np.exp(rng.normal(0, 20, arcs)),
}


def network(rng, amounts="whole", batch=()):
    """A feasible network with loops, parallel arcs, fixed arcs, lower bounds and arcs with no upper bound."""
    nodes = rng.integers(1, 25)
    arcs = rng.integers(2, 5 * nodes + 2)
    tail, head = rng.integers(nodes, size=(2, arcs))
    flow, below, above = AMOUNTS[amounts](rng, (3, *batch, arcs)) * (rng.random((3, *batch, arcs)) < 0.7)
    incidence = np.eye(nodes, dtype=int)[tail] - np.eye(nodes, dtype=int)[head]
    lower = np.where(rng.random(arcs) < 0.2, flow - below, 0)
    upper = np.where(rng.random(arcs) < 0.2, np.inf, flow + above)
    return {"tail": tail, "head": head, "supply": flow @ incidence, "lower": lower, "upper": upper}


def general_proof(solution):
    """A stated tolerance keeps `certify` from the compiled check, which the first stage has used."""
    return sf.certify(solution.problem, solution, tol=solution.tol or 1e-14)


def assert_alike(found, general, size):
    assert found.status == general.status
    if found.status == "optimal":
        assert general_proof(found) and sf.certify(found.problem, found)
        assert abs(found.objective - general.objective) <= (1e-11 * size if found.tol else 0)
        assert type(found.objective) is type(general.objective) and found.tol == general.tol
        assert found.flow.dtype == general.flow.dtype and found.supply.dtype == general.supply.dtype
        assert np.allclose(found.supply, general.supply, 1e-12, 1e-12 * abs(general.supply).max())


@pytest.mark.parametrize("amounts", AMOUNTS)
@pytest.mark.parametrize("costs", COSTS)
def test_a_linear_flow_is_that_of_the_general_simplex_method(costs, amounts, vouched, everything):
    optimal = 0
    for seed in range(300 if everything else 12):
        rng = np.random.default_rng(seed)
        data = network(rng, amounts)
        data |= {"cost": COSTS[costs](rng, data["tail"].size), "strict": False}
        found, general = sf.min_cost_flow(**data), sf.min_cost_flow(**data, method="network_simplex")
        assert_alike(found, general, abs(1.0 * data["cost"] * general.flow).sum())
        optimal += found.status == "optimal"
        is_between = (data["lower"] < found.flow) & (found.flow < data["upper"])
        assert found.status != "optimal" or is_between.sum() < data["supply"].size
        if costs == "big-M" and amounts == "whole":  # The small costs count too, where the objective cannot show them.
            assert data["cost"] % 1e15 @ (found.flow - general.flow) == pytest.approx(0, abs=1e-9)
    if costs in list(COSTS)[:5] and amounts != "peaked":
        assert sum(one is not None for one in vouched) >= optimal * (1 if amounts == "whole" else 0.3)


@pytest.mark.parametrize("has_gains", [False, True])
def test_a_quadratic_flow_is_that_of_the_general_newton_method(has_gains, vouched, everything):
    for seed in range(count := 300 if everything else 20):
        rng = np.random.default_rng(seed)
        data = network(rng, "tenths")
        arcs, nodes = data["tail"].size, data["supply"].size
        data |= {"cost": rng.normal(2, 3, arcs), "quadratic": rng.uniform(0.01, 1, arcs)}
        if has_gains:
            flow, data["gain"] = np.clip(1.0, data["lower"], data["upper"]), rng.uniform(0.5, 1.2, arcs)
            data["supply"] = np.bincount(data["tail"], flow, nodes) - np.bincount(
                data["head"], data["gain"] * flow, nodes
            )
        found, general = sf.min_cost_flow(**data), sf.min_cost_flow(**data, method="dual_newton")
        assert general_proof(found) and found.flow == pytest.approx(general.flow, abs=1e-4)
    assert sum(one is not None for one in vouched) >= 0.7 * count


@pytest.mark.parametrize("amounts", AMOUNTS)
def test_a_max_flow_has_the_general_method_s_value_and_least_cut(amounts, vouched, everything):
    for seed in range(count := 400 if everything else 30):
        rng = np.random.default_rng(seed)
        nodes, arcs = rng.integers(4, 25), rng.integers(1, 120)
        terminals = rng.permutation(nodes)[:4].reshape(2, 2)
        capacity = AMOUNTS[amounts](rng, arcs)
        capacity = capacity if seed % 3 else np.where(rng.random(arcs) < 0.1, np.inf, capacity)
        data = *rng.integers(nodes, size=(2, arcs)), capacity, *(terminals if seed % 2 else terminals[:, 0].tolist())
        found, general = (sf.max_flow(*data, strict=False, method=name) for name in ("auto", "epsilon_relaxation"))
        assert found.status == general.status
        if found.status == "optimal":
            assert general_proof(found) and found.objective == pytest.approx(general.objective, rel=1e-13, abs=0)
            assert type(found.objective) is type(general.objective) and found.flow.dtype == general.flow.dtype
            assert found.tol == general.tol and (found.prices == found.certificate.nodes).all()
            assert amounts in ("tenths", "peaked") or (found.certificate.nodes == general.certificate.nodes).all()
    assert sum(one is not None for one in vouched) >= 0.7 * count


def test_a_balanced_table_is_that_of_the_general_method(vouched):
    for seed in range(20):
        rng = np.random.default_rng(seed)
        shape = rng.integers(1, 14, 2)
        matrix = rng.lognormal(0, 2, shape) * (rng.random(shape) < 0.8) * 10.0 ** rng.integers(-9, 9)
        later = matrix * rng.lognormal(0, 1, shape) * (rng.random((shape[0], 1)) < 0.9)
        found, general = (
            sf.balance(matrix, later.sum(1), later.sum(0), method=name) for name in ("auto", "row_action")
        )
        assert general_proof(found) and found.plan == pytest.approx(general.plan, abs=1e-6 * later.max())
        assert found.objective == pytest.approx(general.objective, abs=1e-7 * (matrix.sum() + later.sum()))
    assert sum(one is not None for one in vouched) >= 15


def test_soft_amounts_give_the_general_method_s_plan(vouched):
    for seed in range(30):
        rng = np.random.default_rng(seed)
        shape = rng.integers(2, 14, 2)
        amounts = [rng.random(count) * (np.arange(count) != seed) * 10.0 ** rng.integers(-2, 3) for count in shape]
        weights = [np.where(rng.random(count) < 0.1 * (seed % 2), np.inf, 10 ** rng.uniform(-2, 3)) for count in shape]
        sides = sf.Soft(amounts[0], weights[0][0] % 1e9 or 1.0) if np.isfinite(weights[0][0]) else amounts[0]
        data = sides, sf.Soft(amounts[1], np.r_[1.0, weights[1][1:]]), rng.random(shape)
        found, general = (
            sf.transport(*data, entropy=0.1, method=name, strict=False) for name in ("auto", "row_action")
        )
        assert found.status == general.status
        if found.status == "optimal":
            assert general_proof(found) and found.plan == pytest.approx(general.plan, abs=1e-3 * general.plan.max())
            assert found.objective == pytest.approx(general.objective, rel=1e-6)
            assert found.supply == pytest.approx(general.supply, abs=1e-3 * general.plan.max())
    assert sum(one is not None for one in vouched) >= 22


@pytest.mark.parametrize("rows", [2, 4, 9, 40])
def test_sharp_plans_are_finished_by_newton_s_method(rows, vouched):
    batch = sf.transport(1, 1, np.random.default_rng(0).random((30, rows, rows)), entropy=0.01)
    assert len(vouched) == 1 and batch.method == "row_action+dual_newton" and sf.certify(batch.problem, batch)


@pytest.mark.parametrize("kind", [int, float, np.float32])
def test_partial_transport_is_that_of_the_list_of_arcs(kind):
    for seed in range(25):
        rng = np.random.default_rng(seed)
        shape = rng.integers(1, 9, 2)
        supply, demand, cost = (
            (size * rng.random(own)).astype(kind) for size, own in ((9, shape[0]), (9, shape[1]), (99, shape))
        )
        cost = cost - 50 if seed % 5 else np.where(rng.random(shape) < 0.2, np.inf, cost)
        total = kind(min(supply.sum(), demand.sum()) * rng.choice([0.3, 1, 1.3]))
        data = sf.Between(0, np.inf if seed % 7 == 0 else supply), sf.Between(0, demand), cost
        found, general = (
            sf.transport(*data, total=total, method=name, strict=False) for name in ("auto", "network_simplex")
        )
        assert found.status == general.status and sf.certify(found.problem, found)
        if found.status == "optimal":
            assert found.objective == pytest.approx(general.objective, rel=1e-5 if kind is np.float32 else 1e-12)
            assert found.plan.dtype == general.plan.dtype and found.supply == pytest.approx(
                np.r_[found.plan.sum(1), -found.plan.sum(0)], abs=1e-5
            )


@pytest.mark.parametrize("amounts", ["whole", "tenths"])
@pytest.mark.parametrize("costs", ["ties", "cents", "big-M"])
def test_each_member_is_solved_as_it_is_alone_on_any_number_of_threads(costs, amounts, monkeypatch):
    monkeypatch.setattr("simdflow.solver.first_stages.members.ARCS_A_THREAD", 1)
    for seed in range(4):
        rng = np.random.default_rng(seed)
        data = network(rng, amounts, (3, 7))
        data |= {"cost": COSTS[costs](rng, (7, data["tail"].size)), "strict": False}
        data["supply"][1, 2] *= 50  # It may be infeasible, and must spoil no other.
        flows = []
        for count in ("1", "3"):
            monkeypatch.setenv("SIMDFLOW_THREADS", count)
            assert threads.thread_count() == int(count)
            flows.append((batch := sf.min_cost_flow(**data)).flow)
        assert np.array_equal(*flows) and sf.certify(batch.problem, batch)
        for index in np.ndindex(3, 7):
            alone = sf.solve(batch.problem.member(index), method="network_simplex", strict=False)
            assert batch.status[index] == alone.status
            assert batch.objective[index] == pytest.approx(alone.objective, rel=1e-11, abs=1e-9, nan_ok=True)


def test_a_start_saves_pivots_and_any_start_is_safe(vouched):
    problem = sf.generate.netgen(128)
    before = sf.solve(problem)
    later = problem.replace(cost=problem.cost + (np.arange(problem.num_arcs) % 97 == 0) * 300)
    cold, warm = sf.solve(later), sf.solve(later, start=before)
    assert warm.objective == cold.objective and warm.iterations < cold.iterations / 3
    for start in (np.full(128, np.nan), 1e300 * np.arange(128), np.arange(128) / 7, np.ones(3)):
        assert sf.solve(later, start=start).objective == cold.objective
    assert None not in vouched


FLOW = {
    "tail": [0, 0, 1],
    "head": [1, 2, 2],
    "cost": [1, 5, 2],
    "supply": [4, 0, -4],
    "lower": [0, 0, 0],
    "upper": [3, 9, 9],
}
CALLS = {
    "linear": (sf.min_cost_flow, FLOW),
    "quadratic": (sf.min_cost_flow, FLOW | {"quadratic": [1, 1, 1], "gain": [1, 1, 1]}),
    "cut": (
        lambda **data: sf.max_flow(**data, source=0, sink=1, num_nodes=3),
        {"tail": [0, 2, 2], "head": [1, 2, 0], "capacity": [4, 2, 1]},
    ),
    "transport": (sf.transport, {"supply": [3, 1], "demand": [2, 2], "cost": [[1, 2], [4, 3]]}),
    "entropy": (
        lambda **data: sf.transport(**data, entropy=1.0),
        {"supply": [3, 1], "demand": [2, 2], "cost": [[1, 2], [4, 3]]},
    ),
    "balance": (sf.balance, {"matrix": [[1, 2], [4, 3]], "row_sums": [3, 1], "col_sums": [2, 2]}),
}


@pytest.mark.parametrize("kind", CALLS)
def test_arrays_that_skip_the_intake_get_the_errors_of_lists(kind):
    call, data = CALLS[kind]

    def result(arguments):
        try:
            return call(**arguments, strict=False).status
        except sf.InputError as error:
            return str(error)

    for name, values in data.items():
        for place in range(np.size(values)):
            for bad in (-1, 3, 2**40) if name in ("tail", "head") else (np.nan, np.inf, -np.inf, -1):
                arrays = {key: np.array(value, type(bad) if key == name else int) for key, value in data.items()}
                arrays[name].flat[place] = bad
                lists = {key: value.tolist() for key, value in arrays.items()}
                assert result(arrays) == result(lists), (name, place, bad)


@pytest.mark.parametrize("seed", range(3))
def test_a_larger_flow_resumes_in_one_compiled_call(seed, vouched):
    problem = sf.generate.netgen(2500, seed=seed)
    before = sf.solve(problem)
    assert not vouched
    later = problem.replace(cost=problem.cost + (np.arange(problem.num_arcs) % 997 == 0) * 300)
    assert sf.solve(later, start=before).objective == sf.solve(later).objective
    assert len(vouched) == 1 and None not in vouched
    other = sf.generate.netgen(2500, seed=seed + 10)
    assert sf.solve(other, start=before).objective == sf.solve(other).objective
