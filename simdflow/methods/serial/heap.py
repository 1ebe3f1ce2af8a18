"""Two binary heaps. In the first a node's key may fall, and `place` says where it stands. In the second, an item
whose key falls is pushed again."""

from typing import Any

import numpy as np

from simdflow.kernels.numba.compiling import helper


@helper
def sift_up(heap: np.ndarray, keys: np.ndarray, place: np.ndarray, hole: int, node: int, key: int) -> None:
    while hole > 0 and keys[(hole - 1) >> 1] > key:
        above = (hole - 1) >> 1
        heap[hole], keys[hole] = heap[above], keys[above]
        place[heap[hole]] = hole
        hole = above
    heap[hole], keys[hole], place[node] = node, key, hole


@helper
def pop(heap: np.ndarray, keys: np.ndarray, place: np.ndarray, size: int) -> int:
    """The node of least key, which leaves `size` others."""
    node, hole = heap[0], 0
    while 2 * hole + 1 < size:
        below = 2 * hole + 1
        below += (below + 1 < size) & (keys[below + 1] < keys[below])
        heap[hole], keys[hole] = heap[below], keys[below]
        place[heap[hole]] = hole
        hole = below
    sift_up(heap, keys, place, hole, heap[size], keys[size])
    return node


@helper
def push(keys: np.ndarray, items: np.ndarray, size: int, key: Any, item: int) -> None:
    while size > 0 and keys[(size - 1) >> 1] > key:
        parent = (size - 1) >> 1
        keys[size], items[size], size = keys[parent], items[parent], parent
    keys[size], items[size] = key, item


@helper
def drop_least(keys: np.ndarray, items: np.ndarray, size: int) -> None:
    """`size` is the size afterwards."""
    key, item, hole = keys[size], items[size], 0
    while 2 * hole + 1 < size:
        child = 2 * hole + 1
        child += keys[child + 1] < keys[child]
        if keys[child] >= key:
            break
        keys[hole], items[hole], hole = keys[child], items[child], child
    keys[hole], items[hole] = key, item
