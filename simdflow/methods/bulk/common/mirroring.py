"""Speeds up Sinkhorn's method on a symmetric problem, such as transport from a cloud to itself.

Source: Feydy, "Geometric Data Analysis, Beyond Convolutions".

Invariant: the dual is concave and symmetric, so it does not fall when row i and column i both take the mean of their
potentials. That removes the errors that the sweeps are slowest to remove, in which the two move apart.
"""

import numpy as np

from simdflow.arrays import Array, highest
from simdflow.costs.family import Arcs
from simdflow.kernels.operands import AtEnds
from simdflow.kernels.rules import maximum, where
from simdflow.methods.bulk.common.duals import Prices, Scale
from simdflow.methods.protocol import Work

ROUNDING = 256  # The sums of a row and of its column may differ by so many roundings.


def may_apply(work: Work) -> bool:
    """Tell from the shapes whether the problem is a square matrix, with one entropy weight and fixed amounts."""
    network = work.network
    is_square = network.is_matrix and network.tail.shape[0] == network.tail.shape[1]
    is_plain = network.lower is None and network.upper is None and not work.nodes.is_elastic
    return is_square and is_plain and network.curve.scales and network.curve.common_stiffness() is not None


def seems_symmetric(work: Work) -> Array:
    """Tell whether each row has the amount and the total cost of its column. A few other problems pass too."""
    network = work.network
    supply, demand = _halves(network.supply)
    rounding = ROUNDING * float(np.finfo(supply.dtype).eps)
    has_equal_amounts = (abs(supply + demand) <= rounding * supply).all()

    def has_equal_costs(_: Array) -> Array:
        rows, columns = _halves(work.ops.to_nodes(_sizes, work.layout, network.arcs, work.scalar(0))[0])
        return has_equal_amounts & (highest(abs(rows - columns) - rounding * rows) <= 0)

    return work.ops.loop(1, has_equal_costs, has_equal_amounts, lambda _: ~has_equal_amounts)


def mirrored(work: Work, scale: Scale, prices: Prices) -> Array:
    """Return the offsets at which each row and its column have the mean of their potentials, at the same level."""
    is_open = _halves(scale.closed)[0] == 0
    skew = where(is_open, sum(_halves(prices.base)) + sum(_halves(prices.offset)), 0)
    level = skew.sum() / maximum(is_open.sum(), 1).astype(skew.dtype)
    shift = where(is_open, (skew - level) / 2, 0)
    return prices.offset - work.ops.xp.concatenate([shift, shift])


def _halves(by_node: Array) -> tuple[Array, Array]:
    rows = by_node.shape[0] // 2
    return by_node[:rows], by_node[rows:]


def _sizes(arcs: Arcs, zero: Array) -> tuple[AtEnds]:
    size = abs(arcs.settled(zero.dtype).cost)
    size = where(size < np.inf, size, zero)
    return (AtEnds(size, size),)
