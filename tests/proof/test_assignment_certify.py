"""The assignment checker, on true and false claims."""

from fractions import Fraction
from types import SimpleNamespace

import matchings
import numba
import numpy as np
import pytest
import scipy.sparse as sp
from matchings import case

import simdflow as sf

INF = np.inf


def test_the_checker_takes_exactly_the_true_claims():
    taken = []
    for seed in range(400):
        problem, rng = case(seed, 5), np.random.default_rng(seed)
        solution, truth = sf.solve(problem, strict=False), matchings.Member(problem)
        if solution.status != "optimal" or solution.tol or not solution.columns.size:
            continue
        columns, prices, n = rng.permutation(solution.columns), solution.prices.copy(), solution.columns.size
        columns = columns if seed % 2 else solution.columns
        prices[rng.integers(prices.size)] += rng.integers(-1, 2)
        pairs = [(i, j) for i, j in enumerate(columns) if j >= 0]
        is_true = all(truth.cost.get(pair) is not None for pair in pairs)
        is_true &= all(columns[i] >= 0 or truth.row_single[i] is not None for i in truth.rows)
        if report := sf.certify(problem, SimpleNamespace(columns=columns, prices=prices)):
            best = truth.value(truth.scipy_columns())[0]
            assert is_true and truth.value(columns)[0] == best
            assert all(prices[i] - prices[n + j] == truth.sign * truth.cost[i, j] for i, j in pairs)
        else:
            assert (columns != solution.columns).any() or (prices != solution.prices).any()
        taken.append(report.ok)
    assert 30 < sum(taken) < len(taken) - 30


@pytest.mark.parametrize(
    ("claim", "reason"),
    [
        ({"columns": [1, 0]}, "the matching comes to 5.5, but the prices prove only 2"),
        ({"columns": [1, 0], "prices": [1e30] * 5}, "the matching comes to 5.5, but"),
        ({"columns": [0, 0]}, "column 0 is matched more than once"),
        ({"columns": [0, -1]}, "must be matched is single"),
        ({"columns": [0, 2]}, "a matched pair is forbidden"),
        ({"columns": [0, 3]}, r"3 is neither a column nor -1 (row 1)"),
        ({"columns": [0]}, "columns: expected shape (2,)"),
        ({"prices": [1, 1, 0, 0, 5]}, "the prices prove only -3"),
        ({"prices": [7, 1, 0, 0, 0]}, "do not add up to its cost"),
        ({"prices": [1, 1, 0, 0, np.nan]}, "a price is not a finite number"),
        ({"prices": None}, "the solution has no prices"),
        ({"objective": 1.9}, "comes to 2, not 1.8999"),
        ({"status": "infeasible", "certificate": SimpleNamespace(nodes=[1, 1, 1, 0, 0])}, "do not show"),
    ],
)
@pytest.mark.parametrize("form", [np.array, lambda cost: sp.csr_array(np.nan_to_num(cost, posinf=0))])
def test_a_false_claim_is_rejected(form, claim, reason):
    problem, true = sf.Assignment(form([[1, 2.5, 9], [3, 1, INF]])), {"columns": [0, 1], "prices": [1, 1, 0, 0, 0]}
    assert sf.certify(problem, SimpleNamespace(**true))
    report = sf.certify(problem, SimpleNamespace(**true | claim))
    assert not report and reason in report.reason


def test_a_gap_of_one_is_too_much_in_whole_numbers():
    problem = sf.Assignment(10**12 + np.array([[0, 1], [0, 0]]))
    claim = SimpleNamespace(columns=[1, 0], prices=[10**12 + 1, 10**12, 0, 0])
    assert not sf.certify(problem, claim) and sf.certify(problem, claim, tol=1e-8)
    halves = [float(10**12 + Fraction(1, 2))] * 2 + [0.5, 0.5]
    assert sf.certify(problem, SimpleNamespace(columns=[0, 1], prices=halves))


def test_the_quick_checker_rejects_what_the_full_one_does():
    from simdflow.kernels.numba.grid import grid_of
    from simdflow.proof.assignment.regrets import judge_small

    judge = numba.njit(lambda *arguments: judge_small(*arguments))
    cost, rng, verdicts = np.array([[1, 2.5, 9], [3, 1, INF]]), np.random.default_rng(0), []
    problem, grid = sf.Assignment(cost, unmatched_cost=[INF, 2]), grid_of(cost, np.arange(2), np.arange(3), 1)
    for _ in range(400):
        mate, price = rng.integers(-1, 3, 2), np.pad(rng.choice([0, 0, 0, 0.5, 2], 3), (0, 8))
        gap = judge(grid, mate, np.array([-INF, -2]), price, np.zeros(3), np.zeros(8, int), np.zeros(8))[1]
        own = np.where(mate >= 0, cost[[0, 1], mate] + price[mate], 2)
        verdicts.append(sf.certify(problem, SimpleNamespace(columns=mate, prices=[*own, *price[:3]])).ok)
        assert (gap == 0) == verdicts[-1]
    assert 0 < sum(verdicts) < 100
