"""What transport and balancing share: a dense or sparse table of cells, with an amount for each row and column."""

import sys
from collections.abc import Iterator
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import DTypeLike

from simdflow.arrays import Array, Operand, namespace
from simdflow.costs import Grid
from simdflow.costs.nodes import Penalty
from simdflow.errors import InputError
from simdflow.kernels.base import Backend
from simdflow.kernels.computed import Computed
from simdflow.kernels.layouts import index_dtype
from simdflow.kernels.operands import Matrix
from simdflow.models.network import Network, as_vector
from simdflow.problems import amounts, clouds, families, ragged
from simdflow.problems.base import NetworkProblem
from simdflow.problems.inputs import Between, as_array, as_numbers
from simdflow.problems.labels import align, as_matrix, as_series
from simdflow.problems.rules import Rule, exceeds, number_rules
from simdflow.problems.sparse import Pattern, checked_sparse, is_sparse
from simdflow.records import assign, fields_of

PLACES = ("row", "column")
LABELS = ("row_labels", "col_labels")
READ_IN_PLACE = tuple(map(np.dtype, ("f8", "f4", "i8", "i4")))


class Table(NetworkProblem):
    """A problem on a matrix. Its first cell argument sets the shape, the pattern and the labels."""

    RESULT = "Plan"
    CELLS: ClassVar[tuple[str, ...]]
    SIDES: ClassVar[tuple[str, str]]
    lower: Operand
    upper: Operand
    row_labels: Operand
    col_labels: Operand
    copies = 1
    """In the union of a batch, how many members' tables lie one under another. Each has columns of its own."""

    def __post_init__(self) -> None:
        if isinstance(getattr(self, "cost", None), Grid):
            self._take_images()
        if ragged.is_ragged(getattr(self, self.CELLS[0])):
            assign(self, **ragged.padded(self, self.CELLS[0]))
        super().__post_init__()

    def take_arguments(self) -> None:
        if "pandas" in sys.modules:
            assign(self, **self._aligned_by_label())
        assign(self, **self._as_arrays())

    def __repr__(self) -> str:
        return f"{type(self).__name__}({' x '.join(map(str, self.batch_shape + self.table_shape))})"

    @property
    def table(self) -> Any:
        return next(iter(self._cells().values()))

    def _cells(self) -> dict[str, Any]:
        """The first is a matrix."""
        return {name: getattr(self, name) for name in self.CELLS}

    @property
    def table_shape(self) -> tuple[int, int]:
        return self.first_member().table.shape

    def first_member(self) -> Self:
        """Return a batch's first member, whose table has the shape and the pattern of all. One problem is its own."""
        return self.member((0,) * len(self.batch_shape)) if self.batch_shape else self

    @property
    def flow_shape(self) -> tuple[int, ...]:
        """The shape of one member's flow: that of the table, or the number of cells that a sparse one stores."""
        table = self.first_member().table
        return Pattern.of(table).rows.shape if is_sparse(table) else table.shape

    @property
    def num_origins(self) -> int:
        return self.table_shape[0]

    @property
    def num_nodes(self) -> int:
        return sum(self.side_lengths)

    @property
    def side_lengths(self) -> tuple[int, int]:
        rows, columns = self.table_shape
        return rows, self.copies * columns

    def supply_range(self, axis: int) -> Between:
        return amounts.range_of(getattr(self, self.SIDES[axis]))

    def _take_images(self) -> None:
        """A side may have the grid's own shape."""
        data = fields_of(self)
        shape = tuple(np.atleast_1d(data["cost"].shape))
        assign(self, cost=clouds.of_grid(data["cost"]))

        def flat(masses: Any) -> Any:
            if len(shape) < 2 or (own := tuple(np.shape(masses)))[-len(shape) :] != shape:
                return masses
            return (masses if hasattr(masses, "reshape") else np.asarray(masses)).reshape(*own[: -len(shape)], -1)

        assign(self, **{name: amounts.mapped(flat, data[name]) for name in self.SIDES})

    def _aligned_by_label(self) -> dict[str, Any]:
        data = fields_of(self)
        first = self.CELLS[0]
        is_family = families.is_family(data[first])
        cloud = clouds.by_column_name(data[first])
        cells = {name: as_matrix(name, data[name], self.FIELDS[name].missing) for name in self.CELLS}
        cells = (families.given(cells.pop(first)) if is_family else {}) | cells
        leader = next(iter(cells))
        for axis, name in enumerate(self.SIDES):
            ends = {key: as_series(value) for key, value in amounts.parts(name, data[name]).items()}
            side = ends | (cells if cloud is None else {leader: cloud[axis]})
            axes = dict.fromkeys(cells, axis if cloud is None else 0)
            if (labels := align(side, axes, data[LABELS[axis]], leader)) is not None:
                data[LABELS[axis]] = labels
            data[name] = amounts.rebuilt(name, data[name], side)
            if cloud is None:
                cells = {key: side[key] for key in cells}
            else:
                cloud[axis] = side[leader]
        if cloud is not None:
            cells[first] = clouds.with_points(data[first], *cloud)
        elif is_family:
            cells[first] = families.replaced(data[first], cells)
        return data | {name: cells[name] for name in self.CELLS}

    def _as_arrays(self) -> dict[str, Any]:
        data = fields_of(self)
        for name in self.CELLS:
            value = data[name]
            if name == "cost" and clouds.is_cloud(value):
                data[name] = clouds.checked(value)
            elif name == "cost" and families.is_family(value):
                parts = families.given(value)
                data[name] = families.rebuilt(value, {key: _as_cells(key, part, False) for key, part in parts.items()})
            elif value is not None or name == self.CELLS[0]:
                data[name] = _as_cells(name, value, name == self.CELLS[0])
        for name, place in zip(self.SIDES, PLACES, strict=True):
            data[name] = amounts.as_arrays(name, data[name], place)
        return data | {name: np.asarray(data[name]) for name in LABELS if data[name] is not None}

    def check_shapes(self) -> None:
        first = self.CELLS[0]
        shape = self.table.shape
        if len(shape) != 2:
            raise InputError(f"{first}: expected a matrix, not an array of shape {shape}")
        for name, value in list(self._cells().items())[1:]:
            own: Any = getattr(value, "shape", ())
            may_stretch = len(own) == 2 and not is_sparse(value)
            if own not in ((), shape) and not (may_stretch and own[0] in (1, shape[0]) and own[1] in (1, shape[1])):
                raise InputError(f"{name}: expected a scalar or the shape of {first}, {shape}, not {own}")
        for axis, (place, count) in enumerate(zip(PLACES, shape, strict=True)):
            named = amounts.parts(self.SIDES[axis], getattr(self, self.SIDES[axis]))
            for name, value in (named | {LABELS[axis]: getattr(self, LABELS[axis])}).items():
                if getattr(value, "shape", ()) not in ((), (count,)):
                    raise InputError(f"{name}: its length is {np.shape(value)[0]}, but {first} has {count} {place}s")

    def by_arc(self) -> tuple[Pattern | None, dict[str, Array]]:
        """The cell arguments as scalars, or at each stored cell, or as matrices."""
        pattern = Pattern.of(self.table) if is_sparse(self.table) else None
        found: dict[str, Array] = {}
        for name, value in self._cells().items():
            if pattern is not None and not found:
                value = pattern.values
            elif clouds.is_cloud(value):
                value = (
                    clouds.computed(value, getattr(self, "entropy", 0))
                    if clouds.is_large(value)
                    else clouds.stored(value)
                )
            elif is_sparse(value) and pattern is None:
                value = value.toarray()
            elif is_sparse(value) and pattern is not None:
                value = pattern.picked(value)
            elif np.ndim(value):
                if value.shape != self.table_shape:  # a broadcast view is read-only, and so would be copied
                    value = namespace(value).broadcast_to(value, self.table_shape)
                value = value if pattern is None else value[tuple(map(namespace(value).asarray, pattern[:2]))]
            found[name] = value
        return pattern, found

    def describe_place(self, place: str, at: int) -> str:
        if place != "cell":
            return f"{place} {self.name_of(PLACES.index(place), at)}"
        if is_sparse(self.table):
            row, column = (int(index[at]) for index in Pattern.of(self.table)[:2])
        else:
            row, column = divmod(at, self.table_shape[1])
        return f"row {self.name_of(0, row)}, column {self.name_of(1, column)}"

    def name_of(self, axis: int, place: int) -> str:
        labels = getattr(self, LABELS[axis])
        return str(place if labels is None else labels[place])

    def _side_rules(self, may_be_negative: bool) -> Iterator[Rule]:
        for name, place in zip(self.SIDES, PLACES, strict=True):
            yield from amounts.rules(name, getattr(self, name), place, may_be_negative)

    def _bound_rules(self, lower: Array, upper: Array) -> Iterator[Rule]:
        yield from number_rules("lower", lower, "cell", np.inf)
        yield from number_rules("upper", upper, "cell", -np.inf)
        if lower is not None and upper is not None:
            yield Rule(exceeds(lower, upper), "cell", "lower bound {} is over its upper bound {}", (lower, upper))

    def network_of(self, ops: Backend, dtype: DTypeLike | None, pattern: Pattern | None, *arcs: Any) -> Network:
        (rows, columns) = self.table_shape
        xp = ops.xp
        if pattern is None:
            grid = Matrix(rows, columns, isinstance(arcs[0], Computed))
            ends: tuple[Operand, Operand] = grid.tail, grid.head
        else:
            ids = index_dtype(2 * (pattern.rows.size + rows + columns) + 2)
            ends = ops.asarray(pattern.rows, ids), ops.asarray(pattern.columns.astype(ids) + ids.type(rows))
        is_ranged = any(isinstance(getattr(self, name), Between | amounts.Soft) for name in self.SIDES)
        (least_out, most_out), (least_in, most_in) = self.supply_range(0), self.supply_range(1)
        rows, columns = self.side_lengths
        sides = [
            xp.concatenate([as_vector(ops, out, rows, dtype), 0 - as_vector(ops, taken, columns, dtype)])
            for out, taken in ((least_out, most_in), (most_out, least_in))[: 1 + is_ranged]
        ]
        return Network(*ends, *arcs, *sides)._replace(penalty=self._penalty(ops, dtype or np.float64))

    def _penalty(self, ops: Backend, dtype: DTypeLike) -> Penalty | None:
        given = [getattr(self, name) for name in self.SIDES]
        if amounts.Soft not in map(type, given):
            return None
        pairs = [(side.amount, side.weight) if isinstance(side, amounts.Soft) else (0, 0) for side in given]
        (supply, row_weights), (demand, column_weights) = (
            [as_vector(ops, part, count, dtype) for part in pair]
            for pair, count in zip(pairs, self.side_lengths, strict=True)
        )
        amount, weight = ops.xp.concatenate([supply, -demand]), ops.xp.concatenate([row_weights, column_weights])
        is_soft = (weight < np.inf) & (amount != 0)
        return Penalty(ops.xp.where(is_soft, amount, 1), ops.xp.where(is_soft, weight, 0))


def _as_cells(name: str, value: Any, is_first: bool) -> Any:
    if is_sparse(value):
        return checked_sparse(name, value)
    is_number = not is_first and type(value) in (int, float)
    return as_numbers(name, value, "cell", True) if is_number else as_array(name, value, "cell")


def as_operand(ops: Backend, value: Operand, dtype: DTypeLike | None) -> Operand:
    """As `as_vector` makes it, but a scalar stays one, and a matrix keeps a common dtype."""
    if value is None:
        return None
    if np.ndim(value) == 2 and dtype is None and value.dtype in READ_IN_PLACE:
        return ops.asarray(value)
    return as_vector(ops, value, (), dtype)
