"""Sequential shortest paths on a network, one or several at a time.

Source: Bertsekas, Castañón, Eckstein and Zenios, "Parallel Computing in Network Optimization", sections 2.1.2 and
2.2.2.

Invariant: no end with residual capacity has a negative reduced cost, and no search moves the price of a deficit. A
search offers a path from a surplus to the nearest deficit, and the prices at which that path is balanced. If the path
can still take flow when its turn comes, it does, and each node takes the higher of its price and the offered one. That
keeps the invariant, however old the search is.
"""

from typing import NamedTuple

import numpy as np

from simdflow.answers import LIMIT, OPTIMAL
from simdflow.kernels.numba.compiling import helper, kernel, routine, signed
from simdflow.kernels.numba.threads import spread
from simdflow.methods.serial.flow import ascent, path_trees
from simdflow.methods.serial.flow.ascent import Server, cost_limit
from simdflow.methods.serial.flow.bellman_ford import OpenEnds
from simdflow.methods.serial.flow.discharge import STUCK, Nodes
from simdflow.methods.serial.flow.residual import GAVE_UP, Attempt, IntegerAnswer, Residual, send
from simdflow.methods.serial.heap import pop, sift_up
from simdflow.methods.settings import ShortestPath
from simdflow.methods.watch import Chunks

__all__ = ["cost_limit", "solve"]

UNSEEN, DONE = -1, -2
NONE = -1
WORTH_A_THREAD = 20_000  # ends scanned by a search

# `source` is NONE in an idle searcher, and `deficit` is if it found none. It settled `count` nodes.
RESULT = np.dtype([("source", "i8"), ("deficit", "i8"), ("count", "i8"), ("effort", "i8")])


class Searchers(NamedTuple):
    """A row for each."""

    results: np.ndarray
    settled: np.ndarray
    offered: np.ndarray
    """The price of each of `settled`."""
    way_in: np.ndarray
    heap: np.ndarray
    keys: np.ndarray
    place: np.ndarray


def solve(settings: ShortestPath, attempt: Attempt) -> Chunks[IntegerAnswer]:
    """A single searcher keeps its trees, for as long as that pays."""
    network, flow = attempt.network, attempt.flow
    prices = np.zeros_like(network.supply) if attempt.prices is None else attempt.prices.copy()
    status, direction = yield from OpenEnds(network).suit(prices)
    if status != OPTIMAL or not (yield 1):
        return IntegerAnswer(LIMIT if status == OPTIMAL else status, flow, prices, direction=direction)
    status = GAVE_UP
    if settings.paths == 1:
        status = yield from path_trees.ship(network, flow, prices, attempt.watch, attempt.may_give_up)
    if status == OPTIMAL or (attempt.may_give_up and not attempt.watch.limit_reached):
        return IntegerAnswer(status, flow, prices)
    return (yield from _by_searchers(settings, attempt._replace(prices=prices)))


def _by_searchers(settings: ShortestPath, attempt: Attempt) -> Chunks[IntegerAnswer]:
    shape = settings.paths, attempt.network.supply.size
    arrays = (np.empty(shape, dtype) for dtype in (np.uint32, np.int64, np.uint32, np.uint32, np.int64))
    searchers = Searchers._make([np.zeros(settings.paths, RESULT), *arrays, np.full(shape, UNSEEN, np.int32)])
    delays = np.array([settings.seed], np.uint64)

    def server_for(residual: Residual, nodes: Nodes) -> Server:
        searchers.results["source"] = NONE  # a global step outdates every search
        given = residual.first, residual.ends, nodes, searchers

        def serve(budget: int, effort: int) -> tuple[int, int]:
            is_too_large_to_copy = (
                not settings.asynchronous and searchers.results["effort"].sum() > WORTH_A_THREAD * shape[0]
            )
            if is_too_large_to_copy := is_too_large_to_copy and shape[0] > 1:
                _hand_out(nodes, searchers.results, budget)
                spread(lambda start, stop: _search_each(*given, start, stop), shape[0], 1)
            return _serve(*given, delays, settings.asynchronous, is_too_large_to_copy, budget, effort)

        return serve

    return ascent.solve(attempt, server_for)


