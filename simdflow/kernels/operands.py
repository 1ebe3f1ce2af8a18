"""What a sweep reads and gives: gathers, the grid form's indices, and bundles of operands."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from simdflow.arrays import Array, Operand


class At(NamedTuple):
    """An operand that a sweep gathers. Its entry i is ``values[index[i]]``.

    Parameters
    ----------
    values, index : array
    """

    values: Operand
    index: Any
    """An array, or a `Side`."""


class AtEnds(NamedTuple):
    """What an arc gives its two nodes, in a rule for `Backend.to_nodes`.

    Parameters
    ----------
    tail, head : value or None
        None gives nothing to that end.
    """

    tail: Operand
    head: Operand


@dataclass(frozen=True)
class Matrix:
    """The grid form of a layout. The nodes are the rows and then the columns; each cell is an arc between them."""

    rows: int
    columns: int
    is_computed: bool = False
    """Whether the arcs are too many to store, so that each sweep computes their costs, and maps give `Computed`s."""

    @property
    def tail(self) -> "Side":
        return Side((self.rows, self.columns), 0, self.is_computed)

    @property
    def head(self) -> "Side":
        return Side((self.rows, self.columns), 1, self.is_computed)


@dataclass(frozen=True)
class Side:
    """Stands for the array of each cell's row (axis 0) or column, as a node. It is never stored."""

    shape: tuple[int, int]
    axis: int
    is_computed: bool = False

    @property
    def matrix(self) -> Matrix:
        return Matrix(*self.shape, self.is_computed)

    def part_of(self, by_node: Array) -> Array:
        cut = slice(self.shape[0], None) if self.axis else slice(self.shape[0])
        return by_node[cut] if by_node.ndim == 1 else by_node[:, cut]


def is_bundle(value: object) -> bool:
    """A tuple of operands or results, named or not, goes through a sweep whole. So a rule may call its methods."""
    return isinstance(value, tuple) and type(value) is not At


def _bundle(kind: Any, parts: Any) -> tuple:
    return tuple(parts) if kind is tuple else kind._make(parts)


def each_leaf(function: Callable[[Any], Any], value: Any) -> Any:
    if is_bundle(value):
        return _bundle(type(value), [each_leaf(function, part) for part in value])
    return None if value is None else function(value)


def flatten(value: Any, leaves: list[Any]) -> Any:
    """Appends the leaves, and returns the structure that `rebuilt` needs."""
    if is_bundle(value):
        return type(value), tuple([flatten(part, leaves) for part in value])
    if value is None:
        return None
    leaves.append(value)
    return True


def rebuilt(structure: Any, leaves: Iterator[Any]) -> Any:
    if structure is True:
        return next(leaves)
    return structure and _bundle(structure[0], [rebuilt(part, leaves) for part in structure[1]])


def shape_of(operands: Sequence[Any]) -> tuple[int, ...]:
    """The shape of a sweep over these operands."""
    leaves: list[Any] = []
    flatten(tuple(operands), leaves)
    shapes = (getattr(leaf.index if type(leaf) is At else leaf, "shape", ()) for leaf in leaves)
    return max(shapes, key=len)


def gathered(take: Callable[[Any, Any], Any], operands: tuple[Any, ...]) -> tuple[Any, ...]:
    """The operands as arrays that broadcast together."""

    def read(value: Any) -> Array:
        if type(value) is not At:
            return value
        if type(value.index) is not Side:
            return take(*value)
        part = value.index.part_of(value.values)
        return part[None, :] if value.index.axis else part[:, None]

    return each_leaf(read, operands)
