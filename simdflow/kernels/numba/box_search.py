"""Each point's least costs plus prices, in a few dimensions, by a search that skips whole boxes of the other cloud.

Invariant: a box is skipped only if its bound is no less than the values that have been found. The bound is the sum of
two planes: one under the box's prices, and the tangent of a convex cost at its centre. Near an optimum their slopes
nearly cancel, so the bound is tight. Eight neighbouring points search together, one in each lane.
"""

from typing import Any, NamedTuple

import numpy as np

from simdflow.kernels.computed import Metric
from simdflow.kernels.numba import wide
from simdflow.kernels.numba.boxes import depth_for, fit_slopes, span_of
from simdflow.kernels.numba.compiling import helper, kernel
from simdflow.kernels.numba.threads import spread, spread_in_steps
from simdflow.kernels.numba.vectors import lowest_bit

LEAF = 16
LANES = 8
STACK = 64
WORK_A_PACKET = 1 << 15
TINY = 1e-280


class Tree(NamedTuple):
    """Points in the order of their boxes, with their prices."""

    points: np.ndarray
    prices: np.ndarray
    boxes: np.ndarray
    """A heap. Each row has the plane's height at the centre; and by axis the centre, the half width and the slope."""
    depth: int
    metric: Metric


def tree_of(points: np.ndarray, metric: Metric, prices: np.ndarray) -> Tree:
    """Fit and measure the boxes of these points at these prices."""
    axes = points.shape[1]
    depth = depth_for(len(points), LEAF)
    slopes = np.zeros((2 << depth, axes))
    if metric.power >= 1:
        fit_slopes(points, prices, depth, slopes, np.empty((axes + 1, axes + 1)))
    metric = Metric(float(metric.power), float(metric.order))
    tree = Tree(points, prices, np.empty((2 << depth, 1 + 3 * axes)), depth, metric)
    spread(lambda *levels: _measure(tree, slopes, *levels), depth + 1, 1 + 32768 // len(points))
    return tree


def least(
    x: np.ndarray, y: np.ndarray, metric: Metric, prices: np.ndarray, values: np.ndarray, places: np.ndarray
) -> None:
    """Lower each row of `values` to that point's least ones, in order, and note their places in `y`."""
    least_in(tree_of(y, metric, prices), x, values, places)


def least_in(tree: Tree, x: np.ndarray, values: np.ndarray, places: np.ndarray) -> None:
    def search(first: int, last: int) -> None:
        packet = np.empty((x.shape[1] + 1 + STACK, LANES))
        _search(tree, x, values, places, packet, np.empty(STACK, np.int64), first, last)

    spread_in_steps(search, -(-len(x) // LANES), WORK_A_PACKET)


@kernel
def _measure(tree: Tree, slopes: np.ndarray, first: int, last: int) -> None:
    """Fill in the boxes of these depths. A squared distance's own curvature is counted with the prices."""
    points = tree.points
    curvature = 1.0 if tree.metric.power == 2 else 0.0
    for level in range(first, last):
        for box in range(1 << level):
            start, stop = span_of(len(points), level, box)
            row = tree.boxes[(1 << level) + box]
            for a in range(points.shape[1]):
                low, high = np.inf, -np.inf
                for k in range(start, stop):
                    low, high = min(low, points[k, a]), max(high, points[k, a])
                row[1 + 3 * a] = (low + high) / 2
                row[2 + 3 * a] = (high - low) / 2
                row[3 + 3 * a] = slopes[(1 << level) + box, a]
            height = np.inf
            for k in range(start, stop):
                own = tree.prices[k]
                for a in range(points.shape[1]):
                    offset = points[k, a] - row[1 + 3 * a]
                    own += offset * (curvature * offset - row[3 + 3 * a])
                height = min(height, own)
            row[0] = height


@helper
def bound_of(tree: Tree, box: int, packet: np.ndarray) -> Any:
    """Return a value that no point of the box is under, for each point of the packet."""
    row = tree.boxes[box]
    power, order = tree.metric
    total = loss = wide.filled(packet, 0.0)
    if power == 2:
        for a in range(tree.points.shape[1]):
            step = wide.load(packet, LANES * a) - row[1 + 3 * a]
            total = wide.multiply_add(step, step, total)
            loss = wide.multiply_add(wide.absolute(step * 2 - row[3 + 3 * a]), row[2 + 3 * a], loss)
        return total - loss + row[0]
    for a in range(tree.points.shape[1]):
        gap = wide.absolute(wide.load(packet, LANES * a) - row[1 + 3 * a])
        total = total + wide.raised(wide.greater(gap - row[2 + 3 * a], 0.0) if power < 1 else gap, order)
    cost = wide.raised(total, power / order)
    if power < 1:  # A concave cost has no tangent under it, so this is the cost of the box's nearest corner.
        return cost + row[0]
    rate = cost * power / wide.greater(total, TINY)
    for a in range(tree.points.shape[1]):
        step = wide.load(packet, LANES * a) - row[1 + 3 * a]
        slope = rate * (step if order == 2 else wide.with_sign(wide.raised(wide.absolute(step), order - 1), step))
        loss = wide.multiply_add(wide.absolute(slope - row[3 + 3 * a]), row[2 + 3 * a], loss)
    return cost - loss + row[0]


@helper
def _costs_to(tree: Tree, point: int, packet: np.ndarray) -> Any:
    power, order = tree.metric
    total = wide.filled(packet, 0.0)
    for a in range(tree.points.shape[1]):
        step = wide.load(packet, LANES * a) - tree.points[point, a]
        total = wide.multiply_add(step, step, total) if order == 2 else total + wide.raised(wide.absolute(step), order)
    return total if power == order else wide.raised(total, power / order)


@helper
def offer(values: np.ndarray, places: np.ndarray, value: float, place: int) -> float:
    """Put a value among a point's least, in place of the last. Return the new last."""
    k = values.size - 1
    while k > 0 and values[k - 1] > value:
        values[k] = values[k - 1]
        places[k] = places[k - 1]
        k -= 1
    values[k] = value
    places[k] = place
    return values[values.size - 1]


@kernel
def _search(
    tree: Tree,
    x: np.ndarray,
    values: np.ndarray,
    places: np.ndarray,
    packet: np.ndarray,
    stack: np.ndarray,
    first: int,
    last: int,
) -> None:
    """`packet` has a row for each axis, one for the values to beat, and one for the bound of each box on the stack."""
    axes = x.shape[1]
    bounds = LANES * (axes + 1)
    for start in range(LANES * first, LANES * last, LANES):
        for lane in range(LANES):
            for a in range(axes):
                packet[a, lane] = x[min(start + lane, len(x) - 1), a]
            packet[axes, lane] = values[start + lane, -1] if start + lane < len(x) else -np.inf
        bar = wide.load(packet, LANES * axes)
        wide.store(packet, bounds, wide.filled(packet, -np.inf))
        stack[0] = size = 1
        while size:
            size -= 1
            box = stack[size]
            if not wide.below(wide.load(packet, bounds + LANES * size), bar):
                continue
            if box >> tree.depth:
                low, high = span_of(len(tree.points), tree.depth, box - (1 << tree.depth))
                for point in range(low, high):
                    found = _costs_to(tree, point, packet) + tree.prices[point]
                    hits = wide.below(found, bar)
                    if hits:
                        while hits:
                            lane = lowest_bit(hits)
                            value = wide.in_lane(found, lane)
                            packet[axes, lane] = offer(values[start + lane], places[start + lane], value, point)
                            hits &= hits - 1
                        bar = wide.load(packet, LANES * axes)
                continue
            left, right = bound_of(tree, 2 * box, packet), bound_of(tree, 2 * box + 1, packet)
            is_left_first = 1 if wide.total(left - right) < 0 else 0
            stack[size + is_left_first] = 2 * box
            stack[size + 1 - is_left_first] = 2 * box + 1
            wide.store(packet, bounds + LANES * (size + is_left_first), left)
            wide.store(packet, bounds + LANES * (size + 1 - is_left_first), right)
            size += 2
