"""Vouches for a claimed optimum of a plain linear flow in one compiled call. Any other claim needs `claims`."""

from typing import Any

import numpy as np

from simdflow.arrays import library
from simdflow.models.listed import ListedArcs
from simdflow.models.precision import granted
from simdflow.outcome import Outcome
from simdflow.problems.families import is_absent
from simdflow.problems.precision import precision_on_host
from simdflow.proof.network import claims, listed
from simdflow.proof.verdict import Report


def report(problem: Any, claim: Outcome) -> Report | None:
    """Return the report of a proof, or None. The problem `is_textbook_flow`, and its values may be unchecked."""
    arcs = problem.tail.size
    nodes = problem.supply.size
    for part, size in ((claim.flow, arcs), (claim.prices, nodes)):
        if type(part) is not np.ndarray or part.shape != (size,) or part.dtype.kind not in "if":
            return None
    if library(*problem.arrays()) != "numpy" or problem.has_gains() or not is_absent(problem.quadratic):
        return None
    precision = precision_on_host(problem, granted(claim.summary))
    ends = (np.require(ids, np.int64, ("C", "A", "W")) for ids in (problem.tail, problem.head))
    data = ListedArcs(*ends, *(_floats(values, arcs) for values in (problem.cost, problem.lower, problem.upper)))
    limits = precision.tol, precision.mismatch, precision.largest_whole
    answer = _floats(claim.flow, arcs), _floats(claim.prices, nodes)
    is_exact, proved = listed.of_linear_claim(
        data, _floats(problem.supply, nodes), limits, *answer, np.empty((3, nodes))
    )
    objective, bound, residual = proved
    claimed = objective if claim.objective is None else claim.objective
    leeway = 0 if is_exact else precision.tol * abs(objective)
    if not (isinstance(claimed, int | float) and objective - leeway <= claimed <= objective + leeway):
        return None
    gap = min((objective - bound) / abs(objective), precision.tol) if objective else 0.0
    return Report(True, residual, gap, claims.optimality(is_exact, residual, gap, precision.tol))


def _floats(values: Any, size: int) -> np.ndarray:
    if type(values) is np.ndarray and values.dtype == float and values.ndim and values.flags.carray:
        return values
    floats = np.empty(size)
    floats[:] = values
    return floats
