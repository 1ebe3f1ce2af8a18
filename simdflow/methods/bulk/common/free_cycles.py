"""A second linear problem, whose optimum is an optimum of the first with no flow round a cycle that costs nothing.

An arc with no reduced cost may only shrink towards idleness, and pays 1 for each unit that it keeps. The rest are held.
"""

from simdflow.arrays import Array
from simdflow.costs.family import Arcs
from simdflow.kernels.operands import AtEnds
from simdflow.kernels.rules import clip, maximum, minimum, where
from simdflow.methods.bulk.common.duals import tension
from simdflow.methods.protocol import Work


def second_problem(work: Work, flow: Array, prices: Array, faint: Array, is_wanted: Array) -> tuple[Array, Arcs]:
    """Tell whether a second solve must take flow off free cycles, and return its arcs, or else the network's own.

    A reduced cost under `faint` counts as 0.
    """
    ops, network = work.ops, work.network
    ids = ops.xp.arange(network.num_arcs, dtype=network.tail.dtype)
    own_arcs = work.own_arcs or network.num_arcs
    operands = flow, network.arcs, network.at_ends(prices), faint, ids, own_arcs
    sends, takes = map(network.at_ends, ops.to_nodes(_shrinking, work.layout, operands, how="max"))
    is_needed = is_wanted & (ops.total(_may_circle, operands, sends, takes) > 0)
    return is_needed, ops.map(_least_flow, operands, is_needed)


def _extra(operands: tuple) -> Array:
    """Return the flow beyond its idle one that the arc can lose at no cost."""
    flow, (cost, curve, lower, upper), prices, faint, arc, own_arcs = operands
    is_free = curve.is_flat() & (abs(cost - tension(prices, None)) <= faint) & (arc < own_arcs)
    return where(is_free, flow - clip(0, lower, upper), 0)


def _shrinking(operands: tuple) -> tuple[AtEnds, AtEnds]:
    extra = _extra(operands)
    return AtEnds(extra, -extra), AtEnds(-extra, extra)


def _may_circle(operands: tuple, sends: AtEnds, takes: AtEnds) -> Array:
    """Tell whether the arc may be on a cycle that costs nothing.

    A cycle that costs nothing has an arc that costs nothing or less, and flow comes before it and after it.
    """
    extra = _extra(operands)
    is_within = where(extra > 0, minimum(takes.tail, sends.head), minimum(sends.tail, takes.head)) > 0
    return where((extra != 0) & (operands[1].cost * extra <= 0) & is_within, 1, 0)


def _least_flow(operands: tuple, is_needed: Array) -> Arcs:
    (flow, (cost, _, lower, upper), *_) = operands
    extra = _extra(operands)
    other = where(extra == 0, flow, clip(0, lower, upper))
    own = where(extra > 0, 1, where(extra < 0, -1, 0 * flow)), minimum(flow, other), maximum(flow, other)
    cost, lower, upper = (where(is_needed, new, old) for new, old in zip(own, (cost, lower, upper), strict=True))
    return Arcs(cost, None, lower, upper)
