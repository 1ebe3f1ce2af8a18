"""The network simplex method for deep trees, such as the plans between clouds in a few dimensions.

Source: Bertsekas, Castañón, Eckstein and Zenios, "Parallel Computing in Network Optimization", section 2.1.1.

Invariant: the tree carries a feasible flow in whole units, and each of its arcs has a reduced cost of 0. Every other
arc is at a bound, and is listed in the direction in which it has room. A leaving arc takes the entering arc's place in
the list.

A pivot in a deep tree moves a large subtree, and the reduced costs of long cycles swamp those of short ones. So the
first sweeps keep no prices: they add up the costs round each arc's cycle, and skip the cycles that are long. The later
sweeps take the best arc of each block, at prices that `tour` keeps.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from simdflow.kernels.numba.compiling import helper, kernel, routine, signed
from simdflow.methods.serial.multiscale import tour as tours
from simdflow.methods.serial.multiscale.tour import STAMP, Tour, price_of
from simdflow.methods.watch import Chunks, Watch

OPEN = 1 << 62  # the room on an arc with no bound
LINK = np.dtype([("up", "i8"), ("down", "i8"), ("cost", "f8"), ("element", "i8")], align=True)
"""A node's arc to its parent: the room each way, the cost of the way up, and the tour's element on the way down."""


FIRST_SWEEPS = (8, 16, 64, 256, 1024)
"""The longest side of a cycle in each sweep without prices. Together they save a third of the time."""
WINDOW, REPEATS = 256, 20
"""Such a sweep goes over so many arcs again while they change, and while their nodes are in the cache."""
BLOCK = 32
ARCS_A_CHUNK = 1 << 16
NOISE = 2.0**-48  # of the costs round a cycle, or of the prices
MOST_PIVOTS = 1000  # for each node. A sound solve takes under 20.


class Arcs(NamedTuple):
    tail: np.ndarray
    head: np.ndarray
    cost: np.ndarray
    room: np.ndarray


class Basis(NamedTuple):
    parent: np.ndarray
    mark: np.ndarray
    links: np.ndarray
    paths: np.ndarray
    """Scratch space for the two sides of a cycle."""
    tour: Tour
    root: int

    @classmethod
    def of(cls, arcs: Arcs, flow: np.ndarray, root: int) -> "Basis":
        """Make the basis of a spanning tree's arcs."""
        nodes = flow.size + 1
        ids = np.full((2, nodes), root, np.uint32)
        basis = cls(ids[0], ids[1], np.zeros(nodes, LINK), np.empty((2, nodes + 1), np.uint32), Tour.empty(nodes), root)
        _plant(basis, arcs, flow, np.zeros((2, nodes), np.int64))
        return basis

    def prices(self) -> np.ndarray:
        """Work the prices out afresh along the tree, with no rounding from earlier pivots."""
        _lay_out(self)
        return self.tour.own.copy()


def solve(basis: Basis, arcs: Arcs, local: float, watch: Watch) -> Chunks[int]:
    """Pivot to the optimum on these arcs, or until a limit. Return the number of pivots.

    `local` is the length of cycle up to which sweeps without prices are likely to pay.
    """
    begun = watch.iterations
    nodes = basis.parent.size

    def swept(kernel: Callable[..., int], *terms: float) -> Chunks[int]:
        before = watch.iterations
        for start in range(0, arcs.cost.size, ARCS_A_CHUNK):
            if budget := (yield MOST_PIVOTS * nodes):
                watch.iterations += kernel(
                    basis, arcs, start, min(start + ARCS_A_CHUNK, arcs.cost.size), budget, *terms
                )
                watch.tick()
        return watch.iterations - before

    for longest in (length for length in FIRST_SWEEPS if length <= local):
        basis.mark[:] = basis.tour.counts[STAMP] = 0
        yield from swept(_sweep_short_cycles, min(longest, nodes + 1))
    noise = NOISE * float(np.median(abs(basis.prices())))
    while (yield from swept(_sweep, noise)) and watch.iterations - begun < MOST_PIVOTS * nodes:
        pass
    return watch.iterations - begun


@kernel
def _plant(basis: Basis, arcs: Arcs, flow: np.ndarray, sums: np.ndarray) -> None:
    """Find the parents by plucking leaves. A leaf's one arc is the exclusive or of all those that it has left."""
    degree, mixed = sums[0], sums[1]
    for arc in range(flow.size):
        for node in (arcs.tail[arc], arcs.head[arc]):
            degree[node] += 1
            mixed[node] ^= arc
    for start in range(degree.size):
        node = start
        while node != basis.root and degree[node] == 1:
            arc = mixed[node]
            above = signed(arcs.tail[arc] ^ arcs.head[arc]) ^ node
            own = basis.links[node]
            own.up, own.down, own.cost = arcs.room[arc] - flow[arc], flow[arc], arcs.cost[arc]
            if arcs.head[arc] == node:
                own.up, own.down, own.cost = own.down, own.up, -own.cost
            basis.parent[node] = above
            degree[node] = 0
            degree[above] -= 1
            mixed[above] ^= arc
            node = above


@kernel
def _lay_out(basis: Basis) -> None:
    """Make the tour afresh, with each price worked out from its parent's."""
    tour, mark, path = basis.tour, basis.mark, basis.paths[0]
    mark[:] = 0
    mark[basis.root] = 1
    tours.begin(tour, basis.root)
    for start in range(mark.size):
        node, length = np.uint32(start), 0
        while not mark[node]:
            mark[node] = 1
            path[length] = node
            length += 1
            node = basis.parent[node]
        for k in range(length - 1, -1, -1):
            own = basis.links[path[k]]
            own.element = tours.add_leaf(tour, signed(path[k]), signed(basis.parent[path[k]]), own.cost)
    tours.cut_into_runs(tour)


