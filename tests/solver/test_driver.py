"""Limits, progress, warm starts, settings, and solves from threads and forks."""

import itertools
import multiprocessing
import signal
import warnings
from concurrent.futures import ThreadPoolExecutor

import cases
import numpy as np
import pytest
from forms import FLOW_FORMS, ON_HOST

import simdflow as sf
from simdflow.kernels import clock
from simdflow.methods import AlternatingStep, AuctionPath, EpsilonRelaxation, NetworkSimplex, Relax, ShortestPath

MEDIUM = sf.generate.netgen(500, seed=2)
LARGE = sf.generate.netgen(30_000, seed=2)
CURVED = MEDIUM.replace(cost=MEDIUM.cost / 100, quadratic=2.0)


@pytest.mark.parametrize(("form", "backend"), ON_HOST)
def test_an_iteration_limit_returns_the_last_iterate(form, backend):
    limit = 5 if form.name == "interior_point" else 25
    solution = sf.solve(MEDIUM, method=form.settings, backend=backend, max_iterations=limit, strict=False)
    assert (solution.status, solution.iterations) == ("limit", limit)
    assert solution.objective == pytest.approx(MEDIUM.cost @ solution.flow)
    assert solution.residual > 0 and solution.bound <= sf.solve(MEDIUM).objective


@pytest.mark.parametrize(("form", "backend"), ON_HOST)
def test_a_time_limit_acts_at_the_next_look_at_the_clock(form, backend, monkeypatch):
    ticks = itertools.count()
    monkeypatch.setattr(clock, "now", lambda: next(ticks))
    with pytest.raises(sf.LimitError, match="the time limit"):
        sf.solve(LARGE, method=form.settings, backend=backend, time_limit=3)
    assert next(ticks) < 8


@pytest.mark.parametrize(("form", "backend"), ON_HOST)
def test_ctrl_c_ends_a_solve_and_spoils_no_later_one(form, backend):
    def interrupt(row):
        signal.raise_signal(signal.SIGINT)

    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            sf.solve(LARGE, method=form.settings, backend=backend, progress=interrupt)
    finally:
        signal.signal(signal.SIGINT, previous)
    cases.check(
        cases.whole(3),
        sf.solve(cases.whole(3).problem, method=form.settings, backend=backend, strict=False),
        form.exact,
    )


def test_the_clock_stands_still_while_compiling(monkeypatch):
    times = iter([10.0, 11.0, 19.0, 20.0])
    monkeypatch.setattr(clock, "_pauses", clock._Pauses())
    monkeypatch.setattr(clock, "time", type("Time", (), {"perf_counter": staticmethod(lambda: next(times))}))
    began = clock.now()
    for call in (clock.pause, clock.pause, clock.resume, clock.resume):
        call()
    assert clock.now() - began == 2


@pytest.mark.parametrize("problem", [CURVED, sf.generate.netgen(5000)])
def test_history_and_progress(problem, capsys):
    rows = []
    solution = sf.solve(problem, progress=rows.append)
    history = solution.history
    assert list(history) == list(rows[0]) == ["iteration", "objective", "bound", "residual"]
    assert history["iteration"].size > 2 and (np.diff(history["iteration"]) > 0).all()
    assert set(history["iteration"]) == {row["iteration"] for row in rows}
    assert [values[-1] for values in history.values()] == [
        solution.iterations,
        solution.objective,
        solution.bound,
        solution.residual,
    ]
    assert (history["bound"] <= solution.objective * (1 + 1e-8)).all()
    assert capsys.readouterr().err == ""
    sf.solve(problem, progress=True)
    assert "100%" in capsys.readouterr().err


