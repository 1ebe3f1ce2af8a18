"""A basis among some arcs, and the circulations that each of the others makes with it.

Earlier arcs are preferred for the basis. Superbasic arcs whose circulations share no arc lie in different blocks.
"""

from typing import NamedTuple

import numpy as np

from simdflow.kernels.numba.compiling import helper, kernel, signed
from simdflow.methods.serial.gains import quasi_trees
from simdflow.methods.serial.gains.quasi_trees import NONE, Columns, Forest, Route


class Basis(NamedTuple):
    order: np.ndarray
    """The nodes, each after its parent."""
    parent: np.ndarray
    arc: np.ndarray
    """By node: to its parent, or -1."""
    sign: np.ndarray
    """1 if that arc points up."""
    depth: np.ndarray


class Cycles:
    """Without gains the basis is a forest. `diagonal` holds the curvature of each superbasic arc's circulation."""

    def __init__(self, tail: np.ndarray, head: np.ndarray, nodes: int, curvature: np.ndarray) -> None:
        self.ends, is_basic = (tail.astype(np.uint32), head.astype(np.uint32)), np.empty(tail.size, bool)
        join(*self.ends, np.arange(tail.size), np.arange(nodes), is_basic)
        self.basis, self.scratch = Basis._make(np.full((5, nodes), -1)), np.empty(nodes)
        _root(*self.ends, is_basic, np.zeros((2, nodes), np.int64), self.basis)
        self.superbasic, self.block, diagonal = np.flatnonzero(~is_basic), np.arange(tail.size), curvature.copy()
        _trace_cycles(*self.ends, is_basic, curvature, self.basis, self.block, diagonal)
        self.diagonal = diagonal[self.superbasic]

    def circulation(self, changes: np.ndarray) -> np.ndarray:
        """By arc, for these changes on the superbasic ones."""
        way = np.zeros(self.block.size)
        _close_cycles(*self.ends, self.superbasic, changes, self.basis, self.scratch, way)
        return way

    def rates(self, slopes: np.ndarray) -> np.ndarray:
        """Along each superbasic arc's circulation."""
        _tree_prices(slopes, self.basis, self.scratch)
        tail, head = (self.scratch[end[self.superbasic]] for end in self.ends)
        return slopes[self.superbasic] - (tail - head)


class GainCycles:
    """The cycles of a basis of quasi-trees."""

    def __init__(self, tail: np.ndarray, head: np.ndarray, nodes: int, curvature: np.ndarray, gain: np.ndarray) -> None:
        self.columns, self.order = Columns.of(tail, head, gain, nodes), np.empty(nodes + 1, np.int32)
        self.forest, self.block = quasi_trees.grown(self.columns, nodes, np.arange(tail.size)), np.arange(tail.size)
        self.superbasic = np.setdiff1d(self.block, self.forest.arc)
        self.diagonal = curvature[self.superbasic]
        _trace_routes(
            self.columns, self.forest, Route.blank(nodes), self.superbasic, curvature, self.block, self.diagonal
        )

    def circulation(self, changes: np.ndarray) -> np.ndarray:
        way = np.zeros(self.columns.cost.size)
        way[self.superbasic] = changes
        _absorb(self.columns, self.forest, self.superbasic, self.order, np.zeros(self.forest.arc.size), way)
        return way[: self.block.size]

    def rates(self, slopes: np.ndarray) -> np.ndarray:
        self.columns.cost[: slopes.size] = slopes
        quasi_trees.reprice_all(self.columns, self.forest, self.order)
        tail, head, gain, cost = (values[self.superbasic] for values in self.columns)
        return cost - (self.forest.prices[tail] - gain * self.forest.prices[head])


@helper
def _find(part: np.ndarray, item: int) -> int:
    while part[item] != item:
        part[item] = part[part[item]]
        item = part[item]
    return item


@kernel
def join(tail: np.ndarray, head: np.ndarray, arcs: np.ndarray, part: np.ndarray, joins: np.ndarray) -> None:
    """Kruskal's method. Leaves in `part` each node's component."""
    for k in range(arcs.size):
        one, other = _find(part, np.int64(tail[arcs[k]])), _find(part, np.int64(head[arcs[k]]))
        part[one], joins[k] = other, one != other
    for node in range(part.size):
        part[node] = _find(part, node)


