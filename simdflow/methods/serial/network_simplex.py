"""The primal network simplex method, with block pricing.

Source: Bertsekas, Castañón, Eckstein and Zenios, "Parallel Computing in Network Optimization", section 2.1.1.

Invariant: the tree spans the nodes and an extra root; its arcs have reduced cost 0; and it is strongly
feasible, in that every node can send some flow up to the root. (The paper's trees can send flow down.) The
leaving arc is the last that blocks, going round the cycle from its top, which keeps that so, and so no basis
repeats. Artificial arcs join nodes to the root at a cost above that of any path, and never come back.
If one still carries flow at the end, the network is infeasible.

A warm start may leave arcs outside the tree strictly between their bounds. They are pivoted on first.
"""

import math
from typing import NamedTuple

import numpy as np

from simdflow.kernels.compiling import helper, kernel
from simdflow.methods.serial import spanning
from simdflow.methods.serial.residual import (
    INFINITE,
    OPEN,
    Attempt,
    IntegerNetwork,
    Outcome,
    Residual,
    movable_arcs,
    surplus_of,
)
from simdflow.methods.settings import NetworkSimplex
from simdflow.solution import INFEASIBLE, LIMIT, OPTIMAL, UNBOUNDED

ARTIFICIAL = -1
CHUNK = 1 << 24  # arcs priced and nodes visited between looks at the clock

# A node and the arc to its parent. `sign` is 1 if that arc points up; `up` and `down` are its rooms.
LINK = np.dtype(
    [("parent", "u4"), ("size", "u4"), ("arc", "i4"), ("sign", "i4"), ("up", "i8"), ("down", "i8")], align=True
)


class Tree(NamedTuple):
    """The root is the last node. `after` and `before` ring the nodes in preorder; `last` ends each subtree."""

    links: np.ndarray
    after: np.ndarray
    before: np.ndarray
    last: np.ndarray
    prices: np.ndarray
    stem: np.ndarray
    """Scratch space."""


class Pricing(NamedTuple):
    """The arcs in the order in which they are priced. `side` is 1 at the lower bound, -1 at the upper, else 0."""

    network: IntegerNetwork
    flow: np.ndarray
    side: np.ndarray
    between: np.ndarray
    cursor: np.ndarray
    """The next arc to price, the arcs of `between` done, the pivots of the last call, and the last arc to enter."""


def cost_limit(nodes: int) -> int:
    """Prices reach twice the cost of the longest path, and reduced costs twice that."""
    return (1 << 60) // (nodes + 1)


