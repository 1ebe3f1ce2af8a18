"""The max-flow problem, and its form as a min-cost flow."""

from collections.abc import Iterator
from dataclasses import KW_ONLY
from typing import Any, Self

import numpy as np
from numpy.typing import DTypeLike

from simdflow.arrays import Array, Operand, is_integer, is_traced, library, namespace, to_host
from simdflow.costs.family import Curve
from simdflow.costs.quadratic import Linear
from simdflow.errors import InputError
from simdflow.kernels.base import Backend
from simdflow.kernels.fusing import fused
from simdflow.kernels.layouts import index_dtype
from simdflow.kernels.rules import same
from simdflow.models.network import Network, as_vector
from simdflow.problems.arc_list import ArcList
from simdflow.problems.base import problem_kind
from simdflow.problems.fields import declare
from simdflow.problems.inputs import Given, as_numbers, require_count
from simdflow.problems.rules import Rule, nodes_named
from simdflow.records import assign
from simdflow.size import too_large

UNLIMITED = 1 << 62  # It stands for infinity in the range of a source or a sink, where capacities are integers.
TERMINALS = ("source", "sink")


@problem_kind
class MaxFlow(ArcList):
    """The data of a max-flow problem, validated.

    It shows its arguments as attributes. The arrays are the caller's, and are never changed.

    Parameters
    ----------
    tail, head, capacity, source, sink, num_nodes
        As in `max_flow`.
    labels : array, by node, optional
        Names for the nodes in messages and files.

    Raises
    ------
    InputError
        If the data are invalid. The message names the argument, the place and the cause.
    """

    TITLE = "a max-flow"
    is_max_flow = True

    tail: Operand = declare("ids", "arc")
    head: Operand = declare("ids", "arc")
    capacity: Operand = declare("amount", "arc", barred=(-np.inf,), if_negative="")
    source: Operand = declare("ids", "entry")
    sink: Operand = declare("ids", "entry")
    _: KW_ONLY
    num_nodes: Given = declare("setting", default=None)
    labels: Operand = declare("labels", "node", default=None)

    @classmethod
    def for_solve(cls, arguments: dict[str, Any]) -> Self:
        problem = super().for_solve(arguments)
        if problem.is_unread:
            assign(problem, num_nodes=problem._counted_nodes())
        return problem

    def take_arguments(self) -> None:
        super().take_arguments()
        for name in TERMINALS:
            ids = getattr(self, name)
            ids = sorted(ids, key=str) if isinstance(ids, set | frozenset) else ids
            assign(self, **{name: as_numbers(name, ids, "entry")})
        assign(self, num_nodes=self._counted_nodes())

    def _counted_nodes(self) -> int:
        if self.num_nodes is None and self.is_plain:
            return nodes_named(self.tail, self.head, self.source, self.sink)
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

    def category(self, curve: Curve) -> str:
        return "max flow"

    def network(self, ops: Backend, dtype: DTypeLike | None = None) -> Network:
        """Each unit that leaves the sources earns 1. Prices that prove a cut are 1 inside it, but 0 at the sources."""
        xp = ops.xp
        arcs = self.num_arcs
        tail, head = self.ends(ops)
        upper = as_vector(ops, self.capacity, arcs, dtype)
        is_source, is_sink = (self.terminal_mask(ops, name) for name in TERMINALS)
        cost, at_terminals = _cost_of_leaving(ops, tail, head, upper, is_source)
        # Beside an infinite range, long integers would be rounded. No terminal ships more than the sources' arcs carry.
        is_short = is_integer(upper) and float(at_terminals) < UNLIMITED / 2
        most = np.int64(UNLIMITED) if is_short else np.asarray(np.inf, dtype)[()]
        return Network(
            tail, head, cost, Linear(), xp.zeros(arcs, upper.dtype), upper, *_ranges(most, is_source, is_sink)
        )

    def terminal_mask(self, ops: Backend, name: str) -> Array:
        """The sources or the sinks, as a mask."""
        ids = ops.asarray(getattr(self, name), index_dtype(self.num_nodes)).reshape(-1)
        return _as_mask(ops, self.num_nodes, ids)

    def check_shapes(self) -> None:
        if cause := too_large(self.num_nodes, 0):
            raise InputError(f"num_nodes: by default the largest id sets it, and {cause}")
        super().check_shapes()
        for name in TERMINALS:
            if not np.size(getattr(self, name)):
                raise InputError(f"{name}: expected a node, or several, but there are none")
            if getattr(getattr(self, name), "dtype", None) == np.bool_:
                raise InputError(f"{name}: expected node ids, not a mask")

    def rules(self) -> Iterator[Rule]:
        yield from super().rules()
        is_staged = library(self.source, self.sink) == "jax"
        xp, fetch = (namespace(self.source, self.sink), same) if is_staged else (np, to_host)
        source, sink = xp.asarray(fetch(self.source)), xp.asarray(fetch(self.sink))
        yield Rule(xp.isin(sink, source), "entry", "sink: node {} is also a source", (sink,))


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
    xp = namespace(is_source)
    zero = most.dtype.type(0)
    return xp.where(is_sink, -most, zero), xp.where(is_source, most, zero)
