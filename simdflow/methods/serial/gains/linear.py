"""The two linear problems that are put to the simplex method with gains: the optimum, and a way to save without end."""

from collections.abc import Callable

import numpy as np

from simdflow.answers import Answer
from simdflow.costs.quadratic import Linear
from simdflow.methods.protocol import Hint
from simdflow.methods.serial.gains.simplex import Simplex
from simdflow.methods.serial.refinement.task import Task
from simdflow.methods.watch import Chunks, Watch
from simdflow.models.network import Network, with_ranges, without_ranges
from simdflow.models.precision import Precision


def solve(
    task: Task, given: Network, precision: Precision, hint: Hint, is_ray: Callable[[Answer], bool]
) -> Chunks[Answer]:
    """`hint` is for the network without ranges."""
    network, zeros = without_ranges(given.astype(np.float64)), np.zeros(given.tail.size)
    hint = hint if hint.flow is None else hint._replace(flow=hint.flow.clip(network.lower, network.upper))
    task.watch.begin(task.settings.name)
    simplex = Simplex(network, precision, hint, task.watch, task.settings.block_size)
    return with_ranges(given, (yield from simplex.solve(lambda ray: is_ray(Answer(zeros, 0 * ray, ray, zeros)))))


def direction_of(given: Network, precision: Precision, watch: Watch) -> Chunks[np.ndarray]:
    """By arc, or zeros. Each way in which a flow may go on for ever is an arc, with its cost's last slope."""
    network = without_ranges(given.astype(np.float64))
    cost, curve, lower, upper, _ = network.arcs.settled(np.dtype(np.float64))
    ones = np.ones(cost.size)
    rate = np.concatenate([way * cost + curve.far_slope(way * ones) for way in (1, -1)])
    ways = np.flatnonzero((np.concatenate([upper, -lower]) == np.inf) & (rate < np.inf))
    if not (rate[ways] < 0).any():
        return np.zeros(given.tail.size)
    arcs, sign = ways % cost.size, np.where(ways < cost.size, 1.0, -1.0)
    bounds = np.minimum(sign * np.inf, 0), np.maximum(sign * np.inf, 0)
    ends, supply = (network.tail[arcs], network.head[arcs]), np.zeros(network.supply.size)
    cone = Network(*ends, sign * rate[ways], Linear(), *bounds, supply, gain=network.gain[arcs])
    direction = (yield from Simplex(cone, precision, Hint(), watch).solve(lambda _: False, to_vertex=False)).direction
    return np.bincount(arcs, direction, cost.size)[: given.tail.size]
