"""Several commodities on one network. HiGHS and Clarabel give the right values."""

import dataclasses

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import linprog

import simdflow as sf

METHODS = ["interior_point", "alternating_step"]
# Two products go from node 0 to node 2, directly for 5 or by node 1 for 2. The cheap way takes 4 in all.
TWO = {"tail": [0, 0, 1], "head": [2, 1, 2], "cost": [5, 1, 1], "supply": [[3, 0, -3], [2, 0, -2]], "upper": [9, 4, 9]}


def products(seed, count=None, nodes=None):
    rng = np.random.default_rng(seed)
    count, nodes = count or rng.integers(1, 7), nodes or rng.integers(2, 14)
    arcs, amount, price = rng.integers(nodes, 5 * nodes), *10.0 ** rng.integers(-3, 6, 2)
    tail, head = rng.integers(0, nodes, (2, arcs))
    flow = rng.integers(0, 5, (count, arcs)) * (rng.random((count, arcs)) < 0.4)
    supply = np.array([np.bincount(tail, row, nodes) - np.bincount(head, row, nodes) for row in flow])
    upper = np.where(rng.random(arcs) < 0.3, np.inf, flow.sum(0) + rng.integers(-(seed % 3 == 0), 3, arcs)).clip(0)
    own = np.where(rng.random(flow.shape) < 0.3 * (seed % 2), flow + rng.integers(0, 2, flow.shape), np.inf)
    costs = {
        "cost": rng.integers(-2 * (seed % 4 == 1), 9, arcs) * price,
        "commodity_cost": rng.integers(0, 3, flow.shape) * price,
    }
    return {
        "tail": tail,
        "head": head,
        "supply": supply * amount,
        "upper": upper * amount,
        "commodity_upper": own * amount,
    } | costs


def matrices(tail, head, supply):
    (count, nodes), arcs = supply.shape, np.arange(tail.size)
    balance = sp.csr_array(
        (np.repeat([1.0, -1.0], arcs.size), (np.r_[tail, head], np.r_[arcs, arcs])), (nodes, arcs.size)
    )
    return sp.block_diag(count * [balance]), sp.hstack(count * [sp.eye_array(arcs.size)]).tocsr()


def highs(tail, head, cost, supply, upper, commodity_cost, commodity_upper):
    balance, totals = matrices(tail, head, supply)
    unit, costs, limited = abs(supply).max() or 1, (cost + commodity_cost).ravel(), upper < np.inf
    bounds = np.c_[0 * costs, commodity_upper.ravel() / unit]
    shared, price = (totals[limited], upper[limited] / unit), abs(costs).max() or 1
    if linprog(0 * costs, *shared, balance, supply.ravel() / unit, bounds).status == 2:
        return "infeasible", np.nan
    found = linprog(costs / price, *shared, balance, supply.ravel() / unit, bounds)
    return ("optimal", found.fun * unit * price) if found.status == 0 else ("unbounded", np.nan)


@pytest.mark.parametrize("method", ["auto", "alternating_step"])
def test_status_and_objective_agree_with_highs(method):
    seen = set()
    for seed in range(120 if method == "auto" else 24):
        found, (status, objective) = (
            sf.multicommodity_flow(**products(seed), method=method, strict=False),
            highs(**products(seed)),
        )
        assert found.status == status, seed
        terms = (abs(found.problem.cost + found.problem.commodity_cost) * found.flow).sum()
        assert found.objective == pytest.approx(objective, abs=1e-7 * terms + 1e-12, nan_ok=True), seed
        assert sf.certify(found.problem, found), seed
        seen.add(status)
    assert seen >= {"optimal", "infeasible"}


