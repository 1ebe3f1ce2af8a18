"""Breadth-first search over some of a network's arcs."""

import numpy as np

from simdflow.kernels.numba.compiling import kernel


def parents(starts: np.ndarray, tail: np.ndarray, head: np.ndarray) -> np.ndarray:
    """By node, the one from which the search came: past the last node at a start, and negative if it never came."""
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import breadth_first_order

    nodes = starts.size
    pairs = np.r_[tail, np.full(starts.sum(), nodes)], np.r_[head, np.flatnonzero(starts)]
    graph = csr_array((np.ones(pairs[0].size), pairs), shape=(nodes + 1, nodes + 1))
    return breadth_first_order(graph, nodes)[1][:-1]


def reached(starts: np.ndarray, tail: np.ndarray, head: np.ndarray, onward: np.ndarray, back: np.ndarray) -> np.ndarray:
    """The last two masks say which way each arc may be crossed."""
    return parents(starts, np.r_[tail[onward], head[back]], np.r_[head[onward], tail[back]]) >= 0


def is_spread_out(tail: np.ndarray, head: np.ndarray, nodes: int, steps: int, share: float) -> bool:
    """Tell whether so many steps from one node, along arcs either way, reach less than this share of the nodes."""
    level = np.zeros(nodes, np.int8)
    level[tail[tail.size // 2]] = 1
    for step in range(1, steps + 1):
        _step_out(tail, head, level, step)
        if np.count_nonzero(level) >= share * nodes:
            return False
    return True


@kernel
def _step_out(tail: np.ndarray, head: np.ndarray, level: np.ndarray, step: int) -> None:
    for arc in range(np.uint64(tail.size)):
        one, other = np.uint32(tail[arc]), np.uint32(head[arc])
        if level[one] + level[other] == step and level[one] * level[other] == 0:
            level[other if level[one] else one] = step + 1
