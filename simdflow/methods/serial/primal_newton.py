"""One step of the active-set truncated Newton method, from a feasible flow.

Source: Bertsekas, Castañón, Eckstein and Zenios, "Parallel Computing in Network Optimization", sections 3.1.1
and 3.2.1. Invariant: the flow is feasible, and each step is a circulation that lowers its cost.

The basis is a forest of the least curved arcs strictly between their bounds, and the other such arcs are superbasic.
Those whose cycles share no basic arc form independent blocks, each with its own conjugate gradients and line search.
Departure: arcs leave their bounds together, by a linear problem on the gradient, so no degenerate step can cycle.
"""

from typing import NamedTuple

import numpy as np

from simdflow.arrays import Array
from simdflow.costs.family import Arcs
from simdflow.kernels.compiling import helper, kernel
from simdflow.kernels.operands import each_leaf
from simdflow.methods.protocol import Work
from simdflow.methods.serial import network_simplex, spanning
from simdflow.methods.serial.residual import Attempt, IntegerNetwork, Residual, movable_arcs
from simdflow.methods.settings import NetworkSimplex
from simdflow.methods.watch import Watch

MOST_CG_STEPS, MOST_TRIALS, MOST_PIVOTS = 200, 60, 100_000
ACCURACY = 1e-3


class Basis(NamedTuple):
    order: np.ndarray
    """The nodes, each after its parent."""
    parent: np.ndarray
    arc: np.ndarray
    """By node: to its parent, or -1."""
    sign: np.ndarray
    """1 if that arc points up."""
    depth: np.ndarray


def _slope_and_compliance(flow: Array, arcs: Arcs) -> tuple[Array, Array]:
    return arcs.cost + arcs.curve.slope(flow), arcs.curve.compliance(flow) + 0 * flow


