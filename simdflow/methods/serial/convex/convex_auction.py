"""One block of serial ε-relaxation, or of the auction/sequential shortest path method, for convex costs.

Source: Bertsekas, Polymenakos and Tseng, "ε-Relaxation and Auction Methods for Separable Convex Cost Network Flow
Problems", sections 3.1 and 4. The invariant is that of `convex_scaling`. The sweeps visit the nodes in an order in
which push lists only point onward: a node whose price rose goes to the front.

Departures: each arc of a path takes all that it can, so that one stiff arc does not ration the rest. Now and then all
prices rise by their distance to a deficit, which also finds a surplus that is stranded.
"""

import functools
from typing import Any, NamedTuple

import numpy as np

from simdflow.arrays import Array, Operand
from simdflow.costs.family import Arcs
from simdflow.kernels.fused import Kinds, unpack
from simdflow.kernels.layouts import Layout
from simdflow.kernels.numba.compiling import helper, routine, signed
from simdflow.kernels.numba.specialising import specialised
from simdflow.kernels.rules import clip
from simdflow.methods.bulk.common.convex_scaling import State, box, round_off
from simdflow.methods.protocol import Work
from simdflow.methods.serial.heap import pop, sift_up

EFFORT = 1 << 22  # ends scanned in a block
RISES_A_NODE = 4  # between global rises
FARTHEST, UNREACHED = 1 << 40, 1 << 62
UNSEEN, DONE = -1, -2
LOWER, UPPER = -2, -1  # the last columns of the table

slope_at: Any = None  # `specialised` gives these two the family's rules
flow_at: Any = None


class Arrays(NamedTuple):
    table: np.ndarray
    """A row for each arc: its parameters."""
    flow: np.ndarray
    offer: np.ndarray
    """By end: the slope of the cost that way, or infinity if there is no residual capacity."""
    prices: np.ndarray
    surplus: np.ndarray
    is_stranded: np.ndarray
    current: np.ndarray
    order: np.ndarray
    steps: np.ndarray
    """The ends of the path; or in a sweep, the nodes whose prices rose."""
    heap: np.ndarray
    place: np.ndarray
    keys: np.ndarray
    distance: np.ndarray


def moved(work: Work, state: State, by_paths: bool) -> tuple[State, Operand]:
    network, nodes = work.network, state.prices.size
    kinds, table = tabled(network.arcs, state.reach)
    arrays = Arrays._make([
        table, state.flow.copy(), np.empty(2 * state.flow.size), state.prices.copy(),
        network.supply.copy(), np.zeros(nodes, bool), *np.empty((7, nodes + 1), np.int64),
    ])  # fmt: skip
    is_done = _compiled(kinds)(work.layout, arrays, float(state.epsilon), float(round_off(work, state)), by_paths)
    return state._replace(flow=arrays.flow, prices=arrays.prices, nodes=arrays.is_stranded), np.bool_(is_done)


def tabled(arcs: Arcs, reach: Array) -> tuple[Kinds, np.ndarray]:
    low, high = box(arcs, reach)
    kinds, columns, _ = unpack((arcs._replace(lower=low, upper=high), np.float64(0)))
    return kinds, np.stack(columns[:-1], axis=1)


@functools.cache
def _compiled(kinds: Kinds) -> Any:
    functions = _set_flow, _margin, _push, _sweep, _augment_paths, _block
    return specialised(functions, RULES, kinds)


def _slope(arcs: Arcs, flow: Array) -> Array:
    return arcs.cost + arcs.curve.slope(flow)


def _best_flow(arcs: Arcs, tension: Array) -> Array:
    return clip(arcs.curve.inverse_slope(tension - arcs.cost), arcs.lower, arcs.upper)


RULES = {"slope_at": _slope, "flow_at": _best_flow}


@helper
def _next_on_list(layout: Layout, arrays: Arrays, node: int, epsilon: float) -> int:
    """The node's next end on the push list, or -1."""
    bar = arrays.prices[node] - epsilon / 2
    for end in range(np.uint64(arrays.current[node]), np.uint64(layout.first[node + 1])):
        if arrays.offer[end] + arrays.prices[np.uint32(layout.other[end])] < bar:
            arrays.current[node] = end
            return signed(end)
    return -1


