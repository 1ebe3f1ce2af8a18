"""One origin's bush: the links that it may use, which hold no cycle, and its nodes in topological order.

The links are sorted by head. These kernels read the links' times and never change them, so origins run on threads.
"""

from typing import NamedTuple

import numpy as np

from simdflow.kernels.numba.compiling import helper, kernel, routine, signed, unsigned
from simdflow.methods.serial.heap import pop, sift_up
from simdflow.models.stacked import Roads

UNSEEN, DONE = -1, -2


class Links(NamedTuple):
    first_in: np.ndarray
    tail: np.ndarray
    head: np.ndarray
    first_out: np.ndarray
    out: np.ndarray
    first_through: int


class Bushes(NamedTuple):
    """By origin. A pair is two paths between the same nodes: their lengths, and then their links."""

    origin: np.ndarray
    flow: np.ndarray
    holds: np.ndarray
    order: np.ndarray
    reached: np.ndarray
    pairs: np.ndarray
    filled: np.ndarray
    excess: np.ndarray
    """What the origin's trips would have saved on their quickest routes, at its last update. Before the first, it is
    infinite if some have no route."""

    @classmethod
    def of(cls, roads: Roads, flow: np.ndarray) -> "Bushes":
        order, pairs = (np.empty((len(flow), width), np.uint32) for width in (roads.nodes, 4 * roads.nodes + 64))
        reached, filled = np.zeros((2, len(flow)), np.int64)
        return cls(roads.origins, flow, np.zeros(flow.shape, bool), order, reached, pairs, filled, np.zeros(len(flow)))


class Scratch(NamedTuple):
    """One thread's scratch, by node."""

    least: np.ndarray
    most: np.ndarray
    amount: np.ndarray
    quickest: np.ndarray
    slowest: np.ndarray
    rank: np.ndarray
    stack: np.ndarray
    pending: np.ndarray

    @classmethod
    def of(cls, nodes: int) -> "Scratch":
        return cls(*np.empty((3, nodes)), *np.empty((5, nodes), np.int32))


@kernel
def load(
    links: Links, time: np.ndarray, bushes: Bushes, scratch: Scratch, chosen: np.ndarray, trips: np.ndarray
) -> None:
    """Makes each bush round the flows that it has, which may be none or stale, and routes its trips in their shares."""
    for k in chosen:
        flow, holds, order = bushes.flow[k], bushes.holds[k], bushes.order[k]
        count = bushes.reached[k]
        if not (count and _is_spanned(links, time, order[:count], scratch)):
            bushes.reached[k] = count = _spanned(links, time, bushes.origin[k], flow, order, scratch)
        amount, rank = scratch.amount, scratch.rank
        amount[:], rank[:] = 0, rank.size
        for place in range(count):
            rank[order[place]] = place
        for zone in range(trips.shape[1]):
            amount[zone] = trips[k, zone]
            if amount[zone] > 0 and rank[zone] >= count:
                bushes.excess[k] = np.inf
        for link in range(flow.size):
            tail, head = links.tail[link], links.head[link]
            if not (rank[tail] < rank[head] < count and (tail >= links.first_through or rank[tail] == 0)):
                flow[link] = 0
        for place in range(count - 1, 0, -1):
            node, shares = order[place], 0.0
            for link in range(links.first_in[node], links.first_in[node + 1]):
                shares += flow[link]
            if shares == 0:
                flow[scratch.quickest[node]] = shares = 1.0
            for link in range(links.first_in[node], links.first_in[node + 1]):
                holds[link] = flow[link] > 0
                flow[link] = flow[link] / shares * amount[node]
                amount[links.tail[link]] += flow[link]


