"""Makes problems JAX pytrees."""

import dataclasses
import functools
import sys
import threading
from typing import Any, TypeVar

import numpy as np

from simdflow.answers import Status
from simdflow.kernels.computed import Computed, MemberPlans
from simdflow.problems.sparse import is_sparse
from simdflow.results.solutions import Matching, SharedFlow, Solution, Traffic

Kind = TypeVar("Kind", bound=type)
_waiting: list[Any] = [Solution, Matching, SharedFlow, Traffic, Status]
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


def joins_jax(kind: Kind) -> Kind:
    """Makes a dataclass a pytree, once JAX is in use."""
    _waiting.append(kind)
    return kind


def register_with_jax() -> None:
    if _waiting and "jax" in sys.modules:
        trees = sys.modules["jax"].tree_util
        with _lock:
            for kind in _waiting:
                if issubclass(kind, Solution):
                    trees.register_pytree_node(kind, _flatten_solution, functools.partial(_unflatten, kind))
                else:
                    trees.register_pytree_node(kind, _flatten, functools.partial(_unflatten, kind))
            _waiting.clear()


def _flatten(problem: Any) -> tuple[list[Any], Any]:
    """Python numbers are structure, so that `quadratic=0` stays linear under a trace."""
    values = {field.name: getattr(problem, field.name) for field in dataclasses.fields(problem)}
    fixed = {
        name: _Fixed(value)
        for name, value in values.items()
        if type(value) in (bool, int, float, str)
        or name.endswith("labels")
        or (name == "capacity" and hasattr(problem, "maximize"))
        or is_sparse(value)
        or callable(value)
    }
    names = tuple(name for name in values if name not in fixed)
    return [values[name] for name in names], (names, tuple(fixed.items()))


def _flatten_solution(solution: Any) -> tuple[list[Any], Any]:
    """One from the host holds text and numbers that no JAX function takes, so those are converted."""
    fields = dataclasses.fields(solution)
    values = {field.name: getattr(solution, field.name) for field in fields if not field.metadata}
    if isinstance(status := values["status"], str) or getattr(status, "dtype", np.dtype(int)).kind == "U":
        values["status"] = Status.of(status)
        values |= {name: np.float64(values[name]) for name in ("objective", "bound") if type(values[name]) is int}
        if isinstance(values["flow"], Computed | MemberPlans):
            values |= {"flow": None, "certificate": values["certificate"]._replace(direction=None)}
    fixed = tuple((field.name, _Fixed(getattr(solution, field.name))) for field in fields if field.metadata)
    return list(values.values()), (tuple(values), fixed)


def _unflatten(kind: type, structure: Any, leaves: Any) -> Any:
    problem: Any = object.__new__(kind)  # leaves may be batched, or placeholders, so nothing is checked
    vars(problem).update(zip(structure[0], leaves, strict=True), **{name: one.values for name, one in structure[1]})
    return problem
