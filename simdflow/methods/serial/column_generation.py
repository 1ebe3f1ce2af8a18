"""Column generation for linear transport: a serial method solves the problem on a changing list of candidate arcs.

Invariant: every arc off the list rests at 0, which is its lower bound. So the list's optimum is the problem's once
no such arc has a negative reduced cost, and the list's cut is the problem's once no such arc crosses it. Arcs leave
the list only after a rough solve or a fall in the cost, so no list comes round again.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from simdflow.answers import Answer
from simdflow.arrays import Array, distinct
from simdflow.costs.family import Arcs
from simdflow.kernels.base import Backend
from simdflow.kernels.computed import Computed, Scattered
from simdflow.kernels.contents import largest
from simdflow.kernels.operands import AtEnds
from simdflow.kernels.rules import maximum, where
from simdflow.methods.protocol import Start
from simdflow.methods.serial.cheapest import cheapest_arcs
from simdflow.methods.serial.refinement.task import Task
from simdflow.methods.watch import Chunks
from simdflow.models.network import Network, candidates_for, needs_column_generation

KEPT = 6  # unused arcs for each node that stay listed after the first solve
NEAREST = 10  # arcs that each point of a cloud offers
MANY = 0.5  # new arcs for each point, past which another rough solve is quicker than pivots
SWAMPING = 2.0**24
TINY = 1e-9  # of the largest mass

Solver = Callable[[Network, Start, Task], Chunks[tuple[Answer, Callable[[], int]]]]
"""Solves a full network. It also gives a way to ask the checker for the side of the answer's cut."""


class Priced(NamedTuple):
    listed: np.ndarray
    """The next list."""
    entering: int
    """How many of its arcs could improve the answer."""
    is_far: bool = False
    """Whether the optimum is still so far off that the next solve may be rough too."""


def solve(
    ops: Backend, solver: Solver, network: Network, origins: int, start: Start, task: Task, is_free: bool
) -> Chunks[Answer]:
    """If `is_free`, any feasible plan will do."""
    pricing = _Points(network) if isinstance(network.cost, Computed) else _Stored(ops, network, origins, task.whole)
    prices = np.zeros(network.supply.size) if start.prices is None else np.nan_to_num(start.prices, posinf=0, neginf=0)
    listed, start = pricing.first(prices, start)
    task = task._replace(rough=task.vertex and task.finisher is not None and listed.size < network.num_arcs)
    while True:
        part = network.listed(listed)
        answer, side_of_cut = yield from solver(part, start, task)
        is_cut, flow = answer.nodes.any(), answer.flow.astype(float)
        is_complete = listed.size == network.num_arcs and not task.rough
        if is_complete or task.watch.limit_reached or answer.direction.any() or (is_free and not is_cut):
            break
        prices = prices if is_cut else answer.prices.astype(float)
        if is_cut:
            found = pricing.across(listed, prices, side_of_cut() * answer.nodes)
        else:
            found = pricing.priced(listed, part, flow, prices, task.rough)
        if not found.entering and (is_cut or not task.rough):
            break
        if task.vertex and not (is_cut or found.is_far):
            task = task.finishing()
        start, listed = _resumed(part, flow, prices, listed, found.listed), found.listed
    lifted = pricing.lifted
    del pricing  # its mask is as large as the costs
    return lifted(network, listed, answer)


def _resumed(part: Network, flow: np.ndarray, prices: np.ndarray, old: np.ndarray, new: np.ndarray) -> Start:
    """A start on the new list, from the flow on the old one."""
    carried = np.zeros(new.size)
    carried[np.searchsorted(new, old[flow != 0])] = flow[flow != 0]
    return Start(prices, carried, np.bincount(part.tail, flow, prices.size) - np.bincount(part.head, flow, prices.size))


