"""The race between two plans: who wins, and that nothing in the answer depends on the threads."""

import threading
import time
from types import SimpleNamespace

import numpy as np
import pytest
from oracle import highs_optimum

import simdflow as sf
from simdflow import thresholds
from simdflow.answers import LIMIT, OPTIMAL
from simdflow.kernels import effort
from simdflow.kernels.numba import threads
from simdflow.methods.watch import Watch
from simdflow.solver import racing
from simdflow.solver.driver import JudgedAnswer


@pytest.fixture(params=[1, 2], autouse=True)
def cores(request, monkeypatch):
    monkeypatch.setenv("SIMDFLOW_THREADS", str(request.param))
    yield request.param
    assert threads.available() == request.param
    assert not any(thread.name == "simdflow race" for thread in threading.enumerate())


def entrant(name, steps, work=10, pause=0.0, status=OPTIMAL, error=None, log=None):
    def plan(watch):
        watch.begin(name)
        for _ in range(steps):
            time.sleep(pause)
            effort.spend(work)
            watch.iterations += 1
            watch.record(work, 0, 0)
            if log is not None:
                log.append(name)
        if error is not None:
            raise error
        return JudgedAnswer(name, SimpleNamespace(status=status, error=1 / steps))

    return plan


def race(*plans, head_start=0, limit=None, report=None):
    watch = Watch(None, limit, report)
    return racing.run(plans, head_start, watch).answer, watch


@pytest.mark.parametrize("slow", ["a", "b"])
@pytest.mark.parametrize(("steps", "winner"), [((9, 10), "a"), ((10, 10), "a"), ((11, 10), "b"), ((10**9, 10), "b")])
def test_the_count_decides_and_not_the_clock(steps, winner, slow):
    plans = [entrant(name, count, pause=0.001 * (name == slow)) for name, count in zip("ab", steps, strict=True)]
    rows = []
    found, watch = race(*plans, report=rows.append)
    assert found == watch.method == winner
    # The favourite's rows up to the challenger's finish come first.
    expected = list(range(1, 21 if winner == "b" else steps[0] + 1))
    assert [row["iteration"] for row in rows] == watch.history["iteration"].tolist() == expected
    assert watch.iterations == expected[-1]


def test_under_a_limit_only_the_winners_iterations_count():
    found, watch = race(entrant("a", 50), entrant("b", 10), limit=15)
    assert found == "b" and watch.iterations == 10


def test_a_quick_favourite_starts_no_challenger():
    log = []
    assert race(entrant("a", 5), entrant("b", 1, log=log), head_start=51)[0] == "a" and not log


def test_an_entrant_with_no_proof_or_no_memory_leaves_the_race_to_its_rival():
    for failing in ({"status": LIMIT}, {"error": MemoryError()}):
        assert race(entrant("a", 1, **failing), entrant("b", 20), head_start=100)[0] == "b"
        assert race(entrant("a", 20), entrant("b", 1, **failing))[0] == "a"
    assert race(entrant("a", 2, status=LIMIT), entrant("b", 3, status=LIMIT))[0] == "b"
    assert race(entrant("a", 4, status=LIMIT), entrant("b", 3, status=LIMIT))[0] == "a"


@pytest.mark.parametrize("error", [KeyboardInterrupt, ValueError])
def test_an_error_ends_both(error):
    with pytest.raises(error):
        race(entrant("a", 9, error=error()), entrant("b", 10**9))
    with pytest.raises(ValueError):
        race(entrant("a", 10**9), entrant("b", 9, error=ValueError()))


def streets(side, **changes):
    """A grid in which every node has a supply. The simplex method is slow there."""
    rng, ids = np.random.default_rng(0), np.arange(side * side).reshape(side, side)
    one, other = np.r_[ids[:-1].ravel(), ids[:, :-1].ravel()], np.r_[ids[1:].ravel(), ids[:, 1:].ravel()]
    supply = rng.integers(-99, 100, ids.size)
    supply[0] -= supply.sum()
    data = {"cost": rng.integers(1, 99, 2 * one.size), "supply": supply, "upper": 10**4}
    return sf.MinCostFlow(np.r_[one, other], np.r_[other, one], **data | changes)


PROBLEMS = {
    "well connected": lambda: sf.generate.netgen(600),
    "a map": lambda: streets(34),
    "a map in floats": lambda: streets(34, cost=np.random.default_rng(1).random(4488)),
    "gains": lambda: sf.generate.netgeng(500),
}


@pytest.mark.parametrize("name", PROBLEMS)
@pytest.mark.parametrize("head_start", [-1e12, 0])
def test_either_entrant_ends_on_the_same_vertex_on_any_threads(name, head_start, general, monkeypatch):
    """A head start far under 0 lets the challenger win."""
    monkeypatch.setattr(thresholds, "HEAD_START", head_start)
    monkeypatch.setattr(racing, "TURN", 0)
    problem = PROBLEMS[name]()
    found = sf.solve(problem)
    assert head_start == 0 or found.method.startswith(("interior_point+", "epsilon_relaxation+"))
    assert found.objective == pytest.approx(highs_optimum(problem)[1], rel=1e-9) and sf.certify(problem, found)
    assert np.count_nonzero((found.flow > problem.lower) & (found.flow < problem.upper)) <= problem.num_nodes
    with monkeypatch.context() as patch:
        patch.setenv("SIMDFLOW_THREADS", "3")
        again = sf.solve(problem)
    assert (again.flow == found.flow).all() and (again.prices == found.prices).all()
    assert (again.method, again.iterations) == (found.method, found.iterations)


@pytest.mark.parametrize("head_start", [-1e12, 1e12])
def test_either_entrant_proves_that_there_is_no_optimum(head_start, general, monkeypatch):
    monkeypatch.setattr(thresholds, "HEAD_START", head_start)
    monkeypatch.setattr(racing, "TURN", 0)
    for status, problem in (("infeasible", streets(34, upper=9)), ("unbounded", streets(34, cost=-1, upper=np.inf))):
        found = sf.solve(problem, strict=False)
        assert found.status == status and sf.certify(problem, found)
