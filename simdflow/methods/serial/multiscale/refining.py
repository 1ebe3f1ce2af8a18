"""Exact transport between two clouds, by column generation at each of several scales.

Source: Mérigot, "A Multiscale Approach to Optimal Transport"; and Schmitzer, "A Sparse Multiscale Algorithm for Dense
Optimal Transport".

Invariant: the plan is feasible at every step, and has no cycle. Each level starts from the division of the last one's
optimum, and lists each point's best routes at the prices that this implies. It ends when a search of all pairs finds
no route with a negative reduced cost. Ranges, soft amounts and a total are arcs from a hub.
"""

from typing import NamedTuple

import numpy as np

from simdflow.arrays import distinct
from simdflow.kernels.computed import Metric
from simdflow.kernels.numba import nearest
from simdflow.kernels.numba.boxes import depth_for
from simdflow.kernels.numba.compiling import kernel, signed
from simdflow.kernels.numba.distances import costs_of_pairs
from simdflow.methods.serial.multiscale import simplex
from simdflow.methods.serial.multiscale.levels import Level, Routes, divided, hierarchy
from simdflow.methods.serial.multiscale.simplex import NOISE, OPEN, Arcs, Basis
from simdflow.methods.serial.multiscale.units import Units
from simdflow.methods.watch import Chunks, Watch

HALVINGS = 2  # of the boxes, from one solve to the next
FIRST_DEPTH = 3
LISTED = 4  # routes for each point and each axis, up to 4 axes
ADDED = 8  # routes that a point may add in a later round
MOST_ROUNDS = 200


class Found(NamedTuple):
    """A plan between two levels, and the prices of their rows and of their columns."""

    rows: Level
    columns: Level
    routes: Routes
    prices: tuple[np.ndarray, ...]


def solve(
    rows: Level, columns: Level, metric: Metric, units: Units, guess: np.ndarray | None, watch: Watch
) -> Chunks[Found]:
    """Solve between two sides, each in the order of its boxes. After a limit, the plan is only divided further.

    `guess` may have prices for the rows, which then choose more routes for the last level.
    """
    depth = depth_for(max(len(rows.points), len(columns.points)), 1)
    sides = hierarchy(rows, depth), hierarchy(columns, depth)
    routes = Routes(np.zeros(1, np.int64), np.zeros(1, np.int64), np.array([units.total]))
    found = None
    for at in range(depth + 1):
        if at and sides[0][at] is not sides[0][at - 1]:
            routes = divided(routes, sides[0][at - 1], sides[0][at], sides[1][at - 1].points)
        if at and sides[1][at] is not sides[1][at - 1]:
            routes = divided(routes.transposed(), sides[1][at - 1], sides[1][at], sides[0][at].points).transposed()
        if at == depth or (at >= FIRST_DEPTH and (depth - at) % HALVINGS == 0 and not watch.limit_reached):
            stage = Scale(sides[0][at], sides[1][at], metric, units.is_total_fixed)
            found = yield from stage.solve(routes, found, guess if at == depth else None, watch)
            routes = found.routes
            paid = stage.routes_between(routes.rows, routes.columns).cost @ (units.unit * routes.flow)
            watch.record(paid, -np.inf, 0)
    assert found is not None
    return found


