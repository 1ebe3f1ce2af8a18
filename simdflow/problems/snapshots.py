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
from simdflow.problems.base import NOTHING, Problem
from simdflow.problems.inputs import Between
from simdflow.problems.labels import is_frame, is_series
from simdflow.records import copy_with, fields_of

LARGEST_COPY = 1 << 20  # cells of a matrix
SHORT = 1 << 12  # A shorter array is copied as it is, since a look at its layout would take longer.
UNCHANGING = frozenset((int, float, bool, str, type(None)))

AnyKind = TypeVar("AnyKind", bound=Problem)


class Uncopied(NamedTuple):
    """A matrix that was not copied."""

    name: str
    matrix: np.ndarray
    checksum: np.ndarray


def snapshot(problem: AnyKind) -> AnyKind:
    """Return the problem with its own copy of each argument."""
    uncopied: list[Uncopied] = []
    copies: dict[str, Any] = {}
    for name in problem.FIELDS:
        value = getattr(problem, name)
        if type(value) is np.ndarray and value.size <= SHORT:
            copies[name] = value.copy()
        elif type(value) not in UNCHANGING:
            copies[name] = _copied(name, value, uncopied)
    return copy_with(problem, **copies, tensors=NOTHING, uncopied=tuple(uncopied))


def is_too_large_to_copy(value: Any) -> bool:
    """Whether it is a matrix that is too large to copy."""
    return isinstance(value, np.ndarray) and value.ndim > 1 and value.size > LARGEST_COPY and value.itemsize <= 8


def unchanged(problem: AnyKind, reader: str) -> AnyKind:
    """Return the snapshot, or raise if a matrix that it shares has changed. `reader` is what needs the numbers."""
    for name, matrix, checksum in problem.uncopied:
        if not np.array_equal(_checksum(matrix), checksum):
            cause = f"{name} has been changed since the solve, and so large a matrix is not copied"
            raise InputError(f"{reader}: {cause}; solve a copy of it, or read this before the change")
    return problem


def _copied(name: str, value: Any, uncopied: list[Uncopied]) -> Any:
    if isinstance(value, np.ndarray):
        return _copied_array(name, value, uncopied)
    if library(value) != "numpy":
        return copy_of(value)
    if sparse.is_sparse(value):
        return sparse.copied(value)
    if is_series(value) or is_frame(value):
        return value.copy()
    if isinstance(value, Between):
        return Between(*(_copied(name, end, uncopied) for end in value))
    if isinstance(value, tuple):
        return tuple(_copied(name, part, uncopied) for part in value)
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        return dataclasses.replace(
            value, **{key: _copied(name, part, uncopied) for key, part in fields_of(value).items()}
        )
    return copy.deepcopy(value) if isinstance(value, list) else value


def _copied_array(name: str, array: np.ndarray, uncopied: list[Uncopied]) -> np.ndarray:
    if 0 in array.strides and array.size:  # a broadcast array stays small
        stored = array[tuple(slice(None if stride else 1) for stride in array.strides)]
        return np.broadcast_to(stored.copy(), array.shape)
    if is_too_large_to_copy(array):
        uncopied.append(Uncopied(name, array, _checksum(array)))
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
