"""Takes histograms and costs as POT takes them, in any array library."""

import sys
from typing import Any

import numpy as np

from simdflow.arrays import cast, is_tensor, is_traced, is_wrapped, library, namespace
from simdflow.models.precision import UNITS
from simdflow.problems.precision import unit_of


def are_known(*arrays: Any) -> bool:
    return not (is_traced(*arrays) or is_wrapped(*arrays))


def is_float(array: Any) -> bool:
    return rounding_unit(array) > 0 if is_tensor(array) else array.dtype.kind == "f" or rounding_unit(array) > 0


def as_problem(a: Any, b: Any, cost: Any) -> tuple[Any, Any, Any]:
    """An empty histogram is the uniform one."""
    xp = namespace(a, b, cost)
    if is_tensor(cost) and cost.is_sparse:
        cells = cost.coalesce()
        cost = xp.full(cost.shape, np.inf, dtype=cost.dtype, device=cost.device)
        cost = cost.index_put(tuple(cells.indices()), cells.values())
    cost = xp.asarray(cost, dtype=float) if isinstance(cost, list | tuple) else cost
    place = {"device": cost.device} if is_tensor(cost) else {}
    dtype = next(
        (one.dtype for one in (a, b, cost) if hasattr(one, "dtype") and 0 not in one.shape and is_float(one)), float
    )
    sides = [
        xp.full((count,), 1 / max(count, 1), dtype=dtype, **place)
        if side is None or not len(side)
        else xp.asarray(side, dtype=dtype, **place)
        if isinstance(side, list | tuple)
        else side
        for side, count in zip((a, b), cost.shape, strict=True)
    ]
    return sides[0].reshape(-1) if sides[0].ndim == 2 and sides[0].shape[1] == 1 else sides[0], sides[1], cost


def rounding_unit(array: Any) -> float:
    return unit_of(array.dtype)


def total_of(array: Any, axis: int | None = None) -> Any:
    """The sum, in the widest floats that its library will give."""
    if type(array) is np.ndarray:
        return np.add.reduce(array, axis, np.float64)
    xp = namespace(array)
    return cast(array, xp.result_type(float) if library(array) == "jax" else xp.float64).sum(axis)


def have_one_total(a: Any, b: Any, allowed: float) -> bool:
    total = total_of(a).item()
    return bool(
        abs(total - total_of(b).item()) < max(allowed, 2 * max(rounding_unit(a), rounding_unit(b)) * abs(total))
    )


def with_same_total(a: Any, b: Any, by_row: bool = False) -> Any:
    """Scale `b`, or each of its rows, to the total of `a`. The factor is a constant to a gradient, as in POT."""
    axis = -1 if by_row else None
    if not (is_float(a) or is_float(b) or not are_known(a, b)) and (a.sum(axis) == b.sum(axis)).all():
        return b
    if rounding_unit(b) > UNITS["float32"]:  # scaled in its own precision, it would round again
        b = cast(b, namespace(b).float32)
    total = total_of(b, axis)
    factor = total_of(a, axis) / (total + (total == 0))
    factor = factor[..., None] if by_row else factor
    return b * (
        factor.detach()
        if is_tensor(factor)
        else sys.modules["jax"].lax.stop_gradient(factor)
        if is_traced(factor)
        else factor
    )


def cost_of(plan: Any, cost: Any) -> Any:
    """A forbidden route carries nothing, and costs nothing."""
    xp = namespace(cost)
    if type(plan) is type(cost) is np.ndarray:  # This makes no array of the plans' size.
        paid = np.einsum("...ij,ij->...", plan, cost)
        if np.isfinite(paid).all():
            return paid[()]
    return (plan * xp.where(cost < np.inf, cost, 0)).sum((-2, -1))
