"""Sinkhorn's method on symmetric problems, and on those that only seem so, against plain sweeps."""

import numpy as np
import pytest

import simdflow as sf

ROUTES = pytest.mark.parametrize("options", [{}, {"method": "row_action", "backend": "numpy"}], ids=["small", "bulk"])


def plain_plan(mass, cost, weight):
    kernel, down = np.exp(-cost / weight), np.ones(mass.size)
    for _ in range(20_000):
        across = mass / (kernel @ down)
        down = mass / (across @ kernel)
    return across[:, None] * kernel * down


def own_costs(seed, size):
    rng = np.random.default_rng(seed)
    points = rng.normal(size=(size, 2))
    return rng.random(size) * (np.arange(size) != 3), ((points[:, None] - points) ** 2).sum(-1)


@ROUTES
def test_transport_from_a_cloud_to_itself_takes_few_sweeps(options):
    mass, cost = own_costs(0, 150)
    found = sf.transport(mass, mass, cost, entropy=0.1, **options)
    assert found.iterations <= 25
    assert found.plan == pytest.approx(found.plan.T, abs=1e-7)
    assert sf.certify(found.problem, found).ok


@ROUTES
@pytest.mark.parametrize("change", ["none", "no_diagonal", "cycle", "rounding"])
def test_a_problem_that_is_nearly_symmetric_has_its_own_plan(options, change):
    mass, cost = own_costs(1, 8)
    if change == "no_diagonal":  # The kernel is then not positive definite.
        np.fill_diagonal(cost, np.inf)
    elif change != "none":  # Each row keeps the total of its column.
        cost += np.roll(np.eye(8), 1, axis=0) * (2 if change == "cycle" else 1e-5)
    found = sf.transport(mass, mass, cost, entropy=1.0, **options)
    assert found.method == "row_action"
    assert found.plan == pytest.approx(plain_plan(mass, cost, 1.0), abs=1e-7)


def test_a_large_problem_that_cannot_be_symmetric_keeps_no_flag():
    cost = np.random.default_rng(0).random((1200, 1100))
    assert sf.transport(None, None, cost, entropy=0.1, method="row_action").status == "optimal"
