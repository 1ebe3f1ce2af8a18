"""Stands in for the array library while a function is traced: `ops.xp` is then this module.

A function that asks for anything else runs on CuPy's own operations, one by one.
"""

import functools
import sys
from collections.abc import Sequence
from typing import Any

import numpy as np

from simdflow.kernels.cuda import values
from simdflow.kernels.cuda.values import Value, as_value, as_vector, constant, elementwise

Value.xp = sys.modules[__name__]

where, minimum, maximum, exp, log, sqrt, floor = (
    functools.partial(elementwise, name) for name in ("where", "minimum", "maximum", "exp", "log", "sqrt", "floor")
)
broadcast_to = values.broadcast_to


def clip(value: Value, low: Any, high: Any) -> Value:
    return minimum(maximum(value, low), high)


def full(shape: int | Sequence[int], number: Any, dtype: Any = None) -> Value:
    return constant(number, dtype, (shape,) if isinstance(shape, int) else shape)


def zeros(shape: int | Sequence[int], dtype: Any = float) -> Value:
    return full(shape, 0, dtype)


def full_like(like: Value, number: Any) -> Value:
    return full(like.shape, number, like.dtype)


zeros_like, ones_like = (functools.partial(full_like, number=number) for number in (0, 1))


def arange(count: int, dtype: Any = np.int64) -> Value:
    return Value("arange", (), (count,), dtype)


def empty(shape: Sequence[int], dtype: Any) -> Value:
    return zeros(shape, dtype)


def diff(vector: Value) -> Value:
    return vector[..., 1:] - vector[..., :-1]


def _end_to_end(parts: Sequence[Value]) -> Value:
    parts = [as_value(part) for part in parts]
    dtype = np.result_type(*(part.dtype for part in parts))
    return Value("concatenate", [part.astype(dtype) for part in parts], (sum(part.size for part in parts),), dtype)


def concatenate(parts: Sequence[Value], axis: int = 0) -> Value:
    return _end_to_end([as_vector(part) for part in parts])


def take_along_axis(lines: Value, places: Value, axis: int) -> Value:
    """Along the last axis of a vector or a matrix."""
    if lines.ndim == 2:
        places = places + arange(lines.shape[0])[:, None] * lines.shape[1]
    return (lines.reshape(-1) if lines.ndim == 2 else as_vector(lines))[places]


def stack(parts: Sequence[Value], axis: int = 0) -> Value:
    stacked = _end_to_end(parts).reshape(len(parts), *parts[0].shape)
    return values.strided(stacked, lambda probe: np.moveaxis(probe, 0, axis))


def cumsum(lines: Value, axis: int | None = None, dtype: Any = None) -> Value:
    """Running sums of all entries, or along the last axis.

    It is a scan, whose order is fixed: CuPy's need not round alike twice.
    """
    vector = lines.reshape(-1).astype(dtype or (lines.dtype if lines.dtype.kind == "f" else np.int64))
    if axis is None:
        return values.segmented("scan", arange(2) * vector.size, zeros(vector.size, np.int64), vector, "sum")
    count, length = lines.shape
    found = values.segmented("scan", arange(count + 1) * length, arange(vector.size) // length, vector, "sum")
    return found.reshape(lines.shape)


def _call(name: str, shape: Sequence[int], dtype: Any, *arrays: Value) -> Value:
    """CuPy's own function runs between two of the program's kernels."""
    return Value("call", [values.in_memory(array) for array in arrays], shape, dtype, name)


def sort(vector: Value, axis: int = -1) -> Value:
    return _call("sort", vector.shape, vector.dtype, as_vector(vector))


def argsort(array: Value) -> Value:
    return _call("argsort", array.shape, np.int64, array)


def searchsorted(ordered: Value, wanted: Value) -> Value:
    return _call("searchsorted", wanted.shape, np.int64, ordered, wanted)
