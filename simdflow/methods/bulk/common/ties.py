"""What the methods for scenarios share: a typical amount, and their answer."""

from simdflow.answers import Answer
from simdflow.arrays import Array
from simdflow.costs.quadratic import Linear
from simdflow.kernels.rules import clip, maximum, where
from simdflow.methods.bulk.common.duals import costs_nothing
from simdflow.methods.bulk.common.scales import largest_size, typical_bound
from simdflow.methods.protocol import Work
from simdflow.models.scenarios import ties_in, untied

GRID = 2.0**12  # A ray's weights are rounded to so many levels, since arcs with no bound need some to be just equal.


def typical_amount(work: Work) -> Array:
    """Return the mean of what a node ships, among those that ship anything; or else a typical bound."""
    network = work.network
    count = (network.supply != 0).sum().astype(network.supply.dtype)
    bound = typical_bound(work.ops, network.lower, network.upper)
    return where(count > 0, abs(network.supply).sum() / maximum(count, 1), where(bound > 0, bound, 1))


def answer_of(work: Work, flow: Array, prices: Array, drift: Array, is_rounded: bool = True) -> Answer:
    """Make the answer, with one flow on each first-stage arc. The drift of the prices is offered as a ray.

    Noise on a price of 0 would fail the relative test on an arc that costs nothing, so it is dropped.
    """
    ops, network = work.ops, work.network
    ties = ties_in(network)
    flow = ops.map(clip, ties.agreed(flow), network.lower, network.upper)
    given = ties.by_scenario(prices) / ties.shares
    is_noise = abs(given).reshape(-1) <= 0.01 * work.precision.tol * largest_size(ops.local, given.reshape(-1))
    if isinstance(untied(network).curve, Linear):
        is_noise = is_noise | costs_nothing(flow, network.cost, network.lower)
    top = largest_size(ops.local, drift)
    ray = drift / where(top > 0, top, 1)
    ray = (ray * GRID).round() / GRID if is_rounded else where(abs(ray) > 1024 * work.precision.eps, ray, 0)
    return Answer(flow, where(is_noise, 0, prices), ray, work.scalar(0))
