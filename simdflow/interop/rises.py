"""How the prices must move to keep the nodes in balance: one Laplacian solve, for JAX's derivatives and PyTorch's."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from simdflow.arrays import Array, Operand, highest
from simdflow.kernels import laplacian
from simdflow.kernels.base import Backend
from simdflow.kernels.layouts import Layout
from simdflow.kernels.operands import AtEnds, Matrix
from simdflow.kernels.rules import Carried, maximum, minimum, same, times, where
from simdflow.models.network import Network

MOST_STEPS = 20_000  # of conjugate gradients


class Balancer(NamedTuple):
    is_free: Array
    """The nodes whose prices move."""
    ground: Array
    """By node, how much less it ships for each rise in its price."""
    solve: Callable[[Array], Array]
    """The rise that ships a lack, less what no flow can ship, such as a change in the total. It is symmetric."""


def is_pressed(network: Network, is_at_an_end: Array) -> Array:
    """The nodes that are not inside a range."""
    return is_at_an_end if network.penalty is None else is_at_an_end | (network.penalty.weight > 0)


def is_forest(ops: Backend, network: Network, is_pressed: Array, is_chosen: Array) -> Array:
    """Whether the nodes' balances fix the flows on the chosen arcs. A node inside its range takes any amount."""
    layout = network.layout(ops)
    weight = is_chosen.astype(network.supply.dtype)
    part = _components(ops, network, layout, weight)
    (degree,) = ops.to_nodes(_weights_at_ends, layout, weight, None)
    nodes, ends, loose = (
        _in_part(ops, part, one.astype(weight.dtype)) for one in (1 + 0 * degree, degree, ~is_pressed)
    )
    return (ends / 2 + maximum(loose, 1 if network.gain is None else 0) <= nodes).all()


def _in_part(ops: Backend, part: Array, values: Array) -> Array:
    """By node, the sum over its component."""
    if hasattr(values, "at"):
        return ops.xp.zeros_like(values).at[part].add(values)[part]
    return ops.xp.bincount(part, values, part.shape[0]).astype(values.dtype)[part]


def balancer(ops: Backend, tol: float, network: Network, is_pressed: Array, prices: Array, weight: Array) -> Balancer:
    """`weight` is how fast each arc's flow answers to its tension."""
    layout = network.layout(ops)
    eps = float(np.finfo(weight.dtype).eps)
    (diagonal,) = ops.to_nodes(_weights_at_ends, layout, weight, network.gain)
    ground = 0 * diagonal if network.penalty is None else network.penalty.compliance(prices)
    is_free = is_pressed & (diagonal + ground > 0)
    part = _components(ops, network, layout, weight)
    in_part = functools.partial(_in_part, ops, part)
    is_held = in_part(((~is_free & (diagonal > 0)) | (ground > 0)).astype(diagonal.dtype)) > 0
    share = where(is_free & ~is_held, diagonal / in_part(diagonal), 0)
    share, damping = (share, 0) if network.gain is None else (0 * share, eps)  # gains leave the prices no free level
    system = laplacian.System(layout, same, weight, diagonal, damping * diagonal + ground, is_free, network.gain)

    def solve(side: Array) -> Array:
        side = where(is_free, side, 0)
        size = maximum(highest(abs(side)), float(np.finfo(side.dtype).tiny))
        right_side = (side - share * in_part(side)) / size
        found = ops.while_loop(
            lambda now: ~now.is_done & (now.steps < MOST_STEPS),
            functools.partial(laplacian.iterated, ops, system),
            laplacian.Iterate.opened(right_side, diagonal + ground, max(tol / 100, 8 * eps), False),
        ).solution
        return (found - where(is_free, in_part(share * found), 0)) * size

    return Balancer(is_free, ground, solve)


def _weights_at_ends(weight: Array, gain: Operand) -> tuple[AtEnds]:
    return (AtEnds(weight, times(times(weight, gain), gain)),)


def _components(ops: Backend, network: Network, layout: Layout | Matrix, weight: Array) -> Array:
    """By node, the least node that arcs with weight join it to."""

    def spread(carried: Carried) -> Carried:
        part = carried[0]
        (near,) = ops.to_nodes(_across, layout, weight, network.at_ends(part), how="min")
        lower = minimum(ops.scatter_min(part, part, near.astype(part.dtype)), near).astype(part.dtype)
        return lower[lower], (lower[lower] != part).any()

    first = ops.xp.arange(network.supply.shape[0], dtype=np.int32)
    return ops.while_loop(lambda now: now[1], spread, (first, True))[0]


def _across(weight: Array, part: AtEnds) -> tuple[AtEnds]:
    none = np.iinfo(np.int32).max
    return (AtEnds(where(weight > 0, part.head, none), where(weight > 0, part.tail, none)),)
