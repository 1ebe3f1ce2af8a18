"""Newton's method on the prices of a small network with strictly convex quadratic costs, in compiled code.

Source: as `bulk.dual_newton`.

Invariant: each arc carries the flow that is best at the prices, and the dual value never falls. A step solves the
Laplacian of the arcs between their bounds by conjugate gradients. The other arcs keep a little weight, which shrinks
with the imbalance, so that a node with no such arc still moves with its neighbours.
"""

from typing import NamedTuple

import numpy as np

from simdflow.kernels.numba.compiling import helper, routine
from simdflow.kernels.numba.elementary import add_in_lanes
from simdflow.models.listed import ListedArcs

GAVE_UP = -1
MOST_STEPS = 80
MOST_TRIALS = 40  # of a step's length
AIM = 1e-13  # The largest imbalance, as a share of the largest amount.
ROUGH_AIM = 1e-10  # This will do once a step no longer halves it.


class Work(NamedTuple):
    """The arrays of a solve, all cut from one buffer."""

    compliance: np.ndarray
    """By arc, the flow for a unit of tension."""
    wanted: np.ndarray
    """By arc, the best flow if it had no bounds."""
    weight: np.ndarray
    change: np.ndarray
    even: np.ndarray
    """The supplies."""
    surplus: np.ndarray
    rise: np.ndarray
    vectors: np.ndarray
    sums: np.ndarray


@helper
def laid_out(space: np.ndarray, nodes: int, arcs: int) -> Work:
    by_arc = space[: 4 * arcs].reshape(4, arcs)
    rest = space[4 * arcs :]
    by_node = rest[: 3 * nodes].reshape(3, nodes)
    vectors = rest[3 * nodes : 7 * nodes].reshape(4, nodes)
    sums = rest[7 * nodes : 9 * nodes].reshape(2, nodes)
    return Work(by_arc[0], by_arc[1], by_arc[2], by_arc[3], by_node[0], by_node[1], by_node[2], vectors, sums)


@routine
def solve(
    work: Work, arcs: ListedArcs, quadratic: np.ndarray, gain: np.ndarray, is_warm: bool, flow: np.ndarray,
    prices: np.ndarray,
) -> int:  # fmt: skip
    """Improve the prices until the best flow at them balances. Return the number of steps, or GAVE_UP."""
    for arc in range(flow.size):
        if not 0 < quadratic[arc] < np.inf:
            return GAVE_UP
        work.compliance[arc] = 0.5 / quadratic[arc]
    before = np.inf
    for step in range(MOST_STEPS):
        error = _imbalance(work, arcs, gain, flow, prices)
        if error <= AIM or before / 2 < error <= ROUGH_AIM:
            return step
        if not error < np.inf:
            break
        before = error
        slight = 1.0 if step == 0 and not is_warm else min(max(error * 1e-2, 1e-9), 1e-2)
        for arc in range(flow.size):
            is_free = arcs.lower[arc] <= work.wanted[arc] <= arcs.upper[arc] and arcs.lower[arc] < arcs.upper[arc]
            work.weight[arc] = work.compliance[arc] * (1.0 if is_free else slight)
        _find_rise(work, arcs, gain, max(min(0.1, 10 * error), 1e-4))
        length = _length(work, arcs, gain, flow)
        for node in range(prices.size):
            prices[node] += length * work.rise[node]
    return GAVE_UP


