"""The pivots of the primal network simplex method, with block pricing.

Invariant: the tree spans the nodes and an extra root; its arcs have reduced cost 0; and it is strongly
feasible, in that every node can send some flow up to the root. (The survey's trees can send flow down.) The
leaving arc is the last that blocks, going round the cycle from its top, which keeps that so, and so no basis
repeats. Arcs outside the tree may start strictly between their bounds. They are pivoted on first.
"""

from typing import NamedTuple

import numpy as np

from simdflow.answers import LIMIT, OPTIMAL, UNBOUNDED
from simdflow.kernels.numba.compiling import helper, kernel, signed
from simdflow.kernels.numba.lanes import load_singly
from simdflow.methods.serial.flow.basis import ARTIFICIAL, Tree
from simdflow.methods.serial.flow.residual import INFINITE, OPEN, IntegerNetwork

CHUNK = 1 << 24  # arcs priced and nodes visited in the shortest round


class Pricing(NamedTuple):
    """The arcs in the order in which they are priced. `side` is 1 at the lower bound, -1 at the upper, else 0."""

    network: IntegerNetwork
    flow: np.ndarray
    side: np.ndarray
    between: np.ndarray
    cursor: np.ndarray
    """The next arc to price, the arcs of `between` done, the pivots of the last call, and the last arc to enter."""

    @classmethod
    def of(cls, network: IntegerNetwork, flow: np.ndarray, tree: Tree) -> "Pricing":
        side, tree_arcs = (flow < network.upper).astype(np.int8) - (flow > network.lower), tree.links["arc"]
        between, tree_arcs = (side == 0) & (network.lower < network.upper), tree_arcs[tree_arcs >= 0]
        side[tree_arcs], between[tree_arcs] = 0, False
        return cls(network, flow, side, np.flatnonzero(between), np.zeros(4, np.int64))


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
def _ratio_test(links: np.ndarray, source: int, target: int, residual_cap: int) -> tuple[int, int, int, bool]:
    """For flow from source to target and back by the tree: the top of the cycle, the most that fits, the node
    below the arc that blocks (-1 for the entering arc itself), and whether that node is on the source's side."""
    down_cap, up_cap, down_node, up_node = INFINITE * 2, INFINITE * 2, source, target
    while source != target:
        if links[source].size < links[target].size:
            if links[source].down < down_cap:
                down_cap, down_node = links[source].down, source
            source = links[source].parent
        else:
            if links[target].up <= up_cap:
                up_cap, up_node = links[target].up, target
            target = links[target].parent
    if up_cap <= residual_cap and up_cap <= down_cap:
        return source, up_cap, signed(up_node), False
    if residual_cap <= down_cap:
        return source, residual_cap, -1, False
    return source, down_cap, signed(down_node), True


@helper
def _rehang(tree: Tree, cut: int, inner: int, outer: int, top: int) -> None:
    """Takes the subtree of `cut`, roots it at `inner`, and hangs it under `outer`. Leaves inner's arc to be set."""
    links, thread, reverse_thread, last, _, stem = tree
    moved, old_last, old_parent = links[cut].size, last[cut], links[cut].parent
    node, length = inner, 0
    while True:
        stem[length, 0], stem[length, 1], stem[length, 2], stem[length, 3] = (
            node,
            reverse_thread[node],
            last[node],
            thread[last[node]],
        )
        length += 1
        if node == cut:
            break
        node = links[node].parent

    left, right = reverse_thread[cut], thread[old_last]
    thread[left], reverse_thread[right] = right, left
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
        thread[end], reverse_thread[stem[k, 0]] = stem[k, 0], end
        end = stem[k - 1, 1]
        if stem[k - 1, 2] != stem[k, 2]:
            thread[end], reverse_thread[stem[k - 1, 3]] = stem[k - 1, 3], end
            end = stem[k, 2]
    for k in range(length - 1, 0, -1):
        link, child = links[stem[k, 0]], links[stem[k - 1, 0]]
        link.parent, link.size, link.arc, link.sign = stem[k - 1, 0], moved - child.size, child.arc, -child.sign
        link.up, link.down, last[stem[k, 0]] = child.down, child.up, end
    links[inner].parent, links[inner].size, last[inner] = outer, moved, end

    thread[end], reverse_thread[inner] = thread[outer], outer
    reverse_thread[thread[outer]] = end
    thread[outer] = inner
    node = outer
    while last[node] == outer:
        last[node], node = end, links[node].parent
    node = outer
    while node != top:
        links[node].size += moved
        node = links[node].parent


@helper
def _reprice(tree: Tree, top: int, shift: int) -> int:
    """Shifts the prices of a subtree, or the other nodes' the other way if they are fewer. Returns how many."""
    thread, prices, one = tree.thread, tree.prices, np.uint64(1)
    node, count = np.uint64(top), signed(tree.links[top].size)
    if 2 * count > prices.size and abs(prices[-1] - shift) < OPEN:
        node, count, shift = np.uint64(thread[tree.last[top]]), prices.size - count, -shift
    left = count
    while left > 0:
        # Nodes are numbered in preorder when a round starts. In a run, no read need wait for the one before.
        start = node
        while thread[node] == node + one and node + one < start + np.uint64(left):
            prices[node] += shift
            node += one
        prices[node] += shift
        left -= signed(node - start) + 1
        node = np.uint64(thread[node])
    return count


@kernel
def pivot(pricing: Pricing, tree: Tree, block: int, budget: int, allowed: int) -> tuple[int, int]:
    """Pivots until the optimum, an unbounded cycle, or the end of the budget or of the effort allowed.

    Returns the status and the effort.
    """
    load_singly()
    (tail, head, cost, lower, upper, _), flow, side, between, cursor = pricing
    links, prices, effort = tree.links, tree.prices, 0
    cursor[2] = 0
    while cursor[2] < budget and effort < allowed:
        waiting = cursor[1] < between.size
        if waiting:
            arc = between[cursor[1]]
        else:
            arc, priced = _entering(pricing, prices, block)
            effort += priced
            if arc < 0:
                return OPTIMAL, effort
        cursor[2] += 1
        cursor[3] = arc
        reduced = cost[arc] + prices[head[arc]] - prices[tail[arc]]
        for forward in (reduced < 0, True):  # at no cost, go whichever way meets a bound
            source, target = (tail[arc], head[arc]) if forward else (head[arc], tail[arc])
            residual_cap = upper[arc] - flow[arc] if forward else flow[arc] - lower[arc]
            top, amount, cut, at_source = _ratio_test(links, source, target, residual_cap)
            if amount <= OPEN or reduced != 0:
                break
        effort += 16
        if amount > OPEN and reduced != 0:
            return UNBOUNDED, effort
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
        if reduced != 0:
            effort += 4 * _reprice(tree, inner, link.sign * reduced)
    return LIMIT, effort
