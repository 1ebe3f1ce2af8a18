"""An approximate Cholesky factor of a Laplacian plus a diagonal, by randomised elimination.

Eliminating a node would join all its neighbours. Here each neighbour is joined to one heavier one, drawn so that
the result is right on average. So the edges never grow in number. Sweeps over the nodes take those of
low degree first, in the order in which they lie in memory.

With gains, a half stands for `weight * (own - ratio * other)**2`. Two halves to one neighbour merge at their mean
ratio, and what that leaves out grounds the neighbour. The code for ratios is compiled only where there are some.
"""

from typing import Any, NamedTuple

import numpy as np

from simdflow.kernels.numba.compiling import helper, kernel

# Edge e has the halves 2e and 2e + 1, each in the list of its own node. A weight of 0 marks an edge that has gone.
HALF = np.dtype([("other", "i4"), ("after", "i4"), ("weight", "f8")], align=True)
NEIGHBOUR = np.dtype([("node", "i4"), ("half", "i4"), ("weight", "f8")], align=True)
NONE = -1


class Edges(NamedTuple):
    tail: np.ndarray
    head: np.ndarray
    weight: np.ndarray
    ground: np.ndarray
    """By node: the rest of the diagonal."""


class Factor(NamedTuple):
    """Step k eliminates `order[k]`, with the entries from `first[k]` up to `first[k + 1]`."""

    order: np.ndarray
    first: np.ndarray
    neighbour: np.ndarray
    share: np.ndarray
    inverse_pivot: np.ndarray


def no_factor() -> Factor:
    return _blank(0, 0)


def _blank(nodes: int, reserved: int) -> Factor:
    return Factor(
        np.empty(nodes, "u4"), np.zeros(nodes + 1, "u8"), np.empty(reserved, "u4"), np.empty(reserved), np.empty(nodes)
    )


def factored(edges: Edges, gain: np.ndarray | None = None) -> Factor:
    nodes, reserved = edges.ground.size, 4 * edges.tail.size + 16
    while True:
        factor, links = _blank(nodes, reserved), np.full((4, nodes), NONE, np.int32)
        scratch = np.empty(2 * edges.tail.size, HALF), np.empty(nodes, NEIGHBOUR), np.empty(nodes + 1)
        ratios = None if gain is None else np.stack([gain, 1 / gain], axis=1).ravel()
        if _eliminate(edges._replace(ground=edges.ground.copy()), *links, *scratch, factor, ratios):
            return factor
        reserved *= 2


@helper
def _sort_by_weight(near: np.ndarray, count: int) -> None:
    """Shell's sort: most lists are very short."""
    gap = 1
    while gap < count // 9:
        gap = 3 * gap + 1
    while gap > 0:
        for k in range(gap, count):
            node, half, weight, hole = near[k].node, near[k].half, near[k].weight, k
            while hole >= gap and near[hole - gap].weight > weight:
                near[hole] = near[hole - gap]
                hole -= gap
            near[hole].node, near[hole].half, near[hole].weight = node, half, weight
        gap //= 3


@kernel
def _eliminate(
    edges: Edges, left: np.ndarray, degree: np.ndarray, lists: np.ndarray, place: np.ndarray, halves: np.ndarray,
    near: np.ndarray, heavier: np.ndarray, factor: Factor, ratios: Any,
) -> bool:  # fmt: skip
    """Gives False if the factor outgrows its arrays."""
    ground = edges.ground
    for node in range(ground.size):
        left[node], degree[node] = node, 0
    for half in range(halves.size):
        tail, head = edges.tail[half >> 1], edges.head[half >> 1]
        own, other = (head, tail) if half & 1 else (tail, head)
        halves[half].other, halves[half].after, halves[half].weight = other, lists[own], edges.weight[half >> 1]
        if ratios is not None:
            halves[half].weight *= ratios[half ^ 1] ** 2 if half & 1 else 1.0
        lists[own] = half
        degree[own] += 1

    used, seed, limit, remaining, seen, kept = 0, np.uint64(1), 1, ground.size, 0, 0
    for step in range(ground.size):
        while seen == remaining or degree[left[seen]] > limit:
            if seen == remaining:
                limit += (1 + limit // 4) * (kept > 0.75 * remaining and (limit > 1 or kept > 0.98 * remaining))
                remaining, seen, kept = kept, 0, 0
            else:
                left[kept], kept, seen = left[seen], kept + 1, seen + 1
        node, seen, count = left[seen], seen + 1, 0
        half = lists[node]
        while half != NONE:
            other, weight = halves[half].other, halves[half].weight
            if weight > 0:
                halves[half ^ 1].weight = 0
                degree[other] -= 1
                if place[other] == NONE:
                    place[other], near[count].node, near[count].half, near[count].weight = count, other, half, 0
                    count += 1
                if ratios is not None:
                    first, before = near[place[other]].half, near[place[other]].weight
                    apart, part = ratios[half] - ratios[first], weight / (before + weight)
                    ground[other] += before * part * apart * apart
                    ratios[first] += part * apart
                near[place[other]].weight += weight
            half = halves[half].after
        if used + count > factor.share.size:
            return False
        _sort_by_weight(near, count)
        heavier[count] = 0
        for k in range(count - 1, -1, -1):
            heavier[k] = heavier[k + 1] + near[k].weight
        pivot = heavier[0] + ground[node]
        inverse = 1 / pivot if pivot > 1e-300 else 0.0

        for k in range(count):
            other, share = near[k].node, near[k].weight * inverse
            ratio = 1.0 if ratios is None else ratios[near[k].half]
            factor.neighbour[used + k], factor.share[used + k], place[other] = other, ratio * share, NONE
            ground[other] += ratio * ratio * share * ground[node]
            weight = share * heavier[k + 1]
            if weight > 0:
                seed = seed * np.uint64(6364136223846793005) + np.uint64(1442695040888963407)
                drawn, low, high = (seed >> np.uint64(11)) * 2.0**-53 * heavier[k + 1], k + 1, count
                while high - low > 1:
                    middle = (low + high) >> 1
                    low, high = (middle, high) if heavier[middle] > drawn else (low, middle)
                # The edge to this neighbour is reused: its near half moves to the partner's list.
                partner, half = near[low].node, near[k].half
                far = 1.0 if ratios is None else ratios[near[low].half]
                halves[half ^ 1].other, halves[half ^ 1].weight = partner, ratio * ratio * weight
                halves[half].after, halves[half].weight, lists[partner] = lists[partner], far * far * weight, half
                if ratios is not None:
                    ratios[half ^ 1], ratios[half] = far / ratio, ratio / far
                degree[other] += 1
                degree[partner] += 1
        used += count
        factor.order[step], factor.first[step + 1], factor.inverse_pivot[step] = node, used, inverse
    return True


@helper
def solve_in_place(factor: Factor, values: np.ndarray) -> None:
    order, first, neighbour, share, inverse_pivot = factor
    for step in range(order.size):
        value = values[order[step]]
        for k in range(first[step], first[step + 1]):
            values[neighbour[k]] += share[k] * value
    for step in range(order.size - 1, -1, -1):
        value = values[order[step]] * inverse_pivot[step]
        for k in range(first[step], first[step + 1]):
            value += share[k] * values[neighbour[k]]
        values[order[step]] = value
