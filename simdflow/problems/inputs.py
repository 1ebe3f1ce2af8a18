"""Turns a caller's arguments into arrays, or says what is wrong with them."""

import dataclasses
import numbers
import sys
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from simdflow.arrays import Array, Operand, from_tensor, is_tensor, library, namespace
from simdflow.errors import InputError
from simdflow.records import assign, fields_of

Given: TypeAlias = Any
"""An argument in any form that the docs allow. Once validated, most are an `Operand`: an array, or a Python number.
A cost may still be sparse, a family or a point cloud."""
INT64 = np.iinfo(np.int64)


class Between(NamedTuple):
    """A range in place of a supply or a demand. Each node ships any amount within its range.

    Parameters
    ----------
    low, high : number or array
        The ends of each node's range. They may be infinite.
    """

    low: Any
    high: Any


def as_scalar(value: Any) -> Any:
    """One element of any library's array, as a Python number. Anything else stays as it is."""
    is_element = getattr(value, "shape", None) == () and hasattr(value, "item")
    return value.item() if is_element and not is_being_traced(value) else value


def take_scalars(settings: Any) -> None:
    """Turn the fields of a frozen dataclass that are elements of arrays into Python numbers, which can be hashed."""
    tunable = settings.tunable() if hasattr(settings, "tunable") else ()
    for name, value in fields_of(settings).items():
        if hasattr(value, "shape"):
            assign(settings, **{name: as_scalar(value) if name in tunable else as_static(name, value)})


def as_static(name: str, value: Any) -> Any:
    """Do as `as_scalar`, for a setting that shapes a compiled program and so cannot be traced."""
    if is_being_traced(value):
        advice = "pass a Python value, or name it in jax.jit's static_argnames"
        raise InputError(f"{name}: it must be static, since it shapes the compiled program, but it is traced; {advice}")
    return as_scalar(value)


def is_being_traced(value: object) -> bool:
    return library(value) == "jax" and isinstance(value, sys.modules["jax"].core.Tracer)


def require(valid: bool, name: str, value: Any, expected: str) -> None:
    if not valid:
        raise InputError(f"{name}: expected {expected}, not {value!r}")


def require_count(name: str, value: Any, least: int, most: float = np.inf) -> int:
    value = as_static(name, value)
    valid = isinstance(value, numbers.Integral) and not isinstance(value, bool) and least <= int(value) <= most
    require(
        valid,
        name,
        value,
        f"a whole number, {least} or more" if most == np.inf else f"a whole number from {least} to {most}",
    )
    return int(value)


class Range(NamedTuple):
    """The values that a float setting may take.

    Parameters
    ----------
    holds : function
        Tests a number, which may be traced.
    text : str
        What an error says was expected.
    """

    holds: Callable[[Any], Any]
    text: str

    def check(self, name: str, value: Any) -> Operand:
        """Refuse a value outside the range. A traced one cannot be refused, so return whether it is inside."""
        if is_being_traced(value):
            require(not value.ndim, name, value.shape, "one number, which jax.vmap can map over")
            return self.holds(value)
        require(isinstance(value, numbers.Real) and self.holds(value), name, value, self.text)
        return True


POSITIVE = Range(lambda value: (value > 0) & (value < np.inf), "a positive number")


def as_numbers(name: str, value: Any, place: str, bound: bool = False) -> Operand:
    """A scalar or a vector of real numbers, with no copy where it is one already.

    A Python scalar stays one, so that it takes on the precision of the arrays beside it. A `bound` may hold
    integers past 64 bits, which become floats.
    """
    if type(value) is float or (type(value) is int and INT64.min <= value <= INT64.max):
        return value
    value = from_tensor(name, value) if is_tensor(value) else value
    array = value if library(value) != "numpy" else _as_host_array(name, value, place, bound)
    if array.ndim == 2 and 1 in array.shape:  # a column or a row, as the sums of a sparse matrix are
        array = array.reshape(-1)
    if array.ndim > 1:
        raise InputError(f"{name}: expected one number for each {place}, not an array of shape {array.shape}")
    return _real(name, array)


