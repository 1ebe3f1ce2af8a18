"""The primal network simplex method, with block pricing.

Source: Bertsekas, Castañón, Eckstein and Zenios, "Parallel Computing in Network Optimization", section 2.1.1.

Invariant: the tree spans the nodes and an extra root; its arcs have reduced cost 0; and it is strongly
feasible, in that every node can send some flow up to the root. (The paper's trees can send flow down.) The
leaving arc is the last that blocks, going round the cycle from its top, which keeps that so, and so no basis
repeats. Artificial arcs join nodes to the root at a cost above that of any path, and never come back.
If one still carries flow at the end, the network is infeasible.

A warm start may leave arcs outside the tree strictly between their bounds. They are pivoted on first.
Its artificial arcs start cheap, at the guessed prices, and grow dearer only while they carry flow: the full
cost would at once undo the guess.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from simdflow.kernels.compiling import helper, kernel, signed
from simdflow.methods.serial import basis
from simdflow.methods.serial.basis import ARTIFICIAL, Tree
from simdflow.methods.serial.residual import (
    INFINITE,
    OPEN,
    Attempt,
    IntegerNetwork,
    Outcome,
)
from simdflow.methods.settings import NetworkSimplex
from simdflow.solution import INFEASIBLE, LIMIT, OPTIMAL, UNBOUNDED

CHUNK = 1 << 24  # arcs priced and nodes visited between looks at the clock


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
    if not watch.budget(1):
        return Outcome(LIMIT, flow, np.zeros(nodes, np.int64) if attempt.prices is None else attempt.prices)
    tree = basis.first_tree(network, flow, attempt.prices)

    # Neighbours in a file often share a node. Dealt out like cards, each block samples the whole network.
    hands = max(3, arcs // (nodes + 1))
    order = np.concatenate([np.arange(hand, arcs, hands) for hand in range(min(hands, arcs + 1))])
    dealt = IntegerNetwork._make([*(array[order] for array in network[:-1]), network.supply])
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

    chunks, block = 0, min(settings.block_size or max(10, math.isqrt(arcs)), arcs)
    for guess, penalty in _penalties(network, None if basis.is_feasible(tree) else attempt.prices):
        basis.set_prices(tree, dealt.cost, guess, penalty)
        status = LIMIT
        while status == LIMIT:
            if not (budget := watch.budget(CHUNK)):
                return Outcome(LIMIT, *iterate())
            status = _pivot(pricing, tree, block, budget)
            watch.iterations += int(pricing.cursor[2])
            chunks += 1
            if status == LIMIT and chunks % (1 + 128 * arcs // CHUNK) == 0:
                attempt.report(*iterate())
        if status == OPTIMAL and basis.is_feasible(tree):
            return Outcome(OPTIMAL, *iterate())
        if status == UNBOUNDED and (way := basis.cycle(dealt, tree, int(pricing.cursor[3]))) is not None:
            direction = np.empty_like(way)
            direction[order] = way
            return Outcome(UNBOUNDED, *iterate(), direction=direction)
    return Outcome(INFEASIBLE, *iterate(), nodes=tree.prices[:-1] > 0)


def _penalties(network: IntegerNetwork, guess: np.ndarray | None) -> Iterator[tuple[np.ndarray, int]]:
    """Ever dearer costs for the artificial arcs, as a guess at the prices and a penalty for leaving it."""
    top = int(np.abs(network.cost).max(initial=0))
    dearest, penalty = (network.supply.size + 1) * top + 1, top // 4096 + 1
    while guess is not None and penalty < min(dearest // 8, 16 * top):
        yield guess, penalty
        penalty *= 8
    yield np.zeros_like(network.supply), dearest


def _pricing(network: IntegerNetwork, flow: np.ndarray, tree_arcs: np.ndarray) -> Pricing:
    side = (flow < network.upper).astype(np.int8) - (flow > network.lower)
    between = (side == 0) & (network.lower < network.upper)
    side[tree_arcs], between[tree_arcs] = 0, False
    return Pricing(network, flow, side, np.flatnonzero(between), np.zeros(4, np.int64))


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
                    return signed(arc), priced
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
        return source, up_room, signed(up_node), False
    if room <= down_room:
        return source, room, -1, False
    return source, down_room, signed(down_node), True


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
        waiting = cursor[1] < between.size
        if waiting:
            arc = between[cursor[1]]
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
        if amount > OPEN and reduced != 0:
            return UNBOUNDED
        cursor[1] += waiting
        if amount > OPEN:  # a free cycle with no bound either way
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
