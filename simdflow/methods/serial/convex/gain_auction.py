"""One block of ε-relaxation with gains, or of its auction/sequential shortest path form.

Source: Tseng and Bertsekas, "An ε-Relaxation Method for Separable Convex Cost Generalized Network Flow Problems",
section 2, with the surplus threshold of its code QE-RELAXG. Invariant: each arc's tension is within ε of a slope of
its cost at its flow. Up iterations remove every surplus, and then down iterations every deficit.

A down iteration is an up iteration with the prices, the surpluses and the arcs' columns negated.
Departure: an arc's ε is multiplied by its gain, if that is over 1, so that no price rises by less than ε/2.
"""

import functools
from typing import Any, NamedTuple

import numpy as np

from simdflow.arrays import Operand
from simdflow.kernels.fused import Kinds
from simdflow.kernels.layouts import Layout
from simdflow.kernels.numba.compiling import helper, signed
from simdflow.kernels.numba.specialising import specialised
from simdflow.methods.bulk.common.convex_scaling import State, round_off, settled_flow
from simdflow.methods.bulk.common.rays import ray_from
from simdflow.methods.protocol import Work
from simdflow.methods.serial.convex.convex_auction import LOWER, RULES, UPPER, tabled

LEAST_EFFORT, PASSES = 1 << 16, 64  # ends scanned in a block, and the same as passes over all of them
NONE = -1

slope_at: Any = None  # `specialised` gives these two the family's rules
flow_at: Any = None


class Arrays(NamedTuple):
    table: np.ndarray
    flow: np.ndarray
    taken: np.ndarray
    """By end: what a unit of flow takes from the node."""
    ratio: np.ndarray
    """How much of a unit that leaves by the end arrives."""
    slack: np.ndarray
    """The arc's ε, in the node's prices."""
    offer: np.ndarray
    """What it costs to send a unit, or infinity if there is no residual capacity."""
    prices: np.ndarray
    surplus: np.ndarray
    stranded: np.ndarray
    """By node: the sign of a surplus that no arc has residual capacity for."""
    current: np.ndarray
    steps: np.ndarray
    """The ends of the path."""
    place: np.ndarray
    """By node: where it last stood on a path."""


def moved(work: Work, state: State, by_paths: bool) -> tuple[State, Operand]:
    network, layout, nodes = work.network, work.layout, state.prices.size
    kinds, table = tabled(network.arcs, state.reach)
    gain, is_loop = network.gain[layout.arc], layout.node == layout.other
    taken = np.where(layout.sign > 0, 1 - gain * is_loop, -gain * ~is_loop)
    arrays = Arrays._make([
        table, state.flow.copy(), taken, np.where(taken == 0, 0, -taken[layout.mate] / taken),
        np.where(taken == 0, 0, state.epsilon * np.maximum(gain, 1) / abs(taken)), np.empty(taken.size),
        state.prices.copy(), network.supply.copy(), np.zeros(nodes), *np.zeros((3, nodes + 1), np.int64),
    ])  # fmt: skip
    threshold = max(float(round_off(work, state)), float(state.amount) * 0.25 ** int(state.checks))
    is_done = _compiled(kinds)(layout, arrays, threshold, by_paths)
    if not np.isfinite(arrays.prices.sum() + arrays.flow.sum()):
        return state._replace(patience=state.patience + (1 << 24)), np.False_
    state, stranded = state._replace(flow=arrays.flow, prices=arrays.prices), arrays.stranded
    if not (stranded.any() or (state.age >= state.patience and not is_done)):
        return state, np.bool_(is_done)

    # Either no flow is feasible, or the box holds none.
    ray = (
        stranded * (stranded == stranded[abs(stranded).argmax()])
        if stranded.any()
        else ray_from(work, state.prices, state.patience)
    )
    sides = zip((LOWER, UPPER), (network.lower, network.upper), strict=True)
    if any(((state.flow == table[:, side]) & (state.flow != bound)).any() for side, bound in sides):
        operands = network.arcs, network.at_ends(state.prices), network.gain, 16 * state.reach, state.epsilon
        state = state._replace(reach=16 * state.reach, flow=work.ops.map(settled_flow, state.flow, *operands))
    return state._replace(nodes=ray), np.bool_(is_done)


@functools.cache
def _compiled(kinds: Kinds) -> Any:
    return specialised((_set_flow, _margin, _push, _augment, _drain, _block), RULES, kinds)


@helper
def _next_active(layout: Layout, arrays: Arrays, node: int) -> int:
    price = arrays.prices[node]
    for end in range(np.uint64(arrays.current[node]), np.uint64(layout.first[node + 1])):
        onward = arrays.ratio[end] * arrays.prices[np.uint32(layout.other[end])]
        if arrays.offer[end] + onward + 0.5 * arrays.slack[end] < price:
            arrays.current[node] = end
            return signed(end)
    return NONE


@helper
def _highest_price(layout: Layout, arrays: Arrays, node: int) -> float:
    most = np.inf
    for end in range(np.uint64(layout.first[node]), np.uint64(layout.first[node + 1])):
        onward = arrays.ratio[end] * arrays.prices[np.uint32(layout.other[end])]
        most = min(most, arrays.offer[end] + onward + arrays.slack[end])
    return most


def _set_flow(layout: Layout, arrays: Arrays, end: int, flow: float) -> None:
    arc = layout.arc[end]
    arrays.flow[arc], slope = flow, slope_at(arrays.table, arc, flow)
    for side in (end, signed(layout.mate[end])):
        taken = arrays.taken[side]
        is_residual = flow < arrays.table[arc, UPPER] if taken > 0 else taken < 0 and flow > arrays.table[arc, LOWER]
        arrays.offer[side] = slope / taken if is_residual else np.inf


