"""Several commodities that leave a big-M idle."""

import numpy as np

from simdflow.arrays import Array, highest
from simdflow.big_m import IDLE_COMMODITY_COST
from simdflow.kernels.rules import maximum, minimum, where
from simdflow.models.network import Network
from simdflow.models.stacked import totals_in


def cap_costs(network: Network, flow: Array, tol: float) -> tuple[Network, Array]:
    """Bring down the big-Ms that this flow leaves idle. Return the new network, and whether there were any.

    Such costs draw the prices far apart, and the bound then loses its digits. An optimum that leaves the cheaper arcs
    idle is the caller's too, and the same prices prove it.
    """
    totals = totals_in(network)
    arcs = totals.arcs
    is_used = flow > tol * highest(totals.amounts)
    marginal = abs(arcs.cost) + abs(arcs.curve.slope(totals.by_commodity(flow).sum(axis=1)))
    cap = IDLE_COMMODITY_COST * highest(where(is_used, abs(network.cost) + marginal[totals.owner], 0))
    is_capped = (cap > 0) & (cap < maximum(highest(network.cost), highest(arcs.cost)))
    cap = where(is_capped, cap, np.inf)
    shared = arcs._replace(cost=minimum(arcs.cost, cap))
    return network._replace(cost=minimum(network.cost, cap), curve=totals._replace(arcs=shared)), is_capped
