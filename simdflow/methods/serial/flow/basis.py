"""The simplex method's basis, a spanning tree with a thread index: how it is stored, built, priced and read."""

from typing import NamedTuple

import numpy as np

from simdflow.kernels.numba.compiling import kernel
from simdflow.methods.serial.flow import spanning
from simdflow.methods.serial.flow.residual import INFINITE, IntegerNetwork, Residual, movable_arcs

ARTIFICIAL = -1

# A node and the arc to its parent. `sign` is 1 if that arc points up; `up` and `down` are residual capacities.
LINK = np.dtype(
    [("parent", "u4"), ("size", "u4"), ("arc", "i4"), ("sign", "i4"), ("up", "i8"), ("down", "i8")], align=True
)


class Tree(NamedTuple):
    """The root is the last node. `thread` and `reverse_thread` ring the nodes in preorder; `last` ends each subtree."""

    links: np.ndarray
    thread: np.ndarray
    reverse_thread: np.ndarray
    last: np.ndarray
    prices: np.ndarray
    stem: np.ndarray
    """Scratch space."""


class Forest(NamedTuple):
    """A basis, less the root."""

    order: np.ndarray
    """Some nodes, each after its parent."""
    parent_arc: np.ndarray
    """By node."""


def forest_at(network: IntegerNetwork, flow: np.ndarray, prices: np.ndarray, is_feasible: bool) -> Forest:
    """One that holds the arcs strictly between their bounds, as far as it can, and then follows the prices."""
    residual = Residual.of(network, flow, movable_arcs(network))
    if is_feasible:
        order, parent_end, _ = spanning.shortest_paths(residual, prices, np.zeros_like(prices))
    else:
        order, parent_end, _ = spanning.tightest_arcs(residual, prices)
    parent_arc = np.full(order.size, ARTIFICIAL, np.int32)
    parent_arc[parent_end >= 0] = residual.arcs_of(parent_end[parent_end >= 0])[0]
    return Forest(order, parent_arc)


def initial_basis(network: IntegerNetwork, flow: np.ndarray, surplus: np.ndarray, forest: Forest) -> Tree:
    """Changes `flow` and `surplus` to suit it."""
    nodes = surplus.size
    links, stem = np.zeros(nodes + 1, LINK), np.empty((nodes + 1, 4), np.uint32)
    thread, reverse_thread, last = np.empty((3, nodes + 1), np.uint32)
    tree = Tree(links, thread, reverse_thread, last, np.zeros(nodes + 1, np.int64), stem)
    build_basis(network, flow, surplus, *forest, tree)
    return tree


@kernel
def harvest(network: IntegerNetwork, tree: Tree, flow: np.ndarray, surplus: np.ndarray, forest: Forest) -> None:
    """Undoes `initial_basis`: writes the flows on the tree's arcs, the surpluses, and the forest in preorder."""
    node = tree.thread[surplus.size]
    for k in range(surplus.size):
        link = tree.links[node]
        forest.order[k], forest.parent_arc[node], surplus[node] = node, link.arc, 0
        if link.arc == ARTIFICIAL:
            surplus[node] = link.down if link.sign > 0 else -link.up
        else:
            flow[link.arc] = network.upper[link.arc] - (link.up if link.sign > 0 else link.down)
        node = tree.thread[node]


def cycle(network: IntegerNetwork, tree: Tree, arc: int) -> np.ndarray | None:
    """One unit round the cycle that `arc` closes, in the direction that saves; None if it passes the root."""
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
    return None if tail == network.supply.size else direction


@kernel
def set_prices(tree: Tree, cost: np.ndarray, guess: np.ndarray, penalty: int) -> None:
    """Makes the tree's arcs tight. An artificial arc sets its node's price `penalty` away from the guess."""
    node, tree.prices[guess.size] = tree.thread[guess.size], 0
    while node != guess.size:
        link = tree.links[node]
        if link.arc == ARTIFICIAL:
            tree.prices[node] = guess[node] + link.sign * penalty
        else:
            tree.prices[node] = tree.prices[link.parent] + link.sign * cost[link.arc]
        node = tree.thread[node]


@kernel
def build_basis(
    network: IntegerNetwork, flow: np.ndarray, surplus: np.ndarray, order: np.ndarray, parent_arc: np.ndarray,
    tree: Tree,
) -> None:  # fmt: skip
    """Sends each surplus up the forest. An arc that it would saturate gives way to an artificial one."""
    links, thread, reverse_thread, last, _, _ = tree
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
    links[root].parent, links[root].arc = root, ARTIFICIAL
    for k in range(root - 1, -1, -1):  # an earlier child goes first, so that a preorder is kept
        node = order[k]
        parent = links[node].parent
        if last[parent] == parent:
            last[parent] = last[node]
        else:
            thread[last[node]], reverse_thread[thread[parent]] = thread[parent], last[node]
        thread[parent], reverse_thread[node] = node, parent
    reverse_thread[root] = last[root]
    thread[last[root]] = root