class Pricing(NamedTuple):
    """Finds the routes to list between two clouds, each in the order of its boxes. Cells count along the rows."""

    x: np.ndarray
    y: np.ndarray
    metric: Metric

    def implied(self, coarse: np.ndarray, prices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the prices of the rows and the columns that follow from those of some coarser rows."""
        by_column = -nearest.least(self.y, coarse, self.metric, -prices, 1)[0][:, 0]
        return nearest.least(self.x, self.y, self.metric, by_column, 1)[0][:, 0], by_column

    def likely(self, by_row: np.ndarray, by_column: np.ndarray) -> np.ndarray:
        """List each point's routes of least reduced cost."""
        return self._best(by_row, by_column, LISTED * min(max(self.x.shape[1], 2), 4), np.inf)

    def entering(self, by_row: np.ndarray, by_column: np.ndarray, noise: float) -> np.ndarray:
        """List each point's best few routes whose reduced cost is negative by more than this share of the prices."""
        size = float(np.median(abs(np.r_[by_row, by_column])))
        return self._best(by_row, by_column, ADDED, -noise * size)

    def _best(self, by_row: np.ndarray, by_column: np.ndarray, count: int, bar: float) -> np.ndarray:
        """Points that outnumber the others list fewer, since most of them use one route."""
        rows, columns = len(self.x), len(self.y)
        counts = [max(min(count, 2 * count * other // own), 2) for own, other in ((rows, columns), (columns, rows))]
        heads = nearest.least(self.x, self.y, self.metric, by_column, counts[0], by_row + bar)[1]
        cells = (columns * np.arange(rows)[:, None] + heads)[heads >= 0]
        if (heads < 0).any(axis=1).all():  # No row's list is full, so the columns can find no other route.
            return distinct(cells)
        tails = nearest.least(self.y, self.x, self.metric, -by_row, counts[1], bar - by_column)[1]
        return distinct(cells, (columns * tails + np.arange(columns)[:, None])[tails >= 0])


class Scale:
    """The network of one level. Its nodes are the rows, the columns, and a hub for each side that has room.

    The two hubs are one, unless the total is fixed.
    """

    def __init__(self, rows: Level, columns: Level, metric: Metric, is_total_fixed: bool) -> None:
        self.rows = rows
        self.columns = columns
        self.pricing = Pricing(rows.points, columns.points, metric)
        self.origins = len(rows.points)
        self.points = self.origins + len(columns.points)
        has_room = [bool((side.bounds[0] < side.bounds[2]).any()) for side in (rows, columns)]
        self.nodes = self.points + any(has_room) + (all(has_room) and is_total_fixed)

    def solve(self, routes: Routes, coarse: Found | None, guess: np.ndarray | None, watch: Watch) -> Chunks[Found]:
        pricing = self.pricing
        coarse_rows = (
            (self.rows.points, np.zeros(self.origins)) if coarse is None else (coarse.rows.points, coarse.prices[0])
        )
        prices = pricing.implied(*coarse_rows)
        if watch.limit_reached:
            return Found(self.rows, self.columns, routes, prices)
        cells = pricing.likely(*prices)
        if guess is not None:
            cells = distinct(cells, pricing.likely(*pricing.implied(self.rows.points, guess)))
        # Prices are found along the tree from its root, and round least if that is a typical node.
        root = self.nodes - 1 if self.nodes > self.points else int(np.argsort(prices[0])[self.origins // 2])
        basis, arcs = self._started(routes, self._listed(cells), root)
        across = max(2 * self.points ** (1 / max(pricing.x.shape[1], 2)), 8)  # nodes, from one edge to the other
        for turn in range(MOST_ROUNDS):
            pivots = yield from simplex.solve(basis, arcs, 0 if turn else across, watch)
            prices = tuple(np.split(basis.prices()[: self.points], [self.origins]))  # type: ignore[assignment]
            if watch.limit_reached or (turn and not pivots):
                break
            if not (cells := pricing.entering(*prices, 4 * NOISE)).size:
                break
            arcs = self._interleaved(arcs, self._listed(cells))
        return Found(self.rows, self.columns, self._routes_of(basis), prices)

    def routes_between(self, rows: np.ndarray, columns: np.ndarray) -> Arcs:
        costs = costs_of_pairs(*self.pricing, rows, columns)
        return Arcs(
            rows.astype(np.uint32), (self.origins + columns).astype(np.uint32), costs, np.full(costs.size, OPEN)
        )

    def _listed(self, cells: np.ndarray) -> Arcs:
        return self.routes_between(*np.divmod(cells, self.points - self.origins))

    def _interleaved(self, arcs: Arcs, more: Arcs) -> Arcs:
        """Put more arcs near those of the same region, so that a sweep keeps to the cache."""
        place = np.minimum(more.tail, more.head)
        share = np.where(
            place < self.origins, place / self.origins, (place - self.origins) / (self.points - self.origins)
        )
        places = (share * arcs.cost.size).astype(np.int64)
        return Arcs(*(np.insert(old, places, new) for old, new in zip(arcs, more, strict=True)))

    def _hub_arcs(self, routes: Routes) -> tuple[Arcs, np.ndarray]:
        """Return an arc for each stretch between two of a line's bounds, and its flow."""
        bounds = np.c_[self.rows.bounds, self.columns.bounds]
        shipped = np.r_[routes.shipped(self.origins), routes.transposed().shipped(self.points - self.origins)]
        stretch, node = np.nonzero(np.diff(bounds, axis=0))
        low, high = bounds[stretch, node], bounds[stretch + 1, node]
        is_row = node < self.origins
        ends = np.where(is_row, self.points, node), np.where(is_row, node, self.nodes - 1)
        cost = (2 * stretch - 1) * np.r_[self.rows.weight, self.columns.weight][node]
        return Arcs(*(end.astype(np.uint32) for end in ends), cost, high - low), shipped[node].clip(low, high) - low  # type: ignore[call-arg]

    def _started(self, routes: Routes, listed: Arcs, root: int) -> tuple[Basis, Arcs]:
        """Return a basis that carries this plan, and the list with the hubs' other arcs."""
        hubs, at_hubs = self._hub_arcs(routes)
        order = np.argsort((at_hubs == 0) | (at_hubs == hubs.room), kind="stable")
        hubs, at_hubs = _picked(hubs, order), at_hubs[order]
        groups = [self.routes_between(routes.rows, routes.columns), hubs]
        leader = np.arange(self.nodes)
        chosen = [_join_parts(group, leader) for group in groups]
        if sum(map(np.count_nonzero, chosen)) < self.nodes - 1:  # Routes with no flow join the rest, short ones first.
            width = self.points - self.origins
            groups += [listed, self._listed(np.r_[np.arange(width), width * np.arange(self.origins)])]
            chosen += [_join_parts(group, leader) for group in groups[2:]]
        tree = Arcs(*map(np.concatenate, zip(*map(_picked, groups, chosen), strict=True)))
        flow = np.zeros(self.nodes - 1, np.int64)
        carried = np.r_[routes.flow, at_hubs[chosen[1]]]
        flow[: carried.size] = carried

        rest, is_full = _picked(hubs, ~chosen[1]), at_hubs[~chosen[1]] > 0
        ends = np.where(is_full, [rest.head, rest.tail], [rest.tail, rest.head])
        rest = Arcs(ends[0], ends[1], np.where(is_full, -rest.cost, rest.cost), rest.room)
        return Basis.of(tree, flow, root), self._interleaved(listed, rest) if is_full.size else listed

    def _routes_of(self, basis: Basis) -> Routes:
        node, parent = np.arange(self.points), basis.parent[: self.points].astype(np.int64)
        links = basis.links[: self.points]
        is_row = node < self.origins
        routes = np.where(
            is_row, [node, parent - self.origins, links["down"]], [parent, node - self.origins, links["up"]]
        )
        return Routes(*(part[(parent < self.points) & (routes[2] > 0)] for part in routes))


def _picked(arcs: Arcs, chosen: np.ndarray) -> Arcs:
    return Arcs(*(part[chosen] for part in arcs))


def _join_parts(arcs: Arcs, leader: np.ndarray) -> np.ndarray:
    """Mark each arc that joins two parts of a forest, and join them."""
    chosen = np.zeros(arcs.cost.size, bool)
    _unite(arcs.tail, arcs.head, leader, chosen)
    return chosen


@kernel
def _unite(tail: np.ndarray, head: np.ndarray, leader: np.ndarray, chosen: np.ndarray) -> None:
    for arc in range(tail.size):
        i, j = signed(tail[arc]), signed(head[arc])
        while leader[i] != i:
            leader[i] = i = leader[leader[i]]
        while leader[j] != j:
            leader[j] = j = leader[leader[j]]
        chosen[arc] = i != j
        leader[max(i, j)] = min(i, j)
