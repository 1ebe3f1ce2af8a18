"""The sparse Cholesky factor, against SciPy's and NumPy's solvers."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from simdflow.kernels import backend
from simdflow.kernels.numba.direct_solver import Direct
from simdflow.kernels.numba.fill import pattern_of
from simdflow.kernels.numba.ordering import minimum_degree
from simdflow.methods.serial.commodities.block_laplacian import BlockLaplacian, Weights


def graph(seed, most=120):
    """Random arcs, loops and parallel ones among them; and at times a hub, a clique or nodes with no arc."""
    rng = np.random.default_rng(seed)
    nodes = int(rng.integers(1, most))
    tail, head = rng.integers(nodes, size=(2, int(nodes * rng.choice([0.5, 1.5, 4, 30])) + 1))
    if seed % 3 == 0:
        tail, head = np.r_[tail, np.zeros(nodes, int)], np.r_[head, np.arange(nodes)]
    return rng, backend("numba").layout(tail, head, nodes)


def grid(side):
    ids = np.arange(side * side).reshape(side, side)
    ends = np.r_[ids[:-1].ravel(), ids[:, :-1].ravel()], np.r_[ids[1:].ravel(), ids[:, 1:].ravel()]
    return backend("numba").layout(*ends, ids.size)


def incidence(layout, gain=1.0):
    arcs, shape = np.arange(layout.tail.size), (layout.first.size - 1, layout.tail.size)
    values = np.r_[np.ones(arcs.size), -gain * np.ones(arcs.size)]
    return sp.csr_array((values, (np.r_[layout.tail, layout.head], np.r_[arcs, arcs])), shape)


@pytest.mark.parametrize("has_gains", [False, True])
def test_it_solves_the_laplacian_of_any_graph(has_gains):
    for seed in range(60):
        rng, layout = graph(seed)
        gain = rng.choice([0, 0.5, 1, 1.1, 3], layout.tail.size) if has_gains else None
        system, columns = Direct.planned(layout), incidence(layout, 1.0 if gain is None else gain)
        for _ in range(2):  # The second time it reuses its memory.
            weight, (ground, side) = 10 ** rng.uniform(-2, 2, layout.tail.size), rng.random((2, columns.shape[0]))
            matrix = (columns * weight @ columns.T).toarray() + np.diag(ground)
            found = system.renewed(weight, ground, gain)._apply_inverse(side)
            assert found == pytest.approx(np.linalg.solve(matrix, side), rel=1e-8), seed


def test_no_digit_cancels_however_the_weights_spread():
    """A unit put in at any node leaves by the one ground, whose value is then one over its weight."""
    layout, rng = grid(20), np.random.default_rng(0)
    ground, side = np.zeros((2, 400))
    ground[7], side[333] = 1e-30, 1
    system = Direct.planned(layout).renewed(10 ** rng.uniform(-20, 20, layout.tail.size), ground, None)
    assert system._apply_inverse(side)[7] == pytest.approx(1e30, rel=1e-12)


@pytest.mark.parametrize("side", [1, 3, 4, 40])
def test_it_solves_a_laplacian_of_blocks(side):
    for seed in range(0, 18, 3):
        rng, layout = graph(seed, 16)
        give, stiffness = rng.uniform(0.1, 9, (layout.tail.size, side)), rng.integers(0, 3, layout.tail.size) / 2
        weights = np.linalg.inv(np.eye(side) / give[:, None] + stiffness[:, None, None])
        kept, values = Weights.of(give, stiffness), rng.standard_normal(give.shape)
        assert kept.add_product(values, 0 * values) == pytest.approx(np.einsum("akl,al->ak", weights, values))
        columns = sp.kron(incidence(layout), sp.eye_array(side))
        matrix = columns @ sp.block_diag(list(weights)) @ columns.T
        wanted = matrix @ rng.standard_normal(matrix.shape[0])
        system = BlockLaplacian.planned(layout, side, np.inf)
        list(system.renewing(kept))
        assert matrix @ system.solve(wanted.reshape(-1, side)).ravel() == pytest.approx(wanted, abs=1e-7), seed


def test_its_order_fills_in_no_more_than_scipys():
    layout = grid(60)
    columns, order = incidence(layout), minimum_degree(layout.first, layout.other, np.inf)
    matrix = (columns @ columns.T + sp.eye_array(3600)).tocsc()
    options = {"diag_pivot_thresh": 0, "options": {"SymmetricMode": True}}
    assert sorted(order) == list(range(3600))
    ours = splu(matrix[order][:, order].tocsc(), "NATURAL", **options).L.nnz
    assert ours < 1.15 * splu(matrix, "MMD_AT_PLUS_A", **options).L.nnz


def test_a_dense_factor_is_refused():
    layout = backend("numba").layout(*np.random.default_rng(0).integers(5000, size=(2, 40_000)), 5000)
    assert Direct.planned(layout) is None
    narrow = grid(60)
    work = pattern_of(narrow.first, narrow.other, np.inf).work
    assert pattern_of(narrow.first, narrow.other, 2 * work) and not pattern_of(narrow.first, narrow.other, work / 2)
