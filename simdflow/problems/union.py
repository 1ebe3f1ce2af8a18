"""A batch as one problem, whose members are disjoint parts of one network.

The arcs go member by member. So do the nodes of a list of arcs. A table's nodes are all the members' rows, and then
all their columns, so that the union is a sparse transport problem.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from simdflow.arrays import Array, library, namespace, to_host
from simdflow.kernels.computed import between
from simdflow.kernels.layouts import index_dtype
from simdflow.kernels.operands import Matrix, each_leaf
from simdflow.models.network import Network
from simdflow.problems import batches, clouds, families
from simdflow.problems.sparse import Pattern, is_sparse
from simdflow.records import fields_of


class Union(NamedTuple):
    """The sizes of a batch on a network."""

    batch: tuple[int, ...]
    arcs: tuple[int, ...]
    """The shape of one member's flow."""
    sides: tuple[int, ...]
    """One member's nodes; or its rows and its columns."""

    @classmethod
    def of(cls, problem: Any) -> "Union | None":
        """Return None for a batch that has no union: one with no arcs, or with points that are whole numbers."""
        first = problem.member((0,) * len(problem.batch_shape))
        if first.num_origins is None:
            union = cls(problem.batch_shape, (first.num_arcs,), (first.num_nodes,))
        else:
            union = cls(problem.batch_shape, first.flow_shape, first.table_shape)
        return union if math.prod(union.arcs) and clouds.has_float_points(getattr(problem, "cost", None)) else None

    @property
    def count(self) -> int:  # type: ignore[override]
        return math.prod(self.batch)

    @property
    def is_table(self) -> bool:
        return len(self.sides) == 2

    def problem(self, batch: Any) -> Any:
        """Return the one problem, unchecked. A table's members lie one under another. Any array may be a tensor."""
        names = ("row", "column") if self.is_table else ("arc", "node")
        lengths = dict(zip(names, self.sides if self.is_table else self.arcs + self.sides, strict=True))
        given = fields_of(batch)
        if clouds.is_cloud(given.get("cost")):
            given["cost"] = stored_costs(given["cost"])

        xp = namespace(*batch.arrays()) if library(*batch.arrays()) == "cupy" else np

        def joined(name: str, value: Any, axes: int) -> Any:
            field = batch.FIELDS[name.split(".")[0]]
            if is_sparse(value):
                return _repeated(value, self.count)
            # A supply gives the number of nodes, and a family's linear cost gives a table's shape.
            if not np.ndim(value) and (name != "cost.linear" if self.is_table else field.role != "supply"):
                return value
            own = [lengths[axis] for axis in field.axes] + list(np.shape(value)[-1:] * (name in families.PIECES))
            value = value if hasattr(value, "shape") else np.asarray(value)
            # Rules compare one argument with another, which CuPy cannot do with an array on the host.
            value = xp.asarray(value) if type(value) is np.ndarray else value
            return namespace(value).broadcast_to(value, (*self.batch, *own)).reshape(-1, *own[1:])

        changes = batches.mapped(joined, batch.AXES, given)
        for name, field in batch.FIELDS.items():
            if field.role == "ids":
                ids = np.broadcast_to(to_host(given[name]), self.arcs) if "arc" in field.axes else to_host(given[name])
                changes[name] = self._in_each_member(ids.reshape(-1), self.sides[0])
            elif field.role == "labels" or name == "num_nodes":
                changes[name] = None if field.role == "labels" else self.count * self.sides[0]
        return batch.unchecked(**changes, **({"copies": self.count} if self.is_table else {}))

    def _in_each_member(self, ids: np.ndarray, stride: int, first: int = 0) -> np.ndarray:
        dtype = index_dtype(2 * self.count * (math.prod(self.arcs) + sum(self.sides)) + 2)
        return (first + stride * np.arange(self.count, dtype=dtype)[:, None] + ids.astype(dtype)).reshape(-1)

    def listed(self, ops: Any, network: Network) -> Network:
        """Turn the network of the one problem into the union's list of arcs."""
        if not self.is_table:
            return network
        rows, columns = self.sides
        if not network.is_matrix:  # Each member's stored cells move to its own columns.
            shifts = self._in_each_member(np.zeros(self.arcs, int), columns)
            return network._replace(head=(network.head + ops.asarray(shifts)).astype(network.head.dtype))
        row, column = np.divmod(np.arange(rows * columns), columns)
        ends = self._in_each_member(row, rows), self._in_each_member(column, columns, self.count * rows)
        arcs = each_leaf(lambda cells: cells.reshape(-1) if cells.ndim else cells, network.arcs)
        return network._replace(tail=ops.asarray(ends[0]), head=ops.asarray(ends[1]), **arcs._asdict())

    def stacked(self, network: Network) -> Network:
        """Turn the network of the one problem into one member's, whose numbers have a first axis for the members."""
        tail: Any
        head: Any
        matrix = Matrix(self.sides[0], self.sides[1]) if network.is_matrix else None
        if matrix:
            tail, head = matrix.tail, matrix.head
        else:  # A sparse table's columns follow the rows of all the members.
            tail, head = network.tail[: self.arcs[0]], network.head[: self.arcs[0]]
            head = head - (self.count - 1) * self.sides[0] * self.is_table
        by_arc = {name: getattr(network, name) for name in ("cost", "curve", "lower", "upper", "gain")}
        by_node = {name: getattr(network, name) for name in ("supply", "most", "penalty")}
        by_arc = {name: each_leaf(self.arcs_by_member, value) for name, value in by_arc.items()}
        return Network(
            tail, head, **by_arc, **{name: each_leaf(self.nodes_by_member, one) for name, one in by_node.items()}
        )

    def arcs_by_member(self, values: Array) -> Array:
        return values.reshape(self.count, *self.arcs) if np.ndim(values) else values

    def nodes_by_member(self, values: Array) -> Array:
        if not self.is_table:
            return values.reshape(self.count, -1)
        origins = self.count * self.sides[0]
        sides = [part.reshape(self.count, -1) for part in (values[:origins], values[origins:])]
        return namespace(values).concatenate(sides, axis=1)

    def nodes_joined(self, values: Array) -> Array:
        """Undo `nodes_by_member`."""
        rows = self.sides[0]
        return namespace(values).concatenate([values[:, :rows].reshape(-1), values[:, rows:].reshape(-1)])


def _repeated(table: Any, count: int) -> Any:
    """Stack copies of a sparse table, one under another. Its stored zeros stay."""
    from scipy.sparse import csr_array

    rows, columns, values = Pattern.of(table)
    lengths = np.tile(np.bincount(rows, minlength=table.shape[0]), count)
    parts = np.tile(values, count), np.tile(columns, count), np.r_[0, lengths.cumsum()]
    return csr_array(parts, (lengths.size, table.shape[1]))


def stored_costs(cloud: Any) -> Array:
    """Return the costs of a batch of point clouds, in the points' own array library."""
    x, y = (points[:, None] if points.ndim == 1 else points for points in (cloud.x, cloud.y))
    xp = namespace(x, y)
    x, y = (
        points.astype(float, copy=False) if xp is np else xp.asarray(points) if xp.__name__ == "cupy" else points
        for points in (x, y)
    )
    cloud = clouds.plain(clouds.with_points(cloud, x, y))
    return between(cloud.x[..., :, None, :], cloud.y[..., None, :, :], cloud.norm, xp)
