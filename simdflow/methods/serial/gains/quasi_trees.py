"""The basis of a network with gains: a forest of quasi-trees, each a tree with one cycle or loop.

Source: Bertsekas, Castañón, Eckstein and Zenios, "Parallel Computing in Network Optimization", section 3.2.1.
Invariant: each node owns one basic arc, which leads to its parent, and a surplus that goes round a cycle that way
shrinks. So flows and prices are sums of a geometric series, and their rounding errors shrink too.
"""

from typing import NamedTuple, Self

import numpy as np

from simdflow.kernels.numba.compiling import helper, kernel, routine, signed, unsigned

NONE = -1
EPS = 2.0**-52
LEAST_CYCLE = 1e-11  # a cycle whose gain is nearer to 1 is left out of a new basis


class Columns(NamedTuple):
    """The arcs, and then for each node an artificial loop of gain 0. Any arc of gain 0 is a loop."""

    tail: np.ndarray
    head: np.ndarray
    gain: np.ndarray
    cost: np.ndarray

    @classmethod
    def of(cls, tail: np.ndarray, head: np.ndarray, gain: np.ndarray, nodes: int) -> Self:
        ids = np.arange(nodes, dtype=np.uint32)
        ends = (np.concatenate([end.astype(np.uint32), ids]) for end in (tail, np.where(gain == 0, tail, head)))
        return cls._make([*ends, np.concatenate([gain, np.zeros(nodes)]), np.zeros(gain.size + nodes)])


class Forest(NamedTuple):
    parent: np.ndarray
    arc: np.ndarray
    child: np.ndarray
    next_sibling: np.ndarray
    prior_sibling: np.ndarray
    """Among the parent's children."""
    queue: np.ndarray
    unit: np.ndarray
    """The flow on its arc that takes a unit of surplus from the node."""
    ratio: np.ndarray
    """How much of that unit reaches the parent."""
    toll: np.ndarray
    """What it costs."""
    prices: np.ndarray


class Route(NamedTuple):
    """How the basic arcs answer a change on another arc."""

    nodes: np.ndarray
    sides: np.ndarray
    """By node: bit 1 if it is above the end that gets a surplus, and bit 2 if it is above the other."""
    sent: np.ndarray
    """By node, for each of those: the surplus that it sends up. `traced` leaves their sum in the first."""

    @classmethod
    def blank(cls, nodes: int) -> Self:
        return cls(np.empty(nodes, np.int32), np.zeros(nodes, np.int8), np.empty((nodes, 2)))


def grown(columns: Columns, nodes: int, arcs: np.ndarray) -> Forest:
    """A basis of those arcs that are independent of the earlier ones. A tree with no cycle gets an artificial loop."""
    forest = Forest._make([*np.full((6, nodes), NONE, np.int32), *np.zeros((4, nodes))])
    is_kept, sets = np.zeros(arcs.size, bool), np.stack([np.arange(nodes), np.ones(nodes, int), np.zeros(nodes, int)])
    _choose(columns, arcs, sets, np.zeros(nodes), is_kept)
    _orient(columns, arcs[is_kept], np.zeros((2, nodes), np.int64), forest)
    return forest


@helper
def coefficient(columns: Columns, arc: int, node: int) -> float:
    """What a unit of flow takes from the node."""
    return (columns.tail[arc] == node) - (columns.head[arc] == node) * columns.gain[arc]


@routine
def attach(columns: Columns, forest: Forest, node: int, arc: int) -> None:
    parent = node ^ signed(columns.tail[arc] ^ columns.head[arc])
    if forest.parent[node] != NONE:
        prior_sibling, next_sibling = forest.prior_sibling[node], forest.next_sibling[node]
        if prior_sibling == NONE:
            forest.child[forest.parent[node]] = next_sibling
        else:
            forest.next_sibling[prior_sibling] = next_sibling
        if next_sibling != NONE:
            forest.prior_sibling[next_sibling] = prior_sibling
    first, unit = forest.child[parent], 1 / coefficient(columns, arc, node)
    if first != NONE:
        forest.prior_sibling[first] = node
    forest.child[parent], forest.next_sibling[node], forest.prior_sibling[node] = node, first, NONE
    forest.parent[node], forest.arc[node], forest.unit[node] = parent, arc, unit
    forest.ratio[node] = 0 if parent == node else -unit * coefficient(columns, arc, parent)
    forest.toll[node] = columns.cost[arc] * unit


