"""The auction/sequential shortest path method, for linear costs.

Source: Bertsekas and Tseng, "RELAX-IV: A Faster Version of the RELAX Code for Solving Minimum Cost Flow Problems", the
appendix, with all five of its variations.

Invariant: every end with residual capacity has a reduced cost of at least -ε, and those at exactly -ε form no cycle.
The path starts at a surplus, repeats no node, and uses ends whose reduced cost is at most 0.
"""

from typing import NamedTuple

import numpy as np

from simdflow.answers import LIMIT
from simdflow.kernels.numba.compiling import helper, kernel
from simdflow.methods.serial.flow.discharge import CHUNK, HIGHEST_PRICE, STUCK, Nodes, Server, enqueue
from simdflow.methods.serial.flow.residual import GAVE_UP, INFINITE, Attempt, IntegerAnswer, Residual, send
from simdflow.methods.serial.flow.scaling import Scaling, cost_limit
from simdflow.methods.settings import AuctionPath
from simdflow.methods.watch import Chunks

__all__ = ["cost_limit", "server", "solve"]

FACTOR = 8
HUB = 256  # ends
SHUT = 2 * INFINITE  # the offer of an end with no residual capacity

# A node's best end, the second best, and a lower bound on the offers of all but the best.
CANDIDATES = np.dtype([("best", "u4"), ("second", "u4"), ("bound", "i8")], align=True)


class Path(NamedTuple):
    steps: np.ndarray
    nodes: np.ndarray
    holds: np.ndarray
    """By node: whether it is on the path."""


def solve(settings: AuctionPath, attempt: Attempt) -> Chunks[IntegerAnswer]:
    return Scaling(attempt, server).run(settings.factor or FACTOR)


def server(residual: Residual, nodes: Nodes, epsilon: int) -> Server:
    first, count = residual.first, nodes.prices.size
    candidates = np.empty(count, CANDIDATES)
    candidates["best"] = candidates["second"] = first[:-1]
    candidates["bound"] = -SHUT
    path = Path(np.empty(count, np.uint32), np.empty(count, np.uint32), np.zeros(count, bool))
    return lambda budget: _extend_and_contract(first, residual.ends, nodes, candidates, path, epsilon, budget)


@helper
def _offer(ends: np.ndarray, prices: np.ndarray, position: int) -> int:
    end = ends[position]
    return end.cost + prices[end.other] if end.residual_cap > 0 else SHUT


@helper
def _rescan(first: np.ndarray, ends: np.ndarray, prices: np.ndarray, candidates: np.ndarray, node: int) -> int:
    least, bound, best, second = SHUT, SHUT, first[node], first[node]
    for position in range(first[node], first[node + np.uint64(1)]):
        offer = _offer(ends, prices, position)
        second = best if offer < least else position if offer < bound else second
        best = position if offer < least else best
        least, bound = min(least, offer), min(bound, max(least, offer))
    candidates[node].best, candidates[node].second, candidates[node].bound = best, second, bound
    return least


@helper
def _moves_on(first: np.ndarray, ends: np.ndarray, prices: np.ndarray, candidates: np.ndarray, node: int) -> bool:
    """A hub cannot afford to look for its best end each time. It saves the next that will do for an extension."""
    start, stop, position = np.int64(first[node]), np.int64(first[node + np.uint64(1)]), np.int64(candidates[node].best)
    for _ in range(stop - start - 1 if stop - start > HUB else 0):
        position = position + 1 if position + 1 < stop else start
        if _offer(ends, prices, position) <= prices[node]:
            candidates[node].best = position
            return True
    return False


@helper
def _augment(ends: np.ndarray, nodes: Nodes, candidates: np.ndarray, path: Path, length: int, most: int) -> int:
    """Returns how many arcs of the path still have residual capacity, from its start."""
    amount, unblocked = min(most, nodes.surplus[path.nodes[0]]), length
    for step in range(length):
        amount = min(amount, ends[path.steps[step]].residual_cap)
    for step in range(length - 1, -1, -1):
        send(ends, path.steps[step], amount)
        end = ends[path.steps[step]]
        taker, way_back = candidates[end.other], nodes.prices[path.nodes[step]] - end.cost
        if taker.best != end.mate and way_back < taker.bound:
            taker.second, taker.bound = end.mate, way_back
        unblocked = step if end.residual_cap == 0 else unblocked
    nodes.surplus[path.nodes[0]] -= amount
    nodes.surplus[path.nodes[length]] += amount
    return unblocked


@helper
def _shortened(path: Path, length: int, kept: int) -> int:
    for step in range(kept + 1, length + 1):
        path.holds[path.nodes[step]] = False
    return kept


@kernel
def _extend_and_contract(
    first: np.ndarray, ends: np.ndarray, nodes: Nodes, candidates: np.ndarray, path: Path, epsilon: int, budget: int
) -> int:
    prices, surplus, _, queue, queued, cursor = nodes
    front, waiting, rises, effort, status, one = cursor[0], cursor[1], 0, 0, LIMIT, np.uint64(1)
    while waiting > 0 and rises < budget and effort < CHUNK and status == LIMIT:
        start = path.nodes[0] = queue[front]
        length, retreats, path.holds[start] = 0, False, True
        while surplus[start] > 0 and rises < budget and effort < CHUNK:
            node = path.nodes[length]
            saved, price, offer = candidates[node], prices[node], SHUT
            if first[node] < first[node + one]:
                offer = _offer(ends, prices, saved.best)
            if offer > saved.bound and (offer > price or retreats):
                if first[node] < first[node + one] and _offer(ends, prices, saved.second) == saved.bound:
                    saved.best, offer = saved.second, saved.bound
                elif not retreats and _moves_on(first, ends, prices, candidates, node):
                    saved.bound, offer = min(saved.bound, offer), _offer(ends, prices, saved.best)
                else:
                    offer = _rescan(first, ends, prices, candidates, node)
                    effort += np.int64(first[node + one]) - first[node]

            if offer <= price and not retreats:  # an optimistic extension
                node = ends[saved.best].other
                retreats = path.holds[node]
                if not retreats:
                    path.steps[length], path.nodes[length + 1], path.holds[node] = saved.best, node, True
                    length += 1
                    if surplus[node] < 0:
                        effort += 4 * length
                        kept = _augment(ends, nodes, candidates, path, length, -surplus[node])
                        length = _shortened(path, length, kept)
                continue

            kept = max(length - 1, 0)
            is_early = length > 2 and not retreats and offer <= price + epsilon
            if is_early:
                effort += 4 * length
                kept = min(kept, _augment(ends, nodes, candidates, path, length, INFINITE))
                waiting += enqueue(nodes, front + waiting, node)
            if length > 0 and (is_early or offer == SHUT):  # the way back counts, or a dead end would have no price
                offer = min(offer, prices[path.nodes[length - 1]] - ends[path.steps[length - 1]].cost)
            if offer > HIGHEST_PRICE:
                status = STUCK if offer == SHUT else GAVE_UP
                break
            prices[node] = offer + epsilon
            rises += prices[node] > price
            effort += 4
            retreats = retreats and length > 0 and prices[node] == price
            length = _shortened(path, length, kept)
        _shortened(path, length, -1)
        if surplus[start] <= 0:
            queued[start] = False
            front, waiting = front + 1 if front + 1 < queue.size else 0, waiting - 1
    cursor[0], cursor[1], cursor[2], cursor[3] = front, waiting, rises, effort
    return status
