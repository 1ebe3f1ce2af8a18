"""The multilevel preconditioner on Numba. Each level contracts its clusters, so it reads only the arcs between them.

The clusters of all levels are numbered in one sequence, the nodes first. So a cluster comes after its members, and one
pass up and one down apply every level. `kernels/multilevel.py` defines the preconditioner.
"""

from typing import Any, NamedTuple

import numpy as np

from simdflow.arrays import Array, Operand
from simdflow.kernels import effort
from simdflow.kernels.base import Backend
from simdflow.kernels.laplacian import Iterate
from simdflow.kernels.layouts import Layout
from simdflow.kernels.numba.compiling import helper, kernel, signed
from simdflow.kernels.numba.elementary import add_in_lanes
from simdflow.kernels.numba.elimination import Edges

CLUSTER = np.dtype([("diagonal", "f8"), ("heaviest", "f4"), ("across", "u4")], align=True)
SAMPLE, WORTH_MERGING = 256, 0.75  # nodes, and the share of their arcs that is left
MOST_SCALE = 1e30  # any positive scales give a valid preconditioner, and these keep its sums finite
WORK_TO_CONTRACT, WORK_A_STEP = 60, 3.5  # counted for a race


class Gains(NamedTuple):
    """An arc stands for `weight * (at_tail - gain * at_head)**2`. This code is compiled only where there are gains."""

    by_arc: np.ndarray
    ratio: np.ndarray
    """By cluster: its price over that of the cluster across its heaviest arc, if that arc feels no tension."""
    scale: np.ndarray
    """By cluster: its price as a multiple of its parent's."""


class Contracted(NamedTuple):
    """As `laplacian.Preconditioned`. A cluster with no arc out has the last for its parent, which stands for none."""

    weight: Array
    ground: Array
    edges: Edges
    parent: np.ndarray
    inverse: np.ndarray
    gains: Gains | None

    @classmethod
    def of(cls, layout: Layout, weight: np.ndarray, ground: np.ndarray, gain: Operand) -> "Contracted":
        effort.spend(WORK_TO_CONTRACT * (weight.size + ground.size))
        size, edges = 2 * ground.size + 1, _edges(layout, weight, ground)
        edges = _without_parallels(layout, edges) if gain is None else edges
        parent, clusters = np.empty(size, np.uint32), np.zeros(size, CLUSTER)
        spare = Edges._make([*map(np.empty_like, edges[:3]), np.append(edges.ground, np.zeros(ground.size))])
        gains = None if gain is None else Gains(np.array(gain, float), np.empty(size), np.zeros(size))
        count = _contract(edges, gains, spare, parent, clusters, 1 / max(float(weight.max(initial=0)), 1e-250))
        diagonal = clusters["diagonal"][: count + 1]
        inverse = np.where(diagonal > float(np.finfo(ground.dtype).tiny), 1 / diagonal, 0)
        if gains is not None:
            gains.by_arc[:] = gain  # the contraction has overwritten them
        return cls(weight, ground, edges, np.minimum(parent[:count], count), inverse, gains)

    def iterated(self, ops: Backend, layout: Layout, gain: Operand, iterate: Iterate, steps: int) -> Iterate:
        vectors, figures = np.array(iterate[:3], float), np.array(iterate[3:6], float)
        spare: Any = np.empty(self.inverse.size), np.empty((self.ground.size, 2))
        taken = _steps(self.edges, self.gains, self.parent, self.inverse, *vectors, *spare, figures, steps)
        effort.spend(WORK_A_STEP * taken * (self.edges.tail.size + 3 * self.ground.size))
        found = (part.astype(self.ground.dtype, copy=False) for part in (*vectors, *figures))
        return Iterate._make([*found, iterate.steps + np.int32(taken), iterate.is_hard])

    def smoothed(self, iterate: Iterate) -> Array:
        return (
            iterate.solution + self.inverse[: self.ground.size].astype(self.ground.dtype, copy=False) * iterate.residual
        )


