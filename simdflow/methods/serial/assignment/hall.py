"""Finds a Hall violator, a set of persons who compete for too few objects, by a largest matching that ignores the
costs.

Each pass grows disjoint trees from all unmatched persons at once, and augments once in each tree that can. If none can,
the trees hold more persons than objects, and no allowed pair leaves them.
"""

from typing import NamedTuple

import numpy as np

from simdflow.kernels.numba.compiling import kernel, signed
from simdflow.kernels.numba.grid import Grid, read_row
from simdflow.methods.serial.assignment.sides import Lists


class Forest(NamedTuple):
    mate: np.ndarray
    """By person. The rest, but for `root`, `queue` and `done`, are by object."""
    owner: np.ndarray
    via: np.ndarray
    root: np.ndarray
    queue: np.ndarray
    done: np.ndarray
    buffer: np.ndarray


@kernel
def grow(grid: Grid, lists: Lists, is_dense: bool, needed: np.ndarray, forest: Forest) -> tuple[int, int]:
    """One pass over the `needed` persons. Gives the augmentations, and how many persons `forest.queue` holds."""
    mate, owner, via, root, queue, done, buffer = forest
    via[:] = -1
    head = tail = gained = 0
    for i in range(mate.size):
        if needed[i] and mate[i] < 0:
            queue[tail], root[i], done[i] = i, i, False
            tail += 1
    while head < tail:
        i, head = queue[head], head + 1
        if done[root[i]]:
            continue
        first, stop, end = (0, owner.size, -1) if is_dense else (lists.first[i], lists.stop[i], -1)
        costs = read_row(grid, i if is_dense else 0, buffer)
        for k in range(first, stop):
            j = k if is_dense else signed(lists.other[k])
            if owner[j] < 0 and (not is_dense or costs[j] < np.inf):
                via[j], end = i, j
                break
        for k in range(first, stop if end < 0 else first):
            j = k if is_dense else signed(lists.other[k])
            if via[j] < 0 and (not is_dense or costs[j] < np.inf):
                via[j], root[owner[j]], queue[tail] = i, root[i], owner[j]
                tail += 1
        if end >= 0:
            done[root[i]], gained = True, gained + 1
        while end >= 0:
            i = owner[end] = via[end]
            mate[i], end = end, mate[i]
    return gained, tail
