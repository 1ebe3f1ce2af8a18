"""Vectors of eight lanes as values in Numba kernels, for loops that its compiler does not vectorise.

They add, subtract, multiply and compare, with each other or with a scalar on the right. A comparison gives a
mask. LLVM splits them to fit the CPU, so the results are the same on any.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from simdflow.kernels.numba.compiling import declared, stack_space
from simdflow.kernels.numba.lanes import LANES, broadcast, data_of, folded, joined

INT32 = ir.IntType(32)
FAR_INTEGER = 1 << 62


class Vector(types.Type):
    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(f"Vector({dtype})")


@register_model(Vector)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        super().__init__(manager, vector, ir.VectorType(manager.lookup(vector.dtype).get_value_type(), LANES))


MASK = Vector(types.boolean)


def _is_float(holder: Any) -> bool:
    return isinstance(holder.dtype, types.Float)


def _as_vector(context: Any, builder: Any, value: Any, given: Any, wanted: Vector) -> Any:
    return value if isinstance(given, Vector) else broadcast(builder, context.cast(builder, value, given, wanted.dtype))


def _operator(function: Any, gives_mask: bool, build: Callable[..., Any]) -> None:
    @type_callable(function)
    def _(context: Any) -> Any:
        def typer(a: Any, b: Any) -> Any:
            fits = isinstance(a, Vector) and (a == b or isinstance(b, types.Number))
            return (MASK if gives_mask else a) if fits else None

        return typer

    @lower_builtin(function, Vector, Vector)
    @lower_builtin(function, Vector, types.Number)
    def _(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        own, other = signature.args
        return build(builder, _is_float(own), values[0], _as_vector(context, builder, values[1], other, own))


def _arithmetic(name: str) -> Callable[..., Any]:
    return lambda builder, is_float, a, b: getattr(builder, "f" * is_float + name)(a, b)


def _comparison(symbol: str) -> Callable[..., Any]:
    return lambda builder, is_float, a, b: (builder.fcmp_ordered if is_float else builder.icmp_signed)(symbol, a, b)


for _function, _name in {operator.add: "add", operator.sub: "sub", operator.mul: "mul", operator.and_: "and_"}.items():
    _operator(_function, False, _arithmetic(_name))
for _function, _name in {operator.lt: "<", operator.le: "<=", operator.gt: ">", operator.eq: "=="}.items():
    _operator(_function, True, _comparison(_name))


def _lanewise(how: str) -> Any:
    @intrinsic
    def join(context: Any, a: Any, b: Any) -> Any:
        return a(a, a), lambda context, builder, signature, values: joined(builder, how, _is_float(a), *values)

    return join


def _across(how: str) -> Any:
    @intrinsic
    def fold(context: Any, a: Any) -> Any:
        return a.dtype(a), lambda context, builder, signature, values: folded(builder, how, _is_float(a), *values)

    return fold


lesser, greater = _lanewise("min"), _lanewise("max")  # of a NaN and a number, each gives its second operand
least, greatest = _across("min"), _across("max")


def _vector_at(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    address = builder.gep(data_of(context, builder, signature.args[0], values[0]), [values[1]])
    return builder.bitcast(address, context.get_value_type(Vector(signature.args[0].dtype)).as_pointer())


@intrinsic
def load(context: Any, source: Any, position: Any) -> Any:
    """Eight entries of an array or pointer. No bound is checked."""
    return Vector(source.dtype)(source, types.int64), lambda *call: call[1].load(_vector_at(*call), align=1)


@intrinsic
def store(context: Any, target: Any, position: Any, vector: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        converted = _converted(builder, values[2], vector, context.get_value_type(Vector(target.dtype)))
        builder.store(converted, _vector_at(context, builder, signature, values), align=1)
        return context.get_dummy_value()

    return types.void(target, types.int64, vector), generate


def _converted(builder: Any, value: Any, given: Vector, wanted: Any) -> Any:
    if value.type == wanted:
        return value
    if isinstance(wanted.element, ir.IntType):
        return builder.fptosi(value, wanted)
    if given.dtype == types.int64:  # most CPUs lack the instruction: put each half under an exponent, and add
        low = builder.or_(builder.and_(value, value.type([2**32 - 1] * LANES)), value.type([0x433 << 52] * LANES))
        high = builder.xor(builder.lshr(value, value.type([32] * LANES)), value.type([0x453 << 52 | 1 << 31] * LANES))
        high = builder.fsub(builder.bitcast(high, wanted), wanted([2.0**84 + 2.0**63 + 2.0**52] * LANES))
        return builder.fadd(high, builder.bitcast(low, wanted))
    return builder.fpext(value, wanted) if _is_float(given) else builder.sitofp(value, wanted)


@intrinsic
def as_floats(context: Any, vector: Any) -> Any:
    wanted = ir.VectorType(ir.DoubleType(), LANES)
    return Vector(types.float64)(vector), lambda _, builder, __, values: _converted(builder, values[0], vector, wanted)


def _gatherer(in_bytes: bool) -> Any:
    @intrinsic
    def gather(context: Any, source: Any, index: Any, position: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            data, places = data_of(context, builder, source, values[0]), data_of(context, builder, index, values[1])
            base = builder.bitcast(data, ir.IntType(8).as_pointer()) if in_bytes else data
            vector = context.get_value_type(signature.return_type)(ir.Undefined)
            for lane in range(LANES):  # single loads beat the gather instruction on most CPUs
                place = builder.load(builder.gep(places, [builder.add(values[2], values[2].type(lane))]))
                entry = builder.load(builder.bitcast(builder.gep(base, [place]), data.type))
                vector = builder.insert_element(vector, entry, INT32(lane))
            return vector

        return Vector(source.dtype)(source, index, types.int64), generate

    return gather


gather, gather_bytes = _gatherer(False), _gatherer(True)
"""`source` at eight entries of `index`, which count entries or bytes."""


@intrinsic
def splat(context: Any, value: Any) -> Any:
    dtype = types.unliteral(value)
    return Vector(dtype)(dtype), lambda context, builder, signature, values: broadcast(builder, values[0])


@intrinsic
def lane_numbers(context: Any) -> Any:
    return Vector(types.int64)(), lambda *call: ir.VectorType(ir.IntType(64), LANES)(list(range(LANES)))


@intrinsic
def blend(context: Any, mask: Any, then: Any, otherwise: Any) -> Any:
    """`where`, by lane. The last operand may be a scalar."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.select(values[0], values[1], _as_vector(context, builder, values[2], otherwise, then))

    return then(MASK, then, otherwise), generate


