"""What the methods offer the checker, and the statuses that it can prove."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from simdflow.arrays import Array, Operand, to_host

STATUSES = ("optimal", "infeasible", "unbounded", "limit", "invalid")


OPTIMAL, INFEASIBLE, UNBOUNDED, LIMIT, INVALID = range(len(STATUSES))


HISTORY_COLUMNS = ("iteration", "objective", "bound", "residual")


@dataclass(frozen=True, eq=False, repr=False)
class Status:
    """A status held in a JAX array, which may be traced or batched. It compares with the names, elementwise."""

    code: Array

    @classmethod
    def of(cls, names: Any) -> "Status":
        """Make a status from a name, or from an array of names."""
        return cls((np.asarray(names)[..., None] == STATUSES).argmax(-1).astype(np.int32))

    def __eq__(self, other: object) -> Array:  # type: ignore[override]
        if isinstance(other, Status):
            return self.code == other.code
        if isinstance(other, str):
            return self.code == (STATUSES.index(other) if other in STATUSES else -1)
        return NotImplemented

    def __ne__(self, other: object) -> Array:  # type: ignore[override]
        same = self.__eq__(other)
        return same if same is NotImplemented else ~same

    def __getitem__(self, index: Any) -> "Status":
        return Status(self.code[index])

    def __hash__(self) -> int:
        return hash(str(self))

    def names(self) -> Any:
        """Return the status as text, on the host."""
        return np.array(STATUSES)[to_host(self.code)]

    def __str__(self) -> str:
        try:
            return str(self.names())
        except (TypeError, IndexError):  # traced, or a placeholder in a tree
            return f"Status({self.code})"

    def __repr__(self) -> str:
        return repr(str(self))


class Answer(NamedTuple):
    """The flow and prices that a method offers the checker.

    Attributes
    ----------
    flow : array, by arc
    prices : array, by node
    nodes : array, by node
        A cut that proves infeasibility, as a mask; with gains, a ray of prices. It is zero where unused.
    direction : array, by arc
        A change of flow that proves unboundedness. A scalar zero stands for none.
    """

    flow: Operand
    prices: Operand
    nodes: Operand
    direction: Operand

    def astype(self, dtype: DTypeLike) -> "Answer":
        """Convert the numbers to this type."""
        flow, prices, direction = (
            array.astype(dtype, copy=False) for array in (self.flow, self.prices, self.direction)
        )
        return Answer(flow, prices, self.nodes, direction)

    def on_arcs(self, arcs: Array) -> "Answer":
        """Keep only these arcs, which count along the rows of a matrix."""
        flow = self.flow.reshape(-1)[arcs]
        return self._replace(flow=flow, direction=self.direction.reshape(-1)[arcs] if self.direction.ndim else 0 * flow)

    def shaped(self, shape: tuple[int, ...]) -> "Answer":
        """Give the results by arc this shape."""
        return self._replace(
            flow=self.flow.reshape(shape), direction=self.direction.reshape(shape if self.direction.ndim else ())
        )


class Certificate(NamedTuple):
    """The proof that a problem has no optimum. Its arrays are zero where unused."""

    nodes: Operand
    """A cut, as a mask: these nodes must ship more, or take more, than the arcs across it carry."""
    ray: Operand
    """The cut as a price direction: 1 on nodes that must ship too much, -1 on nodes that must take too much.

    With gains each node has its own weight, and the ray is the proof.
    """
    direction: Operand
    """By arc: a change that keeps every flow feasible at any size, and lowers the cost."""


class MatchingAnswer(NamedTuple):
    """What an assignment method offers the checker. Each field is a pair of arrays: by row, and by column.

    A pair's cost plus both its prices is its reduced cost. `nodes` marks lines that compete for too few others.
    """

    mates: tuple[Array, Array]
    prices: tuple[Array, Array]
    nodes: tuple[Operand, Operand]
