"""The primal simplex method for linear costs with gains, in floats.

Source: Bertsekas, Castañón, Eckstein and Zenios, "Parallel Computing in Network Optimization", sections 2.1.1 and
3.2.1. Invariant: the flow is within its bounds, and artificial loops take whatever surplus is left.

It works in rounds, each from flows and prices found afresh, until one needs no pivot. An artificial loop costs its
node's first price plus a penalty, so a good start stays good. The penalty grows while they carry flow, and in the end
is the only cost: then the prices are the ray that shows that no flow is feasible.
"""

import math
from collections.abc import Callable

import numpy as np

from simdflow.answers import Answer
from simdflow.arrays import highest
from simdflow.big_m import IDLE_COST_WITH_GAINS
from simdflow.kernels import backend, effort
from simdflow.kernels.contents import largest
from simdflow.methods.bulk.common.scales import typical_size
from simdflow.methods.protocol import Hint
from simdflow.methods.serial.gains import pivoting, quasi_trees
from simdflow.methods.serial.gains.pivoting import BETWEEN, ENDLESS, KEPT, NOISE, PAUSED, STILL, Flows
from simdflow.methods.serial.gains.quasi_trees import Columns, Route
from simdflow.methods.watch import Chunks, Watch
from simdflow.models.network import Network
from simdflow.models.precision import Precision

MOST_ROUNDS = 60
COLD_PENALTIES = (1e3, 1e6)  # times the typical cost
WARM_PENALTIES = (1e-2, 1, *COLD_PENALTIES)
ROUND_OFF = 1e-4
FARTHEST = 1e6  # times the largest amount: no arc goes further just to reach a vertex
WORK_A_STEP, WORK_AN_ARC = 4.5, 3.0  # counted for a race


