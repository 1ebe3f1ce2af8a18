"""Finds each node's few cheapest arcs, in one pass."""

from typing import NamedTuple

import numpy as np

from simdflow.kernels.compiling import helper, kernel, routine
from simdflow.kernels.threads import spread
from simdflow.problems.network import Network

RUN = 16  # cells tested at once


class Heaps(NamedTuple):
    """For each node, a heap with its dearest kept arc on top."""

    keys: np.ndarray
    arcs: np.ndarray
    tops: np.ndarray


def cheapest_arcs(network: Network, keys: np.ndarray, count: int) -> np.ndarray:
    """The arcs among the `count` of least finite key at either end, with repeats. Ties go by a hash of the arc."""
    nodes, top = network.supply.size, np.finfo(float).max
    heaps = Heaps(np.full((nodes, count), top), np.full((nodes, count), -1), np.full(nodes, top))

    def fill(start: int, stop: int) -> None:
        for axis in range(start, stop):
            if network.is_matrix:
                _in_matrix(keys, axis, heaps)
            else:
                _in_list(keys, network[axis], heaps)

    spread(fill, 2, 1)
    return heaps.arcs[heaps.arcs >= 0]


@routine
def _offer(heaps: Heaps, node: int, key: float, arc: int) -> None:
    keys, arcs, count = heaps.keys, heaps.arcs, heaps.keys.shape[1]
    if not _is_before(key, arc, keys[node, 0], arcs[node, 0]):
        return
    hole = 0
    while 2 * hole + 1 < count:
        below = 2 * hole + 1
        if below + 1 < count:
            below += _is_before(keys[node, below], arcs[node, below], keys[node, below + 1], arcs[node, below + 1])
        if not _is_before(key, arc, keys[node, below], arcs[node, below]):
            break
        keys[node, hole], arcs[node, hole], hole = keys[node, below], arcs[node, below], below
    keys[node, hole], arcs[node, hole] = key, arc
    heaps.tops[node] = keys[node, 0]


@helper
def _hashed(arc: int) -> int:
    mixed = arc * 0x2545F4914F6CDD1D
    return (mixed ^ (mixed >> 29)) * 0x2545F4914F6CDD1D


@helper
def _is_before(key: float, arc: int, other_key: float, other_arc: int) -> bool:
    return key < other_key if key != other_key else _hashed(arc) < _hashed(other_arc)


@kernel
def _in_list(keys: np.ndarray, ends: np.ndarray, heaps: Heaps) -> None:
    for arc in range(keys.size):
        if keys[arc] <= heaps.tops[ends[arc]]:
            _offer(heaps, np.int64(ends[arc]), keys[arc], arc)


@kernel
def _in_matrix(keys: np.ndarray, axis: int, heaps: Heaps) -> None:
    (rows, columns), tops = keys.shape, heaps.tops
    for i in range(rows):
        for start in range(0, columns, RUN):
            stop, hits = min(start + RUN, columns), 0
            if stop - start == RUN:
                for j in range(np.uint64(RUN)):
                    hits += keys[i, np.uint64(start) + j] <= (tops[np.uint64(rows + start) + j] if axis else tops[i])
            for j in range(start, stop if hits or stop - start < RUN else start):
                node = rows + j if axis else i
                if keys[i, j] <= tops[node]:
                    _offer(heaps, node, keys[i, j], i * columns + j)
