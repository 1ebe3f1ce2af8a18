"""One phase of serial ε-relaxation on a residual network: moves every surplus to a deficit.

Invariant: every end with room has a reduced cost of at least -ε, and the negative ones form no cycle.
Sources: the up iteration of Bertsekas, "Distributed Relaxation Methods for Linear Network Flow Problems";
partial augmentation and global price updates as in Goldberg's cost scaling codes.
"""

from typing import NamedTuple

import numpy as np

from simdflow.kernels.compiling import helper, kernel
from simdflow.methods.serial.residual import GAVE_UP, INFINITE, Residual
from simdflow.methods.watch import Watch
from simdflow.solution import INFEASIBLE, LIMIT, OPTIMAL

PATH = 4  # arcs that a surplus looks ahead before it moves
RISES_A_NODE = 2.0  # between global updates
CHUNK = 1 << 23  # ends scanned between looks at the clock
HIGHEST_PRICE = 1 << 61
NONE, UNREACHED = -1, (1 << 31) - 1
STUCK = -2  # a surplus sits at a node with no end that has room


class Nodes(NamedTuple):
    prices: np.ndarray
    surplus: np.ndarray
    current: np.ndarray
    """No earlier end of the node is negative."""
    queue: np.ndarray
    queued: np.ndarray
    cursor: np.ndarray
    """Where the queue starts, its length, and the price rises of the last call."""


class Buckets(NamedTuple):
    """Doubly linked lists of the nodes at each distance."""

    rank: np.ndarray
    front: np.ndarray
    after: np.ndarray
    before: np.ndarray


def discharge(
    residual: Residual, prices: np.ndarray, surplus: np.ndarray, epsilon: int, watch: Watch, most_rises: float
) -> tuple[int, np.ndarray | None]:
    """Returns OPTIMAL once no surplus is left, or INFEASIBLE and a cut of these arcs. ε is a power of two."""
    count, (first, ends, _, _) = prices.size, residual
    queued = surplus > 0
    active = np.flatnonzero(queued)
    queue = np.empty(count, np.uint32)
    queue[: active.size] = active
    nodes = Nodes(prices, surplus, first[:-1].copy(), queue, queued, np.array([0, active.size, 0]))
    links = (np.empty(count, np.int32) for _ in range(2))
    buckets = Buckets(np.empty(count, np.int32), np.full(count + 1024, NONE, np.int32), *links)
    path, interval = np.empty((2, PATH + 1), np.uint32), int(RISES_A_NODE * count) + 16
    until_update, deadline = interval // 4, watch.iterations + most_rises
    while nodes.cursor[1]:
        if until_update <= 0:
            if not _update_prices(first, ends, nodes, buckets, epsilon.bit_length() - 1):
                return INFEASIBLE, buckets.rank == UNREACHED
            if prices.max() > HIGHEST_PRICE:
                return GAVE_UP, None
            until_update = interval
        if watch.iterations > deadline or not (budget := watch.budget(until_update)):
            return LIMIT, None
        status = _push(first, ends, nodes, path[0], path[1], epsilon, budget)
        watch.iterations += int(nodes.cursor[2])
        until_update = 0 if status == STUCK else until_update - int(nodes.cursor[2])
        if status == GAVE_UP:
            return GAVE_UP, None
    return OPTIMAL, None


@kernel
def _push(
    first: np.ndarray, ends: np.ndarray, nodes: Nodes, path: np.ndarray, visited: np.ndarray, epsilon: int, budget: int
) -> int:
    """Serves the queue, first in first out, until it is empty or `budget` prices have risen."""
    prices, surplus, current, queue, queued, cursor = nodes
    count, front, waiting, rises, effort, status, one = prices.size, cursor[0], cursor[1], 0, 0, LIMIT, np.uint64(1)
    while waiting > 0 and rises < budget and effort < CHUNK and status == LIMIT:
        start = node = visited[0] = queue[front]
        length = 0
        while length < PATH and surplus[start] > 0 and surplus[node] >= 0 and rises < budget:
            price, cheapest, stop = prices[node], 2 * INFINITE, np.uint64(first[node + one])
            position = np.uint64(current[node])
            while position < stop:
                end = ends[position]
                offer = end.cost + prices[end.other] if end.room > 0 else 2 * INFINITE
                if offer < price:
                    break
                cheapest = min(cheapest, offer)
                position += one
            if position < stop:
                current[node] = path[length] = position
                length += 1
                node = visited[length] = ends[position].other
                continue

            for earlier in range(first[node], current[node]):
                end = ends[earlier]
                cheapest = min(cheapest, end.cost + prices[end.other] if end.room > 0 else 2 * INFINITE)
            if length > 0:  # the way back counts, or a dead end would have no price
                cheapest = min(cheapest, prices[visited[length - 1]] - ends[path[length - 1]].cost)
            if cheapest > HIGHEST_PRICE:
                status = STUCK if cheapest == 2 * INFINITE else GAVE_UP
                break
            prices[node], current[node] = cheapest + epsilon, first[node]
            rises += 1
            effort += np.int64(stop) - first[node]
            if length > 0:
                length -= 1
                node = visited[length]

        for step in range(length):
            end, giver, taker = ends[path[step]], visited[step], visited[step + 1]
            amount = min(end.room, surplus[giver])
            end.room -= amount
            ends[end.mate].room += amount
            surplus[giver] -= amount
            surplus[taker] += amount
        for step in range(1, length + 1):
            node = visited[step]
            if surplus[node] > 0 and not queued[node]:
                queued[node] = True
                queue[front + waiting if front + waiting < count else front + waiting - count] = node
                waiting += 1
        effort += 4
        if surplus[start] <= 0:
            queued[start] = False
            front, waiting = front + 1 if front + 1 < count else 0, waiting - 1
    cursor[0], cursor[1], cursor[2] = front, waiting, rises
    return status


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
            if (end.room < end.span) & (via < rank[end.other]) & (via < front.size):
                _file(buckets, end.other, via)
                farthest = max(farthest, via)
    for emptied in range(farthest + 1):
        front[emptied] = NONE
    if unserved > 0:  # look for ends too long for the buckets
        for end in ends:
            near = ends[end.mate].other
            if (rank[near] != UNREACHED) & (rank[end.other] == UNREACHED) & (end.room < end.span):
                beyond = min(beyond, rank[near] + ((prices[near] - end.cost - prices[end.other]) >> shift) + 1)
        if beyond == INFINITE:
            return False
        distance = beyond
    most = min(distance, (INFINITE >> 1) >> shift)
    for node in range(np.uint32(prices.size)):
        prices[node] += (most if rank[node] == UNREACHED else min(rank[node], most)) << shift
        nodes.current[node] = first[node]
    return True
