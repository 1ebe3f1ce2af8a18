"""Works out a problem's precision from the types of the caller's arrays."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from simdflow import kernels
from simdflow.arrays import Array
from simdflow.kernels.base import Backend
from simdflow.kernels.rules import maximum
from simdflow.models.precision import DOUBLE, UNITS, Precision, coarsest_float, tolerance


def precision_of(problem: Any, ops: Backend, tol: float | None, traced: Sequence[Array] = ()) -> Precision:
    """Find the tolerance and the allowances for rounding.

    The coarsest floats set the tolerance. On the host, costs and amounts each keep their own rounding. `traced` has
    the options that JAX is tracing, which tie the solve to the width of the caller's floats.
    """
    share = problem.tol_share
    problem = problem.derived_from or problem
    nodes = problem.num_nodes
    cost_dtype = coarsest_float(problem.numbers("cost"))
    amount_dtype = coarsest_float(problem.numbers("amount", "supply", *["gain"] * problem.has_gains()))
    dtype = ops.float_type(min(cost_dtype, amount_dtype), [*problem.arrays(), *traced])
    supply_rounding, flow_rounding = _roundings(amount_dtype if ops.is_host else dtype, nodes)
    tol = tolerance(tol, dtype) * share
    supply_unit = _unit_as_given(problem, "supply")
    return Precision(
        dtype=dtype,
        tol=tol,
        eps=unit_of(dtype),
        supply_rounding=supply_rounding,
        flow_rounding=flow_rounding,
        cost_rounding=_roundings(cost_dtype if ops.is_host else dtype, nodes)[1],
        largest_whole=2 / max(supply_unit, unit_of(amount_dtype)),
        mismatch=_mismatch(max(supply_rounding, supply_unit), tol if supply_unit else 0),
        gain_rounding=4 * _unit_as_given(problem, "gain"),
    )


def _mismatch(rounding: float, tol: Any) -> Any:
    return max(rounding, tol / 2) if isinstance(tol, int | float) else maximum(rounding, tol / 2)


def precision_on_host(problem: Any, tol: float | None) -> Precision:
    """Do as `precision_of` on the host, for a first stage. That reads no allowance which grows with the size."""
    if tol is None and problem.derived_from is None:
        for name in problem.DATA:
            value = getattr(problem, name)
            if type(value) is np.ndarray:
                if value.itemsize < 8 and value.dtype.kind == "f":
                    break
            elif value is not None and type(value) is not int and type(value) is not float:
                break
        else:
            return DOUBLE
    return precision_of(problem, kernels.backend("numpy"), tol)


def _unit_as_given(problem: Any, role: str) -> float:
    """Return the machine epsilon of the coarsest floats in this role, as the caller gave them; or 0 for none."""
    tensor_dtypes = dict(problem.tensor_facts.dtypes)
    unit = 0.0
    for name, field in problem.FIELDS.items():
        if field.role == role:
            value = getattr(problem, name)
            unit = max(unit, unit_of(tensor_dtypes.get(name, getattr(value, "dtype", type(value).__name__))))
    return unit


@functools.cache
def unit_of(dtype: Any) -> float:
    """Return the machine epsilon of any library's float type, or 0 for another type."""
    return UNITS.get(str(dtype).removeprefix("torch."), 0.0)


def _roundings(dtype: np.dtype, nodes: int) -> tuple[float, float]:
    """Return the relative rounding of a total of supplies, and of any other sum."""
    eps = unit_of(dtype)
    growth = 4 + math.sqrt(nodes)
    if dtype == np.float32:  # Its sums are taken pairwise or in float64, so their error hardly grows.
        return eps * min(growth, 16), 2 * eps
    return eps * growth, eps * growth
