"""The NetworkX back end, POT's helpers, OR-Tools' classes and linear programs, beside their originals."""

import gzip
import json
import subprocess
import sys

import numpy as np
import optional
import pytest
from scipy.optimize import linprog

import simdflow as sf
from simdflow.compat import pot as our_ot
from simdflow.compat import scipy as our_scipy
from simdflow.compat.ortools import SimpleMaxFlow, SimpleMinCostFlow

nx = optional.module("networkx")
ot = optional.module("ot")
torch = optional.module("torch")


def test_networkx_runs_a_large_graph_on_the_back_end_and_sees_its_changes(monkeypatch):
    graph = nx.complete_graph(40, nx.DiGraph)
    nx.set_edge_attributes(graph, 2, "capacity")
    calls, solve = [], sf.max_flow
    monkeypatch.setattr(sf, "max_flow", lambda *data, **options: calls.append(1) or solve(*data, **options))
    with nx.config.backend_priority(algos=["simdflow"]):
        assert nx.maximum_flow_value(graph, 0, 1) == 78
        graph[0][1]["capacity"] = 9
        assert nx.maximum_flow_value(graph, 0, 1) == 85
        assert nx.maximum_flow_value(graph, 0, 1, flow_func=nx.flow.dinitz) == 85
        assert nx.maximum_flow_value(graph.subgraph([0, 1]), 0, 1) == 9
    assert len(calls) == 2


def test_importing_networkx_does_not_import_simdflow():
    optional.require("networkx")
    code = "import networkx as nx, sys; print('simdflow' in nx.min_cost_flow.backends, 'simdflow' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).split() == ["True", "False"]


@pytest.mark.parametrize("metric", ["sqeuclidean", "euclidean", "cityblock", "minkowski", "cosine"])
@pytest.mark.parametrize("axes", [2, 20])
def test_distances_are_pots(metric, axes):
    x, y = np.random.default_rng(0).random((2, 7, axes))
    right = ot.dist(x, y, metric, p=3)
    assert our_ot.dist(x, y, metric, p=3) == pytest.approx(right)
    assert our_ot.dist(torch.tensor(x), torch.tensor(y), metric, p=3).numpy() == pytest.approx(right)
    assert our_ot.dist(x, metric=metric) == pytest.approx(ot.dist(x, metric=metric), abs=1e-7)


def test_a_pot_script_gives_the_same_figures():
    def script(ot):
        rng = np.random.default_rng(0)
        x, y = rng.random((9, 2)), rng.random((7, 2))
        a, b, cost = ot.unif(9), rng.dirichlet(np.ones(7)), ot.dist(x, y)
        return [
            ot.emd_1d(x[:, 0], y[:, 0], a, b),
            ot.emd2_1d(x[:, :1], y[:, :1], None, b, "minkowski", 1.5),
            ot.wasserstein_1d(x, y, p=2),
            ot.wasserstein_1d(x[:, 0], y[:, 0], a, b),
            ot.partial.partial_wasserstein2(a, b, cost, 0.5),
            ot.partial.entropic_partial_wasserstein(a, b, cost, 0.1, 0.5),
            ot.unbalanced.sinkhorn_knopp_unbalanced(a, b, cost, 0.1, (1, 2)),
            ot.unbalanced.sinkhorn_stabilized_unbalanced(a, b, cost, 0.1, 1),
            ot.unbalanced.mm_unbalanced(a, b, cost, 0.5, numItermax=20_000),
            ot.sinkhorn_unbalanced2(a, b, cost, 0.1, 1),
        ]

    for k, (own, right) in enumerate(zip(script(our_ot), script(ot), strict=True)):
        assert own == pytest.approx(right, abs=2e-5), k


@pytest.mark.filterwarnings("ignore:The use of `x.T`")
def test_a_distance_on_a_line_has_pots_gradient():
    x, y = torch.tensor(np.random.default_rng(0).random((2, 9)))
    own, right = (torch.autograd.grad(one.wasserstein_1d(x.requires_grad_(), y, p=2), x)[0] for one in (our_ot, ot))
    assert own.numpy() == pytest.approx(right.numpy())


def test_a_min_cost_flow_is_built_changed_and_solved_again():
    solver = SimpleMinCostFlow()
    arcs = [*solver.add_arcs_with_capacity_and_unit_cost([0, 0], [1, 2], [3, 9], [1, 5])]
    arcs.append(solver.add_arc_with_capacity_and_unit_cost(1, 2, 9, 2))
    solver.set_nodes_supplies([0, 2], [4, -4])
    assert (solver.solve(), solver.optimal_cost(), solver.flows(arcs).tolist()) == (solver.OPTIMAL, 14, [3, 1, 3])
    solver.set_arc_capacity(0, 3.5)
    assert (solver.solve(), solver.optimal_cost(), solver.capacity(0)) == (solver.OPTIMAL, 13, 3.5)
    solver.set_node_supply(0, 20)
    assert solver.solve() == solver.UNBALANCED
    solver.set_node_supply(2, -20)
    assert solver.solve() == solver.INFEASIBLE
    assert solver.solve_max_flow_with_min_cost() == solver.OPTIMAL
    assert (solver.maximum_flow(), solver.optimal_cost()) == (12.5, 55.5)


