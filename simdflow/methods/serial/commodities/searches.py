"""Finds the paths that should enter the basis, by shortest paths at the tolls.

Commodities that have one origin and the same costs share one search. Where a commodity has several origins, or limits
of its own on some arcs, each of those is a row that only its paths use.
"""

from typing import NamedTuple

import numpy as np

from simdflow.kernels.numba.compiling import helper, kernel, routine
from simdflow.methods.serial.commodities.master import NONE, PATHS, SIZE, WORK, Master, pivot, refresh, tolled_cost
from simdflow.methods.serial.heap import drop_least, push

NO_ORIGIN = -2
SAVING = 2e-12  # A path enters if it saves this share of its key's cost, with the tolls.
NEEDS_ROOM = -1


class Searches(NamedTuple):
    """The first rows are the arcs' shared limits. A matrix has a row for each search."""

    first_out: np.ndarray
    out: np.ndarray
    """The arcs, sorted by tail."""
    tail: np.ndarray
    head: np.ndarray
    cost: np.ndarray
    """It is infinite on an arc that is shut."""
    arc_row: np.ndarray
    origin_row: np.ndarray
    """By node: NO_ORIGIN; or the row that limits its supply, which is NONE for a lone origin."""
    capacities: np.ndarray
    first_demand: np.ndarray
    node: np.ndarray
    amounts: np.ndarray
    """By demand. Those of one search follow each other."""
    distance: np.ndarray
    """By node, as each search last found it."""


class Space(NamedTuple):
    keys: np.ndarray
    items: np.ndarray
    way_in: np.ndarray


@helper
def _toll(master: Master, row: int) -> float:
    return 0.0 if row == NONE else max(master.rows[row].toll, 0.0)


@routine
def _search(searches: Searches, master: Master, space: Space, k: int) -> None:
    """Dijkstra's method from all the origins."""
    distance, cost, size = searches.distance[k], searches.cost[k], 0
    for node in range(distance.size):
        distance[node], space.way_in[node] = np.inf, NONE
        if searches.origin_row[k, node] != NO_ORIGIN:
            distance[node] = _toll(master, searches.origin_row[k, node])
            push(space.keys, space.items, size, distance[node], node)
            size += 1
    while size:
        reached, node, size = space.keys[0], space.items[0], size - 1
        drop_least(space.keys, space.items, size)
        if reached > distance[node]:
            continue
        for arc in searches.out[searches.first_out[node] : searches.first_out[node + 1]]:
            further = reached + master.pricing[0] * cost[arc] + _toll(master, arc)
            further += _toll(master, searches.arc_row[k, arc])
            if cost[arc] < np.inf and further < distance[searches.head[arc]]:
                distance[searches.head[arc]], space.way_in[searches.head[arc]] = further, arc
                push(space.keys, space.items, size, further, searches.head[arc])
                size += 1
    master.counts[WORK] += 32 * cost.size + 256 * distance.size


@helper
def _trace(searches: Searches, master: Master, space: Space, k: int, demand: int) -> int:
    """Write the search's path to a demand after the last path, without counting it yet."""
    path = master.counts[PATHS]
    own, node = master.paths[path], searches.node[demand]
    own.start = own.stop = master.paths[path - 1].stop
    own.demand, own.cost, own.flow, own.change = demand, 0, 0, 0
    while True:
        arc = np.int64(space.way_in[node])
        for row in (arc, np.int64(searches.origin_row[k, node] if arc == NONE else searches.arc_row[k, arc])):
            master.entries[own.stop] = row
            own.stop += row != NONE
        if arc == NONE:
            return path
        own.cost += searches.cost[k, arc]
        node = searches.tail[arc]


@helper
def _has_room(master: Master, nodes: int) -> bool:
    paths = master.counts[PATHS]
    has_entries = master.paths[paths - 1].stop + 2 * nodes + 2 < master.entries.size
    return has_entries and paths < master.paths.size and master.counts[SIZE] < master.others.size


@routine
def _release_rows(master: Master, nodes: int, least: float) -> None:
    """Let go of the full rows whose tolls are negative, most negative first. A search can take no such toll."""
    for _ in range(master.counts[SIZE]):
        toll, row = -least, NONE
        for full in master.full_rows[: master.counts[SIZE]]:
            if master.rows[full].toll < toll:
                toll, row = master.rows[full].toll, full
        if row == NONE or not _has_room(master, nodes):
            return
        pivot(master, np.int64(NONE), row, toll)


@kernel
def improve(
    searches: Searches, master: Master, space: Space, start: int, budget: int, allowed: int, typical: float
) -> int:
    """Take the searches in turn from this one on, and pivot on each path that saves. Return how many were taken.

    It stops after the last search, or once it has done the work allowed. It may also return NEEDS_ROOM.
    """
    nodes, until = space.way_in.size, master.counts[WORK] + allowed
    if start == 0:
        refresh(master, searches.amounts, searches.capacities)
    k = start
    while k < min(len(searches.cost), start + budget) and (k == start or master.counts[WORK] < until):
        _release_rows(master, nodes, SAVING * typical)
        _search(searches, master, space, k)
        for demand in range(searches.first_demand[k], searches.first_demand[k + 1]):
            if not _has_room(master, nodes):
                return k - start if k > start else NEEDS_ROOM
            paid = tolled_cost(master, master.keys[demand])
            least = SAVING * max(abs(paid), typical)
            if searches.distance[k, searches.node[demand]] < paid - least:
                path = _trace(searches, master, space, k, demand)
                reduced_cost = tolled_cost(master, path) - paid  # Earlier pivots have changed the tolls.
                if reduced_cost < -least:
                    master.counts[PATHS] += 1
                    pivot(master, path, np.int64(NONE), reduced_cost)
        master.counts[WORK] += 64 * (searches.first_demand[k + 1] - searches.first_demand[k])
        k += 1
    return k - start


@kernel
def add_flows(master: Master, commodity: np.ndarray, flow: np.ndarray) -> None:
    """Add the basic paths' flows to a matrix, which has a row for each arc. `commodity` is by demand."""
    for basic in (master.keys, master.others[: master.counts[SIZE]]):
        for path in basic:
            own = master.paths[path]
            for row in master.entries[own.start : own.stop]:
                if row < len(flow):
                    flow[row, commodity[own.demand]] += own.flow
