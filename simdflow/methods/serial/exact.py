"""The exact optimum of a linear problem on the host, whatever its numbers, by a serial method.

This file settles what the data leave open: which huge bounds stand for infinity, and what is only rounding.
`costs` and `amounts` then reduce the numbers to int64.
"""

from collections.abc import Callable

import numpy as np

from simdflow.arrays import is_whole, largest
from simdflow.methods.protocol import Hint
from simdflow.methods.serial import costs
from simdflow.methods.serial.amounts import Amounts, Refined
from simdflow.methods.serial.costs import Plan
from simdflow.methods.serial.residual import surplus_of
from simdflow.problems.network import Network, Precision, with_ranges, without_ranges
from simdflow.solution import INFEASIBLE, OPTIMAL, UNBOUNDED, Answer

HUGE = 2.0**20  # a bound this many times the amounts that must move is first taken for infinite
WIDENINGS = 32


def solve(plan: Plan, network: Network, precision: Precision, hint: Hint, proves: Callable[[Answer], bool]) -> Answer:
    """`hint` is for the network without ranges. `proves` asks the checker about a cut.

    Floats may be infeasible by a rounding error alone. Then the supplies are widened by theirs, into ranges.
    """
    nodes = network.supply.size
    if network.most is None and network.supply.any():
        supply = network.supply
        total = sum(map(int, supply[supply != 0].tolist())) if plan.whole else supply.sum()
        if total != 0:
            everything = Answer(_idle(network), np.zeros(nodes), np.ones(nodes, bool), np.zeros(network.tail.size))
            if proves(everything):
                plan.watch.begin(plan.settings.name)
                return everything
            if abs(total) > 4 * np.finfo(float).eps * largest(supply):  # too much for the largest node to absorb
                network = network._replace(supply=supply - total / np.abs(supply).sum() * np.abs(supply))

    trial, leeway = network, np.zeros(nodes)
    for _ in range(WIDENINGS):
        rooted = plan._replace(rooted=trial.most is not None)
        status, answer = _with_open_bounds(rooted, without_ranges(trial), precision, hint)
        answer = with_ranges(trial, answer)
        if status != INFEASIBLE or plan.whole or proves(answer):
            break
        crossing = answer.nodes[network.tail] != answer.nodes[network.head]
        across = sum(np.bincount(ends[crossing], np.abs(answer.flow[crossing]), nodes) for ends in network[:2])
        leeway = np.maximum(leeway, precision.sum_rounding * across)
        trial, hint = _widened(network, 1.5 * precision.supply_rounding, 1.5 * leeway), Hint()
    return answer


def _idle(network: Network) -> np.ndarray:
    return np.clip(0, network.lower, network.upper)


def _widened(network: Network, share: float, leeway: np.ndarray) -> Network:
    low, high = network.supply.astype(np.float64), network.high.astype(np.float64)
    return network._replace(supply=low - share * np.abs(low) - leeway, most=high + share * np.abs(high) + leeway)


def _with_open_bounds(plan: Plan, network: Network, precision: Precision, hint: Hint) -> tuple[int, Answer]:
    """Solves with the huge bounds left out, and again with those that turn out to matter."""
    arcs, nodes = network.tail.size, network.supply.size
    threshold = HUGE * _amount_that_moves(network)
    network, twins = _without_noise_cycles(plan, network, precision, threshold)
    if twins.size:
        hint = hint._replace(flow=None)
    cost, direction = network.cost, np.zeros(network.tail.size, np.int64)
    while True:
        amounts = Amounts(network, *_open(network, threshold))
        refined, prices = costs.solve(plan, amounts, cost, hint)
        status, flow, way = refined.outcome.status, refined.flow, refined.outcome.direction
        if status == UNBOUNDED and way is not None:
            in_the_way = np.concatenate([network.upper[way > 0], -network.lower[way < 0].astype(np.float64)]).min()
            if in_the_way == np.inf:  # any feasible flow completes the proof
                cost, direction, hint = np.zeros(cost.size, np.int64), way, Hint()
            else:
                threshold = min(HUGE * float(in_the_way), np.finfo(float).max)
            continue
        passed = (amounts.open[0] & (flow < network.lower)) | (amounts.open[1] & (flow > network.upper))
        if status != OPTIMAL or not passed.any():
            break
        threshold = min(HUGE * largest(flow[passed]), np.finfo(float).max)

    cut = _small_cut(refined) if status == INFEASIBLE else np.zeros(nodes, bool)
    if status != OPTIMAL:
        flow = np.clip(flow, network.lower, network.upper) if passed.any() else flow
    for by_arc in (flow, direction):
        by_arc[twins] += by_arc[arcs:]
    return status, Answer(flow[:arcs], prices, cut, direction[:arcs])


