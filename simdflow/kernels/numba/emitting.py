"""Runs a sweep's text once on LLVM's values, so that each operation writes its own instructions.

Numba would spend most of its time analysing that text, whose types are known already. Here it only lowers each
operation. A loop's body runs once, so a value that outlives a pass of the loop is kept in a `variable`.
"""

import functools
import operator
from collections.abc import Callable, Iterator
from typing import Any

import numba
from numba.extending import NativeValue, models, register_model, unbox

from simdflow.kernels.numba.compiling import counting, lowering_of, variable


class Entries(numba.types.CPointer):
    """A contiguous NumPy array, of which compiled code takes only the address."""


register_model(Entries)(models.PointerModel)


@unbox(Entries)
def _address(kind: Entries, array: Any, call: Any) -> NativeValue:
    """This is NumPy's PyArray_DATA: the address is the first field after the object's header."""
    builder, context = call.builder, call.context
    field = builder.gep(
        builder.bitcast(array, call.pyapi.cstring), [context.get_constant(numba.intp, object.__basicsize__)]
    )
    return NativeValue(builder.load(builder.bitcast(field, context.get_value_type(kind).as_pointer())))


def _operator(function: Any) -> Any:
    return lambda *values: values[0].emitter.call(function, *values)


class Emitted:
    """A number or an array, in the function that is being written."""

    def __init__(self, emitter: "Emitter", kind: Any, value: Any) -> None:
        self.emitter, self.kind, self.value = emitter, kind, value

    def _entry(self, index: Any) -> Any:
        return self.emitter.builder.gep(self.value, [self.emitter.cast(numba.int64, index).value], inbounds=True)

    def __getitem__(self, index: Any) -> "Emitted":
        emitter, kind = self.emitter, self.kind.dtype
        return Emitted(emitter, kind, emitter.context.unpack_value(emitter.builder, kind, self._entry(index)))

    def __setitem__(self, index: Any, value: Any) -> None:
        emitter, kind = self.emitter, self.kind.dtype
        emitter.context.pack_value(emitter.builder, kind, emitter.cast(kind, value).value, self._entry(index))

    def __bool__(self) -> bool:
        raise TypeError("a sweep cannot branch on its data: use select() or when()")

    __add__, __sub__, __mul__ = map(_operator, (operator.add, operator.sub, operator.mul))
    __truediv__, __floordiv__, __mod__ = map(_operator, (operator.truediv, operator.floordiv, operator.mod))
    __and__, __or__, __invert__ = map(_operator, (operator.and_, operator.or_, operator.invert))
    __lt__, __le__, __gt__, __ge__ = map(_operator, (operator.lt, operator.le, operator.gt, operator.ge))
    __eq__, __ne__, __neg__, __abs__ = map(_operator, (operator.eq, operator.ne, operator.neg, abs))


class Emitter:
    """The function that is being written."""

    def __init__(self, context: Any, builder: Any) -> None:
        self.context, self.builder = context, builder

    def scope(self, names: dict[str, Any]) -> dict[str, Any]:
        """The globals for a text: these names of types and compiled functions, and the forms of control."""
        scope: dict[str, Any] = {"range": self.loop, "when": self.when, "variable": self.variable, "least": self.least}
        for name, value in names.items():
            action = self.cast if isinstance(value, numba.types.Type) else self.call
            scope[name] = functools.partial(action, value) if callable(value) else value
        return scope

    def emitted(self, value: Any) -> Emitted:
        if type(value) is Emitted:
            return value
        return Emitted(self, kind := numba.typeof(value), self.context.get_constant(kind, value))

    def cast(self, kind: Any, value: Any) -> Emitted:
        value = self.emitted(value)
        return Emitted(self, kind, self.context.cast(self.builder, value.value, value.kind, kind))

    def call(self, function: Callable[..., Any], *values: Any) -> Emitted:
        signature, lower = lowering_of(self.context, function, tuple(self.emitted(value).kind for value in values))
        arguments = [self.cast(*pair).value for pair in zip(signature.args, values, strict=True)]
        return Emitted(self, signature.return_type, lower(self.builder, arguments))

    def loop(self, start: Any, stop: Any, step: int = 1) -> Iterator[Emitted]:
        with counting(self.builder, *(self.cast(numba.int64, one).value for one in (start, stop, step))) as (index, _):
            yield Emitted(self, numba.int64, index)

    def least(self, one: Emitted, other: Emitted) -> Emitted:
        return Emitted(self, one.kind, self.builder.select((one < other).value, one.value, other.value))

    def when(self, test: Emitted) -> Any:
        return self.builder.if_then(test.value)

    def variable(self, initial: Any) -> Emitted:
        """An array of one entry."""
        initial = self.emitted(initial)
        stored = self.context.get_value_as_data(self.builder, initial.kind, initial.value)
        return Emitted(self, Entries(initial.kind), variable(self.builder, stored))