@routine
def _search(first: np.ndarray, ends: np.ndarray, nodes: Nodes, searchers: Searchers, k: int) -> None:
    """Dijkstra's method, which changes nothing but the searcher's own row."""
    result, settled, offered, way_in = (
        searchers.results[k],
        searchers.settled[k],
        searchers.offered[k],
        searchers.way_in[k],
    )
    heap, keys, place, prices = searchers.heap[k], searchers.keys[k], searchers.place[k], nodes.prices
    size, count, distance, result.deficit, result.effort = 1, 0, 0, NONE, 0
    heap[0], keys[0] = result.source, 0
    while size > 0 and result.deficit == NONE:
        distance, size = keys[0], size - 1
        node = pop(heap, keys, place, size)
        settled[count], offered[count], place[node] = node, prices[node] - distance, DONE
        count += 1
        if nodes.surplus[node] < 0:
            result.deficit = node
            continue
        result.effort += 8 + np.int64(first[node + np.uint64(1)]) - first[node]
        for position in range(first[node], first[node + np.uint64(1)]):
            end = ends[position]
            hole = signed(place[end.other])
            if end.residual_cap == 0 or hole == DONE:
                continue
            reach = distance + end.cost + prices[end.other] - prices[node]
            if hole == UNSEEN or reach < keys[hole]:
                way_in[end.other] = position
                sift_up(heap, keys, place, size if hole == UNSEEN else hole, end.other, reach)
                size += hole == UNSEEN
    for hole in range(size):
        place[heap[hole]] = UNSEEN
    for done in range(count):
        place[settled[done]] = UNSEEN
        offered[done] += distance
    result.count = count


@helper
def _merge(ends: np.ndarray, nodes: Nodes, searchers: Searchers, k: int) -> None:
    result, way_in, surplus = searchers.results[k], searchers.way_in[k], nodes.surplus
    amount, node = min(surplus[result.source], -surplus[result.deficit]), result.deficit
    while node != result.source:
        amount = min(amount, ends[way_in[node]].residual_cap)
        node = ends[ends[way_in[node]].mate].other
    if amount > 0:
        node = result.deficit
        while node != result.source:
            send(ends, way_in[node], amount)
            node = ends[ends[way_in[node]].mate].other
        surplus[result.source] -= amount
        surplus[result.deficit] += amount
        for done in range(result.count):
            node = searchers.settled[k, done]
            nodes.prices[node] = max(nodes.prices[node], searchers.offered[k, done])


@helper
def _assign(nodes: Nodes, results: np.ndarray, k: int) -> None:
    """Gives an idle searcher the first node of the queue that is not being searched from."""
    queue, cursor, busy = nodes.queue, nodes.cursor, 0
    for other in range(results.size):
        busy += results[other].source != NONE
    if busy < cursor[1]:
        results[k].source = queue[(cursor[0] + busy) % queue.size]


@helper
def _release(nodes: Nodes, results: np.ndarray, k: int) -> None:
    """The busy nodes lead the queue. This one leaves it, or goes to its back."""
    queue, cursor, source = nodes.queue, nodes.cursor, results[k].source
    place = cursor[0]
    while queue[place] != source:
        place = (place + 1) % queue.size
    queue[place] = queue[cursor[0]]
    queue[(cursor[0] + cursor[1]) % queue.size] = source
    cursor[0], results[k].source = (cursor[0] + 1) % queue.size, NONE
    cursor[1] -= nodes.surplus[source] == 0


@kernel
def _hand_out(nodes: Nodes, results: np.ndarray, budget: int) -> None:
    for k in range(min(results.size, budget)):
        _assign(nodes, results, k)


@kernel
def _search_each(
    first: np.ndarray, ends: np.ndarray, nodes: Nodes, searchers: Searchers, start: int, stop: int
) -> None:
    for k in range(start, stop):
        if searchers.results[k].source != NONE:
            _search(first, ends, nodes, searchers, k)


@kernel
def _serve(
    first: np.ndarray, ends: np.ndarray, nodes: Nodes, searchers: Searchers, delays: np.ndarray,
    is_asynchronous: bool, has_searched: bool, budget: int, allowed: int,
) -> tuple[int, int]:  # fmt: skip
    """In each round the idle searchers search. Then all are merged, or if asynchronous, one."""
    results, cursor, effort = searchers.results, nodes.cursor, 0
    cursor[2] = 0
    while cursor[1] > 0 and cursor[2] < budget and effort < allowed:
        for k in range(0 if has_searched else min(results.size, budget - cursor[2])):
            if results[k].source == NONE:
                _assign(nodes, results, k)
                if results[k].source != NONE:
                    _search(first, ends, nodes, searchers, k)
        start, stop = 0, results.size
        if is_asynchronous:
            delays[0] = delays[0] * np.uint64(6364136223846793005) + np.uint64(1442695040888963407)
            start = signed(delays[0] >> np.uint64(33)) % results.size
            stop = start + 1
        for k in range(start, stop):
            if results[k].source != NONE:
                if results[k].deficit == NONE:
                    return STUCK, effort
                _merge(ends, nodes, searchers, k)
                _release(nodes, results, k)
                effort, cursor[2] = effort + results[k].effort, cursor[2] + 1
        if has_searched:
            break
    return LIMIT, effort