def test_a_max_flow_has_both_extreme_cuts():
    solver = SimpleMaxFlow()
    solver.add_arcs_with_capacity([0, 1, 2], [1, 2, 3], [2, 5, 2])
    assert (solver.solve(0, 3), solver.optimal_flow(), solver.flow(1)) == (solver.OPTIMAL, 2, 2)
    assert (solver.get_source_side_min_cut(), solver.get_sink_side_min_cut()) == ([0], [3])
    assert solver.solve(1, 1) == solver.BAD_INPUT


def disguised_network(rng, is_whole):
    """A network's program, with its rows and columns scaled, and some bounds written as rows."""
    nodes, arcs = rng.integers(2, 6), rng.integers(3, 10)
    matrix = np.zeros((nodes + 1, arcs))
    np.add.at(matrix, (rng.integers(0, nodes + 1, arcs), np.arange(arcs)), 1)
    gain = rng.uniform(0.5, 1.2, arcs) if not is_whole and rng.random() < 0.5 else 1
    np.add.at(matrix, (rng.integers(0, nodes + 1, arcs), np.arange(arcs)), -gain)
    matrix = np.r_[matrix[:nodes], np.eye(arcs)[: rng.integers(3)]]
    matrix = matrix * rng.choice([-1, 1] if is_whole else [-2, 0.3, 1], (len(matrix), 1)) * rng.choice([-1, 1], arcs)
    side = matrix @ rng.integers(0, 4, arcs) + rng.integers(0, 2, len(matrix)) * (rng.random() < 0.3)
    is_equal = rng.random(len(matrix)) < 0.5
    bounds = [(rng.choice([0, 0, -2, None]), rng.choice([3, 5, 5, None])) for _ in range(arcs)]
    rows = {"A_ub": matrix[~is_equal], "b_ub": side[~is_equal], "A_eq": matrix[is_equal], "b_eq": side[is_equal]}
    return rows | {"c": rng.uniform(-1, 3, arcs), "bounds": bounds}


@pytest.mark.parametrize("is_whole", [False, True])
def test_linprog_agrees_with_highs_and_its_duals_prove_it(is_whole):
    for seed in range(100):
        data = disguised_network(np.random.default_rng(seed), is_whole)
        found, right = (
            our_scipy.linprog(**data, integrality=int(is_whole)),
            linprog(**data, options={"presolve": False}),
        )
        assert found.status == right.status, seed
        if not found.success:
            continue
        assert found.fun == pytest.approx(right.fun, abs=1e-6), seed
        assert not is_whole or np.array_equal(found.x, np.rint(found.x)), seed
        parts = found.ineqlin, found.eqlin, found.lower, found.upper
        slopes = parts[0].marginals @ data["A_ub"] + parts[1].marginals @ data["A_eq"]
        assert slopes + parts[2].marginals + parts[3].marginals == pytest.approx(data["c"], abs=1e-6), seed
        assert parts[0].marginals.max(initial=0) < 1e-6 and abs(found.con).max(initial=0) < 1e-6, seed
        for part in parts:
            assert (part.residual > -1e-6).all() and (abs(part.marginals[part.residual > 1e-4]) < 1e-4).all(), seed


@pytest.mark.parametrize(
    ("data", "words"),
    [
        ({"A_eq": [[1, 1, 0], [0, 1, 1], [1, 1, 0]], "b_eq": [1, 1, 1]}, "column 1 is in 3"),
        ({"A_eq": [[1, 0, 1], [1, 1, 0], [0, 1, 1]], "b_eq": [1, 1, 1]}, "signs makes column 2"),
        ({"A_eq": [[2, 2, 2]], "b_eq": [1], "integrality": [0, 1, 0]}, "column 1 must be an integer"),
        ({"A_ub": [[1, 1]], "b_ub": [1]}, "A_ub"),
    ],
)
def test_linprog_names_what_it_cannot_take(data, words):
    with pytest.raises(ValueError, match=words):
        our_scipy.linprog([1, 1, 1], **data)


MPS = """NAME SHIP
ROWS
 N COST
 L MILL
 G SHOP
COLUMNS
 RAIL COST 1 MILL 2
 RAIL SHOP 1
 ROAD COST 5 MILL 1
 ROAD SHOP 1
RHS
 RHS MILL 7 SHOP 4
 RHS COST -10
ENDATA
"""
LP = "Maximize\n gain: 3 x + 2 y\nSubject To\n room: x + y <= 4\n cap: x <= 1\nEnd\n"


