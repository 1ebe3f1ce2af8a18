"""The intake of a problem on a list of arcs between numbered nodes, such as min-cost flow and max flow."""

from collections.abc import Iterator
from typing import Any, ClassVar

import numpy as np

from simdflow.arrays import Array, Operand, is_traced
from simdflow.costs.family import Curve
from simdflow.costs.quadratic import Linear, Quadratic
from simdflow.errors import InputError
from simdflow.kernels.base import Backend
from simdflow.kernels.layouts import index_dtype
from simdflow.models.network import as_vector
from simdflow.problems import amounts, families, layers, periods
from simdflow.problems.base import NetworkProblem
from simdflow.problems.inputs import as_array, as_numbers
from simdflow.problems.labels import as_series, name_nodes
from simdflow.problems.rules import Rule, id_rules, nodes_named, number_rules, require_length
from simdflow.records import assign
from simdflow.size import too_large


class ArcList(NetworkProblem):
    """A subclass declares `tail`, `head`, `labels` and its arguments by arc and by node, and builds its `network`.

    An argument named `cost` may be a family from `simdflow.costs`.
    """

    tail: Operand
    head: Operand
    labels: Operand
    LAYER: ClassVar[tuple[str, ...]] = ()
    """The axis that comes before the periods, if the kind has one: "commodity" or "scenario"."""

    table_columns: tuple[tuple[Any, np.ndarray], ...] = ()
    """The columns of the table that it was read from, which the table of its answer repeats."""
    positions: Any = None
    """The nodes' coordinates, if that table had them."""

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.num_nodes} nodes, {self.num_arcs} arcs)"

    @property
    def num_arcs(self) -> int:
        """The number of arcs."""
        return next((np.shape(ids)[-1] for ids in (self.tail, self.head) if np.ndim(ids)), 1)

    @property
    def num_nodes(self) -> int:
        """The number of nodes."""
        if self.is_layered and (nodes := layers.length_of(self, "node")) != 1:
            return nodes
        for sized in (*self.by_node().values(), self.labels):
            if np.ndim(sized) and not (self.is_layered and sized is not self.labels):
                return np.shape(sized)[-1]
        if is_traced(self.tail, self.head):
            name = next(iter(self._names_by("node")), "labels")
            raise InputError(f"{name}: under a trace it must be an array, which gives the number of nodes")
        return nodes_named(self.tail, self.head)

    @property
    def is_layered(self) -> bool:
        """Whether its data have an axis of products, scenarios or periods."""
        return bool(self.LAYER) or self.periods is not None

    @property
    def num_layers(self) -> int:
        """The number of commodities or scenarios."""
        return layers.length_of(self, self.LAYER[0])

    @property
    def leading_shape(self) -> tuple[int, ...]:
        """The axes of one member's results that come before the arcs or the nodes."""
        own = self.member((0,) * len(self.batch_shape)) if self.batch_shape and self.LAYER else self
        return (*[own.num_layers for _ in self.LAYER], *([] if self.periods is None else [self.periods.count]))

    @property
    def has_listed_ends(self) -> bool:
        """Whether there are some arcs, and their tails and heads are NumPy vectors of integers."""
        tail = self.tail
        head = self.head
        if type(tail) is not np.ndarray or type(head) is not np.ndarray:
            return False
        return tail.ndim == head.ndim == 1 and tail.size > 0 and tail.dtype.kind in "iu" and head.dtype.kind in "iu"

    def ends(self, ops: Backend) -> tuple[Array, Array]:
        """Return the tails and the heads on this back end, in the integers that its sweeps use."""
        arcs = self.num_arcs
        ids = index_dtype(2 * (arcs + self.num_nodes) + 2)
        return as_vector(ops, self.tail, arcs, ids), as_vector(ops, self.head, arcs, ids)

    def category(self, curve: Curve) -> str:
        if self.has_gains():
            return "linear with gains" if isinstance(curve, Linear) else "convex with gains"
        return "linear" if isinstance(curve, Linear) else "quadratic" if isinstance(curve, Quadratic) else "convex"

    def _names_by(self, axis: str) -> list[str]:
        return [name for name in self.DATA if self.FIELDS[name].axes == (axis,)]

    def by_arc(self) -> dict[str, Array]:
        """Return the scalars and vectors by arc, under the names that errors use."""
        found: dict[str, Array] = {}
        for name in self._names_by("arc"):
            found |= families.by_arc(getattr(self, name)) if name == "cost" else {name: getattr(self, name)}
        return found

    def by_node(self) -> dict[str, Array]:
        """Return the scalars and vectors by node, under the names that errors use."""
        found: dict[str, Array] = {}
        for name in self._names_by("node"):
            is_supply = self.FIELDS[name].role == "supply"
            found |= amounts.parts(name, getattr(self, name)) if is_supply else {name: getattr(self, name)}
        return found

    def take_arguments(self) -> None:
        if self.is_layered:
            return layers.take(self)
        arcs = families.aligned_by_arc({name: getattr(self, name) for name in self._names_by("arc")})
        nodes = {name: as_series(value) for name, value in self.by_node().items()}
        labels = name_nodes(arcs, nodes, self.labels)
        taken = self._arcs_as_arrays(arcs)
        for name in self._names_by("node"):
            if self.FIELDS[name].role == "supply":
                taken[name] = amounts.as_arrays(name, amounts.rebuilt(name, getattr(self, name), nodes), "node")
            else:
                taken[name] = as_numbers(name, nodes[name], "node", self.FIELDS[name].is_bound)
        return assign(self, **taken, labels=None if labels is None else np.asarray(labels))

    def _arcs_as_arrays(self, aligned: dict[str, Any]) -> dict[str, Any]:
        """Convert the aligned arguments by arc, and put a cost family together again."""
        arcs = {}
        for name, value in aligned.items():
            is_bound = name in self.FIELDS and self.FIELDS[name].is_bound
            is_matrix = name in families.PIECES
            arcs[name] = as_array(name, value, "arc") if is_matrix else as_numbers(name, value, "arc", is_bound)
        if families.is_family(cost := getattr(self, "cost", None)):
            arcs["cost"] = families.rebuilt(cost, arcs)
        return {name: arcs[name] for name in self._names_by("arc")}

    def check_shapes(self) -> None:
        by_node = self.by_node()
        nodes = self.num_nodes
        if not any(map(np.ndim, by_node.values())) and (cause := too_large(nodes, 0)):
            raise InputError(f"tail, head: the largest id sets the number of nodes, and {cause}")
        if self.is_layered:
            layers.check_shapes(self)
            return
        arcs = self.num_arcs
        for name, value in self.by_arc().items():
            require_length(name, value, arcs, "arcs")
        for name, value in (by_node | {"labels": self.labels}).items():
            require_length(name, value, nodes, "nodes")

    def describe_place(self, place: str, at: Any) -> str:
        if not isinstance(at, tuple):
            return f"{place} {at}"
        axes = (*self.LAYER, *["period"] * (self.periods is not None), place)[-len(at) :]
        return ", ".join(f"{axis} {index}" for axis, index in zip(axes, at, strict=True))

    def rules(self) -> Iterator[Rule]:
        nodes = self.num_nodes
        for name in self.DATA:
            field = self.FIELDS[name]
            value = getattr(self, name)
            place = field.axes[-1] if field.axes[-1:] in (("arc",), ("node",)) or len(field.axes) == 1 else name
            if value is None or field.role == "mask":
                continue
            if field.role == "periods":
                yield from periods.rules(value)
            elif field.role == "ids":
                yield from id_rules(name, value, place, nodes)
            elif field.role == "supply":
                yield from amounts.rules(name, value, place, may_be_negative=field.if_negative is None)
            else:
                if families.is_family(value):  # The kind checks the other parameters, which depend on its bounds.
                    name, value = next(iter(families.by_arc(value).items()))
                yield from number_rules(name, value, place, *field.barred)
                if field.if_negative is not None:
                    yield Rule(value < 0, place, f"{name}: {{}} is negative{field.if_negative}", (value,))
