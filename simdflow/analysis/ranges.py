"""How far one cost may move while a flow stays optimal: until the cheapest residual cycle through its arc is free.

That is exact even where the optimum is degenerate, unlike the ranges that a basis gives.
"""

from typing import Any

import numpy as np

from simdflow.analysis import noise_share, single_optimum
from simdflow.analysis.costs import forbidden, listed
from simdflow.answers import OPTIMAL
from simdflow.arrays import to_host
from simdflow.costs.quadratic import Linear
from simdflow.errors import InputError
from simdflow.kernels.numba.compiling import kernel
from simdflow.kernels.numba.threads import spread
from simdflow.methods.serial.heap import pop, sift_up
from simdflow.outcome import Outcome
from simdflow.problems.snapshots import unchanged
from simdflow.reductions.node_terms import claims
from simdflow.reductions.node_terms.arcs import extend, is_needed

UNSEEN, DONE = -1, -2
ARCS_A_CHUNK = 1 << 25  # scanned, at most, between looks for Ctrl-C


def cost_ranges(solution: Any, arcs: Any) -> tuple[np.ndarray, np.ndarray]:
    solution = single_optimum(solution, "cost_ranges")
    problem, flow, prices = solution.as_solved, to_host(solution.flow), to_host(solution.prices)
    try:
        chosen = np.arange(flow.size).reshape(flow.shape)[... if arcs is None else arcs]
    except (IndexError, ValueError) as error:
        raise InputError(f"arcs: {error}") from None
    is_shut = np.broadcast_to(forbidden(unchanged(problem, "cost_ranges")), flow.shape).ravel()
    if is_needed(problem):
        wider = extend(problem)
        claim = Outcome(OPTIMAL, prices=prices, flow=flow, arrival_prices=solution.arrival_prices)
        claim = next(claims.complete(problem, wider, claim))
        problem, flow, prices = wider.problem, claim.flow, claim.prices
    network, nodes, picked = listed(problem, "cost_ranges")[0], prices.size, np.ravel(chosen)
    if not isinstance(network.curve, Linear) or network.gain is not None:
        raise InputError("cost_ranges: it needs linear costs, and no gains")
    tail, head, cost, _, lower, upper = network[:6]
    flow, reduced = flow.ravel(), cost * 1.0 - network.tension(prices)
    if network.most is not None:  # a range is an arc from one more node, whose price is 0
        shipped = np.bincount(tail, flow, nodes) - np.bincount(head, flow, nodes)
        more = np.full(nodes, nodes), np.arange(nodes), network.supply, network.most, shipped, prices
        tail, head, lower, upper, flow, reduced = map(np.append, (tail, head, lower, upper, flow, reduced), more)
    round_off = noise_share(solution) * abs(flow).max(initial=0)
    # The residual arcs, forward and then backward. Each cost range is a search for the way back along one.
    starts, ends = np.r_[tail, head].astype(np.int64), np.r_[head, tail].astype(np.int64)
    is_open, length = np.r_[flow + round_off < upper, flow - round_off > lower], np.r_[reduced, -reduced].clip(0)
    # A forbidden route is no part of another's cycle. Its own range starts at the cost at which it would be used.
    length[np.flatnonzero(is_shut)] = reduced[np.flatnonzero(is_shut)]
    asked, twin = np.r_[picked, picked + flow.size], np.r_[picked + flow.size, picked]
    found, is_asked = np.full(asked.size, np.inf), is_open[asked] | np.r_[is_shut[picked], np.zeros(picked.size, bool)]
    searches = np.stack([ends[asked], np.where(is_open[twin], twin, -1), starts[asked]], axis=1)[is_asked]
    found[is_asked] = length[asked][is_asked] + _distances(
        starts, ends, length, np.flatnonzero(is_open), nodes + 1, searches
    )
    low, high = cost[picked] - found[: picked.size], cost[picked] + found[picked.size :]
    return low.reshape(np.shape(chosen)), high.reshape(np.shape(chosen))


def _distances(
    starts: np.ndarray, ends: np.ndarray, length: np.ndarray, usable: np.ndarray, nodes: int, searches: np.ndarray
) -> np.ndarray:
    """A search has a source, an arc to shun or -1, and a target. Those with the same first two share their work."""
    out, order = usable[np.argsort(starts[usable], kind="stable")], np.lexsort(searches.T[1::-1])
    graph, found = (
        (np.searchsorted(starts[out], np.arange(nodes + 1)), out, ends[out], length[out]),
        np.empty(order.size),
    )

    def run(start: int, stop: int) -> None:
        scratch, step = (*np.empty((2, nodes)), *np.full((3, nodes), UNSEEN)), ARCS_A_CHUNK // (out.size + 1) + 16
        for low in range(start, stop, step):
            _search(*graph, searches, order[low : min(low + step, stop)], *scratch, found)

    for low in range(0, order.size, most := 8 * (ARCS_A_CHUNK // (out.size + 1) + 16)):
        spread(lambda start, stop, low=low: run(low + start, low + stop), min(most, order.size - low), 64)  # type: ignore[misc]
    return found


@kernel
def _search(
    first: np.ndarray, arc: np.ndarray, head: np.ndarray, length: np.ndarray, searches: np.ndarray, order: np.ndarray,
    label: np.ndarray, keys: np.ndarray, heap: np.ndarray, place: np.ndarray, seen: np.ndarray, found: np.ndarray,
) -> None:  # fmt: skip
    """Dijkstra's method, which pauses at each target. It leaves `place` as it found it."""
    source, shunned, size, count = -1, -1, 0, 0
    for k in order:
        if searches[k, 0] != source or searches[k, 1] != shunned:
            for at in range(count):
                place[seen[at]] = UNSEEN
            source, shunned, size, count = searches[k, 0], searches[k, 1], 1, 1
            label[source], seen[0] = 0, source
            sift_up(heap, keys, place, 0, source, 0.0)
        target = searches[k, 2]
        while size and place[target] != DONE:
            size -= 1
            node = pop(heap, keys, place, size)
            place[node] = DONE
            for at in range(first[node], first[node + 1]):
                other, arrival = head[at], label[node] + length[at]
                if arc[at] == shunned or place[other] == DONE:
                    continue
                if place[other] == UNSEEN:
                    place[other], seen[count], size, count = size, other, size + 1, count + 1
                elif arrival >= label[other]:
                    continue
                label[other] = arrival
                sift_up(heap, keys, place, place[other], other, arrival)
        found[k] = label[target] if place[target] == DONE else np.inf
    for at in range(count):
        place[seen[at]] = UNSEEN
