"""Makes problems, outcomes and solutions JAX pytrees, once the caller has imported JAX."""

import functools
import sys
import threading
from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar

import numpy as np

from simdflow.answers import Status
from simdflow.outcome import Summary
from simdflow.problems.sparse import is_sparse
from simdflow.records import assemble, fields_of

Kind = TypeVar("Kind", bound=type)
Split: TypeAlias = Callable[[Any], tuple[dict[str, Any], dict[str, Any]]]
"""Divides a record's attributes into the leaves of its tree, and those that are part of the structure."""
_lock = threading.Lock()


class _Fixed:
    """Labels or a sparse matrix as part of a pytree's structure, which must be hashable."""

    def __init__(self, values: Any) -> None:
        self.values = values

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, _Fixed) or self.values is other.values:
            return isinstance(other, _Fixed)
        is_plain = not (is_sparse(self.values) or is_sparse(other.values))
        if isinstance(self.values, float) and isinstance(other.values, float):
            return self.values == other.values
        return is_plain and type(self.values) is type(other.values) and np.array_equal(self.values, other.values)

    def __hash__(self) -> int:
        return hash(np.shape(self.values))


def _split_data(record: Any) -> tuple[dict[str, Any], dict[str, Any]]:
    """Split a problem or a cost. Python numbers are structure, so that `quadratic=0` stays linear under a trace."""
    declared = getattr(record, "FIELDS", {})
    leaves, fixed = dict[str, Any](), dict[str, Any]()
    for name, value in fields_of(record).items():
        is_fixed = type(value) in (bool, int, float, str) or is_sparse(value) or callable(value)
        is_fixed = is_fixed or (name in declared and name not in record.DATA)
        (fixed if is_fixed else leaves)[name] = value
    return leaves, fixed


_waiting: list[tuple[type, Split | None]] = [(Status, _split_data), (Summary, None)]


def joins_jax(kind: Kind, split: Split | None = _split_data) -> Kind:
    """Have a dataclass registered as a pytree when JAX comes into use. With no `split` it has no leaves."""
    _waiting.append((kind, split))
    return kind


def register_with_jax() -> None:
    """Register the classes that are waiting, if the caller has imported JAX. This package never imports it unasked."""
    if _waiting and "jax" in sys.modules:
        trees = sys.modules["jax"].tree_util
        with _lock:
            for kind, split in _waiting:
                if split is None:
                    trees.register_static(kind)
                else:
                    trees.register_pytree_node(
                        kind, functools.partial(_flatten, split), functools.partial(_unflatten, kind)
                    )
            _waiting.clear()


def _flatten(split: Split, record: Any) -> tuple[list[Any], Any]:
    leaves, fixed = split(record)
    return list(leaves.values()), (tuple(leaves), tuple((name, _Fixed(value)) for name, value in fixed.items()))


def _unflatten(kind: type, structure: Any, leaves: Any) -> Any:
    """Nothing is checked, because the leaves may be batched, or placeholders."""
    names, fixed = structure
    return assemble(kind, dict(zip(names, leaves, strict=True)) | {name: one.values for name, one in fixed})