@intrinsic
def rounded(context: Any, vector: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kind = ir.FunctionType(values[0].type, [values[0].type])
        return builder.call(declared(builder, kind, f"llvm.floor.v{LANES}f64"), values)

    return vector(vector), generate


@intrinsic
def bits(context: Any, mask: Any) -> Any:
    """The mask as an integer, with lane 0 in its lowest bit."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.zext(builder.bitcast(values[0], ir.IntType(LANES)), ir.IntType(64))

    return types.int64(MASK), generate


@intrinsic
def lowest_bit(context: Any, number: Any) -> Any:
    return types.int64(types.int64), lambda _, builder, __, values: builder.cttz(values[0], ir.IntType(1)(1))


@intrinsic
def far(context: Any, holder: Any) -> Any:
    """What stands for infinity in an array's dtype."""
    value = float("inf") if _is_float(holder) else FAR_INTEGER
    return holder.dtype(holder), lambda context, *rest: context.get_constant(holder.dtype, value)


@intrinsic
def holds_floats(context: Any, holder: Any) -> Any:
    return types.boolean(holder), lambda *call: ir.IntType(1)(_is_float(holder))


def _entry_type(like: Any) -> Any:
    return like.instance_type if isinstance(like, types.NumberClass) else like.dtype


@intrinsic
def pointer(context: Any, address: Any, like: Any) -> Any:
    """A pointer to entries of a NumPy type, or of an array's dtype."""
    typed = types.CPointer(_entry_type(like))

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.inttoptr(values[0], context.get_value_type(typed))

    return typed(types.int64, like), generate


@intrinsic
def address_of(context: Any, array: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.ptrtoint(data_of(context, builder, array, values[0]), ir.IntType(64))

    return types.int64(array), generate


@intrinsic
def array_at(context: Any, address: Any, size: Any, like: Any) -> Any:
    """`pointer` as an array of this size: a slice that needs no checks."""
    typed = types.Array(_entry_type(like), 1, "C")

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        array, entry = context.make_array(typed)(context, builder), context.get_data_type(typed.dtype)
        width = context.get_constant(types.intp, context.get_abi_sizeof(entry))
        data = builder.inttoptr(values[0], entry.as_pointer())
        context.populate_array(array, data=data, shape=[values[1]], strides=[width], itemsize=width, meminfo=None)
        return array._getvalue()

    return typed(types.int64, types.int64, like), generate


@intrinsic(prefer_literal=True)
def on_stack(context: Any, count: Any) -> Any:
    """The address of a constant number of 8-byte entries, which last until the kernel returns."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.ptrtoint(stack_space(builder, ir.IntType(64), count.literal_value), ir.IntType(64))

    return types.int64(count), generate


@intrinsic
def no_rows(context: Any, like: Any) -> Any:
    """An empty matrix of a NumPy type."""
    typed = types.Array(_entry_type(like), 2, "C")
    return typed(like), lambda context, *rest: context.get_constant_null(typed)


@intrinsic
def raw(context: Any, array: Any) -> Any:
    """A pointer to an array's entries. Unlike the array, it spends nothing on negative indices."""
    return types.CPointer(array.dtype)(array), lambda context, builder, _, values: data_of(
        context, builder, array, *values
    )


@intrinsic
def in_lane(context: Any, vector: Any, lane: Any) -> Any:
    return vector.dtype(vector, types.int64), lambda _, builder, __, values: builder.extract_element(*values)
