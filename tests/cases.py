"""Each kind of small problem with its independent truth, and the check that a solve must pass."""

import functools
from typing import NamedTuple

import networks
import numpy as np
import oracle

import simdflow as sf


class Case(NamedTuple):
    problem: sf.MinCostFlow
    status: str
    objective: object
    """None where only the audit of the certificate can tell."""
    unit: float = 1.0
    """A cost times an amount of the size of the data."""
    whole: bool = False
    eps: float = 2.0**-52
    real_arcs: int | None = None
    """Later arcs have costs that stand for infinity, and must widen no tolerance."""


@functools.cache
def whole(seed, **shape):
    problem = networks.whole(seed, **shape)
    return Case(problem, *oracle.linear_optimum(problem), whole=True)


@functools.cache
def curved(seed, **shape):
    problem = networks.curved(seed, **shape)
    return Case(problem, *oracle.quadratic_optimum(problem))


def in_units(case, price, amount, dtype=np.float64):
    objective = None if case.objective is None else case.objective * price * amount
    problem = networks.rescaled(case.problem, price, amount, dtype)
    return Case(problem, case.status, objective, price * amount, eps=float(np.finfo(dtype).eps))


def whole_floats(seed):
    return in_units(whole(seed), 1, 1, np.float32 if seed % 2 else np.float64)._replace(whole=True)


def scaled(seed):
    return in_units(whole(seed), *networks.units(seed))


def single(seed):
    return in_units(whole(seed), 0.1, 0.37, np.float32)


def scaled_curved(seed):
    return in_units(curved(seed), *networks.units(seed))


def _with_stand_ins(case, seed):
    if case.status != "optimal":
        return case
    return case._replace(problem=networks.with_stand_ins(case.problem, seed), real_arcs=case.problem.num_arcs)


def stand_ins(seed):
    return _with_stand_ins(in_units(whole(seed), 0.01, 0.1) if seed % 2 else whole(seed), seed)


def curved_stand_ins(seed):
    return _with_stand_ins(curved(seed), seed)


def mixed_scales(seed):
    return Case(networks.mixed_scales(seed), "optimal", None)


@functools.cache
def huge_integers(seed):
    problem = networks.huge_integers(seed)
    return Case(problem, *oracle.linear_optimum(problem), whole=True)


LINEAR = (whole, whole_floats, scaled, single, stand_ins, mixed_scales, huge_integers)
QUADRATIC = (curved, scaled_curved, curved_stand_ins)


def check(case, solution, exact):
    """`exact` holds the method to the exact optimum of whole numbers, and of floats to rounding."""
    problem, tol = case.problem, 1e-4 if case.eps > 1e-10 else 1e-8
    assert solution.status == case.status
    oracle.audit(problem, solution, 0 if exact and case.whole else tol, case.eps)
    report = sf.certify(solution.problem, solution)
    assert report.ok, report.reason
    if case.status != "optimal":
        assert np.isnan(float(solution.objective))
    elif exact and case.whole:
        assert np.asarray(solution.objective).item() == case.objective
    elif case.objective is not None:
        flow = np.array(oracle.exact(solution.flow, problem.num_arcs), float)
        size = np.abs(np.asarray(problem.cost, float)[: case.real_arcs]).sum() * np.abs(flow).max(initial=0)
        slack = 200 * case.eps if exact else 10 * tol
        assert abs(float(solution.objective) - case.objective) <= slack * (size + abs(case.objective) + case.unit)
