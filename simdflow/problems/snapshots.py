"""A problem as it was when it was solved, whatever the caller does to its arrays afterwards.

A solution's tables, analyses and saved file read this. Each array is copied, but for a large matrix on the host, whose
copy could take as long as the solve. That is shared, and a checksum shows whether it is still the same.
"""

import copy
import dataclasses
from typing import Any, NamedTuple, TypeVar

import numpy as np

from simdflow.arrays import copy_of, library
from simdflow.errors import InputError
from simdflow.kernels.numba.threads import spread
from simdflow.problems import sparse
from simdflow.problems.inputs import Between
from simdflow.problems.labels import is_frame, is_series

LARGEST_COPY = 1 << 20  # cells of a matrix
UNCHANGING = (int, float, bool, str, type(None))

AnyKind = TypeVar("AnyKind")


class Uncopied(NamedTuple):
    """A matrix that was not copied."""

    name: str
    matrix: np.ndarray
    checksum: np.ndarray


def snapshot(problem: AnyKind) -> AnyKind:
    """The problem with its own copy of each argument."""
    kept: Any = object.__new__(type(problem))
    arguments, shared = kept.__dataclass_fields__, list[Uncopied]()
    for name, value in vars(problem).items():
        is_fixed = type(value) in UNCHANGING or name not in arguments
        vars(kept)[name] = value if is_fixed else _copied(name, value, shared)
    vars(kept).pop("_tensors", None)
    vars(kept)["_shared_matrices"] = shared
    return kept


def is_too_large_to_copy(value: Any) -> bool:
    """Whether it is a matrix that is too large to copy."""
    return isinstance(value, np.ndarray) and value.ndim > 1 and value.size > LARGEST_COPY and value.itemsize <= 8


def unchanged(problem: AnyKind, reader: str) -> AnyKind:
    """A snapshot whose numbers are all as they were. `reader` is what needs them."""
    for name, matrix, checksum in getattr(problem, "_shared_matrices", ()):
        if not np.array_equal(_checksum(matrix), checksum):
            cause = f"{name} has been changed since the solve, and so large a matrix is not copied"
            raise InputError(f"{reader}: {cause}; solve a copy of it, or read this before the change")
    return problem


def _copied(name: str, value: Any, shared: list[Uncopied]) -> Any:
    if isinstance(value, np.ndarray):
        return _copied_array(name, value, shared)
    if library(value) != "numpy":
        return copy_of(value)
    if sparse.is_sparse(value):
        return sparse.copied(value)
    if is_series(value) or is_frame(value):
        return value.copy()
    if isinstance(value, Between):
        return Between(*(_copied(name, end, shared) for end in value))
    if isinstance(value, tuple):
        return tuple(_copied(name, part, shared) for part in value)
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        return dataclasses.replace(value, **{key: _copied(name, part, shared) for key, part in vars(value).items()})
    return copy.deepcopy(value) if isinstance(value, list) else value


def _copied_array(name: str, array: np.ndarray, shared: list[Uncopied]) -> np.ndarray:
    if 0 in array.strides and array.size:  # a broadcast array stays small
        stored = array[tuple(slice(None if stride else 1) for stride in array.strides)]
        return np.broadcast_to(stored.copy(), array.shape)
    if is_too_large_to_copy(array):
        shared.append(Uncopied(name, array, _checksum(array)))
        return array
    if name in ("tail", "head") and array.dtype.kind == "i":
        return array.astype(np.int32)  # 32 bits hold any id
    return array.copy(order="K")


def _checksum(matrix: np.ndarray) -> np.ndarray:
    """For each line, a sum of its cells' bits. Each place has its own weight, so a change of order shows too."""
    matrix = matrix.T if matrix.flags.f_contiguous else matrix
    bits = matrix.view(f"u{matrix.itemsize}")
    weights = np.arange(1, 2 * bits.shape[-1], 2).astype(bits.dtype)
    sums = np.empty(bits.shape[:-1], bits.dtype)

    def add_up(start: int, stop: int) -> None:
        np.einsum("...j,j->...", bits[start:stop], weights, out=sums[start:stop])

    spread(add_up, len(bits), 1)
    return sums
