"""The multilevel preconditioner, the spanning forest and the scatter in place, against SciPy and brute force."""

import numpy as np
import pytest
import scipy.sparse
from devices import BACKENDS, host, selected
from scipy.sparse.csgraph import minimum_spanning_tree
from scipy.sparse.linalg import spsolve

from simdflow.kernels import laplacian
from simdflow.kernels.forest import forest_of
from simdflow.kernels.numba.contraction import Contracted
from simdflow.kernels.numba.direct_solver import Direct
from simdflow.kernels.rules import same

SIDE = 20
NODES = SIDE * SIDE


def grid(seed, has_gains):
    """Its weights span twelve orders of magnitude. Its gains come from units, so they leave it nearly singular."""
    rng, node = np.random.default_rng(seed), np.arange(NODES).reshape(SIDE, SIDE)
    tail, head = np.r_[node[:, :-1].ravel(), node[:-1].ravel()], np.r_[node[:, 1:].ravel(), node[1:].ravel()]
    unit = rng.uniform(0.5, 2, NODES)
    return tail, head, 10 ** rng.uniform(-6, 6, tail.size), unit[tail] / unit[head] if has_gains else None


@pytest.fixture(autouse=True)
def _no_exact_factor(monkeypatch):
    """A grid's factor is sparse, so Numba would otherwise use none of its preconditioners here."""
    monkeypatch.setattr(Direct, "planned", lambda layout: None)


def matrix_of(tail, head, weight, gain, ground):
    arcs = np.tile(np.arange(tail.size), 2)
    values = np.r_[np.ones(tail.size), -np.ones(tail.size) if gain is None else -gain]
    columns = scipy.sparse.csr_array((values, (np.r_[tail, head], arcs)), (NODES, tail.size))
    return (columns * weight @ columns.T + scipy.sparse.diags_array(ground)).tocsc()


def energy_error(matrix, solution, side):
    exact = spsolve(matrix, side)
    return (solution - exact) @ (matrix @ (solution - exact)) / (exact @ side)


def preconditioned(ops, tail, head, weight, gain, ground, side, steps=3 * laplacian.STEPS):
    layout, zero = ops.layout(tail, head, NODES), 0 * side.sum()
    first = laplacian.Iterate.opened(side, ground, zero, zero > 0).restarted(0 * side, side, zero)
    return ops.preconditioned(layout, weight, ground, gain).iterated(ops, layout, gain, first, steps)


def held_in_part(ops, may_factor, tail, head, weight, gain, ground, side, diagonal, is_free):
    system = laplacian.System(ops.layout(tail, head, NODES), same, weight, diagonal, ground, is_free, gain)
    iterate = laplacian.Iterate.opened(side, diagonal, 0 * side.sum(), side.sum() > np.inf)
    return ops.loop(3, lambda now: ops.solve_laplacian(system, now, may_factor), iterate)


@pytest.mark.parametrize("has_gains", [False, True])
@pytest.mark.parametrize("name", BACKENDS)
def test_few_steps_solve_a_laplacian_however_its_weights_spread(name, has_gains):
    arcs, ground, side = grid(0, has_gains), np.full(NODES, 1e-6), np.random.default_rng(1).standard_normal(NODES)
    with selected(name) as ops, ops.scope([]):
        given = [None if one is None else ops.asarray(one) for one in (*arcs, ground, side)]
        found = host(ops.compiled(preconditioned, 1)(ops, *given).solution)
    assert energy_error(matrix_of(*arcs, ground), found, side) < 1e-8


def test_numba_takes_opposite_and_parallel_arcs_as_one_edge():
    (tail, head, _, _), rng = grid(0, False), np.random.default_rng(0)
    pairs, ends = tail.size, (np.r_[tail, head, tail[::3], 0:9], np.r_[head, tail, head[::3], 0:9])
    arcs = *ends, 10 ** rng.uniform(-6, 6, ends[0].size), None
    ground, side = np.full(NODES, 1e-6), rng.standard_normal(NODES)
    with selected("numba") as ops, ops.scope([]):
        assert Contracted.of(ops.layout(*ends, NODES), arcs[2], ground, None).edges.tail.size == pairs
        found = preconditioned(ops, *arcs, ground, side).solution
    assert energy_error(matrix_of(*arcs, ground), found, side) < 1e-8


