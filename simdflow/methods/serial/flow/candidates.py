"""Chooses the nodes and arcs of each round of the simplex method, and keeps the whole network's basis."""

from typing import NamedTuple

import numpy as np

from simdflow.kernels.numba.compiling import kernel
from simdflow.kernels.numba.lanes import load_singly
from simdflow.kernels.numba.threads import spread
from simdflow.methods.serial.flow import basis, branches, idle
from simdflow.methods.serial.flow.basis import ARTIFICIAL, Forest, Tree
from simdflow.methods.serial.flow.residual import INFINITE, IntegerNetwork, surplus_of

UNSAMPLED_ARCS = 8192  # a network with no more arcs is taken whole
BUSY_SHARE = 0.4  # if this share of the nodes is busy, none is left idle
WAKING = 1 / 32  # of the nodes in a round, besides half as many as are awake
WIDTH = 4.0  # candidate arcs a node
SAMPLE = 4096
ARCS_A_THREAD = 100_000
AT_LOWER, AT_UPPER, BETWEEN, FIXED = 1, -1, 0, 2


class Part(NamedTuple):
    """Some nodes and arcs, renumbered."""

    nodes: np.ndarray
    arcs: np.ndarray
    network: IntegerNetwork
    flow: np.ndarray
    surplus: np.ndarray
    forest: Forest
    is_in_preorder: bool
    """Whether the nodes are numbered in preorder, as they mostly are. A pivot is then several times quicker."""