def _amount_that_moves(network: Network) -> float:
    """What the supplies and bounds force to move; in a free circulation, the least that a bound lets move."""
    forced = sum(float(np.abs(array.astype(np.float64)).sum()) for array in (network.supply, _idle(network)))
    if forced:
        return forced
    sizes = np.abs(np.concatenate([network.lower, network.upper], dtype=np.float64))
    return float(sizes.min(where=sizes > 0, initial=np.finfo(float).max / HUGE))


def _open(network: Network, threshold: float) -> tuple[np.ndarray, np.ndarray]:
    threshold = min(threshold, np.finfo(float).max)
    return network.lower < -threshold, network.upper > threshold


def _without_noise_cycles(plan: Plan, network: Network, precision: Precision, threshold: float) -> tuple[Network, np.ndarray]:
    """Makes each open way of an arc dearer by its cost's rounding, so that 0.3 - 0.1 - 0.2 is no endless saving.

    An arc that is open both ways becomes two, which then each round their cost their own way. Returns the
    network, and the arcs whose negative flow has moved to the new arcs at its end.
    """
    cost, (below, above), none = network.cost, _open(network, threshold), np.empty(0, int)
    if not ((below & (cost > 0)) | (above & (cost < 0))).any():
        return network, none
    nodes, rounding = network.supply.size, 0 if plan.whole else 2 * precision.sum_rounding
    if is_whole(cost) and rounding * np.abs(cost.astype(np.float64)).sum() < 1:
        rounding = 0
        if largest(cost) * (nodes + 1) * min(nodes + 1, 4096) < 2**58:  # no method will round these
            return network, none
    twins = np.flatnonzero(below & above & (cost != 0))
    arcs = np.concatenate([np.arange(cost.size), twins])
    tail, head, cost, quadratic, lower, upper = (array[arcs] for array in network[:6])
    lower[twins], upper[below.size :] = 0, 0
    network = Network(tail, head, cost, quadratic, lower, upper, network.supply)
    if rounding:
        below, above = _open(network, threshold)
        network = network._replace(cost=cost + rounding * np.abs(cost) * (above.astype(int) - below))
    return network, twins


def _small_cut(refined: Refined) -> np.ndarray:
    """The nodes that a stranded surplus reaches, or else those that reach a deficit, if they are a smaller cut."""
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import breadth_first_order

    network, (_, flow, _, stranded, _) = refined.network, refined.outcome
    surplus, nodes = surplus_of(network, flow), network.supply.size
    rises, falls = flow < network.upper, flow > network.lower
    sources = np.concatenate([network.tail[rises], network.head[falls]])
    targets = np.concatenate([network.head[rises], network.tail[falls]])

    def reach(starts: np.ndarray, sources: np.ndarray, targets: np.ndarray) -> np.ndarray:
        pairs = np.r_[sources, np.full(starts.sum(), nodes)], np.r_[targets, np.flatnonzero(starts)]
        graph = csr_array((np.ones(pairs[0].size), pairs), shape=(nodes + 1, nodes + 1))
        reached = np.zeros(nodes + 1, bool)
        reached[breadth_first_order(graph, nodes, return_predecessors=False)] = True
        return reached[:-1]

    ahead, behind = reach(stranded & (surplus > 0), sources, targets), reach(surplus < 0, targets, sources)
    return behind if behind.sum() < ahead.sum() and surplus[behind].max() <= 0 else ahead
