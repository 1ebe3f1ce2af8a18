"""Makes a caller's guess safe to start from."""

import numpy as np

from simdflow.arrays import Array, is_integer
from simdflow.kernels.base import Backend
from simdflow.kernels.rules import clip, minimum, where
from simdflow.methods.bulk.descent import FAR
from simdflow.methods.protocol import Hint, Start
from simdflow.problems.network import Network, without_ranges


def hint_for(ops: Backend, network: Network, start: Start) -> Hint:
    """A start for `without_ranges(network)`, made safe: finite, within the bounds, and no larger than makes sense."""
    xp, dtype = ops.xp, network.cost.dtype
    prices, flow, shipped = start
    if prices is None:
        return Hint()
    if network.most is not None:
        prices = xp.concatenate([prices, xp.zeros(1, prices.dtype)])
        flow = None if flow is None or shipped is None else xp.concatenate([flow, shipped])
    network = without_ranges(network)
    floats = network.astype(np.float64) if is_integer(network.cost) else network
    finite_bounds = (where(abs(bound) < np.inf, abs(bound), 0) for bound in (floats.lower, floats.upper))
    most_flow = sum(amounts.sum() for amounts in (abs(floats.supply), *finite_bounds))
    most_price = (abs(floats.cost) + where(floats.curve.is_flat(), 0, abs(floats.curve.slope(most_flow)))).sum()
    if is_integer(network.cost):
        most_flow, most_price = minimum(most_flow, FAR / 1024), minimum(most_price, FAR / 4 / (prices.shape[0] + 1))
    prices = _tamed(prices, most_price, dtype)
    if flow is not None:
        flow = clip(_tamed(flow, most_flow, dtype), network.lower, network.upper)
    return Hint(prices, flow)


def _tamed(values: Array, limit: Array, dtype: np.dtype) -> Array:
    values = clip(where(abs(values) < np.inf, values, 0), -limit, limit)
    return (values.round() if dtype.kind == "i" else values).astype(dtype)
