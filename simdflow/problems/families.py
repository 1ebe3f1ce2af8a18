"""A cost family as the caller gives it: its parameters by name, what may be wrong with them, and its curve."""

import dataclasses
import itertools
from collections import namedtuple
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from simdflow.arrays import Array, Operand, cast, is_tensor, is_traced, is_varying, library, namespace
from simdflow.costs import Custom, Entropy, PiecewiseLinear, Power, custom, general
from simdflow.costs.family import Curve
from simdflow.costs.quadratic import Linear, Proximal
from simdflow.errors import InputError
from simdflow.kernels.contents import is_zero
from simdflow.kernels.rules import clip, maximum, where
from simdflow.problems.inputs import Given, require
from simdflow.problems.labels import align, as_series
from simdflow.problems.rules import Rule, number_rules
from simdflow.problems.sparse import is_sparse
from simdflow.problems.trees import joins_jax

FAMILIES = tuple(map(joins_jax, (Power, Entropy, PiecewiseLinear, Custom)))
PIECES = ("cost.breakpoints", "cost.slopes")
SHARES = (0.0, 1e-6, 1e-3, 0.03, 0.2, 0.4, 0.6, 0.8, 0.97, 0.999)  # of the bounds, at which a custom slope is tried
AMOUNTS = (1e-6, 1e-3, 0.1, 0.5, 1.0, 2.0, 5.0, 10.0, 100.0, 1e3, 1e6)  # and these, either way


class Pieces(namedtuple("Pieces", "breakpoints slopes curve"), Curve):
    """Stands for a cost that bends, until each piece has an arc of its own. Each also has the `curve`."""


def is_family(cost: object) -> bool:
    return isinstance(cost, FAMILIES)


def given(family: Any) -> dict[str, Any]:
    """The caller's arguments, by the names that errors use."""
    if not isinstance(family, Custom):
        return {f"cost.{field.name}": getattr(family, field.name) for field in dataclasses.fields(family)}
    for name in ("value", "slope"):
        require(callable(getattr(family, name)), f"cost.{name}", getattr(family, name), "a function")
    require(isinstance(family.params, tuple | list), "cost.params", family.params, "a tuple")
    return {f"cost.params[{k}]": value for k, value in enumerate(family.params)}


def replaced(family: Any, values: dict[str, Any]) -> Any:
    """The family with new values for the parameters that `given` names."""
    own = [values[name] for name in given(family)]
    return Custom(family.value, family.slope, tuple(own)) if isinstance(family, Custom) else type(family)(*own)


def rebuilt(family: Any, values: dict[str, Any]) -> Any:
    """As `replaced`, once the values are arrays."""
    own = [values[name] for name in given(family)]
    if isinstance(family, PiecewiseLinear) and (not all(map(np.ndim, own)) or own[0].shape[-1] != own[1].shape[-1] - 1):
        shapes = " and ".join(str(np.shape(value)) for value in own)
        raise InputError(f"cost: expected one more slope than breakpoints along the last axis, not shapes {shapes}")
    return replaced(family, values)


def aligned_by_arc(arguments: dict[str, Any], axes: dict[str, int] | None = None) -> dict[str, Any]:
    """Put the arguments by arc, and a cost family's parameters, in the order of `tail`.

    `axes` has the axis of the arcs in each argument that is a matrix.
    """
    arcs = dict(arguments)
    if "cost" in arcs:
        cost = arcs.pop("cost")
        arcs |= given(cost) if is_family(cost) else {"cost": cost}
    matrices = {*PIECES, *(axes or ())}
    arcs = {name: value if name in matrices else as_series(value) for name, value in arcs.items()}
    # Pieces in a vector serve every arc.
    shared = {name: arcs.pop(name) for name in PIECES if name in arcs and np.ndim(arcs[name]) < 2}
    align(arcs, axes, leader="tail")
    return arcs | shared


def by_arc(cost: Any) -> dict[str, Operand]:
    """Scalars, or one number for each arc. The first is the linear cost."""
    if not is_family(cost):
        return {"cost": cost}
    if isinstance(cost, PiecewiseLinear):
        return {"cost": 0} | {
            f"{name}[{k}]": values[..., k] for name, values in given(cost).items() for k in range(values.shape[-1])
        }
    return ({"cost": 0.0} if isinstance(cost, Custom) else {}) | given(cost)


def refuse_mixture(cost: Any, **others: Array) -> None:
    for name, value in others.items():
        is_barred = isinstance(cost, PiecewiseLinear) or (name == "entropy" and is_family(cost))
        if is_barred and not is_absent(value):
            raise InputError(f"{name}: it cannot be added to a {type(cost).__name__} cost")


def is_absent(value: Given) -> bool:
    if type(value) is int or type(value) is float:
        return value == 0
    return not value.count_nonzero() if is_sparse(value) else is_zero(value)


