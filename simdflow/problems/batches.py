"""Leading batch axes in a problem. What the members share is stored once."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from simdflow import costs
from simdflow.arrays import is_tensor
from simdflow.errors import InputError
from simdflow.problems import amounts, families, periods
from simdflow.problems.inputs import Between, as_array
from simdflow.problems.labels import is_frame, is_series
from simdflow.records import assign, fields_of

SHAPING = ("cost", "matrix", "trips", "cost.x", "cost.y", "cost.linear", "cost.breakpoints", "cost.slopes")
Visit = Callable[[str, Any, int], Any]
"""Takes an array's name, the array, and how many axes one member's has."""


def mapped(visit: Visit, axes: dict[str, int], values: dict[str, Any]) -> dict[str, Any]:
    """Visit each array of the arguments that `axes` names, and return those arguments with the results."""

    def visited(name: str, value: Any) -> Any:
        if isinstance(value, Between | amounts.Soft):
            return amounts.rebuilt(
                name, value, {key: visit(key, one, axes[name]) for key, one in amounts.parts(name, value).items()}
            )
        if isinstance(value, costs.PointCloud):
            return dataclasses.replace(value, x=visit("cost.x", value.x, 2), y=visit("cost.y", value.y, 2))
        if families.is_family(value):
            count = axes[name] + isinstance(value, costs.PiecewiseLinear)
            return families.replaced(value, {key: visit(key, one, count) for key, one in families.given(value).items()})
        return visit(name, value, axes[name])

    return {name: visited(name, values[name]) for name in axes}


def shape_of(problem: Any) -> tuple[int, ...]:
    """Find the problem's batch axes."""
    return shape_among(problem.AXES, fields_of(problem), np.broadcast_shapes)


def shape_among(own_axes: dict[str, int], values: dict[str, Any], broadcast: Callable[..., Any]) -> tuple[int, ...]:
    """Find the batch axes of some arguments. A lone matrix of one row or one column is a vector, and no batch."""
    found: dict[str, tuple[int, ...]] = {}
    is_certain = False

    def note(name: str, value: Any, axes: int) -> None:
        nonlocal is_certain
        shape = shape_of_value(name, value)
        if len(shape) > axes and not is_frame(value):
            found[name] = shape[: len(shape) - axes]
            is_certain |= axes != 1 or len(shape) > 2 or 1 not in shape

    mapped(note, own_axes, values)
    try:
        return broadcast(*found.values()) if is_certain else ()
    except ValueError:
        shapes = ", ".join(f"{name} has {shape}" for name, shape in found.items())
        raise InputError(f"the batch axes do not broadcast: {shapes}") from None


def shape_of_value(name: str, value: Any) -> tuple[int, ...]:
    if type(value) in (list, tuple) and value:  # its first entries tell, with no conversion
        return (len(value), *shape_of_value(name, value[0]))
    return () if isinstance(value, costs.Grid) else tuple(getattr(value, "shape", ()))


def parts_of(name: str, value: Any) -> dict[str, Any]:
    """Return an argument's arrays, by the names that errors use. A range, a cloud and a cost family have several."""
    if isinstance(value, periods.Periods):
        return periods.parts(value)
    if isinstance(value, costs.PointCloud):
        return {"cost.x": value.x, "cost.y": value.y}
    return families.given(value) if families.is_family(value) else amounts.parts(name, value)


def take(problem: Any) -> None:
    """Turn a batch's arguments into arrays. The first member is checked now, and each other when it is solved."""

    def convert(name: str, value: Any, axes: int) -> Any:
        return as_array(name, value, "entry") if is_tensor(value) or len(shape_of_value(name, value)) > axes else value

    assign(problem, **mapped(convert, problem.AXES, fields_of(problem)))
    if math.prod(problem.batch_shape):
        _take_shared(problem)


def _needs_intake(value: Any) -> bool:
    return type(value) in (list, tuple, range) or is_series(value) or is_frame(value)


def _take_shared(problem: Any) -> None:
    """Align and convert what the members share, as the first member has it. An array never moves."""
    first = fields_of(problem.member((0,) * len(problem.batch_shape)))
    aligned: dict[str, Any] = {}
    mapped(lambda name, value, axes: aligned.update({name: value}), problem.AXES, first)

    def shared(name: str, value: Any, axes: int) -> Any:
        return aligned[name] if _needs_intake(value) else value

    assign(problem, **first | mapped(shared, problem.AXES, fields_of(problem)))


def pick(axes: dict[str, int], values: dict[str, Any], index: tuple[Any, ...]) -> dict[str, Any]:
    """Return one member's part of each argument that `axes` names."""

    def own_part(name: str, value: Any, axes: int) -> Any:
        if (count := len(shape := shape_of_value(name, value)) - axes) <= 0 or is_frame(value):
            return value
        own = value[
            tuple(k if size > 1 or type(k) is slice else 0 for k, size in zip(index[-count:], shape, strict=False))
        ]
        return scalar_if_single(name, own)

    return mapped(own_part, axes, values)


def scalar_if_single(name: str, value: Any) -> Any:
    """Turn a member's array of one entry into a scalar. The first matrix keeps its axes, since it sets the shape."""
    sets_shape = name in SHAPING or (name.startswith("supply") and value.ndim >= 2)
    return value if sets_shape or max(value.shape, default=1) > 1 or 0 in value.shape else value.reshape(())
