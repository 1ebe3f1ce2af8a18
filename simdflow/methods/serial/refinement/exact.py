"""The exact optimum of a linear problem on the host, whatever its numbers, by a serial method.

This file settles what the data leave open: which huge bounds stand for infinity, and what is only rounding.
`costs` and `amounts` then reduce the numbers to int64.
"""

from collections.abc import Callable
from fractions import Fraction

import numpy as np

from simdflow.answers import INFEASIBLE, OPTIMAL, Answer
from simdflow.kernels.contents import is_whole, largest
from simdflow.kernels.numpy_backend import NumpyBackend
from simdflow.methods.protocol import Hint
from simdflow.methods.serial.flow.residual import surplus_of
from simdflow.methods.serial.reach import reached
from simdflow.methods.serial.refinement import costs
from simdflow.methods.serial.refinement.amounts import Amounts, Refined
from simdflow.methods.serial.refinement.task import Task
from simdflow.methods.watch import Chunks
from simdflow.models.network import Network, round_off_matters, with_ranges, without_ranges
from simdflow.models.precision import Precision

HUGE = 2.0**20  # a bound this many times the amounts that must move is first taken for infinite
WIDENINGS = 32
FIRST_ROOM, FULL_ROOM = 1.5 / 64, 1.5  # times the rounding


def solve(
    task: Task, network: Network, precision: Precision, hint: Hint, proves: Callable[[Answer], bool]
) -> Chunks[Answer]:
    """`hint` is for the network without ranges. `proves` asks the checker about a cut.

    Round-off alone may make floats infeasible, or force a trace of flow on to a very costly arc. Then the supplies are
    widened into ranges, by up to their rounding. An optimum uses all the room that it is given, and the prices then
    count that against it, so the room grows only as far as it must.
    """
    nodes, supply = network.supply.size, network.supply
    if network.most is None and (total := sum(map(int, supply[supply != 0].tolist())) if task.whole else supply.sum()):
        everything = Answer(_idle(network), np.zeros(nodes), np.ones(nodes, bool), np.zeros(network.tail.size))
        if (task.whole or abs(total) > precision.supply_rounding * np.abs(supply).sum() / 2) and proves(everything):
            task.watch.begin(task.settings.name)
            return everything
        if abs(total) > 4 * np.finfo(float).eps * largest(supply):  # too much for the largest node to absorb
            network = network._replace(supply=supply - total / np.abs(supply).sum() * np.abs(supply))

    trial, leeway, room = network, np.zeros(nodes), FIRST_ROOM
    for widenings in range(WIDENINGS):
        rooted = task._replace(rooted=trial.most is not None)
        status, answer = yield from _with_open_bounds(rooted, without_ranges(trial), precision, hint)
        answer = with_ranges(trial, answer)
        if task.whole:
            break
        if status == INFEASIBLE and not proves(answer):
            tight = answer.nodes[network.tail] != answer.nodes[network.head]
            room = min(8 * room, FULL_ROOM) if widenings else room
        elif status == OPTIMAL and not widenings and round_off_matters(NumpyBackend(), precision, network, answer.flow):
            tight = (answer.flow == network.lower) | (answer.flow == network.upper)
            room = FULL_ROOM
        else:
            break
        across = sum(
            np.bincount(ends[tight], np.abs(answer.flow[tight]), nodes) for ends in (network.tail, network.head)
        )
        leeway = np.maximum(leeway, precision.flow_rounding * across)
        trial, hint = _widened(network, room * precision.supply_rounding, room * leeway), Hint()
    return answer


def _idle(network: Network) -> np.ndarray:
    return np.clip(0, network.lower, network.upper)


def _widened(network: Network, share: float, leeway: np.ndarray) -> Network:
    low, high = network.supply.astype(np.float64), network.high.astype(np.float64)
    return network._replace(supply=low - share * np.abs(low) - leeway, most=high + share * np.abs(high) + leeway)