def rules(family: Any, values: list[Array], lower: Operand, upper: Array, place: str) -> Iterator[Rule]:
    """`values` are as in `by_arc`, less the linear cost."""
    names = list(by_arc(family))[1:]
    for name, value in zip(names, values, strict=True):
        if isinstance(family, Custom):
            yield Rule(value != value, place, f"{name} contains NaN")
        else:
            yield from number_rules(name, value, place, -np.inf, *(() if "breakpoints" in name else (np.inf,)))
    if isinstance(family, Power | Entropy):
        yield Rule(values[0] < 0, place, f"{names[0]}: {{}} is negative, so the cost is not convex", (values[0],))
    if isinstance(family, Entropy):
        yield Rule(upper < 0, place, "upper: {} is negative, and this cost takes no negative flow", (upper,))
    if isinstance(family, Power):
        yield Rule(values[1] < 1, place, "cost.exponent: {} is under 1, so the cost is not convex", (values[1],))
    if isinstance(family, PiecewiseLinear):
        breaks, slopes = values[: len(values) // 2], values[len(values) // 2 :]
        for pair in itertools.pairwise(breaks):
            yield Rule(pair[1] < pair[0], place, "cost.breakpoints: they fall from {} to {}", pair)
        for start, pair in zip(breaks, itertools.pairwise(slopes), strict=True):
            message = "cost.slopes: they fall from {} to {}, so the cost is not convex"
            yield Rule((pair[1] < pair[0]) & (start < np.inf), place, message, pair)
    if isinstance(family, Custom):
        yield from _slope_rules(family, values, lower, upper, place)


def _slope_rules(family: Custom, params: list[Array], lower: Array, upper: Array, place: str) -> Iterator[Rule]:
    xp = namespace(lower, upper, *params)
    shape = np.broadcast_shapes(*map(np.shape, (lower, upper, *params))) or (2,)
    lower, upper, *params = (xp.zeros(shape) + xp.asarray(value) for value in (lower, upper, *params))
    curve = custom.kind_for(family.value, family.slope)(0 * xp.zeros(shape) + 1, lower, upper, tuple(params))
    width = where(upper - lower < 1e12, upper - lower, 0)
    for flows in ([lower + share * width for share in SHARES], [*(-x for x in AMOUNTS[::-1]), 0.0, *AMOUNTS]):
        flows = [clip(clip(flow + xp.zeros(shape), -1e12, 1e12), lower, upper) for flow in flows]
        try:
            slopes = [curve.slope(flow) for flow in flows]
            value = curve.value(flows[len(flows) // 2])
        except (TypeError, ValueError) as error:
            if is_traced(lower):
                raise
            raise InputError(f"cost: value and slope must take whole arrays, as f(x, *params) ({error})") from error
        yield Rule(value != value, place, "cost.value gives NaN at a flow of {}", (flows[len(flows) // 2],))
        for flow, slope in zip(flows, slopes, strict=True):
            yield Rule(slope != slope, place, "cost.slope gives NaN at a flow of {}", (flow,))
        for k in range(len(flows) - 1):
            falls = slopes[k + 1] < slopes[k] - 64 * np.finfo(slopes[k].dtype).eps * abs(slopes[k])
            message = "cost.slope falls from {} at a flow of {} to {} at {}, so the cost is not convex"
            yield Rule(falls, place, message, (slopes[k], flows[k], slopes[k + 1], flows[k + 1]))


def may_bend(family: Any, lower: Array) -> bool:
    """Whether a flow may be negative under a power of 1, whose cost bends at 0. Of a traced array, it may."""

    def may(test: Callable[[Array], Array], value: Given) -> bool:
        value = value.tocoo().data if is_sparse(value) else value
        return (library(value) != "numpy" and is_traced(value)) or bool(namespace(value).asarray(test(value)).any())

    return isinstance(family, Power) and may(lambda x: x == 1, family.exponent) and may(lambda x: x < 0, lower)


def arcs_for(
    family: Any,
    values: list[Array],
    quadratic: Operand,
    lower: Array,
    upper: Array,
    dtype: DTypeLike | None,
    bends: bool,
) -> tuple[Array, Any, Array]:
    """The linear cost, the curve and the lower bounds. `values` are as in `by_arc`, and `quadratic` may be None."""

    def as_floats(array: Array) -> Array:
        return cast(array, dtype or np.float64)

    if isinstance(family, PiecewiseLinear):
        cost, *rest = values
        return cost, Pieces(tuple(rest[: len(rest) // 2]), tuple(rest[len(rest) // 2 :]), Linear()), lower
    cost, *rest = map(as_floats, values)
    curve: Any
    if isinstance(family, Custom):
        kind = custom.kind_for(family.value, family.slope)
        curve = kind(cost + 1, as_floats(lower), as_floats(upper), tuple(rest))
    elif isinstance(family, Power):
        is_straight = rest[1] == 1
        straight = where(is_straight, rest[0], 0)
        curve = general.Power(where(is_straight, 0, rest[0]), rest[1], straight if is_varying(rest[1]) else None)
        cost = cost + straight
    else:
        curve = general.SomeEntropy(*rest)
    if quadratic is not None:
        # The sign of -0.0 must not show. But PyTorch's `abs` has no slope at 0.
        weight = 2 * (quadratic if is_tensor(quadratic) else abs(as_floats(quadratic)))
        curve = Proximal(curve, 0 * weight, weight)
    if bends:
        is_open = cost < np.inf
        slopes = tuple(where(is_open, slope, 0) for slope in (cost - 2 * where(rest[1] == 1, rest[0], 0), cost))
        return where(is_open, 0, cost), Pieces((0 * rest[1],), slopes, curve), lower
    return cost, curve, maximum(lower, 0) if isinstance(family, Entropy) else lower
