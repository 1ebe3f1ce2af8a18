"""Finds each node's few cheapest arcs, in one pass."""

from typing import Any, NamedTuple

import numpy as np

from simdflow.kernels.numba.compiling import helper, kernel, routine
from simdflow.kernels.numba.lanes import LANES
from simdflow.kernels.numba.threads import spread
from simdflow.kernels.numba.vectors import bits, load, lowest_bit, splat
from simdflow.models.network import Network

RUN = 32  # cells tested at once
BUFFER = 3  # times the count


class Piles(NamedTuple):
    """For each node, the arcs that may yet be among its cheapest. A full pile is cut back to `keep`."""

    keys: np.ndarray
    arcs: np.ndarray
    sizes: np.ndarray
    tops: np.ndarray
    """No larger key can be among them."""
    keep: int


def cheapest_arcs(network: Network, keys: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The arcs among the `count` of least finite key at either end, with repeats; and by node, the
    greatest of those keys, or -inf. Ties go by a hash of the arc."""
    return _cheapest(keys, None if network.is_matrix else network[:2], network.supply.size, count)


def cheapest_in_matrix(keys: np.ndarray, count: int) -> np.ndarray:
    """Do as `cheapest_arcs` for the cells of a matrix, which count along its rows."""
    return _cheapest(keys, None, sum(keys.shape), count)[0]


def _cheapest(keys: np.ndarray, listed: Any, nodes: int, count: int) -> tuple[np.ndarray, np.ndarray]:
    """`listed` has the arcs' tails and heads, or is None for a matrix."""
    found = [np.zeros(0, int)] * 2
    tops = np.full((2, nodes), -np.inf)

    def fill(start: int, stop: int) -> None:
        for axis in range(start, stop):
            ends = keys.shape[axis] if listed is None else nodes
            shape = (ends, BUFFER * count)
            piles = Piles(
                np.empty(shape), np.empty(shape, int), np.zeros(ends, int), np.full(ends, np.finfo(float).max), count
            )
            if listed is None:
                _in_matrix(keys, axis, piles)
            else:
                _in_list(keys, listed[axis], piles)
            _cut_all(piles)
            is_held, first = np.arange(count) < piles.sizes[:, None], (nodes - ends) * axis
            found[axis] = piles.arcs[:, :count][is_held]
            tops[axis, first : first + ends] = piles.keys[:, :count].max(axis=1, where=is_held, initial=-np.inf)

    spread(fill, 2, 1)
    return np.concatenate(found), tops.max(axis=0)


@routine
def _cut(piles: Piles, node: int) -> None:
    """Quickselect, with no branch on the keys."""
    keys, arcs, count = piles.keys[node], piles.arcs[node], piles.keep
    low, high = 0, piles.sizes[node] - 1
    while low < high:
        pivot, split = keys[high], low
        for k in range(low, high):
            key, arc = keys[k], arcs[k]
            keys[k], arcs[k] = keys[split], arcs[split]
            keys[split], arcs[split] = key, arc
            split += (key < pivot) | ((key == pivot) & (_hashed(arc) < _hashed(arcs[high])))
        keys[high], keys[split] = keys[split], pivot
        arcs[high], arcs[split] = arcs[split], arcs[high]
        low, high = (split + 1, high) if split < count - 1 else (low, split - 1) if split >= count else (split, split)
    piles.sizes[node], piles.tops[node] = count, keys[count - 1]


@helper
def _hashed(arc: int) -> int:
    mixed = arc * 0x2545F4914F6CDD1D
    return (mixed ^ (mixed >> 29)) * 0x2545F4914F6CDD1D


@helper
def _offer(piles: Piles, node: int, key: float, arc: int) -> None:
    size = piles.sizes[node]
    piles.keys[node, size], piles.arcs[node, size], piles.sizes[node] = key, arc, size + 1
    if size + 1 == piles.keys.shape[1]:
        _cut(piles, node)


@kernel
def _cut_all(piles: Piles) -> None:
    for node in range(piles.sizes.size):
        if piles.sizes[node] > piles.keep:
            _cut(piles, node)


@kernel
def _in_list(keys: np.ndarray, ends: np.ndarray, piles: Piles) -> None:
    for arc in range(keys.size):
        if keys[arc] <= piles.tops[ends[arc]]:
            _offer(piles, np.int64(ends[arc]), keys[arc], arc)


@kernel
def _in_matrix(keys: np.ndarray, axis: int, piles: Piles) -> None:
    (rows, columns), tops = keys.shape, piles.tops
    for i in range(rows):
        row = keys[i]
        for start in range(0, columns - RUN + 1, RUN):
            hits = 0
            for j in range(0, RUN, LANES):
                hits |= bits(load(row, start + j) <= (load(tops, start + j) if axis else splat(tops[i]))) << j
            while hits:
                j = start + lowest_bit(hits)
                _offer(piles, j if axis else i, row[j], i * columns + j)
                hits &= hits - 1
        for j in range(columns - columns % RUN, columns):
            if row[j] <= tops[j if axis else i]:
                _offer(piles, j if axis else i, row[j], i * columns + j)