@pytest.mark.parametrize("big", [1e9, 1e12])
def test_idle_big_ms_among_many_arcs_end_with_the_optimum(big):
    for seed in range(2, 242, 12):
        given, rng = products(seed, nodes=30) | {"commodity_upper": np.inf}, np.random.default_rng(seed)
        _, objective = highs(**given | {"commodity_upper": np.inf + given["commodity_cost"]})
        more = {"tail": rng.integers(0, 30, 20), "head": rng.integers(0, 30, 20), "upper": np.full(20, np.inf)}
        more["cost"] = np.full(20, big * given["cost"].max())
        given |= {name: np.r_[given[name], values] for name, values in more.items()}
        given["commodity_cost"] = np.pad(given["commodity_cost"], ((0, 0), (0, 20)))
        found = sf.multicommodity_flow(**given, method="interior_point")
        assert found.objective == pytest.approx(objective, 1e-6) and sf.certify(found.problem, found)
        assert (found.marginal_costs[-20:] >= more["cost"]).all()


@pytest.mark.parametrize("method", ["interior_point", "path_generation"])
@pytest.mark.parametrize("big", [1e6, 1e12, 1e15])
def test_an_idle_big_m_spoils_no_small_cost(big, method):
    found = sf.multicommodity_flow(
        [0, 0, 1, 0], [2, 1, 2, 2], [5, 1, 1, big], TWO["supply"], upper=[9, 4, 9, np.inf], method=method
    )
    assert found.objective == pytest.approx(13, rel=1e-7) and found.method == method


@pytest.mark.parametrize("count", [3, 9])
def test_the_interior_point_method_needs_few_steps_at_any_size(count):
    for nodes in (40, 400):
        found = sf.multicommodity_flow(**products(2, count, nodes), method="interior_point")
        assert found.iterations < 35 and found.method == "interior_point"


@pytest.mark.parametrize("method", METHODS)
def test_quadratic_costs_agree_with_clarabel(method):
    import clarabel

    problem = products(2, 3, 8)
    weight = (
        np.random.default_rng(0).uniform(0, 1, problem["tail"].size) * problem["cost"].max() / problem["supply"].max()
    )
    balance, totals = matrices(problem["tail"], problem["head"], problem["supply"])
    limited, size = problem["upper"] < np.inf, balance.shape[1]
    rows, side = (
        sp.vstack([balance, totals[limited], -sp.eye_array(size)]),
        np.r_[problem["supply"].ravel(), problem["upper"][limited], np.zeros(size)],
    )
    cones, settings = (
        [clarabel.ZeroConeT(balance.shape[0]), clarabel.NonnegativeConeT(limited.sum() + size)],
        clarabel.DefaultSettings(),
    )
    settings.verbose, hessian = False, sp.triu(totals.T @ sp.diags_array(2 * weight) @ totals)
    peer = clarabel.DefaultSolver(
        sp.csc_matrix(hessian),
        (problem["cost"] + problem["commodity_cost"]).ravel(),
        sp.csc_matrix(rows),
        side,
        cones,
        settings,
    )
    found = sf.multicommodity_flow(**problem | {"cost": sf.costs.Power(problem["cost"], weight, 2)}, method=method)
    assert found.objective == pytest.approx(peer.solve().obj_val, rel=1e-6)


@pytest.mark.parametrize(
    "cost",
    [
        sf.costs.Entropy([5, 1, 1], 2),
        sf.costs.Power([5, 1, 1], 0.1, 3.5),
        sf.costs.PiecewiseLinear([[9], [2.5], [1]], [[5, 5], [1, 7], [1, 2]]),
        sf.costs.Custom(lambda x: np.exp(x / 2), lambda x: np.exp(x / 2) / 2),
    ],
    ids=lambda cost: type(cost).__name__,
)
def test_commodities_that_are_alike_cost_what_their_sum_does(cost):
    alone = sf.min_cost_flow(**TWO | {"cost": cost, "supply": [5, 0, -5]}, backend="numpy")
    found = sf.multicommodity_flow(**TWO | {"cost": cost}, backend="numpy")
    assert found.objective == pytest.approx(alone.objective, rel=1e-7)


@pytest.mark.parametrize("method", METHODS)
def test_an_arcs_price_is_what_more_room_would_save(method):
    found = sf.multicommodity_flow(**TWO, commodity_cost=[[0, 0, 0], [0, 1, 0]], method=method)
    assert found.flow == pytest.approx(np.array([[0, 3, 3], [1, 1, 1]]), abs=1e-5)
    assert found.arc_prices == pytest.approx([0, 2, 0], abs=1e-5)


