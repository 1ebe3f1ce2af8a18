"""The network simplex method on a small network, from start to end in compiled code.

Source: as `flow.network_simplex`, whose basis and pivots it uses.

Invariant: the basis is strongly feasible for the data as rounded to int64. The flows and prices of the last basis are
then worked out again from the floats, so they are right to rounding unless the rounding hid a pivot. The checker
refuses what that spoils.
"""

import math
from typing import NamedTuple

import numpy as np

from simdflow.answers import LIMIT, OPTIMAL
from simdflow.kernels.numba.compiling import helper, routine, signed
from simdflow.kernels.numba.elementary import add_in_lanes
from simdflow.methods.serial.flow.basis import ARTIFICIAL, LINK, Tree, build_basis, set_prices
from simdflow.methods.serial.flow.pivots import CHUNK, Pricing, pivot
from simdflow.methods.serial.flow.residual import INFINITE, IntegerNetwork
from simdflow.models.listed import ListedArcs

GAVE_UP = -1
AT_LOWER, IN_TREE, AT_UPPER = 1, 0, -1
PRICES = 2.0**57  # The costs of a path add up to less, which leaves room for a guess and the penalty.
AMOUNTS = 2.0**59  # The supplies and the finite bounds add up to less.


class Work(NamedTuple):
    """The arrays of a solve, all cut from one buffer. The arcs are in the order in which they are priced."""

    given: np.ndarray
    """Each arc's place in the caller's order."""
    pricing: Pricing
    tree: Tree
    surplus: np.ndarray
    guess: np.ndarray
    order: np.ndarray
    parent_arc: np.ndarray
    degree: np.ndarray
    even: np.ndarray
    """The supplies, whose total is 0 to rounding."""
    last_prices: np.ndarray
    """With the arcs' sides, these are where a warm solve starts."""
    sums: np.ndarray


def space_for(nodes: int, arcs: int) -> int:
    """Return the length of the int64 buffer that `laid_out` needs. It is enough for `small_newton` too."""
    return 8 * arcs + 20 * (nodes + 1) + 4