@routine
def _is_spanned(links: Links, time: np.ndarray, order: np.ndarray, scratch: Scratch) -> bool:
    """Whether an old order still holds all the nodes that the origin reaches, each with a link from an earlier one."""
    least, is_listed = scratch.least, scratch.pending
    least[:], is_listed[:] = np.inf, False
    least[order[0]], is_listed[order[0]] = 0, True
    for node in order[1:]:
        low, best = np.inf, 0
        for link in range(links.first_in[node], links.first_in[node + unsigned(1)]):
            if least[links.tail[link]] + time[link] < low:
                low, best = least[links.tail[link]] + time[link], signed(link)
        if low == np.inf:
            return False
        least[node], scratch.quickest[node], is_listed[node] = (
            low if node >= links.first_through else np.inf,
            best,
            True,
        )
    for node in range(least.size):
        for link in range(links.first_in[node], links.first_in[node + 1] * (not is_listed[node])):
            if least[links.tail[link]] < np.inf:
                return False
    return True


@routine
def _spanned(links: Links, time: np.ndarray, origin: int, flow: np.ndarray, order: np.ndarray, scratch: Scratch) -> int:
    """Dijkstra's method, in which a node waits for all that send it flow, unless no other node can go on."""
    least, keys, heap, place, pending = scratch.least, scratch.most, scratch.stack, scratch.rank, scratch.pending
    least[:], place[:], pending[:], late = np.inf, UNSEEN, 0, 1.0
    for link in range(flow.size):
        pending[links.head[link]] += flow[link] > 0
        late += time[link]
    least[origin], size, count = 0.0, 1, 0
    sift_up(heap, keys, place, 0, origin, 0.0)
    while size:
        size -= 1
        node = pop(heap, keys, place, size)
        order[count], place[node], count = node, DONE, count + 1
        if node < links.first_through and node != origin:
            continue
        for at in range(links.first_out[node], links.first_out[node + 1]):
            link = links.out[at]
            head = links.head[link]
            if place[head] == DONE:
                continue
            pending[head] -= flow[link] > 0
            if least[node] + time[link] < least[head] or place[head] == UNSEEN:
                least[head], scratch.quickest[head] = least[node] + time[link], link
            elif not flow[link] > 0:
                continue
            if place[head] == UNSEEN:
                place[head], size = size, size + 1
            sift_up(heap, keys, place, place[head], head, least[head] + (late if pending[head] else 0.0))
    return count


@kernel
def update(links: Links, time: np.ndarray, bushes: Bushes, scratch: Scratch, chosen: np.ndarray, phase: float) -> None:
    """Drops idle links, adds shortcuts, and lists the pairs of paths between which flow may be shifted."""
    for k in chosen:
        flow, holds, order = bushes.flow[k], bushes.holds[k], bushes.order[k, : bushes.reached[k]]
        _prune(links, time, flow, holds, order, scratch)
        bushes.excess[k], is_sorted, merges = _grow(links, time, flow, holds, order, scratch)
        bushes.filled[k] = _list_pairs(links, flow, scratch, merges, int(phase * merges), bushes.pairs[k])
        if not is_sorted:
            _sort(links, holds, order, scratch)


@routine
def _prune(
    links: Links, time: np.ndarray, flow: np.ndarray, holds: np.ndarray, order: np.ndarray, scratch: Scratch
) -> None:
    """Keeps the links in use, and the quickest way into each node that has none. Labels the longest paths."""
    least, most, slowest, rank = scratch.least, scratch.most, scratch.slowest, scratch.rank
    least[:], most[:] = np.inf, np.inf
    least[order[0]], most[order[0]], slowest[order[0]], rank[order[0]] = 0, 0, 0, 0
    for place in range(1, order.size):
        node, low, high, best, worst = order[place], np.inf, -1.0, 0, -1
        for link in range(links.first_in[node], links.first_in[node + unsigned(1)]):
            if holds[link]:
                tail = links.tail[link]
                if least[tail] + time[link] <= low:
                    low, best = least[tail] + time[link], signed(link)
                if flow[link] > 0 and slowest[tail] >= 0:
                    if most[tail] + time[link] > high:
                        high, worst = most[tail] + time[link], signed(link)
                else:  # rounding may have left a trace of flow that nothing feeds
                    holds[link], flow[link] = False, 0
        if worst < 0:
            holds[best], high = True, most[links.tail[best]] + time[best]
        least[node], most[node], slowest[node], rank[node] = low, high, worst, place
    for node in range(links.first_through):
        if node != order[0]:
            least[node] = np.inf


