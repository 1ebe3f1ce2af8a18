"""Networks large enough for shortlists, deep trees and several shards."""

import functools

import networks
import numpy as np
import optional
import oracle
import pytest
from forms import ON_HOST

import simdflow as sf

nx = optional.module("networkx")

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


def generated(name, *sizes):
    def family(rng):
        return getattr(sf.generate, name)(*sizes, seed=int(rng.integers(1000)))

    family.__name__ = name
    return family


GRIDS = [generated(*call) for call in (("gridgen", 20, 12), ("gridgraph", 24, 16), ("goto", 12, 10), ("mesh", 12))]
FAMILIES = (grid, transport, circulation, ties, netgen, *GRIDS)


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
        assert oracle.is_vertex(floats, solution) or form.name == "interior_point"  # it splits ties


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


@pytest.mark.parametrize(
    ("problem", "chain"),
    [
        (sf.generate.netgen(5000, sources=1000), "epsilon_relaxation+network_simplex"),
        (sf.generate.mesh(40), "epsilon_relaxation+network_simplex"),
        (sf.generate.netgen(5000, sources=20), "network_simplex"),
        (sf.generate.gridgraph(80), "network_simplex"),
        (grid(np.random.default_rng(0), 70), "network_simplex"),
    ],
    ids=["many sources", "negative costs", "few sources", "sparse", "grid"],
)
def test_auto_chooses_by_structure(problem, chain):
    solution = sf.solve(problem)
    assert solution.method == chain
    assert solution.objective == sf.solve(problem, method="auction_path").objective
    oracle.audit(problem, solution, 0)


@pytest.mark.parametrize("costs", ["zeros", "spread", "floats"])
def test_idle_nodes_are_priced_whatever_the_costs(costs):
    problem, rng = sf.generate.netgen(3000, sources=5), np.random.default_rng(0)
    cost = {
        "zeros": rng.integers(0, 2, problem.num_arcs),
        "spread": 10 ** rng.integers(0, 12, problem.num_arcs),
        "floats": rng.random(problem.num_arcs) ** 9,
    }[costs]
    solution = sf.solve(problem.replace(cost=cost), method="network_simplex")
    oracle.audit(solution.problem, solution, 1e-12 * (costs == "floats"))
    starved = sf.solve(solution.problem.replace(upper=1), method="network_simplex", strict=False)
    assert starved.status == "infeasible"
    oracle.audit(starved.problem, starved, 0)


def test_a_long_two_way_path_takes_no_pivots():
    rng, arcs = np.random.default_rng(0), np.arange(100_000)
    net, (onward, back) = rng.integers(-500, 1000, arcs.size), rng.integers(1, 1000, (2, arcs.size))
    solution = sf.min_cost_flow(
        np.r_[arcs, arcs + 1], np.r_[arcs + 1, arcs], np.r_[onward, back], np.r_[net, 0] - np.r_[0, net]
    )
    assert (solution.objective, solution.iterations) == (onward @ net.clip(0) - back @ net.clip(None, 0), 0)


@pytest.mark.parametrize("method", ["auto", "epsilon_relaxation", "relax", "auction_path", "shortest_path"])
def test_a_star_with_vast_amounts(method):
    rng, leaves = np.random.default_rng(0), np.arange(1, 100_001)
    cost, amounts = rng.integers(1, 10**4, leaves.size), rng.integers(1, 10**9, leaves.size)
    is_out = leaves % 2 == 0
    supply = np.where(is_out, -amounts, amounts)
    solution = sf.min_cost_flow(
        leaves * ~is_out, leaves * is_out, cost, np.r_[-supply.sum(), supply], upper=10**15, method=method
    )
    assert solution.objective == cost @ amounts


def changed(problem, what):
    rng = np.random.default_rng(1)
    some = rng.random(problem.num_arcs) < 0.01
    if what == "supply":
        supply = problem.supply.copy()
        supply[[0, -1]] += [-20, 20]
        return problem.replace(supply=supply)
    if what != "arcs":
        return problem.replace(**{what: np.where(some, getattr(problem, what) * 11 // 10, getattr(problem, what))})
    arcs = rng.permutation(np.r_[np.flatnonzero(~some), np.flatnonzero(some)[:20] - 1])
    return problem.replace(**{name: getattr(problem, name)[arcs] for name in ("tail", "head", "cost", "upper")})


@pytest.mark.parametrize("what", ["cost", "supply", "upper", "arcs"])
@pytest.mark.parametrize("method", ["auto", "shortest_path"])
def test_a_warm_start_saves_most_iterations(method, what):
    before = sf.generate.netgen(3000, sources=300, supply=100_000)
    problem = changed(before, what)
    cold = sf.solve(problem, method="network_simplex" if method == "auto" else method)
    warm = sf.solve(problem, method=method, start=sf.solve(before))
    assert warm.objective == cold.objective and warm.iterations < cold.iterations / 5


def test_searches_on_threads_give_the_same_answer(monkeypatch):
    from simdflow.methods.serial.flow import shortest_path

    problem, settings = sf.generate.netgen(600), sf.methods.ShortestPath(paths=4)
    alone = sf.solve(problem, method=settings)
    monkeypatch.setattr(shortest_path, "WORTH_A_THREAD", 0)
    monkeypatch.setenv("SIMDFLOW_THREADS", "3")
    shared = sf.solve(problem, method=settings)
    assert (shared.flow == alone.flow).all() and shared.iterations == alone.iterations


@pytest.mark.parametrize("name", ["gridgen", "gridgraph", "goto", "mesh", "genrmf"])
def test_generators_repeat_and_are_feasible_at_any_size(name):
    generator = getattr(sf.generate, name)
    for sizes in ((2, 2), (3, 7), (9, 2)):
        first, again, other = (generator(*sizes, seed=seed) for seed in (1, 1, 2))
        same, differs = (all(map(np.array_equal, first.arrays(), one.arrays())) for one in (again, other))
        assert same and not differs and sf.solve(first).status == "optimal"
    with pytest.raises(sf.InputError, match="expected a whole number"):
        generator(0)
    with pytest.raises(sf.InputError, match="nodes"):
        generator(10**6)
