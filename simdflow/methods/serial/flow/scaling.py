"""ε-scaling, for the serial methods that keep ε-complementary slackness.

Source: Bertsekas, Castañón, Eckstein and Zenios, "Parallel Computing in Network Optimization", section 2.1.3.

Invariant: after each phase the flow is feasible, and no end with residual capacity has a reduced cost under -ε. Costs
are multiplied by more than the number of nodes, so at ε = 1 no cycle is negative and the flow is optimal.

Departures:
- A phase works on candidate arcs, whose reduced cost is near 0. It then checks the rest, and goes on with any that
  break the invariant. A cut of the candidates only widens their list. If a phase takes far longer than the last, later
  phases take every arc.
- An end with infinite residual capacity cannot be saturated to start a phase. Prices fall to suit it instead, which
  also finds an unbounded cycle.
- Price refinement: once ε is small, shortest paths look for exact prices. The flow is mostly optimal long
  before ε = 1, and then they end the solve.
"""

import itertools

import numpy as np

from simdflow.answers import INFEASIBLE, LIMIT, OPTIMAL
from simdflow.kernels import effort
from simdflow.kernels.numba.compiling import kernel
from simdflow.kernels.numba.lanes import load_singly
from simdflow.methods.serial.flow.bellman_ford import CONVERGED, OpenEnds, bellman_ford
from simdflow.methods.serial.flow.discharge import Mover, discharge
from simdflow.methods.serial.flow.residual import (
    END,
    GAVE_UP,
    INFINITE,
    OPEN,
    Attempt,
    IntegerAnswer,
    IntegerNetwork,
    Residual,
    surplus_of,
)
from simdflow.methods.watch import Chunks

WIDTH = 4  # of the candidate list, in the last phase's ε
LEAST_WIDTH = 0.05  # as a share of the largest cost
SAMPLE = 4096  # arcs that tell how good a start is
ROUNDS = 8  # of a phase on candidate lists, before it takes every arc
EVERY_ARC = 4 * INFINITE - 1  # a width
WORK_AN_ARC = 12  # counted for a race: for choosing a phase's arcs, and checking the rest


def cost_limit(nodes: int) -> int:
    """A scaled path of 4096 of the costliest arcs must fit. Past that, the method gives up before it overflows."""
    return (1 << 59) // ((nodes + 1) * min(nodes + 1, 4096))


