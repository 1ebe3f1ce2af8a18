"""A start for exact transport between many points, from the optimum between fewer."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from simdflow import kernels
from simdflow.answers import Answer
from simdflow.arrays import Array
from simdflow.kernels.computed import Computed, Stored
from simdflow.kernels.numba.lattice import Lattice
from simdflow.kernels.operands import AtEnds, Matrix, each_leaf
from simdflow.methods.protocol import Start
from simdflow.models.network import Network, is_oblong

COARSER = 4  # a sample has this many times fewer points
FEW_CELLS = 1 << 14  # a coarse lattice with no more pairs is stored

Solver = Callable[[Network], Answer | None]


def start_for(network: Network, solve: Solver) -> Start:
    return (_from_coarser if isinstance(network.cost, Lattice) else _from_a_sample)(network, solve)


def _from_a_sample(network: Network, solve: Solver) -> Start:
    """Solve on a sample of the points. Each point that was left out gets the best price that the others allow."""
    cost = network.cost
    rows = network.cost.shape[0]
    rng = np.random.default_rng(0)
    kept = min(cost.shape) if is_oblong(network) else 256
    is_stored = not isinstance(cost, Computed)
    picks = [np.sort(rng.permutation(count)[: max(count // COARSER, min(count, kept))]) for count in cost.shape]

    def thinned(by_node: np.ndarray) -> np.ndarray:
        """Take a sample of the masses, scaled so that each side keeps its total."""
        sides = zip(np.split(by_node, [rows]), picks, strict=True)
        return np.concatenate(
            [side[at] * np.nan_to_num(side.sum() / side[at].sum(), nan=1, posinf=1) for side, at in sides]
        )

    low = thinned(network.supply)
    high = each_leaf(thinned, network.most)
    if high is not None:  # where the two ends of a range have crossed, the end that is nearer to 0 gives way
        is_row = np.arange(low.size) < picks[0].size
        low, high = np.where(is_row, np.minimum(low, high), low), np.where(is_row, high, np.maximum(low, high))
    few = Stored(cost[picks[0]][:, picks[1]]) if is_stored else cost.between(*picks)
    most_stored = cost.size if is_stored else kernels.host().most_stored_cells
    if (answer := solve(_between(network, few, most_stored, low, high))) is None:
        return Start()
    by_row, by_column = np.split(answer.prices.astype(np.float64), [picks[0].size])
    if is_stored:
        return Start(_from_the_short_side(network, by_row, by_column))
    heads = cost.between(picks[0], slice(None)).transposed().least(-by_row, 1)[0][:, 0]
    tails = cost.between(slice(None), picks[1]).least(by_column, 1)[0][:, 0]
    return Start(np.r_[tails, -heads])


def _from_the_short_side(network: Network, by_row: np.ndarray, by_column: np.ndarray) -> np.ndarray:
    """Solve an oblong matrix on all of its short side, and a sample of its long side."""
    (rows, columns) = network.cost.shape
    host = kernels.host()
    is_tall = rows > columns
    prices = np.r_[np.zeros(rows), by_column] if is_tall else np.r_[by_row, np.zeros(columns)]
    (least,) = host.to_nodes(_reduced_cost, network.layout(host), network.cost, network.at_ends(prices), how="min")
    return np.r_[least[:rows], by_column] if is_tall else np.r_[by_row, -least[rows:]]


def _reduced_cost(cost: Array, prices: AtEnds) -> tuple[AtEnds]:
    reduced = cost - (prices.tail - prices.head)
    return (AtEnds(reduced, reduced),)


def _from_coarser(network: Network, solve: Solver) -> Start:
    """Start from the solution on a coarser lattice.

    As in Schmitzer's multiscale method, the cells of each coarse route in use are candidates. They hold a plan.
    """
    cost = network.cost
    (rows, above), (columns, beside) = (side.coarser() for side in cost.sides)
    few = Lattice(rows, columns, cost.metric)
    low, high = each_leaf(lambda by_node: np.bincount(np.r_[above, few.shape[0] + beside], by_node), network[6:8])
    if (answer := solve(_between(network, few, FEW_CELLS, low, high))) is None:
        return Start()
    by_row, by_column = np.split(answer.prices.astype(np.float64), [few.shape[0]])
    heads = Lattice(cost.sides[1], rows, cost.metric).least(-by_row, 1)[0][:, 0]
    tails = Lattice(cost.sides[0], columns, cost.metric).least(by_column, 1)[0][:, 0]
    used = csr_array(answer.flow.whole() if isinstance(answer.flow, Computed) else answer.flow)
    routes = used[above][:, beside].tocoo()
    return Start(np.r_[tails, -heads], arcs=routes.row.astype(np.int64) * cost.shape[1] + routes.col)


def _between(network: Network, cost: Any, most_stored: int, low: np.ndarray, high: np.ndarray | None) -> Network:
    cost = cost if cost.shape[0] * cost.shape[1] > most_stored else cost.whole()
    grid = Matrix(cost.shape[0], cost.shape[1], isinstance(cost, Computed))
    return network._replace(tail=grid.tail, head=grid.head, cost=cost, supply=low, most=high)