class _Stored:
    """Prices the arcs of a stored matrix, dense or sparse, by sweeps."""

    def __init__(self, ops: Backend, network: Network, origins: int, is_whole: bool) -> None:
        self.ops, self.network, self.is_whole, self.width = ops, network, is_whole, candidates_for(network)
        self.is_listed = np.zeros(network.tail.shape, bool)
        self.is_origin = np.arange(network.supply.size) < origins

    def first(self, prices: np.ndarray, start: Start) -> tuple[np.ndarray, Start]:
        network, found = self.network, [] if start.flow is None else [np.flatnonzero(start.flow)]
        if not needs_column_generation(network):
            found.append(np.arange(network.num_arcs))
        else:
            found.append(self._cheapest(prices, self.is_origin))
            if network.is_matrix:
                amounts = np.abs(np.clip(0, network.supply, network.high)).astype(float)
                found.append(_north_west_corner(amounts[self.is_origin], amounts[~self.is_origin]))
            if network.curve.is_signed if network.lower is None else network.lower.any():
                found.append(np.flatnonzero(self.ops.map(_is_forced, network.arcs, network.at_ends(prices))))
        listed = self._added(np.concatenate(found)).listed
        return listed, start if start.flow is None else start._replace(flow=start.flow.ravel()[listed].astype(float))

    def across(self, listed: np.ndarray, prices: np.ndarray, sides: np.ndarray) -> Priced:
        self.width *= 2
        return self._added(self._cheapest(prices, sides))

    def priced(
        self, listed: np.ndarray, part: Network, flow: np.ndarray, prices: np.ndarray, was_rough: bool
    ) -> Priced:
        """Floats are solved to rounding. Arcs in doubt are listed if that is too coarse for whole numbers, or if a
        big-M has made the prices so large that their rounding could hide the smallest costs."""
        leeway = np.zeros(prices.size)
        if was_rough:  # the prices are now near enough to choose a shorter list
            is_idle = (flow == 0) & (part.lower == 0)
            kept, leeway = cheapest_arcs(part, np.where(is_idle, part.cost - part.tension(prices), np.inf), KEPT)
            is_idle[kept] = False
            self.is_listed.ravel()[listed[is_idle]] = False
        is_swamped = largest(prices) > SWAMPING * np.abs(part.cost[part.cost != 0].astype(float)).min(initial=np.inf)
        doubt = 2.0**52 if self.is_whole else 0.0 if is_swamped else np.inf, float(not self.is_whole)
        operands = *self._operands(prices, self.is_origin), self.network.at_ends(leeway.clip(0)), *doubt
        enters = self.ops.map(_enters, *operands)
        if np.count_nonzero(enters) <= self.width * prices.size:
            return self._added(np.flatnonzero(enters))
        arcs = self._cheapest(prices, self.is_origin)
        self.width += self.width // 2
        return self._added(np.append(arcs[enters.ravel()[arcs]], enters.argmax()))

    @staticmethod
    def lifted(network: Network, listed: np.ndarray, answer: Answer) -> Answer:
        def on_all_arcs(values: np.ndarray) -> np.ndarray:
            whole = np.zeros(network.tail.shape, values.dtype)
            whole.ravel()[listed] = values
            return whole

        is_short = answer.flow.dtype.kind == "i" and largest(answer.flow) < 2**53
        flow = answer.flow.astype(float) if is_short and not network.is_integer_typed else answer.flow
        direction = on_all_arcs(answer.direction) if answer.direction.any() else np.zeros((), flow.dtype)
        return answer._replace(flow=on_all_arcs(flow), direction=direction)

    def _added(self, arcs: np.ndarray) -> Priced:
        self.is_listed.ravel()[arcs] = True
        return Priced(np.flatnonzero(self.is_listed), arcs.size)

    def _cheapest(self, prices: np.ndarray, sides: np.ndarray) -> np.ndarray:
        self.width = min(self.width, prices.size)
        return cheapest_arcs(self.network, self.ops.map(_key, *self._operands(prices, sides)), self.width)[0]

    def _operands(self, prices: np.ndarray, sides: np.ndarray) -> tuple[Arcs, np.ndarray, AtEnds, AtEnds]:
        network = self.network
        return network.arcs, self.is_listed, network.at_ends(prices), network.at_ends(sides.astype(float))


