"""The integer network that the serial methods solve, and its residual network."""

import contextlib
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from simdflow.kernels import effort
from simdflow.kernels.numba.compiling import helper, kernel
from simdflow.methods.watch import Watch

INFINITE = 1 << 61
OPEN = 1 << 60  # a larger residual capacity counts as infinite; flows stay far below it
GAVE_UP = -1  # a status besides those of a solution: the method's integers would overflow, or it fell behind
WORK_TO_SORT = 45  # counted for a race: for each arc that is sorted, and whose flow is later stored

# One end of an arc, pointing away from its node. `span`, its residual capacity plus its mate's, never changes.
END = np.dtype([("other", "u4"), ("mate", "u4"), ("cost", "i8"), ("residual_cap", "i8"), ("span", "i8")], align=True)


class IntegerNetwork(NamedTuple):
    """uint32 node ids, and int64 numbers with ±INFINITE for no bound. The supplies add up to 0."""

    tail: np.ndarray
    head: np.ndarray
    cost: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    supply: np.ndarray


class IntegerAnswer(NamedTuple):
    """`nodes` is a cut if the status is infeasible. An unbounded `direction` comes with no feasible flow."""

    status: int
    flow: np.ndarray
    prices: np.ndarray
    nodes: np.ndarray | None = None
    direction: np.ndarray | None = None


class Attempt(NamedTuple):
    """One run of a serial method: its network and start, and what it answers to."""

    network: IntegerNetwork
    flow: np.ndarray
    prices: np.ndarray | None
    watch: Watch
    report: Callable[[np.ndarray, np.ndarray], None]
    """Takes flows and prices for a row of the history."""
    fineness: int
    """If the simplex method will finish, ε need only fall this far under the mean cost of the arcs in use. Else 0."""
    may_give_up: bool = False
    """Whether another method will take over if this one is slow."""


class Residual(NamedTuple):
    """The ends of some arcs, sorted by node."""

    first: np.ndarray
    ends: np.ndarray
    arcs: np.ndarray
    tail_end: np.ndarray
    """For each of `arcs`, the position of its tail end."""

    @classmethod
    def of(
        cls, network: IntegerNetwork, flow: np.ndarray, arcs: np.ndarray, space: np.ndarray | None = None
    ) -> "Residual":
        """`space` is an array of ends to reuse."""
        effort.spend(WORK_TO_SORT * (arcs.size + network.supply.size))
        ends = np.empty(2 * arcs.size, END) if space is None else space[: 2 * arcs.size]
        arcs, first = arcs.astype(np.uint32, copy=False), np.zeros(network.supply.size + 2, np.uint32)
        tail_end = np.empty_like(arcs)
        _sort_ends(network, flow, arcs, first, ends, tail_end)
        return cls(first[:-1], ends, arcs, tail_end)

    def store_flow(self, network: IntegerNetwork, flow: np.ndarray) -> None:
        _store_flow(self.ends, self.arcs, self.tail_end, network.upper, flow)

    @contextlib.contextmanager
    def mirrored(self, prices: np.ndarray, surplus: np.ndarray, is_wanted: bool = True) -> Iterator[None]:
        """Turns every arc round for a while, so that deficits are surpluses and a price's fall is a rise."""
        for turn in range(2):
            if is_wanted:
                _mirror(self.ends)
                np.subtract(prices.max(initial=0), prices, out=prices)
                np.negative(surplus, out=surplus)
            if turn == 0:
                yield

    def arcs_of(self, ends: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each of these ends: its arc, and 1 at a tail or -1 at a head."""
        arc = np.full(self.ends.size, -1, np.int32)
        arc[self.tail_end] = self.arcs
        own, mates = arc[ends], arc[self.ends["mate"][ends]]
        return np.maximum(own, mates), np.where(own >= 0, 1, -1)


def unsigned_ids(ids: np.ndarray) -> np.ndarray:
    return ids.view(np.uint32) if ids.itemsize == 4 and ids.flags.writeable else ids.astype(np.uint32)


def movable_arcs(network: IntegerNetwork) -> np.ndarray:
    """The arcs whose flow can move a surplus."""
    return np.flatnonzero((network.lower < network.upper) & (network.tail != network.head))


def surplus_of(network: IntegerNetwork, flow: np.ndarray) -> np.ndarray:
    surplus = network.supply.copy()
    _ship(network.tail, network.head, flow, surplus)
    return surplus


def measure(network: IntegerNetwork, flow: np.ndarray, prices: np.ndarray) -> tuple[float, float, float]:
    """The objective, the dual value and the relative imbalance, in floats, for the history."""
    scale = np.abs(network.supply).max(initial=0) or np.abs(flow).max(initial=0) or 1
    return *_values(network, flow, prices), np.abs(surplus_of(network, flow)).max(initial=0) / scale


@helper
def send(ends: np.ndarray, position: int, amount: int) -> None:
    ends[position].residual_cap -= amount
    ends[ends[position].mate].residual_cap += amount


@kernel
def _mirror(ends: np.ndarray) -> None:
    for position in range(np.uint64(ends.size)):
        end = ends[position]
        end.cost, end.residual_cap = -end.cost, end.span - end.residual_cap


@kernel
def _sort_ends(
    network: IntegerNetwork,
    flow: np.ndarray,
    arcs: np.ndarray,
    first: np.ndarray,
    ends: np.ndarray,
    tail_end: np.ndarray,
) -> None:
    tail, head, cost, lower, upper, _ = network
    count, cursor = first[2:], first[1:]  # once advanced, each cursor is the next node's `first`
    for arc in arcs:
        count[tail[arc]] += 1
        count[head[arc]] += 1
    for node in range(1, count.size):
        count[node] += count[node - 1]
    for k in range(arcs.size):
        arc = arcs[k]
        forward = cursor[tail[arc]]
        cursor[tail[arc]] += 1
        backward = cursor[head[arc]]
        cursor[head[arc]] += 1
        tail_end[k] = forward
        out, back, span = ends[forward], ends[backward], upper[arc] - lower[arc]
        out.other, out.mate, out.cost, out.residual_cap, out.span = (
            head[arc],
            backward,
            cost[arc],
            upper[arc] - flow[arc],
            span,
        )
        back.other, back.mate, back.cost, back.residual_cap, back.span = (
            tail[arc],
            forward,
            -cost[arc],
            span - out.residual_cap,
            span,
        )


@kernel
def _store_flow(ends: np.ndarray, arcs: np.ndarray, tail_end: np.ndarray, upper: np.ndarray, flow: np.ndarray) -> None:
    for k in range(arcs.size):
        flow[arcs[k]] = upper[arcs[k]] - ends[tail_end[k]].residual_cap


@kernel
def _ship(tail: np.ndarray, head: np.ndarray, flow: np.ndarray, surplus: np.ndarray) -> None:
    for arc in range(flow.size):
        if flow[arc]:
            surplus[tail[arc]] -= flow[arc]
            surplus[head[arc]] += flow[arc]


@kernel
def _values(network: IntegerNetwork, flow: np.ndarray, prices: np.ndarray) -> tuple[float, float]:
    tail, head, cost, lower, upper, supply = network
    objective = bound = 0.0
    for node in range(supply.size):
        bound += float(supply[node]) * prices[node]
    for arc in range(flow.size):
        reduced = cost[arc] + prices[head[arc]] - prices[tail[arc]]
        best = lower[arc] if reduced > 0 else upper[arc]
        objective += float(cost[arc]) * flow[arc]
        bound += -np.inf if reduced != 0 and abs(best) > OPEN else float(reduced) * best
    return objective, bound