@helper
def _imbalance(work: Work, arcs: ListedArcs, gain: np.ndarray, flow: np.ndarray, prices: np.ndarray) -> float:
    """Set the flows and the surpluses. Return the largest surplus as a share of the largest amount."""
    surplus = work.surplus
    largest = worst = total = 0.0
    for node in range(surplus.size):
        surplus[node] = work.even[node]
        largest = max(largest, abs(surplus[node]))
    has_supplies = largest > 0
    for arc in range(flow.size):
        i, j = np.uint64(arcs.tail[arc]), np.uint64(arcs.head[arc])
        work.wanted[arc] = (prices[i] - gain[arc] * prices[j] - arcs.cost[arc]) * work.compliance[arc]
        flow[arc] = amount = min(max(work.wanted[arc], arcs.lower[arc]), arcs.upper[arc])
        surplus[i] -= amount
        surplus[j] += gain[arc] * amount
        largest = largest if has_supplies else max(largest, abs(amount))
    for node in range(surplus.size):
        worst = max(worst, abs(surplus[node]))
        total += surplus[node]
    return (worst / largest if worst else 0.0) + 0 * total  # The total carries any NaN.


@helper
def _find_rise(work: Work, arcs: ListedArcs, gain: np.ndarray, accuracy: float) -> None:
    """Find the rise in prices that ships the surpluses, by conjugate gradients with the diagonal as preconditioner."""
    rise, weight = work.rise, work.weight
    scaling, left, way, pushed = work.vectors[0], work.vectors[1], work.vectors[2], work.vectors[3]
    scaling[:] = 0
    for arc in range(weight.size):
        scaling[arcs.tail[arc]] += weight[arc]
        scaling[arcs.head[arc]] += weight[arc] * gain[arc] ** 2
    size = 0.0
    for node in range(rise.size):
        scaling[node] = 1 / scaling[node] if scaling[node] > 0 else 0.0
        rise[node] = 0
        left[node] = work.surplus[node]
        way[node] = scaling[node] * left[node]
        size += way[node] * left[node]
    enough = accuracy**2 * size
    for _ in range(min(2 * rise.size + 10, 300)):
        bend = 0.0
        for node in range(rise.size):
            # The prices have a free level, and this trace of the diagonal keeps rounding from moving it.
            pushed[node] = 1e-12 * way[node] / scaling[node] if scaling[node] else 0.0
        for arc in range(weight.size):
            i, j = np.uint64(arcs.tail[arc]), np.uint64(arcs.head[arc])
            amount = weight[arc] * (way[i] - gain[arc] * way[j])
            pushed[i] += amount
            pushed[j] -= gain[arc] * amount
        for node in range(rise.size):
            bend = add_in_lanes(bend, way[node] * pushed[node])
        if not bend > 0:
            return
        length, before, size = size / bend, size, 0.0
        for node in range(rise.size):
            rise[node] += length * way[node]
            left[node] -= length * pushed[node]
            size = add_in_lanes(size, scaling[node] * left[node] ** 2)
        if size <= enough:
            return
        for node in range(rise.size):
            way[node] = scaling[node] * left[node] + size / before * way[node]


@helper
def _length(work: Work, arcs: ListedArcs, gain: np.ndarray, flow: np.ndarray) -> float:
    """Find a step at which the dual value has nearly stopped rising. Its slope is piecewise linear, and falls."""
    first = 0.0
    for node in range(work.rise.size):
        first += work.rise[node] * work.surplus[node]
    for arc in range(flow.size):
        work.change[arc] = work.rise[arcs.tail[arc]] - gain[arc] * work.rise[arcs.head[arc]]
    short, long, length = 0.0, np.inf, 1.0
    for _ in range(MOST_TRIALS):
        fall = bend = 0.0
        for arc in range(flow.size):
            rate = work.change[arc] * work.compliance[arc]
            wanted = work.wanted[arc] + length * rate
            amount = min(max(wanted, arcs.lower[arc]), arcs.upper[arc])
            fall = add_in_lanes(fall, work.change[arc] * (amount - flow[arc]))
            bend = add_in_lanes(bend, work.change[arc] * rate if amount == wanted else 0.0)
        slope = first - fall
        if abs(slope) <= first / 32:
            return length
        short, long = (length, long) if slope > 0 else (short, length)
        length = min(length + slope / bend, 8 * length)
        if not short < length < long:
            length = (short + long) / 2 if long < np.inf else 8 * short
    return short
