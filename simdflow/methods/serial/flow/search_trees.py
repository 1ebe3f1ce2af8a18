"""Max flow by two search trees that are kept from one augmentation to the next.

Source: Boykov and Kolmogorov, "An Experimental Comparison of Min-Cut/Max-Flow Algorithms for Energy Minimization in
Vision"; the merging of regions as in Liu and Sun, "Parallel Graph-Cuts by Adaptive Bottom-Up Merging".

Invariant: each node of the one forest can be reached from its root, a surplus, and each node of the other can reach
its root, a deficit. A node that is not active has no way on but into its own forest. So once none is active, the first
forest is the least side of a minimum cut.

A region is a run of node ids that fits the cache. Threads solve regions apart, and then merge them two by two, trees
and all. The regions depend on the size alone, so any thread count gives the same flow.
"""

import functools
from typing import NamedTuple

import numpy as np

from simdflow.kernels.numba.compiling import helper, kernel, routine
from simdflow.kernels.numba.threads import spread
from simdflow.methods.serial.flow.cut_network import CutNetwork
from simdflow.methods.serial.flow.residual import send
from simdflow.methods.watch import Chunks, Watch

REGION_NODES = 1 << 14
CHUNK = 1 << 24  # steps between looks at the clock
PASSES, STEPS_A_PATH = 3, 256  # an attempt may take so many passes over a region, and so many more steps for each path
BOTH, FROM_SURPLUSES, FROM_DEFICITS = 0, 1, -1  # which forests grow; the last two also name a node's forest
ROOT, ORPHAN, NONE = 0xFFFFFFFF, 0xFFFFFFFE, 0xFFFFFFFF
FOREVER = 1 << 62

# `parent` is the node's own end of the arc to `above`. `depth` was right at the time of its `stamp`.
NODE = np.dtype([("parent", "u4"), ("above", "u4"), ("next", "u4"), ("depth", "u4"), ("stamp", "i8")], align=True)
# The active nodes are a list from `front` to `back`, whose last points to itself. An attempt ends once `credit` is out.
REGION = np.dtype([(name, "i8") for name in ("low", "high", "front", "back", "time", "credit", "steps", "iterations")])


class Forests(NamedTuple):
    first: np.ndarray
    ends: np.ndarray
    surplus: np.ndarray
    nodes: np.ndarray
    side: np.ndarray
    borders: np.ndarray
    """By node, a bit for each level at which a merge gives it new neighbours."""
    orphans: np.ndarray


