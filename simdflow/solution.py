"""What a solve returns."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from simdflow.arrays import Array

STATUSES = ("optimal", "infeasible", "unbounded", "limit", "invalid")
OPTIMAL, INFEASIBLE, UNBOUNDED, LIMIT, INVALID = range(len(STATUSES))
HISTORY_COLUMNS = ("iteration", "objective", "bound", "residual")


@dataclass(frozen=True, eq=False, repr=False)
class Status:
    """A status held in a JAX array, which may be traced or batched. It compares with the names, elementwise."""

    code: Array

    def __eq__(self, other: object) -> Array:
        if isinstance(other, Status):
            return self.code == other.code
        if isinstance(other, str):
            return self.code == (STATUSES.index(other) if other in STATUSES else -1)
        return NotImplemented

    def __ne__(self, other: object) -> Array:
        same = self.__eq__(other)
        return same if same is NotImplemented else ~same

    def __getitem__(self, index: Any) -> "Status":
        return Status(self.code[index])

    def __hash__(self) -> int:
        return hash(str(self))

    def __str__(self) -> str:
        try:
            return str(np.array(STATUSES)[np.asarray(self.code)])
        except (TypeError, IndexError):  # traced, or a placeholder in a tree
            return f"Status({self.code})"

    def __repr__(self) -> str:
        return repr(str(self))


class Answer(NamedTuple):
    """What a method offers the checker. `nodes` is a cut, as a mask; it and `direction` are zero where unused."""

    flow: Array
    prices: Array
    nodes: Array
    direction: Array

    def astype(self, dtype: Any) -> "Answer":
        flow, prices, direction = (
            array.astype(dtype, copy=False) for array in (self.flow, self.prices, self.direction)
        )
        return Answer(flow, prices, self.nodes, direction)


class Certificate(NamedTuple):
    """Why there is no optimum. Arrays are zero where unused."""

    nodes: Array
    """A cut, as a mask: these nodes must ship more, or take more, than the arcs across it carry."""
    ray: Array
    """The cut as a price direction: 1 on nodes that must ship too much, -1 on nodes that must take too much."""
    direction: Array
    """By arc: a change that keeps every flow feasible at any size, and lowers the cost."""


@dataclass(frozen=True, eq=False, repr=False)
class Solution:
    """An answer with its proof. docs/reference.md describes each attribute."""

    status: Any
    objective: Any
    bound: Any
    residual: Any
    flow: Array
    prices: Array
    supply: Array
    certificate: Certificate
    iterations: Any
    history: dict[str, Array]
    problem: Any
    method: str = field(metadata={"static": True})
    backend: str = field(metadata={"static": True})
    tol: float = field(metadata={"static": True})

    def __repr__(self) -> str:
        return (
            f"Solution(status={self.status!r}, objective={self.objective}, "
            f"method={self.method!r}, backend={self.backend!r})"
        )
