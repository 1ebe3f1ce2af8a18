"""Vectors of 64 bytes as values in Numba kernels: 8 lanes of float64, or 16 of float32.

A kernel that is written in them serves both types. Unlike `vectors`, they fuse a product with a sum where the CPU can.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from simdflow.kernels.numba.compiling import declared, helper
from simdflow.kernels.numba.lanes import data_of, folded, joined

BYTES = 64
INT32 = ir.IntType(32)
DEGREES = {32: 6, 64: 12}
"""By bits, the degree of the polynomial that gives a power of 2 to within rounding."""


class Wide(types.Type):
    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        self.lanes = 8 * BYTES // dtype.bitwidth
        super().__init__(f"Wide({dtype})")


@register_model(Wide)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, wide: Wide) -> None:
        super().__init__(manager, wide, ir.VectorType(manager.lookup(wide.dtype).get_value_type(), wide.lanes))


def _widened(context: Any, builder: Any, value: Any, given: Any, wide: Wide) -> Any:
    """Repeat a scalar in each lane. A vector stays as it is."""
    if isinstance(given, Wide):
        return value
    empty = context.get_value_type(wide)(ir.Undefined)
    first = builder.insert_element(empty, context.cast(builder, value, given, wide.dtype), INT32(0))
    return builder.shuffle_vector(first, first, ir.VectorType(INT32, wide.lanes)([0] * wide.lanes))


def _call(builder: Any, name: str, *vectors: Any) -> Any:
    kind = vectors[0].type
    suffix = f"v{kind.count}f{8 * BYTES // kind.count}"
    return builder.call(
        declared(builder, ir.FunctionType(kind, [kind] * len(vectors)), f"llvm.{name}.{suffix}"), vectors
    )


def _operator(function: Any, instruction: str) -> None:
    @type_callable(function)
    def _(context: Any) -> Any:
        return lambda a, b: a if isinstance(a, Wide) and (a == b or isinstance(b, types.Number)) else None

    @lower_builtin(function, Wide, Wide)
    @lower_builtin(function, Wide, types.Number)
    def _(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        other = _widened(context, builder, values[1], signature.args[1], signature.args[0])
        return getattr(builder, instruction)(values[0], other)


for _function in (operator.add, operator.sub, operator.mul):
    _operator(_function, f"f{_function.__name__}")
_operator(operator.truediv, "fdiv")


def _unary(build: Callable[[Any, Any], Any]) -> Any:
    @intrinsic
    def function(context: Any, a: Any) -> Any:
        return a(a), lambda _, builder, __, values: build(builder, values[0])

    return function


def _binary(build: Callable[[Any, Any, Any], Any], result: Any = None) -> Any:
    """The second operand may be a scalar."""

    @intrinsic
    def function(context: Any, a: Any, b: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            return build(builder, values[0], _widened(context, builder, values[1], b, a))

        return (result or a)(a, b), generate

    return function


def _across(how: str) -> Any:
    @intrinsic
    def function(context: Any, a: Any) -> Any:
        return a.dtype(a), lambda _, builder, __, values: folded(builder, how, True, values[0])

    return function


def _lanes_below(builder: Any, a: Any, b: Any) -> Any:
    return builder.zext(builder.bitcast(builder.fcmp_ordered("<", a, b), ir.IntType(a.type.count)), ir.IntType(64))


def _power_of_two(builder: Any, exponent: Any) -> Any:
    kind = exponent.type
    size = 8 * BYTES // kind.count
    limits = np.finfo(f"f{size // 8}")
    integers = ir.VectorType(ir.IntType(size), kind.count)

    def constant(value: float) -> Any:
        return kind([float(limits.dtype.type(value))] * kind.count)

    floor = constant(0.75 * limits.minexp)  # So the product of a result with a modest factor is not subnormal.
    clipped = joined(builder, "max", True, exponent, floor)
    rounder = constant(1.5 * 2.0**limits.nmant + limits.maxexp - 1)  # It leaves the biased exponent in the low bits.
    shifted = builder.fadd(joined(builder, "min", True, clipped, constant(limits.maxexp - 1)), rounder)
    rest = builder.fsub(clipped, builder.fsub(shifted, rounder))
    series = constant(math.log(2) ** DEGREES[size] / math.factorial(DEGREES[size]))
    for k in reversed(range(DEGREES[size])):
        series = _call(builder, "fmuladd", series, rest, constant(math.log(2) ** k / math.factorial(k)))
    whole = builder.bitcast(
        builder.shl(builder.bitcast(shifted, integers), integers([limits.nmant] * kind.count)), kind
    )
    return builder.select(builder.fcmp_ordered(">", exponent, floor), builder.fmul(series, whole), constant(0))


absolute = _unary(lambda builder, a: _call(builder, "fabs", a))
root = _unary(lambda builder, a: _call(builder, "sqrt", a))
exp2 = _unary(_power_of_two)
"""It gives 0 under 2^-94 in float32, and under 2^-766 in float64."""
lesser = _binary(lambda builder, a, b: joined(builder, "min", True, a, b))
greater = _binary(lambda builder, a, b: joined(builder, "max", True, a, b))
with_sign = _binary(lambda builder, a, b: _call(builder, "copysign", a, b))
below = _binary(_lanes_below, types.int64)
"""It marks the lanes in which the first operand is less, with lane 0 in the lowest bit."""
_power = _binary(lambda builder, a, b: _call(builder, "pow", a, b))
total, least = _across("sum"), _across("min")


@intrinsic
def multiply_add(context: Any, a: Any, b: Any, c: Any) -> Any:
    """``a * b + c``, in which `b` may be a scalar."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _call(builder, "fmuladd", values[0], _widened(context, builder, values[1], b, a), values[2])

    return a(a, b, a), generate


@helper
def raised(values: Any, exponent: float) -> Any:
    """Raise values that are not negative to a power. The common powers are quick."""
    if exponent == 1:
        return values
    if exponent == 2:
        return values * values
    return root(values) if exponent == 0.5 else _power(values, exponent)


@intrinsic
def lanes_of(context: Any, holder: Any) -> Any:
    """The number of lanes for an array's dtype."""
    return types.int64(holder), lambda *call: ir.IntType(64)(Wide(holder.dtype).lanes)


@intrinsic
def filled(context: Any, holder: Any, value: Any) -> Any:
    """A vector of an array's dtype, with this value in each lane."""
    wide = Wide(holder.dtype)
    return wide(holder, value), lambda context, builder, _, values: _widened(context, builder, values[1], value, wide)


def _address(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    address = builder.gep(data_of(context, builder, signature.args[0], values[0]), [values[1]])
    return builder.bitcast(address, context.get_value_type(Wide(signature.args[0].dtype)).as_pointer())


@intrinsic
def load(context: Any, source: Any, position: Any) -> Any:
    """The entries from this place on, which counts through all the array's axes. No bound is checked."""
    return Wide(source.dtype)(source, types.int64), lambda *call: call[1].load(_address(*call), align=1)


@intrinsic
def store(context: Any, target: Any, position: Any, vector: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        builder.store(values[2], _address(context, builder, signature, values), align=1)
        return context.get_dummy_value()

    return types.void(target, types.int64, Wide(target.dtype)), generate


@intrinsic
def in_lane(context: Any, vector: Any, lane: Any) -> Any:
    return vector.dtype(vector, types.int64), lambda _, builder, __, values: builder.extract_element(*values)
