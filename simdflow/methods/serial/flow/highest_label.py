"""Push-relabel for max flow, highest label first. It is ε-relaxation with costs of 0 and an ε of 1.

Source: Bertsekas, "Distributed Relaxation Methods for Linear Network Flow Problems", its last section; gap and global
relabelling as in Cherkassky and Goldberg, "On Implementing the Push-Relabel Method for the Maximum Flow Problem";
partial augmentation, and global relabelling from the lowest label disturbed, as in Goldberg's later codes.

Invariant: a deficit has label 0, and no end with residual capacity goes down by more than one label. So a label is at
most the distance to a deficit, and the nodes above an empty label can reach none.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from simdflow.kernels.numba.compiling import kernel, routine, signed, unsigned
from simdflow.methods.serial.flow.cut_network import CutNetwork
from simdflow.methods.serial.flow.residual import send
from simdflow.methods.watch import Chunks, Watch

CHUNK = 1 << 23  # ends scanned between looks at the clock
RELABELS_A_NODE = 1.5  # between global relabellings, for each node that the last one searched
PASS_SHARE = 16  # its pass over all labels takes as long as searching one in so many nodes
PATH = 2  # arcs that a surplus looks ahead
GAP_SHARE = 16  # closing a gap takes as long as scanning ends for one in so many nodes
NONE = -1

NODE = np.dtype([("surplus", "i8"), ("first", "u4"), ("stop", "u4"), ("current", "u4"), ("next", "i4")], align=True)


class Levels(NamedTuple):
    """By label: the first `active` node of a list that goes on by `next`, and the number of `members`."""

    label: np.ndarray
    active: np.ndarray
    members: np.ndarray
    queue: np.ndarray
    cursor: np.ndarray
    """The highest label that may be active, the highest in use, the relabellings of the last call, and the lowest
    label that a push or a relabelling has touched since the last global one."""


def drain(network: CutNetwork, watch: Watch, report: Callable[[], None] = lambda: None) -> Chunks[None]:
    """Moves every surplus that can reach a deficit. It reports now and then."""
    count, ends = network.surplus.size, network.ends
    nodes, levels = np.empty(count, NODE), Levels._make([*np.empty((4, count + 1), np.int32), np.zeros(4, np.int64)])
    nodes["surplus"], nodes["first"], nodes["stop"] = network.surplus, network.first[:-1], network.first[1:]
    cursor, until_global, until_pause = levels.cursor, 0, count
    cursor[0] = 0 if network.surplus.min() < 0 < network.surplus.max() else NONE
    while cursor[0] != NONE and (yield 1):
        if until_global <= 0:
            until_global = 1 + int(RELABELS_A_NODE * (_relabel_all(nodes, ends, levels) + count / PASS_SHARE))
        _discharge(nodes, ends, levels, np.empty((2, PATH + 1), np.uint32), (yield until_global))
        watch.iterations += int(cursor[2])
        until_global -= int(cursor[2])
        until_pause -= int(cursor[2])
        if until_pause <= 0:
            until_pause, network.surplus[:] = count, nodes["surplus"]
            report()
    network.surplus[:] = nodes["surplus"]


@kernel
def _relabel_all(nodes: np.ndarray, ends: np.ndarray, levels: Levels) -> int:
    """Makes each label the distance to a deficit, or the number of nodes if there is no way.

    Up to the lowest label touched they are so already, and the search starts there. Returns the nodes searched.
    """
    label, active, members, queue, cursor = levels
    dead, touched, done, count = nodes.size, cursor[3], 0, 0
    if touched == 0:
        for node in range(np.uint32(dead)):
            label[node] = 0 if nodes[node].surplus < 0 else dead
    for node in range(np.uint32(dead)):
        if label[node] == touched:
            queue[count], count = node, count + 1
    for node in range(np.uint64(dead)):
        label[node] = dead if label[node] > touched else label[node]
    active[touched:], members[touched:] = NONE, 0
    cursor[0], cursor[1], cursor[3] = touched - 1, touched, dead
    while done < count:
        node, done = unsigned(queue[done]), done + 1
        own, level = nodes[node], label[node]
        own.current, cursor[1] = own.first, level
        members[level] += 1
        if own.surplus > 0:
            own.next, active[level], cursor[0] = active[level], node, level
        for position in range(own.first, own.stop):
            end = ends[position]
            if label[end.other] == dead and ends[end.mate].residual_cap > 0:
                label[end.other], queue[count] = level + 1, end.other
                count += 1
    return count


@routine
def _close_gap(levels: Levels, gap: int, dead: int) -> None:
    label = levels.label
    for node in range(np.uint64(dead)):
        label[node] = dead if label[node] > gap else label[node]
    levels.members[gap : levels.cursor[1] + 1], levels.cursor[1] = 0, gap


@kernel
def _discharge(nodes: np.ndarray, ends: np.ndarray, levels: Levels, path: np.ndarray, budget: int) -> None:
    """A surplus looks some arcs ahead before it moves. A node relabelled on the way is filed anew at its old turn."""
    label, active, members, _, cursor = levels
    dead, top, relabels, effort, last_gap = nodes.size, cursor[0], 0, 0, 0
    steps, visited, touched = path[0], path[1], cursor[3]
    while top != NONE and relabels < budget and effort < CHUNK:
        if active[top] == NONE:
            top -= 1
            continue
        start = node = visited[0] = unsigned(active[top])
        active[top], length = nodes[start].next, 0
        while label[start] == top and length < steps.size - 1 and nodes[node].surplus >= 0 and relabels < budget:
            own, level, lowest = nodes[node], label[node], dead
            position = np.uint64(own.current)
            while position < own.stop:
                offer = label[ends[position].other] if ends[position].residual_cap > 0 else dead
                if offer < level:
                    break
                lowest = min(lowest, offer)
                position += np.uint64(1)
            if position < own.stop:
                own.current = steps[length] = position
                length += 1
                node = visited[length] = ends[position].other
                continue
            for earlier in range(own.first, own.current):
                lowest = min(lowest, label[ends[earlier].other] if ends[earlier].residual_cap > 0 else dead)
            relabels, effort, own.current = relabels + 1, effort + signed(own.stop) - own.first, own.first
            members[level], touched = members[level] - 1, min(touched, level)
            label[node] = lowest = dead if members[level] == 0 else min(lowest + 1, dead)
            members[lowest] += 1
            cursor[1] = max(cursor[1], lowest if lowest < dead else 0)
            if members[level] == 0 and effort > last_gap + dead // GAP_SHARE:
                _close_gap(levels, level, dead)
                last_gap, length = effort, 0
            length = max(length - 1, 0)
            node = visited[length]

        amount = nodes[start].surplus
        for step in range(length):
            amount = min(amount, ends[steps[step]].residual_cap)
        if length > 0:
            for step in range(length):
                send(ends, steps[step], amount)
            taker, touched = nodes[node], min(touched, label[node])
            if taker.surplus <= 0 < taker.surplus + amount:
                taker.next, active[label[node]] = active[label[node]], node
            taker.surplus += amount
            nodes[start].surplus -= amount
        effort += 4
        if nodes[start].surplus > 0 and label[start] < dead:
            top = label[start]
            nodes[start].next, active[top] = active[top], start
    cursor[0], cursor[2], cursor[3] = top, relabels, touched
