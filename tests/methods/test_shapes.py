"""Min-cost flow on the shapes that people bring: right, and with counted work that is bounded at two sizes."""

import numpy as np
import pytest
from oracle import highs_optimum, is_vertex
from scipy.spatial import Delaunay
from test_cuts import grid

import simdflow as sf
from simdflow import thresholds
from simdflow.kernels import backend
from simdflow.methods.serial.flow import path_trees
from simdflow.solver import traits


def residues(nodes, seed=0):
    """Phase unwrapping. Few distinct costs make many cycles that cost nothing."""
    rng, (tail, head) = np.random.default_rng(seed), grid(side := int(nodes**0.5), side)
    supply = rng.permutation(
        np.r_[np.repeat([1, -1, 2, -2], side * side // 12), np.zeros(side * side % 12 + side * side // 12 * 8, int)]
    )
    return sf.MinCostFlow(tail, head, np.tile(rng.integers(1, 4, tail.size // 2), 2), supply)


def tracks(nodes, seed=0):
    """Detections in frames of 20, each linked to some in the next."""
    rng, into = np.random.default_rng(seed), np.arange(0, nodes, 2)
    earlier = np.repeat(into[:-20], 4)
    later = 2 * (earlier // 40 * 20 + 20 + (earlier // 2 + rng.integers(-2, 3, earlier.size)) % 20)
    tail, head = (
        np.r_[into, 0 * into + nodes, into + 1, earlier + 1, nodes],
        np.r_[into + 1, into, 0 * into + nodes + 1, later, nodes + 1],
    )
    cost = np.r_[rng.integers(-300, 50, into.size), np.full(nodes, 500), rng.integers(0, 300, later.size), 0]
    return sf.MinCostFlow(
        tail, head, cost, np.r_[np.zeros(nodes, int), nodes, -nodes], upper=np.r_[0 * tail[1:] + 1, nodes]
    )


def hubs(nodes, seed=0):
    middle, supply = np.arange(1, nodes), np.r_[nodes // 2, np.zeros(nodes - 1, int), -(nodes // 2)]
    cost = np.random.default_rng(seed).integers(1, 10**6, 2 * middle.size)
    return sf.MinCostFlow(np.r_[0 * middle, middle], np.r_[middle, 0 * middle + nodes], cost, supply, upper=1)


@pytest.mark.parametrize("shape", [residues, tracks, hubs])
def test_units_go_by_shortest_paths(shape, general, monkeypatch):
    monkeypatch.setattr(thresholds, "HEAD_START", 1e15)  # so that their rival never starts
    for seed in range(4):
        problem = shape(2400, seed)
        problem = problem.replace(cost=problem.cost / 7) if seed % 2 else problem
        solution = sf.solve(problem)
        assert solution.method.startswith("shortest_path") and "epsilon_relaxation" not in solution.method
        assert solution.objective == pytest.approx(highs_optimum(problem)[1], rel=1e-12) and is_vertex(
            problem, solution
        )
    for nodes in (2400, 38_400):
        assert sf.solve(shape(nodes)).iterations < nodes


def test_paths_that_fall_behind_hand_over(monkeypatch, general):
    monkeypatch.setattr(path_trees, "PASSES", 0)
    monkeypatch.setattr(path_trees, "RACING_PASSES", 0)
    monkeypatch.setattr(thresholds, "HEAD_START", 1e15)  # so that their rival never starts
    problem = tracks(2400)
    solution = sf.solve(problem)
    assert solution.method.startswith("shortest_path+") and solution.objective == highs_optimum(problem)[1]
    assert (named := sf.solve(problem, method="shortest_path")).objective == solution.objective
    assert named.method == "shortest_path"


def test_units_that_cannot_arrive_are_proved_infeasible():
    problem = hubs(3000)
    solution = sf.solve(problem.replace(upper=np.arange(problem.num_arcs) % 3 // 2), strict=False)
    assert solution.status == "infeasible" and sf.certify(solution.problem, solution)


def shipment(width, height):
    (tail, head), supply = grid(width, height), np.r_[100.0, np.zeros(width * height - 2), -100]
    cost = np.random.default_rng(0).uniform(1, 10, tail.size)
    return sf.MinCostFlow(tail, head, cost, supply, upper=200.0, quadratic=1e-3)


def roads(side):
    (tail, head), supply = grid(side, side), np.zeros(side * side)
    capacity = np.where(np.arange(tail.size) % 10 == 0, 1.5e6, 1e4)
    supply[23::23] = -(10.0 ** (np.arange(supply[23::23].size) % 7 - 1))
    supply[0] = -supply.sum()
    return sf.MinCostFlow(tail, head, sf.costs.Power(0.75, 0.03 / capacity**1.5, 2.5), supply)


def pipes(nodes):
    """A tree with some loops, and Hazen and Williams's losses, which have no curvature at no flow."""
    rng, child = np.random.default_rng(0), np.r_[1:nodes, 9:nodes:4]
    parent, supply = np.maximum(child - rng.integers(1, 30, child.size), 0), -rng.uniform(0, 2e-4, nodes)
    supply[0] -= supply.sum()
    return sf.MinCostFlow(
        parent, child, sf.costs.Power(0, 10 ** rng.uniform(0, 4, child.size), 2.852), supply, lower=-np.inf
    )


CURVED = {
    "grid": lambda size: shipment(30 * size, 30 * size),
    "chain": lambda size: shipment(1500 * size**2, 1),
    "roads": lambda size: roads(30 * size),
    "pipes": lambda size: pipes(2000 * size**2),
}


@pytest.mark.slow
@pytest.mark.parametrize("shape", CURVED)
def test_nearly_linear_arcs_take_few_steps(shape):
    for size in (1, 3):
        solution = sf.solve(CURVED[shape](size))
        assert solution.method.endswith("interior_point") and solution.iterations < 100
        assert sf.certify(solution.problem, solution)


@pytest.mark.slow
@pytest.mark.parametrize("unit, spare", [(1, 0), (0.37, 0), (1, 50)])
def test_the_interior_point_method_leaves_few_pivots_on_a_map(unit, spare, general, monkeypatch):
    monkeypatch.setattr(thresholds, "HEAD_START", -1e15)  # so that the second entrant wins
    monkeypatch.setattr(traits, "has_great_diameter", lambda network: True)
    rng = np.random.default_rng(0)
    points, supply = rng.random((2000, 2)), -rng.integers(5, 15, 2000)
    corners = Delaunay(points).simplices
    tail, head = np.r_[corners, corners[:, ::-1]].ravel(), np.roll(np.r_[corners, corners[:, ::-1]], 1, axis=1).ravel()
    supply[:10] = 0
    supply[:10] = -supply.sum() // 10 + (np.arange(10) < -supply.sum() % 10)
    amounts = sf.Between(supply.clip(None, 0), supply + spare * (supply > 0)) if spare else unit * supply
    problem = sf.MinCostFlow(tail, head, unit * (1e4 * np.hypot(*(points[tail] - points[head]).T)).astype(int), amounts)
    solution = sf.solve(problem)
    assert solution.method == "interior_point+network_simplex" and is_vertex(problem, solution)
    assert solution.objective == pytest.approx(highs_optimum(problem)[1], 1e-9) and (solution.tol == 0) == (unit == 1)
    assert solution.iterations < sf.solve(problem, method="network_simplex").iterations / 2
    assert sf.solve(problem, max_iterations=3, strict=False).status == "limit"


def test_a_map_is_told_from_a_random_network():
    found = [
        traits.has_great_diameter(one.network(backend("numpy")))
        for one in (residues(10_000), sf.generate.netgen(10_000))
    ]
    assert found == [True, False]
