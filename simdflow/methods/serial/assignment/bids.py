"""The auction's bids, in the serial orders (Bertsekas, Castañón, Eckstein and Zenios, "Parallel Computing in Network
Optimization", sections 2.1.3 and 2.2.3).

Invariant: each matched person's pair is within ε of its cheapest, prices included, and no costlier than staying
unmatched. A bid may rest on old prices, since prices only rise; it counts only if it still raises one by ε.
"""

from typing import Any, NamedTuple

import numpy as np

from simdflow.kernels.numba.compiling import helper, kernel
from simdflow.kernels.numba.grid import NO_TILE, Grid, read_row, row_in_order
from simdflow.kernels.numba.lanes import LANES, prefetch, select
from simdflow.kernels.numba.vectors import (
    bits,
    blend,
    gather,
    greater,
    in_lane,
    lane_numbers,
    least,
    lesser,
    load,
    lowest_bit,
    raw,
    splat,
)
from simdflow.methods.serial.assignment.candidates import rescan
from simdflow.methods.serial.assignment.paths import ROUNDING
from simdflow.methods.serial.assignment.sides import Lists, Side, is_waiting

HEAD, TAIL, SEED, SCANS = range(4)
SCAN_WORK = 16  # a rescan takes about as long as this many bids


class Market(NamedTuple):
    queue: np.ndarray
    """The waiting persons, in a ring whose length is a power of two."""
    counters: np.ndarray
    bidder: np.ndarray
    """A buffer, with `slot` and `offer`, for the bids that have been made but not yet applied."""
    slot: np.ndarray
    offer: np.ndarray
    scratch: np.ndarray
    scanned_at: np.ndarray
    """By person: the count of scans when it was last scanned."""


@helper
def _best_two_alone(lists: Lists, i: int, price: np.ndarray) -> tuple[float, int, float]:
    best, slot, second = np.inf, -1, np.inf
    for k in range(lists.first[i], lists.stop[i]):
        value = lists.cost[k] + price[lists.other[k]]
        second = min(second, max(value, best))
        slot = select(value < best, k, slot)
        best = min(value, best)
    return best, slot, second


@helper
def _best_two_shared(lists: Lists, i: int, price: np.ndarray) -> tuple[float, int, float]:
    """The best two, with the list shared among the vector's lanes."""
    best, slot, second, stop = splat(np.inf), splat(0), splat(np.inf), lists.stop[i]
    for k in range(lists.first[i], stop, LANES):
        value = blend(lane_numbers() < stop - k, load(lists.cost, k) + gather(price, lists.other, k), np.inf)
        second = lesser(greater(value, best), second)
        slot = blend(value < best, splat(k), slot)
        best = lesser(value, best)
    low = least(best)
    lane = lowest_bit(bits(best == low))
    return low, in_lane(slot, lane) + lane, least(blend(lane_numbers() == lane, second, best))


@helper
def _rescan(grid: Grid, lists: Lists, i: int, price: np.ndarray, scratch: np.ndarray, epsilon: float) -> None:
    rescan(read_row(grid, i, scratch[0]), grid.entry_at.size, lists, i, price, scratch, epsilon)


@helper
def _enqueue(queue: Any, ring: int, tail: int, i: int) -> int:
    queue[tail & ring] = i
    return tail + 1


@helper
def _raw_lists(lists: Lists) -> Any:
    return Lists(raw(lists.first), raw(lists.stop), raw(lists.other), raw(lists.cost), raw(lists.bound))


@helper
def _raw_side(side: Side) -> Any:
    return Side(raw(side.price), raw(side.dual_bound), raw(side.mate), raw(side.paid))


@helper
def _look_ahead(lists: Lists, queue: Any, ring: int, head: int, tail: int) -> None:
    if head + 8 < tail:
        soon = lists.first[queue[(head + 4) & ring]]
        prefetch(lists.first, queue[(head + 8) & ring])
        prefetch(lists.cost, soon)
        prefetch(lists.other, soon)


@kernel
def open_phase(lists: Lists, mine: Side, theirs: Side, market: Market, epsilon: float, reconsider: bool) -> int:
    """Queues the waiting persons, and gives their number. With `reconsider`, all that may break ε wait again."""
    tail = 0
    for i in range(mine.dual_bound.size):
        j = mine.mate[i]
        if reconsider:
            mine.price[i] = np.inf
            if j >= 0:
                best = min(_best_two_shared(lists, i, theirs.price)[0], lists.bound[i])
                if mine.paid[i] + theirs.price[j] > best + epsilon:
                    mine.mate[i] = theirs.mate[j] = -1
        if is_waiting(mine, i):
            tail = _enqueue(market.queue, market.queue.size - 1, tail, i)
    market.counters[HEAD], market.counters[TAIL] = 0, tail
    return tail