@helper
def _raise(layout: Layout, arrays: Arrays, node: int, epsilon: float, most: float) -> bool:
    """By as much as the invariant allows, or to ε above `most`. False if nothing limits it."""
    for end in range(np.uint64(layout.first[node]), np.uint64(layout.first[node + 1])):
        most = min(most, arrays.offer[end] + arrays.prices[np.uint32(layout.other[end])])
    if most < np.inf:
        arrays.prices[node], arrays.current[node] = most + epsilon, layout.first[node]
    return most < np.inf


@routine
def _raise_all(layout: Layout, arrays: Arrays, epsilon: float, least: float) -> int:
    """Raises prices in whole steps of ε/2.

    Orders the nodes, the farthest first, and returns how many have a surplus.
    """
    _, _, offer, prices, surplus, is_stranded, current, order, _, heap, place, keys, distance = arrays
    size, left, farthest, active = 0, prices.size, 0, 0
    for node in range(prices.size):
        distance[node], place[node], current[node] = UNREACHED, UNSEEN, layout.first[node]
        if surplus[node] < 0:
            heap[size], keys[size], place[node], distance[node], size = node, 0, size, 0, size + 1
    while size > 0:
        size -= 1
        node = pop(heap, keys, place, size)
        place[node], left = DONE, left - 1
        order[left] = node
        if surplus[node] > least:
            farthest, active = distance[node], active + 1
        for end in range(layout.first[node], layout.first[node + 1]):
            other = layout.other[end]
            reduced = offer[layout.mate[end]] + prices[node] - prices[other]
            if place[other] != DONE and reduced < np.inf:
                via = distance[node] + max(int(min(np.floor(2 * reduced / epsilon), FARTHEST)) + 2, 0)
                if via < distance[other]:
                    is_new, distance[other] = place[other] == UNSEEN, via
                    sift_up(heap, keys, place, size if is_new else place[other], np.int64(other), via)
                    size += is_new
    is_cut = False
    for node in range(prices.size):
        prices[node] += min(distance[node], farthest) * epsilon / 2
        is_cut |= distance[node] == UNREACHED and surplus[node] > least
    for node in range(prices.size):
        is_stranded[node] = distance[node] == UNREACHED if is_cut else is_stranded[node]
        if distance[node] == UNREACHED:  # the checker will tell a cut from rounding
            left -= 1
            order[left], surplus[node] = node, 0
    return active


def _set_flow(layout: Layout, arrays: Arrays, end: int, flow: float) -> None:
    arc = layout.arc[end]
    slope, (onward, back) = slope_at(arrays.table, arc, flow), (end, signed(layout.mate[end]))
    if layout.sign[end] < 0:
        onward, back = back, onward
    arrays.flow[arc] = flow
    arrays.offer[onward] = slope if flow < arrays.table[arc, UPPER] else np.inf
    arrays.offer[back] = -slope if flow > arrays.table[arc, LOWER] else np.inf


def _margin(layout: Layout, arrays: Arrays, end: int) -> tuple[float, float]:
    """How much the end can take before its slope meets the tension, and the flow then."""
    sign, arc = layout.sign[end], layout.arc[end]
    best = flow_at(arrays.table, arc, sign * (arrays.prices[layout.node[end]] - arrays.prices[layout.other[end]]))
    return max(sign * (best - arrays.flow[arc]), 0.0), best


def _push(layout: Layout, arrays: Arrays, end: int, most: float) -> float:
    """Returns the amount."""
    (margin, best), node, other = _margin(layout, arrays, end), layout.node[end], layout.other[end]
    amount, flow = min(margin, most), arrays.flow[layout.arc[end]]
    moved = flow + layout.sign[end] * amount
    _set_flow(
        layout, arrays, end, best if margin > 0 and (amount == margin or (best - moved) * (best - flow) < 0) else moved
    )
    if amount == margin:  # whatever rounding says, the end leaves the list
        arrays.offer[end] = max(arrays.offer[end], arrays.prices[node] - arrays.prices[other])
    return amount