@pytest.mark.parametrize("name", ["numpy", "numba"])
def test_it_takes_loops_and_gains_of_zero_and_gains_that_no_units_explain(name):
    for seed in range(5):
        (tail, head, weight, gain), rng = grid(seed, True), np.random.default_rng(seed)
        head, gain = (
            np.where(rng.random(tail.size) < 0.05, tail, head),
            gain * rng.choice([0, 0.9, *[1] * 18], tail.size),
        )
        arcs, ground, side = (tail, head, weight, gain), np.full(NODES, 1e-6), rng.standard_normal(NODES)
        with selected(name) as ops, ops.scope([]):
            found = preconditioned(ops, *arcs, ground, side, NODES).solution
        assert energy_error(matrix_of(*arcs, ground), found, side) < 1e-8


@pytest.mark.parametrize("has_gains", [False, True])
def test_newtons_method_on_the_prices_gains_from_it_too(has_gains):
    arcs, ground, rng = grid(0, has_gains), np.full(NODES, 1e-6), np.random.default_rng(1)
    matrix, is_free = matrix_of(*arcs, ground), rng.random(NODES) < 0.98
    side, errors = rng.standard_normal(NODES) * is_free, []
    with selected("numpy") as ops, ops.scope([]):
        for may_factor in (False, True):
            found = held_in_part(ops, may_factor, *arcs, ground, side, matrix.diagonal() - ground, is_free).solution
            assert not found[~is_free].any()
            errors.append(energy_error(matrix[is_free][:, is_free], found[is_free], side[is_free]))
    assert errors[0] > 0.1 and errors[1] < 1e-8


def summed(ops, tail, head, weight, rank):
    forest = forest_of(ops, ops.layout(tail, head, rank.shape[0]), weight, rank)
    return forest.parent, forest.arc, forest.subtree_sums(ops, rank), forest.path_sums(ops, abs(forest.sign) * rank)


@pytest.mark.parametrize("name", BACKENDS)
def test_the_forest_is_the_heaviest_and_its_sums_are_right(name):
    nodes = 60
    with selected(name) as ops, ops.scope([]):
        for seed in range(5):
            rng = np.random.default_rng(seed)
            tail, head = np.divmod(rng.choice(np.flatnonzero(np.tri(nodes, k=-1)), 80, replace=False), nodes)
            # Weights a factor of 2 apart are past the reach of the jitter that breaks ties.
            weight, rank = 2.0 ** rng.permutation(80) * (rng.random(80) < 0.8), rng.random(nodes)
            parent, arc, below, above = map(
                host, ops.compiled(summed, 1)(ops, *map(ops.asarray, (tail, head, weight, rank)))
            )
            best = minimum_spanning_tree(scipy.sparse.csr_array((-weight, (tail, head)), (nodes, nodes)))
            assert sorted(weight[arc[arc >= 0]]) == sorted(-best.data[best.data != 0])
            is_under = np.linalg.matrix_power(np.eye(nodes, dtype=bool) | np.eye(nodes, dtype=bool)[parent], nodes)
            np.testing.assert_allclose(below, rank @ is_under)
            np.testing.assert_allclose(above, is_under @ (rank * (arc >= 0)))
            assert all(rank[root] == rank[is_under[:, root]].max() for root in np.flatnonzero(arc < 0))


@pytest.mark.parametrize("dtype", [np.int32, np.float32, np.float64])
@pytest.mark.parametrize("name", BACKENDS)
def test_put(name, dtype):
    index, values = np.array([2, 0, 2, 4, 9, 1], np.int32), np.array([-5, 7, 3, 8, 8, -2], dtype)
    expected = {"min": [1, -2, -5, 1], "max": [7, -1, 3, 1], "set": [7, -2, 1, 1]}
    with selected(name) as ops, ops.scope([]):
        for how, right in expected.items():
            places = np.where((index == 2) & (how == "set"), 4, index).astype(np.int32)
            given = map(ops.asarray, (np.array([1, -1, 1, 1], dtype), places, values))
            assert host(ops.put(*given, how)).tolist() == right
