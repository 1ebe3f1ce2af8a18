"""A flow with gains, periods, products or scenarios, as paths and cycles.

Source: Goldberg, Plotkin and Tardos, "Combinatorial Algorithms for the Generalized Circulation Problem".

Invariant: what is left of the flow is not negative, and `excess` is what it ships from each node. Each route empties an
arc or a node. The cycles go first. One that gains or loses leaves that amount at its first node, where paths then start
or end.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from simdflow.analysis import noise_share
from simdflow.analysis.plans import Plan


class Route(NamedTuple):
    """A path or a cycle. `amount` leaves its first node, and `delivered` reaches its last."""

    nodes: np.ndarray
    arcs: np.ndarray
    amount: float
    signs: np.ndarray
    delivered: float
    periods: np.ndarray
    """By arc, the period of the flow on it. Between arcs the goods may wait as stock."""
    row: int
    """The product or the scenario."""


def routes(plan: Plan, origin: int, to: int) -> list[Route]:
    """List the paths and then the cycles, largest first. An `origin` or a `to` that is not -1 picks some paths."""
    nodes, arcs, count = plan.problem.num_nodes, plan.problem.num_arcs, plan.shape[1]
    own, stores = np.arange(count)[:, None] * nodes, np.arange(count * nodes)
    ends = np.c_[
        [(own + plan.tail).ravel(), (plan.arrival * nodes + plan.head).ravel()],
        [stores, (stores + nodes) % stores.size],
    ]
    kept = plan.by_node(plan.layout.of_periods("retention")).copy()
    kept[:, -1] *= plan.layout.periods.cyclic
    found = []
    for row in range(plan.shape[0]):
        flow, gain = (
            np.r_[one[row].ravel(), two[row].ravel()] for one, two in ((plan.flow, plan.stock), (plan.gain, kept))
        )
        is_back = (flow < 0) & (gain > 0)
        tail, head = np.where(is_back, ends[::-1], ends)
        sent, gain = np.where(is_back, -flow * gain, flow), np.where(is_back, 1 / np.where(is_back, gain, 1), gain)
        noise = max(noise_share(plan.solution), 1e-14) * sent.max(initial=0)
        for is_cycle, walk, amount, delivered in _Flow(tail, head, sent, gain, noise, stores.size).take_apart():
            steps = np.array([arc for arc in walk if arc < count * arcs], int)
            if not steps.size:  # This is only stock.
                continue
            visited = np.append(tail[steps], head[steps[-1]]) % nodes
            is_picked = origin in (-1, visited[0]) and to in (-1, visited[-1]) and not is_cycle
            if is_picked or origin == to == -1:
                signs = np.where(is_back[steps], -1, 1)
                found.append((is_cycle, Route(visited, steps % arcs, amount, signs, delivered, steps // arcs, row)))
    return [route for _, route in sorted(found, key=lambda pair: (pair[0], -pair[1].amount))]


class _Flow:
    """What is left of one commodity's flow. Amounts up to `noise` count as none."""

    def __init__(self, tail: Any, head: Any, sent: np.ndarray, gain: np.ndarray, noise: float, nodes: int) -> None:
        used = np.flatnonzero(sent > noise)
        self.noise = noise
        self.tail, self.head, self.left, self.gain = (
            dict(zip(used.tolist(), values[used].tolist(), strict=True)) for values in (tail, head, sent, gain)
        )
        self.out: list[list[int]] = [[] for _ in range(nodes)]
        for arc, node in self.tail.items():
            self.out[node].append(arc)
        self.excess = np.bincount(tail[used], sent[used], nodes) - np.bincount(head[used], (sent * gain)[used], nodes)

    def take_apart(self) -> Iterator[tuple[bool, list[int], float, float]]:
        """Yield for each route whether it is a cycle, its arcs, and what it sends and delivers."""
        yield from self._cycles()
        for start in np.flatnonzero(self.excess > self.noise).tolist():
            while self.excess[start] > self.noise and (walk := self._path_from(start)):
                end = self.head[walk[-1]]
                room = -self.excess[end] if self.excess[end] < -self.noise else np.inf
                yield False, walk, *self._take(walk, self.excess[start], room)

    def _next(self, out: list[int]) -> int | None:
        while out and self.left[out[-1]] <= self.noise:
            out.pop()
        return out[-1] if out else None

    def _path_from(self, node: int) -> list[int]:
        """Walk to a demand, or through an arc that loses all."""
        walk: list[int] = []
        while (arc := self._next(self.out[node])) is not None:
            walk.append(arc)
            node = self.head[arc]
            if self.excess[node] < -self.noise or not self.gain[arc]:
                break
        return walk

    def _cycles(self) -> Iterator[tuple[bool, list[int], float, float]]:
        """Search depth first. An arc is dropped from the search once no cycle lies beyond it."""
        out = [[arc for arc in arcs if self.gain[arc]] for arcs in self.out]
        for node in range(len(out)):
            walk: list[int] = []
            depths = {node: 0}
            while (arc := self._next(out[node])) is not None or walk:
                if arc is None:
                    del depths[node]
                    node = self.tail[walk.pop()]
                    out[node].pop()
                    continue
                walk.append(arc)
                node = self.head[arc]
                if (depth := depths.setdefault(node, len(walk))) < len(walk):
                    cycle, walk = walk[depth:], walk[:depth]
                    for passed in cycle[:-1]:
                        del depths[self.head[passed]]
                    yield True, cycle, *self._take(cycle, np.inf, np.inf)

    def _take(self, walk: list[int], most: float, room: float) -> tuple[float, float]:
        """Send as much as the arcs, the supply and the demand allow. Return that, and what arrives."""
        *shares, last = np.cumprod([1.0, *(self.gain[arc] for arc in walk)]).tolist()
        amount = min(
            most,
            room / last if last else np.inf,
            *(self.left[arc] / one for arc, one in zip(walk, shares, strict=True)),
        )
        for arc, share in zip(walk, shares, strict=True):
            self.left[arc] -= amount * share
        self.excess[self.tail[walk[0]]] -= amount
        self.excess[self.head[walk[-1]]] += amount * last
        return float(amount), float(amount * last)
