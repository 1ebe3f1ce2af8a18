"""Who goes short in an optimum, or gets no place. An objective alone would not show it."""

from typing import Any

import numpy as np

import simdflow as sf
from simdflow import frames
from simdflow.analysis import is_plan
from simdflow.analysis.plans import Plan
from simdflow.arrays import to_host
from simdflow.proof.explain import number, some

Missed = list[tuple[str, Any]]
"""Names, each with the amount that it lacks, the greatest first."""


def of(solution: Any) -> dict[str, Missed]:
    """Under "short", the demands that are not met in full. Under "unplaced", the rows that stay single."""
    problem: Any = solution.problem
    if isinstance(problem, sf.Assignment):
        title, labels, lack = "unplaced", problem.row_labels, (to_host(solution.columns) < 0).astype(int)
    elif isinstance(problem, sf.Transport):
        title, labels = "short", problem.col_labels
        lack = _unmet(problem.supply_range(1).high, -to_host(solution.supply)[problem.table_shape[0] :], solution.tol)
    elif is_plan(solution):
        plan = Plan(solution, "shortages")
        title, labels, lack = "short", problem.labels, plan.overall(plan.shortage).sum(axis=0)
    elif isinstance(problem, sf.MinCostFlow):
        title, labels = "short", problem.labels
        lack = _unmet(-np.minimum(problem.supply_range().low, 0), -to_host(solution.supply), solution.tol)
    else:
        return {}
    names, order = frames.names_of(labels, lack.size), np.argsort(-lack, kind="stable")[: np.count_nonzero(lack)]
    return {title: [(str(names[k]), lack[k].item()) for k in order]} if order.size else {}


def _unmet(wanted: Any, taken: np.ndarray, tol: float) -> np.ndarray:
    lack = wanted - np.maximum(taken, 0)
    return np.where((lack > tol**0.5 * wanted) & (lack < np.inf), lack, 0)


def in_words(missed: Missed) -> str:
    is_counted = all(amount == 1 for _, amount in missed)
    names = some(np.arange(len(missed)), lambda k: missed[k][0] + ("" if is_counted else f" ({number(missed[k][1])})"))
    return f"{number(sum(amount for _, amount in missed))} in all: {names}"