@routine
def hang(columns: Columns, forest: Forest, node: int, arc: int, last: int) -> None:
    """Gives the node this arc, and turns round the arcs above it. That of `last` leaves."""
    while True:
        parent, old_arc = signed(forest.parent[node]), signed(forest.arc[node])
        attach(columns, forest, node, arc)
        if node == last:
            return
        node, arc = parent, old_arc


@routine
def turn_to_shrink(columns: Columns, forest: Forest, start: int) -> None:
    """Orients the cycle through `start` so that flow shrinks along it."""
    node, growth = signed(forest.parent[start]), forest.ratio[start]
    while node != start:
        node, growth = signed(forest.parent[node]), growth * forest.ratio[node]
    if growth > 1:
        hang(columns, forest, signed(forest.parent[start]), signed(forest.arc[start]), start)


@helper
def _price(toll: float, onward: float) -> float:
    """A relative test fails on noise in a price that should be 0, so such noise is dropped."""
    return toll + onward if abs(toll + onward) > 32 * EPS * abs(toll) else 0.0


@routine
def reprice(forest: Forest, top: int, is_on_cycle: bool) -> int:
    """The node, and all below it. Returns how many they are."""
    parent, _, child, next_sibling, _, queue, _, ratio, toll, prices = forest
    node, total, growth = signed(parent[top]), toll[top], ratio[top]
    while is_on_cycle and node != top:
        node, total, growth = signed(parent[node]), _price(total, growth * toll[node]), growth * ratio[node]
    prices[top] = total / (1 - growth) if is_on_cycle else _price(total, growth * prices[node])
    queue[0], done, count = top, 0, 1
    while done < count:
        above, done = unsigned(queue[unsigned(done)]), done + 1
        below, price = child[above], prices[above]
        while below != NONE:
            at = unsigned(below)
            if below != top:
                prices[at], queue[unsigned(count)], count = _price(toll[at], ratio[at] * price), below, count + 1
            below = next_sibling[at]
    return count


@routine
def order_nodes(forest: Forest, order: np.ndarray) -> int:
    """Lists the nodes off the cycles, children first, and counts them. Then come one of each cycle, and NONE."""
    waiting, count = forest.queue, 0
    waiting[:] = 0
    for parent in forest.parent:
        waiting[parent] += 1
    for start in range(waiting.size):
        node = start
        while waiting[node] == 0:
            order[count], waiting[node], count, node = node, NONE, count + 1, signed(forest.parent[node])
            waiting[node] -= 1
    last = count
    for node in range(waiting.size):
        order[last], last = node, last + (waiting[node] > 0)
        while waiting[node] > 0:
            waiting[node], node = NONE, signed(forest.parent[node])
    order[last] = NONE
    return count


@kernel
def reprice_all(columns: Columns, forest: Forest, order: np.ndarray) -> None:
    """`order` must be one longer than there are nodes."""
    for node in range(forest.arc.size):
        forest.toll[node] = columns.cost[forest.arc[node]] * forest.unit[node]
    place = order_nodes(forest, order)
    while order[place] != NONE:
        reprice(forest, signed(order[place]), order[place] != NONE)
        place += 1


