"""Every form of every method, on every host back end, against independent truth."""

import cases
import numpy as np
import oracle
import pytest
from forms import HOST, ON_HOST, is_bulk

import simdflow as sf

# (quick, --all) networks of each kind. A first-order method needs thousands of steps on mixed scales.
SERIAL, BULK, SLOW = (40, 1000), (12, 400), (2, 40)
VARIANTS = (
    sf.methods.EpsilonRelaxation(direction="down"),
    sf.methods.EpsilonRelaxation(direction="alternate"),
    sf.methods.Relax(auction_phases=0),
    sf.methods.ShortestPath(paths=3),
    sf.methods.ShortestPath(paths=3, asynchronous=True, seed=7),
)


def for_each_seed(kind, count, check):
    for seed in range(count):
        try:
            check(kind(seed))
        except Exception as error:
            error.add_note(f"in cases.{kind.__name__}({seed})")
            raise


@pytest.mark.parametrize("kind", cases.LINEAR)
@pytest.mark.parametrize(("form", "backend"), ON_HOST)
def test_linear(form, backend, kind, everything):
    def check(case):
        solution = sf.solve(case.problem, method=form.settings, backend=backend, strict=False)
        cases.check(case, solution, form.exact)
        assert solution.backend == backend
        alone = kind is cases.whole or (not form.exact and kind is not cases.mixed_scales)
        alone &= not (form.name == "pmd" and kind is cases.huge_integers)  # its data span ten orders of magnitude
        assert solution.method == form.name if alone else form.name in solution.method.split("+")

    counts = SLOW if kind is cases.mixed_scales and not form.exact else BULK if is_bulk(form) else SERIAL
    for_each_seed(kind, max(counts[everything] // (4 if form.name == "pmd" else 1), 1), check)


@pytest.mark.parametrize("kind", [cases.whole, cases.scaled, cases.huge_integers])
@pytest.mark.parametrize("settings", VARIANTS, ids=repr)
def test_variants(settings, kind, everything):
    def check(case):
        solution = sf.solve(case.problem, method=settings, strict=False)
        cases.check(case, solution, exact=True)
        assert solution.method == settings.name or kind is not cases.whole

    for_each_seed(kind, BULK[everything], check)


@pytest.mark.parametrize("kind", cases.LINEAR)
def test_simplex_in_rounds(kind, everything, monkeypatch):
    """With the thresholds of large networks brought down to small ones, cold and warm."""
    from simdflow.methods.serial.flow import branches, candidates

    for name, value in {"UNSAMPLED_ARCS": 0, "BUSY_SHARE": 2, "WIDTH": 0.3}.items():
        monkeypatch.setattr(candidates, name, value)

    def check(case):
        problem, rng = case.problem, np.random.default_rng(case.problem.num_arcs)
        other = sf.solve(problem.replace(cost=abs(rng.permutation(problem.cost))), strict=False)
        for share, start in ((2, None), (0, None), (2, other), (2, other.prices)):
            monkeypatch.setattr(branches, "LEAST_SHARE", share)
            cases.check(case, sf.solve(problem, method="network_simplex", start=start, strict=False), exact=True)

    for_each_seed(kind, BULK[everything], check)


@pytest.mark.parametrize("kind", cases.QUADRATIC)
@pytest.mark.parametrize(("form", "backend"), [p for p in ON_HOST if "quadratic" in p.values[0].problems])
def test_quadratic(form, backend, kind, everything):
    def check(case):
        solution = sf.solve(case.problem, method=form.settings, backend=backend, strict=False)
        cases.check(case, solution, exact=False)
        assert solution.method == form.name

    for_each_seed(kind, 2 * BULK[everything], check)


@pytest.mark.parametrize("kind", cases.LINEAR)
@pytest.mark.parametrize("backend", HOST)
def test_auto_gives_an_exact_vertex(backend, kind, everything):
    def check(case):
        solution = sf.solve(case.problem, backend=backend, strict=False)
        cases.check(case, solution, exact=True)
        assert case.status != "optimal" or oracle.is_vertex(case.problem, solution)

    for_each_seed(kind, (SERIAL if backend == "numba" else BULK)[everything], check)


def test_the_oracle_agrees_with_highs(everything):
    statuses = set()

    def check(case):
        status, objective = oracle.highs_optimum(case.problem)
        statuses.add(status)
        assert (status, objective) == (case.status, pytest.approx(case.objective, abs=1e-6))

    for_each_seed(cases.whole, max(SERIAL[everything], 60), check)
    assert statuses == {"optimal", "infeasible", "unbounded"}
