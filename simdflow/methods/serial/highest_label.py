"""ε-relaxation for max flow, highest label first.

Source: Bertsekas, "Distributed Relaxation Methods for Linear Network Flow Problems", its last section, where costs
are 0 and ε is 1; gap and global relabelling as in Cherkassky and Goldberg, "On Implementing the Push-Relabel Method
for the Maximum Flow Problem".

Invariant: a deficit has label 0, and no end with room goes down by more than one label. So a label is at most the
distance to a deficit, and the nodes above an empty label can reach none.

Costs play no part, so all the arcs between two nodes are one pair of ends, and all sources are one node, as are
all sinks. That halves the residual network of a two-way grid.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from simdflow.kernels.compiling import helper, kernel, routine, unsigned
from simdflow.methods.serial.residual import INFINITE, send
from simdflow.methods.watch import Watch

CHUNK = 1 << 23  # ends scanned between looks at the clock
RELABELS_A_NODE = 3.0  # between global relabellings
NONE = -1
ENDLESS = -2 * INFINITE  # a deficit

END = np.dtype([("other", "u4"), ("mate", "u4"), ("room", "i8")], align=True)
PAIR = np.dtype([("low", "u4"), ("high", "u4"), ("up", "i8"), ("down", "i8"), ("net", "i8")], align=True)
NODE = np.dtype(
    [("surplus", "i8"), ("first", "u4"), ("stop", "u4"), ("current", "u4"), ("next", "i4"), ("after", "i4"),
     ("before", "i4")], align=True,
)  # fmt: skip


class Levels(NamedTuple):
    """By label, the first node of a list: `active` goes on by `next`, and `members` by `after`."""

    label: np.ndarray
    active: np.ndarray
    members: np.ndarray
    queue: np.ndarray
    cursor: np.ndarray
    """The highest label that may be active, the highest in use, and the relabellings of the last call."""


class Preflow:
    def __init__(
        self, tail: np.ndarray, head: np.ndarray, capacity: np.ndarray, is_source: np.ndarray, is_sink: np.ndarray,
        watch: Watch,
    ) -> None:  # fmt: skip
        count, self.source, self.sink = is_source.size, int(is_source.argmax()), int(is_sink.argmax())
        self.merged = np.where(is_source, self.source, np.where(is_sink, self.sink, np.arange(count))).astype(np.uint32)
        tail, head = self.merged[tail], self.merged[head]
        np.copyto(tail, head, where=(tail == self.sink) | (head == self.source))  # as loops, these carry nothing
        self.arcs, self.watch = (tail, head, capacity), watch
        self.nodes, self.pair_of = np.zeros(count, NODE), np.empty(tail.size, np.int32)
        self.levels = Levels._make([*np.empty((4, count + 1), np.int32), np.zeros(3, np.int64)])

    def maximised(
        self, flow: np.ndarray, most: int, report: Callable[[int, int], None]
    ) -> tuple[np.ndarray, np.ndarray]:
        """From any flow within the capacities: one of greatest value, which is under `most`; and the least cut.

        `report` takes what has reached the sink since the start, and the largest surplus still on its way.
        """
        nodes, surplus, pairs = self.nodes, self.nodes["surplus"], np.empty(flow.size, PAIR)
        scratch = np.zeros(nodes.size + 2, np.uint32), np.empty(flow.size, np.uint32), np.full(nodes.size, NONE)
        pairs = pairs[: _pair_up(*self.arcs, flow, nodes, self.pair_of, pairs, *scratch)]
        ends = np.empty(2 * pairs.size, END)
        _lay_out(pairs, nodes, ends)

        # All that can goes to the sink. The rest returns, and the sink makes good any deficit that the start left.
        surplus[self.source], surplus[self.sink] = most, ENDLESS
        for _ in self._drain(ends):
            report(int(surplus[self.sink]) - ENDLESS, np.delete(surplus, self.source).max())
        surplus[self.source], surplus[self.sink] = ENDLESS, 0
        list(self._drain(ends))
        surplus[self.source] = 0
        surplus[self.sink] -= surplus.sum()
        list(self._drain(ends))
        flow, label = np.empty_like(flow), self.levels.label
        _spread_flow(*self.arcs, self.pair_of, pairs, ends, flow)
        _reach(nodes, ends, label, self.levels.queue, self.source)
        return flow, label[self.merged] > 0

    def _drain(self, ends: np.ndarray) -> Iterator[None]:
        """Moves every surplus that can reach a deficit. Pauses now and then."""
        cursor, surplus, until_global = self.levels.cursor, self.nodes["surplus"], 0
        cursor[0] = 0 if surplus.min() < 0 < surplus.max() else NONE
        while cursor[0] != NONE and self.watch.budget(1):
            if until_global <= 0:
                _relabel_all(self.nodes, ends, self.levels)
                until_global = int(RELABELS_A_NODE * surplus.size)
            _discharge(self.nodes, ends, self.levels, self.watch.budget(until_global))
            self.watch.iterations += int(cursor[2])
            until_global -= int(cursor[2])
            if until_global <= 0:
                yield


@kernel
def _pair_up(
    tail: np.ndarray, head: np.ndarray, capacity: np.ndarray, flow: np.ndarray, nodes: np.ndarray,
    pair_of: np.ndarray, pairs: np.ndarray, first: np.ndarray, by_low: np.ndarray, latest: np.ndarray,
) -> int:  # fmt: skip
    """Returns the number of pairs. Until `_lay_out`, a pair holds its rooms, and a node's `stop` its degree."""
    for arc in range(np.uint64(tail.size)):
        first[min(tail[arc], head[arc]) + np.uint64(2)] += 1
    for node in range(2, first.size):
        first[node] += first[node - 1]
    for arc in range(np.uint64(tail.size)):
        low = min(tail[arc], head[arc]) + np.uint64(1)
        by_low[first[low]] = arc
        first[low] += 1
    count = 0
    for low in range(np.uint32(nodes.size)):
        earlier = count
        for arc in by_low[first[low] : first[low + np.uint64(1)]]:
            high, pair_of[arc] = max(tail[arc], head[arc]), NONE
            if high == low or capacity[arc] == 0:
                continue
            if latest[high] < earlier:
                pair = pairs[count]
                pair.low, pair.high, pair.up, pair.down, pair.net, latest[high] = low, high, 0, 0, 0, count
                nodes[low].stop += 1
                nodes[high].stop += 1
                count += 1
            pair, pair_of[arc], left = pairs[latest[high]], latest[high], capacity[arc] - flow[arc]
            pair.up = min(pair.up + (left if tail[arc] == low else flow[arc]), INFINITE)
            pair.down = min(pair.down + (flow[arc] if tail[arc] == low else left), INFINITE)
            pair.net += flow[arc] if tail[arc] == low else -flow[arc]
            nodes[tail[arc]].surplus -= flow[arc]
            nodes[head[arc]].surplus += flow[arc]
    return count


