"""Soft amounts, totals, and the limits and fees of nodes and columns, against SciPy's optimisers and POT."""

import dataclasses
import warnings
from types import SimpleNamespace

import numpy as np
import optional
import pytest
from scipy.optimize import linear_sum_assignment, linprog, minimize
from scipy.sparse import csr_array
from scipy.special import kl_div

import simdflow as sf
from simdflow import thresholds
from simdflow.compat import pot

ot = optional.module("ot")
PENALTIES = {"entropy": kl_div, "quadratic": lambda x, a: (x - a) ** 2, "linear": lambda x, a: abs(x - a)}


def histograms(seed, rows=4, columns=3):
    rng = np.random.default_rng(seed)
    return rng.uniform(0.2, 1, rows), rng.uniform(0.2, 1, columns), rng.random((rows, columns))


def bare(solution, *names):
    """What another solver could claim."""
    return SimpleNamespace(
        **{name: getattr(solution, name) for name in ("status", "flow", "prices", "certificate", *names)}
    )


@pytest.mark.parametrize("entropy", [0, 0.1])
@pytest.mark.parametrize("divergence", PENALTIES)
def test_soft_transport(divergence, entropy):
    supply, demand, cost = histograms(0)
    weights, penalty = np.array([0.5, 2, 1, 3]), PENALTIES[divergence]

    def objective(flow):
        cells = flow.reshape(cost.shape)
        paid = weights @ penalty(cells.sum(1), supply) + 0.8 * penalty(cells.sum(0), demand).sum()
        return (cells * cost + entropy * (kl_div(cells, 1) - 1)).sum() + paid

    solution = sf.transport(
        sf.Soft(supply, weights, divergence), sf.Soft(demand, 0.8, divergence), cost, entropy=entropy
    )
    assert solution.objective == pytest.approx(objective(solution.plan)) and sf.certify(
        solution.problem, bare(solution)
    )
    assert solution.supply == pytest.approx(np.r_[solution.plan.sum(1), -solution.plan.sum(0)], abs=1e-7)
    rival = minimize(objective, solution.plan.ravel() + 0.02, method="SLSQP", bounds=[(1e-12, None)] * 12, tol=1e-12)
    assert -1e-7 < rival.fun - solution.objective < 1e-3
    assert not sf.certify(solution.problem, dataclasses.replace(solution, flow=1.01 * solution.flow))


@pytest.mark.parametrize("weight", [1e-2, 1, 1e7, np.inf])
def test_entropic_soft_amounts_at_any_weight(weight):
    supply, demand, cost = histograms(1, 30, 20)
    supply[3], cost[5, :10], demand = 0, np.inf, demand * (supply.sum() - supply[3]) / demand.sum()
    solution = sf.transport(sf.Soft(supply, weight), demand, cost, entropy=0.02)
    assert solution.method == "row_action" and not solution.plan[3].any()
    other = sf.transport(sf.Soft(supply, weight), demand, cost, entropy=0.02, method="interior_point", strict=False)
    right = sf.transport(supply, demand, cost, entropy=0.02) if weight > 1e6 else other
    assert solution.objective == pytest.approx(right.objective, rel=1e-6) and sf.certify(solution.problem, solution)


def test_a_total_is_shipped_exactly():
    for seed in range(12):
        supply, demand, cost = histograms(seed)
        cost = csr_array(cost) if seed % 2 else cost
        solution = sf.transport(sf.Between(0.05, supply), sf.Between(0, demand), cost, total=0.5)
        rows, columns = np.kron(np.eye(4), np.ones(3)), np.kron(np.ones(4), np.eye(3))
        limits = np.r_[rows, -rows, columns], np.r_[supply, np.full(4, -0.05), demand]
        assert solution.objective == pytest.approx(
            linprog(histograms(seed)[2].ravel(), *limits, np.ones((1, 12)), [0.5]).fun
        )
        assert solution.plan.sum() == pytest.approx(0.5) and sf.certify(solution.problem, bare(solution))


@pytest.mark.parametrize("total", [0.1, 50])
def test_a_total_out_of_reach_is_proved_so(total):
    supply, demand, cost = histograms(0)
    with pytest.raises(sf.InfeasibleError) as error:
        sf.transport(sf.Between(0.1, supply), sf.Between(0, demand), cost, total=total)
    assert sf.certify(error.value.solution.problem, bare(error.value.solution))


def test_the_drop_ins_agree_with_pot():
    supply, demand, cost = histograms(2, 9, 7)
    for settings in ({}, {"reg_type": "entropy"}):
        ours = pot.sinkhorn_unbalanced(supply, demand, cost, 0.1, (1.0, 2.0), **settings)
        with warnings.catch_warnings(action="ignore"):
            assert ours == pytest.approx(
                ot.sinkhorn_unbalanced(supply, demand, cost, 0.1, (1.0, 2.0), stopThr=1e-13, **settings), abs=1e-7
            )
    assert pot.partial_wasserstein(supply, demand, cost, 2.0) == pytest.approx(
        ot.partial.partial_wasserstein(supply, demand, cost, 2.0)
    )
    with pytest.raises(ValueError, match="infeasible"):
        pot.partial_wasserstein(supply, demand, cost, 99)