def solve(settings: NetworkSimplex, attempt: Attempt) -> Outcome:
    network, watch = attempt.network, attempt.watch
    nodes, arcs = network.supply.size, network.tail.size
    flow = attempt.flow.copy()
    tree = _first_tree(network, flow, attempt.prices)

    # Neighbours in a file often share a node. Dealt out like cards, each block samples the whole network.
    hands = max(3, arcs // (nodes + 1))
    order = np.concatenate([np.arange(hand, arcs, hands) for hand in range(min(hands, arcs + 1))])
    dealt = IntegerNetwork(*(array[order] for array in network[:-1]), network.supply)
    real = np.flatnonzero(tree.links["arc"] >= 0)
    if real.size:
        position = np.empty_like(order)
        position[order] = np.arange(arcs)
        tree.links["arc"][real] = position[tree.links["arc"][real]]
    pricing = _pricing(dealt, flow[order], tree.links["arc"][real])

    def iterate() -> tuple[np.ndarray, np.ndarray]:
        links = tree.links[tree.links["arc"] >= 0]
        pricing.flow[links["arc"]] = dealt.upper[links["arc"]] - np.where(links["sign"] > 0, links["up"], links["down"])
        flow[order] = pricing.flow
        return flow, tree.prices[:-1] - tree.prices[:-1].max(initial=-INFINITE)

    status, chunks, block = LIMIT, 0, min(settings.block_size or max(10, math.isqrt(arcs)), arcs)
    while status == LIMIT and (budget := watch.budget(CHUNK)):
        status = _pivot(pricing, tree, block, budget)
        watch.iterations += int(pricing.cursor[2])
        chunks += 1
        if status == LIMIT and chunks % (1 + 128 * arcs // CHUNK) == 0:
            attempt.report(*iterate())
    if status == UNBOUNDED:
        direction = np.zeros(arcs, np.int64)
        direction[order] = _cycle(dealt, tree, int(pricing.cursor[3]))
        return Outcome(status, *iterate(), direction=direction)
    artificial = tree.links[:-1][tree.links["arc"][:-1] == ARTIFICIAL]
    if status == OPTIMAL and np.minimum(artificial["up"], artificial["down"]).any():
        return Outcome(INFEASIBLE, *iterate(), nodes=tree.prices[:-1] > 0)
    return Outcome(status, *iterate())


def _first_tree(network: IntegerNetwork, flow: np.ndarray, prices: np.ndarray | None) -> Tree:
    """A star of artificial arcs, or else a forest that follows the prices. Changes `flow` to suit it."""
    nodes = network.supply.size
    surplus = surplus_of(network, flow)
    order, parent_arc = np.arange(nodes, dtype=np.int32), np.full(nodes, ARTIFICIAL)
    if prices is not None:
        residual = Residual.of(network, flow, movable_arcs(network))
        if surplus.any():
            order, parent_end, _ = spanning.tightest_arcs(residual, prices)
        else:
            order, parent_end, _ = spanning.shortest_paths(residual, prices, np.zeros_like(prices))
        parent_arc[parent_end >= 0] = residual.arcs_of(parent_end[parent_end >= 0])[0]
    ring = (np.empty(nodes + 1, np.uint32) for _ in range(3))
    tree = Tree(np.zeros(nodes + 1, LINK), *ring, np.zeros(nodes + 1, np.int64), np.empty((nodes + 1, 4), np.uint32))
    dear = (nodes + 1) * int(np.abs(network.cost).max(initial=0)) + 1
    _plant(network, flow, surplus, order, parent_arc, dear, tree)
    return tree


def _pricing(network: IntegerNetwork, flow: np.ndarray, tree_arcs: np.ndarray) -> Pricing:
    side = (flow < network.upper).astype(np.int8) - (flow > network.lower)
    between = (side == 0) & (network.lower < network.upper)
    side[tree_arcs], between[tree_arcs] = 0, False
    return Pricing(network, flow, side, np.flatnonzero(between), np.zeros(4, np.int64))


def _cycle(network: IntegerNetwork, tree: Tree, arc: int) -> np.ndarray:
    """One unit round the cycle that `arc` closes, in the direction that saves."""
    tail, head = int(network.tail[arc]), int(network.head[arc])
    way = 1 if network.cost[arc] + tree.prices[head] < tree.prices[tail] else -1
    direction = np.zeros(network.tail.size, np.int64)
    direction[arc] = way
    parent, size, arcs, sign = (tree.links[name] for name in ("parent", "size", "arc", "sign"))
    while tail != head:
        if size[tail] < size[head]:
            direction[arcs[tail]], tail = -way * sign[tail], parent[tail]
        else:
            direction[arcs[head]], head = way * sign[head], parent[head]
    return direction


@kernel
def _plant(
    network: IntegerNetwork, flow: np.ndarray, surplus: np.ndarray, order: np.ndarray, parent_arc: np.ndarray,
    dear: int, tree: Tree,
) -> None:  # fmt: skip
    """Sends each surplus up the forest. An arc that cannot take it and keep room gives way to an artificial one."""
    links, after, before, last, prices, _ = tree
    root = order.size
    for node in range(root + 1):
        links[node].size, last[node] = 1, node
    for k in range(root - 1, -1, -1):
        node = order[k]
        link, arc = links[node], parent_arc[node]
        if arc != ARTIFICIAL:
            link.sign = 1 if network.tail[arc] == node else -1
            link.parent = network.head[arc] if link.sign > 0 else network.tail[arc]
            wanted = flow[arc] + link.sign * surplus[node]
            moved = min(max(wanted, network.lower[arc]), network.upper[arc])
            surplus[node] -= link.sign * (moved - flow[arc])
            surplus[link.parent] += link.sign * (moved - flow[arc])
            flow[arc] = moved
            above, below = network.upper[arc] - moved, moved - network.lower[arc]
            link.up, link.down = (above, below) if link.sign > 0 else (below, above)
            if surplus[node] != 0 or link.up == 0:
                arc = ARTIFICIAL
        link.arc = arc
        if arc == ARTIFICIAL:
            link.parent, link.sign = root, 1 if surplus[node] >= 0 else -1
            link.up, link.down = (INFINITE, surplus[node]) if link.sign > 0 else (-surplus[node], INFINITE)
        links[link.parent].size += link.size
        last[link.parent] = last[node]
    links[root].parent, links[root].arc, after[root], before[root] = root, ARTIFICIAL, root, root
    for node in order:
        link = links[node]
        prices[node] = prices[link.parent] + link.sign * (dear if link.arc == ARTIFICIAL else network.cost[link.arc])
        after[node], before[node] = after[link.parent], link.parent
        before[after[node]] = after[link.parent] = node


@helper
def _entering(pricing: Pricing, prices: np.ndarray, block: int) -> tuple[int, int]:
    """The best arc of the next block that has any, or -1; and the number of arcs priced."""
    tail, head, cost = pricing.network.tail, pricing.network.head, pricing.network.cost
    side, start, priced = pricing.side, pricing.cursor[0], 0
    while priced < side.size:
        stop, best = min(start + block, side.size), 0
        for arc in range(np.uint64(start), np.uint64(stop)):
            best = min(best, side[arc] * (cost[arc] + prices[head[arc]] - prices[tail[arc]]))
        priced += stop - start
        pricing.cursor[0] = stop if stop < side.size else 0
        if best < 0:
            for arc in range(np.uint64(start), np.uint64(stop)):
                if side[arc] * (cost[arc] + prices[head[arc]] - prices[tail[arc]]) == best:
                    return np.int64(arc), priced
        start = pricing.cursor[0]
    return -1, priced


@helper
def _ratio_test(links: np.ndarray, source: int, target: int, room: int) -> tuple[int, int, int, bool]:
    """For flow from source to target and back by the tree: the top of the cycle, the most that fits, the node
    below the arc that blocks (-1 for the entering arc itself), and whether that node is on the source's side."""
    down_room, up_room, down_node, up_node = INFINITE * 2, INFINITE * 2, source, target
    while source != target:
        if links[source].size < links[target].size:
            if links[source].down < down_room:
                down_room, down_node = links[source].down, source
            source = links[source].parent
        else:
            if links[target].up <= up_room:
                up_room, up_node = links[target].up, target
            target = links[target].parent
    if up_room <= room and up_room <= down_room:
        return source, up_room, np.int64(up_node), False
    if room <= down_room:
        return source, room, -1, False
    return source, down_room, np.int64(down_node), True


@helper
def _rehang(tree: Tree, cut: int, inner: int, outer: int, top: int) -> None:
    """Takes the subtree of `cut`, roots it at `inner`, and hangs it under `outer`. Leaves inner's arc to be set."""
    links, after, before, last, _, stem = tree
    moved, old_last, old_parent = links[cut].size, last[cut], links[cut].parent
    node, length = inner, 0
    while True:
        stem[length, 0], stem[length, 1], stem[length, 2], stem[length, 3] = (
            node,
            before[node],
            last[node],
            after[last[node]],
        )
        length += 1
        if node == cut:
            break
        node = links[node].parent

    left, right = before[cut], after[old_last]
    after[left], before[right] = right, left
    node = old_parent
    while last[node] == old_last:
        last[node], node = left, links[node].parent
    node = old_parent
    while node != top:
        links[node].size -= moved
        node = links[node].parent

    # In the new preorder each stem node follows its old child, with what stood before and after that child.
    end = stem[0, 2]
    for k in range(1, length):
        after[end], before[stem[k, 0]] = stem[k, 0], end
        end = stem[k - 1, 1]
        if stem[k - 1, 2] != stem[k, 2]:
            after[end], before[stem[k - 1, 3]] = stem[k - 1, 3], end
            end = stem[k, 2]
    for k in range(length - 1, 0, -1):
        link, child = links[stem[k, 0]], links[stem[k - 1, 0]]
        link.parent, link.size, link.arc, link.sign = stem[k - 1, 0], moved - child.size, child.arc, -child.sign
        link.up, link.down, last[stem[k, 0]] = child.down, child.up, end
    links[inner].parent, links[inner].size, last[inner] = outer, moved, end

    after[end], before[inner] = after[outer], outer
    before[after[outer]] = end
    after[outer] = inner
    node = outer
    while last[node] == outer:
        last[node], node = end, links[node].parent
    node = outer
    while node != top:
        links[node].size += moved
        node = links[node].parent


@kernel
def _pivot(pricing: Pricing, tree: Tree, block: int, budget: int) -> int:
    """Pivots until the optimum, an unbounded cycle, or the end of the budget or of a chunk."""
    (tail, head, cost, lower, upper, _), flow, side, between, cursor = pricing
    links, after, prices, effort = tree.links, tree.after, tree.prices, 0
    cursor[2] = 0
    while cursor[2] < budget and effort < CHUNK:
        if cursor[1] < between.size:
            arc = between[cursor[1]]
            cursor[1] += 1
        else:
            arc, priced = _entering(pricing, prices, block)
            effort += priced
            if arc < 0:
                return OPTIMAL
        cursor[2] += 1
        cursor[3] = arc
        reduced = cost[arc] + prices[head[arc]] - prices[tail[arc]]
        for forward in (reduced < 0, True):  # at no cost, go whichever way meets a bound
            source, target = (tail[arc], head[arc]) if forward else (head[arc], tail[arc])
            room = upper[arc] - flow[arc] if forward else flow[arc] - lower[arc]
            top, amount, cut, at_source = _ratio_test(links, source, target, room)
            if amount <= OPEN or reduced != 0:
                break
        effort += 16
        if amount > OPEN:
            if reduced != 0:
                return UNBOUNDED
            continue

        if amount > 0:
            flow[arc] += amount if forward else -amount
            for node, change in ((source, -amount), (target, amount)):
                while node != top:
                    links[node].up -= change
                    links[node].down += change
                    node = links[node].parent
                    effort += 4
        if cut < 0:
            side[arc] = -1 if forward else 1
            continue
        leaving = links[cut]
        if leaving.arc != ARTIFICIAL:
            at_lower = at_source == (leaving.sign > 0)
            flow[leaving.arc], side[leaving.arc] = (lower[leaving.arc], 1) if at_lower else (upper[leaving.arc], -1)
        inner, outer = (source, target) if at_source else (target, source)
        _rehang(tree, np.uint32(cut), inner, outer, top)
        link, above, below = links[inner], upper[arc] - flow[arc], flow[arc] - lower[arc]
        link.arc, link.sign, side[arc] = arc, 1 if inner == tail[arc] else -1, 0
        link.up, link.down = (above, below) if link.sign > 0 else (below, above)
        node, shift = inner, link.sign * reduced
        for _ in range(link.size):
            prices[node] += shift
            node = after[node]
        effort += 4 * link.size
    return LIMIT
