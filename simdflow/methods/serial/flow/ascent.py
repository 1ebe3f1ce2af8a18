"""The frame of the dual ascent methods, which keep complementary slackness exactly.

Invariant: no end with residual capacity has a negative reduced cost. So the flow is optimal once no surplus is left.

A method serves a queue of nodes with a surplus. When it has scanned the network many times over, all prices move at
once, by their distances to the deficits and then from the surpluses, and flow follows those shortest paths. That is a
dual ascent too. It ends any price war, serves a hub in one pass, and finds a surplus that is stranded.
"""

from collections.abc import Callable

import numpy as np

from simdflow.answers import INFEASIBLE, LIMIT, OPTIMAL
from simdflow.kernels.numba.compiling import kernel
from simdflow.methods.serial.flow import spanning
from simdflow.methods.serial.flow.bellman_ford import OpenEnds
from simdflow.methods.serial.flow.discharge import STUCK, Nodes
from simdflow.methods.serial.flow.residual import (
    GAVE_UP,
    INFINITE,
    OPEN,
    Attempt,
    IntegerAnswer,
    Residual,
    movable_arcs,
    send,
    surplus_of,
)
from simdflow.methods.watch import Chunks

PASSES = 32  # over the network, between global steps
CHUNK = 1 << 23  # ends scanned between looks at the clock

Server = Callable[[int, int], tuple[int, int]]
"""Serves the queue for at most so many iterations, and about so many scans of an end. Returns LIMIT or STUCK, and
the scans. It leaves the number of iterations in the queue's cursor."""


def cost_limit(nodes: int) -> int:
    return (1 << 58) // (nodes + 1)


def solve(attempt: Attempt, server_for: Callable[[Residual, Nodes], Server]) -> Chunks[IntegerAnswer]:
    network, flow, watch = attempt.network, attempt.flow, attempt.watch
    prices = np.zeros_like(network.supply) if attempt.prices is None else attempt.prices.copy()
    status, direction = yield from OpenEnds(network).suit(prices)
    if status != OPTIMAL or not (yield 1):
        return IntegerAnswer(LIMIT if status == OPTIMAL else status, flow, prices, direction=direction)
    reduced = network.cost + prices[network.head] - prices[network.tail]
    flow = np.where(reduced < 0, network.upper, np.where(reduced > 0, network.lower, flow))
    surplus, residual = surplus_of(network, flow), Residual.of(network, flow, movable_arcs(network))

    while True:
        nodes = Nodes.of(residual, prices, surplus)
        serve, effort, status = server_for(residual, nodes), PASSES * (residual.ends.size + 1024), LIMIT
        while nodes.cursor[1] and effort > 0 and status != STUCK and (budget := (yield CHUNK)):
            status, scans = serve(budget, min(effort, CHUNK))
            watch.iterations += int(nodes.cursor[2])
            effort -= scans
        cut = _global_step(residual, prices, surplus) if surplus.any() and (yield 1) else None
        residual.store_flow(network, flow)
        if cut is not None:
            return IntegerAnswer(INFEASIBLE, flow, prices, cut)
        if not surplus.any() or watch.limit_reached:
            return IntegerAnswer(LIMIT if surplus.any() else OPTIMAL, flow, prices)
        if prices.max() > OPEN or np.abs(flow).max() > OPEN // 4:
            return IntegerAnswer(GAVE_UP, flow, prices)
        attempt.report(flow, prices)


def _global_step(residual: Residual, prices: np.ndarray, surplus: np.ndarray) -> np.ndarray | None:
    """Returns a cut if there is one."""
    for is_down in (False, True):
        with residual.mirrored(prices, surplus, is_down):
            order, parent_end, distance = spanning.shortest_paths(residual, prices, prices + INFINITE * (surplus >= 0))
            farthest = distance.max(where=surplus > 0, initial=0)
            if farthest < INFINITE:
                prices += np.minimum(distance, farthest)
                _send_up(residual.ends, order, parent_end, surplus)
        if farthest >= INFINITE:
            return (distance >= INFINITE) != is_down
    return None


@kernel
def _send_up(ends: np.ndarray, order: np.ndarray, parent_end: np.ndarray, surplus: np.ndarray) -> None:
    for k in range(order.size - 1, -1, -1):
        node = order[k]
        if surplus[node] > 0 and parent_end[node] >= 0:
            amount = min(surplus[node], ends[parent_end[node]].residual_cap)
            send(ends, parent_end[node], amount)
            surplus[node] -= amount
            surplus[ends[parent_end[node]].other] += amount
