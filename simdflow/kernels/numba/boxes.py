"""A hierarchy of boxes over a cloud of points: a k-d tree that is only an order of the points.

At depth t, box k holds the places from ``count * k >> t`` up to ``count * (k + 1) >> t``. Its halves are the boxes 2k
and 2k + 1 of the next depth. Listed as a heap, it is box ``2**t + k``.
"""

import functools

import numpy as np

from simdflow.kernels.numba.compiling import helper, kernel
from simdflow.kernels.numba.threads import spread

SHARED_POINTS = 4096  # repay a thread
SAMPLE = 64  # points that choose the axis on which a box is halved


def box_order(points: np.ndarray) -> np.ndarray:
    """Order the points so that each box is halved at the median of the axis along which it is most spread."""
    order = np.arange(len(points))
    keys = np.empty(len(points))
    for depth in range(depth_for(len(points), 1) if points.shape[1] else 0):
        fewest = 1 + (SHARED_POINTS << depth) // order.size
        spread(functools.partial(_halve, points, order, keys, depth), 1 << depth, fewest)
    return order


def depth_for(count: int, size: int) -> int:
    """Return the least depth at which no box holds more than `size` points."""
    return (max(count - 1, 0) // size).bit_length()


def edges_at(count: int, depth: int) -> np.ndarray:
    """Return where each box of this depth starts, and the end of the last. Past the leaves, each point is a box."""
    return np.arange(count + 1) if count <= 1 << depth else count * np.arange((1 << depth) + 1) >> depth


@helper
def span_of(count: int, depth: int, box: int) -> tuple[int, int]:
    """Return the places of a box's points. The box is numbered within its depth."""
    return count * box >> depth, count * (box + 1) >> depth


@kernel
def _halve(points: np.ndarray, order: np.ndarray, keys: np.ndarray, depth: int, first: int, last: int) -> None:
    for box in range(first, last):
        start, stop = span_of(order.size, depth, box)
        if stop - start > 1:
            axis = _most_spread(points, order, start, stop)
            for k in range(start, stop):
                keys[k] = points[order[k], axis]
            _select(keys, order, start, stop - 1, span_of(order.size, depth + 1, 2 * box)[1])


@helper
def _most_spread(points: np.ndarray, order: np.ndarray, start: int, stop: int) -> int:
    widest, chosen = 0.0, 0
    for axis in range(points.shape[1]):
        origin = points[order[start], axis]
        count = total = squares = 0.0
        for k in range(start, stop, 1 + (stop - start) // SAMPLE):
            offset = points[order[k], axis] - origin
            count += 1
            total += offset
            squares += offset * offset
        if squares - total * total / count > widest:
            widest, chosen = squares - total * total / count, axis
    return chosen


@helper
def _select(keys: np.ndarray, order: np.ndarray, low: int, high: int, rank: int) -> None:
    """Hoare's selection: move the key of this rank to its place, with no larger one before it."""
    while low < high:
        pivot = keys[low + (low * 2654435761 + high * 40503) % (high - low + 1)]
        i, j = low, high
        while i <= j:
            while keys[i] < pivot:
                i += 1
            while keys[j] > pivot:
                j -= 1
            if i <= j:
                keys[i], keys[j] = keys[j], keys[i]
                order[i], order[j] = order[j], order[i]
                i, j = i + 1, j - 1
        low, high = (low, j) if rank <= j else (i, high) if rank >= i else (rank, rank)


@kernel
def fit_slopes(points: np.ndarray, values: np.ndarray, depth: int, slopes: np.ndarray, work: np.ndarray) -> None:
    """Fit a plane to the values in each box of a heap, by least squares on a sample. `work` has d + 1 rows of d + 1."""
    axes = points.shape[1]
    for level in range(depth + 1):
        for box in range(1 << level):
            start, stop = span_of(len(points), level, box)
            step = 1 + (stop - start) // SAMPLE
            mean = work[axes]
            work[:] = 0
            for k in range(start, stop, step):
                for a in range(axes):
                    mean[a] += points[k, a] / ((stop - start + step - 1) // step)
            for k in range(start, stop, step):
                for a in range(axes):
                    offset = points[k, a] - mean[a]
                    work[a, axes] += offset * (values[k] - values[start])
                    for b in range(axes):
                        work[a, b] += offset * (points[k, b] - mean[b])
            _solve_normal_equations(work, slopes[(1 << level) + box])


@helper
def _solve_normal_equations(work: np.ndarray, slope: np.ndarray) -> None:
    """Gauss-Jordan elimination. A small ridge settles the directions in which the points do not spread."""
    axes = slope.size
    trace = 1e-290
    for a in range(axes):
        trace += work[a, a]
    for a in range(axes):
        work[a, a] += 1e-9 * trace
    for a in range(axes):
        for b in range(axes):
            factor = work[b, a] / work[a, a] if b != a else 0.0
            for c in range(a, axes + 1):
                work[b, c] -= factor * work[a, c]
    for a in range(axes):
        value = work[a, axes] / work[a, a]
        slope[a] = value if abs(value) < np.inf else 0.0
