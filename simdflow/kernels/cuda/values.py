"""Arrays that hold no numbers, and record the operations on them. Types and shapes follow NumPy's rules.

A value's `op` is one of:

- "input": an array that the program is given, or that a loop carries;
- a name in `VIEWS`: it costs nothing to read at any index, so it is never stored;
- a name in `SWEEPS`, or "call", "loop" or "result": it needs all of its arguments first;
- anything else: it is elementwise. Its arguments are scalars, or have its shape.
"""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from simdflow.arrays import Staged

DTYPES = frozenset(map(np.dtype, (bool, np.int8, np.int32, np.int64, np.float32, np.float64)))
VIEWS = frozenset(("constant", "arange", "strided", "concatenate", "fold"))
SWEEPS = {"total": 1, "rows": 1, "columns": 1, "solve": 1, "scatter": 1, "reduce": 2, "scan": 3}
"""The kernels that each takes, one after another."""

_serials = itertools.count()


class UntraceableError(TypeError):
    """The function needs its arrays' numbers, or an operation that no kernel is printed for."""


def _operator(name: str, reflected: bool = False) -> Callable[..., Any]:
    def method(self: "Value", *others: Any) -> "Value":
        return elementwise(name, *others, self) if reflected else elementwise(name, self, *others)

    return method


def _refused(self: "Value", *arguments: Any, **keywords: Any) -> Any:
    raise UntraceableError("a rule cannot branch on its data: use where()")


class Value(Staged):
    """Later values have higher serial numbers, so that order puts each after its arguments."""

    __array_ufunc__ = None
    __hash__ = object.__hash__
    gathers: list["Value"] | None = None
    """Those that read it, if it lies in a loop's own memory."""

    def __init__(self, op: str, args: Sequence["Value"], shape: Sequence[int], dtype: Any, detail: Any = None) -> None:
        self.op, self.args, self.detail, self.serial = op, tuple(args), detail, next(_serials)
        self.shape, self.dtype = tuple(shape), np.dtype(dtype)
        self.ndim, self.size = len(self.shape), math.prod(self.shape)
        if self.dtype not in DTYPES:
            names = ", ".join(sorted(dtype.name for dtype in DTYPES))
            raise UntraceableError(f"the CUDA kernels take {names}, not {self.dtype}")
        if self.ndim > 2 and op == "strided":
            raise UntraceableError("the CUDA kernels take views with at most two axes")

    def astype(self, dtype: Any, copy: bool = True) -> "Value":
        return self if self.dtype == dtype else Value("cast", (self,), self.shape, dtype)

    def copy(self) -> "Value":
        return self

    def round(self) -> "Value":
        return elementwise("rint", self)

    def reshape(self, *shape: Any) -> "Value":
        """Anything but a plain run of entries is copied first, as in NumPy."""
        whole = self if self.op != "strided" or _probe(self).flags.c_contiguous else copied(self)
        return strided(whole, lambda probe: probe.reshape(*shape))

    def __getitem__(self, key: Any) -> "Value":
        if isinstance(key, Value) and self.ndim == 1 and key.dtype.kind == "i":
            place = elementwise("where", key < 0, key + self.size, key)
            # A loop that has ended early leaves stale numbers behind, so no index may be trusted.
            return gather(self, elementwise("minimum", elementwise("maximum", place, 0), self.size - 1))
        parts = key if isinstance(key, tuple) else (key,)
        if not all(part is None or part is ... or isinstance(part, int | slice) for part in parts):
            raise UntraceableError("only slices, and one vector of places, can index an array here")
        return strided(self, lambda probe: probe[parts if any(part is ... for part in parts) else (*parts, ...)])

    def sum(self, axis: int | None = None) -> "Value":
        return reduced(self if self.dtype.kind == "f" else self.astype(np.int64), "sum", axis)

    def min(self, axis: int | None = None) -> "Value":
        return reduced(self, "min", axis)

    def max(self, axis: int | None = None) -> "Value":
        return reduced(self, "max", axis)

    def any(self, axis: int | None = None) -> "Value":
        return self.astype(bool).astype(np.int32).max(axis) > 0

    def all(self, axis: int | None = None) -> "Value":
        return self.astype(bool).astype(np.int32).min(axis) > 0

    def argmax(self, axis: int | None = None) -> "Value":
        flat = self.reshape(-1) if axis is None else as_vector(self)
        places = Value("arange", (), flat.shape, np.int64)
        return elementwise("where", (flat == flat.max()) | (flat != flat), places, self.size).min()

    __bool__ = __int__ = __float__ = __index__ = __array__ = __iter__ = _refused
    __add__, __radd__ = _operator("add"), _operator("add", True)
    __sub__, __rsub__ = _operator("subtract"), _operator("subtract", True)
    __mul__, __rmul__ = _operator("multiply"), _operator("multiply", True)
    __truediv__, __rtruediv__ = _operator("divide"), _operator("divide", True)
    __floordiv__, __rfloordiv__ = _operator("floor_divide"), _operator("floor_divide", True)
    __and__, __rand__ = _operator("bitwise_and"), _operator("bitwise_and", True)
    __or__, __ror__ = _operator("bitwise_or"), _operator("bitwise_or", True)
    __neg__, __abs__, __invert__ = _operator("negative"), _operator("absolute"), _operator("invert")
    __lt__, __le__ = _operator("less"), _operator("less_equal")
    __gt__, __ge__ = _operator("greater"), _operator("greater_equal")
    __eq__, __ne__ = _operator("equal"), _operator("not_equal")


def next_serial() -> int:
    return next(_serials)


