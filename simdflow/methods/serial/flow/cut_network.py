"""The residual network of a max-flow problem, with its terminal arcs as node weights.

Costs play no part, so all the arcs between two nodes are one pair of ends. That halves a two-way grid. A node's
`surplus` is all that the sources could give it, less all that the sinks could take, less its outflow. So a maximum flow
is one in which no surplus can reach a deficit, and no terminal is a hub.
"""

import contextlib
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from simdflow.kernels.numba.compiling import helper, kernel
from simdflow.methods.serial.flow.residual import OPEN

END = np.dtype([("other", "u4"), ("mate", "u4"), ("residual_cap", "i8")], align=True)
INNER, SOURCE, SINK = range(3)
UNUSED, DIRECT, FROM_SOURCE, TO_SINK = -1, -2, -3, -4  # the places of the arcs that have no end
AMPLE = 3 * OPEN // 2  # no cut crosses so much residual capacity, so a further parallel arc is left out


class Arcs(NamedTuple):
    tail: np.ndarray
    head: np.ndarray
    capacity: np.ndarray
    role: np.ndarray
    """By node: INNER, SOURCE or SINK."""
    most: int
    """It is over the flow's value, and capacities count only up to it."""
    heaviest: int
    """A source's arc of greater capacity stays an arc, so that the surpluses cannot add up to an overflow."""
    hub: int
    """The source from which those arcs all leave."""


class CutNetwork(NamedTuple):
    first: np.ndarray
    ends: np.ndarray
    surplus: np.ndarray
    given: np.ndarray
    """By node, the capacity of its arcs from the sources; and of those to the sinks."""
    taken: np.ndarray
    place: np.ndarray
    """By arc, the position of its tail's end."""

    @classmethod
    def of(cls, arcs: Arcs, flow: np.ndarray | None) -> "CutNetwork":
        """`flow` may be any amounts within the capacities, whose total is under OPEN / 4."""
        nodes, place = arcs.role.size, np.empty(arcs.tail.size, np.int32)
        by_low, first = np.zeros(nodes + 2, np.uint32), np.zeros(nodes + 2, np.uint32)
        order, high = np.empty((2, _sort_out(arcs, place, by_low)), np.uint32)
        ends = np.empty(2 * _pair_up(arcs, place, by_low, order, high, first, np.full(nodes, -1, np.int32)), END)
        _lay_out(by_low, high, first, ends)
        network = cls._make([first[:-1], ends, *(np.zeros(nodes, np.int64) for _ in range(3)), place])
        _load(arcs, network, high, np.empty(0, np.int64) if flow is None else flow)
        return network

    def flow(self, arcs: Arcs) -> np.ndarray:
        """By arc. It uses the residual network up."""
        flow = np.empty(self.place.size, np.int64)
        _share_out(arcs, self, flow)
        return flow

    def reached(self) -> np.ndarray:
        """The nodes that the surpluses can reach."""
        seen = self.surplus > 0
        _reach(self.first, self.ends, seen, np.empty(seen.size + 1, np.uint32))
        return seen

    @contextlib.contextmanager
    def mirrored(self, is_wanted: bool) -> Iterator[None]:
        """Turns every arc round for a while, so that deficits are surpluses."""
        for turn in range(2):
            if is_wanted:
                self.ends["residual_cap"] = self.ends["residual_cap"][self.ends["mate"]]
                np.negative(self.surplus, out=self.surplus)
            if turn == 0:
                yield


@helper
def _ends_of(arcs: Arcs, arc: int) -> tuple[int, int]:
    tail = arcs.tail[arc]
    return np.uint32(arcs.hub) if arcs.role[tail] == SOURCE else tail, arcs.head[arc]  # type: ignore[return-value]


@kernel
def _sort_out(arcs: Arcs, place: np.ndarray, by_low: np.ndarray) -> int:
    """Gives the number of arcs that need ends. The place of each is its lower node for now."""
    for arc in range(np.uint64(place.size)):
        tail, head = _ends_of(arcs, arc)
        at_tail, at_head = arcs.role[tail], arcs.role[head]
        if at_tail == SINK or at_head == SOURCE or tail == head:
            place[arc] = UNUSED
        elif at_head == SINK:
            place[arc] = DIRECT if at_tail == SOURCE else TO_SINK
        elif at_tail == SOURCE and min(arcs.capacity[arc], arcs.most) <= arcs.heaviest:
            place[arc] = FROM_SOURCE
        else:
            place[arc] = min(tail, head)
            by_low[min(tail, head) + np.uint64(2)] += 1
    for node in range(2, by_low.size):
        by_low[node] += by_low[node - 1]
    return int(by_low[by_low.size - 1])


