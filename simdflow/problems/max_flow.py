"""The max-flow problem, and its form as a min-cost flow."""

from collections.abc import Iterator
from dataclasses import KW_ONLY, dataclass
from typing import Any, ClassVar

import numpy as np
from numpy.typing import DTypeLike

from simdflow.arrays import Array, Operand, is_integer, is_traced, library, namespace, to_host
from simdflow.costs.family import Curve
from simdflow.costs.quadratic import Linear
from simdflow.errors import InputError
from simdflow.kernels.base import Backend, index_dtype
from simdflow.kernels.fusing import fused
from simdflow.kernels.rules import same
from simdflow.models.network import Network, as_vector
from simdflow.problems import batches
from simdflow.problems.arc_list import ArcList
from simdflow.problems.inputs import Given, as_numbers, keep_tensors, require_count
from simdflow.problems.labels import align, as_series
from simdflow.problems.rules import Rule, id_rules, nodes_named, number_rules, require_length
from simdflow.problems.trees import joins_jax, register_with_jax
from simdflow.size import too_large

ARC_FIELDS = ("tail", "head", "capacity")
BIG_M = 1 << 62
TERMINALS = ("source", "sink")


@joins_jax
@dataclass(frozen=True, eq=False, repr=False)
class MaxFlow(ArcList):
    """Send as much as can be from `source` to `sink`, with each arc's flow from 0 to its `capacity`.

    Either may be several nodes. Node ids start at 0, and `num_nodes` is by default one more than the largest.
    `labels` names the nodes in messages and files. The arrays are the caller's, neither copied nor changed.
    """

    _TITLE = "a max-flow"
    _AXES: ClassVar = {"capacity": 1}

    tail: Operand
    head: Operand
    capacity: Operand
    source: Operand
    sink: Operand
    _: KW_ONLY
    num_nodes: Given = None
    labels: Operand = None

    def __post_init__(self) -> None:
        keep_tensors(self)
        if batches.take(self):
            register_with_jax()
            return
        arcs = {name: as_series(getattr(self, name)) for name in ARC_FIELDS}
        align(arcs, leader="tail")
        given = {name: as_numbers(name, value, "arc", name == "capacity") for name, value in arcs.items()}
        for name in TERMINALS:
            ids = getattr(self, name)
            given[name] = as_numbers(name, sorted(ids, key=str) if isinstance(ids, set | frozenset) else ids, "entry")
        vars(self).update(given, labels=None if self.labels is None else np.asarray(self.labels))
        vars(self)["num_nodes"] = self._counted_nodes()
        register_with_jax()
        self._check()

    def __repr__(self) -> str:
        return f"MaxFlow({self.num_nodes} nodes, {self.num_arcs} arcs)"

    def _counted_nodes(self) -> int:
        if self.num_nodes is not None:
            if is_traced(self.num_nodes):
                raise InputError("num_nodes: it sets the size of arrays, so under a trace it must be a Python int")
            count = to_host(self.num_nodes).item() if np.shape(self.num_nodes) == () else self.num_nodes
            return require_count("num_nodes", count, 2)
        if np.ndim(self.labels):
            return len(self.labels)
        if is_traced(self.tail, self.head, self.source, self.sink):
            raise InputError("num_nodes: under a trace it must be given")
        return nodes_named(self.tail, self.head, self.source, self.sink)

    def _arrays(self) -> list[Array]:
        return [getattr(self, name) for name in ARC_FIELDS + TERMINALS]

    def _costs_and_amounts(self) -> tuple[tuple[Operand, ...], tuple[Operand, ...]]:
        return (), (self.capacity,)

    def _kind(self, curve: Curve) -> str:
        return "max flow"

    def _network(self, ops: Backend, dtype: DTypeLike | None = None) -> Network:
        """Each unit that leaves the sources earns 1. Prices that prove a cut are 1 inside it, but 0 at the sources."""
        xp, arcs, nodes = ops.xp, self.num_arcs, self.num_nodes
        ids = index_dtype(2 * (arcs + nodes) + 2)
        tail, head = (as_vector(ops, ends, arcs, ids) for ends in (self.tail, self.head))
        upper = as_vector(ops, self.capacity, arcs, dtype)
        is_source, is_sink = (self._marked(ops, name) for name in TERMINALS)
        cost, at_terminals = _cost_of_leaving(ops, tail, head, upper, is_source)
        # Beside an infinite range, long integers would be rounded. No terminal ships more than the sources' arcs carry.
        is_short = is_integer(upper) and float(at_terminals) < BIG_M / 2
        most = np.int64(BIG_M) if is_short else np.asarray(np.inf, dtype)[()]
        return Network(
            tail, head, cost, Linear(), xp.zeros(arcs, upper.dtype), upper, *_ranges(most, is_source, is_sink)
        )

    def _marked(self, ops: Backend, name: str) -> Array:
        """The sources or the sinks, as a mask."""
        ids = ops.asarray(getattr(self, name), index_dtype(self.num_nodes)).reshape(-1)
        return _as_mask(ops, self.num_nodes, ids)

    def _check_shapes(self) -> None:
        if cause := too_large(self.num_nodes, 0):
            raise InputError(f"num_nodes: by default the largest id sets it, and {cause}")
        for name in ARC_FIELDS:
            require_length(name, getattr(self, name), self.num_arcs, "arcs")
        require_length("labels", self.labels, self.num_nodes, "nodes")
        for name in TERMINALS:
            if not np.size(getattr(self, name)):
                raise InputError(f"{name}: expected a node, or several, but there are none")
            if getattr(getattr(self, name), "dtype", None) == np.bool_:
                raise InputError(f"{name}: expected node ids, not a mask")

    def _rules(self) -> Iterator[Rule]:
        for name in ("tail", "head", *TERMINALS):
            yield from id_rules(name, getattr(self, name), "entry" if name in TERMINALS else "arc", self.num_nodes)
        is_staged = library(self.source, self.sink) == "jax"
        xp, fetch = (namespace(self.source, self.sink), same) if is_staged else (np, to_host)
        source, sink = xp.asarray(fetch(self.source)), xp.asarray(fetch(self.sink))
        yield Rule(xp.isin(sink, source), "entry", "sink: node {} is also a source", (sink,))
        capacity = np.float64(self.capacity) if type(self.capacity) in (int, float) else self.capacity
        if not is_integer(capacity):
            yield from number_rules("capacity", capacity, "arc", -np.inf)
        yield Rule(capacity < 0, "arc", "capacity: {} is negative", (self.capacity,))


@fused(static=2)
def _as_mask(ops: Backend, nodes: int, ids: Array) -> Array:
    ids = ops.xp.clip(ids, 0, nodes - 1)  # under a trace they may be invalid
    return ops.scatter_min(ops.xp.full(nodes, 1, ids.dtype), ids, 0 * ids) == 0


@fused(static=1)
def _cost_of_leaving(ops: Backend, tail: Array, head: Array, upper: Array, is_source: Array) -> tuple[Array, Operand]:
    """The arcs' costs; and with integer capacities, the total of those that cost anything."""
    cost = ops.gather(is_source, head).astype(np.int8) - ops.gather(is_source, tail)
    if not is_integer(upper):
        return cost.astype(upper.dtype), None
    if ops.is_host:  # its own methods never read the costs
        return cost, upper[cost != 0].sum(dtype=np.float64)
    return cost.astype(upper.dtype), ops.xp.where(cost != 0, upper, 0).sum(dtype=np.float64)


@fused()
def _ranges(most: Any, is_source: Array, is_sink: Array) -> tuple[Array, Array]:
    xp, zero = namespace(is_source), most.dtype.type(0)
    return xp.where(is_sink, -most, zero), xp.where(is_source, most, zero)