@helper
def laid_out(space: np.ndarray, ends: np.ndarray, nodes: int) -> Work:
    """Cut up the buffer, and list the arcs. Neighbours often share a node, so they are dealt out among the blocks."""
    arcs = ends.shape[1]
    count = nodes + 1
    by_arc = space[: 8 * arcs].reshape(8, arcs)
    rest = space[8 * arcs :]
    by_node = rest[: 14 * count].reshape(14, count)
    links = rest[14 * count : 18 * count].view(LINK)
    stem = rest[18 * count : 20 * count].view(np.uint32).reshape(count, 4)
    tail, head = by_arc[0].view(np.uint32)[:arcs], by_arc[1].view(np.uint32)[:arcs]
    network = IntegerNetwork(tail, head, by_arc[2], by_arc[3], by_arc[4], by_node[0][:nodes])
    pricing = Pricing(network, by_arc[5], by_arc[6].view(np.int8)[:arcs], rest[:0], rest[20 * count : 20 * count + 4])
    threads = by_node[1:4].reshape(-1).view(np.uint32)
    tree = Tree(links, threads[:count], threads[count : 2 * count], threads[2 * count : 3 * count], by_node[4], stem)
    forest = by_node[7:9].reshape(-1).view(np.int32)
    floats = by_node[9:].reshape(-1).view(np.float64)

    given = by_arc[7]
    hands = max(3, arcs // count)
    k = 0
    for hand in range(hands):
        for arc in range(hand, arcs, hands):
            given[k], tail[k], head[k] = arc, ends[0, arc], ends[1, arc]
            k += 1
    return Work(
        given,
        pricing,
        tree,
        by_node[5][:nodes],
        by_node[6][:nodes],
        forest[:nodes],
        forest[nodes : 2 * nodes],
        forest[2 * nodes : 3 * nodes],
        floats[:nodes],
        floats[nodes : 2 * nodes],
        floats[2 * nodes : 4 * nodes].reshape(2, nodes),
    )


@helper
def start_from(work: Work, arcs: ListedArcs, prices: np.ndarray, flow: np.ndarray) -> None:
    """Make any prices and flow the start of the next warm solve. If the flow is empty, the prices choose the arcs."""
    for k in range(work.given.size):
        arc = work.given[k]
        if flow.size:
            is_between = arcs.lower[arc] < flow[arc] < arcs.upper[arc]
            is_full = flow[arc] > arcs.lower[arc]
        else:
            tension = prices[arcs.tail[arc]] - prices[arcs.head[arc]]
            is_between = abs(tension - arcs.cost[arc]) <= 1e-9 * abs(tension)
            is_full = tension > arcs.cost[arc]
        work.pricing.side[k] = IN_TREE if is_between else AT_UPPER if is_full else AT_LOWER
    for node in range(prices.size):
        work.last_prices[node] = prices[node] if abs(prices[node]) < np.inf else 0.0


@routine
def solve(
    work: Work, arcs: ListedArcs, is_whole: bool, is_warm: bool, most_chunks: int, flow: np.ndarray, prices: np.ndarray
) -> int:
    """Write an optimal flow and its prices, and return the number of pivots; or GAVE_UP, after so many chunks."""
    pricing, tree = work.pricing, work.tree
    nodes = prices.size
    top = 0.0
    for cost in arcs.cost:
        top = max(top, abs(cost))
    per_cost = _scale_for(top * (nodes + 1), PRICES)
    if not (per_cost > 0 and _load(work, arcs, per_cost, is_warm)):
        return GAVE_UP
    highest = -np.inf
    for node in range(nodes):
        highest = max(highest, work.last_prices[node])
    for node in range(nodes):
        guess = max(work.last_prices[node] - highest, -top * nodes) if is_warm else 0.0
        work.guess[node] = (np.rint(guess) if is_whole else guess) * per_cost

    _plant(work)
    build_basis(pricing.network, pricing.flow, work.surplus, work.order, work.parent_arc, tree)
    set_prices(tree, pricing.network.cost, work.guess, signed(2 * PRICES))
    _mark_sides(work)

    pricing.cursor[:] = 0
    block = min(max(10, signed(math.sqrt(flow.size))), flow.size)
    status, pivots, chunks = LIMIT, 0, 0
    while status == LIMIT and chunks < most_chunks:
        status = pivot(pricing, tree, block, signed(INFINITE), signed(CHUNK))[0]
        pivots += pricing.cursor[2]
        chunks += 1
    if status != OPTIMAL:
        return GAVE_UP
    _read_flow(work, arcs, flow)
    _read_prices(work, arcs, per_cost, prices)
    return pivots


@helper
def _scale_for(size: float, limit: float) -> float:
    """Return the greatest power of two that leaves the size under the limit, or NaN for an extreme size."""
    if size == 0:
        return 1.0
    if not 1e-200 < size < 1e200:
        return np.nan
    return np.int64(np.float64(limit / size).view(np.int64) & (0x7FF << 52)).view(np.float64)


@helper
def _load(work: Work, arcs: ListedArcs, per_cost: float, is_warm: bool) -> bool:
    """Round the data to integers, and put each arc on a bound. Return False if that cannot be done.

    A bound far above all that the supplies and the negative costs can move counts as infinite.
    """
    (tail, head, cost, lower, upper, _), flow, side, _, _ = work.pricing
    reach = 0.0
    is_valid = True
    for arc in range(flow.size):
        is_valid &= (arcs.lower[arc] <= arcs.upper[arc]) & (abs(arcs.cost[arc]) < np.inf)
        wanted = abs(arcs.upper[arc]) if arcs.cost[arc] < 0 and arcs.upper[arc] < np.inf else 0.0
        reach = add_in_lanes(reach, 4 * abs(arcs.lower[arc]) + 2 * wanted)
    absorber = 0
    for node in range(work.even.size):
        reach += abs(work.even[node])
        absorber = node if abs(work.even[node]) > abs(work.even[absorber]) else absorber
    total = reach
    for arc in range(flow.size):
        total = add_in_lanes(total, abs(arcs.upper[arc]) if arcs.upper[arc] <= reach else 0.0)
    per_amount = _scale_for(total, AMOUNTS)
    if not (is_valid and per_amount > 0):
        return False

    excess = 0
    for node in range(work.even.size):
        work.surplus[node] = work.even[node] * per_amount
        excess += work.surplus[node]
    work.surplus[absorber] -= excess
    for k in range(flow.size):
        own = np.uint64(work.given[k])
        cost[k] = arcs.cost[own] * per_cost
        lower[k] = arcs.lower[own] * per_amount
        upper[k] = signed(arcs.upper[own] * per_amount) if arcs.upper[own] <= reach else INFINITE
        if not is_warm or lower[k] == upper[k] or (side[k] == AT_UPPER and upper[k] == INFINITE):
            side[k] = AT_LOWER
        flow[k] = upper[k] if side[k] == AT_UPPER else lower[k]
        if flow[k]:
            work.surplus[tail[k]] -= flow[k]
            work.surplus[head[k]] += flow[k]
    return True


@helper
def _plant(work: Work) -> None:
    """Order the nodes of the arcs that are marked as in the tree, each after its parent, by peeling off the leaves.

    Until a node is peeled, its `parent_arc` is the exclusive or of its arcs. Arcs on a cycle are left out.
    """
    tail, head = work.pricing.network.tail, work.pricing.network.head
    order, parent_arc, degree = work.order, work.parent_arc, work.degree
    parent_arc[:] = 0
    degree[:] = 0
    for k in range(tail.size):
        if work.pricing.side[k] == IN_TREE:
            for end in (tail[k], head[k]):
                degree[end] += 1
                parent_arc[end] ^= k
    place = order.size
    for leaf in range(order.size):
        node = leaf
        while degree[node] == 1:
            arc = parent_arc[node]
            place -= 1
            order[place], degree[node] = node, -1
            node = signed(tail[arc] ^ head[arc]) ^ node
            degree[node] -= 1
            parent_arc[node] ^= arc
    for node in range(order.size):
        if degree[node] >= 0:
            place -= 1
            order[place], parent_arc[node] = node, ARTIFICIAL


@helper
def _mark_sides(work: Work) -> None:
    """Mark which way each arc outside the first basis may move."""
    network, flow, side = work.pricing.network, work.pricing.flow, work.pricing.side
    for k in range(flow.size):
        side[k] = signed(flow[k] < network.upper[k]) - signed(flow[k] > network.lower[k])
    for node in range(work.order.size):
        if work.tree.links[node].arc != ARTIFICIAL:
            side[work.tree.links[node].arc] = IN_TREE


@helper
def _read_flow(work: Work, arcs: ListedArcs, flow: np.ndarray) -> None:
    """Put the arcs outside the tree on their bounds, and send each node's surplus up the tree."""
    tree, surplus = work.tree, work.sums[0]
    root = surplus.size
    for node in range(root):
        surplus[node] = work.even[node]
    for k in range(flow.size):
        arc = np.uint64(work.given[k])
        flow[arc] = arcs.upper[arc] if work.pricing.side[k] == AT_UPPER else arcs.lower[arc]
        if flow[arc]:
            surplus[arcs.tail[arc]] -= flow[arc]
            surplus[arcs.head[arc]] += flow[arc]
    node = tree.reverse_thread[root]
    while node != root:
        link = tree.links[node]
        if link.arc != ARTIFICIAL:
            arc = work.given[link.arc]
            low, high = arcs.lower[arc], arcs.upper[arc]
            above, below = (link.up, link.down) if link.sign > 0 else (link.down, link.up)
            flow[arc] = (
                low if below == 0 else high if above == 0 else min(max(low + link.sign * surplus[node], low), high)
            )
            surplus[link.parent] += link.sign * (flow[arc] - low)
        node = tree.reverse_thread[node]


@helper
def _read_prices(work: Work, arcs: ListedArcs, per_cost: float, prices: np.ndarray) -> None:
    """Make the tree's arcs tight, with the highest price at 0."""
    tree = work.tree
    root = prices.size
    highest = tree.prices[0]
    for node in range(root):
        highest = max(highest, tree.prices[node])
    node = tree.thread[root]
    while node != root:
        link = tree.links[node]
        if link.arc == ARTIFICIAL:
            prices[node] = (tree.prices[node] - highest) / per_cost
        else:
            prices[node] = prices[link.parent] + link.sign * arcs.cost[work.given[link.arc]]
        node = tree.thread[node]
    top = -np.inf
    for node in range(root):
        top = max(top, prices[node])
    for node in range(root):
        work.last_prices[node] = prices[node] = prices[node] - top
