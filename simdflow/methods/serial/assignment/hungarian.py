"""The Hungarian method on a square sparse matrix, with a tree of shortest paths from every waiting person at once.

Source: Kuhn, "The Hungarian Method for the Assignment Problem"; with Dial's buckets for the search.

Invariant: no pair has a negative reduced cost, and each matched pair's is 0. A search settles objects in the order of
their distance from the nearest waiting person, and then prices make every path in its forest tight. Each tree that has
reached a free object augments once. The two sides search in turn, so that the trees split another way each time.

It is for graphs of great diameter, such as near neighbours in space. There an auction moves prices one pair at a time
over long distances, and a search from one person reads most of the graph for a single path.
"""

from typing import NamedTuple

import numpy as np

from simdflow.kernels.numba.compiling import helper, kernel, signed, unsigned
from simdflow.kernels.numba.lanes import prefetch
from simdflow.methods.serial.assignment.sides import Lists
from simdflow.methods.serial.assignment.state import FLOAT, MatchingState
from simdflow.methods.serial.heap import drop_least, push
from simdflow.methods.watch import Chunks

FEWEST = 2048  # persons; under this, any method is quick
LEVELS = 6  # a graph is deep if no level of a breadth-first search holds more than one person in so many
SHARE = 0.7  # of the free objects, which a search reaches before it ends
PASSES = 200  # over the graph, after which the auction takes over
SETTLED = -np.inf


class Side(NamedTuple):
    """The rows or the columns, in breadth-first order. Each one's pairs lie from `first[i]` up to `first[i + 1]`."""

    first: np.ndarray
    other: np.ndarray
    cost: np.ndarray
    price: np.ndarray
    mate: np.ndarray
    paid: np.ndarray


class Forest(NamedTuple):
    distance: np.ndarray
    via: np.ndarray
    """By object: the person that it is reached from, or -1 once a path has claimed it."""
    trail: np.ndarray
    """The objects settled so far, with their distances in `settled`. `ends` holds the free ones."""
    settled: np.ndarray
    ends: np.ndarray


class Queue(NamedTuple):
    """Objects wait in linked lists, by their distance. Only the nearest bucket is kept in order, as a heap."""

    bucket: np.ndarray
    following: np.ndarray
    waiting: np.ndarray
    key: np.ndarray
    item: np.ndarray


def solve(state: MatchingState) -> Chunks[bool]:
    """Starts from the state's prices. It gives up on a shallow graph, and then changes nothing."""
    count = state.pairs.shape[0]
    if not state.is_square or count < FEWEST or state.pairs.big_m < np.inf:
        return False
    orders, ranks = np.empty((2, count), np.uint32), np.full((2, count), -1, np.int32)
    if not _breadth_first(state.lists(0), state.lists(1), *orders, *ranks):
        return False
    sides = [_side_of(state, axis, orders[axis], ranks[1 - axis]) for axis in (0, 1)]
    if not (yield from _searches(state, sides[state.axis], sides[1 - state.axis])):
        return False
    for own, side, order, other_order in zip(state.sides, sides, orders, orders[::-1], strict=True):
        own.mate[order], own.paid[order], own.price[order] = other_order[side.mate], side.paid, side.price
    return True


def _side_of(state: MatchingState, axis: int, order: np.ndarray, rank: np.ndarray) -> Side:
    lists, price, count = state.lists(axis), state.sides[axis].price[order], order.size
    first = np.r_[0, np.cumsum((lists.stop - lists.first)[order])]
    pairs = np.empty(first[-1], np.uint32), np.empty(first[-1])
    _copy_pairs(lists, order, rank, side := Side(first, *pairs, price, np.full(count, -1, np.int32), np.empty(count)))
    return side


