"""Iterative refinement of the supplies and bounds: given integer costs, a few solves in int64 give the exact optimum.

The first solve rounds the amounts to a unit in which they fit. Each later one solves for the change in the flow that
the rounding hid, in a finer unit. Some optimum lies within the sum of the hidden amounts of the last flow (Cook,
Gerards, Schrijver and Tardos's proximity bound), so bounds further away than that may be clipped.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from simdflow.answers import INFEASIBLE, OPTIMAL
from simdflow.arrays import is_integer
from simdflow.kernels.contents import is_whole, largest
from simdflow.methods.protocol import Hint
from simdflow.methods.serial.flow.residual import (
    INFINITE,
    OPEN,
    IntegerAnswer,
    IntegerNetwork,
    surplus_of,
    unsigned_ids,
)
from simdflow.methods.serial.refinement.fixed_point import FixedPoint, Sum, exponent_for
from simdflow.methods.watch import Chunks
from simdflow.models.network import Network

FIRST_TOTAL = 1 << 52  # of all amounts: exact as floats, with room for flow to pass a node many times
LATER_TOTAL = 1 << 58

Solver = Callable[[IntegerNetwork, np.ndarray, np.ndarray | None, int | None], Chunks[IntegerAnswer]]
"""Takes a network, flows and prices to start from, and the exponent of the amounts if they are the first."""


class Refined(NamedTuple):
    outcome: IntegerAnswer
    """That of the last solve. `network` is that solve's, but with no bound where one was clipped."""
    network: IntegerNetwork
    first_flow: np.ndarray
    flow: np.ndarray
    """In the caller's units."""


class Amounts:
    """The supplies and bounds of a network. Those marked open count as infinite.

    Float supplies are taken to balance: the largest absorbs any difference.
    """

    def __init__(self, network: Network, open_below: np.ndarray, open_above: np.ndarray) -> None:
        self.network, self.open = network, (open_below, open_above)
        self.ends = unsigned_ids(network.tail), unsigned_ids(network.head)
        bounds = zip(self.open, (network.lower, network.upper), strict=True)
        finite = [np.where(is_open, 0, bound) if is_open.any() else bound for is_open, bound in bounds]
        finite.append(network.supply.copy())  # its largest entry is changed in place
        self.whole = all(map(is_whole, finite))
        top = max(map(largest, finite))
        is_short = self.whole and top * sum(array.size for array in finite) < FIRST_TOTAL / 2  # then the unit is 1
        total = sum(float(np.abs(array / top).sum()) for array in finite) if top and not is_short else 0
        self.exponent = exponent_for(top, FIRST_TOTAL, self.whole, int(total) + 1)
        self.absorber = int(np.abs(network.supply).argmax()) if network.supply.any() else None
        self.first = self._balanced(*(FixedPoint.of(array, self.exponent, OPEN) for array in finite))
        self.complete = all(fixed.rest is None for fixed in self.first)

    def integer_network(self, cost: np.ndarray, fixed: tuple[FixedPoint, ...] | None = None) -> IntegerNetwork:
        lower, upper, supply = fixed or self.first
        low, high = (
            np.where(is_open, far, bound.whole) if is_open.any() else bound.whole
            for is_open, far, bound in zip(self.open, (-INFINITE, INFINITE), (lower, upper), strict=True)
        )
        return IntegerNetwork(*self.ends, cost, low, high, supply.whole)

    def first_flow(self, cost: np.ndarray, hint: Hint) -> np.ndarray:
        """Where to start, in the units of the first solve: the hint's flow, or the one that its prices favour."""
        if hint.flow is not None:
            scaled = np.ldexp(hint.flow, -self.exponent) if self.exponent else hint.flow
            flow = np.rint(scaled.clip(-FIRST_TOTAL, FIRST_TOTAL)).astype(np.int64)
            if np.abs(flow).sum(dtype=np.float64) <= 16 * FIRST_TOTAL:
                return flow
        if hint.prices is None:
            return np.zeros(cost.size, np.int64)
        reduced = cost + hint.prices[self.network.head] - hint.prices[self.network.tail]
        clear = np.abs(reduced) > 1e-4 * np.abs(cost)
        return np.where(clear, np.where(reduced > 0, self.first[0].whole, self.first[1].whole), 0)

    def solve(
        self, solver: Solver, cost: np.ndarray, flow: np.ndarray, prices: np.ndarray | None, once: bool
    ) -> Chunks[Refined]:
        fixed, network, total = self.first, self.integer_network(cost), Sum()
        outcome = yield from solver(network, np.clip(flow, network.lower, network.upper), prices, self.exponent)
        first_flow, drawn_in = outcome.flow, [self.open[0], self.open[1]]
        while True:
            lower, upper, supply = fixed
            flow, exponent = outcome.flow, supply.exponent
            total.add(flow, exponent)
            if once or outcome.status not in (OPTIMAL, INFEASIBLE) or all(part.rest is None for part in fixed):
                break
            resting = flow == network.lower, flow == network.upper
            surplus = surplus_of(network, flow)
            unshipped = float(np.ldexp(np.abs(surplus).sum(), exponent))
            hidden = 2 * (supply.hidden() + lower.hidden(resting[0]) + upper.hidden(resting[1]))
            if unshipped > 2 * hidden or hidden == 0:
                break
            reach = LATER_TOTAL // (flow.size + 1)
            finer = min(exponent_for(unshipped + hidden, reach, self.whole, 4), exponent - 1)
            left = lower._replace(whole=lower.whole - flow), upper._replace(whole=upper.whole - flow)
            fixed = self._balanced(*(part.finer(finer, reach) for part in (*left, supply._replace(whole=surplus))))
            drawn_in = [before | (np.abs(part.whole) == reach) for before, part in zip(drawn_in, fixed, strict=False)]
            network = self.integer_network(cost, fixed)
            start = np.where(resting[0], network.lower, np.where(resting[1], network.upper, 0))
            outcome = yield from solver(network, start, outcome.prices, None)

        if drawn_in[0] is not self.open[0]:
            low, high = np.where(drawn_in[0], -INFINITE, network.lower), np.where(drawn_in[1], INFINITE, network.upper)
            network = network._replace(lower=low, upper=high)
        return Refined(outcome, network, first_flow, self._in_caller_units(total.value(), outcome.flow, network))

    def _balanced(self, lower: FixedPoint, upper: FixedPoint, supply: FixedPoint) -> tuple[FixedPoint, ...]:
        if self.absorber is not None:
            supply.whole[self.absorber] -= supply.whole.sum()
            if supply.rest is not None:
                supply.rest[self.absorber] = 0
        return lower, upper, supply

    def _in_caller_units(self, total: np.ndarray, last: np.ndarray, network: IntegerNetwork) -> np.ndarray:
        """Rounding must neither lift a flow off its bound nor push it past one."""
        if is_integer(total) and self.whole:
            return total
        lower, upper = self.network.lower.astype(np.float64), self.network.upper.astype(np.float64)
        inside = np.clip(total, np.where(self.open[0], -np.inf, lower), np.where(self.open[1], np.inf, upper))
        return np.where(last == network.lower, lower, np.where(last == network.upper, upper, inside))
