"""Vector instructions that Numba does not find by itself.

A scalar loop over a short segment mispredicts its exit every time. `fold` instead reads a fixed number of
vectors and masks off the lanes past the segment's end. Its lanes are joined in a fixed order, on any CPU.
"""

from typing import Any

import numba
from llvmlite import ir
from numba.extending import intrinsic

from simdflow.kernels.numba.compiling import cpu_of, declared, variable

LANES = 8
VECTORS = 3  # read at a time
OVERREAD = LANES * VECTORS  # entries that must exist past a segment's end


@intrinsic
def select(context: Any, test: Any, then: Any, otherwise: Any) -> Any:
    """A choice with no branch, which types faster than `if` and vectorises."""
    return then(numba.boolean, then, then), lambda context, builder, signature, values: builder.select(*values)


@intrinsic
def load_singly(context: Any) -> Any:
    """Has the calling function's vector loops gather by single loads.

    The microcode of many x86 CPUs makes their gather instruction several times slower than those.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        triple, features = cpu_of(context)
        if triple.startswith("x86") and "+avx2" in features:
            # llvmlite's own `add` takes only the attributes that have no value.
            set.add(builder.function.attributes, f'"target-features"="{features},+prefer-no-gather"')
        return context.get_dummy_value()

    return numba.void(), generate


def data_of(context: Any, builder: Any, holder: Any, value: Any) -> Any:
    """The entries of an array or pointer."""
    is_pointer = isinstance(holder, numba.types.CPointer)
    return value if is_pointer else context.make_array(holder)(context, builder, value).data


def broadcast(builder: Any, value: Any) -> Any:
    vector = builder.insert_element(ir.VectorType(value.type, LANES)(ir.Undefined), value, ir.IntType(32)(0))
    return builder.shuffle_vector(vector, vector, ir.VectorType(ir.IntType(32), LANES)([0] * LANES))


def joined(builder: Any, how: str, is_float: bool, a: Any, b: Any) -> Any:
    if how == "sum":
        return builder.fadd(a, b) if is_float else builder.add(a, b)
    compare = builder.fcmp_ordered if is_float else builder.icmp_signed
    return builder.select(compare("<" if how == "min" else ">", a, b), a, b)


def folded(builder: Any, how: str, is_float: bool, vector: Any) -> Any:
    int32 = ir.IntType(32)
    while (half := vector.type.count // 2) > 0:
        parts = (ir.VectorType(int32, half)(list(range(first, first + half))) for first in (0, half))
        vector = joined(builder, how, is_float, *(builder.shuffle_vector(vector, vector, part) for part in parts))
    return builder.extract_element(vector, int32(0))


def _folder(how: str) -> Any:
    @intrinsic
    def fold(context: Any, values: Any, start: Any, stop: Any, identity: Any) -> Any:
        is_float, int32 = isinstance(values.dtype, numba.types.Float), ir.IntType(32)

        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            array, start, stop, identity = arguments
            data, nothing = data_of(context, builder, values, array), broadcast(builder, identity)
            position, running = (variable(builder, value) for value in (start, nothing))
            loop, done = builder.append_basic_block(), builder.append_basic_block()
            builder.branch(loop)

            builder.position_at_end(loop)
            at, total = builder.load(position), builder.load(running)
            left = broadcast(builder, builder.trunc(builder.sub(stop, at), int32))
            for offset in range(0, OVERREAD, LANES):
                address = builder.gep(data, [builder.add(at, at.type(offset))])
                vector = builder.load(builder.bitcast(address, nothing.type.as_pointer()), align=1)
                inside = builder.icmp_signed("<", left.type(list(range(offset, offset + LANES))), left)
                total = joined(builder, how, is_float, total, builder.select(inside, vector, nothing))
            builder.store(total, running)
            builder.store(builder.add(at, at.type(OVERREAD)), position)
            builder.cbranch(builder.icmp_signed("<", builder.load(position), stop), loop, done)

            builder.position_at_end(done)
            return folded(builder, how, is_float, total)

        return values.dtype(values, numba.int64, numba.int64, values.dtype), generate

    return fold


FOLDS = {f"fold_{how}": _folder(how) for how in ("sum", "min", "max")}
"""Each reduces `values[start:stop]`, given its identity."""


@intrinsic
def prefetch(context: Any, values: Any, position: Any) -> Any:
    """Asks for the 128 bytes from `values[position]` on. Past the array's end this is harmless."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        int32, data = ir.IntType(32), data_of(context, builder, values, arguments[0])
        address = builder.bitcast(builder.gep(data, [arguments[1]]), ir.IntType(8).as_pointer())
        kind = ir.FunctionType(ir.VoidType(), [address.type, int32, int32, int32])
        function = declared(builder, kind, "llvm.prefetch.p0")
        for offset in (0, 64):
            builder.call(function, [builder.gep(address, [int32(offset)]), int32(0), int32(2), int32(1)])
        return context.get_dummy_value()

    return numba.void(values, numba.int64), generate
