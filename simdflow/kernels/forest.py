"""A heaviest spanning forest, and sums along it, each in a logarithmic number of steps.

Borůvka's algorithm finds the arcs. An Euler tour, ranked by pointer jumping, then roots them, so that each subtree is
one run of the tour. Every sum doubles its reach in each step and subtracts nothing, so a tiny subtree keeps its digits.
"""

from typing import NamedTuple

import numpy as np

from simdflow.arrays import Array
from simdflow.kernels import multilevel
from simdflow.kernels.base import Backend
from simdflow.kernels.layouts import Layout
from simdflow.kernels.multilevel import Clusters, Edges
from simdflow.kernels.operands import At
from simdflow.kernels.rules import Carried, minimum, same, where


class Forest(NamedTuple):
    """By node, but for `entered`. A root is its own parent."""

    parent: Array
    arc: Array
    """To its parent, or -1."""
    sign: Array
    """1 if it is that arc's tail, -1 if its head, and 0 at a root."""
    start: Array
    length: Array
    """Its subtree's run of the tour."""
    entered: Array
    """By place in the tour: the node that it enters for the first time, or -1."""

    def subtree_sums(self, ops: Backend, values: Array) -> Array:
        if ops.is_host and (add_up := ops.hand_written("subtree_sums")):
            add_up(self.entered, self.parent, sums := values.copy())
            return sums
        local, xp, size = ops.local, ops.xp, self.entered.shape[0]
        places = xp.arange(size, dtype=self.start.dtype)

        def doubled(carried: Carried) -> Carried:
            """`runs` holds the sums of `reach` entries. Each subtree takes one if its length has that bit."""
            sums, runs, start, length, reach = carried
            is_odd = length > length // 2 * 2
            sums = sums + where(is_odd, local.gather(runs, minimum(start, size - 1)), 0)
            runs = runs + local.gather(runs, minimum(places + reach, size - 1))
            return sums, runs, start + where(is_odd, reach, 0), length // 2, minimum(2 * reach, size)

        runs = where(self.entered < 0, 0, local.gather(values, where(self.entered < 0, 0, self.entered)))
        first = xp.zeros_like(values), runs, self.start, self.length, xp.full((), 1, places.dtype)
        return local.loop(size.bit_length(), doubled, first, lambda carried: (carried[3] == 0).all())[0]

    def path_sums(self, ops: Backend, values: Array) -> Array:
        """The sums of the values from each node up to its root, whose own value must be 0."""

        def doubled(carried: Carried) -> Carried:
            sums, above, _ = carried
            more, higher = ops.local.map(same, (At(sums, above), At(above, above)))
            return sums + more, higher, (higher == above).all()

        first = values, self.parent, (self.sign == 0).all()
        return ops.local.loop(values.shape[0].bit_length(), doubled, first, lambda carried: carried[2])[0]


def forest_of(ops: Backend, layout: Layout, weight: Array, rank: Array) -> Forest:
    """A spanning forest of the arcs with positive weights. Each tree's root is its node of the highest `rank`."""
    xp, local, nodes = ops.xp, ops.local, rank.shape[0]
    label, link = _spanning_arcs(ops, Edges.of(ops, layout, weight), nodes)
    ids, arc = xp.arange(nodes, dtype=label.dtype), where(link < 0, 0, link)
    is_top = -rank <= local.gather(local.scatter_min(xp.full_like(rank, np.inf), label, -rank), label)
    root = local.scatter_min(xp.full_like(ids, nodes), label, where(is_top, ids, nodes))
    # Each tree has one spare place, for an arc from its root to an extra node. That makes one tree of them all.
    tail = where(link < 0, where(root < nodes, root, ids), ops.gather(layout.tail, arc))
    tree = local.layout(tail, where(link < 0, nodes, ops.gather(layout.head, arc)), nodes + 1)

    place = _tour(local, tree)
    back, ends = local.gather(place, tree.mate), xp.arange(2 * nodes, dtype=place.dtype)
    child = where(place < back, tree.other, nodes)
    down = local.scatter_min(xp.full(nodes + 1, 2 * nodes - 1, ends.dtype), child, ends)[:nodes]
    parent, slot, sign, start, stop = local.map(
        same, tuple(At(one, down) for one in (*tree[1:2], *tree[3:5], place, back))
    )
    entered, is_root = local.scatter_min(xp.full_like(ends, nodes), place, child), parent == nodes
    return Forest(
        where(is_root, ids, parent),
        local.gather(link, slot),
        where(is_root, 0, -sign.astype(rank.dtype)),
        start,
        stop - start,
        where(entered < nodes, entered, -1),
    )


def _spanning_arcs(ops: Backend, edges: Edges, nodes: int) -> Carried:
    """Each node's tree; and by node, an arc of the forest or -1. Only a tree's label has none."""
    ids = ops.xp.arange(nodes, dtype=edges.ids.dtype)

    def level(carried: Carried) -> Carried:
        label, links, heaviest = carried
        later, link = multilevel.merged(ops, edges, Clusters(label), heaviest, nodes.bit_length())
        links = where((label == ids) & (later.label != ids), link, links)
        return later.label, links, multilevel.heaviest_arcs(ops, edges, later)

    first = ids, ops.xp.full_like(ids, -1), multilevel.heaviest_arcs(ops, edges, Clusters(ids))
    return ops.loop(nodes.bit_length(), level, first, lambda carried: ~(carried[2] > 0).any())[:2]


def _tour(ops: Backend, tree: Layout) -> Array:
    """By end: its place in the Euler tour from the last node. The tour leaves a node by the end after its way in."""
    size, stop = tree.mate.shape[0], ops.gather(tree.first, tree.other + 1)
    following = where(tree.mate + 1 < stop, tree.mate + 1, ops.gather(tree.first, tree.other))
    is_last = tree.mate == size - 1

    def doubled(carried: Carried) -> Carried:
        left, ahead = carried
        more, further = ops.map(same, (At(left, ahead), At(ahead, ahead)))
        return left + more, further

    first = (~is_last).astype(following.dtype), where(is_last, ops.xp.arange(size, dtype=following.dtype), following)
    return size - 1 - ops.loop(size.bit_length(), doubled, first)[0]