def test_the_checker_refuses_wrong_claims():
    found = sf.multicommodity_flow(**TWO)
    for wrong in (
        {"flow": np.array([[3.0, 0, 0], [2, 0, 0]]), "objective": 25},
        {"flow": np.array([[0.0, 3, 3], [0, 2, 2]]), "objective": 10},
        {"flow": np.array([[1.0, 4, 4], [0, 0, 0]])},
        {"objective": 12},
        {"prices": 0 * found.prices},
        {"status": "infeasible"},
        {"status": "unbounded"},
    ):
        assert not sf.certify(found.problem, dataclasses.replace(found, **wrong))


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        (
            {"upper": [1, 3, 9]},
            sf.InfeasibleError,
            "limits on 0 -> [12], 0 -> [12] are too narrow for commodities 0, 1",
        ),
        ({"supply": [[3, 0, -2], [2, 0, -3]]}, sf.InfeasibleError, "commodity 0 has a supply of 3 and a demand of 2"),
        ({"commodity_upper": [[9], [0]]}, sf.InfeasibleError, "open to commodity 1"),
        ({"head": [2, 1, 0], "cost": [5, 1, -2], "upper": np.inf}, sf.UnboundedError, "without end on 0 -> 1, 1 -> 0"),
        ({"supply": [3, 0, -3]}, sf.InputError, "supply: expected a row"),
        ({"supply": [[3, 0, -3], [2, np.nan, -2]]}, sf.InputError, r"NaN \(commodity 1, node 1\)"),
        ({"commodity_cost": [1, 2]}, sf.InputError, r"commodity_cost: .* \(2, 3\)"),
        ({"upper": [1, -1, 1]}, sf.InputError, r"upper: -1 is negative \(arc 1\)"),
        ({"method": "relax"}, sf.InputError, "these can: alternating_step, interior_point"),
        ({"max_iterations": 2}, sf.LimitError, "iteration limit"),
    ],
)
def test_errors_name_their_cause(changes, error, message):
    with pytest.raises(error, match=message):
        sf.multicommodity_flow(**TWO | changes)


def test_nothing_to_ship_and_no_arcs():
    assert sf.multicommodity_flow(**TWO | {"supply": np.zeros((2, 3))}).objective == 0
    assert sf.multicommodity_flow([], [], 0, [[0, 0]]).objective == 0
    assert sf.multicommodity_flow([], [], 0, [[1, -1]], strict=False).status == "infeasible"


def test_a_start_saves_steps():
    cold = sf.multicommodity_flow(**products(2, 3, 30), method="alternating_step")
    assert sf.solve(cold.problem, start=cold, method="alternating_step").iterations < cold.iterations / 2


@pytest.mark.slow
@pytest.mark.parametrize("backend", [None, "jax"])
def test_gradients_under_jit_agree_with_finite_differences(backend):
    jax = pytest.importorskip("jax")
    data = {
        "cost": [5.0, 1, 1],
        "upper": [9.0, 4, 9],
        "commodity_cost": [[0.0, 0, 0], [0, 1, 0]],
        "supply": [[3.0, 0, -3], [2, 0, -2]],
    }
    data = {name: np.array(value) for name, value in (data | {"commodity_upper": [[9.0, 2.5, 9], [9, 9, 9]]}).items()}

    def objective(data, **options):
        return sf.multicommodity_flow(TWO["tail"], TWO["head"], **data, **options).objective

    with jax.enable_x64(True):
        rates = jax.jit(jax.grad(lambda data: objective(data, backend=backend)))(data)
    for name, value in data.items():
        step = 0.01 * (value if name == "supply" else np.random.default_rng(0).random(value.shape))
        change = objective(data | {name: value + step}) - objective(data)
        assert float((np.asarray(rates[name]) * step).sum()) == pytest.approx(change, rel=1e-3), name


