"""What the plan reads from a problem's data. Each test is cheap beside the solve."""

import math
from typing import Any

import numpy as np

from simdflow import thresholds
from simdflow.kernels.contents import is_whole
from simdflow.kernels.fused import is_opaque
from simdflow.kernels.operands import flatten
from simdflow.models.network import Network
from simdflow.problems.families import is_absent


def has_many_terminal_arcs(network: Network) -> bool:
    """Whether many nodes are joined straight to a source and to a sink, as in an image. A sample of the arcs tells."""
    arcs = np.random.default_rng(0).choice(network.num_arcs, min(network.num_arcs, 1024), replace=False)
    sides = network.high[network.tail[arcs]] > 0, network.supply[network.head[arcs]] < 0
    return bool(16 * min(map(np.count_nonzero, sides)) * network.num_arcs > arcs.size * network.supply.size)


def is_custom(network: Network) -> bool:
    return is_opaque(flatten(network.curve, []))


def has_short_paths(network: Network) -> bool:
    nodes = network.supply.size
    return nodes <= thresholds.SHORT_PATH_NODES or network.num_arcs > thresholds.SPARSE_DEGREE * nodes


def has_great_diameter(network: Network) -> bool:
    """Whether a dozen steps from one node reach few of the others, as on a map."""
    is_near = np.zeros(network.supply.size, bool)
    is_near[network.tail[network.num_arcs // 2]] = True
    for start, end in 6 * [(network.tail, network.head), (network.head, network.tail)]:
        is_near[end[is_near.take(start)]] = True
        if 8 * np.count_nonzero(is_near) > is_near.size:
            return False
    return True


def moves_units(network: Network) -> bool:
    """Whether each source, or else each arc, takes only a few whole units, as in matching, tracking and unwrapping."""
    if network.num_arcs <= thresholds.SIMPLEX_ARCS or not is_whole(network.supply):
        return False
    amounts = np.r_[abs(np.clip(0, network.supply, network.high)), network.upper[network.cost < 0]]
    if not is_whole(amounts) or amounts.sum(dtype=float) > thresholds.PATH_UNITS * network.supply.size:
        return False
    capacity = np.median(network.upper[:: network.num_arcs // 1024 + 1])
    return bool(min(amounts.sum(dtype=float) / (np.count_nonzero(amounts) or 1), capacity) <= thresholds.PATH_UNITS)


def suits_simplex(network: Network, is_warm: bool) -> bool:
    """The simplex method wins if there is a flow to start from, few paths can carry the flow, or the network is sparse.

    The paths are estimated as the supplies over the lower quartile of the capacities. Each source adds one, and so
    does each arc with a negative cost or a lower bound. If those arcs alone are many, being sparse is not enough.
    """
    nodes = network.supply.size
    arcs = network.num_arcs
    if is_warm or arcs <= thresholds.SIMPLEX_ARCS:
        return True
    forced = np.count_nonzero((network.cost < 0) | (network.lower != 0))
    few = max(thresholds.SIMPLEX_PATHS, 6 * nodes**0.5, 8 * arcs / nodes) - forced
    if few >= 0 and arcs <= thresholds.SPARSE_DEGREE * nodes:
        # With ranges, a hub and its leaves are many parallel routes, and each pivot would reprice half of them.
        return network.most is None or bool(np.bincount(np.r_[network.tail, network.head]).max() < nodes / 8)
    sample = np.sort(network.upper[:: arcs // 1024 + 1])
    sample = sample[sample > 0]
    amounts = abs(np.clip(0, network.supply, network.high)).sum(dtype=float)
    terminals = np.count_nonzero((network.supply != 0) | (network.high != 0))
    return bool(terminals + (amounts / sample[sample.size // 4] if sample.size else 0) <= 2 * few)


def is_small_matrix(problem: Any) -> bool:
    """Whether one compiled call can solve each member of a classical transport problem soonest."""
    cost = problem.cost
    if type(cost) is not np.ndarray or cost.ndim < 2 or not math.prod(cost.shape[-2:]):
        return False
    are_arrays = all(type(side) in (np.ndarray, int, float) for side in (problem.supply, problem.demand))
    if not are_arrays or math.prod(np.shape(problem.entropy)[-2:]) != 1:
        return False
    rows, columns = cost.shape[-2:]
    if not is_absent(problem.entropy):
        return rows * columns <= thresholds.SMALL_ENTROPIC_CELLS
    # Equal masses make it an assignment, which has quicker methods.
    is_pairing = (
        rows == columns > (thresholds.SMALL_PAIRED_ROWS if problem.batch_shape else 0) and problem.has_one_mass()
    )
    return rows + columns <= thresholds.SMALL_TRANSPORT_NODES and not is_pairing
