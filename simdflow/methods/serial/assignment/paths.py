"""Shortest augmenting paths, in Jonker and Volgenant's form (Bertsekas, Castañón, Eckstein and Zenios, "Parallel
Computing in Network Optimization", section 2.1.2).

Invariant: each matched person holds its cheapest pair, prices included. A search from a waiting person ends at the
nearest free object, or at a person that would rather stay unmatched; prices then rise just enough to keep the
invariant. Nothing changes until a search ends, so one may be cut short. Ties go to the end of the search. Distances
never fall along a search, so it also keeps an auction's pairs within their ε.
"""

from typing import Any, NamedTuple

import numpy as np

from simdflow.kernels.numba.compiling import helper, kernel, routine
from simdflow.kernels.numba.grid import NO_TILE, Grid, padded, put_entry, read_row, row_in_order
from simdflow.kernels.numba.lanes import LANES
from simdflow.kernels.numba.vectors import (
    bits,
    blend,
    far,
    greater,
    holds_floats,
    least,
    lesser,
    load,
    lowest_bit,
    splat,
    store,
)
from simdflow.methods.serial.assignment.sides import Lists, Side, is_waiting
from simdflow.methods.serial.heap import drop_least, push
from simdflow.problems.assignment.survey import Survey

ROUNDING = 2.0**-50
STUCK = -1
FOREVER = 1 << 60
SPARE_CELLS = 1 << 22  # scanning these takes about as long as setting up an auction
PACE = 16


class Search(NamedTuple):
    """Scratch space for one search. Each array has an entry for each object, padded to whole vectors."""

    distance: np.ndarray
    via: np.ndarray
    """Whence each object is reached, in the distances' dtype: the scan's number in a grid, and the person in lists."""
    trail: np.ndarray
    """The objects settled so far, with their distances in `settled`."""
    settled: np.ndarray
    buffer: np.ndarray
    tile: np.ndarray
    """Scratch space for `row_in_order`."""


class Heap(NamedTuple):
    key: np.ndarray
    item: np.ndarray


@helper
def allowance(persons: int, objects: int, is_tight: bool) -> tuple[int, int]:
    """The detours that are worth trying before an auction, and those earned by each person served.

    A detour is any scan but a search's first.
    """
    return persons // 64 + min(SPARE_CELLS // (objects + 64), 24 * persons), 0 if is_tight else PACE


@helper
def is_end_near(served: int, persons: int, objects: int) -> bool:
    """Whether even the longest paths would finish in about the time of an auction."""
    return (persons - served) * persons <= 2 * SPARE_CELLS // objects


@helper
def is_tight(persons: int, objects: int, has_singles: bool, found: Survey) -> bool:
    """Whether the last paths will be long: there are no objects to spare, and no costly cost at which many tie."""
    has_outlier = found.top > 64 * max(abs(found.low), abs(found.second))
    return not (has_singles or has_outlier) and 64 * (objects - persons) < persons


@helper
def _closed(like: np.ndarray) -> Any:
    """The distance of a settled object. No offer beats it; a float one is never the nearest either."""
    return like.dtype.type(np.nan) if holds_floats(like) else -far(like)


