"""Once few nodes are active, the Jacobi ε-relaxation reads only their ends, and takes many steps in one kernel."""

import cases
import numpy as np
import pytest
from devices import SLOW_ON_JAX, moved, selected

import simdflow as sf
from simdflow.kernels.cuda import source
from simdflow.methods.bulk.common import frontier

JACOBI = sf.methods.EpsilonRelaxation(order="jacobi")


@pytest.fixture
def small_frontiers(monkeypatch):
    """Shapes key compiled code, so these tests use sizes that no other does."""
    monkeypatch.setattr(frontier, "CAPACITIES", (64, 16))
    monkeypatch.setattr(frontier, "DEARER", 1 / 4)
    monkeypatch.setattr(frontier, "MOST_FOR_ONE", 2)


@pytest.mark.parametrize("name", ["numpy", "numba", *SLOW_ON_JAX])
def test_narrow_steps_give_the_exact_answer(name, small_frontiers, everything):
    statuses = set()
    with selected(name) as ops:
        for seed in range(200 if everything else 14):
            case = cases.whole(seed, nodes=31, arcs=67, ranged=False)
            for own in (case, cases.in_units(case, 0.1, 0.37))[: 2 if name == "numpy" else 1]:
                solution = sf.solve(moved(ops, own.problem), method=JACOBI, backend=ops.name, strict=False)
                cases.check(own, solution, exact=True)
                assert solution.method == JACOBI.name or not own.whole
            statuses.add(case.status)
    assert len(statuses) > 1


def test_a_block_of_threads_takes_the_narrow_steps_together(small_frontiers, monkeypatch):
    loops, in_one_block = [], source.Source.in_one_block
    monkeypatch.setattr(source.Source, "in_one_block", lambda *given: loops.append(1) or in_one_block(*given))
    problem, options = sf.generate.netgen(13, seed=1), {"method": JACOBI, "max_iterations": 36, "strict": False}
    with selected("cupy", is_exact=True) as ops:
        found = sf.solve(moved(ops, problem), **options)
    assert loops and found.prices.get().tolist() == sf.solve(problem, backend="numpy", **options).prices.tolist()


def test_a_long_line_takes_far_fewer_sweeps(monkeypatch):
    ids = np.arange(2000)
    problem = sf.MaxFlow(np.repeat(ids[:-1], 10), np.repeat(ids[1:], 10), 3, 0, 1999)
    solution = sf.solve(problem, method=JACOBI, backend="numpy")
    assert solution.objective == 30 and solution.iterations < 2 * ids.size
    monkeypatch.setattr(frontier, "CAPACITIES", ())
    assert (
        sf.solve(problem, method=JACOBI, backend="numpy", max_iterations=2 * ids.size, strict=False).status == "limit"
    )