class _Points:
    """Prices the arcs between two point clouds, by each point's least reduced costs. The list is always feasible."""

    def __init__(self, network: Network) -> None:
        self.cost, self.transposed, self.value = network.cost, network.cost.transposed(), np.inf
        self.feasible = _feasible_arcs(network)

    def first(self, prices: np.ndarray, start: Start) -> tuple[np.ndarray, Start]:
        return distinct(self._best(prices)[0], self.feasible), Start(start.prices)

    def across(self, listed: np.ndarray, prices: np.ndarray, sides: np.ndarray) -> Priced:
        return Priced(listed, 0)

    def priced(
        self, listed: np.ndarray, part: Network, flow: np.ndarray, prices: np.ndarray, was_rough: bool
    ) -> Priced:
        (best, enters), before, self.value = self._best(prices), self.value, float(part.cost @ flow)
        has_fallen, entering = self.value < before * (1 - 1e-6), np.setdiff1d(distinct(best[enters]), listed, True).size
        kept = np.r_[listed[flow != 0], self.feasible] if has_fallen else listed
        return Priced(distinct(kept, best), entering, has_fallen and entering > MANY * prices.size)

    @staticmethod
    def lifted(network: Network, listed: np.ndarray, answer: Answer) -> Answer:
        shape, is_used = network.cost.shape, answer.flow != 0
        flow = csr_array((answer.flow[is_used].astype(float), np.divmod(listed[is_used], shape[1])), shape)
        cut = np.full(sum(shape), answer.nodes.any())  # all arcs are open, so only the totals can clash
        return Answer(Scattered(flow), answer.prices, cut, np.zeros(()))

    def _best(self, prices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each point's arcs of least reduced cost, and whether that is negative by more than rounding."""
        rows, columns = self.cost.shape
        by_row, heads = self.cost.least(prices[rows:], NEAREST)
        by_column, tails = self.transposed.least(-prices[:rows], NEAREST)
        from_rows, to_columns = (
            np.arange(rows)[:, None] * columns + heads,
            tails * columns + np.arange(columns)[:, None],
        )
        arcs = np.r_[from_rows.ravel(), to_columns.ravel()]
        reduced = np.r_[(by_row - prices[:rows, None]).ravel(), (by_column + prices[rows:, None]).ravel()]
        return arcs, reduced < -(2.0**-48) * (abs(prices[arcs // columns]) + abs(prices[rows + arcs % columns]))


def _feasible_arcs(network: Network) -> np.ndarray:
    """The north-west corner rule, with the points in order along their widest axis."""
    cost, rows = network.cost, network.cost.shape[0]
    axis = int(np.ptp(np.r_[cost.x, cost.y], axis=0).argmax()) if cost.x.shape[1] else None
    orders = [np.argsort(points[:, axis] if axis is not None else points.sum(1)) for points in (cost.x, cost.y)]
    ranges = (network.supply[:rows], network.high[:rows]), (-network.high[rows:], -network.supply[rows:])
    total, amounts = max(float(low.clip(0).sum()) for low, _ in ranges), []
    for order, (low, high) in zip(orders, ranges, strict=True):
        spare = np.minimum(high - low.clip(0), total)
        amounts.append((low.clip(0) + spare * ((total - low.clip(0).sum()) / (spare.sum() or 1)))[order])
    down, along = np.divmod(_north_west_corner(*amounts), orders[1].size)
    return orders[0][down] * orders[1].size + orders[1][along]


def _north_west_corner(supply: np.ndarray, demand: np.ndarray) -> np.ndarray:
    """Enough arcs for a feasible plan, if nothing limits them."""
    rows, columns, amounts = supply.size, demand.size, np.r_[supply, demand]
    given, taken = amounts[:rows].cumsum(), amounts[rows:].cumsum()
    order = np.argsort(np.concatenate([given[:-1], taken[:-1]]), kind="stable")
    down = np.concatenate([[0], np.cumsum(order < rows - 1)])
    # The sums lose tiny masses, so each of those gets an arc to the other side's largest.
    is_tiny = (amounts > 0) & (amounts < TINY * amounts.max())
    from_tiny = np.flatnonzero(is_tiny[:rows]) * columns + amounts[rows:].argmax()
    to_tiny = amounts[:rows].argmax() * columns + np.flatnonzero(is_tiny[rows:])
    return np.concatenate([down * columns + np.arange(down.size) - down, from_tiny, to_tiny])


def _is_forced(arcs: Arcs, prices: AtEnds) -> Array:
    return arcs.settled(prices.tail.dtype).lower != 0


def _key(arcs: Arcs, is_listed: Array, prices: AtEnds, sides: AtEnds) -> Array:
    """The reduced cost of an arc that may join the list: one that runs from a higher side to a lower."""
    cost, _, _, upper, _ = arcs.settled(prices.tail.dtype)
    return where(~is_listed & (upper > 0) & (sides.tail > sides.head), cost - (prices.tail - prices.head), np.inf)


def _enters(
    arcs: Arcs, is_listed: Array, prices: AtEnds, sides: AtEnds, leeway: AtEnds, doubtful: Array, rounds: Array
) -> Array:
    size = abs(arcs.settled(prices.tail.dtype).cost) + abs(prices.tail) + abs(prices.head)
    margin = where(size < doubtful, -rounds * size, size) * 2.0**-50
    return _key(arcs, is_listed, prices, sides) < margin + maximum(*leeway)
