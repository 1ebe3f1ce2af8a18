"""How far one cost may move while a flow stays optimal: until the cheapest residual cycle through its arc is free.

That is exact even where the optimum is degenerate, unlike the ranges that a basis gives.
"""

from typing import Any

import numpy as np

from simdflow.analysis import is_plan, noise_share, single_optimum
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
    if is_plan(solution):
        raise InputError("cost_ranges: it needs one solve of one commodity, with no periods or scenarios")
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
    found[is_asked] = length[asked][is_asked] + _ways_back(starts, ends, length, is_open, nodes + 1, searches)
    low, high = cost[picked] - found[: picked.size], cost[picked] + found[picked.size :]
    return low.reshape(np.shape(chosen)), high.reshape(np.shape(chosen))


def _ways_back(
    starts: np.ndarray, ends: np.ndarray, length: np.ndarray, is_open: np.ndarray, nodes: int, searches: np.ndarray
) -> np.ndarray:
    """Answer the searches, each of which has a source, an arc to shun or -1, and a target.

    Arcs that are open both ways cost nothing, and join the nodes into parts. A search that shuns no arc sees each part
    as one node. A shunned arc cuts its part's tree in two, so that search goes from the smaller side to the other.
    """
    is_free = is_open & np.roll(is_open, is_open.size // 2)
    part, rank, size = _forest(starts[is_free], ends[is_free], nodes)
    found = np.zeros(len(searches))

    between = np.flatnonzero(is_open & (part[starts] != part[ends]))
    pairs = part[starts[between]] * nodes + part[ends[between]]
    order = np.lexsort((length[between], pairs))
    shortest = between[order[np.diff(pairs[order], prepend=-1) > 0]]
    whole = np.flatnonzero(searches[:, 1] < 0)
    contracted = np.full((whole.size, 7), -1)
    contracted[:, [0, 2]] = part[searches[whole][:, [0, 2]]]
    found[whole] = _distances(part[starts], part[ends], length, shortest, nodes, contracted)

    cut = np.flatnonzero((searches[:, 1] >= 0) & (searches[:, 0] != searches[:, 2]))
    source, shunned, target = rank[searches[cut, 0]], searches[cut, 1], rank[searches[cut, 2]]
    child, root = np.maximum(source, target), part[searches[cut, 0]]
    is_below = 2 * size[child] <= size[root]
    subtree, tree = (np.stack([top, top + size[top]], axis=1) for top in (child, root))
    goal = np.where(is_below[:, None], np.c_[tree, subtree], np.c_[subtree, 0 * subtree])
    is_forward = (source == child) == is_below
    for chosen, way, origin, end in ((is_forward, 1, source, target), (~is_forward, -1, target, source)):
        own = np.c_[origin, shunned, end, goal][chosen]
        tails, heads = (rank[starts], rank[ends])[::way]
        found[cut[chosen]] = _distances(tails, heads, length, np.flatnonzero(is_open), nodes, own)
    return found


def _forest(starts: np.ndarray, ends: np.ndarray, nodes: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Walk a symmetric graph depth first. Return each node's root's rank and its own, and by rank a subtree's size."""
    order = np.argsort(starts, kind="stable")
    part, rank, size, stack = np.full((4, nodes), UNSEEN)
    first = np.searchsorted(starts[order], np.arange(nodes + 1))
    _walk(first, first.copy(), ends[order], part, rank, size, stack)
    return part, rank, size


@kernel
def _walk(
    first: np.ndarray,
    following: np.ndarray,
    head: np.ndarray,
    part: np.ndarray,
    rank: np.ndarray,
    size: np.ndarray,
    stack: np.ndarray,
) -> None:
    count = 0
    for root in range(rank.size):
        if rank[root] != UNSEEN:
            continue
        part[root] = rank[root] = count
        count += 1
        stack[0] = root
        depth = 1
        while depth:
            node = stack[depth - 1]
            if following[node] == first[node + 1]:
                size[rank[node]] = count - rank[node]
                depth -= 1
                continue
            other = head[following[node]]
            following[node] += 1
            if rank[other] == UNSEEN:
                part[other] = part[root]
                rank[other] = count
                count += 1
                stack[depth] = other
                depth += 1


def _distances(
    starts: np.ndarray, ends: np.ndarray, length: np.ndarray, usable: np.ndarray, nodes: int, searches: np.ndarray
) -> np.ndarray:
    """Run searches. Those with the same source that shun no arc share their work.

    After its target, a search has two ranges of nodes. Any node in the first but not the second will do as well.
    """
    out, order = usable[np.argsort(starts[usable], kind="stable")], np.lexsort(searches.T[1::-1])
    graph = np.searchsorted(starts[out], np.arange(nodes + 1)), out, ends[out], length[out]
    found = np.empty(order.size)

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
        if searches[k, 0] != source or searches[k, 1] >= 0 or shunned >= 0:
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
            if searches[k, 3] <= node < searches[k, 4] and not searches[k, 5] <= node < searches[k, 6]:
                target = node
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
