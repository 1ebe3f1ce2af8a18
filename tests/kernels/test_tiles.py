"""Large networks are swept in tiles. Here the tiles are made tiny, so that small networks take that route."""

import numpy as np
import pytest

import simdflow as sf
from simdflow.kernels.numba import tiles
from simdflow.solver.network import reordered

FLOW = sf.generate.convex_netgen(60, 500, supply=200)


@pytest.fixture(autouse=True)
def orders(monkeypatch):
    drive, used = reordered.drive, []
    monkeypatch.setattr(tiles, "BLOCK_BITS", 2)
    monkeypatch.setattr(
        reordered, "drive", lambda setup, order, *rest: used.append(order) or drive(setup, order, *rest)
    )
    return used


def test_the_order_is_by_heads_then_tails_and_is_stable():
    tail, head = np.random.default_rng(0).integers(50, size=(2, 300), dtype=np.int32)
    assert (tiles.tiled_order(tail, head, 50) == np.lexsort((tail // 4, head // 4))).all()
    assert tiles.tiled_order(np.sort(tail), np.sort(tail), 50) is None


@pytest.mark.parametrize(
    ("problem", "method"),
    [
        (FLOW, "dual_newton"),
        (FLOW.replace(supply=sf.Between(FLOW.supply - 1, FLOW.supply + 2)), "alternating_step"),
        (sf.generate.netgeng(60, 500, small=1), "pmd"),
        (sf.generate.tseng(1), "dual_newton"),
    ],
)
def test_the_answer_is_on_the_callers_arcs(problem, method, orders):
    solution = sf.solve(problem, method=method)
    again = sf.solve(problem, method=method, start=solution)
    assert len(orders) == 2 and sf.certify(problem, solution) and sf.certify(problem, again)
    assert again.iterations < solution.iterations


def test_a_direction_is_on_the_callers_arcs(orders):
    free = np.arange(FLOW.num_arcs) % 2 == 0
    problem = FLOW.replace(cost=-FLOW.cost, quadratic=np.where(free, 0, 1), upper=np.where(free, np.inf, FLOW.upper))
    solution = sf.solve(problem, method="pmd", strict=False)
    assert orders and solution.status == "unbounded" and sf.certify(problem, solution)
