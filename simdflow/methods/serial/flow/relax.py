"""The relaxation method, for linear costs.

Source: Bertsekas and Tseng, "RELAX-IV: A Faster Version of the RELAX Code for Solving Minimum Cost Flow Problems".

Invariant: no end with residual capacity has a negative reduced cost; call those at 0 balanced. An iteration grows a set
from a node with a surplus, along balanced ends. If it meets a deficit, it augments. If first the set's surplus passes
the residual capacity of the balanced ends that leave it, raising the set's prices improves the dual. Most sets are a
single node.
"""

from typing import NamedTuple

import numpy as np

from simdflow.answers import LIMIT, OPTIMAL
from simdflow.kernels.numba.compiling import helper, kernel
from simdflow.methods.serial.flow import ascent, auction_path
from simdflow.methods.serial.flow.ascent import Server, cost_limit
from simdflow.methods.serial.flow.discharge import HIGHEST_PRICE, STUCK, Nodes, enqueue
from simdflow.methods.serial.flow.residual import INFINITE, OPEN, Attempt, IntegerAnswer, Residual, send
from simdflow.methods.serial.flow.scaling import Scaling
from simdflow.methods.settings import Relax
from simdflow.methods.watch import Chunks

__all__ = ["cost_limit", "solve"]

FACTOR = 8  # the first ε is the range of the costs over this, and so on
OUTSIDE, LABELLED, INSIDE = 0, 1, 2


class Labels(NamedTuple):
    members: np.ndarray
    """The nodes inside the set, and then the others that balanced ends reach."""
    state: np.ndarray
    way_in: np.ndarray
    """By node: the end that reached it."""


def solve(settings: Relax, attempt: Attempt) -> Chunks[IntegerAnswer]:
    cost = attempt.network.cost
    if attempt.prices is None and settings.auction_phases and cost.size:
        auction, epsilon = Scaling(attempt, auction_path.server, 1), 1 << int(np.ptp(cost)).bit_length()
        for _ in range(settings.auction_phases):
            if (epsilon := epsilon // FACTOR) and (status := (yield from auction.phase(epsilon))) != OPTIMAL:
                return IntegerAnswer(status, auction.flow, auction.prices, auction.nodes, auction.direction)
        attempt = attempt._replace(flow=auction.flow, prices=auction.prices)
    return (yield from ascent.solve(attempt, _server))


def _server(residual: Residual, nodes: Nodes) -> Server:
    count = nodes.prices.size
    labels = Labels(np.empty(count, np.uint32), np.zeros(count, np.int8), np.empty(count, np.uint32))
    return lambda budget, effort: _relax(residual.first, residual.ends, nodes, labels, budget, effort)


@helper
def _augment(ends: np.ndarray, surplus: np.ndarray, way_in: np.ndarray, start: int, deficit: int) -> int:
    """Returns the length of the path."""
    amount, node, length = min(surplus[start], -surplus[deficit]), deficit, 0
    while node != start:
        amount = min(amount, ends[way_in[node]].residual_cap)
        node, length = ends[ends[way_in[node]].mate].other, length + 1
    node = deficit
    while node != start:
        send(ends, way_in[node], amount)
        node = ends[ends[way_in[node]].mate].other
    surplus[start] -= amount
    surplus[deficit] += amount
    return length


@helper
def _raise(first: np.ndarray, ends: np.ndarray, nodes: Nodes, labels: Labels, size: int, back: int) -> tuple[int, bool]:
    """Fills the balanced ends that leave the set, and raises it until another is balanced. Returns how many nodes
    joined the queue at `back`, and whether there was such an end."""
    prices, surplus, rise, joined = nodes.prices, nodes.surplus, 2 * INFINITE, 0
    for node in labels.members[:size]:
        for position in range(first[node], first[node + np.uint64(1)]):
            end = ends[position]
            reduced = end.cost + prices[end.other] - prices[node]
            leaves = (end.residual_cap > 0) & (labels.state[end.other] != INSIDE)
            rise = min(rise, reduced if leaves & (reduced > 0) else 2 * INFINITE)
            if leaves & (reduced == 0):
                surplus[node] -= end.residual_cap
                surplus[end.other] += end.residual_cap
                send(ends, position, end.residual_cap)
                joined += enqueue(nodes, back + joined, end.other)
    if rise > HIGHEST_PRICE - prices[labels.members[0]]:
        return joined, False
    for node in labels.members[:size]:
        prices[node] += rise
    return joined, True


@kernel
def _relax(
    first: np.ndarray, ends: np.ndarray, nodes: Nodes, labels: Labels, budget: int, allowed: int
) -> tuple[int, int]:
    (prices, surplus, _, queue, queued, cursor), (members, state, way_in) = nodes, labels
    front, waiting, iterations, effort, status = cursor[0], cursor[1], 0, 0, LIMIT
    while waiting > 0 and iterations < budget and effort < allowed and status == LIMIT:
        start = members[0] = queue[front]
        size, labelled, slope, open_ends, met, ascends = 0, 1, 0, 0, False, False
        while surplus[start] > 0 and not (met or ascends):
            node = members[size]
            state[node], size, slope = INSIDE, size + 1, slope + surplus[node]
            effort += 4 + np.int64(first[node + np.uint64(1)]) - first[node]
            for position in range(first[node], first[node + np.uint64(1)]):
                end = ends[position]
                if end.cost + prices[end.other] != prices[node]:
                    continue
                # The end's mate no longer leaves the set, or else the end now does. Infinite residual capacities are
                # only counted.
                residual_cap, sign = (
                    (end.span - end.residual_cap, 1) if state[end.other] == INSIDE else (end.residual_cap, -1)
                )
                slope += sign * residual_cap if residual_cap <= OPEN else 0
                open_ends -= sign * (residual_cap > OPEN)
                if residual_cap > 0 and state[end.other] == OUTSIDE:
                    members[labelled], state[end.other], way_in[end.other] = end.other, LABELLED, position
                    labelled += 1
                    if surplus[end.other] < 0:
                        met = True
                        effort += _augment(ends, surplus, way_in, start, end.other)
            ascends = not met and slope > 0 and open_ends == 0
        if ascends:
            joined, has_risen = _raise(first, ends, nodes, labels, size, front + waiting)
            waiting, status = waiting + joined, LIMIT if has_risen else STUCK
        for node in members[:labelled]:
            state[node] = OUTSIDE
        iterations += size > 0
        if surplus[start] <= 0 or size > 1:  # a single node goes on to the end of its line search
            queued[start] = False
            front, waiting = front + 1 if front + 1 < queue.size else 0, waiting - 1
            waiting += enqueue(nodes, front + waiting, start)
    cursor[0], cursor[1], cursor[2] = front, waiting, iterations
    return status, effort
