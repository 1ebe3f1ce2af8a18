"""The drop-in functions, under their originals' own tests and beside the originals."""

import inspect
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import optional
import pytest
import scipy.sparse as sp
from scipy.sparse import csgraph

from simdflow.compat import pot as our_ot
from simdflow.compat import scipy as our_sp

nx = optional.module("networkx")
ot = optional.module("ot")
torch = optional.module("torch")
our_nx = optional.module("simdflow.compat.networkx")

THEIR_TESTS = (
    "scipy.optimize.tests.test_linear_assignment",
    "scipy.sparse.csgraph.tests.test_matching",
    "scipy.sparse.csgraph.tests.test_flow",
    "networkx.algorithms.flow.tests.test_mincost",
    "networkx.algorithms.flow.tests.test_networksimplex",
    "networkx.algorithms.flow.tests.test_maxflow",
    "networkx.algorithms.bipartite.tests.test_matching",
)


def test_the_tests_that_scipy_and_networkx_ship(tmp_path):
    optional.require("networkx")
    command = [sys.executable, "-m", "pytest", "-q", "--noconftest", "-p", "drop_ins", "-p", "no:cacheprovider"]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join([str(Path(__file__).parents[1]), *sys.path])}
    done = subprocess.run(
        [*command, "--tb=short", "--pyargs", *THEIR_TESTS],
        cwd=tmp_path,
        env=environment,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0 and "called 13 drop-in functions" in done.stdout, done.stdout[-9000:]


@pytest.mark.parametrize(("ours", "theirs"), [(our_nx, nx), (our_ot, ot)])
def test_the_arguments_are_the_same(ours, theirs):
    for name in ours.__all__:
        homes = ours, theirs if hasattr(theirs, name) else theirs.partial if theirs is ot else theirs.bipartite
        own, original = (inspect.signature(getattr(home, name)).parameters for home in homes)
        shared = [(one.name, one.default) for one in original.values() if theirs is ot or "backend" not in one.name]
        assert [(one.name, one.default) for one in own.values()] == shared


def outcome(function, *arguments):
    try:
        return function(*arguments)
    except nx.NetworkXException as error:
        return type(error)


def test_random_graphs_agree_with_networkx():
    for seed in range(150):
        rng, kind = np.random.default_rng(seed), (nx.DiGraph, nx.MultiDiGraph, nx.Graph)[seed % 3]
        graph = kind()
        graph.add_nodes_from([("s", {"demand": -3}), ("t", {"demand": 3}), (1, 2), 7])
        nodes = list(graph)
        for tail, head, weight, capacity in rng.integers([0, 0, -1, 0], [4, 4, 9, 7], (9, 4)).tolist():
            graph.add_edge(nodes[tail], nodes[head], weight=weight, **({"capacity": capacity} if capacity < 6 else {}))
        assert outcome(our_nx.min_cost_flow_cost, graph) == outcome(nx.min_cost_flow_cost, graph)
        merged = graph
        if graph.is_multigraph():  # NetworkX takes none, so its parallel edges are added up
            merged = nx.DiGraph(graph)
            for tail, head, data in merged.edges(data=True):
                data["capacity"] = sum(one.get("capacity", np.inf) for one in graph[tail][head].values())
        for name in ("minimum_cut", "minimum_cut_value", "maximum_flow_value"):
            assert outcome(getattr(our_nx, name), graph, "s", "t") == outcome(getattr(nx, name), merged, "s", "t")


def test_random_flows_agree_with_scipy():
    for seed in range(40):
        graph = sp.csr_array(np.random.default_rng(seed).integers(-8, 9, (7, 7), np.int32).clip(0))
        ours, theirs = our_sp.maximum_flow(graph, 0, 6), csgraph.maximum_flow(graph, 0, 6)
        flow = ours.flow.toarray()
        assert ours.flow_value == theirs.flow_value == flow[0].sum() and ours.flow.dtype == theirs.flow.dtype
        assert (flow == -flow.T).all() and (flow <= graph).all() and not flow[1:6].sum(axis=1).any()


def histograms(dtype=float):
    rng = np.random.default_rng(0)
    a, b, cost = rng.random(6), rng.random(5), rng.random((6, 5))
    return [array.astype(dtype) for array in (a / a.sum(), b / b.sum(), cost)]


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_emd_agrees_with_pot(dtype):
    a, b, cost = histograms(dtype)
    for arguments in ((a, b, cost), ([], b, cost), (a.tolist(), b.tolist(), cost.tolist())):
        (plan, log), (wanted, their_log) = (home.emd(*arguments, log=True) for home in (our_ot, ot))
        assert plan.dtype == wanted.dtype and plan == pytest.approx(wanted, abs=1e-6) and log.keys() == their_log.keys()
        assert all(log[key] == pytest.approx(their_log[key], abs=1e-6) for key in log)
    several = np.stack([b, b[::-1]], axis=1)
    assert our_ot.emd2(a, several, cost) == pytest.approx(ot.emd2(a, several, cost), 1e-5)
    assert our_ot.emd2(a, b, cost, return_matrix=True)[1]["G"] == pytest.approx(ot.emd(a, b, cost), abs=1e-6)
    assert our_ot.emd(a, b, sp.coo_array(cost)).toarray() == pytest.approx(ot.emd(a, b, cost), abs=1e-6)


def test_gaussians_whose_tails_reach_the_least_float():
    x = np.arange(500.0)
    a, b = (ot.datasets.make_1D_gauss(500, mean, spread) for mean, spread in ((20, 5), (320, 10)))
    assert our_ot.emd2(a, b, (x[:, None] - x) ** 2) == pytest.approx(ot.emd2(a, b, (x[:, None] - x) ** 2), 1e-12)


def test_emd_fails_as_pot_does():
    a, b, cost = histograms()
    for home in (our_ot, ot):
        for arguments in ((a, 2 * b, cost), (a, b, cost.T)):
            with pytest.raises(AssertionError):
                home.emd(*arguments)
        with pytest.warns(UserWarning, match="infeasible"):
            assert home.emd(np.array([2.0, -1]), np.array([0.5, 0.5]), np.eye(2), log=True)[1]["result_code"] == 0
        with pytest.raises(ValueError, match="Unknown method"):
            home.sinkhorn(a, b, cost, 1, method="fastest")


def test_sinkhorn_agrees_with_pot():
    a, b, cost = histograms()
    plan, log = our_ot.sinkhorn(a, b, cost, 0.1, log=True)
    assert plan == pytest.approx(ot.sinkhorn(a, b, cost, 0.1), abs=1e-8)
    assert log["u"][:, None] * np.exp(-cost / 0.1) * log["v"] == pytest.approx(plan, abs=1e-8)
    several = np.stack([b, b[::-1]], axis=1)
    assert our_ot.sinkhorn(a, several, cost, 0.1) == pytest.approx(ot.sinkhorn(a, several, cost, 0.1))
    for target in (b, several, b[:, None]):
        assert our_ot.sinkhorn2(a, target, cost, 0.1) == pytest.approx(ot.sinkhorn2(a, target, cost, 0.1))


def test_emd2_has_pots_gradients():
    found = []
    for home in (our_ot, ot):
        a, b, cost = (torch.tensor(array, requires_grad=True) for array in histograms())
        home.emd2(a, b, cost).backward()
        found.append(torch.cat([a.grad, b.grad, cost.grad.ravel()]))
    torch.testing.assert_close(*found)


def test_a_function_may_give_the_capacities_or_hide_an_edge():
    graph = nx.DiGraph([(0, 1, {"width": 2}), (1, 2, {"width": 5}), (0, 2, {"width": 9})])
    value, flow = our_nx.maximum_flow(graph, 0, 2, lambda u, v, data: None if (u, v) == (0, 2) else 3 * data["width"])
    assert (value, flow[0]) == (6, {1: 6, 2: 0})


def test_a_multigraphs_flow_goes_by_key_and_fills_the_cheaper_edge_first():
    graph = nx.MultiDiGraph([(0, 1, {"capacity": 3}), *((1, 2, {"capacity": 2, "weight": cost}) for cost in (5, 1))])
    assert our_nx.max_flow_min_cost(graph, 0, 2)[1][2] == {0: 1, 1: 2}
    value, flow = our_nx.maximum_flow(nx.MultiGraph(graph), 0, 2)
    assert value == 3 == sum(flow[1][2].values()) and flow[2][1] == {0: 0, 1: 0}


def test_costs_of_the_largest_float_are_matched_as_in_scipy():
    cost = np.nan_to_num(np.array([[2, np.inf, np.inf], [1, np.inf, np.inf], [3, np.inf, np.inf]]))
    assert our_sp.linear_sum_assignment(cost)[1][1] == 0
