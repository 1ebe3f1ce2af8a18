"""One phase of an ε-scaling method on a residual network: moves every surplus to a deficit.

Invariant: every end with residual capacity has a reduced cost of at least -ε. The method serves a queue of nodes;
between its turns, prices rise globally, as in Goldberg's cost scaling codes, which also finds a surplus that is
stranded.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from simdflow.answers import INFEASIBLE, LIMIT, OPTIMAL
from simdflow.kernels import effort
from simdflow.kernels.numba.compiling import helper, kernel
from simdflow.methods.serial.flow.residual import GAVE_UP, INFINITE, Residual
from simdflow.methods.watch import Chunks, Watch

RISES_A_NODE = 2.0  # between global updates
CHUNK = 1 << 18  # ends scanned between looks at the clock
WORK_A_SCAN, WORK_A_RISE = 4.5, 55  # counted for a race
HIGHEST_PRICE = 1 << 61
NONE, UNREACHED = -1, (1 << 31) - 1
STUCK = -2  # a surplus sits at a node with no end that has residual capacity


class Nodes(NamedTuple):
    prices: np.ndarray
    surplus: np.ndarray
    current: np.ndarray
    """No earlier end of the node is negative."""
    queue: np.ndarray
    queued: np.ndarray
    cursor: np.ndarray
    """Where the queue starts, its length, and the price rises and the ends scanned in the last call."""

    @classmethod
    def of(cls, residual: Residual, prices: np.ndarray, surplus: np.ndarray) -> "Nodes":
        queued = surplus > 0
        active = np.flatnonzero(queued)
        queue = np.empty(prices.size, np.uint32)
        queue[: active.size] = active
        return cls(prices, surplus, residual.first[:-1].copy(), queue, queued, np.array([0, active.size, 0, 0]))


Server = Callable[[int], int]
"""Serves the queue for at most this many price rises. Returns LIMIT, STUCK or GAVE_UP."""
Mover = Callable[[Residual, Nodes, int], Server]
"""Makes a method's server for one phase, given ε."""


class Buckets(NamedTuple):
    """Doubly linked lists of the nodes at each distance."""

    rank: np.ndarray
    front: np.ndarray
    after: np.ndarray
    before: np.ndarray


def discharge(
    mover: Mover, residual: Residual, prices: np.ndarray, surplus: np.ndarray, epsilon: int, watch: Watch,
    most_rises: float,
) -> Chunks[tuple[int, np.ndarray | None]]:  # fmt: skip
    """Returns OPTIMAL once no surplus is left, or INFEASIBLE and a cut of these arcs. ε is a power of two."""
    count, (first, ends, _, _) = prices.size, residual
    nodes = Nodes.of(residual, prices, surplus)
    links = (np.empty(count, np.int32) for _ in range(2))
    buckets = Buckets(np.empty(count, np.int32), np.full(count + 1024, NONE, np.int32), *links)
    serve, interval = mover(residual, nodes, epsilon), int(RISES_A_NODE * count) + 16
    until_update, deadline = interval // 4, watch.iterations + most_rises
    slowdown = effort.slowdown(5 * count + ends.size // 8)
    while nodes.cursor[1]:
        if until_update <= 0:
            effort.spend(slowdown * (WORK_A_SCAN * ends.size + WORK_A_RISE * count))
            if not _update_prices(first, ends, nodes, buckets, epsilon.bit_length() - 1):
                return INFEASIBLE, buckets.rank == UNREACHED
            if prices.max() > HIGHEST_PRICE:
                return GAVE_UP, None
            until_update = interval
        if watch.iterations > deadline or not (budget := (yield until_update)):
            return LIMIT, None
        status = serve(budget)
        watch.iterations += int(nodes.cursor[2])
        effort.spend(slowdown * (WORK_A_SCAN * int(nodes.cursor[3]) + WORK_A_RISE * int(nodes.cursor[2])))
        until_update = 0 if status == STUCK else until_update - int(nodes.cursor[2])
        if status == GAVE_UP:
            return GAVE_UP, None
    return OPTIMAL, None


@helper
def enqueue(nodes: Nodes, place: int, node: int) -> int:
    """1 if the node has a surplus and joins the queue at this place, counted round it; else 0."""
    if nodes.surplus[node] <= 0 or nodes.queued[node]:
        return 0
    nodes.queued[node] = True
    nodes.queue[place if place < nodes.queue.size else place - nodes.queue.size] = node
    return 1


@helper
def _file(buckets: Buckets, node: int, distance: int) -> None:
    rank, front, after, before = buckets
    if rank[node] != UNREACHED:
        if before[node] != NONE:
            after[np.uint32(before[node])] = after[node]
        else:
            front[np.uint32(rank[node])] = after[node]
        if after[node] != NONE:
            before[np.uint32(after[node])] = before[node]
    rank[node], after[node], before[node] = distance, front[distance], NONE
    if front[distance] != NONE:
        before[np.uint32(front[distance])] = node
    front[distance] = node


@kernel
def _update_prices(first: np.ndarray, ends: np.ndarray, nodes: Nodes, buckets: Buckets, shift: int) -> bool:
    """Raises each price by its distance to a deficit, in whole ε. False if some surplus can reach none."""
    prices, surplus, (rank, front, after, before) = nodes.prices, nodes.surplus, buckets
    unserved = 0
    for node in range(np.uint32(prices.size)):
        rank[node] = UNREACHED
        unserved += surplus[node] > 0
        if surplus[node] < 0:
            _file(buckets, np.uint32(node), 0)
    distance, farthest, beyond = 0, 0, INFINITE
    while distance <= farthest and unserved > 0:
        if front[distance] == NONE:
            distance += 1
            continue
        reached = np.uint32(front[distance])
        front[distance] = after[reached]
        if after[reached] != NONE:
            before[np.uint32(after[reached])] = NONE
        unserved -= surplus[reached] > 0
        for position in range(first[reached], first[reached + np.uint64(1)]):
            end = ends[position]
            via = distance + max(((prices[reached] - end.cost - prices[end.other]) >> shift) + 1, 0)
            if (end.residual_cap < end.span) & (via < rank[end.other]) & (via < front.size):
                _file(buckets, end.other, via)
                farthest = max(farthest, via)
    for emptied in range(farthest + 1):
        front[emptied] = NONE
    if unserved > 0:  # look for ends too long for the buckets
        for end in ends:
            near = ends[end.mate].other
            if (rank[near] != UNREACHED) & (rank[end.other] == UNREACHED) & (end.residual_cap < end.span):
                beyond = min(beyond, rank[near] + ((prices[near] - end.cost - prices[end.other]) >> shift) + 1)
        if beyond == INFINITE:
            return False
        distance = beyond
    most = min(distance, (INFINITE >> 1) >> shift)
    for node in range(np.uint32(prices.size)):
        prices[node] += (most if rank[node] == UNREACHED else min(rank[node], most)) << shift
        nodes.current[node] = first[node]
    return True
