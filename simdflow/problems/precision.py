"""Works out a problem's precision from the types of the caller's arrays."""

import functools
import math
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from simdflow.kernels.base import Backend
from simdflow.models.precision import UNITS, Precision, coarsest_float, tolerance
from simdflow.problems import Equilibrium, MulticommodityFlow, NetworkKind
from simdflow.problems.inputs import as_given, source_of


def precision_of(
    problem: "NetworkKind | MulticommodityFlow | Equilibrium", ops: Backend, tol: float | None
) -> Precision:
    """The coarsest floats set the tolerance. On the host, costs and amounts each keep their own rounding."""
    problem = source_of(problem)
    costs, amounts = problem._costs_and_amounts()
    dtype = ops.float_type(coarsest_float(costs + amounts), problem._arrays())
    eps = float(np.finfo(dtype).eps)
    cost_dtype, amount_dtype = (coarsest_float(part) if ops.is_host else dtype for part in (costs, amounts))
    supply_rounding, flow_rounding = _roundings(amount_dtype, problem.num_nodes)
    cost_rounding = _roundings(cost_dtype, problem.num_nodes)[1]
    tol, given = tolerance(tol, dtype), as_given(problem)
    supplies = [given.get(name, getattr(problem, name, None)) for name in getattr(problem, "SIDES", ("supply",))]
    supply_eps, gain_eps = _unit_of(supplies), _unit_of([given.get("gain", getattr(problem, "gain", None))])
    largest_whole = 2 / max(supply_eps, float(np.finfo(coarsest_float(amounts)).eps))
    mismatch = max(supply_rounding, supply_eps, tol / 2 if supply_eps else 0)
    roundings = supply_rounding, flow_rounding, cost_rounding
    return Precision(dtype, tol, eps, *roundings, largest_whole, mismatch, 4 * gain_eps)


def _unit_of(values: list[Any]) -> float:
    """The machine epsilon of the coarsest floats among these arrays and tensors, as the caller gave them; or 0."""
    return max((_unit_of_type(getattr(one, "dtype", type(one).__name__)) for one in values), default=0.0)


@functools.cache
def _unit_of_type(dtype: DTypeLike) -> float:
    return UNITS.get(str(dtype).removeprefix("torch."), 0.0)


def _roundings(dtype: np.dtype, nodes: int) -> tuple[float, float]:
    """The relative rounding of a total of supplies, and of any other sum."""
    eps, growth = float(np.finfo(dtype).eps), 4 + math.sqrt(nodes)
    if dtype == np.float32:  # its sums are taken pairwise or in float64, so their error hardly grows
        return eps * min(growth, 16), 2 * eps
    return eps * growth, eps * growth