def drain(network: CutNetwork, watch: Watch, is_patient: bool, growing: int = BOTH) -> Chunks[np.ndarray | None]:
    """Moves every surplus that can reach a deficit. Gives the nodes that the rest reach, if both forests grow.

    Unless it `is_patient`, it gives up with None where paths are long. One forest alone suits a few roots.
    """
    count = network.surplus.size
    levels = (count // REGION_NODES).bit_length() if growing == BOTH else 0
    scale = (1 << 32 + levels) // count  # a node's first region is the high half of its product with this
    parts = np.empty(count, NODE), np.empty(count, np.int8), np.empty(count, np.uint32), np.empty(count, np.uint32)
    forests, time = Forests(*network[:3], *parts), 0
    for level in range(levels + 1):
        regions = np.zeros(1 << levels - level, REGION)
        cuts = np.minimum(-(-np.arange(regions.size + 1) * (1 << 32 + level) // scale), count)
        regions["low"], regions["high"], regions["time"] = cuts[:-1], cuts[1:], time
        regions["credit"] = PASSES * (np.diff(network.first[cuts]) + np.diff(cuts)) if not is_patient else FOREVER
        spread(functools.partial(_open, forests, regions, level, scale, growing), regions.size, 1)
        while (busy := np.flatnonzero(regions["front"] != NONE)).size:
            if regions["credit"].min() < 0 or not (budget := (yield busy.size * CHUNK)):
                return None
            busy = busy[:budget]
            spread(functools.partial(_grow, forests, regions, busy, budget // busy.size, growing), busy.size, 1)
            watch.iterations += int(regions["iterations"][busy].sum())
        time = int(regions["time"].max()) + 1
    return forests.side == FROM_SURPLUSES


@helper
def _activate(nodes: np.ndarray, region: np.record, node: int) -> None:
    if nodes[node].next == NONE:
        if region.front == NONE:
            region.front = node
        else:
            nodes[np.uint32(region.back)].next = node
        nodes[node].next = region.back = node


@kernel
def _open(forests: Forests, regions: np.ndarray, level: int, scale: int, growing: int, start: int, stop: int) -> None:
    """Plants the roots; or after a merge, wakes the nodes on the old border."""
    first, ends, surplus, nodes, side, borders, _ = forests
    for region in regions[start:stop]:
        region.front = NONE
        for node in range(np.uint32(region.low), np.uint32(region.high)):
            is_awake = level > 0 and side[node] != 0 and borders[node] >> level & 1 != 0
            if level == 0:
                own, sign = nodes[node], np.sign(surplus[node])
                own.parent, own.next, own.depth, own.stamp, side[node], borders[node] = ROOT, NONE, 1, 0, sign, 0
                is_awake = sign != 0 and growing != -sign
                for position in range(first[node], first[node + np.uint64(1)] if growing == BOTH else first[node]):
                    other = ends[position].other
                    if not region.low <= other < region.high:
                        apart, bit = (node * scale >> 32) ^ (other * scale >> 32), 1
                        while apart:
                            apart, bit = apart >> 1, 2 * bit
                        borders[node] |= bit
            if is_awake:
                _activate(nodes, region, node)


@helper
def _onward(ends: np.ndarray, position: int, side: int) -> int:
    """The end along which flow goes if this forest grows across this one."""
    return position if side > 0 else ends[position].mate


@kernel
def _grow(
    forests: Forests, regions: np.ndarray, busy: np.ndarray, budget: int, growing: int, start: int, stop: int
) -> None:
    """An iteration is a scan of the first active node, which ends at its first way into the other forest."""
    first, ends, _, nodes, side, _, _ = forests
    for k in range(start, stop):
        region = regions[busy[k]]
        low, size, region.steps, region.iterations = np.uint32(region.low), np.uint32(region.high - region.low), 0, 0
        while region.front != NONE and region.iterations < budget and region.steps < min(CHUNK, region.credit + 1):
            node = np.uint32(region.front)
            own, own_side, last = nodes[node], side[node], first[node + np.uint64(1)]
            position = last if own_side == 0 else first[node]
            region.iterations += 1
            region.steps += 1 + np.int64(last) - position
            while position < last:
                other = ends[position].other
                is_new = np.uint32(other - low) < size and side[other] != own_side
                if is_new and ends[_onward(ends, position, own_side)].residual_cap > 0:
                    if side[other] != 0:
                        break
                    child, side[other] = nodes[other], own_side
                    child.parent, child.above = ends[position].mate, node
                    child.depth, child.stamp = own.depth + 1, own.stamp
                    _activate(nodes, region, other)
                position = np.uint32(position + 1)
            if position < last:
                region.time += 1
                region.credit += STEPS_A_PATH
                _adopt(forests, region, _augment(forests, region, _onward(ends, position, own_side)), growing)
            else:
                region.front, own.next = NONE if own.next == node else np.int64(own.next), NONE
        region.credit -= region.steps


@routine
def _augment(forests: Forests, region: np.record, bridge: int) -> int:
    """Sends all that the path through this end takes. Gives the number of orphans that it leaves."""
    _, ends, surplus, nodes, _, _, orphans = forests
    amount, count = ends[bridge].residual_cap, 0
    for side in (1, -1):
        node = ends[ends[bridge].mate if side > 0 else bridge].other
        while nodes[node].parent != ROOT:
            amount = min(amount, ends[_onward(ends, nodes[node].parent, -side)].residual_cap)
            node, region.steps = nodes[node].above, region.steps + 2
        amount = min(amount, side * surplus[node])
    send(ends, bridge, amount)
    for side in (1, -1):
        node = ends[ends[bridge].mate if side > 0 else bridge].other
        while True:
            own = nodes[node]
            is_root = own.parent == ROOT
            if is_root:
                surplus[node] -= side * amount
                left = surplus[node]
            else:
                way = _onward(ends, own.parent, -side)
                send(ends, way, amount)
                left = ends[way].residual_cap
            if left == 0:
                own.parent, orphans[region.low + count], count = ORPHAN, node, count + 1
            if is_root:
                break
            node = own.above
    for k in range(count // 2):  # those nearest to the roots go first
        a, b = region.low + k, region.low + count - 1 - k
        orphans[a], orphans[b] = orphans[b], orphans[a]
    return count


@helper
def _depth_of(nodes: np.ndarray, region: np.record, start: int) -> int:
    """The node's distance from a root, which is then noted all the way up; or NONE under an orphan."""
    node, depth = start, 0
    while nodes[node].stamp != region.time:
        own = nodes[node]
        if own.parent == ORPHAN:
            region.steps += depth
            return NONE
        if own.parent == ROOT:
            own.stamp, own.depth = region.time, 1
        else:
            node, depth = own.above, depth + 1
    region.steps += depth
    depth += nodes[node].depth
    node, left = start, depth
    while nodes[node].stamp != region.time:
        own = nodes[node]
        own.stamp, own.depth, node, left = region.time, left, own.above, left - 1
    return depth


@routine
def _adopt(forests: Forests, region: np.record, waiting: int, growing: int) -> None:
    """Each orphan takes the parent that is nearest to a root. One that finds none is freed, and orphans its own."""
    first, ends, _, nodes, side, _, orphans = forests
    low, size, front = np.uint32(region.low), np.uint32(region.high - region.low), 0
    while waiting:
        node, front, waiting = orphans[low + front], front + 1 if front + 1 < size else 0, waiting - 1
        own, own_side, least, last = nodes[node], side[node], NONE, first[node + np.uint64(1)]
        region.steps += np.int64(last) - first[node]
        best = last
        for position in range(first[node], last):
            other = ends[position].other
            is_kin = np.uint32(other - low) < size and side[other] == own_side
            if is_kin and ends[_onward(ends, position, -own_side)].residual_cap > 0:
                depth = _depth_of(nodes, region, other)
                best, least = position if depth < least else best, min(depth, least)
        if least != NONE:
            own.parent, own.above, own.stamp, own.depth = best, ends[best].other, region.time, least + 1
            continue
        side[node] = 0
        for position in range(first[node], last):
            other = ends[position].other
            if np.uint32(other - low) < size and side[other] == own_side:
                if growing != -own_side and ends[_onward(ends, position, -own_side)].residual_cap > 0:
                    _activate(nodes, region, other)
                if nodes[other].parent < ORPHAN and nodes[other].above == node:
                    back = front + waiting
                    nodes[other].parent, orphans[low + (back if back < size else back - size)] = ORPHAN, other
                    waiting += 1