def _margin(layout: Layout, arrays: Arrays, end: int) -> tuple[float, float]:
    """How much may leave by the end before its slope meets the tension, and the flow then."""
    taken, arc = arrays.taken[end], layout.arc[end]
    drop = arrays.prices[layout.node[end]] - arrays.ratio[end] * arrays.prices[layout.other[end]]
    best = flow_at(arrays.table, arc, taken * drop)
    return max(taken * (best - arrays.flow[arc]), 0.0), best


def _push(layout: Layout, arrays: Arrays, end: int, most: float) -> float:
    """Returns the amount that leaves."""
    (margin, best), flow = _margin(layout, arrays, end), arrays.flow[layout.arc[end]]
    is_full, moved = margin <= most * (1 + 1e-14), flow + most / arrays.taken[end]
    _set_flow(
        layout, arrays, end, flow if margin == 0 else best if is_full or (best - moved) * (best - flow) < 0 else moved
    )
    if is_full:  # whatever rounding says, the end is no longer active
        onward = arrays.ratio[end] * arrays.prices[layout.other[end]]
        price = arrays.prices[layout.node[end]]
        arrays.offer[end] = max(arrays.offer[end], price - onward + 4e-16 * (abs(price) + abs(onward)))
    return min(margin, most)


def _augment(layout: Layout, arrays: Arrays, first: int, loop: int, length: int) -> None:
    """Along the steps from `first`. Those from `loop` on are a cycle; with none, they end at a deficit or in a loss."""
    steps, surplus = arrays.steps, arrays.surplus
    source, last = layout.node[steps[first]], layout.other[steps[length - 1]]
    residual_cap, lap = np.inf, 1.0
    for step in range(loop, length):
        residual_cap, lap = (
            min(residual_cap, _margin(layout, arrays, steps[step])[0] / lap),
            lap * arrays.ratio[steps[step]],
        )
    if loop == length or lap < 1:
        amount, growth = surplus[source], 1.0
        for step in range(first, loop):
            amount, growth = (
                min(amount, _margin(layout, arrays, steps[step])[0] / growth),
                growth * arrays.ratio[steps[step]],
            )
        if growth > 0:
            amount = min(amount, (residual_cap * (1 - lap) if loop < length else -surplus[last]) / growth)
        surplus[source] -= amount
        for step in range(first, loop):
            amount = _push(layout, arrays, steps[step], amount) * arrays.ratio[steps[step]]
        surplus[last] += amount if loop == length else 0.0
        residual_cap = amount / (1 - lap) if loop < length else 0.0
    else:
        surplus[last] += residual_cap * (lap - 1)
    for step in range(loop, length):
        residual_cap = _push(layout, arrays, steps[step], residual_cap) * arrays.ratio[steps[step]]


def _drain(layout: Layout, arrays: Arrays, start: int, threshold: float, by_paths: bool, allowed: int) -> int:
    """Follows the node's surplus, or by paths only looks for its way, until it is gone. Returns the effort."""
    steps, surplus, place = arrays.steps, arrays.surplus, arrays.place
    node, length, effort = start, 0, 0
    while surplus[start] > threshold or length > 0:
        if effort > allowed:
            break
        end, is_over = _next_active(layout, arrays, node), True
        if end == NONE:
            price, effort = (
                _highest_price(layout, arrays, node),
                effort + 2 + 2 * (layout.first[node + 1] - layout.first[node]),
            )
            if price == np.inf and by_paths and length:  # at a dead end, the way back sets the price
                back = steps[length - 1]
                price = (arrays.prices[layout.node[back]] - arrays.offer[back]) / arrays.ratio[back]
            if price == np.inf:
                arrays.stranded[node], surplus[node] = 1, 0
            else:
                arrays.prices[node], arrays.current[node] = price, layout.first[node]
            length = max(length - 1, 0) if by_paths else 0
            node = signed(layout.other[steps[length - 1]]) if length else start
            continue
        place[node], steps[length], length, effort = length, end, length + 1, effort + 8
        other, is_lost = signed(layout.other[end]), arrays.ratio[end] == 0
        closes = not is_lost and place[other] < length and layout.node[steps[place[other]]] == other
        if not by_paths:
            amount = _push(layout, arrays, end, surplus[node])
            surplus[node] -= amount
            surplus[other] += amount * arrays.ratio[end]
            is_over = closes or is_lost or surplus[node] > 0 or surplus[other] <= threshold
            if closes and surplus[node] <= 0:
                _augment(layout, arrays, place[other], place[other], length)
        elif closes or is_lost or surplus[other] < 0:
            _augment(layout, arrays, 0, place[other] if closes else length, length)
        else:
            is_over = False
        node, length = (start, 0) if is_over else (other, length)
    return effort


def _block(layout: Layout, arrays: Arrays, threshold: float, by_paths: bool) -> bool:
    """True if no surplus or deficit is left."""
    left, surplus = max(LEAST_EFFORT, PASSES * layout.node.size), arrays.surplus
    for end in range(layout.node.size):
        surplus[layout.node[end]] -= arrays.taken[end] * arrays.flow[layout.arc[end]]
    for _ in range(2):
        for end in range(layout.node.size):
            if layout.sign[end] > 0:
                _set_flow(layout, arrays, end, arrays.flow[layout.arc[end]])
        for node in range(surplus.size):
            arrays.current[node] = layout.first[node]
        is_busy = True
        while is_busy and left > 0:
            is_busy, left = False, left - surplus.size // 8
            for node in range(surplus.size):
                if surplus[node] > threshold and left > 0:
                    is_busy, left = True, left - _drain(layout, arrays, node, threshold, by_paths, left)
        for values in (arrays.taken, arrays.prices, surplus, arrays.stranded):
            for k in range(values.size):
                values[k] = -values[k]
    return left > 0
