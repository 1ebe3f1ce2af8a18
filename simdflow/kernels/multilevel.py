"""A multilevel preconditioner for weighted Laplacians, from sums and copies by cluster.

Each cluster joins the one across its heaviest arc, as in Borůvka's algorithm for a spanning tree, and each level of
clusters adds its own diagonal solve. So a price moves with all those that heavy arcs tie it to, however the weights
spread. With gains, a node's price is a multiple of its cluster's, such that the joining arcs feel no tension.

Invariant: each level's term is symmetric and positive semidefinite, and the nodes' own is definite. A cluster is
named by a node, so every level has one entry for each node, and no shape depends on the weights.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from simdflow.arrays import Array, Operand
from simdflow.kernels.layouts import Groups, Layout
from simdflow.kernels.operands import At, AtEnds, each_leaf
from simdflow.kernels.rules import Carried, clip, same, scrambled, times, where
from simdflow.kernels.sweeps import Sweeps

SHRINK = 3.5  # about the least by which a level divides the number of clusters, in practice
FEWEST_NODES = 256  # on fewer, a diagonal takes few enough steps, and compiles sooner
JUMPS = 4  # a chain of more than 2**JUMPS clusters is cut into several


class Clusters(NamedTuple):
    """By node."""

    label: Array
    scale: Operand = None
    """With gains, the node's price as a multiple of its cluster's."""


class Edges(NamedTuple):
    """The arcs of a Laplacian. The heaviest are chosen by `key`."""

    layout: Layout
    weight: Array
    key: Array
    ids: Array
    gain: Operand

    @classmethod
    def of(cls, ops: Sweeps, layout: Layout, weight: Array, gain: Array | None = None) -> "Edges":
        ids = ops.xp.arange(weight.shape[0], dtype=layout.tail.dtype)
        return cls(layout, weight, ops.map(_jittered, weight, ids), ids, gain)

    def between(self, clusters: Clusters) -> tuple[Any, ...]:
        """The operands of a sweep over the arcs between these clusters."""
        tail, head = self.layout.tail, self.layout.head
        label, scale = (None if one is None else AtEnds(At(one, tail), At(one, head)) for one in clusters)
        return self.key, self.gain, label, scale


class Hierarchy(NamedTuple):
    """All levels but the nodes' own lie end to end."""

    own_inverse: Array
    groups: Groups
    scale: Operand
    inverse: Array
    """By node of each level: its scale over its cluster's diagonal."""

    @classmethod
    def blank(cls, ops: Sweeps, layout: Layout, by_node: Array, gain: Operand) -> "Hierarchy":
        """One of the right shapes."""
        size = depth(by_node.shape[0]) * by_node.shape[0]
        zeros, groups = ops.xp.zeros(size, by_node.dtype), ops.local.groups(ops.xp.zeros(size, layout.tail.dtype))
        return cls(by_node, groups, None if gain is None else zeros, zeros)

    def applied(self, ops: Sweeps, residual: Array) -> Array:
        shape = (self.inverse.shape[0] // max(residual.shape[0], 1), residual.shape[0])
        copies = ops.xp.broadcast_to(residual, shape).reshape(-1)
        sums = ops.local.sum_groups(self.groups, copies, self.scale)
        return self.own_inverse * residual + ops.local.gather_sum(sums, self.groups.index, self.inverse, shape[1])


def hierarchy_of(ops: Sweeps, layout: Layout, weight: Array, ground: Array, gain: Operand) -> Hierarchy:
    """The preconditioner for the Laplacian of these weights, with `ground` added to its diagonal."""
    xp, nodes, edges = ops.xp, ground.shape[0], Edges.of(ops, layout, weight, gain)
    levels, ids = depth(nodes), xp.arange(nodes, dtype=layout.tail.dtype)

    def measured(clusters: Clusters) -> tuple[Array, Array]:
        diagonal, heaviest = ops.to_nodes(_leaving, layout, weight, *edges.between(clusters), how=("sum", "max"))
        return diagonal + times(times(ground, clusters.scale), clusters.scale), heaviest

    def level(carried: tuple[Any, ...]) -> tuple[Any, ...]:
        clusters, heaviest, rows, count = carried
        later, link = merged(ops, edges, clusters, heaviest, JUMPS)
        diagonal, heaviest = measured(later)
        # A cluster that joined nothing has had its solve.
        own = (later.label + count * nodes, where(ops.gather(link, clusters.label) < 0, 0, diagonal), later.scale)
        rows = tuple(None if row is None else ops.with_row(old, count, row) for old, row in zip(rows, own, strict=True))
        return later, heaviest, rows, count + 1

    first = Clusters(ids, None if gain is None else xp.ones_like(ground))
    own, heaviest = measured(first)
    blank = [xp.zeros((levels, nodes), ground.dtype) if part is not None else None for part in (ground, gain)]
    rows = (xp.arange(levels * nodes, dtype=ids.dtype).reshape(levels, nodes), *blank)
    start = first, heaviest, rows, xp.zeros((), ids.dtype)
    rows = ops.loop(levels, level, start, lambda carried: ~(carried[1] > 0).any())[2]
    index, diagonal, scale = each_leaf(lambda row: row.reshape(-1), tuple(rows))
    groups = ops.local.groups(index)
    inverse = ops.local.map(_inverse, At(ops.local.sum_groups(groups, diagonal), index))
    return Hierarchy(_inverse(own), groups, scale, times(inverse, scale))


def depth(nodes: int) -> int:
    return math.ceil(math.log(nodes + 1, SHRINK))


def heaviest_arcs(ops: Sweeps, edges: Edges, clusters: Clusters) -> Array:
    """By node: the greatest key of its arcs to other clusters. It is not positive if there is none."""
    return ops.to_nodes(_keys, edges.layout, *edges.between(clusters), how="max")[0]


def merged(ops: Sweeps, edges: Edges, clusters: Clusters, heaviest: Array, jumps: int) -> tuple[Clusters, Array]:
    """The next level; and by label, the arc across which that cluster joined, or -1. Two may name the same arc."""
    xp, layout, (label, scale), none = ops.xp, edges.layout, clusters, edges.ids.shape[0]
    ids = xp.arange(label.shape[0], dtype=label.dtype)
    best = -ops.gather(ops.scatter_min(xp.zeros_like(heaviest), label, -heaviest), label)
    operands = AtEnds(At(best, layout.tail), At(best, layout.head)), edges.ids, none, *edges.between(clusters)
    link = ops.scatter_min(xp.full_like(ids, none), label, ops.to_nodes(_if_best, layout, *operands, how="min")[0])
    is_linked, link = link < none, where(link < none, link, 0)
    tail, head, gain = ops.map(same, (At(layout.tail, link), At(layout.head, link), _at(edges.gain, link)))
    is_tail = ops.gather(label, tail) == ids
    parent = where(is_linked, ops.gather(label, where(is_tail, head, tail)), ids)
    is_root = (ops.gather(parent, parent) == ids) & (ids <= parent)
    ratio = None
    if scale is not None:
        at_tail, at_head = ops.gather(scale, tail), gain * ops.gather(scale, head)
        ratio = where(is_root, 1, where(is_tail, at_head / at_tail, at_tail / at_head))

    def four_up(parent: Array, ratio: Operand) -> tuple[Array, Operand]:
        """Two jumps. All its gathers read the same arrays, so on a GPU they share a kernel."""
        above, product = parent, ratio
        for _ in range(3):
            above, more = ops.map(same, (At(parent, above), _at(ratio, above)))
            product = None if ratio is None else _moderate(product * more)
        return above, product

    def jumped(carried: Carried) -> Carried:
        halfway = four_up(*carried[:2])
        above, ratio = four_up(*halfway)
        return above, ratio, (above == halfway[0]).all()

    start = where(is_root, ids, parent), ratio, is_root.all()
    parent, ratio, _ = ops.loop(-(-jumps // 4), jumped, start, lambda carried: carried[2])
    scale = None if scale is None else _moderate(scale * ops.gather(ratio, label))
    return Clusters(ops.gather(parent, label), scale), where(is_linked, link, -1)


def _at(values: Array, index: Array) -> At | None:
    return None if values is None else At(values, index)


def _moderate(scale: Array) -> Array:
    """Any positive scales give a valid preconditioner, and these keep its sums finite."""
    most = float(np.finfo(scale.dtype).max) ** 0.125
    return clip(scale, 1 / most, most)


def _inverse(diagonal: Array) -> Array:
    return where(diagonal > float(np.finfo(f"f{diagonal.dtype.itemsize}").tiny), 1 / diagonal, 0)


def _jittered(weight: Array, arc: Array) -> Array:
    """Equal or smoothly changing weights would chain many nodes into one cluster."""
    return weight * (1 + scrambled(arc.astype(weight.dtype)) / 2)


def _keys(key: Array, gain: Operand, label: AtEnds, scale: AtEnds) -> tuple[AtEnds]:
    key = where(label.tail == label.head, 0, key if gain is None else key * (scale.tail * (gain * scale.head)))
    return (AtEnds(key, key),)


def _leaving(weight: Array, key: Array, gain: Operand, label: AtEnds, scale: AtEnds) -> tuple[AtEnds, AtEnds]:
    is_inside, (keys,) = label.tail == label.head, _keys(key, gain, label, scale)
    if gain is None:
        return AtEnds(where(is_inside, 0, weight), where(is_inside, 0, weight)), keys
    at_head = gain * scale.head
    at_tail = where(is_inside, scale.tail - at_head, scale.tail)
    return AtEnds(weight * at_tail * at_tail, where(is_inside, 0, weight * at_head * at_head)), keys


def _if_best(best: AtEnds, arc: Array, none: Array, *between: Any) -> tuple[AtEnds]:
    """Ties go to the first arc at both ends, so that the chosen arcs close no cycle."""
    key = _keys(*between)[0].tail
    return (AtEnds(*(where((key >= most) & (key > 0), arc, none) for most in best)),)
