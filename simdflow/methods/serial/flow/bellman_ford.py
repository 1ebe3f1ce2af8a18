"""Lowers prices until no end with residual capacity has a negative reduced cost, or finds a negative cycle.

This is the Bellman-Ford method with Tarjan's subtree disassembly. Invariant: the nodes whose prices have fallen form a
forest of tight ends. When a price falls again, the node's subtree is out of date and leaves the forest. If the end that
lowered it starts in that subtree, it closes a negative cycle.
"""

from typing import NamedTuple

import numpy as np

from simdflow.answers import LIMIT, OPTIMAL, UNBOUNDED
from simdflow.kernels.numba.compiling import kernel, signed
from simdflow.methods.serial.flow.residual import INFINITE, OPEN, IntegerNetwork, Residual
from simdflow.methods.watch import Chunks

CONVERGED, UNFINISHED = -1, -2
CHUNK = 1 << 22  # ends scanned between looks at the clock


class Forest(NamedTuple):
    """A preorder list with depths, round an extra last node. Depth 0 marks a node that has left."""

    thread: np.ndarray
    reverse_thread: np.ndarray
    depth: np.ndarray
    parent_end: np.ndarray
    queue: np.ndarray
    queued: np.ndarray
    cursor: np.ndarray
    """Where the queue starts, and its length."""


def bellman_ford(
    residual: Residual, prices: np.ndarray, least_cap: int = 0, slack: int = 0, effort: float = np.inf
) -> Chunks[int | list[int]]:
    """Changes `prices` in place, over the ends with more than `least_cap`, each costlier by `slack`.

    Returns CONVERGED, the ends of a negative cycle, or UNFINISHED at a limit or after `effort` scans of an end.
    """
    nodes = prices.size
    ring = np.arange(nodes + 1, dtype=np.int32)
    depth = (ring < nodes).astype(np.int32)
    forest = Forest(
        np.roll(ring, -1), np.roll(ring, 1), depth, np.empty(nodes, np.int64), ring[:-1].copy(), np.ones(nodes, bool),
        np.array([0, nodes]),
    )  # fmt: skip
    while effort > 0 and (yield 1):
        closing = _lower(residual.first, residual.ends, prices, forest, least_cap, slack, int(min(effort, CHUNK)))
        if closing != UNFINISHED:
            return CONVERGED if closing == CONVERGED else _cycle(residual.ends, forest.parent_end, closing)
        effort -= CHUNK
    return UNFINISHED


class OpenEnds:
    """The ends with infinite residual capacity. They are sorted by node only if two plain passes do not settle them."""

    def __init__(self, network: IntegerNetwork) -> None:
        self.network = network
        self.exist = bool(network.upper.max(initial=0) > OPEN or network.lower.min(initial=0) < -OPEN)
        self.sorted: Residual | None = None

    def suit(self, prices: np.ndarray) -> Chunks[tuple[int, np.ndarray | None]]:
        """Lowers prices until none is negative, or returns UNBOUNDED and a direction."""
        network = self.network
        prices -= prices.min(initial=INFINITE)
        if not self.exist:
            return OPTIMAL, None
        if self.sorted is None:
            if _converges_in_two_passes(network, trial := prices.copy()):
                prices[:] = trial
                return OPTIMAL, None
            arcs = np.flatnonzero((network.upper > OPEN) | (network.lower < -OPEN))
            self.sorted = Residual.of(network, np.clip(0, network.lower, network.upper), arcs)
        cycle = yield from bellman_ford(self.sorted, prices, least_cap=OPEN)
        if not isinstance(cycle, list):
            return LIMIT if cycle == UNFINISHED else OPTIMAL, None
        direction, (members, signs) = np.zeros(network.tail.size, np.int64), self.sorted.arcs_of(np.array(cycle))
        direction[members] = signs
        return UNBOUNDED, direction


@kernel
def _converges_in_two_passes(network: IntegerNetwork, prices: np.ndarray) -> bool:
    """Two passes are enough in a transport problem, where no path has two such ends."""
    tail, head, cost, lower, upper, _ = network
    for turn in range(2):
        for arc in range(np.uint64(tail.size)):
            reduced = cost[arc] + prices[head[arc]] - prices[tail[arc]]
            if (upper[arc] > OPEN and reduced < 0) or (lower[arc] < -OPEN and reduced > 0):
                node = tail[arc] if reduced < 0 else head[arc]
                if turn or prices[node] - abs(reduced) < -OPEN:
                    return False
                prices[node] -= abs(reduced)
    return True


def _cycle(ends: np.ndarray, parent_end: np.ndarray, closing: int) -> list[int]:
    other, cycle = ends["other"], [closing]
    start = other[ends["mate"][closing]]
    while other[cycle[-1]] != start:
        cycle.append(int(parent_end[other[cycle[-1]]]))
    return cycle


@kernel
def _lower(
    first: np.ndarray, ends: np.ndarray, prices: np.ndarray, forest: Forest, least_cap: int, slack: int, effort: int
) -> int:
    thread, reverse_thread, depth, parent_end, queue, queued, cursor = forest
    front, waiting, nodes = cursor[0], cursor[1], prices.size
    while waiting > 0 and effort > 0:
        node = queue[front]
        front, waiting = front + 1 if front + 1 < nodes else 0, waiting - 1
        queued[node] = False
        if depth[node] == 0:
            continue
        effort -= 1 + first[node + 1] - first[node]
        for position in range(first[node], first[node + 1]):
            end = ends[position]
            child, price = np.int32(end.other), prices[node] - end.cost + slack
            if end.span - end.residual_cap <= least_cap or price >= prices[child]:
                continue
            if child == node:
                return signed(end.mate)
            if depth[child] > 0:
                below = thread[child]
                while depth[below] > depth[child]:
                    if below == node:
                        return signed(end.mate)
                    depth[below] = 0
                    below = thread[below]
                thread[reverse_thread[child]], reverse_thread[below] = below, reverse_thread[child]
            prices[child], parent_end[child], depth[child] = price, end.mate, depth[node] + 1
            thread[child], reverse_thread[child] = thread[node], node
            reverse_thread[thread[node]] = child
            thread[node] = child
            if not queued[child]:
                queued[child] = True
                queue[front + waiting if front + waiting < nodes else front + waiting - nodes] = child
                waiting += 1
    cursor[0], cursor[1] = front, waiting
    return CONVERGED if waiting == 0 else UNFINISHED
