"""One side of a transport problem at each scale, and the way from a plan between boxes to one between their halves.

Amounts are whole units, so a plan stays exactly feasible as it is divided.
"""

from typing import NamedTuple

import numpy as np

from simdflow.kernels.numba.boxes import box_order, depth_for, edges_at
from simdflow.kernels.numba.compiling import kernel

MOST = 1 << 60  # units that a plan may ship, and so the limit of a range that has none
NO_BOXES = np.zeros(0, np.int64)


class Level(NamedTuple):
    """Points, or boxes of them."""

    points: np.ndarray
    bounds: np.ndarray
    """Three rows of units: the least that each may ship, the amount that costs nothing, and the most."""
    weight: np.ndarray
    """What each pays for a unit over or under that amount."""
    first: np.ndarray = NO_BOXES
    """Where each box starts among the points of the next finer level, and the end of the last."""

    def merged(self, first: np.ndarray) -> "Level":
        """Merge each run of points into one, at their centroid."""
        starts = first[:-1]
        sizes = np.add.reduceat(self.bounds.astype(float), starts, axis=1)
        bounds = np.where(sizes < 2 * MOST, np.add.reduceat(self.bounds, starts, axis=1), MOST).clip(None, MOST)
        mass = np.where(self.bounds[1] > 0, self.bounds[1], self.bounds[2]) + 1.0
        shares = mass / np.add.reduceat(mass, starts).repeat(np.diff(first))
        offsets = self.points - self.points[starts].repeat(np.diff(first), axis=0)  # Equal points then stay exact.
        points = self.points[starts] + np.add.reduceat(shares[:, None] * offsets, starts)
        return Level(points, bounds, np.add.reduceat(shares * self.weight, starts), first)

    def at(self, order: np.ndarray) -> "Level":
        return Level(self.points[order], self.bounds.take(order, axis=1), self.weight[order])


class Routes(NamedTuple):
    """A plan with no cycle."""

    rows: np.ndarray
    columns: np.ndarray
    flow: np.ndarray

    def transposed(self) -> "Routes":
        return Routes(self.columns, self.rows, self.flow)

    def shipped(self, count: int) -> np.ndarray:
        """Return what each of so many rows ships."""
        sums = np.zeros(count, np.int64)
        np.add.at(sums, self.rows, self.flow)
        return sums


def without_twins(given: Level) -> tuple[np.ndarray, Level]:
    """Merge the points that are alike, and put the rest in the order of their boxes.

    Return the order of the given points, and the merged level, whose `first` counts in that order. Many equal points
    would otherwise tie in every search, and take turns in every pivot.
    """
    marks = np.c_[given.points, given.weight]
    order = np.argsort(np.einsum("ij,j->i", marks, np.sqrt(np.arange(2, marks.shape[1] + 2) + np.pi)), kind="stable")
    starts = np.flatnonzero(np.r_[True, (marks[order[1:]] != marks[order[:-1]]).any(axis=1)])
    boxed = box_order(given.points[order[starts]])
    sizes = np.diff(starts, append=order.size)[boxed]
    first = np.r_[0, sizes.cumsum()]
    order = order[np.arange(order.size) + (starts[boxed] - first[:-1]).repeat(sizes)]
    return order, given.at(order).merged(first)


def hierarchy(finest: Level, depth: int) -> list[Level]:
    """List the levels from a single box down to this depth, at which each box is a point."""
    count = len(finest.points)
    levels = [finest] * (depth + 1 - depth_for(count, 1))
    for above in reversed(range(depth_for(count, 1))):
        levels.append(levels[-1].merged(edges_at(count, above + 1).searchsorted(edges_at(count, above))))
    return levels[::-1]


def divided(routes: Routes, coarse: Level, fine: Level, others: np.ndarray) -> Routes:
    """Divide the routes of each coarse row among its parts. `others` are the columns' points.

    The routes are sorted along the line from a box's first part to its last, and dealt out by the north-west corner
    rule. That leaves no cycle, and is the best division for squared distances.
    """
    first = coarse.first
    amounts = np.empty(len(fine.points), np.int64)
    _share_out(first, routes.shipped(len(coarse.points)), fine.bounds, amounts)
    direction = fine.points[first[1:] - 1] - fine.points[first[:-1]]
    order = np.lexsort((np.einsum("ij,ij->i", direction[routes.rows], others[routes.columns]), routes.rows))
    by_route, by_part = routes.flow[order].cumsum(), amounts.cumsum()
    cuts = np.sort(np.r_[by_route, by_part])
    cuts = cuts[np.diff(cuts, prepend=0) > 0]
    return Routes(
        by_part.searchsorted(cuts), routes.columns[order[by_route.searchsorted(cuts)]], np.diff(cuts, prepend=0)
    )


@kernel
def _share_out(first: np.ndarray, shipped: np.ndarray, bounds: np.ndarray, amounts: np.ndarray) -> None:
    """Fill each box's parts in turn, so that at most one of them ends between two of its bounds."""
    for box in range(shipped.size):
        left = shipped[box]
        amounts[first[box] : first[box + 1]] = 0
        for bound in range(3):
            for part in range(first[box], first[box + 1]):
                more = min(left, bounds[bound, part] - amounts[part])
                amounts[part] += more
                left -= more
