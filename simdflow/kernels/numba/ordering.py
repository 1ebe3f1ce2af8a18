"""An order of elimination that keeps a Cholesky factor sparse, by approximate minimum degree.

Source: Amestoy, Davis and Duff, "An Approximate Minimum Degree Ordering Algorithm".

Invariant: the graph that is left is held without its fill. Each pivot becomes a clique, and a node lists its cliques
and then its other neighbours. So no list of a node grows. Nodes with the same list merge, and are eliminated together.

SciPy's minimum degree ordering cannot be told to give up, and takes many seconds on a graph whose factor is dense. This
one counts its work and the factor's, so it can be tried on any network.
"""

from typing import NamedTuple

import numpy as np

from simdflow.kernels.numba.compiling import helper, kernel, routine, unsigned

NONE = -1
HUB = 8
"""A node with more neighbours than this times the root of the number of nodes goes last, and is never looked at."""
EFFORT = 48
"""The entries of lists that may be read, for each end and node. Maps and plans over time take 5 to 25."""
LEAST_EFFORT = 1 << 20

VERTEX = np.dtype(
    [
        ("start", "i8"),
        ("length", "i4"),
        ("cliques", "i4"),  # how many of a node's entries are cliques
        ("weight", "i4"),  # how many nodes it stands for: 0 once it is eliminated or merged
        ("degree", "i4"),  # of a clique, the weight of its nodes: 0 once a later one has absorbed it
        ("outside", "i4"),  # of a clique, the weight of its nodes that are not in the newest clique
        ("seen", "i4"),  # the last pivot that touched it
        ("before", "i4"),
        ("after", "i4"),  # its neighbours in the list of its degree, or `after` in the list of its hash
        ("follower", "i4"),
        ("last", "i4"),  # the nodes that it stands for are a chain of followers, from itself to `last`
    ],
    align=True,
)


class Graph(NamedTuple):
    vertices: np.ndarray
    entries: np.ndarray
    """All the lists. Those of the cliques follow those of the nodes."""
    by_degree: np.ndarray
    by_hash: np.ndarray
    marks: np.ndarray


def minimum_degree(first: np.ndarray, other: np.ndarray, most_work: float) -> np.ndarray | None:
    """Return the nodes in order, or None once it is clear that a factor would take more than `most_work` products.

    The neighbours of node i are `other[first[i]:first[i + 1]]`. They may repeat.
    """
    nodes = first.size - 1
    by_degree, by_hash = np.full((2, nodes + 1), NONE, np.int32)
    most_effort = max(EFFORT * (other.size + nodes), min(most_work / 16, 1 << 25), LEAST_EFFORT)
    # Few of these entries are ever touched, so they take no memory.
    entries = np.empty(int(min(5 * other.size + 8 * nodes, 1 << 28)) + other.size + LEAST_EFFORT, np.int32)
    graph = Graph(np.zeros(nodes, VERTEX), entries, by_degree, by_hash, np.full(nodes, NONE, np.int64))
    order = np.empty(nodes, np.int32)
    return order if _eliminate(first, other, graph, order, most_work, most_effort) else None


@helper
def _file(graph: Graph, node: int) -> None:
    own = graph.vertices[np.uint32(node)]
    own.before, own.after = NONE, graph.by_degree[np.uint32(own.degree)]
    if own.after != NONE:
        graph.vertices[np.uint32(own.after)].before = node
    graph.by_degree[np.uint32(own.degree)] = node


@helper
def _unfile(graph: Graph, node: int) -> None:
    own = graph.vertices[np.uint32(node)]
    if own.after != NONE:
        graph.vertices[np.uint32(own.after)].before = own.before
    if own.before != NONE:
        graph.vertices[np.uint32(own.before)].after = own.after
    else:
        graph.by_degree[np.uint32(own.degree)] = own.after


@helper
def _follow(vertices: np.ndarray, leader: int, node: int) -> None:
    """Have a node eliminated right after another, which stands for it from now on."""
    own, merged = vertices[np.uint32(leader)], vertices[np.uint32(node)]
    vertices[np.uint32(own.last)].follower = node
    own.last = merged.last
    merged.weight = merged.degree = 0


@routine
def _load(first: np.ndarray, other: np.ndarray, graph: Graph, order: np.ndarray) -> tuple[int, int]:
    """List each node's distinct neighbours, and put the hubs last. Return the entries used, and the other nodes."""
    vertices, entries, _, _, marks = graph
    used, left, most = 0, order.size, max(16, HUB * order.size**0.5)
    for node in range(order.size):
        own = vertices[node]
        own.start, own.seen, own.follower, own.last = used, NONE, NONE, node
        marks[node] = node
        for end in range(first[node], first[node + 1]):
            neighbour = np.uint32(other[np.uint64(end)])
            entries[np.uint64(used)] = neighbour
            used += marks[neighbour] != node
            marks[neighbour] = node
        if used - own.start > most:
            used, left = own.start, left - 1
            order[left] = node
        else:
            own.length = own.degree = used - own.start
            own.weight = 1
    for node in range(order.size - 1, -1, -1):
        if vertices[node].weight:
            _file(graph, node)
    return used, left


@helper
def _gather(graph: Graph, pivot: int, used: int) -> int:
    """List the pivot's clique from this entry on. It absorbs the pivot's older cliques. Return the list's end."""
    vertices, entries = graph.vertices, graph.entries
    own = vertices[np.uint32(pivot)]
    for k in range(own.cliques + 1):
        start, stop = own.start + own.cliques, own.start + own.length
        if k < own.cliques:
            clique = vertices[np.uint32(entries[np.uint64(own.start + k)])]
            start, stop = clique.start, clique.start + (clique.length if clique.degree else 0)
            clique.degree = 0
        for at in range(np.uint64(start), np.uint64(stop)):
            node = np.uint32(entries[at])
            if vertices[node].weight and vertices[node].seen != pivot:
                vertices[node].seen = pivot
                _unfile(graph, node)
                entries[np.uint64(used)] = node
                used += 1
    return used


