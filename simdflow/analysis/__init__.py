"""What a planner asks of a solution: its routes, and how far each cost is from mattering."""

from typing import Any

import numpy as np

from simdflow.arrays import is_traced, to_host, untraced
from simdflow.errors import InputError


def is_single(solution: Any) -> bool:
    """Neither a batch nor traced."""
    return not is_traced(solution.prices) and solution.prices.ndim == _rank(solution)


def is_batch(solution: Any) -> bool:
    """A batch that is not traced."""
    return not is_traced(solution.prices) and solution.prices.ndim > _rank(solution)


def _rank(solution: Any) -> int:
    return 1 + bool(solution.ROWS) + has_periods(solution)


def has_periods(solution: Any) -> bool:
    return getattr(solution.as_solved, "periods", None) is not None


def is_plan(solution: Any) -> bool:
    """Tell whether the flow has an axis of periods, products or scenarios."""
    return solution.ROWS in ("commodity", "scenario") or has_periods(solution)


def single_optimum(solution: Any, name: str) -> Any:
    solution = solution.on_arrays
    if not is_single(solution):
        raise InputError(f"{name}: it needs a single solve{untraced(solution.prices)}")
    if solution.ROWS == "origin":
        raise InputError(f"{name}: a traffic equilibrium has none")
    if solution.status != "optimal":
        raise InputError(f"{name}: it needs an optimum, and the status is {solution.status}")
    return solution


def noise_share(solution: Any) -> float:
    """The share of the flow at a node that may be error. An answer that is a vertex has far less than its `tol`."""
    flow = to_host(solution.flow)
    if flow.dtype.kind == "i":
        return 0.0
    gap = abs(float(solution.objective) - float(solution.bound)) / max(abs(float(solution.objective)), 1e-300)
    measured = 4 * max(float(solution.residual), gap)
    return min(float(solution.tol), max(measured, 64 * float(np.finfo(flow.dtype).eps)))
