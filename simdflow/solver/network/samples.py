"""A start for transport on an oblong matrix, from the optimum on a sample of its long side."""

from collections.abc import Callable

import numpy as np

from simdflow import kernels
from simdflow.answers import Answer
from simdflow.arrays import Array
from simdflow.kernels.operands import AtEnds, Matrix, each_leaf
from simdflow.methods.protocol import Start
from simdflow.models.network import Network

COARSER = 4  # A sample has this many times fewer lines.


def start_for(network: Network, solve: Callable[[Network], Answer | None]) -> Start:
    """Solve on a sample. Each line of the long side then gets the best price that the short side allows."""
    cost = network.cost
    rows, columns = cost.shape
    rng = np.random.default_rng(0)
    picks = [np.sort(rng.permutation(count)[: max(count // COARSER, min(cost.shape))]) for count in cost.shape]

    def thinned(by_node: np.ndarray) -> np.ndarray:
        """Take a sample of the masses, scaled so that each side keeps its total."""
        sides = zip(np.split(by_node, [rows]), picks, strict=True)
        return np.concatenate(
            [side[at] * np.nan_to_num(side.sum() / side[at].sum(), nan=1, posinf=1) for side, at in sides]
        )

    low = thinned(network.supply)
    high = each_leaf(thinned, network.most)
    if high is not None:  # Where the two ends of a range have crossed, the end that is nearer to 0 gives way.
        is_row = np.arange(low.size) < picks[0].size
        low, high = np.where(is_row, np.minimum(low, high), low), np.where(is_row, high, np.maximum(low, high))
    grid = Matrix(picks[0].size, picks[1].size)
    few = network._replace(tail=grid.tail, head=grid.head, cost=cost[picks[0]][:, picks[1]], supply=low, most=high)
    if (answer := solve(few)) is None:
        return Start()

    by_row, by_column = np.split(answer.prices.astype(np.float64), [picks[0].size])
    host = kernels.host()
    is_tall = rows > columns
    prices = np.r_[np.zeros(rows), by_column] if is_tall else np.r_[by_row, np.zeros(columns)]
    (least,) = host.to_nodes(_reduced_cost, network.layout(host), cost, network.at_ends(prices), how="min")
    return Start(np.r_[least[:rows], by_column] if is_tall else np.r_[by_row, -least[rows:]])


def _reduced_cost(cost: Array, prices: AtEnds) -> tuple[AtEnds]:
    reduced = cost - (prices.tail - prices.head)
    return (AtEnds(reduced, reduced),)
