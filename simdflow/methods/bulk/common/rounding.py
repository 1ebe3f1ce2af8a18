"""Rounds a method's prices, so that they prove what they nearly do."""

from simdflow.arrays import Array, Operand, highest
from simdflow.costs.family import Arcs
from simdflow.kernels.rules import maximum, where
from simdflow.methods.protocol import Work


def polished_prices(work: Work, flow: Array, prices: Array, checks: Operand) -> Array:
    """Choose the prices to offer at this check.

    A relative test fails on noise in a reduced cost that should be 0. So every other check is offered rounded prices,
    or zeros if the flow costs nothing or the prices are negligible beside its cost.
    """
    unit = maximum(8 * work.precision.eps, 1e-4 * work.precision.tol) * highest(abs(prices))
    size, carried = work.ops.total(_size, flow, work.network.arcs, how=("sum", "sum"))
    is_free = (size == 0) | (highest(abs(prices)) * carried <= 0.01 * work.precision.tol * size)
    kind = checks - checks // 4 * 4
    rounded = where(unit > 0, (prices / unit).round() * unit, prices)
    # An entropic flow is 0 only at a very large reduced cost.
    prices = where((carried == 0) & (kind == 2), 1e3 * prices, prices)
    return where(is_free & (kind == 1), 0, where((kind == 1) | (kind == 3), rounded, prices))


def _size(flow: Array, arcs: Arcs) -> tuple[Array, Array]:
    arc = arcs.settled(flow.dtype)
    return abs(arc.cost * flow) + arc.curve.size(flow), abs(flow)
