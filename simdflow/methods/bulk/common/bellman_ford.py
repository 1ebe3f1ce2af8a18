"""Shortest paths by Jacobi Bellman-Ford sweeps, which also find negative cycles.

Invariant: a node's label is its first label, or the length of a walk plus the first label where the walk
ends. Labels only fall. They settle unless a cycle is negative, and then the ends that lowered them close one.
"""

from typing import Any, NamedTuple

import numpy as np

from simdflow.arrays import Array, is_integer
from simdflow.kernels.operands import At
from simdflow.kernels.rules import minimum, where
from simdflow.methods.bulk.common import frontier
from simdflow.methods.protocol import Repeat, Work

UNREACHED = 1 << 61  # stands for infinity among integers, and two of them can still be added


class Labels(NamedTuple):
    label: Array
    stamp: Array
    """The sweep that last lowered each label."""
    sweeps: Array
    """0 makes the next block start afresh."""

    def forgotten(self, test: Array) -> "Labels":
        return self._replace(sweeps=where(test, 0, self.sweeps))


def far(values: Array) -> Any:
    return UNREACHED if is_integer(values) else np.inf


def idle(work: Work) -> Labels:
    xp = work.ops.xp
    nodes = work.network.supply
    return Labels(xp.zeros_like(nodes), xp.zeros(nodes.shape, np.int32), work.scalar(0, np.int32))


def relax_labels(work: Work, length: Array, first_label: Array, labels: Labels, repeat: Repeat) -> tuple[Labels, Array]:
    """Take one block of sweeps over ends of these lengths, and tell whether the labels have settled.

    `far` bars an end.
    """
    ops = work.ops
    layout = work.layout
    fresh = labels.sweeps == 0

    def sweep(labels: Labels) -> Labels:
        best = ops.reduce(_via, layout, length, At(labels.label, layout.other), far(length), how="min")
        sweeps = labels.sweeps + 1
        label, stamp = ops.map(_lowered, labels.label, labels.stamp, best, sweeps, _noise(work))
        return Labels(label, stamp, sweeps)

    def step(part: frontier.Part, labels: Labels) -> tuple[Labels, Array]:
        """Take the same sweep, but only from the nodes whose labels have just fallen."""
        (label, stamp, sweeps) = labels
        none = labels.label.shape[0]
        via = ops.map(_via, At(length, ops.gather(layout.mate, part.real)), At(label, part.node), far(length))
        falls = (part.ends == part.real) & (via < ops.gather(label, part.other) - _noise(work) * abs(via))
        lowered = where(falls, part.other, none)
        sweeps = sweeps + (part.nodes[0] < none)
        return Labels(
            ops.put(label, lowered, via, "min"), ops.put(stamp, lowered, 0 * lowered + sweeps), sweeps
        ), lowered

    start = Labels(where(fresh, first_label, labels.label), where(fresh, 0, labels.stamp), labels.sweeps)
    labels = frontier.in_steps(work, repeat, sweep, step, lambda now: now.stamp == now.sweeps, start)
    return labels, (labels.sweeps > 0) & (labels.stamp < labels.sweeps).all()


def cycles(work: Work, length: Array, labels: Labels) -> Array:
    """Mark the ends on a negative cycle that the labels have gone round. No two such cycles share a node."""
    ops = work.ops
    layout = work.layout
    xp = work.ops.xp
    nodes = labels.label.shape[0]
    ends = xp.arange(length.shape[0], dtype=layout.node.dtype)
    sides = [At(values, side) for side in (layout.node, layout.other) for values in (labels.label, labels.stamp)]
    limits = (far(length), _noise(work), ends.shape[0])
    parent_end = minimum(ops.reduce(_if_parent, layout, length, *sides, ends, *limits, how="min"), ends.shape[0])
    # A node with no parent points to an extra one. After as many hops as nodes, only cycles and that one remain.
    extra = xp.full(1, nodes, layout.node.dtype)
    parent = ops.gather(layout.other, minimum(parent_end, ends.shape[0] - 1)) if ends.shape[0] else parent_end
    hop = xp.concatenate([where(parent_end < ends.shape[0], parent, extra), extra])
    for _ in range(nodes.bit_length()):
        hop = ops.gather(hop, hop)
    unvisited = ops.scatter_min(xp.ones_like(hop), hop, xp.zeros_like(hop))
    return ops.map(_on_cycle, ends, At(parent_end, layout.node), At(unvisited, layout.node))


def tail_ends(work: Work) -> Array:
    """Return the position of each arc's tail end."""
    xp = work.ops.xp
    layout = work.layout
    ends = xp.arange(layout.node.shape[0], dtype=layout.node.dtype)
    target = xp.full(work.network.tail.shape, ends.shape[0], ends.dtype)
    return work.ops.scatter_min(target, layout.arc, where(layout.sign > 0, ends, layout.mate))


def direction_of(work: Work, on_cycle: Array, tail_end: Array) -> Array:
    """Return, by arc, one unit of flow round the cycles."""
    ops = work.ops
    dtype = work.network.cost.dtype
    return ops.gather(on_cycle, tail_end).astype(dtype) - ops.gather(
        on_cycle, ops.gather(work.layout.mate, tail_end)
    ).astype(dtype)


def _noise(work: Work) -> Any:
    """Return the share of a label by which it must fall to count, so that rounding makes no cycle negative."""
    dtype = work.network.cost.dtype
    return 0 if dtype.kind == "i" else 4 * float(np.finfo(dtype).eps)


def _via(length: Array, label: Array, far: Array) -> Array:
    return where((length < far) & (label < far), length + label, far)


def _lowered(label: Array, stamp: Array, best: Array, sweeps: Array, noise: Array) -> tuple[Array, Array]:
    falls = best < label - noise * abs(best)
    return where(falls, best, label), where(falls, sweeps, stamp)


def _if_parent(
    length: Array, label: Array, stamp: Array, next_label: Array, next_stamp: Array, end: Array,
    far: Array, noise: Array, none: Array,
) -> Array:  # fmt: skip
    # Stamps fall along tight ends, so a cycle of parents has an end that is shorter than tight.
    via = _via(length, next_label, far)
    return where((via < label - noise * abs(via)) | ((via <= label) & (next_stamp < stamp) & (via < far)), end, none)


def _on_cycle(end: Array, parent_end: Array, unvisited: Array) -> Array:
    return (end == parent_end) & (unvisited == 0)