def test_an_mps_file_is_answered_under_its_own_names(tmp_path):
    optional.require("highspy")
    (tmp_path / "ship.mps.gz").write_bytes(gzip.compress(MPS.encode()))
    found = sf.solve(sf.read(tmp_path / "ship.mps.gz"))
    assert found.objective == pytest.approx(18)
    assert dict(found.to_frame("arcs")[["variable", "value"]].values) == pytest.approx({"RAIL": 3, "ROAD": 1})
    assert dict(found.to_frame("nodes")[["constraint", "dual"]].values) == pytest.approx({"MILL": -4, "SHOP": 9})
    found.save(tmp_path / "ship.npz")
    assert sf.certify(found.problem, sf.load(tmp_path / "ship.npz")).ok


def test_a_program_that_maximises_keeps_its_sign_and_its_names_when_saved(tmp_path):
    optional.require("highspy")
    (tmp_path / "mix.lp").write_text(LP)
    problem = sf.read(tmp_path / "mix.lp")
    sf.solve(problem).save(tmp_path / "mix.npz")
    for found in (sf.solve(problem), sf.load(tmp_path / "mix.npz")):
        assert (found.objective, found.bound, found.history["objective"][-1]) == (9, 9, 9)
        assert dict(found.to_frame()[["variable", "value"]].values) == {"x": 1, "y": 3}
        assert sf.certify(problem, found).ok
        assert not sf.certify(problem, found.restate(objective=-9)).ok
    assert sf.solve(problem, start=found).objective == 9
    assert sf.solve(problem.replace()).objective == -9


def test_the_command_maximises_an_lp_file(run, tmp_path):
    optional.require("highspy")
    _, out, _ = run("solve mix.lp --json --prices duals.csv", mix_lp=LP)
    assert json.loads(out)["objective"] == 9
    assert (tmp_path / "duals.csv").read_text().split() == ["constraint,activity,dual", "room,4.0,2.0", "cap,1.0,1.0"]
    code, _, error = run("solve junk.lp", junk_lp="no program\n")
    assert (code, "junk.lp" in error) == (2, True)


@pytest.mark.parametrize("size", [50, 40_000])
def test_points_on_a_line_that_differ_only_in_their_last_bits_are_sorted(size):
    rng = np.random.default_rng(0)
    steps = rng.permutation(size) - size // 2
    for x in (1 + steps * 2.0**-52, -3 + steps * 2.0**-51, steps * 5e-324, np.where(steps % 2, 0.0, -0.0)):
        y = rng.random(size)
        plan = our_ot.emd_1d(x, y, dense=False)
        is_used = plan.data > 0.5 / size
        assert np.array_equal(x[plan.row[is_used]][np.argsort(y[plan.col[is_used]])], np.sort(x))


def test_distances_between_narrow_integers_are_exact():
    assert our_ot.dist(np.int16([[-30001]]), np.int16([[30000]])).item() == 60001**2


@pytest.mark.parametrize("size", [7, 900])
def test_each_column_is_a_problem_on_a_line_with_its_own_masses(size):
    ot = pytest.importorskip("ot")
    rng = np.random.default_rng(0)
    x, y = rng.random((size, 3)), rng.random((size + 1, 3))
    a, b = rng.dirichlet(np.ones(size), 3).T, rng.dirichlet(np.ones(size + 1), 3).T
    for masses in ((), (a, b), (a[:, 0], b), (a, None)):
        assert our_ot.wasserstein_1d(x, y, *masses, p=2) == pytest.approx(ot.wasserstein_1d(x, y, *masses, p=2))
    assert our_ot.wasserstein_1d(x, y, a, b * [1, 2, 3]) == pytest.approx(ot.wasserstein_1d(x, y, a, b))
    assert our_ot.wasserstein_1d(x[:, :1], y[:, :1], a[:, :1], b[:, :1]).shape == (1,)


def test_problems_on_a_line_keep_the_order_of_their_axes():
    torch = pytest.importorskip("torch")
    shifts = np.arange(6.0).reshape(3, 2)
    x = np.random.default_rng(0).random((9, 3, 2))
    for convert in (np.asarray, torch.as_tensor):
        masses = convert(np.full(x.shape, 1 / 9))
        found = our_ot.wasserstein_1d(convert(x), convert(x + shifts), masses, masses)
        assert np.asarray(found) == pytest.approx(shifts)


def test_a_batch_on_a_line_is_sorted_and_has_members_gradients_and_errors():
    torch = pytest.importorskip("torch")
    x = np.random.default_rng(0).random((3, 900, 1))
    points = torch.tensor(x, requires_grad=True)
    found = sf.transport(None, None, sf.costs.PointCloud(points, x[:, ::-1] + 2))
    assert (found.method, found[1].objective.item()) == ("north_west_corner", pytest.approx(4))
    assert sf.certify(found.problem, found).ok
    found.objective.sum().backward()
    assert points.grad.numpy() == pytest.approx(-4 / 900)
    x[2, 5] = np.nan
    with pytest.raises(sf.InputError, match="member 2"):
        sf.transport(None, None, sf.costs.PointCloud(x, x[0]))
