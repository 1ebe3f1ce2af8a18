"""A first basis for the parts of a network that are trees, where the supplies alone decide the flow.

A node with one neighbour must send it all its surplus, by the cheapest of their arcs. It is then peeled off, which
may leave that neighbour with one. Pivots would take a time that grows as the square of a long path.
"""

from typing import NamedTuple

import numpy as np

from simdflow.kernels.numba.compiling import helper, kernel
from simdflow.methods.serial.flow.basis import ARTIFICIAL
from simdflow.methods.serial.flow.residual import OPEN, IntegerNetwork

MOST_ARCS = 4  # for each node; a denser network is not looked at
LEAST_SHARE = 0.9


class Branches(NamedTuple):
    order: np.ndarray
    """The nodes, each before the neighbour that it was peeled from. The first `peeled` of them were."""
    peeled: int


def peeled(tail: np.ndarray, head: np.ndarray, nodes: int) -> Branches | None:
    """Peels the leaves off in turn. Gives None unless nearly all the nodes can be peeled."""
    if tail.size > MOST_ARCS * nodes:
        return None
    order, is_peeled = np.empty(nodes, np.int64), np.zeros(nodes, bool)
    ends = tail.astype(np.uint32, copy=False), head.astype(np.uint32, copy=False)
    count = _peel(*ends, np.zeros((nodes, 3), np.int64), order, is_peeled)
    order[count:] = np.flatnonzero(~is_peeled)
    return Branches(order, count) if count >= LEAST_SHARE * nodes else None


def route(
    network: IntegerNetwork, branches: Branches, flow: np.ndarray, surplus: np.ndarray, parent_arc: np.ndarray
) -> None:
    """Sends each peeled node's surplus on, as far as it fits, and sets the node's arc in the basis."""
    rank = np.empty_like(branches.order)
    rank[branches.order] = np.arange(rank.size)
    owner = np.minimum(rank[network.tail], rank[network.head])
    arcs = np.flatnonzero((owner < branches.peeled) & (network.tail != network.head))
    sign = np.where(rank[network.tail[arcs]] == owner[arcs], 1, -1)
    by_cost = np.lexsort((sign * network.cost[arcs], owner[arcs]))
    first = np.searchsorted(owner[arcs[by_cost]], np.arange(branches.peeled + 1))
    _route(network, branches.order, first, arcs[by_cost], sign[by_cost], flow, surplus, parent_arc)


@helper
def _count(sums: np.ndarray, node: int, other: int, arcs: int) -> None:
    sums[node, 0] += arcs
    sums[node, 1] += arcs * other
    sums[node, 2] += arcs * other * other


@kernel
def _peel(tail: np.ndarray, head: np.ndarray, sums: np.ndarray, order: np.ndarray, is_peeled: np.ndarray) -> int:
    """A node's neighbours are all one if the sums of their ids and of their squares show no variance."""
    for arc in range(np.uint64(tail.size)):
        _count(sums, tail[arc], np.int64(head[arc]), tail[arc] != head[arc])
        _count(sums, head[arc], np.int64(tail[arc]), tail[arc] != head[arc])
    count = 0
    for start in range(order.size):
        node = start
        while not is_peeled[node]:
            arcs = sums[node, 0]
            other = sums[node, 1] // arcs if arcs else node
            if sums[node, 1] != arcs * other or sums[node, 2] != arcs * other * other:
                break
            order[count], is_peeled[node], count = node, True, count + 1
            _count(sums, other, node, -arcs)
            node = other
    return count


@helper
def _move(network: IntegerNetwork, flow: np.ndarray, surplus: np.ndarray, arc: int, wanted: int) -> None:
    change = min(max(wanted, network.lower[arc]), network.upper[arc]) - flow[arc]
    flow[arc] += change
    surplus[network.tail[arc]] -= change
    surplus[network.head[arc]] += change


@kernel
def _route(
    network: IntegerNetwork, order: np.ndarray, first: np.ndarray, arcs: np.ndarray, sign: np.ndarray,
    flow: np.ndarray, surplus: np.ndarray, parent_arc: np.ndarray,
) -> None:  # fmt: skip
    """Each node's arcs come cheapest first, for flow away from it. `sign` is 1 where they point that way."""
    for rank in range(first.size - 1):
        node = order[rank]
        for arc in arcs[first[rank] : first[rank + 1]]:
            best = network.upper[arc] if network.cost[arc] < 0 else network.lower[arc]
            _move(network, flow, surplus, arc, best if abs(best) < OPEN else flow[arc])
        for step in range(first[rank + 1] - first[rank]):
            k = first[rank] + step if surplus[node] > 0 else first[rank + 1] - 1 - step
            _move(network, flow, surplus, arcs[k], flow[arcs[k]] + sign[k] * surplus[node])
        parent_arc[node] = ARTIFICIAL
        for k in range(first[rank + 1] - 1, first[rank] - 1, -1):
            if flow[arcs[k]] != (network.upper if sign[k] > 0 else network.lower)[arcs[k]]:
                parent_arc[node] = arcs[k]
