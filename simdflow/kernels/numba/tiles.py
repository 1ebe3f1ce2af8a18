"""An order of a large network's arcs in which a sweep finds their nodes in the cache.

A tile is the arcs from one block of nodes to another. Tiles with the same heads follow each other, and each keeps the
arcs' own order, so sorted tails are read as a stream.
"""

import numpy as np

from simdflow.kernels.numba.compiling import kernel

BLOCK_BITS = 14  # a sweep reads and writes about five floats a node, and those of a block fit a megabyte
FEWEST_BLOCKS, MOST_BLOCKS = 4, 1024
SHORT_RUN = 8  # arcs in one tile, on average: longer runs are local enough as they are


def tiled_order(tail: np.ndarray, head: np.ndarray, nodes: int) -> np.ndarray | None:
    """The arcs' order by tiles, or None if nothing would be gained."""
    if nodes <= FEWEST_BLOCKS << BLOCK_BITS:
        return None
    bits = max(BLOCK_BITS, (nodes // MOST_BLOCKS).bit_length())
    blocks = (nodes >> bits) + 1
    counts = np.zeros(blocks * blocks, np.int64)
    if _count(tail, head, bits, blocks, counts) * SHORT_RUN <= tail.size:
        return None
    order = np.empty(tail.size, tail.dtype)
    _place(tail, head, bits, blocks, counts.cumsum() - counts, order)
    return order


@kernel
def _count(tail: np.ndarray, head: np.ndarray, bits: int, blocks: int, counts: np.ndarray) -> int:
    """Counts each tile's arcs, and gives the number of runs."""
    runs, before = 0, -1
    for arc in range(tail.size):
        tile = (head[arc] >> bits) * blocks + (tail[arc] >> bits)
        counts[tile] += 1
        runs, before = runs + (tile != before), tile
    return runs


@kernel
def _place(tail: np.ndarray, head: np.ndarray, bits: int, blocks: int, cursor: np.ndarray, order: np.ndarray) -> None:
    for arc in range(tail.size):
        tile = (head[arc] >> bits) * blocks + (tail[arc] >> bits)
        order[cursor[tile]] = arc
        cursor[tile] += 1