def as_array(name: str, value: Any, place: str) -> Array:
    """Real numbers in any shape, with no copy where they are an array already."""
    if type(value) is np.ndarray and value.dtype.kind in "fib":
        return value
    value = from_tensor(name, value) if is_tensor(value) else value
    return _real(name, value if library(value) != "numpy" else _as_host_array(name, value, place, False))


def _real(name: str, array: Array) -> Array:
    if array.dtype.kind not in "iubf" and array.dtype.name != "bfloat16":
        raise InputError(f"{name}: expected real numbers, not {array.dtype}")
    return array


def _as_host_array(name: str, value: Any, place: str, bound: bool) -> Array:
    if isinstance(value, list | tuple) and library(*value) != "numpy":
        return namespace(*value).asarray(value)
    if _has_masks(value) and (is_masked := _mask_of(value)).any():
        raise InputError(f"{name}: {place} {is_masked.argmax()} is masked")
    try:
        array = np.asarray(value)
    except (ValueError, TypeError, RuntimeError) as error:
        raise InputError(f"{name}: expected one number for each {place} ({error})") from None
    if isinstance(value, list | tuple | range) and array.dtype.kind == "f":
        if not value:
            return array.astype(np.int64)
        if array.ndim == 1 and all(isinstance(item, int) for item in value):  # NumPy rounds integers past int64
            array = np.array(value, object)
        elif (long := (abs(array) >= 2**53) & (abs(array) < 2**62)).any():  # larger ones stand for infinity
            items = np.array(value, object).ravel()
            for k in np.flatnonzero(long):
                if isinstance(items[k], int) and int(array.flat[k]) != items[k]:
                    raise InputError(f"{name}: the integer at {place} {k} would be rounded, since others are floats")
    if array.dtype.kind in "OUS" or (array.dtype == np.uint64 and array.max(initial=0) > INT64.max):
        return _from_objects(name, array.astype(object), place, bound)
    return array


def _has_masks(value: Any) -> bool:
    """NumPy drops the masks of arrays that come in a list."""
    if not isinstance(value, list | tuple):
        return isinstance(value, np.ma.MaskedArray)
    return any(map(_has_masks, value)) if set(map(type, value)) - {int, float} else False


def _mask_of(value: Any) -> np.ndarray:
    if isinstance(value, list | tuple):
        return np.concatenate([np.zeros(0, bool), *map(_mask_of, value)])
    return np.ma.getmaskarray(value).ravel()


def _from_objects(name: str, array: np.ndarray, place: str, bound: bool) -> np.ndarray:
    items = array.ravel().tolist()
    for k, item in enumerate(items):
        if not isinstance(item, numbers.Number) or isinstance(item, complex):
            raise InputError(f"{name}: {item!r:.40} is not a number" + (f" ({place} {k})" if array.ndim else ""))
    if all(isinstance(item, numbers.Integral) for item in items):
        past = [k for k, item in enumerate(items) if not INT64.min <= item <= INT64.max]
        if not past:
            return array.astype(np.int64)
        if not bound:
            raise InputError(f"{name}: the integer at {place} {past[0]} does not fit 64 bits; pass floats instead")
    try:
        return array.astype(np.float64)
    except OverflowError:
        raise InputError(f"{name}: a number is too large for a float") from None


def tensors_in(value: Any) -> list[Any]:
    """The PyTorch tensors in an array, a range or a cost family."""
    if is_tensor(value):
        return [value]
    if isinstance(value, Between) or (dataclasses.is_dataclass(value) and not isinstance(value, type)):
        parts = (
            value
            if isinstance(value, Between)
            else [*fields_of(value).values(), *_listed(getattr(value, "params", ()))]
        )
        return [part for part in parts if is_tensor(part)]
    return []


def _listed(value: Any) -> Any:
    return value if isinstance(value, tuple | list) else ()