@kernel
def _lay_out(pairs: np.ndarray, nodes: np.ndarray, ends: np.ndarray) -> None:
    """Leaves in each pair's `low` the position of its lower node's end."""
    position = 0
    for node in nodes:
        node.first, node.stop, position = position, position, position + node.stop
    for pair in pairs:
        up, down = nodes[pair.low].stop, nodes[pair.high].stop
        ends[up].other, ends[up].mate, ends[up].room = pair.high, down, pair.up
        ends[down].other, ends[down].mate, ends[down].room = pair.low, up, pair.down
        nodes[pair.low].stop += 1
        nodes[pair.high].stop += 1
        pair.low = up


@kernel
def _spread_flow(
    tail: np.ndarray, head: np.ndarray, capacity: np.ndarray, pair_of: np.ndarray, pairs: np.ndarray,
    ends: np.ndarray, flow: np.ndarray,
) -> None:  # fmt: skip
    """Shares what each pair now carries among its arcs, in their order."""
    for pair in pairs:
        pair.up = pair.net + pair.up - ends[pair.low].room
    for arc in range(np.uint64(tail.size)):
        flow[arc] = 0
        if pair_of[arc] != NONE:
            pair, sign = pairs[np.uint32(pair_of[arc])], 1 if tail[arc] < head[arc] else -1
            flow[arc] = min(max(sign * pair.up, 0), capacity[arc])
            pair.up -= sign * flow[arc]