@helper
def _weigh_cliques(graph: Graph, pivot: int, start: int, stop: int) -> None:
    """Find how much of each older clique that meets the pivot's lies outside it."""
    vertices, entries = graph.vertices, graph.entries
    for at in range(np.uint64(start), np.uint64(stop)):
        own = vertices[np.uint32(entries[at])]
        for k in range(np.uint64(own.start), np.uint64(own.start + own.cliques)):
            clique = vertices[np.uint32(entries[k])]
            clique.outside = (clique.outside if clique.last == pivot else clique.degree) - own.weight
            clique.last = pivot  # A clique has no use for its chain.


@helper
def _prune(graph: Graph, pivot: int, node: int) -> tuple[int, int]:
    """Replace all that the pivot's clique covers in a node's list. Return the weight beyond it, and a hash."""
    vertices, entries = graph.vertices, graph.entries
    own = vertices[np.uint32(node)]
    kept, beyond, total = own.start, 0, 0
    for at in range(np.uint64(own.start), np.uint64(own.start + own.cliques)):
        clique = vertices[np.uint32(entries[at])]
        if clique.degree and clique.outside:
            entries[np.uint64(kept)] = entries[at]
            kept, beyond, total = kept + 1, beyond + clique.outside, total + entries[at]
        else:
            clique.degree = 0
    middle = kept
    for at in range(np.uint64(own.start + own.cliques), np.uint64(own.start + own.length)):
        neighbour = vertices[np.uint32(entries[at])]
        if neighbour.weight and neighbour.seen != pivot:
            entries[np.uint64(kept)] = entries[at]
            kept, beyond, total = kept + 1, beyond + neighbour.weight, total + entries[at]
    # The list has lost the pivot, or one of its cliques, so there is room for the new one.
    entries[np.uint64(kept)] = entries[np.uint64(middle)]
    entries[np.uint64(middle)] = pivot
    own.cliques, own.length = middle + 1 - own.start, kept + 1 - own.start
    return beyond, total


@helper
def _merge_twins(graph: Graph, node: int, stamp: int) -> int:
    """Merge the nodes with equal lists, in the chain of one hash. Return the last stamp that marked a list."""
    vertices, entries, _, _, marks = graph
    while node != NONE:
        own = vertices[np.uint32(node)]
        twin = own.after if own.weight else NONE
        stamp += 1
        for at in range(np.uint64(own.start), np.uint64(own.start + (own.length if twin != NONE else 0))):
            marks[np.uint32(entries[at])] = stamp
        while twin != NONE:
            other = vertices[np.uint32(twin)]
            at, stop = other.start, other.start + other.length
            if other.weight and other.length == own.length:
                while at < stop and marks[np.uint32(entries[np.uint64(at)])] == stamp:
                    at += 1
            if at == stop:
                own.weight += other.weight
                _follow(vertices, node, twin)
            twin = other.after
        node = own.after
    return stamp


@kernel
def _eliminate(
    first: np.ndarray, other: np.ndarray, graph: Graph, order: np.ndarray, most_work: float, most_effort: float
) -> bool:
    """Fill in the order, unless the factor's work or the search's own effort falls behind its allowance."""
    vertices, entries, by_degree, by_hash, _ = graph
    used, count = _load(first, other, graph, order)
    done, least, effort, work, stamp = 0, 0, 0, 0.0, order.size
    while done < count:
        while by_degree[least] == NONE:
            least += 1
        pivot = by_degree[least]
        own = vertices[np.uint32(pivot)]
        is_behind = effort > most_effort * (done / count + 1 / 64)
        if is_behind or work + (count - done) * float(least) ** 2 / 8 > most_work or used + count > entries.size:
            return False
        _unfile(graph, pivot)
        own.weight = 0
        start, stop = used, _gather(graph, pivot, used)
        _weigh_cliques(graph, pivot, start, stop)
        size, buckets = 0, min(2 * (stop - start), by_hash.size)
        for at in range(np.uint64(start), np.uint64(stop)):
            node = entries[at]
            member = vertices[np.uint32(node)]
            effort += 4 + 2 * member.length
            beyond, total = _prune(graph, pivot, node)
            if beyond:
                bucket = unsigned(total) % unsigned(buckets)
                member.degree, member.after, by_hash[bucket] = min(member.degree, beyond), by_hash[bucket], node
                size += member.weight
            else:  # Its elimination adds no fill.
                _follow(vertices, pivot, node)
        for chain in range(buckets):
            stamp, by_hash[chain] = _merge_twins(graph, by_hash[chain], stamp), NONE

        node, earlier = pivot, done
        while node != NONE:
            order[done], done, node = node, done + 1, vertices[np.uint32(node)].follower
        work += (done - earlier) * (size + (done - earlier) / 2) ** 2 / 2
        for at in range(np.uint64(start), np.uint64(stop)):
            member = vertices[np.uint32(entries[at])]
            if member.weight:
                member.degree = min(member.degree + size, count - done) - member.weight
                _file(graph, entries[at])
                least = min(least, member.degree)
                entries[np.uint64(used)], used = entries[at], used + 1
        own.start, own.length, own.degree, own.last = start, used - start, size, NONE
    return True