def _sweep(layout: Layout, arrays: Arrays, epsilon: float, least: float) -> tuple[int, int]:
    """Returns the price rises, or -1 if a global rise is due; and the effort."""
    order, surplus, count = arrays.order, arrays.surplus, arrays.prices.size
    risen, kept, effort, is_stuck = 0, 0, count // 4, False
    for k in range(count):
        node, has_risen = order[k], False
        while surplus[node] > least and not has_risen:
            end = _next_on_list(layout, arrays, node, epsilon)
            if end >= 0:
                amount = _push(layout, arrays, end, surplus[node])
                surplus[node] -= amount
                surplus[layout.other[end]] += amount
                effort += 8
            else:
                has_risen, is_stuck = True, is_stuck | (not _raise(layout, arrays, node, epsilon, np.inf))
                effort += 2 * (layout.first[node + 1] - layout.first[node])
        arrays.steps[risen], order[kept] = node, node
        risen, kept = risen + has_risen, kept + (not has_risen)
    for k in range(kept - 1, -1, -1):
        order[risen + k] = order[k]
    for k in range(risen):
        order[k] = arrays.steps[risen - 1 - k]
    return -1 if is_stuck or risen == 0 else risen, effort


def _augment_paths(layout: Layout, arrays: Arrays, epsilon: float, least: float) -> tuple[int, int]:
    """One path from each node with a surplus. Returns as `_sweep` does."""
    steps, surplus, count = arrays.steps, arrays.surplus, arrays.prices.size
    rises, effort, paths = 0, count // 4, 0
    for start in range(count):
        node, length = start, 0
        while surplus[start] > least and surplus[node] >= 0:
            end = _next_on_list(layout, arrays, node, epsilon)
            if end >= 0 and length < count:
                steps[length], node, length, effort = end, signed(layout.other[end]), length + 1, effort + 2
                continue
            # At a dead end, the way back sets the price.
            back = arrays.prices[layout.node[steps[length - 1]]] - arrays.offer[steps[length - 1]] if length else np.inf
            has_risen = _raise(layout, arrays, node, epsilon, np.inf) or _raise(layout, arrays, node, epsilon, back)
            rises, effort = rises + 1, effort + 2 * (layout.first[node + 1] - layout.first[node])
            if not has_risen or rises > RISES_A_NODE * count:
                return -1, effort
            length = max(length - 1, 0)
            node = signed(layout.other[steps[length - 1]]) if length else start
        for step in range(length):
            giver, taker = layout.node[steps[step]], layout.other[steps[step]]
            amount = _push(layout, arrays, steps[step], surplus[giver])
            surplus[giver] -= amount
            surplus[taker] += amount
        effort, paths = effort + 12 * length, paths + (length > 0)
    return rises if paths else -1, effort


def _block(layout: Layout, arrays: Arrays, epsilon: float, least: float, by_paths: bool) -> bool:
    """True if no surplus is left."""
    for end in range(layout.node.size):
        flow = arrays.flow[layout.arc[end]]
        arrays.surplus[layout.node[end]] -= layout.sign[end] * flow
        if layout.sign[end] > 0:
            _set_flow(layout, arrays, end, flow)
    for end in range(layout.node.size):
        node, other = layout.node[end], layout.other[end]
        is_listed = arrays.offer[end] < arrays.prices[node] - arrays.prices[other] - epsilon / 2
        if node == other:
            arrays.offer[end] = np.inf
        elif is_listed and _margin(layout, arrays, end)[0] == 0:
            _push(layout, arrays, end, 0.0)
    effort = 0
    while effort < max(EFFORT, 16 * layout.node.size):
        if _raise_all(layout, arrays, epsilon, least) == 0:
            return True
        rises, effort, begun = 0, effort + layout.node.size, effort
        while rises < RISES_A_NODE * arrays.prices.size and effort - begun < 64 * layout.node.size:
            more, scans = (
                _augment_paths(layout, arrays, epsilon, least) if by_paths else _sweep(layout, arrays, epsilon, least)
            )
            rises, effort = rises + more, effort + scans + 1
            if more < 0:
                break
    return False
