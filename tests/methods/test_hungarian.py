"""Sparse assignment between near neighbours, where the Hungarian method takes over. SciPy gives the right values."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import linear_sum_assignment
from scipy.spatial import KDTree

import simdflow as sf
from simdflow.methods.serial.assignment import auction, hungarian
from simdflow.methods.serial.assignment.state import MatchingState

COSTS = {
    "whole": lambda squares: 1 + (1e4 * squares).astype(np.int64),
    "floats": lambda squares: 1e-7 * (1e-3 + squares),
    "ties": lambda squares: 1 + np.sqrt(squares).astype(np.int32),
    "negative": lambda squares: squares - 1e3,
}


def neighbours(seed, count=1200, dimensions=2):
    """Each point may go to its six nearest, or to its true successor. The costs are squared distances."""
    rng = np.random.default_rng(seed)
    before, successor = rng.random((count, dimensions)) * count ** (1 / dimensions), rng.permutation(count)
    after = (before + rng.normal(0.3, 1, before.shape))[np.argsort(successor)]
    rows, columns = np.divmod(
        np.unique(np.c_[successor, KDTree(after).query(before, 6)[1]] + count * np.c_[:count]), count
    )
    return sp.csr_array((((before[rows] - after[columns]) ** 2).sum(axis=1), (rows, columns)))


def optimum(cost):
    """SciPy's sparse solver can loop for ever on floats."""
    dense, cells = np.full(cost.shape, np.inf), cost.tocoo()
    dense[cells.coords] = cells.data
    return dense[linear_sum_assignment(dense)].sum()


@pytest.fixture
def outcomes(monkeypatch):
    """Has small problems take this route, and lists what each of its runs gave."""
    found, solve = [], hungarian.solve

    def noted(state):
        found.append((yield from solve(state)))
        return found[-1]

    monkeypatch.setattr(hungarian, "solve", noted)
    monkeypatch.setattr(hungarian, "FEWEST", 0)
    monkeypatch.setattr(auction, "PATIENCE", 1)
    monkeypatch.setattr(MatchingState, "_allowance", lambda self, axis: (-1, 0))
    return found


@pytest.mark.parametrize("kind", COSTS)
def test_it_finds_and_proves_the_optimum(kind, outcomes):
    for seed in range(12):
        cost, sign = neighbours(seed, dimensions=1 + seed % 2), -1 if seed % 3 == 0 else 1
        cost.data = COSTS[kind](cost.data)
        found = sf.assignment(sign * cost, maximize=sign < 0)
        assert sign * found.objective == pytest.approx(optimum(cost), 1e-12) and sf.certify(found.problem, found)
        assert (found.tol == 0) == (cost.dtype.kind == "i")
    assert outcomes.count(True) >= 10


def test_forbidden_pairs_and_a_start(outcomes):
    cost = neighbours(0)
    first = sf.assignment(cost)
    is_forbidden = (np.arange(cost.nnz) % 9 == 0) & (cost.indices != np.repeat(first.columns, np.diff(cost.indptr)))
    cost.data = np.where(is_forbidden, np.inf, cost.data**2)
    assert sf.assignment(cost, start=first).objective == pytest.approx(optimum(cost), 1e-12)
    assert outcomes == [True, True]


def test_a_hall_violator_is_still_proved(outcomes):
    crowded = sp.csr_array([[1.0, 0, 0], [1, 0, 0], [1, 1, 1]])
    found = sf.assignment(sp.block_diag([neighbours(0), crowded]).tocsr(), strict=False)
    assert outcomes == [False] and found.status == "infeasible" and sf.certify(found.problem, found)


def test_a_shallow_graph_is_left_to_the_auction(outcomes):
    cost = sp.random_array((400, 400), density=0.03, rng=np.random.default_rng(0)).tocsr() + sp.eye_array(400)
    assert sf.assignment(cost).objective == pytest.approx(optimum(cost), 1e-12) and outcomes == [False]


def test_the_iteration_limit_stops_it(outcomes):
    most = sf.assignment(cost := neighbours(0)).iterations - 100
    found = sf.assignment(cost, max_iterations=most, strict=False)
    assert outcomes == [True, False] and (found.status, found.iterations) == ("limit", most)