def constant(number: Any, dtype: Any = None, shape: Sequence[int] = ()) -> Value:
    if not isinstance(number, int | float | np.generic):
        raise UntraceableError(f"expected a number or one of the function's own arrays, not {type(number).__name__}")
    with np.errstate(all="ignore"):
        typed = np.asarray(number, dtype)[()]
    return Value("constant", (), shape, typed.dtype, typed)


def as_value(value: Any, dtype: Any = None) -> Value:
    if not isinstance(value, Value):
        return constant(value, dtype)
    return value if dtype is None else value.astype(dtype)


def as_vector(value: Value) -> Value:
    if value.ndim != 1:
        raise UntraceableError("this operation is traced only for vectors")
    return value


def copied(value: Value) -> Value:
    """An elementwise value of its own, which can be given memory."""
    return Value("cast", (value,), value.shape, value.dtype)


def in_memory(value: Value) -> Value:
    return copied(value) if value.op in VIEWS else value


@functools.cache
def _types(name: str, kinds: tuple[Any, ...]) -> tuple[np.dtype, np.dtype]:
    """The result's type, and the type in which it is computed. A Python number's kind is its type, which gives way."""
    samples = [kind(1) if isinstance(kind, type) else kind.type(1) for kind in kinds]
    result = np.asarray(getattr(np, name)(*samples)).dtype
    return result, np.result_type(*samples) if result.kind == "b" and name != "where" else result


def elementwise(name: str, *operands: Any) -> Value:
    kinds: tuple[Any, ...] = tuple(getattr(one, "dtype", type(one)) for one in operands)
    dtype, inner = _types(name, kinds)
    if name in ("floor", "rint") and as_value(operands[0]).dtype.kind != "f":
        return as_value(operands[0])
    args = [as_value(one, bool if name == "where" and k == 0 else inner) for k, one in enumerate(operands)]
    shapes = {arg.shape for arg in args} - {()}
    shape = np.broadcast_shapes(*shapes) if len(shapes) > 1 else next(iter(shapes), ())
    return Value(name, [broadcast_to(arg, shape) if arg.ndim else arg for arg in args], shape, dtype)


def _probe(value: Value) -> np.ndarray:
    """A NumPy array with the value's strides, in entries. NumPy then works out every view. It is never read."""
    steps = value.detail[1] if value.op == "strided" else [math.prod(value.shape[k + 1 :]) for k in range(value.ndim)]
    return np.lib.stride_tricks.as_strided(np.empty(1, np.int8), value.shape, steps, writeable=False)


def strided(value: Value, view_of: Callable[[np.ndarray], np.ndarray]) -> Value:
    """The view that the function makes of a NumPy array: entry (i, j) is at offset + i*step + j*step of the base."""
    view = view_of(probe := _probe(value))
    offset = view.ctypes.data - probe.ctypes.data if view.size else 0
    if value.op == "constant":
        return constant(value.detail, value.dtype, view.shape)
    if (view.shape, view.strides, offset) == (probe.shape, probe.strides, 0):
        return value
    base, start = (value.args[0], value.detail[0]) if value.op == "strided" else (value, 0)
    if not base.ndim:
        return Value("cast", (base,), view.shape, base.dtype) if view.ndim else base
    return Value("strided", (base,), view.shape, value.dtype, (start + offset, view.strides))


def _holds_a_fold(value: Value) -> bool:
    return value.op == "fold" or (value.op in VIEWS and any(map(_holds_a_fold, value.args)))


def _cheap(value: Value) -> Value:
    """The value in a form whose entries are cheap to read many times."""
    return copied(value) if _holds_a_fold(value) else value


def broadcast_to(value: Value, shape: Sequence[int]) -> Value:
    if value.shape == tuple(shape):
        return value
    return strided(_cheap(value), lambda probe: np.broadcast_to(probe, shape))


def gather(values: Value, index: Value) -> Value:
    found = Value("gather", (_cheap(values), index), index.shape, values.dtype)
    if values.gathers is not None:
        values.gathers.append(found)
    return found


def scattered(target: Value, index: Value, values: Value, how: str) -> Value:
    """A loop's state is overwritten in place, once the gathers from it are done. Anything else is copied first."""
    old = (copied(target),) if target.gathers is None else (target, *target.gathers)
    found = Value("scatter", (index, values.astype(target.dtype), *old), target.shape, target.dtype, how)
    found.gathers = None if target.gathers is None else []
    return found


ROW_CHUNK, COLUMN_CHUNK = 1024, 64  # as in matrix.cuh


def reduced(value: Value, how: str, axis: int | None = None) -> Value:
    """A line of a matrix is reduced in chunks. Whoever reads the result folds those, which saves a kernel."""
    if not value.ndim:
        return value
    if value.dtype.itemsize == 1:  # lanes exchange whole words
        return reduced(value.astype(np.int32), how, axis).astype(value.dtype)
    if axis is None or value.ndim == 1:
        return Value("total", (value,), (), value.dtype, how)
    if value.ndim > 2:
        raise UntraceableError("the CUDA kernels reduce along an axis only in a matrix")
    op, chunk = ("rows", ROW_CHUNK) if axis % 2 else ("columns", COLUMN_CHUNK)
    lines, chunks = value.shape[1 - axis % 2], max(1, -(-value.shape[axis] // chunk))
    return Value("fold", (Value(op, (value,), (chunks, lines), value.dtype, how),), (lines,), value.dtype, how)


def segmented(op: str, first: Any, node: Any, value: Value, how: str) -> Value:
    if value.shape != node.shape:
        raise ValueError(f"a sweep over {node.size} ends cannot take vectors of {value.size} entries")
    if value.dtype.itemsize == 1:
        return segmented(op, first, node, value.astype(np.int32), how).astype(value.dtype)
    shape = value.shape if op == "scan" else (first.size - 1,)
    return Value(op, (value, in_memory(first), in_memory(node)), shape, value.dtype, how)