@routine
def traced(columns: Columns, forest: Forest, route: Route, arc: int, way: float) -> tuple[int, int]:
    """Traces a change of `way` on the arc. Gives the nodes on the route, and how many are above the first end."""
    nodes, sides, sent = route
    ends = signed(columns.tail[arc]), signed(columns.head[arc])
    count, first, factor = 0, 0, 1.0
    for side in range(1 + (ends[0] != ends[1])):
        node, first = unsigned(ends[(way > 0) ^ side]), count
        amount = -way * coefficient(columns, arc, signed(node))
        while not sides[node] >> side & 1:
            if sides[node] == 0:
                nodes[count], sent[node, 0], sent[node, 1], count = node, 0, 0, count + 1
            sides[node] |= 1 << side
            sent[node, side], amount, node = amount, amount * forest.ratio[node], unsigned(forest.parent[node])
        if amount != 0:  # it has come round a cycle. Two sides on one cycle must share the factor, to cancel
            factor, start = factor if sides[node] == 3 else 1 / (1 - amount / sent[node, side]), node
            while True:
                sent[node, side], node = sent[node, side] * factor, unsigned(forest.parent[node])
                if node == start:
                    break
    for k in range(count):
        one, other = sent[nodes[k], 0], sent[nodes[k], 1]
        sent[nodes[k], 0] = one + other if abs(one + other) > (count + 16) * EPS * abs(one) else 0.0
    return count, first


@helper
def forget(route: Route, count: int) -> None:
    for k in range(count):
        route.sides[route.nodes[k]] = 0


@routine
def round_cycle(forest: Forest, amounts: np.ndarray, start: int) -> float:
    """What `start` sends up, if the nodes of its cycle have these amounts to send."""
    node, total, growth = start, 0.0, 1.0
    while True:
        total, growth, node = total * forest.ratio[node], growth * forest.ratio[node], signed(forest.parent[node])
        total += amounts[node]
        if node == start:
            return total / (1 - growth)


@helper
def _set_of(sets: np.ndarray, level: np.ndarray, node: int) -> tuple[int, float]:
    """Gives the node's set, and the logarithm of the gain from the node to the set's leader."""
    total = 0.0
    while sets[0, node] != node:
        node, total = sets[0, node], total + level[node]
    return node, total


@kernel
def _choose(columns: Columns, arcs: np.ndarray, sets: np.ndarray, level: np.ndarray, is_kept: np.ndarray) -> None:
    """Kruskal's method. By node, `sets` holds a leader, a size, and whether the set has a cycle."""
    for k in range(arcs.size):
        one, at_tail = _set_of(sets, level, signed(columns.tail[arcs[k]]))
        other, at_head = _set_of(sets, level, signed(columns.head[arcs[k]]))
        if sets[2, one] and sets[2, other]:
            continue
        growth = np.log(columns.gain[arcs[k]]) + at_head - at_tail
        is_kept[k] = one != other or abs(growth) > LEAST_CYCLE
        if one == other:
            sets[2, one] = is_kept[k]
            continue
        if sets[1, one] > sets[1, other]:
            one, other, growth = other, one, -growth
        sets[0, one], level[one] = other, growth
        sets[1, other] += sets[1, one]
        sets[2, other] |= sets[2, one]


@kernel
def _orient(columns: Columns, arcs: np.ndarray, sums: np.ndarray, forest: Forest) -> None:
    """Peels the leaves, and then follows the cycles. A node's last arc is the exclusive or of those it has left."""
    degree, last = sums[0], sums[1]
    for arc in arcs:
        for end in (columns.tail[arc], columns.head[arc]):
            degree[end], last[end] = degree[end] + 1, last[end] ^ arc
    for start in range(degree.size):
        node = start
        while degree[node] == 1:
            arc, degree[node] = last[node], 0
            attach(columns, forest, node, arc)
            node = signed(forest.parent[node])
            degree[node], last[node] = degree[node] - 1, last[node] ^ arc
    for arc in arcs:
        start = node = signed(columns.tail[arc])
        if degree[node] == 2 and degree[columns.head[arc]] == 2:
            while degree[node]:
                attach(columns, forest, node, arc)
                degree[node], node = 0, signed(forest.parent[node])
                arc ^= last[node]
            turn_to_shrink(columns, forest, start)
    for node in range(degree.size):
        if forest.parent[node] == NONE:
            attach(columns, forest, node, columns.tail.size - degree.size + node)