@helper
def _cycle(basis: Basis, tail: int, head: int, longest: int) -> tuple[int, int]:
    """Climb from both ends in turn, until one meets the other's marks. Return the nodes on each side, or -1."""
    parent, mark, paths = basis.parent, basis.mark, basis.paths
    basis.tour.counts[STAMP] += 2
    stamp = basis.tour.counts[STAMP]
    i, j = np.uint32(tail), np.uint32(head)
    for step in range(np.uint64(longest)):
        paths[0, step], paths[1, step] = i, j
        if mark[i] == stamp + 1:
            return signed(step), _place_of(paths[1], i, signed(step))
        mark[i] = stamp
        if mark[j] == stamp:
            return _place_of(paths[0], j, signed(step)), signed(step)
        mark[j] = stamp + 1
        i, j = parent[i], parent[j]
    return -1, -1


@helper
def _place_of(path: np.ndarray, node: int, last: int) -> int:
    """Find the first place of a node on a path. One that has reached the root repeats it."""
    while path[last] != node or (last and path[last - 1] == node):
        last -= 1
    return last


@helper
def _saving(basis: Basis, cost: float, lengths: tuple[int, int]) -> float:
    """Return the reduced cost of the arc that closes the cycle, or 0 unless it is negative by more than rounding."""
    size = abs(cost)
    for side, sign in ((0, -1.0), (1, 1.0)):
        for k in range(lengths[side]):
            own = basis.links[basis.paths[side, k]].cost
            cost += sign * own
            size += abs(own)
    return cost if cost < -NOISE / 16 * size else 0.0


@routine
def _pivot(basis: Basis, arcs: Arcs, arc: int, reduced: float, lengths: tuple[int, int]) -> None:
    """Send flow along an arc, up from its head, and down to its tail. The last arc that blocks leaves.

    A `reduced` cost of 0 leaves the tour as it is.
    """
    links, paths = basis.links, basis.paths
    tail, head, cost, room = arcs.tail[arc], arcs.head[arc], arcs.cost[arc], arcs.room[arc]
    amount, side, leaving = room, -1, 0
    for k in range(lengths[0]):
        if links[paths[0, k]].down < amount:
            amount, side, leaving = links[paths[0, k]].down, 0, k
    for k in range(lengths[1]):
        if links[paths[1, k]].up <= amount:
            amount, side, leaving = links[paths[1, k]].up, 1, k
    for way, change in ((0, amount), (1, -amount)):
        for k in range(lengths[way] if amount else 0):
            links[paths[way, k]].up += change
            links[paths[way, k]].down -= change
    if side < 0:
        arcs.tail[arc], arcs.head[arc], arcs.cost[arc] = head, tail, -cost
        return

    stem = paths[side]
    cut = stem[leaving]
    old = links[cut]
    element = old.element
    arcs.tail[arc], arcs.head[arc] = (basis.parent[cut], cut) if side else (cut, basis.parent[cut])
    arcs.cost[arc] = -old.cost if side else old.cost
    arcs.room[arc] = old.up + old.down
    for k in range(leaving, 0, -1):  # The arcs below the leaving one turn round.
        own, below = links[stem[k]], links[stem[k - 1]]
        own.up, own.down, own.cost, own.element = below.down, below.up, -below.cost, below.element ^ 1
        basis.parent[stem[k]] = stem[k - 1]
    inner, outer = (head, tail) if side else (tail, head)
    own = links[inner]
    own.up, own.down, own.cost = (amount, room - amount, -cost) if side else (room - amount, amount, cost)
    own.element = element
    basis.parent[inner] = outer
    if reduced:
        tours.move(basis.tour, element, signed(inner), signed(outer), -reduced if side else reduced)


@kernel
def _sweep_short_cycles(basis: Basis, arcs: Arcs, start: int, stop: int, budget: int, longest: int) -> int:
    pivots = 0
    for first in range(start, stop, WINDOW):
        for _ in range(REPEATS):
            before = pivots
            for arc in range(first, min(first + WINDOW, stop)):
                lengths = _cycle(basis, arcs.tail[arc], arcs.head[arc], longest)
                if lengths[0] >= 0 and pivots < budget and _saving(basis, arcs.cost[arc], lengths):
                    _pivot(basis, arcs, arc, 0.0, lengths)
                    pivots += 1
            if pivots == before:
                break
    return pivots


@kernel
def _sweep(basis: Basis, arcs: Arcs, start: int, stop: int, budget: int, noise: float) -> int:
    tour = basis.tour
    pivots = 0
    for first in range(start, stop, BLOCK):
        best, entering = -noise, -1
        for arc in range(np.uint64(first), np.uint64(min(first + BLOCK, stop))):
            reduced = arcs.cost[arc] - price_of(tour, arcs.tail[arc]) + price_of(tour, arcs.head[arc])
            if reduced < best:
                best, entering = reduced, signed(arc)
        if entering < 0 or pivots == budget:
            continue
        lengths = _cycle(basis, arcs.tail[entering], arcs.head[entering], basis.paths.shape[1])
        reduced = _saving(basis, arcs.cost[entering], lengths)
        if reduced:
            _pivot(basis, arcs, entering, reduced, lengths)
            pivots += 1
            if tours.is_worn(tour):
                _lay_out(basis)
    return pivots