class Scaling:
    def __init__(self, attempt: Attempt, mover: Mover, scale: int | None = None) -> None:
        given = attempt.network
        self.attempt, self.watch, self.scale = attempt, attempt.watch, scale or given.supply.size + 1
        self.mover = mover
        self.network = given._replace(cost=given.cost * self.scale)
        self.top_cost = int(np.abs(self.network.cost).max(initial=0))
        self.flow = attempt.flow.copy()
        self.surplus = surplus_of(given, self.flow)
        self.prices = np.zeros_like(given.supply)
        if attempt.prices is not None and np.abs(attempt.prices).max(initial=0) < OPEN // self.scale:
            self.prices = attempt.prices * self.scale
        self.open = OpenEnds(self.network)
        self.space = np.empty(2 * given.tail.size, END)
        self.candidate_arcs = np.empty(given.tail.size, np.uint32)
        self.candidates_pay, self.last_rises = True, 0
        self.nodes: np.ndarray | None = None
        self.direction: np.ndarray | None = None

    def run(self, factor: int, are_down: tuple[bool, ...] = (False,)) -> Chunks[IntegerAnswer]:
        """`are_down` says for each phase in turn, cyclically, whether it lowers prices rather than raises them."""
        directions = itertools.cycle(are_down)
        epsilon = 1 << self.top_cost.bit_length()
        if self.attempt.prices is not None:
            epsilon //= factor ** (2 + self._phases_saved())
        while True:
            width, epsilon = max(WIDTH * epsilon, int(LEAST_WIDTH * self.top_cost)), max(epsilon // factor, 1)
            status = yield from self.phase(epsilon, width, next(directions))
            prices = self.prices // self.scale
            if status != OPTIMAL:
                return IntegerAnswer(status, self.flow, prices, self.nodes, self.direction)
            self.attempt.report(self.flow, prices)
            fineness = self.attempt.fineness
            if fineness and (epsilon < self.scale or epsilon * fineness <= self._mean_cost_in_use()):
                return IntegerAnswer(OPTIMAL, self.flow, prices)
            if epsilon < self.scale and (proof := (yield from self._exact_prices(prices, epsilon == 1))) is not None:
                return IntegerAnswer(OPTIMAL, self.flow, proof)
            if epsilon == 1:
                return IntegerAnswer(LIMIT, self.flow, prices)

    def phase(self, epsilon: int, width: int = EVERY_ARC, is_down: bool = False) -> Chunks[int]:
        listed, fresh, begun = np.zeros(self.flow.size, bool), True, self.watch.iterations
        allowed = 3 * self.last_rises + 16 * self.prices.size
        for rounds in itertools.count():
            if not (yield 1):
                return LIMIT
            if fresh and (status := (yield from self._suit_open_ends())) != OPTIMAL:
                return status
            whole = not self.candidates_pay or rounds >= ROUNDS or width > 2 * self.top_cost
            width = EVERY_ARC if whole else width
            effort.spend(WORK_AN_ARC * self.flow.size)
            count = _select(
                self.network, self.flow, self.prices, self.surplus, width, fresh, listed, self.candidate_arcs
            )
            residual = Residual.of(self.network, self.flow, self.candidate_arcs[:count], self.space)
            budget = np.inf if whole else begun + allowed - self.watch.iterations
            with residual.mirrored(self.prices, self.surplus, is_down):
                status, cut = yield from discharge(
                    self.mover, residual, self.prices, self.surplus, epsilon, self.watch, budget
                )
            self.nodes = ~cut if is_down and cut is not None else cut
            residual.store_flow(self.network, self.flow)
            if self.open.exist and np.abs(self.flow).max() > OPEN // 4:
                return GAVE_UP
            if whole or status == GAVE_UP or self.watch.limit_reached:
                break
            if status == LIMIT:  # as on grids, where prices move far in each phase
                self.candidates_pay = False
            elif status == INFEASIBLE:
                width *= 4
            violated, fresh = _violations(self.network, self.flow, self.prices, epsilon, listed)
            if status == OPTIMAL and not violated:
                break
        self.last_rises = self.watch.iterations - begun
        return status

    def _phases_saved(self) -> int:
        """Judge a warm start by the share of its flow that is out of place. A coarse phase would undo a good one."""
        every = slice(None, None, self.flow.size // SAMPLE + 1)
        tail, head, cost, lower, upper = (array[every] for array in self.network[:-1])
        flow, reduced = self.flow[every], cost + self.prices[head] - self.prices[tail]
        violated = np.count_nonzero(np.where(reduced < 0, flow < upper, (reduced > 0) & (flow > lower)))
        unshipped = abs(self.surplus).sum(dtype=float) / max(abs(self.network.supply).sum(dtype=float), 1)
        share = unshipped + violated / (np.count_nonzero(flow) or 1)
        return int(share < 1 / 4) + int(share < 1 / 8) + int(share < 1 / 16)

    def _mean_cost_in_use(self) -> float:
        in_use = self.network.cost[self.flow != 0]
        return float(np.abs(in_use).mean()) if in_use.size else 0.0

    def _suit_open_ends(self) -> Chunks[int]:
        status, self.direction = yield from self.open.suit(self.prices)
        return status

    def _exact_prices(self, prices: np.ndarray, must: bool) -> Chunks[np.ndarray | None]:
        """Unscaled prices that prove the flow. Unless it `must` be optimal, the search is kept short."""
        given, prices = self.attempt.network, prices.copy()
        residual = Residual.of(given, self.flow, np.arange(self.flow.size, dtype=np.uint32), self.space)
        scans = np.inf if must else 8 * (residual.ends.size + prices.size)
        return prices if (yield from bellman_ford(residual, prices, effort=scans)) == CONVERGED else None


@kernel
def _select(
    network: IntegerNetwork, flow: np.ndarray, prices: np.ndarray, surplus: np.ndarray, width: int, fresh: bool,
    listed: np.ndarray, candidate_arcs: np.ndarray,
) -> int:  # fmt: skip
    """Fills the negative ends, but for those listed earlier in this phase unless `fresh`, and lists the arcs."""
    tail, head, cost, lower, upper, _ = network
    count = 0
    for arc in range(np.uint64(flow.size)):
        reduced = cost[arc] + prices[head[arc]] - prices[tail[arc]]
        change = (upper[arc] if reduced < 0 else lower[arc]) - flow[arc]
        moves = (change != 0) & (reduced != 0) & (fresh | (not listed[arc]))
        if moves:
            flow[arc] += change
            surplus[tail[arc]] -= change
            surplus[head[arc]] += change
        listed[arc] = (listed[arc] | moves | (abs(reduced) <= width)) & (tail[arc] != head[arc])
        candidate_arcs[count] = arc
        count += listed[arc]
    return count


@kernel
def _violations(
    network: IntegerNetwork, flow: np.ndarray, prices: np.ndarray, epsilon: int, listed: np.ndarray
) -> tuple[bool, bool]:
    """Whether an end breaks the invariant, and whether an unlisted end with infinite residual capacity is negative."""
    load_singly()
    tail, head, cost, lower, upper, _ = network
    violated = open_negative = False
    for arc in range(np.uint64(flow.size)):
        reduced = cost[arc] + prices[head[arc]] - prices[tail[arc]]
        residual_cap = upper[arc] - flow[arc] if reduced < 0 else flow[arc] - lower[arc]
        violated |= (residual_cap > 0) & (abs(reduced) > epsilon)
        open_negative |= (residual_cap > OPEN) & (reduced != 0) & (not listed[arc])
    return violated, open_negative