def _gradient(work: Work, flow: np.ndarray, prices: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
    """The reduced gradient, the compliances, and the most that a unit on one arc could save."""
    network = work.network
    slope, compliance = work.ops.map(_slope_and_compliance, flow, network.arcs)
    reduced = slope - (prices[network.tail] - prices[network.head])
    saving = np.where(np.where(reduced < 0, flow < network.upper, flow > network.lower), abs(reduced), 0)
    return reduced, compliance, float(saving.max(initial=0))


def released(work: Work, flow: np.ndarray, prices: np.ndarray, amount: float) -> tuple[np.ndarray, np.ndarray]:
    """A step along the best circulation in a small box, and the prices of that linear problem."""
    network, nodes = work.network, prices.size
    reduced, compliance, saving = _gradient(work, flow, prices)
    if not saving > 0:
        return flow, prices
    widest = np.minimum(saving * compliance, amount)
    is_curved = (compliance < np.inf) & (flow > network.lower) & (flow < network.upper)
    typical = np.median(widest[is_curved]) if is_curved.any() else amount
    widest = widest.clip(typical / 64, 64 * typical)
    grain, unit = (
        max(float(widest.max()), 1e-300) * 2.0 ** (flow.size.bit_length() - 57),
        saving * 4 * nodes * 2.0**-40 * max(nodes >> 18, 1),
    )
    down, up = (
        np.floor(np.minimum(room, widest) / grain).astype(np.int64)
        for room in (flow - network.lower, network.upper - flow)
    )
    cost = np.rint(reduced.clip(-4 * nodes * saving, 4 * nodes * saving) / unit).astype(np.int64)
    ends = network.tail.astype(np.uint32), network.head.astype(np.uint32)
    linear, watch = IntegerNetwork(*ends, cost, -down, up, np.zeros(nodes, np.int64)), Watch(None, MOST_PIVOTS, None)
    attempt = Attempt(linear, np.zeros_like(cost), np.zeros(nodes, np.int64), watch, lambda *_: None, False)
    _, units, duals, _, _ = network_simplex.solve(NetworkSimplex(), attempt)
    if not watch.limit_reached:
        residual = Residual.of(linear, units, movable_arcs(linear))
        prices = prices + unit * (duals + spanning.shortest_paths(residual, duals, np.zeros_like(duals)).distance)
    arcs, part = np.flatnonzero(units), np.arange(nodes)
    _join(*ends, arcs, part, np.empty(arcs.size, bool))
    return _searched(work, flow, prices, arcs, units[arcs] * grain, part[ends[0][arcs]])[0], prices


def improved(work: Work, flow: np.ndarray, prices: np.ndarray, amount: float) -> tuple[np.ndarray, bool]:
    """A Newton step on the arcs strictly between their bounds, and whether a bound cut it short."""
    network, nodes = work.network, prices.size
    reduced, compliance, saving = _gradient(work, flow, prices)
    free = np.flatnonzero((flow > network.lower) & (flow < network.upper))
    curvature = (1 / compliance[free]).clip(1e-6 * saving / amount + 1e-200, 1e200)
    by_curvature = np.argsort(curvature, kind="stable")
    free, curvature = free[by_curvature], curvature[by_curvature]
    tail, head, is_basic = (
        network.tail[free].astype(np.uint32),
        network.head[free].astype(np.uint32),
        np.empty(free.size, bool),
    )
    _join(tail, head, np.arange(free.size), np.arange(nodes), is_basic)
    basis = Basis._make(np.full((5, nodes), -1))
    _root(tail, head, is_basic, np.zeros((2, nodes), np.int64), basis)
    block, diagonal = np.arange(free.size), curvature.copy()
    _trace_cycles(tail, head, is_basic, curvature, basis, block, diagonal)
    superbasic, scratch = np.flatnonzero(~is_basic), np.empty(nodes)
    own = block[superbasic]

    def circulation(changes: np.ndarray) -> np.ndarray:
        way = np.zeros(free.size)
        _close_cycles(tail, head, superbasic, changes, basis, scratch, way)
        return way

    def round_cycles(slopes: np.ndarray) -> np.ndarray:
        _tree_prices(slopes, basis, scratch)
        return slopes[superbasic] - (scratch[tail[superbasic]] - scratch[head[superbasic]])

    def by_block(values: np.ndarray) -> np.ndarray:
        return np.bincount(own, values, free.size)[own]

    gradient = round_cycles(reduced[free])
    step, residual, direction = 0 * gradient, -gradient, -gradient / diagonal[superbasic]
    size = first = by_block(residual * direction)
    for _ in range(MOST_CG_STEPS):
        if not (is_open := size > ACCURACY**2 * first).any():
            break
        image = round_cycles(curvature * circulation(direction))
        length = np.where(is_open, size / by_block(direction * image), 0)
        step, residual = step + length * direction, residual - length * image
        before, size = size, by_block(residual * residual / diagonal[superbasic])
        direction = residual / diagonal[superbasic] + np.where(is_open, size / before, 0) * direction

    # Superbasic arcs stop at their bounds, so that many can reach them in one step, unless that spoils the descent.
    arcs = free[superbasic]
    stopped = np.nan_to_num(step).clip(network.lower[arcs] - flow[arcs], network.upper[arcs] - flow[arcs])
    step = np.where(by_block(stopped * gradient) < 0.1 * by_block(step * gradient), stopped, np.nan_to_num(step))
    way = circulation(step)
    moves = (way != 0) & (np.bincount(own, minlength=free.size)[block] > 0)
    return _searched(work, flow, prices, free[moves], way[moves], block[moves])


def _searched(
    work: Work, flow: np.ndarray, prices: np.ndarray, arcs: np.ndarray, way: np.ndarray, block: np.ndarray
) -> tuple[np.ndarray, bool]:
    """Moves each block along its way, to its least cost. Says too whether any met a bound."""
    if not arcs.size:
        return flow, False
    network, block = work.network, np.unique(block, return_inverse=True)[1]
    part, start = each_leaf(lambda values: values[arcs], network.arcs), flow[arcs]
    tension, bound = prices[network.tail[arcs]] - prices[network.head[arcs]], np.where(way > 0, part.upper, part.lower)
    room, longest = (bound - start) / way, np.full(block.max() + 1, np.inf)
    np.minimum.at(longest, block, room)

    def moved(length: np.ndarray) -> np.ndarray:
        return np.where(
            length[block] >= room * (1 - 1e-14), bound, (start + length[block] * way).clip(part.lower, part.upper)
        )

    def rates(length: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        slope, compliance = work.ops.map(_slope_and_compliance, moved(length), part)
        return np.bincount(block, way * (slope - tension)), np.bincount(block, way * way / compliance)

    short, long, first = np.zeros(longest.size), np.full(longest.size, np.inf), rates(np.zeros(longest.size))[0]
    noise = 4 * np.finfo(float).eps * np.bincount(block, abs(way) * (abs(tension) + abs(part.cost)))
    is_open, length = first < -noise, np.where(first < -noise, np.minimum(longest, 1), 0)
    for _ in range(MOST_TRIALS):
        rate, bend = rates(length)
        is_open &= (abs(rate) > np.maximum(-1e-3 * first, noise)) & ~((rate < 0) & (length == longest))
        if not is_open.any():
            break
        short, long = np.where(rate < 0, length, short), np.where(rate < 0, long, length)
        newton, otherwise = length - rate / bend, np.where(long < np.inf, (short + long) / 2, 16 * length)
        length = np.where(
            is_open, np.minimum(np.where((newton > short) & (newton < long), newton, otherwise), longest), length
        )
    length, flow = np.where(is_open, short, length), flow.copy()
    flow[arcs] = moved(length)
    return flow, bool((length == longest).any())


@helper
def _find(part: np.ndarray, item: int) -> int:
    while part[item] != item:
        part[item] = part[part[item]]
        item = part[item]
    return item


@kernel
def _join(tail: np.ndarray, head: np.ndarray, arcs: np.ndarray, part: np.ndarray, joins: np.ndarray) -> None:
    """Kruskal's method. Leaves in `part` each node's component."""
    for k in range(arcs.size):
        one, other = _find(part, np.int64(tail[arcs[k]])), _find(part, np.int64(head[arcs[k]]))
        part[one], joins[k] = other, one != other
    for node in range(part.size):
        part[node] = _find(part, node)


@kernel
def _root(tail: np.ndarray, head: np.ndarray, is_basic: np.ndarray, sums: np.ndarray, basis: Basis) -> None:
    """Peels the leaves. A node's last arc is the exclusive or of those that it has left."""
    degree, last, left = sums[0], sums[1], basis.order.size
    for arc in range(tail.size):
        for node in (tail[arc], head[arc]):
            degree[node] += is_basic[arc]
            last[node] ^= arc * is_basic[arc]
    for start in range(degree.size):
        node = start
        while degree[node] == 1:
            arc, left = last[node], left - 1
            parent = node ^ np.int64(tail[arc] ^ head[arc])
            basis.order[left], basis.parent[node], basis.arc[node] = node, parent, arc
            basis.sign[node], degree[node], degree[parent] = 1 if tail[arc] == node else -1, 0, degree[parent] - 1
            last[parent] ^= arc
            node = parent
    for node in range(degree.size):
        if basis.arc[node] < 0:
            left -= 1
            basis.order[left] = node
    for node in basis.order:
        basis.depth[node] = 0 if basis.arc[node] < 0 else basis.depth[basis.parent[node]] + 1


@kernel
def _trace_cycles(
    tail: np.ndarray, head: np.ndarray, is_basic: np.ndarray, curvature: np.ndarray, basis: Basis, block: np.ndarray,
    diagonal: np.ndarray,
) -> None:  # fmt: skip
    """Finds each arc's block, and the curvature of each superbasic arc's cycle."""
    for arc in range(tail.size):
        one, other = np.int64(tail[arc]), np.int64(head[arc])
        while one != other and not is_basic[arc]:
            if basis.depth[one] < basis.depth[other]:
                one, other = other, one
            diagonal[arc] += curvature[basis.arc[one]]
            block[_find(block, arc)] = _find(block, basis.arc[one])
            one = basis.parent[one]
    for arc in range(tail.size):
        block[arc] = _find(block, arc)


@kernel
def _close_cycles(
    tail: np.ndarray, head: np.ndarray, superbasic: np.ndarray, changes: np.ndarray, basis: Basis, surplus: np.ndarray,
    way: np.ndarray,
) -> None:  # fmt: skip
    surplus[:] = 0
    for k in range(superbasic.size):
        way[superbasic[k]] = changes[k]
        if tail[superbasic[k]] != head[superbasic[k]]:
            surplus[tail[superbasic[k]]] -= changes[k]
            surplus[head[superbasic[k]]] += changes[k]
    for node in basis.order[::-1]:
        if basis.arc[node] >= 0:
            way[basis.arc[node]] = basis.sign[node] * surplus[node]
            surplus[basis.parent[node]] += surplus[node]


@kernel
def _tree_prices(slopes: np.ndarray, basis: Basis, prices: np.ndarray) -> None:
    for node in basis.order:
        arc = basis.arc[node]
        prices[node] = 0 if arc < 0 else prices[basis.parent[node]] + basis.sign[node] * slopes[arc]
