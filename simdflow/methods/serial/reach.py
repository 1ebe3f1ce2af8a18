"""Breadth-first search over some of a network's arcs."""

import numpy as np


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