@routine
def _grow(
    links: Links, time: np.ndarray, flow: np.ndarray, holds: np.ndarray, order: np.ndarray, scratch: Scratch
) -> tuple[float, bool, int]:
    """A link may join if the longest path rises along it, for then it closes no cycle.

    Gives the excess time, whether the order still holds, and how many nodes have a choice, which are in the stack.
    """
    least, most, excess, is_sorted, merges = scratch.least, scratch.most, 0.0, True, 0
    for place in range(1, order.size):
        node, low, best, spent, amount = order[place], np.inf, 0, 0.0, 0.0
        for link in range(links.first_in[node], links.first_in[node + unsigned(1)]):
            tail = links.tail[link]
            arrival = least[tail] + time[link]
            if arrival <= low and (holds[link] or (arrival < low and most[tail] < most[node])):
                low, best = arrival, signed(link)
            spent += flow[link] * min(arrival, 1e300)
            amount += flow[link]
        if not holds[best]:
            holds[best] = True
            is_sorted &= scratch.rank[links.tail[best]] < place
        scratch.quickest[node] = best
        if node >= links.first_through:
            least[node] = low
        if amount > flow[best] or (amount > 0 and scratch.slowest[node] != best):
            scratch.stack[merges], merges = node, merges + 1
            excess += spent - amount * low
    return excess, is_sorted, merges


@routine
def _list_pairs(links: Links, flow: np.ndarray, scratch: Scratch, merges: int, offset: int, pairs: np.ndarray) -> int:
    """Each other link in use into a node is paired with the quickest. If they do not all fit, `offset` takes turns."""
    filled, spare = 0, scratch.pending
    for turn in range(merges):
        node = scratch.stack[(offset + merges - 1 - turn) % merges]
        for link in range(links.first_in[node], links.first_in[node + unsigned(1)]):
            if signed(link) == scratch.quickest[node] or not flow[link] > 0:
                continue
            if filled + 2 + spare.size > pairs.size:
                return filled
            pairs[filled + 2], spare[0], slow, quick = link, scratch.quickest[node], 1, 1
            one, other = links.tail[link], links.tail[scratch.quickest[node]]
            while one != other:
                if _is_later(scratch, one, other):
                    pairs[filled + 2 + slow] = scratch.slowest[one]
                    one, slow = links.tail[scratch.slowest[one]], slow + 1
                else:
                    spare[quick] = scratch.quickest[other]
                    other, quick = links.tail[scratch.quickest[other]], quick + 1
            for at in range(quick):
                pairs[filled + 2 + slow + at] = spare[at]
            pairs[filled], pairs[filled + 1] = slow, quick
            filled += 2 + slow + quick
    return filled


@helper
def _is_later(scratch: Scratch, one: int, other: int) -> bool:
    """An order in which the new links run forward too."""
    most = scratch.most
    return most[one] > most[other] or (most[one] == most[other] and scratch.rank[one] > scratch.rank[other])


@routine
def _sort(links: Links, holds: np.ndarray, order: np.ndarray, scratch: Scratch) -> None:
    """By depth-first search against the links. Nodes that are in order stay so."""
    before, is_placed, stack, count = scratch.slowest, scratch.pending, scratch.stack, 0
    for place in range(order.size):
        before[place], is_placed[order[place]] = order[place], False
    for place in range(order.size):
        stack[0], depth = before[place], 0 if is_placed[before[place]] else 1
        while depth:
            node = unsigned(stack[depth - 1])
            for link in range(links.first_in[node], links.first_in[node + unsigned(1)]):
                if holds[link] and not is_placed[links.tail[link]]:
                    stack[depth], depth = links.tail[link], depth + 1
                    break
            else:
                order[count], is_placed[node], count, depth = node, True, count + 1, depth - 1