def _with_open_bounds(task: Task, network: Network, precision: Precision, hint: Hint) -> Chunks[tuple[int, Answer]]:
    """Solves with the huge bounds left out, and again with those that turn out to matter."""
    arcs, nodes = network.tail.size, network.supply.size
    rounding = 0 if task.whole else precision.cost_rounding
    threshold, twins = HUGE * _amount_that_moves(network), np.empty(0, int)
    cost, direction = _guarded_cost(network, threshold, 2 * rounding), None
    while True:
        amounts = Amounts(network, *_open(network, threshold))
        refined, prices = yield from costs.solve(task, amounts, cost, hint)
        status, flow, way = refined.outcome.status, refined.flow, refined.outcome.direction
        passed = (amounts.open[0] & (flow < network.lower)) | (amounts.open[1] & (flow > network.upper))
        if way is None and not (status == OPTIMAL and passed.any()):
            break
        if way is None:
            threshold = HUGE * largest(flow[passed])
        elif not _saves(network.cost, way, rounding) and (two_way := _two_way_arcs(network, threshold)).size:
            network, twins, hint = _split(network, two_way), two_way, hint._replace(flow=None)
            cost = _guarded_cost(network, threshold, 2 * rounding)
        elif (nearest := float(np.where(way > 0, network.upper, -1.0 * network.lower)[way != 0].min())) < np.inf:
            threshold = HUGE * nearest
        else:  # any feasible flow completes the proof
            cost, direction, hint = np.zeros(cost.size, np.int64), way, Hint()

    flow = np.clip(flow, network.lower, network.upper) if passed.any() else flow
    direction = np.zeros(flow.size, np.int64) if direction is None else direction
    for by_arc in (flow, direction):
        by_arc[twins] += by_arc[arcs:]
    cut = _small_cut(refined) if status == INFEASIBLE else np.zeros(nodes, bool)
    return status, Answer(flow[:arcs], prices, cut, direction[:arcs])


def _amount_that_moves(network: Network) -> float:
    """What the supplies and bounds force to move; in a free circulation, the least that a bound lets move."""
    is_idle = network.lower.max(initial=0) <= 0 <= network.upper.min(initial=0)
    forced = sum(
        float(np.abs(array, dtype=float).sum()) for array in (network.supply, 0 if is_idle else _idle(network))
    )
    if forced:
        return forced
    sizes = np.abs(np.concatenate([network.lower, network.upper], dtype=np.float64))
    return float(sizes.min(where=sizes > 0, initial=np.finfo(float).max / HUGE))


def _open(network: Network, threshold: float) -> tuple[np.ndarray, np.ndarray]:
    threshold = min(threshold, np.finfo(float).max)
    return network.lower < -threshold, network.upper > threshold


def _guarded_cost(network: Network, threshold: float, rounding: float) -> np.ndarray:
    """Raises an arc's cost by its rounding in the way that it is open, so that 0.3 - 0.1 - 0.2 is no endless saving."""
    if not rounding:
        return network.cost
    cost, (below, above) = network.cost, _open(network, threshold)
    if not ((below & (cost > 0)) | (above & (cost < 0))).any():
        return cost
    size = np.abs(cost.astype(np.float64))
    if is_whole(cost) and rounding * size.sum() < 1:
        return cost
    return np.nan_to_num(cost + rounding * size * (above.astype(int) - below))


def _saves(cost: np.ndarray, direction: np.ndarray, rounding: float) -> bool:
    terms = [
        Fraction(value) * way
        for value, way in zip(cost[direction != 0].tolist(), direction[direction != 0].tolist(), strict=True)
    ]
    return sum(terms) < -1.5 * rounding * sum(map(abs, terms))


def _two_way_arcs(network: Network, threshold: float) -> np.ndarray:
    below, above = _open(network, threshold)
    return np.flatnonzero(below & above & (network.cost != 0))


def _split(network: Network, twins: np.ndarray) -> Network:
    """Moves the negative flow of these arcs to new ones at the end, so that each way rounds its own cost."""
    arcs = np.concatenate([np.arange(network.tail.size), twins])
    split = network.listed(arcs)
    split.lower[twins], split.upper[network.tail.size :] = 0, 0
    return split


def _small_cut(refined: Refined) -> np.ndarray:
    """The nodes that a stranded surplus reaches, or else those that reach a deficit, if they are a smaller cut."""
    network, (_, flow, _, stranded, _) = refined.network, refined.outcome
    assert stranded is not None
    surplus, rises, falls = surplus_of(network, flow), flow < network.upper, flow > network.lower
    ahead = reached(stranded & (surplus > 0), network.tail, network.head, rises, falls)
    behind = reached(surplus < 0, network.tail, network.head, falls, rises)
    return behind if behind.sum() < ahead.sum() and surplus[behind].max() <= 0 else ahead
