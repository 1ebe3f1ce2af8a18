"""`certify`: checks anyone's claim about a problem. It walks the same reductions as a solve, and runs no method."""

import dataclasses
import math
import sys
from collections.abc import Sequence
from typing import Any

import numpy as np

from simdflow import kernels
from simdflow.answers import INFEASIBLE, OPTIMAL, STATUSES, UNBOUNDED, Certificate, Status
from simdflow.arrays import is_traced, library, to_host
from simdflow.errors import InputError
from simdflow.kernels.computed import Computed, Entropic, Fetched, Scattered
from simdflow.models.precision import Granted, granted, tolerance
from simdflow.options import DEFAULTS
from simdflow.outcome import ARRAYS, Outcome, Summary
from simdflow.problems import Problem, require_problem
from simdflow.problems.precision import precision_of
from simdflow.proof.network import claims as network_claims
from simdflow.proof.network import entropic
from simdflow.proof.verdict import Flaw, Report
from simdflow.reductions import OF_NETWORKS, OF_PROBLEMS, FlowModel, Reduction
from simdflow.sites import Site


def certify(problem: Problem, solution: Any, *, tol: float | None = None) -> Report:
    """Check a solution against the problem's own data.

    Parameters
    ----------
    problem : MinCostFlow, MaxFlow, Assignment, Transport, Balance, MulticommodityFlow or Equilibrium
        The problem, which may be a batch.
    solution : object
        Any object with the attributes that its proof needs. An optimum needs `prices`, and `flow`, `plan` or
        `columns`. A maximum flow needs `flow` and `certificate.nodes`. Any other `status` needs its `certificate`.
    tol : float, optional
        The relative tolerance. By default it is that of the solve, if that ran in this process, and otherwise the
        default for the data's types. A whole-number answer to a whole-number linear problem is checked in integers,
        unless `tol` is given or the solution says that it is inexact.

    Returns
    -------
    Report
        True if the status is proved. Its `reason` gives the proof or the flaw, and it has the `residual` and `gap`.

    Raises
    ------
    InputError
        If the problem or the tolerance is invalid, or if JAX is tracing. A bad solution only gives a false report.

    Examples
    --------
    >>> import simdflow as sf
    >>> problem = sf.MinCostFlow([0], [1], 3, [2, -2])
    >>> bool(sf.certify(problem, sf.solve(problem)))
    True
    """
    require_problem(problem)
    claim = _claim_in(getattr(solution, "on_arrays", solution))
    if is_traced(claim.flow, claim.columns, *problem.arrays()):
        raise InputError("solution: certify reads its arrays, so under a trace use solution.status")
    if not problem.batch_shape:
        return _check_one(problem, claim, tol)

    if problem.MODEL == "assignment":  # Its checker is on the host, and one copy serves all the members.
        claim = claim.map(lambda value: value if library(value) == "numpy" else to_host(value))
    claim = claim.map(lambda value: np.array(value, object) if isinstance(value, list | tuple) else value)
    reports = []
    for index in np.ndindex(problem.batch_shape):
        report = _check_one(problem.member(index), claim.member(index, problem.batch_shape), tol)
        if not report:
            return dataclasses.replace(report, reason=f"{problem.name_member(index)}: {report.reason}")
        reports.append(report)
    residual = max((report.residual for report in reports if report.residual < np.inf), default=0.0)
    gap = max((report.gap for report in reports if report.gap < np.inf), default=0.0)
    return Report(True, residual, gap, f"the status of each of the {len(reports):,} {problem.MEMBER[1]} is proved")


def _claim_in(solution: Any) -> Outcome:
    """Read any object as an outcome whose arrays are not yet checked, and whose status is still text."""
    # Our own solution finds its skims from its times when they are first read, so until then they claim nothing.
    is_pending = getattr(solution, "is_pending", lambda name: False)
    parts = {name: getattr(solution, name, None) for name in ARRAYS if name != "skims" or not is_pending(name)}
    certificate = getattr(solution, "certificate", None)
    parts |= {name: getattr(certificate, name, None) for name in Certificate._fields}
    status = getattr(solution, "status", "optimal")
    parts["status"] = status.names() if isinstance(status, Status) else status
    parts["flow"] = getattr(solution, "flow" if hasattr(solution, "flow") else "plan", None)
    parts["feasible_flow"] = getattr(solution, "_feasible_flow", None)
    return Outcome(**parts, summary=Summary(tol=getattr(solution, "tol", None)))


