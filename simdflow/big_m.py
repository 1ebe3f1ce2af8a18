"""Big-Ms: costs and bounds so large that they mean "avoid this" or "no limit", and that swamp the other data.

In floats, a price as large as a big-M has no digits left for the ordinary costs. The remedy is the same everywhere:
put a modest value in its place, which is still large enough to give the same optima, and afterwards restore the prices.
This module says what counts as a big-M, and does that arithmetic. The methods apply it as they read the costs. Where a
first answer shows that one was paid, `solver/big_m/` solves again.
"""

import numpy as np

from simdflow.arrays import Array, Numbers, namespace, round_at_widest_gap

PAID_IN_FLOW = 1e6
"""A cost that a flow pays is a big-M at this many times every other marginal cost. A tolerance of 1e-8 on the objective
then leaves the rest of the flow only two digits."""
FLOW_PENALTIES = (1e2, 1e4)
"""What that cost is brought down to, in turn, as a multiple of the other marginal costs."""
PAID_IN_MATCHING = 1e8
"""The same ratio for an assignment, where it takes half of a float's digits."""
MODEST_MATCHING_COST = 16
"""Times the nodes and the largest other cost. No matching can make up for that, so it serves in a big-M's place."""
WORTH_REPLACING = 64
"""A cost is replaced only if it is this many times the modest one."""
IDLE_COMMODITY_COST = 1e4
"""Times the highest cost that commodities pay. An arc that is worth more than this to them is seldom idle."""
IDLE_COST_WITH_GAINS = 1e3
"""Times the typical cost. In the simplex method with gains, a cost counts for no more until its arc is used."""
BESIDE_CURVATURE = 1e18
"""Times the greatest curvature. Such a cost leaves the curvature no digit, so it does not set a method's step."""
HUGE_BOUND = 1e9
"""Times the largest supply. The search for a proof of infeasibility takes such a bound as infinite."""


def replace(costs: Array, big_m: Numbers, modest_m: Numbers) -> Array:
    """Put `modest_m` in the place of the big-M. A cost above it becomes infinite, since no optimum pays one."""
    xp = namespace(costs)
    return xp.where(costs < big_m, costs, xp.where(costs == big_m, modest_m, np.inf))


def restore_prices(prices: Array, big_m: Array | float, modest_m: Array | float) -> Array:
    """Turn an assignment's prices for the modest cost into prices for the big-M.

    Rounded to multiples of the modest cost, they are the prices of the problem that only counts the big-Ms paid. That
    problem's prices are added, times the rest of the cost.
    """
    return prices + round_at_widest_gap(prices / modest_m) * (big_m - modest_m)


def has_tiers(paid: Array) -> Array:
    """Tell for each member of a batch whether the costs that its rows pay fall into tiers that are far apart."""
    xp = namespace(paid)
    paid = xp.where(abs(paid) < np.inf, abs(paid), 0)
    top = paid.max(axis=1)
    below = xp.where(paid < top[:, None] / PAID_IN_MATCHING**0.5, paid, 0).max(axis=1)
    return (below > 0) & (below < top / PAID_IN_MATCHING)
