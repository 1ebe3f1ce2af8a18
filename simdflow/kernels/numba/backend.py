"""The Numba back end: each rule is printed into a hand-written loop, which runs on our threads."""

import math
from typing import Any

import numba
import numpy as np

from simdflow.kernels import effort
from simdflow.kernels.base import Backend
from simdflow.kernels.fused import is_opaque, unpack
from simdflow.kernels.laplacian import Iterate, Preconditioned, System
from simdflow.kernels.layouts import FusedUpdate, How, Layout, Rule, index_dtype
from simdflow.kernels.numba import bidding, laplacian_solver, matrix_sweeps, vector_sweeps
from simdflow.kernels.numba.compiling import kernel
from simdflow.kernels.numba.contraction import Contracted
from simdflow.kernels.numba.direct_solver import Direct
from simdflow.kernels.numba.threads import spread
from simdflow.kernels.numba.tiles import tiled_order
from simdflow.kernels.numba.vector_sweeps import SHARD, SHARDS_A_THREAD
from simdflow.kernels.numpy_backend import HostBackend, NumpyBackend
from simdflow.kernels.operands import Matrix

WORK_A_SWEEP, WORK_AN_OPERAND = 4e4, 0.55  # counted for a race
FEW_NODES = 512
TREE_LIKE = 6  # arcs a node. With gains, merging can stall where a factor is only slower


def _count(values: list[Any], shape: tuple[int, ...]) -> None:
    effort.spend(WORK_A_SWEEP + WORK_AN_OPERAND * len(values) * math.prod(shape))


def _sweep(kind: str, rule: Rule, how: How, layout: Layout | None, operands: tuple[Any, ...]) -> Any:
    kinds, values, shape = unpack(operands)
    _count(values, shape)
    if is_opaque(kinds.structure):
        plain = NumpyBackend()
        if kind in ("map", "total"):
            return plain.map(rule, *operands) if kind == "map" else plain.total(rule, *operands, how=how)
        assert layout is not None
        return plain.scan(rule, layout, *operands) if kind == "scan" else plain.reduce(rule, layout, *operands, how=how)
    if len(shape) == 2:
        return matrix_sweeps.sweep(kind, rule, how, kinds, values, shape)
    return vector_sweeps.sweep(kind, rule, how, layout, kinds, values, shape[0])


@kernel
def _carry_across_shards(first: np.ndarray, node: np.ndarray, running: np.ndarray) -> None:
    for low in range(SHARD, running.size, SHARD):
        for i in range(low, min(first[node[low - 1] + 1], low + SHARD)):
            running[i] += running[low - 1]


@kernel
def _scatter_min(result: np.ndarray, index: np.ndarray, values: np.ndarray) -> None:
    for i in range(index.size):
        result[index[i]] = min(result[index[i]], values[i])


@kernel
def _add_outflow(tail: np.ndarray, head: np.ndarray, flow: np.ndarray, outflow: np.ndarray) -> None:
    for arc in range(np.uint64(flow.size)):
        outflow[np.uint32(tail[arc])] += flow[arc]
        outflow[np.uint32(head[arc])] -= flow[arc]


@kernel
def _add_to_parents(entered: np.ndarray, parent: np.ndarray, sums: np.ndarray) -> None:
    """Going back along a forest's tour, each node comes after all its children."""
    for node in entered[::-1]:
        if node >= 0 and parent[node] != node:
            sums[parent[node]] += sums[node]


@kernel
def _counting_sort(cursor: np.ndarray, place: np.ndarray, layout: Layout) -> None:
    first, node, other, arc, sign, mate, tail, head = layout
    for e in range(tail.size):
        cursor[tail[e]] += 1
        cursor[head[e]] += 1
    first[0] = 0
    for i in range(cursor.size):
        first[i + 1] = first[i] + cursor[i]
        cursor[i] = first[i]
        for end in range(first[i], first[i + 1]):
            node[end] = i
    for e in range(tail.size):
        place[e] = cursor[tail[e]]
        cursor[tail[e]] += 1
    for e in range(tail.size):
        out, back = place[e], cursor[head[e]]
        cursor[head[e]] += 1
        other[out], arc[out], sign[out], mate[out] = head[e], e, 1, back
        other[back], arc[back], sign[back], mate[back] = tail[e], e, -1, out


@kernel
def _best_two_in_grid(
    cost: np.ndarray, chosen: np.ndarray, prices: np.ndarray, found: tuple[np.ndarray, ...], start: int, stop: int
) -> None:
    for bid in range(start, stop):
        member, k = divmod(bid, chosen.shape[1])
        least, place, second = np.inf, 0, np.inf
        for j in range(prices.shape[1] if chosen[member, k] >= 0 else 0):
            value = cost[member, chosen[member, k], j] + prices[member, j]
            if value < second:
                least, place, second = min(value, least), j if value < least else place, max(value, least)
        found[0][member, k], found[1][member, k], found[2][member, k] = least, place, second