@helper
def _is_reached(distance: Any, like: np.ndarray) -> bool:
    return distance < (far(like) if holds_floats(like) else far(like) // 2)


@helper
def _raise_prices(price: np.ndarray, search: Search, count: int, length: Any) -> None:
    for k in range(count):
        price[search.trail[k]] += length - search.settled[k]


@helper
def _leave_single(mine: Side, i: int) -> int:
    j = mine.mate[i]
    mine.mate[i], mine.price[i] = -1, mine.dual_bound[i]
    return j


@helper
def _relax(costs: Any, base: Any, scan: int, theirs: Side, search: Search) -> Any:
    """Gives the nearest open object's distance."""
    price, distance, via = theirs.price, search.distance, search.via
    nearest = splat(far(price))
    for j in range(0, theirs.dual_bound.size, LANES):
        offered, known = load(costs, j) + load(price, j) + base, load(distance, j)
        # A plain choice would become a masked store, which is very slow on some CPUs.
        store(via, j, greater(blend(offered < known, splat(via.dtype.type(scan)), 0), load(via, j)))
        shortest = lesser(offered, known)
        store(distance, j, shortest)
        nearest = lesser(shortest if holds_floats(price) else blend(known > -far(price), shortest, far(price)), nearest)
    return least(nearest)


@helper
def _column_at(length: Any, theirs: Side, distance: np.ndarray) -> int:
    """The first free object at this distance, or else the last of the others."""
    column = -1
    for j in range(0, theirs.dual_bound.size, LANES):
        found = bits(load(distance, j) == length)
        if found:
            free = found & bits(load(theirs.mate, j) < 0)
            if free:
                return j + lowest_bit(free)
            column = j + lowest_bit(found)
    return column


@routine
def augment_grid(
    grid: Grid, mine: Side, theirs: Side, search: Search, first: int, budget: int, detours: int, earned: int
) -> tuple[int, int, int]:
    """Serves the waiting persons from `first` on. Gives the next to serve or STUCK, the scans, and the detours left."""
    objects, beyond, scans, distance = theirs.dual_bound.size, far(mine.price), 0, search.distance
    held = NO_TILE
    for source in range(first, mine.dual_bound.size):
        if not is_waiting(mine, source):
            continue
        for j in range(0, objects, LANES):
            store(distance, j, splat(beyond))
            store(search.via, j, splat(distance.dtype.type(0)))
        for j in range(objects, padded(objects)):
            distance[j] = _closed(distance)
        i, base, count, alone, loner, reached = source, mine.paid.dtype.type(0), 0, beyond, -1, -beyond
        while True:
            if scans == budget or detours < 0:
                return source, scans, detours
            scans += 1
            if base - mine.dual_bound[i] < alone:
                alone, loner = base - mine.dual_bound[i], i
            if count:
                costs = read_row(grid, i, search.buffer)
            else:
                costs, held = row_in_order(grid, i, search.buffer, search.tile, held)
            nearest = _relax(costs, base, count, theirs, search)
            length = min(nearest, alone)
            if not _is_reached(length, distance):
                return STUCK, scans, detours
            j = _column_at(nearest, theirs, distance) if nearest <= alone else -1
            if j >= 0 and theirs.mate[j] < 0:
                break
            if alone <= nearest:
                j = _leave_single(mine, loner)
                break
            reached = max(reached, nearest)
            search.trail[count], search.settled[count], distance[j] = j, reached, _closed(distance)
            count, i, detours = count + 1, theirs.mate[j], detours - 1
            base = reached - (mine.paid[i] + theirs.price[j])
        _raise_prices(theirs.price, search, count, max(length, reached))
        while j >= 0:
            scan = int(search.via[j])
            i = theirs.mate[j] = theirs.mate[search.trail[scan - 1]] if scan else source
            put_entry(grid, i, j, mine.paid, i)
            mine.mate[i], j = j, mine.mate[i]
        detours += earned
    return mine.dual_bound.size, scans, detours


@kernel
def on_grid(
    grid: Grid, mine: Side, theirs: Side, search: Search, first: int, budget: int, detours: int, earned: int
) -> tuple[int, int, int]:
    return augment_grid(grid, mine, theirs, search, first, budget, detours, earned)


@kernel
def on_lists(
    lists: Lists,
    heap: Heap,
    mine: Side,
    theirs: Side,
    search: Search,
    first: int,
    budget: int,
    detours: int,
    earned: int,
) -> tuple[int, int, int]:
    """`augment_grid` for whole lists. `search.distance` is infinite between searches; `buffer` holds pair costs."""
    beyond, distance, price, scans = far(mine.price), search.distance, theirs.price, 0
    for source in range(first, mine.dual_bound.size):
        if not is_waiting(mine, source):
            continue
        i, base, count, size, length, end, loner = source, mine.paid.dtype.type(0), 0, 0, beyond, -1, -1
        reached = -beyond
        while i >= 0 and scans < budget and detours >= 0:
            scans += 1
            if base - mine.dual_bound[i] < length:
                length, end, loner = base - mine.dual_bound[i], -1, i
            for k in range(lists.first[i], lists.stop[i]):
                j = lists.other[k]
                offered = lists.cost[k] + price[j] + base
                if offered < length and offered < distance[j]:
                    search.via[j], search.buffer[j] = i, lists.cost[k]
                    if theirs.mate[j] < 0:
                        length, end = offered, j
                    else:
                        distance[j] = offered
                        push(heap.key, heap.item, size, offered, j)
                        size += 1
            i = -1
            while i < 0 and size > 0 and heap.key[0] < length:
                nearest, j, size = heap.key[0], heap.item[0], size - 1
                drop_least(heap.key, heap.item, size)
                if nearest == distance[j]:
                    reached = max(reached, nearest)
                    search.trail[count], search.settled[count], distance[j] = j, reached, -beyond
                    count, i, detours = count + 1, theirs.mate[j], detours - 1
                    base = reached - (mine.paid[i] + price[j])
        for k in range(size):
            distance[heap.item[k]] = beyond
        for k in range(count):
            distance[search.trail[k]] = beyond
        if i >= 0:
            return source, scans, detours
        if not _is_reached(length, distance):
            return STUCK, scans, detours
        j = end if end >= 0 else _leave_single(mine, loner)
        _raise_prices(price, search, count, max(length, reached))
        while j >= 0:
            i = theirs.mate[j] = int(search.via[j])
            mine.paid[i] = search.buffer[j]
            mine.mate[i], j = j, mine.mate[i]
        detours += earned
    return mine.dual_bound.size, scans, detours