def _searches(state: MatchingState, mine: Side, theirs: Side) -> Chunks[bool]:
    """Whether everyone is matched."""
    count = waiting = mine.mate.size
    size = mine.cost.size
    forest = Forest._make(np.empty(count, dtype) for dtype in (FLOAT, np.int32, np.uint32, FLOAT, np.uint32))
    queue = Queue(
        np.empty(count // 4, np.int64), *(np.empty(size, one) for one in (np.int64, np.uint32, FLOAT, np.uint32))
    )
    reach, risen, work = state.spread / 16, 0.0, 0
    while waiting > 0 and work < PASSES * count and (budget := (yield 2 * count)):
        per_bucket = min(queue.bucket.size / (4 * reach), 1e300) if reach else 0.0
        waiting, scans, length = _phase(mine, theirs, forest, queue, waiting, per_bucket, budget)
        state.watch.iterations += scans
        mine, theirs = theirs, mine
        reach, risen, work = max(length, reach / 2), risen + length, work + scans + count // 16
        if not risen <= 2 * count * state.spread:  # an optimum needs less, and more would cost digits
            return False
    return waiting == 0


@kernel
def _breadth_first(
    rows: Lists, columns: Lists, row_order: np.ndarray, column_order: np.ndarray, row_rank: np.ndarray,
    column_rank: np.ndarray,
) -> bool:  # fmt: skip
    """Numbers both sides so that neighbours lie close in memory. It gives up, with False, if the graph is shallow."""
    count, head, tail, found = row_rank.size, 0, 0, 0
    for start in range(count):
        if row_rank[start] < 0:
            row_order[tail], row_rank[start], tail = start, tail, tail + 1
        level_end = tail
        while head < tail:
            i, head = row_order[head], head + 1
            for k in range(rows.first[i], rows.stop[i]):
                j = rows.other[k]
                if column_rank[j] < 0:
                    column_order[found], column_rank[j], found = j, found, found + 1
                    for place in range(columns.first[j], columns.stop[j]):
                        near = columns.other[place]
                        if row_rank[near] < 0:
                            row_order[tail], row_rank[near], tail = near, tail, tail + 1
            if LEVELS * (tail - level_end) > count:
                return False
            if head == level_end:
                level_end = tail
    return found == count


@kernel
def _copy_pairs(lists: Lists, order: np.ndarray, rank: np.ndarray, side: Side) -> None:
    for i in range(order.size):
        shift = lists.first[order[i]] - side.first[i]
        for k in range(side.first[i], side.first[i + 1]):
            side.other[k], side.cost[k] = rank[lists.other[k + shift]], lists.cost[k + shift]


@kernel
def _phase(
    mine: Side, theirs: Side, forest: Forest, queue: Queue, waiting: int, per_bucket: float, budget: int
) -> tuple[int, int, float]:
    """One search and its augmentations. Gives the persons still waiting or -1, the scans, and the last distance."""
    distance, price, last = forest.distance, theirs.price, queue.bucket.size - 1
    distance[:], queue.bucket[:] = np.inf, -1
    source = size = listed = count = done = hits = scans = 0
    current, length, base = -1, 0.0, 0.0
    while scans < budget and hits < SHARE * waiting:
        if source < mine.mate.size:
            i, source = signed(source), source + 1
            if mine.mate[i] >= 0:
                continue
            base = -_least(mine, price, i)
        elif done < count:  # ties are served in order, so that the trees share them and each finds a path
            j, done = forest.trail[done], done + 1
            i = signed(theirs.mate[j])
            if i < 0:
                forest.ends[hits], hits = j, hits + 1
                continue
            base = length - (theirs.paid[j] + price[j])
        else:
            while size == 0 and current < last:
                current += 1
                size = _unpack(mine, theirs, distance, queue, current)
            if size == 0:
                return -1, scans, 0.0
            nearest = queue.key[0]
            while size > 0 and queue.key[0] == nearest:
                j, size = queue.item[0], size - 1
                drop_least(queue.key, queue.item, size)
                if distance[j] != SETTLED:
                    length = nearest
                    forest.trail[count], forest.settled[count], distance[j], count = j, length, SETTLED, count + 1
            continue
        scans += 1
        for k in range(unsigned(mine.first[i]), unsigned(mine.first[i + 1])):
            j = mine.other[k]
            offered = mine.cost[k] + price[j] + base
            if offered < distance[j]:
                distance[j], forest.via[j], place = offered, i, int(min(offered * per_bucket, last))
                if offered <= length:  # rounding may have left a reduced cost just under 0
                    forest.trail[count], forest.settled[count], distance[j], count = j, length, SETTLED, count + 1
                elif place <= current:
                    push(queue.key, queue.item, size, offered, j)
                    size += 1
                else:
                    queue.waiting[listed], queue.following[listed], queue.bucket[place] = j, queue.bucket[place], listed
                    listed += 1
    _raise_prices(mine, theirs, forest, count, length)
    for hit in range(hits):
        waiting -= _augment(mine, theirs, forest.via, signed(forest.ends[hit]))
    return waiting, scans, length


@helper
def _unpack(mine: Side, theirs: Side, distance: np.ndarray, queue: Queue, bucket: int) -> int:
    """Moves a bucket's objects to the empty heap, and gives their number."""
    entry, size = queue.bucket[bucket], 0
    while entry >= 0:
        j, entry = queue.waiting[entry], queue.following[entry]
        if distance[j] != SETTLED:
            push(queue.key, queue.item, size, distance[j], j)
            start, size = mine.first[max(theirs.mate[j], 0)], size + 1
            prefetch(mine.cost, start)
            prefetch(mine.other, start)
    return size


@helper
def _least(mine: Side, price: np.ndarray, i: int) -> float:
    least = np.inf
    for k in range(mine.first[i], mine.first[i + 1]):
        least = min(least, mine.cost[k] + price[mine.other[k]])
    return least if least < np.inf else 0.0


@helper
def _raise_prices(mine: Side, theirs: Side, forest: Forest, count: int, length: float) -> None:
    for k in range(count):
        j = forest.trail[k]
        theirs.price[j] += length - forest.settled[k]
        if theirs.mate[j] >= 0:
            mine.price[theirs.mate[j]] = -(theirs.paid[j] + theirs.price[j])
    for i in range(mine.mate.size):
        if mine.mate[i] < 0:
            mine.price[i] = -_least(mine, theirs.price, i)


@helper
def _augment(mine: Side, theirs: Side, via: np.ndarray, end: int) -> bool:
    """Gives False if the path meets an earlier one. Its objects are claimed all the same, so none is passed twice."""
    j = end
    while j >= 0 and via[j] >= 0:
        j = signed(mine.mate[via[j]])
    is_free, j = j < 0, end
    while j >= 0 and via[j] >= 0:
        i, via[j] = via[j], -1
        following = signed(mine.mate[i])
        if is_free:
            k = mine.first[i]
            while mine.other[k] != j:
                k += 1
            mine.mate[i], theirs.mate[j], mine.paid[i], theirs.paid[j] = j, i, mine.cost[k], mine.cost[k]
            mine.price[i] = -(mine.cost[k] + theirs.price[j])
        j = following
    return is_free
