"""The assignment checker, on a batch of dense matrices on any back end."""

import numpy as np

from simdflow.answers import MatchingAnswer
from simdflow.arrays import Array, at, namespace
from simdflow.models.network import Network
from simdflow.problems.assignment.matrices import dual_bounds
from simdflow.proof.assignment.judge import judge, violates_hall
from simdflow.proof.verdict import Verdict


def verdict_on(network: Network, claim: MatchingAnswer, tol: Array) -> Verdict:
    """Judge each member's matching to its own tolerance.

    Costs and prices are each compared with the row's own before they are added, so a huge price hides nothing.
    """
    cost = network.cost
    xp = namespace(network.cost)

    def regrets(mate: Array, single: Array, price: Array) -> tuple[Array, Array, Array]:
        own = xp.where(mate >= 0, at(cost, mate[..., None])[..., 0], single)
        dearer = (cost - own[..., None]) + (price[:, None, :] - at(price, mate)[..., None])
        return own, -dearer.min(axis=2), cost.min(axis=2)

    return judge(claim, dual_bounds(network), 0, regrets, tol)


def is_infeasible(network: Network, nodes: tuple[Array, Array]) -> Array:
    """Tell whether the marked rows and columns of each member violate Hall's condition."""
    allowed = network.cost < np.inf
    escapes = (allowed & ~nodes[1][:, None, :]).any(axis=2), (allowed & ~nodes[0][:, :, None]).any(axis=1)
    bounds = dual_bounds(network)
    return violates_hall(nodes, bounds, 0, escapes[0]) | violates_hall(nodes, bounds, 1, escapes[1])
