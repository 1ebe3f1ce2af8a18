"""Graph cuts and long thin networks: right against SciPy, and with work in proportion to the size."""

import numpy as np
import pytest
from scipy.sparse import csr_array
from scipy.sparse.csgraph import maximum_flow

import simdflow as sf
from simdflow.methods.serial.flow import search_trees


def grid(width, height):
    node = np.arange(width * height).reshape(height, width)
    a, b = np.r_[node[:, :-1].ravel(), node[:-1].ravel()], np.r_[node[:, 1:].ravel(), node[1:].ravel()]
    return np.r_[a, b], np.r_[b, a]


def picture(side, seed=0):
    """Blobs and noise. Each pixel has an arc from the source and one to the sink."""
    rng, (tail, head), pixel = np.random.default_rng(seed), grid(side, side), np.arange(side * side)
    grey = np.sin(pixel % side / 5) * np.sin(pixel // side / 7) + rng.normal(0, 0.7, pixel.size)
    tail, head = np.r_[0 * pixel + pixel.size, pixel, tail], np.r_[pixel, 0 * pixel + pixel.size + 1, head]
    capacity = np.r_[(20 * grey).clip(0) + 1, (-20 * grey).clip(0) + 2, rng.uniform(0, 30, tail.size - 2 * pixel.size)]
    return sf.MaxFlow(tail, head, capacity.astype(int), pixel.size, pixel.size + 1)


def value_of(problem):
    graph = csr_array((problem.capacity.astype(np.int32), (problem.tail, problem.head)), 2 * (problem.num_nodes,))
    return maximum_flow(graph, problem.source, problem.sink).flow_value


@pytest.mark.parametrize("region", [7, 100, 1 << 14])
def test_merged_regions_give_the_least_cut_on_any_thread_count(region, monkeypatch):
    monkeypatch.setattr(search_trees, "REGION_NODES", region)
    for seed in range(6):
        problem, flows = picture(24 + seed, seed), []
        for threads in "13":
            monkeypatch.setenv("SIMDFLOW_THREADS", threads)
            solution = sf.solve(problem, method="search_trees")
            flows.append(solution.flow)
        assert solution.method == "search_trees" and solution.objective == value_of(problem)
        assert (solution.prices == sf.solve(problem, method="epsilon_relaxation").prices).all()
        assert (flows[0] == flows[1]).all()


@pytest.mark.parametrize("method", ["auto", "search_trees", "epsilon_relaxation"])
def test_an_edit_starts_from_the_last_cut(method, general):
    problem, rng = picture(60), np.random.default_rng(1)
    solution = sf.solve(problem)
    for _ in range(8):
        capacity = problem.capacity.copy()
        capacity[rng.integers(capacity.size, size=40)] = rng.choice([0, 3, 500], 40)
        problem = problem.replace(capacity=capacity)
        solution = sf.solve(problem, method=method, start=solution)
        assert solution.objective == value_of(problem) and (solution.prices == sf.solve(problem).prices).all()
    assert solution.iterations < 0.7 * sf.solve(problem, method=method).iterations


def test_seeds_of_infinite_capacity(general):
    problem = picture(30)
    capacity = problem.capacity / 7
    capacity[[3, 100, 101, 500, 950, 1300, 1700]] = np.inf
    truth = value_of(problem.replace(capacity=np.minimum(7 * capacity, 10**6).round()))
    solution = sf.solve(problem.replace(capacity=capacity))
    assert solution.method == "search_trees" and solution.objective == pytest.approx(truth / 7, rel=1e-14)


def stock(days):
    day = np.arange(days)
    tail, head = np.r_[0 * day + days, day[:-1], day], np.r_[day, day[1:], 0 * day + days + 1]
    capacity = np.r_[(50 + 40 * np.cos(day * 6.28 / days)).astype(int), 0 * day[1:] + 10**8, 0 * day + 50]
    return sf.MaxFlow(tail, head, capacity, days, days + 1)


def corridor(rooms):
    room, (tail, head) = np.arange(rooms), grid(rooms // 4, 4)
    return sf.MaxFlow(np.r_[tail, 0 * room + rooms], np.r_[head, room], np.r_[0 * tail + rooms, 0 * room + 1], rooms, 0)


def tree(nodes):
    child = np.arange(1, nodes)
    parent = np.maximum(child - np.random.default_rng(0).integers(1, 5, child.size), 0)
    return sf.MaxFlow(
        np.r_[child, 0 * child + nodes], np.r_[parent, child], np.r_[nodes - child, 0 * child + 1], nodes, 0
    )


@pytest.mark.parametrize("method", ["auto", "epsilon_relaxation"])
@pytest.mark.parametrize("shape", [stock, corridor, tree, lambda nodes: picture(int(nodes**0.5))])
def test_work_is_near_linear(shape, method):
    for nodes in (2000, 32_000):
        assert sf.solve(shape(nodes), method=method).iterations < 12 * nodes
    assert sf.solve(shape(2000), method=method).objective == value_of(shape(2000))


def test_search_trees_hand_long_paths_to_push_relabel(general):
    assert sf.solve(stock(32_000)).method == "search_trees+epsilon_relaxation"
    assert sf.solve(picture(60)).method == "search_trees"