def _check_one(problem: Problem, claim: Outcome, tol: float | None) -> Report:
    status = str(claim.status)
    # The compiled check is far quicker, but not worth loading Numba for.
    if problem.is_textbook_flow and status == STATUSES[OPTIMAL] and tol is None and "numba" in sys.modules:
        from simdflow.proof.network import quick

        if report := quick.report(problem, claim):
            return report
    problem.check_before_solve()
    if status not in (STATUSES[OPTIMAL], STATUSES[INFEASIBLE], STATUSES[UNBOUNDED]):
        return Report(False, math.nan, math.nan, f"the status is {status!r}, which claims nothing")
    claim = claim._replace(status=STATUSES.index(status))
    if claim.status == UNBOUNDED and claim.feasible_flow is not None:
        claim = claim._replace(flow=claim.feasible_flow)
    if hasattr(claim.objective, "item") and not np.ndim(claim.objective):
        claim = claim._replace(objective=claim.objective.item())
    if (
        isinstance(claim.flow, Entropic)
        and claim.status == OPTIMAL
        and (report := entropic.report(problem, claim, tol))
    ):
        return report
    return check_claim(problem, claim, tol)


def check_claim(problem: Problem, claim: Outcome, tol: float | None = None) -> Report:
    """Check a claim about one valid problem. Its status is a code."""
    if tol is not None and problem.MODEL == "network":  # The reductions read the tolerance from the claim.
        claim = claim.with_summary(tol=Granted(tolerance(tol, np.dtype(float))))
    try:
        return _check_lowered(OF_PROBLEMS, problem, claim._replace(bound=None), tol)
    except Flaw as flaw:
        return Report(False, math.nan, math.nan, str(flaw))


def _check_lowered(reductions: Sequence[type[Reduction]], subject: Any, claim: Outcome, tol: float | None) -> Report:
    """Restate the claim by the first of these reductions that applies, and so on until a checker can take it."""
    for place, reduction in enumerate(reductions):
        if reduction.applies(subject, DEFAULTS):
            first = None
            for lowered, restated in reduction.lower_claim(subject, claim):
                if report := _check_lowered(reductions[place + 1 :], lowered, restated, tol):
                    return report
                first = report if first is None else first
            if first is not None:
                return first
    if isinstance(subject, FlowModel):
        return network_claims.report(
            subject.site.ops, subject.problem, subject.network, subject.precision, claim, tol is None
        )
    return CHECKERS[subject.MODEL](subject, claim, tol)


def _check_flow(problem: Any, claim: Outcome, tol: float | None) -> Report:
    """The check runs where the claim's flow lies."""
    ops = kernels.backend_for(None, [claim.flow], None)
    if isinstance(claim.flow, Computed) and not isinstance(claim.flow, Scattered):
        claim = claim._replace(flow=Fetched(claim.flow, claim.prices))
    # The tolerance depends on the caller's own setting of JAX, so it is found before the scope changes that.
    precision = precision_of(problem, ops, granted(claim.summary) if tol is None else tol)
    with ops.scope([claim.flow]):
        model = FlowModel(Site(ops, ops, False, False), problem, problem.network(ops), precision)
        claim = network_claims.read(ops, problem, model.network.tail.shape, claim)
        return _check_lowered(OF_NETWORKS, model, claim, tol)


def _check_matching(problem: Any, claim: Outcome, tol: float | None) -> Report:
    from simdflow.proof.assignment import claims  # It loads Numba, so it is imported on first use.

    return claims.report(problem, claim, tol)


def _check_commodities(problem: Any, claim: Outcome, tol: float | None) -> Report:
    from simdflow.proof.commodities import claims

    return claims.report(problem, claim, tol)


CHECKERS = {"network": _check_flow, "assignment": _check_matching, "commodities": _check_commodities}