@pytest.mark.parametrize(("form", "backend"), ON_HOST)
def test_any_start_gives_the_right_answer(form, backend, everything):
    for seed in range(200 if everything else 14):
        case, rng = (cases.scaled if seed % 2 else cases.whole)(seed), np.random.default_rng(seed)
        other = sf.solve(cases.whole(seed + 1).problem, strict=False)
        same_shape = sf.solve(case.problem.replace(cost=rng.permutation(case.problem.cost)), strict=False)
        starts = [other, same_shape, [], [np.nan, 1e300, -np.inf], rng.normal(size=30) * 1e6, 2**62, same_shape.prices]
        solution = sf.solve(
            case.problem, method=form.settings, backend=backend, start=starts[seed // 2 % 7], strict=False
        )
        cases.check(case, solution, form.exact)


@pytest.mark.parametrize("source", FLOW_FORMS, ids=lambda form: form.name)
def test_simplex_gains_from_any_methods_prices(source):
    cold = sf.solve(MEDIUM, method="network_simplex")
    rough = sf.solve(MEDIUM, method=source.settings, tol=1e-4)
    for start, share in ((rough, 0.2), (rough.prices, 0.6)):
        warm = sf.solve(MEDIUM, method="network_simplex", start=start)
        assert warm.objective == cold.objective and warm.iterations < share * cold.iterations


@pytest.mark.slow
def test_restarts_and_the_adaptive_penalty_save_steps():
    tuned = sf.solve(CURVED, method=AlternatingStep(penalty=3e4))
    plain = sf.solve(CURVED, method=AlternatingStep(penalty=3e4, restarts=False, relaxation=1.5))
    fixed = sf.solve(CURVED, method=AlternatingStep(penalty=3e4, adaptive=False))
    assert tuned.iterations < min(plain.iterations, fixed.iterations) / 2
    assert plain.objective == pytest.approx(tuned.objective, rel=1e-7) == fixed.objective
    assert sf.solve(CURVED, start=tuned).iterations < tuned.iterations / 2


def test_a_tighter_tolerance_is_met(general):
    loose, tight = (sf.solve(CURVED, tol=tol) for tol in (1e-3, 1e-13))
    assert tight.residual <= 1e-13 < loose.residual <= 1e-3
    assert not sf.certify(CURVED, loose, tol=1e-12) and sf.certify(CURVED, tight, tol=1e-12)


@pytest.mark.parametrize(
    "method",
    [
        EpsilonRelaxation(factor=2),
        EpsilonRelaxation(factor=1024),
        EpsilonRelaxation(order="jacobi", factor=64),
        EpsilonRelaxation(direction="down"),
        EpsilonRelaxation(direction="alternate"),
        AuctionPath(factor=2),
        Relax(auction_phases=0),
        Relax(auction_phases=2),
        ShortestPath(paths=4),
        ShortestPath(paths=4, asynchronous=True),
        NetworkSimplex(block_size=1),
        NetworkSimplex(block_size=10**9),
    ],
)
def test_settings_change_the_path_and_not_the_optimum(method):
    default = sf.solve(MEDIUM, method=type(method)(**({"order": method.order} if hasattr(method, "order") else {})))
    solution = sf.solve(MEDIUM, method=method)
    assert solution.objective == default.objective and solution.iterations != default.iterations


def rough_flow(problem):
    return sf.solve(problem.replace(quadratic=1.0), max_iterations=40, strict=False).flow


def test_threads_and_forks_get_the_same_answer(monkeypatch):
    monkeypatch.setenv("SIMDFLOW_THREADS", "1")
    expected, optimum = rough_flow(LARGE), sf.solve(MEDIUM)
    monkeypatch.setenv("SIMDFLOW_THREADS", "3")
    with ThreadPoolExecutor(4) as pool:
        assert all((flow == expected).all() for flow in pool.map(rough_flow, [LARGE] * 4))
        assert all((one.flow == optimum.flow).all() for one in pool.map(sf.solve, [MEDIUM] * 8))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # that fork is unsafe beside threads, which is the point
        with multiprocessing.get_context("fork").Pool(1) as workers:
            assert (workers.apply_async(rough_flow, [LARGE]).get(120) == expected).all()
            assert workers.apply_async(sf.solve, [MEDIUM]).get(120).objective == optimum.objective