@pytest.mark.parametrize("has_gains", [False, True])
def test_limits_and_fees_at_nodes(has_gains):
    statuses = set()
    for seed in range(60):
        rng = np.random.default_rng(seed)
        tail, head = rng.integers(7, size=(2, 30))
        cost, upper, fee = rng.integers(0, 9, 30), rng.integers(1, 9, 30), rng.integers(0, 3, 7)
        limit, gain = (
            np.where(rng.random(7) < 0.6, rng.integers(2, 9, 7), np.inf),
            rng.choice([0.5, 1], 30) if has_gains else 1,
        )
        supply, weight = np.array([5, 3, 0, 0, 0, -4, -4]), np.where(np.arange(7) < 5 + seed % 2, np.inf, 6)
        amounts = sf.Soft(supply, weight, "linear") if seed % 3 else supply
        solution = sf.min_cost_flow(
            tail, head, cost, amounts, upper=upper, gain=gain, node_capacity=limit, node_cost=fee, strict=False
        )
        arrives, soft = (head == np.arange(7)[:, None]) * gain, np.diag((weight < np.inf) * bool(seed % 3))
        balance, is_held = np.c_[(tail == np.arange(7)[:, None]) - arrives, soft, -1 * soft], limit < np.inf
        bounds = [(0, one) for one in upper] + [(0, None)] * 7 + [(0, 4)] * 7
        right = linprog(
            np.r_[cost + fee @ arrives, [6] * 14],
            np.c_[arrives, 0 * soft, 0 * soft][is_held],
            limit[is_held],
            balance,
            supply,
            bounds,
        )
        statuses.add(solution.status)
        assert solution.status == ("infeasible" if right.status else "optimal")
        assert right.status or solution.objective == pytest.approx(right.fun)
        assert sf.certify(solution.problem, solution) and (
            (has_gains and right.status) or sf.certify(solution.problem, bare(solution))
        )
    assert len(statuses) == 2


@pytest.mark.parametrize(
    "cost", [sf.costs.Power(1, 1, 2), sf.costs.PiecewiseLinear([1], [2, 4]), sf.costs.Entropy(1, 1)]
)
def test_a_family_beside_a_limit(cost):
    solution = sf.min_cost_flow([0, 0, 1], [1, 2, 2], cost, [9, 0, -9], node_capacity=[0, 0.5, 9], node_cost=[0, 0, 2])
    plain = sf.min_cost_flow([0, 0, 1], [1, 2, 2], cost, [9, 0, -9], upper=[0.5, 9, 9])
    assert solution.objective == pytest.approx(plain.objective + 18) and sf.certify(solution.problem, solution)


@pytest.mark.parametrize("route", ["slots", "transport", "jacobi"])
def test_columns_that_take_several_rows(route, monkeypatch):
    monkeypatch.setattr(thresholds, "SLOT_CELLS", 0 if route == "transport" else 1 << 20)
    options = {"method": sf.methods.Auction(order="jacobi"), "backend": "numpy"} if route == "jacobi" else {}
    for seed in range(12):
        rng = np.random.default_rng(seed)
        score, capacity = rng.integers(50, size=(2, 25, 4)), rng.integers(0, 14, 4) if seed % 2 else 6 + seed % 3
        solution = sf.assignment(score, maximize=seed > 5, capacity=capacity, **options)
        assert sf.certify(solution.problem, solution) and solution.prices.shape == (2, 29)
        for k, slots in enumerate(np.repeat(score, capacity, 2)):
            assert solution.objective[k] == slots[linear_sum_assignment(slots, seed > 5)].sum()
            columns = solution.columns[k].tolist()
            assert solution.rows[k].tolist() == [columns.index(j) if j in columns else -1 for j in range(4)]
            assert (-solution.supply[k, 25:] == [columns.count(j) for j in range(4)]).all()
    assert not sf.certify(solution.problem, dataclasses.replace(solution, columns=0 * solution.columns))


def test_rows_that_crowd_a_column():
    with pytest.raises(sf.InfeasibleError, match="compete") as error:
        sf.assignment([[1, np.inf]] * 3, capacity=2)
    assert sf.certify(error.value.solution.problem, error.value.solution)
    assert sf.assignment([[1, np.inf]] * 3, capacity=2, unmatched_cost=5.0).objective == 7


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda: sf.transport(sf.Soft([1, 1], [1, -1]), 1, np.eye(2)), r"supply.weight: -1 is negative \(row 1\)"),
        (lambda: sf.transport(1, sf.Soft(1, np.nan), np.eye(2)), "demand.weight contains NaN"),
        (lambda: sf.transport(sf.Soft(1, 1, "huber"), 1, np.eye(2)), "supply.divergence: expected"),
        (lambda: sf.transport(1, 1, np.eye(2), total=-1), "total: -1 is negative"),
        (lambda: sf.transport(sf.Soft(1, 1), 1, np.eye(2), total=1), "total: it goes with"),
        (lambda: sf.balance(np.eye(2), sf.Soft(1, 1), 1), "row_sums: a sum may be"),
        (lambda: sf.assignment(np.eye(2), capacity=[1, 0.5]), r"capacity: 0.5 is not a whole number.*column 1"),
        (lambda: sf.assignment(np.eye(2), capacity=[1, 1, 1]), "capacity: expected a scalar"),
        (
            lambda: sf.min_cost_flow([0], [1], 1, [1, -1], node_capacity=[1, -2]),
            r"node_capacity: -2 is negative \(node 1\)",
        ),
        (lambda: sf.min_cost_flow([0], [1], 1, sf.Soft([1, -1], 1), lower=-1), "lower: a Soft amount"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(sf.InputError, match=message):
        call()