@kernel
def _pair_up(
    arcs: Arcs, place: np.ndarray, by_low: np.ndarray, order: np.ndarray, high: np.ndarray, first: np.ndarray,
    latest: np.ndarray,
) -> int:  # fmt: skip
    """Numbers the pairs of nodes by the lower one, which `by_low` then indexes. An arc's place becomes twice its pair,
    plus 1 if it runs down. `first` gets the degrees, two places on."""
    one, two, count, start = np.uint64(1), np.uint64(2), 0, by_low[0]
    for arc in range(np.uint64(place.size)):
        if place[arc] >= 0:
            cursor = np.uint32(place[arc]) + one
            order[by_low[cursor]] = arc
            by_low[cursor] += 1
    for low in range(np.uint32(latest.size)):
        earlier, stop = count, by_low[low + one]
        for k in range(start, stop):
            tail, head = _ends_of(arcs, order[k])
            other = max(tail, head)
            if latest[other] < earlier:
                high[np.uint64(count)], latest[other], count = other, count, count + 1
                first[other + two] += 1
            place[order[k]] = 2 * latest[other] + (tail > head)
        first[low + two] += count - earlier
        by_low[low + one], start = count, stop
    return count


@kernel
def _lay_out(by_low: np.ndarray, high: np.ndarray, first: np.ndarray, ends: np.ndarray) -> None:
    """Leaves in `high` the position of each pair's lower end."""
    one = np.uint64(1)
    for node in range(2, first.size):
        first[node] += first[node - 1]
    for low in range(np.uint32(first.size - 2)):
        for pair in range(by_low[low], by_low[low + one]):
            other = high[pair]
            up, down = first[low + one], first[other + one]
            ends[up].other, ends[up].mate, ends[up].residual_cap = other, down, 0
            ends[down].other, ends[down].mate, ends[down].residual_cap = low, up, 0
            first[low + one], first[other + one], high[pair] = up + one, down + one, up


@kernel
def _load(arcs: Arcs, network: CutNetwork, lower_end: np.ndarray, flow: np.ndarray) -> None:
    _, ends, surplus, given, taken, place = network
    for arc in range(np.uint64(place.size)):
        capacity, code = min(arcs.capacity[arc], arcs.most), place[arc]
        if code >= 0:
            position = lower_end[np.uint32(code >> 1)]
            position = ends[position].mate if code & 1 else position
            end = ends[position]
            place[arc] = np.int64(position) if end.residual_cap < AMPLE else UNUSED
            if end.residual_cap < AMPLE:
                end.residual_cap += capacity
                if flow.size and flow[arc]:
                    end.residual_cap -= flow[arc]
                    ends[end.mate].residual_cap += flow[arc]
                    surplus[ends[end.mate].other] -= flow[arc]
                    surplus[end.other] += flow[arc]
        elif code == FROM_SOURCE:
            given[arcs.head[arc]] += capacity
        elif code == TO_SINK and taken[arcs.tail[arc]] >= arcs.most:
            place[arc] = UNUSED
        elif code == TO_SINK:
            taken[arcs.tail[arc]] += capacity
    given[arcs.hub] = arcs.most if arcs.heaviest < arcs.most else 0
    for node in range(np.uint64(surplus.size)):
        surplus[node] += given[node] - taken[node]


@kernel
def _share_out(arcs: Arcs, network: CutNetwork, flow: np.ndarray) -> None:
    """Each arc in turn is left as idle as the residual capacity at its place allows."""
    _, ends, surplus, _, _, place = network
    for arc in range(np.uint64(place.size)):
        capacity, code, idle = min(arcs.capacity[arc], arcs.most), place[arc], 0
        if code >= 0:
            idle = min(capacity, ends[np.uint32(code)].residual_cap)
            ends[np.uint32(code)].residual_cap -= idle
        elif code == FROM_SOURCE:
            idle = min(capacity, max(surplus[arcs.head[arc]], 0))
            surplus[arcs.head[arc]] -= idle
        elif code == TO_SINK:
            idle = min(capacity, max(-surplus[arcs.tail[arc]], 0))
            surplus[arcs.tail[arc]] += idle
        flow[arc] = 0 if code == UNUSED else capacity - idle


@kernel
def _reach(first: np.ndarray, ends: np.ndarray, seen: np.ndarray, queue: np.ndarray) -> None:
    done = count = 0
    for node in range(np.uint32(seen.size)):
        queue[count] = node
        count += seen[node]
    while done < count:
        node, done = queue[done], done + 1
        for position in range(first[node], first[node + np.uint64(1)]):
            end = ends[position]
            queue[count] = end.other
            count += (end.residual_cap > 0) & (not seen[end.other])
            seen[end.other] |= end.residual_cap > 0