def test_paths_agree_with_highs():
    seen = set()
    for seed in range(150):
        given = products(seed)
        given["cost"] = abs(given["cost"])
        found, (status, objective) = (
            sf.multicommodity_flow(**given, method="path_generation", strict=False),
            highs(**given),
        )
        assert found.status == status and sf.certify(found.problem, found), seed
        assert found.objective == pytest.approx(objective, rel=1e-9, abs=1e-12, nan_ok=True), seed
        seen.add(status)
    assert seen == {"optimal", "infeasible"}


def circuits(seed, count=60, nodes=30):
    """Each commodity joins two nodes of a ring with chords, and many share an origin. The costs have ties."""
    rng, ring = np.random.default_rng(seed), np.arange(nodes)
    one, other = (
        np.r_[ring, rng.integers(nodes, size=nodes)],
        np.r_[(ring + 1) % nodes, rng.integers(nodes, size=nodes)],
    )
    supply, origins, amounts = np.zeros((count, nodes)), rng.integers(nodes // 2, size=count), rng.random(count)
    supply[np.arange(count), origins] = amounts
    supply[np.arange(count), (origins + rng.integers(1, nodes, count)) % nodes] = -amounts
    arcs = {"tail": np.r_[one, other], "head": np.r_[other, one], "cost": rng.integers(1, 4, 4 * nodes)}
    own = {"commodity_cost": np.zeros((count, 4 * nodes)), "commodity_upper": np.full((count, 4 * nodes), np.inf)}
    return arcs | own | {"supply": supply, "upper": rng.uniform(1.5, 3, 4 * nodes) * count / 60}


@pytest.mark.parametrize("way", [1, -1])
def test_many_circuits_get_a_vertex_by_default(way):
    """At a vertex, the columns of the flows in use are independent in the balances and the full arcs' rows."""
    given = circuits(1, 20)
    given |= {"supply": -way * given["supply"], "upper": 2 * given["upper"]}
    given["tail"], given["head"] = (given["tail"], given["head"])[::way]
    found = sf.multicommodity_flow(**given)
    assert found.method == "path_generation" and found.objective == pytest.approx(highs(**given)[1], rel=1e-12)
    balance, totals = matrices(given["tail"], given["head"], given["supply"])
    is_full, is_used = found.flow.sum(0) > given["upper"] - 1e-9, found.flow.ravel() > 0
    assert is_full.any() and (found.flow.ravel()[is_used] > 1e-9).all()
    assert np.linalg.matrix_rank(sp.vstack([balance, totals[is_full]]).toarray()[:, is_used]) == is_used.sum()


def test_paths_make_room_for_many_full_arcs():
    given = circuits(2, 200, 100)
    given["upper"][:200] = 0.3 * given["upper"][:200]
    given["upper"][200:] *= 0.2
    given = {name: np.concatenate([part, part], axis=-1) if name != "supply" else part for name, part in given.items()}
    given["cost"][400:], given["upper"][400:] = 30, np.inf
    found = sf.multicommodity_flow(**given, method="path_generation")
    assert np.count_nonzero(found.arc_prices) > 72 and sf.certify(found.problem, found)


@pytest.mark.parametrize("cost", [[5, -1, 1], sf.costs.Power([5, 1, 1], 1, 2)])
def test_paths_refuse_costs_that_shortest_paths_cannot_price(cost):
    with pytest.raises(sf.InputError, match="path_generation takes only linear costs that are not negative"):
        sf.multicommodity_flow(**TWO | {"cost": cost}, method="path_generation")


def test_narrow_integer_costs_do_not_wrap_in_the_choice_of_paths():
    dear = {"cost": np.array([100, 1, 1], np.int8), "commodity_cost": np.array([100, 0, 0], np.int8)}
    assert sf.multicommodity_flow(**TWO | dear, method="path_generation").objective == pytest.approx(208)
    paying = {"cost": np.array([5, -100, 1], np.int8), "commodity_cost": np.array([0, -100, 0], np.int8)}
    with pytest.raises(sf.InputError, match="not negative"):
        sf.multicommodity_flow(**TWO | paying, method="path_generation")
    assert sf.multicommodity_flow(**TWO | paying).objective == pytest.approx(-791)