@kernel
def _reach(nodes: np.ndarray, ends: np.ndarray, seen: np.ndarray, queue: np.ndarray, source: int) -> None:
    seen[:] = 0
    queue[0], seen[source], done, count = source, 1, 0, 1
    while done < count:
        node, done = nodes[np.uint32(queue[done])], done + 1
        for end in ends[node.first : node.stop]:
            queue[count] = end.other
            count += (end.room > 0) & (seen[end.other] == 0)
            seen[end.other] |= end.room > 0


@helper
def _file(nodes: np.ndarray, levels: Levels, node: int, label: int) -> None:
    front = levels.members[label]
    nodes[node].after, nodes[node].before, levels.members[label] = front, NONE, node
    if front != NONE:
        nodes[np.uint32(front)].before = node


@kernel
def _relabel_all(nodes: np.ndarray, ends: np.ndarray, levels: Levels) -> None:
    """Makes each label the distance to a deficit, or the number of nodes if there is no way."""
    label, active, members, queue, cursor = levels
    dead, done, count, cursor[0], cursor[1] = nodes.size, 0, 0, NONE, 0
    for node in range(np.uint32(nodes.size)):
        label[node], active[node], members[node], queue[count] = (
            0 if nodes[node].surplus < 0 else dead,
            NONE,
            NONE,
            node,
        )
        count += nodes[node].surplus < 0
    while done < count:
        node, done = unsigned(queue[done]), done + 1
        own, level = nodes[node], label[node]
        own.current, cursor[1] = own.first, level
        _file(nodes, levels, node, level)
        if own.surplus > 0:
            own.next, active[level], cursor[0] = active[level], node, level
        for position in range(own.first, own.stop):
            end = ends[position]
            if label[end.other] == dead and ends[end.mate].room > 0:
                label[end.other], queue[count] = level + 1, end.other
                count += 1


@routine
def _close_gap(nodes: np.ndarray, levels: Levels, gap: int) -> None:
    for level in range(gap, levels.cursor[1] + 1):
        node = levels.members[level]
        while node != NONE:
            levels.label[node], node = nodes.size, nodes[node].after
        levels.members[level] = levels.active[level] = NONE
    levels.cursor[1] = gap - 1


@kernel
def _discharge(nodes: np.ndarray, ends: np.ndarray, levels: Levels, budget: int) -> None:
    label, active, members, _, cursor = levels
    dead, top, relabels, effort = nodes.size, cursor[0], 0, 0
    while top != NONE and relabels < budget and effort < CHUNK:
        if active[top] == NONE:
            top -= 1
            continue
        node = np.uint32(active[top])
        own = nodes[node]
        active[top], surplus, lowest = own.next, own.surplus, dead
        for position in range(own.current, own.stop):
            end = ends[position]
            offer = label[end.other] + 1 if end.room > 0 else dead
            lowest = min(lowest, offer if offer > top else dead)
            if offer <= top:
                amount, taker = min(surplus, end.room), nodes[end.other]
                send(ends, position, amount)
                if taker.surplus <= 0 < taker.surplus + amount:
                    taker.next, active[top - 1] = active[top - 1], end.other
                taker.surplus += amount
                surplus -= amount
                if surplus == 0:
                    own.current = position
                    break
        own.surplus, effort = surplus, effort + 4
        if surplus == 0:
            continue

        relabels, effort = relabels + 1, effort + np.int64(own.stop) - own.first
        if members[top] == node and own.after == NONE:
            _close_gap(nodes, levels, top)
            continue
        if own.before == NONE:
            members[top] = own.after
        else:
            nodes[np.uint32(own.before)].after = own.after
        if own.after != NONE:
            nodes[np.uint32(own.after)].before = own.before
        for position in range(own.first, own.current):
            lowest = min(lowest, label[ends[position].other] + 1 if ends[position].room > 0 else dead)
        label[node], own.current = lowest, own.first
        if lowest < dead:
            _file(nodes, levels, node, lowest)
            own.next, active[lowest], top, cursor[1] = active[lowest], node, lowest, max(cursor[1], lowest)
    cursor[0], cursor[2] = top, relabels