@kernel
def _root(tail: np.ndarray, head: np.ndarray, is_basic: np.ndarray, sums: np.ndarray, basis: Basis) -> None:
    """Peels the leaves. A node's last arc is the exclusive or of those that it has left."""
    degree, last, left = sums[0], sums[1], basis.order.size
    for arc in range(tail.size):
        for node in (tail[arc], head[arc]):
            degree[node] += is_basic[arc]
            last[node] ^= arc * is_basic[arc]
    for start in range(degree.size):
        node = start
        while degree[node] == 1:
            arc, left = last[node], left - 1
            parent = node ^ np.int64(tail[arc] ^ head[arc])
            basis.order[left], basis.parent[node], basis.arc[node] = node, parent, arc
            basis.sign[node], degree[node], degree[parent] = 1 if tail[arc] == node else -1, 0, degree[parent] - 1
            last[parent] ^= arc
            node = parent
    for node in range(degree.size):
        if basis.arc[node] < 0:
            left -= 1
            basis.order[left] = node
    for node in basis.order:
        basis.depth[node] = 0 if basis.arc[node] < 0 else basis.depth[basis.parent[node]] + 1


@kernel
def _trace_cycles(
    tail: np.ndarray, head: np.ndarray, is_basic: np.ndarray, curvature: np.ndarray, basis: Basis, block: np.ndarray,
    diagonal: np.ndarray,
) -> None:  # fmt: skip
    """Finds each arc's block, and the curvature of each superbasic arc's cycle."""
    for arc in range(tail.size):
        one, other = np.int64(tail[arc]), np.int64(head[arc])
        while one != other and not is_basic[arc]:
            if basis.depth[one] < basis.depth[other]:
                one, other = other, one
            diagonal[arc] += curvature[basis.arc[one]]
            block[_find(block, arc)] = _find(block, basis.arc[one])
            one = basis.parent[one]
    for arc in range(tail.size):
        block[arc] = _find(block, arc)


@kernel
def _close_cycles(
    tail: np.ndarray, head: np.ndarray, superbasic: np.ndarray, changes: np.ndarray, basis: Basis, surplus: np.ndarray,
    way: np.ndarray,
) -> None:  # fmt: skip
    surplus[:] = 0
    for k in range(superbasic.size):
        way[superbasic[k]] = changes[k]
        if tail[superbasic[k]] != head[superbasic[k]]:
            surplus[tail[superbasic[k]]] -= changes[k]
            surplus[head[superbasic[k]]] += changes[k]
    for node in basis.order[::-1]:
        if basis.arc[node] >= 0:
            way[basis.arc[node]] = basis.sign[node] * surplus[node]
            surplus[basis.parent[node]] += surplus[node]


@kernel
def _tree_prices(slopes: np.ndarray, basis: Basis, prices: np.ndarray) -> None:
    for node in basis.order:
        arc = basis.arc[node]
        prices[node] = 0 if arc < 0 else prices[basis.parent[node]] + basis.sign[node] * slopes[arc]


@kernel
def _trace_routes(
    columns: Columns, forest: Forest, route: Route, superbasic: np.ndarray, curvature: np.ndarray, block: np.ndarray,
    diagonal: np.ndarray,
) -> None:  # fmt: skip
    for k in range(superbasic.size):
        count, _ = quasi_trees.traced(columns, forest, route, superbasic[k], 1.0)
        for node in route.nodes[:count]:
            if forest.arc[node] < block.size:
                diagonal[k] += curvature[forest.arc[node]] * (route.sent[node, 0] * forest.unit[node]) ** 2
                block[_find(block, superbasic[k])] = _find(block, signed(forest.arc[node]))
        quasi_trees.forget(route, count)
    for arc in range(block.size):
        block[arc] = _find(block, arc)


@kernel
def _absorb(
    columns: Columns, forest: Forest, superbasic: np.ndarray, order: np.ndarray, surplus: np.ndarray, way: np.ndarray
) -> None:
    for arc in superbasic:
        tail, head = signed(columns.tail[arc]), signed(columns.head[arc])
        surplus[tail] -= way[arc] * quasi_trees.coefficient(columns, arc, tail)
        surplus[head] += way[arc] * columns.gain[arc] * (tail != head)
    place = quasi_trees.order_nodes(forest, order)
    for node in order[:place]:
        way[forest.arc[node]] = surplus[node] * forest.unit[node]
        surplus[forest.parent[node]] += surplus[node] * forest.ratio[node]
    while order[place] != NONE:
        start = at = signed(order[place])
        amount, place = quasi_trees.round_cycle(forest, surplus, start), place + 1
        while True:
            way[forest.arc[at]] = amount * forest.unit[at]
            amount, at = amount * forest.ratio[at] + surplus[forest.parent[at]], signed(forest.parent[at])
            if at == start:
                break