@kernel
def bid(
    grid: Grid,
    all_lists: Lists,
    bidders: Side,
    sellers: Side,
    market: Market,
    epsilon: float,
    most_raise: float,
    is_bold: bool,
    shared: bool,
    delayed: bool,
    budget: int,
    most_work: int,
) -> tuple[int, int]:
    """Gives the bids made, and their work. The work is -1 if a person that must be matched has no pair.

    A bold bid goes ε past the second best. Another stops there if it can, and so outlives the next phase's ε.
    """
    lists, mine, theirs = _raw_lists(all_lists), _raw_side(bidders), _raw_side(sellers)
    queue, ring, price = raw(market.queue), market.queue.size - 1, theirs.price
    bidder, slots, offers = raw(market.bidder), raw(market.slot), raw(market.offer)
    counters = market.counters
    head, tail, seed, scans = counters[HEAD], counters[TAIL], counters[SEED], counters[SCANS]
    bids = work = made = 0
    while made or (head < tail and bids < budget and work < most_work):
        while made < market.bidder.size and head < tail and bids < budget and work < most_work:
            i = queue[head & ring]
            head, bids, work = head + 1, bids + 1, work + 1
            _look_ahead(lists, queue, ring, head, tail)
            alone = -mine.dual_bound[i]
            while True:
                best, slot, second = _best_two_shared(lists, i, price) if shared else _best_two_alone(lists, i, price)
                if min(best, alone) <= lists.bound[i]:
                    break
                is_busy = 8 * (scans - market.scanned_at[i]) < bidders.dual_bound.size  # then it will use a long list
                _rescan(grid, all_lists, i, sellers.price, market.scratch, 0.0 if is_busy else epsilon)
                work, scans, market.scanned_at[i] = work + SCAN_WORK, scans + 1, scans
            if best == np.inf and alone == np.inf:
                return bids, -1
            if best + epsilon > alone:
                mine.price[i] = mine.dual_bound[i]
                continue
            now = price[lists.other[slot]]
            prefetch(theirs.mate, lists.other[slot])
            step = max(epsilon, (abs(best) + abs(now)) * ROUNDING)  # a step that rounds away would never end
            raised = min(min(second, lists.bound[i]) - best, most_raise) + step * is_bold
            bidder[made], slots[made] = i, slot
            offers[made] = now + max(min(raised, alone - best), step)
            made += 1

        for _ in range(min(made, 1) if delayed else made):
            made -= 1
            heard = made
            if delayed:
                seed = seed * 6364136223846793005 + 1442695040888963407
                heard = ((seed >> 33) & 0x7FFFFFFF) % (made + 1)
            i, slot, offer = bidder[heard], slots[heard], offers[heard]
            bidder[heard], slots[heard] = bidder[made], slots[made]
            offers[heard] = offers[made]
            j = lists.other[slot]
            if offer >= price[j] + epsilon:
                loser, theirs.mate[j] = theirs.mate[j], i
                price[j], mine.mate[i], mine.paid[i] = offer, j, lists.cost[slot]
                i = loser
            if i >= 0:
                mine.mate[i] = -1
                tail = _enqueue(queue, ring, tail, i)
    counters[HEAD], counters[TAIL], counters[SEED], counters[SCANS] = head, tail, seed, scans
    return bids, work


@kernel
def refresh(
    grid: Grid, lists: Lists, price: np.ndarray, scratch: np.ndarray, tile: np.ndarray, start: int, stop: int
) -> None:
    held = NO_TILE
    for i in range(start, stop):
        costs, held = row_in_order(grid, i, scratch[0], tile, held)
        rescan(costs, grid.entry_at.size, lists, i, price, scratch, 0.0)


@kernel
def leads(lists: Lists, price: np.ndarray, lead: np.ndarray) -> None:
    """For an even sample of the persons: the gap between their best value and the next larger one."""
    for sample in range(lead.size):
        i = sample * lists.first.size // lead.size
        best, other = _best_two_shared(lists, i, price)[0], lists.bound[i]
        for k in range(lists.first[i], lists.stop[i]):
            value = lists.cost[k] + price[lists.other[k]]
            other = select(value > best, min(other, value), other)
        lead[sample] = other - best


@kernel
def tighten(
    grid: Grid, lists: Lists, mine: Side, theirs: Side, market: Market, queued: np.ndarray, most_work: int
) -> int:
    """Raises the price of each pair that beats a person's own, as a label-correcting search does. Gives the work.

    If the matching is optimal, this ends with prices that prove it. Persons not `queued` hold their cheapest pair.
    """
    queue, ring, price, work = market.queue, market.queue.size - 1, theirs.price, 0
    head, tail = market.counters[HEAD], market.counters[TAIL]
    while head < tail and work < most_work:
        i = queue[head & ring]
        head, work, queued[i] = head + 1, work + 1, False
        _look_ahead(lists, queue, ring, head, tail)
        own = mine.paid[i] + price[mine.mate[i]]
        enough = own - (abs(own) + abs(mine.paid[i])) * ROUNDING / 2
        if lists.bound[i] < enough:
            _rescan(grid, lists, i, price, market.scratch, 0.0)
            work += SCAN_WORK
        for k in range(lists.first[i], lists.stop[i]):
            j = lists.other[k]
            if lists.cost[k] + price[j] < enough:
                price[j], holder = max(price[j], own - lists.cost[k]), theirs.mate[j]
                if holder >= 0 and not queued[holder]:
                    queued[holder], tail = True, _enqueue(queue, ring, tail, holder)
        if lists.bound[i] < enough:
            queued[i], tail = True, _enqueue(queue, ring, tail, i)
    market.counters[HEAD], market.counters[TAIL] = head, tail
    return work
