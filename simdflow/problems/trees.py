"""Makes problems JAX pytrees."""

import sys
from typing import Any

import numpy as np


class _Labels:
    """Labels as part of a pytree's structure, which must be hashable."""

    def __init__(self, values: Any) -> None:
        self.values = values

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Labels) and (self.values is other.values or np.array_equal(self.values, other.values))

    def __hash__(self) -> int:
        return hash(np.shape(self.values))


def register_tree(kind: type, data: tuple[str, ...], labels: tuple[str, ...]) -> None:
    """Python numbers are structure, so that `quadratic=0` stays linear under a trace."""

    def flatten(problem: Any) -> tuple[list[Any], Any]:
        values = {name: getattr(problem, name) for name in data}
        numbers = tuple((name, value) for name, value in values.items() if type(value) in (bool, int, float))
        names = tuple(name for name in data if name not in dict(numbers))
        return [values[name] for name in names], (names, numbers, tuple(_Labels(getattr(problem, n)) for n in labels))

    def unflatten(structure: Any, leaves: Any) -> Any:
        names, numbers, wrapped = structure
        problem: Any = object.__new__(kind)  # leaves may be batched, or placeholders, so nothing is checked
        vars(problem).update(zip(names, leaves, strict=True), **dict(numbers))
        vars(problem).update(zip(labels, (one.values for one in wrapped), strict=True))
        return problem

    sys.modules["jax"].tree_util.register_pytree_node(kind, flatten, unflatten)