class NumbaBackend(HostBackend):
    name, favours_serial = "numba", True

    def _map(self, rule: Rule, *operands: Any) -> Any:
        return _sweep("map", rule, "sum", None, operands)

    def _total(self, rule: Rule, *operands: Any, how: How = "sum") -> Any:
        return _sweep("total", rule, how, None, operands)

    def reduce(self, rule: Rule, layout: Layout, *operands: Any, how: How = "sum") -> Any:
        return _sweep("reduce", rule, how, layout, operands)

    def scan(self, rule: Rule, layout: Layout, *operands: Any) -> np.ndarray:
        running = _sweep("scan", rule, "sum", layout, operands)
        if running.size > SHARD:
            _carry_across_shards(layout.first, layout.node, running)
        return running

    def _to_nodes(self, rule: Rule, layout: Layout | Matrix, *operands: Any, how: How = "sum") -> Any:
        kinds, values, shape = unpack(operands)
        if is_opaque(kinds.structure):
            return NumpyBackend().to_nodes(rule, layout, *operands, how=how)
        if isinstance(layout, Matrix):
            return _sweep("nodes", rule, how, None, operands)
        if shape != layout.tail.shape:
            raise ValueError("a sweep to the nodes needs one entry for each arc")
        _count(values, shape)
        return vector_sweeps.to_nodes(rule, how, layout, kinds, values)

    def _fused_update(
        self, rules: FusedUpdate, layout: Layout | Matrix, operands: tuple[Any, ...], by_node: tuple[Any, ...]
    ) -> Any:
        if isinstance(layout, Matrix):
            return matrix_sweeps.fused_update(rules, layout, operands, by_node)
        return super()._fused_update(rules, layout, operands, by_node)

    def preconditioned(self, layout: Layout, weight: Any, ground: Any, gain: Any, last: Any = None) -> Any:
        if last is None or type(last) is Preconditioned:  # The first step decides whether the factor is sparse.
            last = Direct.planned(layout)
        if type(last) is Direct:
            return last.renewed(weight, ground, gain)
        if weight.itemsize == 8 and gain is not None and _suits_factor(layout):
            return laplacian_solver.Factored.of(layout, weight, ground, gain)
        if layout.tail.dtype == np.int32:
            return Contracted.of(layout, weight, ground, gain)
        return super().preconditioned(layout, weight, ground, gain)

    def solve_laplacian(self, system: System, iterate: Iterate, may_factor: bool) -> Iterate:
        if type(system.layout) is Matrix and system.layout.is_computed:
            return super().solve_laplacian(system, iterate, may_factor)
        return laplacian_solver.iterated(self, system, iterate, may_factor)

    def scatter_min(self, target: np.ndarray, index: np.ndarray, values: np.ndarray) -> np.ndarray:
        result = target.copy()
        _scatter_min(result, index, values)
        return result

    def outflow(self, tail: np.ndarray, head: np.ndarray, flow: np.ndarray, nodes: int) -> np.ndarray:
        _add_outflow(tail, head, flow, outflow := np.zeros(nodes, flow.dtype))
        return outflow

    def best_two_in_grid(self, cost: np.ndarray, axis: int, chosen: np.ndarray, prices: np.ndarray) -> Any:
        found = tuple(np.empty(chosen.shape, dtype) for dtype in (prices.dtype, np.int32, prices.dtype))
        given = cost.swapaxes(1, 2) if axis else cost, np.ascontiguousarray(chosen), np.ascontiguousarray(prices)
        least = 1 + SHARD * SHARDS_A_THREAD // prices.shape[1]
        spread(lambda *run: _best_two_in_grid(*given, found, *run), chosen.size, least)
        return found

    def hand_written(self, step: str) -> Any:
        return {"bid": bidding.bid, "subtree_sums": _add_to_parents}.get(step)

    def layout(self, tail: np.ndarray, head: np.ndarray, num_nodes: int) -> Layout:
        dtype = index_dtype(2 * tail.size, num_nodes + 1)
        node, other, arc, mate = np.empty((4, 2 * tail.size), dtype)
        ends = self.asarray(tail, dtype), self.asarray(head, dtype)
        layout = Layout(np.empty(num_nodes + 1, dtype), node, other, arc, np.empty(node.size, np.int8), mate, *ends)
        _counting_sort(np.zeros(num_nodes, dtype), np.empty(tail.size, dtype), layout)
        return layout

    def arc_order(self, tail: np.ndarray, head: np.ndarray, num_nodes: int) -> np.ndarray | None:
        return tiled_order(tail, head, num_nodes)

    def describe(self) -> str:
        return f"{numba.__version__}, devices: cpu"


def load() -> Backend:
    return NumbaBackend()


def _suits_factor(layout: Layout) -> bool:
    """Whether an approximate factor beats merging nodes, with gains. It fills in if the network is far from a tree."""
    nodes = layout.first.size - 1
    # Merging suits only equal prices, and gains make them differ. Loops add no fill, and nor does a hub.
    filling = np.count_nonzero(layout.tail != layout.head) - np.diff(layout.first).max(initial=0)
    return nodes <= FEW_NODES or bool(filling < TREE_LIKE * nodes)