class Candidates:
    """The awake nodes are the busy ones, their ancestors, and the idle paths that are most likely to be used next."""

    def __init__(self, network: IntegerNetwork, flow: np.ndarray, guess: np.ndarray | None) -> None:
        nodes = network.supply.size
        self.network, self.flow, self.surplus = network, flow, surplus_of(network, flow)
        self.prices, self.is_warm = np.zeros(nodes, np.int64) if guess is None else guess.copy(), guess is not None
        self.parent_arc, self.side = np.full(nodes, ARTIFICIAL, np.int32), _sides(network, flow)
        self.keys, self.width, self.growth = np.empty(flow.size, np.int64), WIDTH, 1.0
        self.search: idle.Search | None = None
        self.may_idle, self.is_negative = flow.size > UNSAMPLED_ARCS, network.cost < 0

    def first_part(self) -> Part:
        network, nodes = self.network, self.prices.size
        if self.may_idle and not self.is_warm and (trees := branches.peeled(*network[:2], nodes)):
            branches.route(network, trees, self.flow, self.surplus, self.parent_arc)
            self.may_idle, self.keys[:] = False, 0
            return self._part(trees.order[::-1].copy())
        is_awake = self._busy()
        if self.is_warm and self.may_idle:  # the guess's tight arcs stand in for a search
            self._price(~is_awake, np.ones(nodes, bool))
            tight = np.flatnonzero(self.keys <= 0)
            self.parent_arc[network.tail[tight]] = tight
            self._price(is_awake, ~is_awake)
            self._wake_best(is_awake, np.empty(nodes, np.int64), int(np.count_nonzero(is_awake)))
            self.parent_arc[:] = ARTIFICIAL
        self._price(is_awake, is_awake)
        part = self._part(np.flatnonzero(is_awake))
        if not self.is_warm:
            return part
        forest = basis.forest_at(part.network, part.flow, self.prices[part.nodes], not self.surplus.any())
        return part._replace(forest=forest, is_in_preorder=False)

    def take(self, part: Part, tree: Tree) -> None:
        basis.harvest(part.network, tree, part.flow, part.surplus, part.forest)
        self.flow[part.arcs], self.side[part.arcs] = part.flow, _sides(part.network, part.flow)
        self.surplus[part.nodes], self.prices[part.nodes] = part.surplus, tree.prices[:-1] - tree.prices[-1]
        self.parent_arc[part.nodes] = np.append(part.arcs, ARTIFICIAL)[part.forest.parent_arc]

    def next_part(self, last: Part, is_solved: bool) -> Part | None:
        """The next candidate arcs, or None if no arc could enter the basis."""
        network, nodes = self.network, self.prices.size
        if is_solved and last.nodes.size == nodes and last.arcs.size == self.flow.size:
            return None
        self.width *= self.growth if is_solved else 1
        order, is_awake = np.empty(nodes, np.int64), np.zeros(nodes, bool)
        earlier = last.nodes[last.forest.order]
        count = _wake(network, self.parent_arc, earlier[self._busy()[earlier]], is_awake, order, 0, nodes)
        if count < nodes:
            self.search = self.search or idle.Search(network)
            self.search.hang(is_awake, self.prices, self.parent_arc)
            if not self._price(is_awake, np.ones(nodes, bool)) and is_solved:
                return None
            count = self._wake_best(is_awake, order, count)
        can_gain = self._price(is_awake, is_awake)
        return self._part(order[:count]) if can_gain or not is_solved else None

    def _busy(self) -> np.ndarray:
        is_busy = self.surplus != 0
        if self.may_idle:
            arcs = np.flatnonzero((self.side <= BETWEEN) | self.is_negative)
            is_busy[self.network.tail[arcs]] = is_busy[self.network.head[arcs]] = True
            self.may_idle = np.count_nonzero(is_busy) < BUSY_SHARE * is_busy.size
        return is_busy | (not self.may_idle)

    def _wake_best(self, is_awake: np.ndarray, order: np.ndarray, count: int) -> int:
        """Wakes the paths that the best priced arcs lead to, beside the `count` awake nodes. Returns the new count."""
        network, nodes = self.network, is_awake.size
        if not self.may_idle:
            return _wake(network, self.parent_arc, np.arange(nodes), is_awake, order, count, nodes)
        more = count // 2 + int(WAKING * nodes)
        # Until the flow is feasible, prices move too far for an arc that cannot enter now to be worth a place.
        arcs = np.flatnonzero(self.keys < (0 if self.surplus.any() and not self.is_warm else INFINITE))
        arcs = arcs[~is_awake[network.head[arcs]]]
        arcs = arcs[np.argpartition(self.keys[arcs], more // 2)[: more // 2 + 1]] if arcs.size > more else arcs
        heads = network.head[arcs[np.argsort(self.keys[arcs], kind="stable")]].astype(np.int64)
        return _wake(network, self.parent_arc, heads, is_awake, order, count, count + more)

    def _price(self, tails: np.ndarray, heads: np.ndarray) -> bool:
        """Sets the keys of the arcs between the marked nodes. True if any could enter."""
        found: list[bool] = []
        given = self.network, self.side, self.prices, tails, heads, self.keys
        spread(lambda start, stop: found.append(_price(*given, start, stop)), self.keys.size, ARCS_A_THREAD)
        return any(found)

    def _part(self, nodes: np.ndarray) -> Part:
        network, keys, size = self.network, self.keys, self.keys.size
        sample = keys[np.arange(SAMPLE) * 2654435761 % size] if size > UNSAMPLED_ARCS else keys[:0]
        rank = int(self.width * nodes.size * SAMPLE / max(size, 1))
        limit = np.partition(sample, rank)[rank] if 2 * rank < sample.size else INFINITE
        self.growth = 1 if limit == INFINITE else 1.1 if limit > 0 else 2  # or a short list may take endless rounds
        tree_arcs = self.parent_arc[nodes]
        is_taken = keys <= min(limit, INFINITE - 1)
        is_taken[tree_arcs[tree_arcs >= 0]] = True
        arcs = np.flatnonzero(is_taken)

        number = np.empty(self.prices.size, np.uint32)
        number[nodes] = np.arange(nodes.size)
        numbers = [np.empty(arcs.size, array.dtype) for array in network[:-1]]
        forest = Forest(np.arange(nodes.size, dtype=np.int32), np.full(nodes.size, ARTIFICIAL, np.int32))
        own = IntegerNetwork._make([*numbers, network.supply[nodes]])
        part = Part(nodes, np.empty_like(arcs), own, np.empty_like(arcs), self.surplus[nodes], forest, True)
        _copy_part(network, self.flow, arcs, max(3, arcs.size // (nodes.size + 1)), number, keys, part)
        forest.parent_arc[tree_arcs >= 0] = keys[tree_arcs[tree_arcs >= 0]]
        return part


def _sides(network: IntegerNetwork, flow: np.ndarray) -> np.ndarray:
    rises, falls = flow < network.upper, flow > network.lower
    return rises.view(np.int8) - falls + np.int8(FIXED) * ~(rises | falls)


@kernel
def _copy_part(
    network: IntegerNetwork, flow: np.ndarray, arcs: np.ndarray, hands: int, number: np.ndarray, position: np.ndarray,
    part: Part,
) -> None:  # fmt: skip
    """Neighbours in a file often share a node. So the arcs are dealt out, and each block samples the whole network."""
    tail, head, cost, lower, upper, _ = part.network
    hand, card, each, extra = 0, 0, arcs.size // hands, arcs.size % hands
    for arc in arcs:
        k = position[arc] = hand * each + min(hand, extra) + card
        tail[k], head[k], cost[k] = number[network.tail[arc]], number[network.head[arc]], network.cost[arc]
        lower[k], upper[k], part.flow[k], part.arcs[k] = network.lower[arc], network.upper[arc], flow[arc], arc
        hand, card = (hand + 1, card) if hand + 1 < hands else (0, card + 1)


@kernel
def _wake(
    network: IntegerNetwork, parent_arc: np.ndarray, wanted: np.ndarray, is_awake: np.ndarray, order: np.ndarray,
    count: int, most: int,
) -> int:  # fmt: skip
    """Adds these nodes and their ancestors to `order`, each after its parent. Returns its new length."""
    for start in wanted:
        node, earlier = np.int64(start), count
        while not is_awake[node]:
            is_awake[node], order[count], count = True, node, count + 1
            if parent_arc[node] != ARTIFICIAL:
                node ^= np.int64(network.tail[parent_arc[node]] ^ network.head[parent_arc[node]])
        for k in range((count - earlier) // 2):
            order[earlier + k], order[count - 1 - k] = order[count - 1 - k], order[earlier + k]
        if count > most:
            break
    return count


@kernel
def _price(
    network: IntegerNetwork, side: np.ndarray, prices: np.ndarray, tails: np.ndarray, heads: np.ndarray,
    keys: np.ndarray, start: int, stop: int,
) -> bool:  # fmt: skip
    """An arc's key is what it would cost a unit to move it off its bound."""
    load_singly()
    tail, head, cost, least = network.tail, network.head, network.cost, 0
    for arc in range(np.uint64(start), np.uint64(stop)):
        key = min(side[arc] * (cost[arc] + prices[head[arc]] - prices[tail[arc]]), INFINITE - 1)
        key = key if tails[tail[arc]] & heads[head[arc]] & (side[arc] != FIXED) else INFINITE
        least = min(least, key)
        key = -INFINITE if (side[arc] == BETWEEN) & (key == 0) else key
        keys[arc] = key
    return least < 0
