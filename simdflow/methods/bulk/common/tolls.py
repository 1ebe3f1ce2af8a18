"""What the methods for several commodities share: their answer, from flows, prices and a drift of the prices."""

import numpy as np

from simdflow.answers import Answer
from simdflow.arrays import Array
from simdflow.costs.quadratic import Linear
from simdflow.kernels.operands import At
from simdflow.kernels.rules import maximum, minimum, same, where
from simdflow.methods.bulk.common.duals import costs_nothing
from simdflow.methods.bulk.common.scales import largest_size
from simdflow.methods.protocol import Work
from simdflow.models.stacked import even_supplies, totals_in

WHOLE = 1 << 16
NOISE = 1024  # roundings. With gains, a smaller weight in a ray would spoil the proof on an arc with no limit


def reach(work: Work) -> Array:
    """Return the most that each commodity could send on each arc, short of going round a cycle."""
    totals = totals_in(work.network)
    largest = totals.amounts.max()
    amounts = where(totals.amounts > 0, totals.amounts, where(largest > 0, largest, 1))
    return minimum(minimum(totals.by_commodity(work.network.upper), totals.arcs.upper[:, None]), amounts)


def answer_of(work: Work, flow: Array, prices: Array, marginal: Array, drift: Array | None) -> Answer:
    """Make the answer, with the flows that pass a shared limit shrunk to fit. A drift of None offers no ray."""
    ops = work.ops
    totals = totals_in(work.network)
    total = ops.reduce(same, totals.segments, flow)
    flow = ops.map(_within, flow, At(total, totals.owner), At(totals.arcs.upper, totals.owner))
    if work.network.gain is not None:
        prices = where(abs(prices) > 0.01 * work.precision.tol * largest_size(ops, prices), prices, 0)
        if isinstance(totals.arcs.curve, Linear):
            is_free = costs_nothing(flow, work.network.cost, 0) & costs_nothing(total, totals.arcs.cost, 0)
            prices, marginal = where(is_free, 0, prices), where(is_free, totals.arcs.cost, marginal)
    prices = ops.xp.concatenate([prices, marginal])
    return Answer(flow, prices, 0 * prices if drift is None else _ray(work, drift), work.scalar(0))


def _within(flow: Array, total: Array, limit: Array) -> Array:
    return where(total > limit, flow * (limit / total), flow)


def _ray(work: Work, drift: Array) -> Array:
    """Propose a ray: the drift, or all the nodes of a commodity that does not balance; and a toll for each arc."""
    xp = work.ops.xp
    network = work.network
    totals = totals_in(work.network)
    supply, rounding = even_supplies(network, work.precision)
    excess = supply.sum(axis=0)
    side = where(abs(excess) > 8 * rounding * totals.amounts, xp.sign(excess), 0)
    drift = drift / maximum(largest_size(work.ops, drift), np.finfo(drift.dtype).tiny)
    if network.gain is None:
        drift = where((side != 0).any(), (0 * supply + side).reshape(-1), drift)
    else:
        drift = where(abs(drift) > NOISE * work.precision.eps, drift, 0)
    # Commodities would fill the arc in the order of their tensions. The toll is that of the first that does not fit.
    tension = totals.by_commodity(network.tension(drift))
    most = totals.by_commodity(network.upper)
    most = minimum(most, totals.amounts) if network.gain is None else minimum(most, totals.arcs.upper[:, None])
    order = xp.argsort(-tension, axis=1)
    tension, most = (xp.take_along_axis(part, order, axis=1) for part in (tension, most))
    shares = where(most > 0, where(totals.arcs.upper[:, None] < np.inf, most / totals.arcs.upper[:, None], 0), 0) + (
        totals.arcs.upper[:, None] == 0
    )
    filled = xp.cumsum((minimum(shares, 2) * WHOLE).astype(np.int32), axis=1)  # a device's float sums need not repeat
    toll = where(filled >= WHOLE, maximum(tension, 0), 0).max(axis=1)
    return xp.concatenate([drift, toll])
