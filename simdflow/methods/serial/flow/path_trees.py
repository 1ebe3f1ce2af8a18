"""Successive shortest paths that keep their search tree, so that one search serves every deficit that it can feed.

Source: Wang, Wang, Wang, Wu and Yu, "muSSP: Efficient Min-cost Flow Algorithm for Multi-object Tracking", for the idea.

Invariant: no arc that can take more flow has a negative reduced cost, and none that can take less has a positive one.
Sending flow along the tree leaves its distances valid as prices, so Dijkstra's method goes on after each augmentation.
A deficit whose way in is full is not settled, and may be reached again by the next best arc.

Few arcs ever carry flow, so only the arcs out of each node are sorted. Those that can give flow back are linked to
their heads as they come into use.
"""

from typing import NamedTuple

import numpy as np

from simdflow.answers import OPTIMAL
from simdflow.kernels import effort
from simdflow.kernels.numba.compiling import helper, kernel, routine, signed
from simdflow.methods.serial.flow.residual import GAVE_UP, INFINITE, OPEN, IntegerNetwork
from simdflow.methods.serial.heap import drop_least, push
from simdflow.methods.watch import Chunks, Watch

CHUNK = 1 << 18  # arcs scanned between looks at the clock
WORK_A_SCAN, WORK_AN_ARC = 14, 25  # counted for a race
PASSES = 96  # over the network, earned as the surplus is shipped. The last paths are the longest, and earn more
RACING_PASSES = 12  # the same in a race, where ε-relaxation ends in the time of about fifty
SETTLED = -INFINITE
NONE, UNLINKED = -1, -2
NEXT_SOURCE, EFFORT, SENT, SEARCHES = range(4)

OUT = np.dtype([("head", "u4"), ("arc", "u4"), ("cost", "i8")], align=True)
# A way in is twice an arc, plus 1 if it is crossed backwards. `back` starts the node's list of arcs in use.
NODE = np.dtype([("price", "i8"), ("distance", "i8"), ("surplus", "i8"), ("way_in", "i4"), ("back", "i4")], align=True)


class Graph(NamedTuple):
    network: IntegerNetwork
    flow: np.ndarray
    first: np.ndarray
    out: np.ndarray
    next_back: np.ndarray
    nodes: np.ndarray


class Search(NamedTuple):
    keys: np.ndarray
    items: np.ndarray
    """Of the heap: a node in the high half, and its way in in the low one."""
    settled: np.ndarray
    reached: np.ndarray
    """The distance of each of `settled`."""


def ship(network: IntegerNetwork, flow: np.ndarray, prices: np.ndarray, watch: Watch, has_rival: bool) -> Chunks[int]:
    """Changes the flow and the prices in place. Gives OPTIMAL; or where the searches are long, GAVE_UP.

    No arc with an infinite bound may be negative at the start.
    """
    arcs, count = flow.size, prices.size
    effort.spend(WORK_AN_ARC * (arcs + count))
    first, nodes = np.zeros(count + 2, np.uint32), np.empty(count, NODE)
    graph = Graph(network, flow, first, np.empty(arcs, OUT), np.empty(arcs, np.int32), nodes)
    _open(graph, prices)
    surplus = nodes["surplus"]
    # In their own order they would sweep the network, and leave the last far from any deficit.
    sources = np.random.default_rng(0).permutation(np.flatnonzero(surplus > 0))
    sources = sources[np.argsort(surplus[sources], kind="stable")]  # a large one goes last, and serves what is left
    total, counters = float(surplus[sources].sum(dtype=float)), np.zeros(4, np.int64)
    keys, items = np.empty((2, 2 * arcs + 2), np.int64)
    search = Search(keys, items, np.empty(count, np.uint32), np.empty(count, np.int64))
    while counters[NEXT_SOURCE] < sources.size and total < OPEN // 4:
        share = counters[SENT] / total
        allowed = int((arcs + count) * (1 + (RACING_PASSES if has_rival else PASSES) * (share + 3 * share**16))) - int(
            counters[EFFORT]
        )
        if allowed <= 0 or not (budget := (yield CHUNK)):
            break
        before = int(counters[EFFORT])
        is_stuck = _serve(graph, search, sources, counters, budget, min(allowed, CHUNK))
        watch.iterations += int(counters[SEARCHES])
        effort.spend(WORK_A_SCAN * effort.slowdown(arcs) * (int(counters[EFFORT]) - before))
        if is_stuck:
            break
    prices[:] = nodes["price"]
    return OPTIMAL if not surplus.any() else GAVE_UP


@helper
def _link(graph: Graph, arc: int) -> None:
    if graph.next_back[arc] == UNLINKED:
        node = graph.nodes[graph.network.head[arc]]
        graph.next_back[arc], node.back = node.back, arc


