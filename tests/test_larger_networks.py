"""Networks large enough for shortlists, deep trees and several shards."""

import functools

import networks
import networkx as nx
import numpy as np
import oracle
import pytest
from forms import ON_HOST

import simdflow as sf

EXACT = [param for param in ON_HOST if param.values[0].exact]


def grid(rng, side=24):
    node = np.arange(side * side).reshape(side, side)
    a, b = np.r_[node[:, :-1].ravel(), node[:-1].ravel()], np.r_[node[:, 1:].ravel(), node[1:].ravel()]
    supply = np.zeros(node.size, int)
    supply[node[:, 0]], supply[node[:, -1]] = 40, -40
    return sf.MinCostFlow(np.r_[a, b], np.r_[b, a], rng.integers(1, 10**4, 2 * a.size), supply, upper=70)


def transport(rng, side=300):
    tail, head = np.repeat(np.arange(side), 12), side + rng.integers(side, size=12 * side)
    routed = rng.integers(0, 30, tail.size)
    supply = (np.bincount(tail, routed, 2 * side) - np.bincount(head, routed, 2 * side)).astype(int)
    return sf.MinCostFlow(tail, head, rng.integers(1, 1000, tail.size), supply)


def circulation(rng, nodes=300):
    tail, head = rng.integers(nodes, size=(2, 12 * nodes))
    return sf.MinCostFlow(
        tail, head, rng.integers(-50, 100, tail.size), np.zeros(nodes, int), upper=rng.integers(0, 99, tail.size)
    )


def ties(rng):
    return transport(rng).replace(cost=rng.integers(0, 2, 3600))


def netgen(rng):
    return sf.generate.netgen(600, seed=int(rng.integers(1000)))


FAMILIES = (grid, transport, circulation, ties, netgen)


@functools.cache
def solved_by_networkx(family, seed):
    problem, graph = family(np.random.default_rng(seed)), nx.MultiDiGraph()
    graph.add_nodes_from((node, {"demand": -amount}) for node, amount in enumerate(problem.supply.tolist()))
    for tail, head, cost, _, _, upper in oracle.data_of(problem)[0]:
        graph.add_edge(tail, head, weight=int(cost), **({} if upper == np.inf else {"capacity": int(upper)}))
    return problem, nx.network_simplex(graph)[0]


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize(("form", "backend"), EXACT)
def test_agrees_with_networkx(form, backend, family, everything):
    for seed in range(4 if everything else 1):
        problem, optimum = solved_by_networkx(family, seed)
        solution = sf.solve(problem, method=form.settings, backend=backend)
        assert (solution.objective, solution.method) == (optimum, form.name)
        floats = networks.rescaled(problem, 0.01, 1 / 3)
        solution = sf.solve(floats, method=form.settings, backend=backend)
        assert solution.objective == pytest.approx(optimum / 300, rel=1e-12, abs=1e-9)
        assert oracle.is_vertex(floats, solution)


@pytest.mark.parametrize(("form", "backend"), ON_HOST)
def test_a_narrow_inner_cut_is_found(form, backend):
    problem = grid(np.random.default_rng(0))
    crossing = (problem.tail % 24 == 11) & (problem.head % 24 == 12)
    upper = np.where(crossing, 40, 70)
    upper[crossing.argmax()] = 39
    solution = sf.solve(problem.replace(upper=upper), method=form.settings, backend=backend, strict=False)
    assert solution.status == "infeasible"
    oracle.audit(solution.problem, solution, 0)


@pytest.mark.parametrize("method", ["auto", "epsilon_relaxation", "network_simplex"])
def test_costs_up_to_the_promised_range_are_exact_on_a_long_path(method):
    nodes = 6000
    cost = 2**60 // nodes - np.arange(nodes - 1) % 7
    supply = np.zeros(nodes, int)
    supply[[0, -1]] = 5, -5
    solution = sf.min_cost_flow(np.arange(nodes - 1), np.arange(1, nodes), cost, supply, method=method)
    assert solution.objective == 5 * sum(cost.tolist())


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_normalised_histograms_balance(dtype):
    rng, side = np.random.default_rng(0), 150
    a, b = (masses / masses.sum() for masses in rng.random((2, side)).astype(dtype) ** 8)
    tail, head = np.divmod(np.arange(side * side), side)
    solution = sf.min_cost_flow(tail, side + head, rng.random(side * side).astype(dtype), np.r_[a, -b])
    shipped = np.r_[np.bincount(tail, solution.flow), np.bincount(head, solution.flow)]
    np.testing.assert_allclose(shipped, np.r_[a, b], rtol=50 * np.finfo(dtype).eps)


def test_auto_chains_methods_on_a_large_network():
    problem = sf.generate.netgen(5000, seed=1)
    solution = sf.solve(problem)
    assert solution.method == "epsilon_relaxation+network_simplex"
    assert solution.objective == sf.solve(problem, method="network_simplex").objective
    oracle.audit(problem, solution, 0)
