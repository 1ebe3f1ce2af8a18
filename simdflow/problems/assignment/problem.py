"""The assignment problem."""

import sys
from dataclasses import KW_ONLY
from typing import Any

import numpy as np

from simdflow.arrays import (
    Array,
    Operand,
    is_concrete_jax,
    is_integer,
    is_traced,
    library,
    namespace,
    to_host,
    working_on,
)
from simdflow.errors import InputError
from simdflow.kernels.computed import between
from simdflow.problems import clouds, ragged
from simdflow.problems.base import Problem, problem_kind, refuse_mixed_arrays
from simdflow.problems.fields import declare
from simdflow.problems.inputs import Between, Given, as_array, is_being_traced, require
from simdflow.problems.labels import align, as_matrix, as_series
from simdflow.problems.rules import Rule
from simdflow.problems.sparse import Pattern, checked_sparse, is_sparse
from simdflow.problems.transport import Transport
from simdflow.problems.trees import register_with_jax
from simdflow.records import assemble, assign, fields_of

BY_SIDE = {"unmatched_cost": ("row", -2), "row_mask": ("row", -2), "col_mask": ("column", -1)}
LABELS = {"row": "row_labels", "column": "col_labels"}
CELLS_AT_ONCE = 1 << 20


@problem_kind
class Assignment(Problem):
    """The data of an assignment problem, validated.

    It shows its arguments as attributes. The arrays are the caller's, and are never changed.

    Parameters
    ----------
    cost, maximize, unmatched_cost, row_mask, col_mask, capacity
        As in `assignment`.
    row_labels, col_labels : array, optional
        Names for the rows and the columns in messages and files.
    sizes : array, optional
        The rows and columns of each member, in a batch that was padded from a list of matrices. The padding sets it.

    Raises
    ------
    InputError
        If the data are invalid. The message names the argument, the place and the cause.
    """

    TITLE = "an assignment"
    MODEL = "assignment"
    RESULT = "Matching"
    MEMBER = "matrix", "matrices"

    cost: Given = declare("cost", "row", "column")
    _: KW_ONLY
    maximize: bool = declare("setting", default=False)
    unmatched_cost: Operand = declare("cost", "row", default=None)
    row_mask: Operand = declare("mask", "row", default=None)
    col_mask: Operand = declare("mask", "column", default=None)
    capacity: Operand = declare("setting", "column", default=1)
    row_labels: Operand = declare("labels", "row", default=None)
    col_labels: Operand = declare("labels", "column", default=None)
    sizes: Operand = declare("setting", default=None)

    def __post_init__(self) -> None:
        self.take_arguments()
        self.check_values()

    @classmethod
    def for_solve(cls, arguments: dict[str, Any]) -> "Assignment":
        return cls.with_unread_costs(**arguments)

    @classmethod
    def with_unread_costs(
        cls,
        cost: Any,
        maximize: Any = False,
        unmatched_cost: Any = None,
        row_mask: Any = None,
        col_mask: Any = None,
        capacity: Any = 1,
    ) -> "Assignment":
        """Make a problem without checking its values. A solve reads them anyway, and asks for the check if it must."""
        lines = {"unmatched_cost": unmatched_cost, "row_mask": row_mask, "col_mask": col_mask, "capacity": capacity}
        problem = assemble(cls, {"cost": cost, "maximize": maximize} | lines)
        is_plain = (type(cost) is np.ndarray or is_concrete_jax(cost)) and cost.ndim == 2 and cost.dtype.kind in "fi"
        is_plain = is_plain and type(maximize) is bool
        is_plain = is_plain and row_mask is col_mask is None and not problem.has_capacity
        if not (is_plain and (unmatched_cost is None or type(unmatched_cost) is float)):
            problem.take_arguments()
        return problem

    def check_before_solve(self) -> None:
        """There is nothing to do, because the solve checks the values as it reads them."""

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self.cost.shape[:-2]

    @property
    def table_shape(self) -> tuple[int, int]:
        return self.cost.shape[-2:]

    @property
    def num_nodes(self) -> int:
        return sum(self.table_shape)

    def __repr__(self) -> str:
        return f"Assignment({' x '.join(map(str, self.cost.shape))})"

    @property
    def has_capacity(self) -> bool:
        return type(self.capacity) is not int or self.capacity != 1

    @property
    def slot_owners(self) -> np.ndarray:
        """The column of each slot. No column needs more than one for each row, and one to spare."""
        rows, columns = self.cost.shape[-2:]
        return np.repeat(np.arange(columns), np.minimum(np.broadcast_to(self.capacity, columns), rows + 1))

    def in_slots(self) -> "Assignment":
        """Return the problem with each column repeated, once for each row that it can take."""
        owners = self.slot_owners
        cost: Given = clouds.stored(self.cost) if clouds.is_cloud(self.cost) else self.cost
        return self.unchecked(
            cost=(cost.tocsr() if is_sparse(cost) else cost)[..., owners],
            capacity=1,
            col_mask=None if self.col_mask is None else self.col_mask[..., owners],
            col_labels=owners if self.col_labels is None else self.col_labels[owners],
        )

    def member(self, index: tuple[int, ...]) -> "Assignment":
        own = {"cost": self.cost[index]}
        for name, (_, axis) in BY_SIDE.items():
            if np.ndim(given := getattr(self, name)):
                own[name] = np.broadcast_to(given, (*self.batch_shape, self.cost.shape[axis]))[index]
        return self.unchecked(**own)

    def costs_paid(self, columns: np.ndarray) -> np.ndarray:
        """Look up what each row pays for its column, on the host. The entry of a single row means nothing."""
        cost = self.cost
        if not cost.shape[-1]:
            return np.zeros(columns.shape)
        rows = np.arange(cost.shape[-2])
        columns = columns.clip(0)
        if is_sparse(cost):
            return Pattern(rows, columns.ravel(), columns.ravel()).picked(cost).reshape(columns.shape)
        if clouds.is_cloud(cost):
            cloud = clouds.plain(clouds.on_host(cost))
            return between(cloud.x.astype(float), cloud.y[columns].astype(float), cloud.norm, np)
        return np.take_along_axis(to_host(cost), columns.reshape(*cost.shape[:-1], 1), -1).reshape(columns.shape)

    def as_transport(self) -> Transport:
        """Restate a plain problem as transport, in which each row or column of the shorter side ships one unit."""
        sides = (1 if count == min(self.cost.shape) else Between(0, 1) for count in self.cost.shape)
        return Transport(next(sides), next(sides), self.cost, row_labels=self.row_labels, col_labels=self.col_labels)

    def is_integer_typed(self) -> bool:
        single = self.unmatched_cost
        return is_integer(self.cost) and (single is None or (type(single) is not float and is_integer(single)))

    def on_host(self) -> "Assignment":
        if library(*self.arrays()) == "numpy":
            return self
        on_device = [name for name in self.DATA if library(getattr(self, name)) != "numpy"]
        return self.unchecked(**{name: to_host(getattr(self, name)) for name in on_device})

    def take_arguments(self) -> None:
        if ragged.is_ragged(self.cost):
            assign(self, **ragged.padded(self, "cost"))
        if "torch" in sys.modules:
            self.keep_tensors()
        data = fields_of(self)
        require(isinstance(self.maximize, bool | np.bool_), "maximize", self.maximize, "True or False")
        data["maximize"] = bool(self.maximize)
        if "pandas" in sys.modules:
            self._align_by_label(data)
        cost = data["cost"]
        if clouds.is_cloud(cost):
            clouds.refuse_others(maximize=self.maximize, **{name: data[name] is not None for name in BY_SIDE})
            data["cost"] = clouds.checked(cost)
        elif is_sparse(cost):
            data["cost"] = checked_sparse("cost", cost)
        else:
            data["cost"] = as_array("cost", cost, "cell")
        shape = data["cost"].shape
        if len(shape) < 2:
            raise InputError(f"cost: expected a matrix or a batch of them, not an array of shape {shape}")
        for name, (place, axis) in BY_SIDE.items():
            if data[name] is not None and not (name == "unmatched_cost" and type(data[name]) is float):
                data[name] = _by_side(name, as_array(name, data[name], place), place, (*shape[:-2], shape[axis]))
        if self.has_capacity:
            data["capacity"] = _as_capacity(data["capacity"], shape[-1])
        for (place, name), count in zip(LABELS.items(), shape[-2:], strict=True):
            if data.get(name) is not None:
                data[name] = np.asarray(data[name])
                if data[name].shape != (count,):
                    raise InputError(f"{name}: its length is {data[name].size}, but there are {count} {place}s")
        assign(self, **data)
        refuse_mixed_arrays(self.arrays())
        register_with_jax()

    def _align_by_label(self, data: dict[str, Any]) -> None:
        """Put the labelled arguments in `data` in one order, and note their labels there."""
        cloud = clouds.by_column_name(self.cost)
        cost = as_matrix("cost", self.cost, -np.inf if self.maximize else np.inf)
        for axis, (place, name) in enumerate(LABELS.items()):
            side = {key: as_series(data[key]) for key in BY_SIDE if BY_SIDE[key][0] == place}
            side |= {"capacity": as_series(self.capacity)} if axis else {}
            side["cost"] = cost if cloud is None else cloud[axis]
            axes = {"cost": axis if cloud is None else 0}
            if (labels := align(side, axes, data.get(name), "cost")) is not None:
                data[name] = labels
            if cloud is None:
                cost = side.pop("cost")
            else:
                cloud[axis] = side.pop("cost")
            data.update(side)
        data["cost"] = cost if cloud is None else clouds.with_points(self.cost, *cloud)

    def check_values(self) -> None:
        """Raise an `InputError` for a bad cost or mask. Under a trace, those make the status "invalid" instead."""
        if is_traced(*self.arrays()) or clouds.is_cloud(self.cost):
            return
        with working_on(*self.arrays()):
            self.check_masks()
            self._check_costs()

    def check_masks(self) -> None:
        for name in ("row_mask", "col_mask"):
            mask = getattr(self, name)
            if mask is not None and mask.dtype != bool and (odd := (mask != 0) & (mask != 1)).any():
                at = np.unravel_index(to_host(odd).argmax(), mask.shape)
                raise InputError(
                    f"{name}: expected True or False, not {to_host(mask)[at]}{_place(at, BY_SIDE[name][0])}"
                )

    def _check_costs(self) -> None:
        *batch, rows, columns = self.cost.shape
        keep_rows, keep_columns = (
            np.broadcast_to(True if mask is None else to_host(mask) != 0, (*batch, count))
            for mask, count in ((self.row_mask, rows), (self.col_mask, columns))
        )
        if self.unmatched_cost is not None and self._is_spoilt(self.unmatched_cost):
            values = np.broadcast_to(to_host(self.unmatched_cost), keep_rows.shape)
            for at in np.argwhere(self._is_bad(values) & keep_rows)[:1]:
                where = _place(at, "row") if np.ndim(self.unmatched_cost) else ""
                raise self._refusal("unmatched_cost", values[tuple(at)], where)
        if is_sparse(self.cost):
            cells = self.cost.tocsr().tocoo()
            for k in np.flatnonzero(self._is_bad(cells.data) & keep_rows[cells.row] & keep_columns[cells.col])[:1]:
                raise self._refusal("cost", cells.data[k], _place((cells.row[k], cells.col[k]), "row", "column"))
        elif self._is_spoilt(self.cost):
            step = max(1, CELLS_AT_ONCE // columns)
            for member in np.ndindex(*batch):
                for top in range(0, rows, step):
                    cells = to_host(self.cost[member][top : top + step])
                    bad = self._is_bad(cells) & keep_rows[member][top : top + step, None] & keep_columns[member]
                    for i, j in np.argwhere(bad)[:1]:
                        raise self._refusal("cost", cells[i, j], _place((*member, top + i, j), "row", "column"))

    def _is_bad(self, values: Array) -> Array:
        return ~(values < np.inf) if self.maximize else ~(values > -np.inf)

    def _is_spoilt(self, values: Array) -> bool:
        values = namespace(values).asarray(values)
        if is_integer(values) or not values.size:
            return False
        return bool(self._is_bad(values.max() if self.maximize else values.min()))

    def _refusal(self, name: str, value: float, where: str) -> InputError:
        if value != value:
            return InputError(f"{name} contains NaN{where}")
        forbids = "; under maximize, -inf forbids" if self.maximize else "; inf forbids"
        return InputError(f"{name} cannot be {value}{where}{forbids}")


def _place(at: Any, *names: str) -> str:
    at = [int(index) for index in at]
    if len(at) < len(names):
        return ""
    member = at[: -len(names)]
    parts = [f"{name} {k}" for name, k in zip(names, at[-len(names) :], strict=True)]
    return f" ({', '.join([Assignment.name_member(tuple(member))] * bool(member) + parts)})"


def _as_capacity(given: Any, columns: int) -> np.ndarray:
    if is_being_traced(given):
        raise InputError("capacity: it sets the size of arrays, so it cannot be traced")
    capacity = to_host(as_array("capacity", given, "column"))
    if capacity.shape not in ((), (columns,)):
        raise InputError(
            f"capacity: expected a scalar, or one for each of the {columns} columns, not shape {capacity.shape}"
        )
    is_good = (capacity >= 0) & (np.floor(capacity) == capacity)
    Rule(~is_good, "column", "capacity: {} is not a whole number, 0 or more", (capacity,), "capacity").enforce(
        "{} {}".format
    )
    return np.minimum(capacity, 2.0**53).astype(np.int64)


def _by_side(name: str, array: Array, place: str, shape: tuple[int, ...]) -> Array:
    fits = array.ndim <= len(shape) and all(a in (1, b) for a, b in zip(array.shape[::-1], shape[::-1], strict=False))
    if not fits or (name != "unmatched_cost" and array.shape[-1:] != shape[-1:]):
        raise InputError(f"{name}: expected one entry for each {place}, in shape {shape}, not shape {array.shape}")
    return array