@kernel
def _open(graph: Graph, prices: np.ndarray) -> None:
    (tail, head, cost, lower, upper, supply), flow, first, out, next_back, nodes = graph
    for i in range(np.uint64(nodes.size)):
        nodes[i].price, nodes[i].distance, nodes[i].surplus, nodes[i].back = prices[i], INFINITE, supply[i], NONE
    for arc in range(np.uint64(flow.size)):
        first[tail[arc] + np.uint64(2)] += 1
    for i in range(2, first.size):
        first[i] += first[i - 1]
    for arc in range(np.uint64(flow.size)):
        position, reduced = first[tail[arc] + np.uint64(1)], cost[arc] + prices[head[arc]] - prices[tail[arc]]
        first[tail[arc] + np.uint64(1)], next_back[arc] = position + 1, UNLINKED
        out[position].head, out[position].arc, out[position].cost = head[arc], arc, cost[arc]
        amount = upper[arc] if reduced < 0 else lower[arc] if reduced > 0 else flow[arc]
        if amount != 0 or flow[arc] != 0:
            flow[arc] = amount
            nodes[tail[arc]].surplus -= amount
            nodes[head[arc]].surplus += amount
        if amount > lower[arc]:
            _link(graph, arc)


@helper
def _residual_cap(graph: Graph, way: int) -> int:
    arc = np.uint32(way >> 1)
    return graph.flow[arc] - graph.network.lower[arc] if way & 1 else graph.network.upper[arc] - graph.flow[arc]


@helper
def _start_of(graph: Graph, way: int) -> int:
    return graph.network.head[np.uint32(way >> 1)] if way & 1 else graph.network.tail[np.uint32(way >> 1)]


@routine
def _augment(graph: Graph, source: int, deficit: int, last: int) -> tuple[int, int]:
    """Along the tree, and then the way `last`. Gives the amount, and the steps taken."""
    nodes, way, steps = graph.nodes, last, 0
    amount = min(nodes[source].surplus, -nodes[deficit].surplus)
    while way != NONE and amount > 0:
        amount, way, steps = min(amount, _residual_cap(graph, way)), nodes[_start_of(graph, way)].way_in, steps + 1
    way = last if amount > 0 else NONE
    while way != NONE:
        graph.flow[way >> 1] += -amount if way & 1 else amount
        _link(graph, way >> 1)
        way = nodes[_start_of(graph, way)].way_in
    nodes[source].surplus -= amount
    nodes[deficit].surplus += amount
    return amount, steps


@helper
def _offer(graph: Graph, search: Search, size: int, other: int, way: int, base: int, bar: int) -> tuple[int, int]:
    """Gives the heap's size and the bar, which falls to the distance of a deficit that would end the search."""
    node = graph.nodes[other]
    reach = base + node.price
    if reach < min(node.distance, abs(bar)) and _residual_cap(graph, way) > 0:
        push(search.keys, search.items, size, reach, np.int64(other) << 32 | way)
        if node.surplus >= 0:
            node.distance = reach
        elif bar > 0:
            bar = reach + 1
        return size + 1, bar
    return size, bar


@kernel
def _serve(graph: Graph, search: Search, sources: np.ndarray, counters: np.ndarray, budget: int, allowed: int) -> bool:
    """True if a surplus can reach no deficit. A search ends once it has gone as long again without finding a path."""
    network, flow, first, out, next_back, nodes = graph
    keys, items, settled, reached = search
    until, counters[SEARCHES] = counters[EFFORT] + allowed, 0
    while counters[NEXT_SOURCE] < sources.size and counters[SEARCHES] < budget and counters[EFFORT] < until:
        source = sources[counters[NEXT_SOURCE]]
        # One unit ends at its first deficit, so nothing beyond the nearest that is known need be offered.
        bar = INFINITE if nodes[source].surplus == 1 else -INFINITE
        size, count, scans, deadline, distance = 1, 0, 0, INFINITE, 0
        keys[0], items[0] = 0, source << 32
        while size > 0 and nodes[source].surplus > 0 and scans < deadline:
            distance, i, way = keys[0], np.uint32(items[0] >> 32), items[0] & 0xFFFFFFFF if count else NONE
            size, scans, node = size - 1, scans + 4, nodes[i]
            drop_least(keys, items, size)
            if node.distance == SETTLED:
                continue
            if node.surplus < 0:
                amount, steps = _augment(graph, source, i, way)
                scans, counters[SENT] = scans + steps, counters[SENT] + amount
                deadline = 2 * scans if amount else deadline
                if nodes[source].surplus == 0 or _residual_cap(graph, way) == 0:
                    continue
            node.distance, node.way_in, settled[count], reached[count] = SETTLED, way, i, distance
            base, count, last = distance - node.price, count + 1, first[i + np.uint64(1)]
            scans += np.int64(last) - first[i]
            for position in range(first[i], last):
                end = out[position]
                size, bar = _offer(graph, search, size, end.head, 2 * np.int64(end.arc), base + end.cost, bar)
            before, arc = NONE, signed(node.back)
            while arc != NONE:
                after, scans = signed(next_back[arc]), scans + 1
                if flow[arc] > network.lower[arc]:
                    size, bar = _offer(
                        graph, search, size, network.tail[arc], 2 * arc + 1, base - network.cost[arc], bar
                    )
                    before = arc
                elif before == NONE:
                    node.back, next_back[arc] = after, UNLINKED
                else:
                    next_back[before], next_back[arc] = after, UNLINKED
                arc = after
        for k in range(size):
            nodes[np.uint32(items[k] >> 32)].distance = INFINITE
        highest = 0
        for k in range(count):
            node = nodes[settled[k]]
            node.price, node.distance = node.price + distance - reached[k], INFINITE
            highest = max(highest, node.price)
        counters[EFFORT] += scans
        counters[SEARCHES] += 1
        counters[NEXT_SOURCE] += nodes[source].surplus == 0
        if deadline == INFINITE or highest > OPEN // 2:
            return True
    return False
