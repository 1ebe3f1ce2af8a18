"""Max flow on a small network by shortest augmenting paths, from start to end in compiled code.

Source: Dinitz, "Algorithm for Solution of a Problem of Maximum Flow in a Network with Power Estimation".

Invariant: the flow is feasible. Each phase fills all the shortest paths from a source to a sink, so the next phase's
paths are longer. It works in floats, in which a path's narrowest arc is still left with exactly no room.
"""

from typing import NamedTuple

import numpy as np

from simdflow.kernels.numba.compiling import helper, routine, signed

GAVE_UP = -1
FAR = 0xFFFFFFFF
NOISE = 2.0**-50  # Room that is so small beside the amount just sent is only rounding.
MOST_WORK = 1 << 17  # The ends that the phases may search. That takes half as long as push-relabel takes to start.


class Work(NamedTuple):
    """The residual network, cut from one buffer. The ends of the arcs are sorted by node."""

    first: np.ndarray
    other: np.ndarray
    mate: np.ndarray
    place: np.ndarray
    """By arc, the position of its tail's end."""
    room: np.ndarray
    distance: np.ndarray
    current: np.ndarray
    queue: np.ndarray
    spare: np.ndarray


def space_for(nodes: int, arcs: int) -> int:
    """Return the length of the float64 buffer that `laid_out` needs."""
    return 5 * arcs + 4 * (nodes + 2)


@helper
def laid_out(space: np.ndarray, ends: np.ndarray, nodes: int) -> Work:
    arcs = ends.shape[1]
    ids = space[2 * arcs + nodes :].view(np.uint32)
    by_node = ids[5 * arcs : 5 * arcs + 4 * (nodes + 2)].reshape(4, nodes + 2)
    other, mate, place = ids[: 2 * arcs], ids[2 * arcs : 4 * arcs], ids[4 * arcs : 5 * arcs]
    first = by_node[0]
    first[:] = 0
    for node in ends.reshape(-1):
        first[np.uint64(node + 2)] += 1
    for node in range(2, nodes + 2):
        first[node] += first[node - 1]
    for arc in range(arcs):
        tail, head = np.uint64(ends[0, arc] + 1), np.uint64(ends[1, arc] + 1)
        out = first[tail]
        first[tail] += 1
        back = first[head]
        first[head] += 1
        other[out], other[back] = ends[1, arc], ends[0, arc]
        mate[out], mate[back], place[arc] = back, out, out
    spare = space[2 * arcs : 2 * arcs + nodes]
    return Work(first, other, mate, place, space[: 2 * arcs], by_node[1], by_node[2], by_node[3], spare)


@routine
def solve(work: Work, capacity: np.ndarray, role: np.ndarray, flow: np.ndarray, inside: np.ndarray) -> int:
    """Write a maximum flow, and mark the nodes that the sources still reach. Return the number of paths, or GAVE_UP.

    A node's `role` is 1 at a source, -1 at a sink, or else 0.
    """
    room, place, mate = work.room, work.place, work.mate
    for arc in range(flow.size):
        room[place[arc]] = capacity[arc]
        room[mate[place[arc]]] = 0
    paths = searched = 0
    while searched < MOST_WORK:
        has_path, ends = _measure(work, role)
        searched += ends
        if not has_path:
            for arc in range(flow.size):
                flow[arc] = capacity[arc] if room[place[arc]] == 0 else min(room[mate[place[arc]]], capacity[arc])
            for node in range(role.size):
                inside[node] = work.distance[node] != FAR
            return paths
        for sink in range(role.size):
            if role[sink] < 0 and work.distance[sink] != FAR:
                filled = _fill(work, np.uint32(sink))
                if filled == GAVE_UP:
                    return GAVE_UP
                paths += filled
    return GAVE_UP


@helper
def _measure(work: Work, role: np.ndarray) -> tuple[bool, int]:
    """Find the nodes' distances from the sources, as far as the nearest sink.

    Tell whether there is one, and count the ends that were searched.
    """
    first, other, _, _, room, distance, current, queue, _ = work
    done = count = ends = 0
    for node in range(role.size):
        distance[node] = 0 if role[node] > 0 else FAR
        current[node] = first[node]
        queue[count] = node
        count += role[node] > 0
    while done < count:
        near = queue[done]
        done += 1
        if role[near] < 0:
            return True, ends
        ends += signed(first[near + np.uint64(1)]) - signed(first[near])
        level = distance[near] + np.uint32(1)
        for position in range(first[near], first[near + np.uint64(1)]):
            is_new = (distance[other[position]] == FAR) & (room[position] > 0)
            distance[other[position]] = level if is_new else distance[other[position]]
            queue[count] = other[position]
            count += is_new
    return False, ends


@helper
def _fill(work: Work, sink: int) -> int:
    """Fill the shortest paths to this sink, and count them. The search goes backwards, so it meets few dead ends."""
    first, other, mate, _, room, distance, current, path, _ = work
    node, length, paths = sink, 0, 0
    while True:
        if distance[node] == 0:
            amount = np.inf
            for k in range(length):
                amount = min(amount, room[path[k]])
            if amount == np.inf:
                return GAVE_UP
            for k in range(length - 1, -1, -1):
                room[mate[path[k]]] += amount
                room[path[k]] -= amount
                if room[path[k]] <= NOISE * amount:
                    room[path[k]], length, node = 0, k, other[path[k]]
            paths += 1
            continue
        position, stop = current[node], first[node + np.uint64(1)]
        while position < stop and not (
            signed(distance[other[position]]) + 1 == distance[node] and room[mate[position]] > 0
        ):
            position = np.uint32(position + 1)
        current[node] = position
        if position < stop:
            path[length] = mate[position]
            length += 1
            node = other[position]
        elif length:
            distance[node] = FAR
            length -= 1
            node = other[path[length]]
        else:
            return paths