class Simplex:
    """The simplex method on a full network of float64, with gains and no ranges."""

    def __init__(
        self, network: Network, precision: Precision, hint: Hint, watch: Watch, block_size: int | None = None
    ) -> None:
        self.noise = max(NOISE, 0.75 * precision.gain_rounding)
        nodes, self.real = network.supply.size, network.tail.size
        self.watch, self.supply, self.cost = watch, network.supply.copy(), network.cost
        self.block = min(block_size or max(math.isqrt(self.real) // 2, 16), self.real + nodes)
        self.typical = float(typical_size(backend("numpy"), network.cost)) or 1.0
        self.is_warm, zeros = hint.prices is not None, np.zeros(nodes)
        self.guess = hint.prices if self.is_warm else zeros
        flow, arcs = _first_basis(network, hint)
        self.columns = Columns.of(network.tail, network.head, network.gain, nodes)
        self.forest = quasi_trees.grown(self.columns, nodes, arcs)
        amounts = (np.concatenate([values, zeros]) for values in (network.lower, network.upper, flow))
        self.flows = Flows._make([*amounts, np.zeros(self.real + nodes, np.int8), np.zeros(self.real + nodes)])
        self.route, self.order, self.marks = Route.blank(nodes), np.empty(nodes + 1, np.int32), np.zeros(2, np.int64)

    def solve(self, is_ray: Callable[[np.ndarray], bool], to_vertex: bool = True) -> Chunks[Answer]:
        """`is_ray` tells a proof of infeasibility from rounding."""
        flow, direction, prices = self.flows.flow[: self.real], np.zeros(self.real), self.forest.prices
        penalties, ceiling = (
            list(WARM_PENALTIES if self.is_warm else COLD_PENALTIES),
            IDLE_COST_WITH_GAINS * self.typical,
        )
        for _ in range(MOST_ROUNDS):
            lack, cost = self._fitted(), self.cost.clip(-ceiling, ceiling)
            seeks_flow = lack.any() and (not penalties or direction.any())
            if direction.any() and not seeks_flow:
                break
            if seeks_flow:
                outcome, pivots = yield from self._round(0.0, 0.0, 1.0, lack)
            else:
                outcome, pivots = yield from self._round(
                    cost, self.guess, penalties.pop(0) * self.typical if lack.any() else 0, lack
                )
            if outcome == PAUSED:
                break
            if outcome == ENDLESS:
                direction[:] = self._taken_direction()
                if direction[cost != self.cost].any():
                    direction[:], ceiling = 0, ceiling * IDLE_COST_WITH_GAINS
            elif seeks_flow and not pivots:
                if is_ray(ray := prices / highest(abs(prices))):
                    return Answer(flow, 0 * prices, ray, 0 * direction)
                is_round_off = abs(lack) < ROUND_OFF * highest(abs(lack))  # they may spoil the ray of a true shortage
                forgiven = np.where(is_round_off, lack, 0) if lack[is_round_off].any() else lack
                self.supply -= forgiven
                lack -= forgiven
            elif not (pivots or lack.any()):
                cheapest = np.where(cost > 0, self.flows.lower[: self.real], self.flows.upper[: self.real])
                if (is_used := (cost != self.cost) & (flow != cheapest)).any():
                    ceiling = max(ceiling * IDLE_COST_WITH_GAINS, abs(self.cost[is_used]).min())
                elif not (to_vertex and (yield from self._leaves_no_arc_between())):
                    break
        flow = flow.clip(self.flows.lower[: self.real], self.flows.upper[: self.real])
        return Answer(flow, prices, np.zeros(prices.size), direction)

    def _fitted(self) -> np.ndarray:
        """The flows on the artificial loops."""
        pivoting.fit(self.columns, self.forest, self.flows, np.stack([self.supply, abs(self.supply)]), self.order)
        return self.flows.flow[self.real :]

    def _taken_direction(self) -> np.ndarray:
        """Fitted afresh: round a cycle whose gain is near 1, a pivot's two sides cancel to few digits."""
        way, forest = self.flows.direction, quasi_trees.Forest._make(array.copy() for array in self.forest)
        cone = Flows(np.where(way < 0, -np.inf, 0), np.where(way > 0, np.inf, 0), way.copy(), 0 * self.flows.state, way)
        pivoting.fit(self.columns, forest, cone, np.zeros((2, self.supply.size)), self.order)
        way[:] = 0
        return cone.flow[: self.real]

    def _round(
        self, cost: np.ndarray | float, guess: np.ndarray | float, penalty: float, lack: np.ndarray
    ) -> Chunks[tuple[int, int]]:
        flows, real, sign, residual_cap = self.flows, self.real, np.where(lack < 0, -1, 1), 2 * abs(lack).sum()
        self.columns.cost[:real], self.columns.cost[real:] = cost, guess + sign * penalty
        flows.lower[real:], flows.upper[real:] = np.minimum(sign * residual_cap, 0), np.maximum(sign * residual_cap, 0)
        flows.state[real:] = np.where((lack == 0) | (self.forest.arc >= real), STILL, BETWEEN)
        quasi_trees.reprice_all(self.columns, self.forest, self.order)
        return (yield from self._pivots(np.inf))

    def _leaves_no_arc_between(self) -> Chunks[bool]:
        """Pivots until no arc outside the basis lies strictly between its bounds. Says whether that took any pivot."""
        flows = self.flows
        if not (flows.state == BETWEEN).any():
            return False
        return (yield from self._pivots(FARTHEST * max(largest(flows.flow), largest(self.supply), 1)))[1] > 0

    def _pivots(self, longest: float) -> Chunks[tuple[int, int]]:
        """Until there is none to make. PAUSED means that a limit was reached, or that they would never end."""
        arrays = self.columns, self.forest, self.route, self.flows, np.empty(KEPT, np.int64), self.marks
        outcome, total, flow = PAUSED, 0, self.flows.flow
        while outcome == PAUSED and (most := (yield 100 * flow.size + 1000 - total)):
            outcome, pivots, steps = pivoting.pivots(*arrays, self.block, most, longest, self.noise)
            effort.spend(WORK_A_STEP * steps + WORK_AN_ARC * flow.size)
            total, self.watch.iterations = total + pivots, self.watch.iterations + pivots
            if pivots:
                residual = highest(abs(flow[self.real :])) / (highest(abs(self.supply)) or 1)
                self.watch.record((self.cost * flow[: self.real]).sum(), -np.inf, residual)
        return outcome, total


def _first_basis(network: Network, hint: Hint) -> tuple[np.ndarray, np.ndarray]:
    """A flow, and the arcs to try: those well inside their bounds, and then those that the prices nearly balance."""
    lower, upper, idle = network.lower, network.upper, np.clip(0, network.lower, network.upper)
    if hint.prices is None:
        return idle, np.empty(0, np.int64)
    minus_reduced = network.tension(hint.prices) - network.cost
    flow = hint.flow
    if flow is None:
        bound = np.where(minus_reduced > 0, upper, lower)
        flow = np.where(np.abs(bound) <= FARTHEST * highest(abs(network.supply)), bound, idle)
    residual_cap = np.minimum(flow - lower, upper - flow)
    rank, count = (
        np.where(residual_cap > 0, -residual_cap, np.where(lower < upper, abs(minus_reduced), np.inf)),
        3 * network.supply.size,
    )
    arcs = np.argpartition(rank, count)[:count] if count < rank.size else np.arange(rank.size)
    arcs = arcs[rank[arcs] < np.inf]
    return flow, arcs[np.lexsort((arcs, rank[arcs]))]