def _edges(layout: Layout, weight: np.ndarray, ground: np.ndarray) -> Edges:
    ends = (np.require(ids, np.int32, ("C", "W")).view(np.uint32) for ids in (layout.tail, layout.head))
    return Edges._make([*ends, *(np.require(part, float, ("C", "W")) for part in (weight, ground))])


def _without_parallels(layout: Layout, edges: Edges) -> Edges:
    """On a map most arcs come in opposite pairs, and each pair is one edge of the Laplacian. A sample tells."""
    merged, slot = Edges._make([*map(np.empty_like, edges[:3]), edges.ground]), np.zeros(edges.ground.size, np.uint32)
    for stride in (slot.size // SAMPLE, 1) if slot.size >= 2 * SAMPLE else (1,):
        count, arcs = _merge(layout.first, layout.other, layout.arc, edges.weight, stride, slot, merged)
        if count >= WORTH_MERGING * arcs:
            return edges
    return Edges._make([*(array[:count] for array in merged[:3]), edges.ground])


@kernel
def _merge(
    first: np.ndarray, other: np.ndarray, arc: np.ndarray, weight: np.ndarray, stride: int, slot: np.ndarray,
    merged: Edges,
) -> tuple[int, int]:  # fmt: skip
    """Lists the edges from every so many nodes to higher ones. Gives their count, and that of their arcs."""
    count = arcs = 0
    for node in range(0, slot.size, stride):
        start = count
        for end in range(np.uint64(first[node]), np.uint64(first[node + 1])):
            head = np.uint32(other[end])
            if head > node:
                if not (start <= slot[head] < count and merged.head[slot[head]] == head):
                    merged.tail[count], merged.head[count], merged.weight[count] = node, head, 0
                    slot[head], count = count, count + 1
                merged.weight[slot[head]] += weight[np.uint32(arc[end])]
                arcs += 1
    return count, arcs


@helper
def _note(
    clusters: np.ndarray, gains: Gains | None, own: int, other: int, weight: float, key: float, ratio: float
) -> None:
    cluster = clusters[own]
    if gains is not None:
        gains.ratio[own] = ratio if key > cluster.heaviest else gains.ratio[own]
    cluster.diagonal += weight
    cluster.across = other if key > cluster.heaviest else cluster.across
    cluster.heaviest = max(key, cluster.heaviest)


@helper
def _link(
    clusters: np.ndarray, gains: Gains | None, kept: Edges, place: int, tail: int, head: int, weight: float,
    gain: float, unit: float,
) -> bool:  # fmt: skip
    """Keeps an arc that joins two clusters. Equal keys go to the first arc at both ends, so that the only cycles of
    links are pairs."""
    if tail == head or not weight * gain > 0:
        if gains is not None:
            kept.ground[tail] += weight * (1 - gain) ** 2 if tail == head else weight
            kept.ground[head] += 0 if tail == head else weight * gain * gain
        return False
    jitter = np.uint32(place * 2654435761)
    jitter = np.uint32((jitter ^ (jitter >> 15)) * 2246822519)
    size = weight * gain * unit * (2.0**100 + jitter * 2.0**67)
    key = np.float32(size if size > 1e-37 else 1e-37)  # a NaN would leave links that lead to no pair
    _note(clusters, gains, tail, head, weight, key, gain)
    _note(clusters, gains, head, tail, weight * gain * gain, key, 1 / gain)
    kept.tail[place], kept.head[place], kept.weight[place] = tail, head, weight
    if gains is not None:
        gains.by_arc[place] = gain
    return True


@helper
def _join(clusters: np.ndarray, gains: Gains | None, parent: np.ndarray, member: int) -> None:
    """Follows the heaviest arcs to a cluster with a parent, and gives that parent to all on the way."""
    root, scale = member, 1.0
    while parent[root] == parent.size:
        if gains is not None:
            scale *= gains.ratio[root]
        root = clusters[root].across
    while member != root:
        if gains is not None:
            gains.scale[member] = _moderate(scale * gains.scale[root])
            scale /= gains.ratio[member]
        parent[member], member = parent[root], clusters[member].across


@helper
def _moderate(scale: float) -> float:
    return MOST_SCALE if scale > MOST_SCALE else scale if scale > 1 / MOST_SCALE else 1 / MOST_SCALE


@helper
def _scale(gains: Gains | None, cluster: int) -> float:
    return 1.0 if gains is None else gains.scale[cluster]


@helper
def _gain(gains: Gains | None, arc: int) -> float:
    return 1.0 if gains is None else gains.by_arc[arc]


@kernel
def _contract(
    edges: Edges, gains: Gains | None, spare: Edges, parent: np.ndarray, clusters: np.ndarray, unit: float
) -> int:
    """Gives the number of clusters. A parent past that stands for none."""
    start, stop, count, ground = 0, edges.ground.size, signed(0), spare.ground
    for arc in range(np.uint64(edges.tail.size)):
        tail, head, weight = edges.tail[arc], edges.head[arc], edges.weight[arc]
        count += _link(clusters, gains, spare, count, tail, head, weight, _gain(gains, arc), unit)
    while start < stop:
        top = stop
        for own in range(start, stop):
            clusters[own].diagonal += ground[own]
            other, parent[own] = clusters[own].across, parent.size
            if clusters[own].heaviest > 0 and other < own and clusters[other].across == own:
                parent[own], parent[other], top = top, top, top + 1
                if gains is not None:
                    gains.scale[own], gains.scale[other] = _moderate(gains.ratio[own]), 1
        for own in range(start, stop):
            if clusters[own].heaviest > 0:
                _join(clusters, gains, parent, np.uint32(own))
                ground[parent[own]] += ground[own] * _scale(gains, own) ** 2
        before, count = count, 0
        for arc in range(np.uint64(before)):
            tail, head = spare.tail[arc], spare.head[arc]
            weight = spare.weight[arc] * _scale(gains, tail) ** 2
            gain = _gain(gains, arc) * _scale(gains, head) / _scale(gains, tail)
            count += _link(clusters, gains, spare, count, parent[tail], parent[head], weight, gain, unit)
        start, stop = stop, top
    return stop


@kernel
def _steps(
    edges: Edges, gains: Gains | None, parent: np.ndarray, inverse: np.ndarray, solution: np.ndarray,
    residual: np.ndarray, direction: np.ndarray, image: np.ndarray, paired: np.ndarray, figures: np.ndarray, most: int,
) -> int:  # fmt: skip
    """`paired` has each node's direction beside its change, for one trip to memory. `figures` is as in `Iterate`."""
    nodes, clusters, steps = np.uint64(solution.size), np.uint64(parent.size), 0
    while steps < most and figures[2] > figures[1]:
        for i in range(nodes):
            image[i] = residual[i]
        for i in range(nodes, clusters + np.uint64(1)):
            image[i] = 0
        for i in range(clusters):
            image[parent[i]] += _scale(gains, i) * image[i]
        image[clusters] = 0
        for back in range(clusters):
            own = clusters - np.uint64(back + np.uint64(1))
            image[own] = inverse[own] * image[own] + _scale(gains, own) * image[parent[own]]
        product = curvature = 0.0
        for i in range(nodes):
            product = add_in_lanes(product, image[i] * residual[i])
        keep = product / figures[0] if figures[0] > 0 else 0.0
        for i in range(nodes):
            direction[i] = paired[i, 0] = image[i] + keep * direction[i]
            paired[i, 1] = edges.ground[i] * direction[i]
        for arc in range(np.uint64(edges.tail.size)):
            tail, head = edges.tail[arc], edges.head[arc]
            current = edges.weight[arc] * (paired[tail, 0] - _gain(gains, arc) * paired[head, 0])
            paired[tail, 1] += current
            paired[head, 1] -= _gain(gains, arc) * current
        for i in range(nodes):
            curvature = add_in_lanes(curvature, paired[i, 1] * direction[i])
        length, figures[0], figures[2] = product / curvature, product, 0
        if 0 < length < np.inf:
            for i in range(nodes):
                solution[i] += length * direction[i]
                residual[i] -= length * paired[i, 1]
            figures[2], steps = product, steps + 1
    return steps
