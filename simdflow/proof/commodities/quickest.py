"""The checker's own quickest paths on the host: Bellman and Ford's method, with several origins in one vector."""

import numpy as np

from simdflow.kernels.numba.compiling import kernel
from simdflow.kernels.numba.threads import spread
from simdflow.models.stacked import Roads

LANES = 16


def times_from(roads: Roads, time: np.ndarray, origins: np.ndarray, width: int) -> np.ndarray:
    """Find the quickest time from each origin to each of the first `width` nodes. With no road it is infinite."""
    order = np.argsort(roads.tail, kind="stable")
    found = np.empty((origins.size, width))
    first = np.searchsorted(roads.tail[order], np.arange(roads.nodes + 1))
    links = first.astype(np.uint32), roads.head[order].astype(np.uint32), time[order], roads.first_through

    def run(start: int, stop: int) -> None:
        scratch = (
            np.empty((roads.nodes, LANES)),
            np.empty(LANES),
            np.empty(roads.nodes + 1, np.uint32),
            np.zeros(roads.nodes, bool),
        )
        for low in range(start * LANES, stop * LANES, LANES):
            _label(*links, origins[low : low + LANES], *scratch, found[low : low + LANES])

    spread(run, -(-origins.size // LANES), 2000 // (time.size + 1) + 1)
    return found


@kernel
def _label(
    first: np.ndarray, head: np.ndarray, time: np.ndarray, first_through: int, origins: np.ndarray,
    label: np.ndarray, own: np.ndarray, queue: np.ndarray, is_queued: np.ndarray, found: np.ndarray,
) -> None:  # fmt: skip
    label[:] = np.inf
    for lane, origin in enumerate(origins):
        label[origin, lane], queue[lane], is_queued[origin] = 0, origin, True
    front = 0
    back = origins.size
    while front != back:
        node = queue[front]
        front = front + 1 if front + 1 < queue.size else 0
        is_queued[node] = False
        for lane in range(LANES):
            own[lane] = label[node, lane]
        if node < first_through:
            for lane, origin in enumerate(origins):
                own[lane] = 0 if origin == node else np.inf
        for link in range(first[node], first[node + 1]):
            other = label[head[link]]
            falls = 0
            for lane in range(other.size):
                arrival = own[lane] + time[link]
                falls += arrival < other[lane]
                other[lane] = arrival if arrival < other[lane] else other[lane]
            if falls and head[link] >= first_through and not is_queued[head[link]]:
                queue[back] = head[link]
                is_queued[head[link]] = True
                back = back + 1 if back + 1 < queue.size else 0
    for node in range(found.shape[1]):
        for lane in range(origins.size):
            found[lane, node] = label[node, lane]


def balances(roads: Roads, flow: np.ndarray) -> tuple[bool, np.ndarray, np.ndarray, np.ndarray]:
    """Tell whether each flow is allowed. Also return, by origin and node, the supply, its rest and the throughput."""
    supply, throughput = np.zeros((2, len(flow), roads.nodes))
    supply[:, : roads.trips.shape[1]] -= roads.trips
    supply[np.arange(len(flow)), roads.origins] += roads.trips.sum(axis=1)
    links = roads.tail.astype(np.uint32), roads.head.astype(np.uint32), roads.first_through
    is_allowed = _ship(*links, roads.origins, flow, surplus := supply.copy(), throughput)
    return is_allowed, supply, surplus, throughput


@kernel
def _ship(
    tail: np.ndarray,
    head: np.ndarray,
    first_through: int,
    origins: np.ndarray,
    flow: np.ndarray,
    surplus: np.ndarray,
    throughput: np.ndarray,
) -> bool:
    is_allowed = True
    for k, origin in enumerate(origins):
        for link in range(tail.size):
            amount = flow[k, link]
            if amount == 0:
                continue
            surplus[k, tail[link]] -= amount
            surplus[k, head[link]] += amount
            throughput[k, tail[link]] += amount
            throughput[k, head[link]] += amount
            is_allowed &= 0 < amount < np.inf and (tail[link] >= first_through or tail[link] == origin)
    return is_allowed
