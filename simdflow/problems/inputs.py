"""Turns a caller's arguments into arrays, or says what is wrong with them."""

import dataclasses
import numbers
import sys
from typing import Any, NamedTuple

import numpy as np

from simdflow.arrays import Array, from_tensor, is_tensor, library, namespace
from simdflow.errors import InputError
from simdflow.problems.size import too_large

INT64 = np.iinfo(np.int64)


class Between(NamedTuple):
    """A range in place of a supply: each node ships any amount from `low` to `high`."""

    low: Any
    high: Any


def require(valid: bool, name: str, value: Any, expected: str) -> None:
    if not valid:
        raise InputError(f"{name}: expected {expected}, not {value!r}")


def require_count(name: str, value: Any, least: int, most: float = np.inf) -> int:
    valid = isinstance(value, numbers.Integral) and not isinstance(value, bool) and least <= int(value) <= most
    require(
        valid,
        name,
        value,
        f"a whole number, {least} or more" if most == np.inf else f"a whole number from {least} to {most}",
    )
    return int(value)


def as_numbers(name: str, value: Any, place: str, bound: bool = False) -> Array:
    """A scalar or a vector of real numbers, with no copy where it is one already.

    A Python scalar stays one, so that it takes on the precision of the arrays beside it. A `bound` may hold
    integers past 64 bits, which become floats.
    """
    if type(value) is float or (type(value) is int and INT64.min <= value <= INT64.max):
        return value
    value = from_tensor(name, value) if is_tensor(value) else value
    array = value if library(value) != "numpy" else _as_host_array(name, value, place, bound)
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
    if isinstance(value, np.ma.MaskedArray) and np.ma.is_masked(value):
        raise InputError(f"{name}: {place} {np.ma.getmaskarray(value).argmax()} is masked")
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


def keep_tensors(problem: Any) -> None:
    """Notes the arguments that hold PyTorch tensors, before they become arrays."""
    if "torch" in sys.modules and (kept := {name: one for name, one in vars(problem).items() if tensors_in(one)}):
        vars(problem)["_tensors"] = kept


def as_given(problem: Any) -> dict[str, Any]:
    return vars(problem).get("_tensors", {})


def tensors_in(value: Any) -> list[Any]:
    """Of an array, a range or a cost family."""
    if isinstance(value, Between) or dataclasses.is_dataclass(value):
        parts = value if isinstance(value, Between) else [*vars(value).values(), *_listed(getattr(value, "params", ()))]
        return [part for part in parts if is_tensor(part)]
    return [value] if is_tensor(value) else []


def _listed(value: Any) -> Any:
    return value if isinstance(value, tuple | list) else ()


def is_frame(value: object) -> bool:
    return isinstance(value, getattr(sys.modules.get("pandas"), "DataFrame", ()))


def is_sparse(value: object) -> bool:
    return "scipy.sparse" in sys.modules and sys.modules["scipy.sparse"].issparse(value)


def is_series(value: object) -> bool:
    return isinstance(value, getattr(sys.modules.get("pandas"), "Series", ()))


def align(arguments: dict[str, Any]) -> Any:
    """Reorders the pandas Series among `arguments` by the labels of the first, and returns those labels."""
    names = [name for name, value in arguments.items() if is_series(value)]
    if not names:
        return None
    labels = arguments[names[0]].index
    for name in names[1:]:
        own = arguments[name].index
        if own.equals(labels):
            continue
        if not (own.is_unique and labels.is_unique):
            raise InputError(f"{name}: its labels differ from those of {names[0]}, and some repeat")
        if len(odd := own.symmetric_difference(labels, sort=False)):
            raise InputError(f"{name}: label {odd.tolist()[0]!r} is in only one of {name} and {names[0]}")
        arguments[name] = arguments[name].reindex(labels)
    return labels


def positions(name: str, nodes: Any, labels: Any) -> np.ndarray:
    """Where each of `nodes` stands among the labels of the supplies."""
    if not labels.is_unique:
        raise InputError(f"supply: label {labels[labels.duplicated()].tolist()[0]!r} repeats")
    nodes = np.atleast_1d(nodes if hasattr(nodes, "dtype") else np.array(nodes, object))
    found = labels.get_indexer(nodes)
    if (found < 0).any():
        arc = int((found < 0).argmax())
        raise InputError(f"{name}: node {nodes.tolist()[arc]!r} is not among the labels of supply (arc {arc})")
    return found


def checked_sparse(name: str, matrix: Any) -> Any:
    if matrix.ndim != 2:
        raise InputError(f"{name}: a sparse {name} is one matrix, not an array of shape {matrix.shape}")
    if matrix.dtype.kind not in "iubf":
        raise InputError(f"{name}: expected real numbers, not {matrix.dtype}")
    if cause := too_large(sum(matrix.shape), matrix.nnz):
        raise InputError(f"{name}: its {cause}")
    try:
        if matrix.format in ("csr", "csc", "bsr"):  # SciPy trusts their indices, and so do the kernels
            type(matrix)((matrix.data, matrix.indices, matrix.indptr), matrix.shape).check_format()
    except ValueError as error:
        raise InputError(f"{name}: the sparse matrix is malformed ({error})") from None
    return matrix


class Pattern(NamedTuple):
    """A sparse table's cells in row order, each once."""

    rows: np.ndarray
    columns: np.ndarray
    values: np.ndarray

    @classmethod
    def of(cls, table: Any) -> "Pattern":
        table = table.tocsr()
        if not table.has_canonical_format:
            table = table.copy()
            table.sum_duplicates()
        rows = np.repeat(np.arange(table.shape[0], dtype=table.indices.dtype), np.diff(table.indptr))
        return cls(rows, table.indices[: rows.size], table.data[: rows.size])

    def picked(self, other: Any) -> np.ndarray:
        """Another sparse table's values at these cells: 0 where it has none."""
        return np.asarray(other.tocsr()[self[:2]]).ravel() if self.rows.size else np.zeros(0, other.dtype)
