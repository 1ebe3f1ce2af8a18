"""How the prices must move to keep the nodes in balance: one Laplacian solve, for JAX's derivatives and PyTorch's."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from simdflow.arrays import Array, Operand, highest
from simdflow.kernels import laplacian
from simdflow.kernels.base import Backend
from simdflow.kernels.layouts import Layout
from simdflow.kernels.operands import AtEnds, Matrix, each_leaf
from simdflow.kernels.rules import Carried, maximum, minimum, same, times, where
from simdflow.models.network import Network

MOST_STEPS = 20_000  # of conjugate gradients
ELIMINATED_LINES = 128  # With a longer short side, a dense factor takes longer than conjugate gradients mostly do.
ELIMINATED_LINES_IN_BATCH = 512  # There, conjugate gradients run on a list of arcs, which is slower.
DAMPING = 2.0**-44  # It keeps a dense factor regular where the prices have a free level.
Solve = Callable[[Array], Array]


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
    if is_pressed.ndim > 1:
        return is_forest(ops, _side_by_side(ops, network), is_pressed.reshape(-1), is_chosen.reshape(-1))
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
    """`weight` is how fast each arc's flow answers to its tension. In a batch all have an axis for the members."""
    ground = 0 * prices if network.penalty is None else network.penalty.compliance(prices)
    if ops.xp is np and _is_dense(network, weight):  # CuPy would need cuBLAS, which its extra leaves out.
        diagonal = abs(network.outflow(weight))
        is_free = is_pressed & (diagonal + ground > 0)
        solve = _by_elimination(weight, diagonal + ground, is_free)
        return _projecting(lambda values: values.sum(axis=-1, keepdims=True), solve, diagonal, ground, is_free, False)
    if prices.ndim > 1:
        return _of_batch(ops, tol, network, is_pressed, prices, weight)

    layout = network.layout(ops)
    eps = float(np.finfo(weight.dtype).eps)
    (diagonal,) = ops.to_nodes(_weights_at_ends, layout, weight, network.gain)
    is_free = is_pressed & (diagonal + ground > 0)
    damping = 0 if network.gain is None else eps
    system = laplacian.System(layout, same, weight, diagonal, damping * diagonal + ground, is_free, network.gain)

    def by_conjugate_gradients(right_side: Array) -> Array:
        return ops.while_loop(
            lambda now: ~now.is_done & (now.steps < MOST_STEPS),
            functools.partial(laplacian.iterated, ops, system),
            laplacian.Iterate.opened(right_side, diagonal + ground, max(tol / 100, 8 * eps), False),
        ).solution

    in_part = functools.partial(_in_part, ops, _components(ops, network, layout, weight))
    return _projecting(in_part, by_conjugate_gradients, diagonal, ground, is_free, network.gain is not None)


def _projecting(
    in_part: Solve, solve_system: Solve, diagonal: Array, ground: Array, is_free: Array, has_gains: bool
) -> Balancer:
    """Wrap a solver so that a part whose prices have a free level is asked for no total, and keeps that level.

    `in_part` gives each node the sum over its part. Gains leave the prices no free level.
    """
    is_held = in_part(((~is_free & (diagonal > 0)) | (ground > 0)).astype(diagonal.dtype)) > 0
    share = where(is_free & ~is_held & (not has_gains), diagonal / in_part(diagonal), 0)

    def solve(side: Array) -> Array:
        side = where(is_free, side, 0)
        size = maximum(highest(abs(side).reshape(-1)), float(np.finfo(side.dtype).tiny))
        found = solve_system((side - share * in_part(side)) / size)
        return (found - where(is_free, in_part(share * found), 0)) * size

    return Balancer(is_free, ground, solve)


def _is_dense(network: Network, weight: Array) -> bool:
    """Whether it is a matrix with a short side, in which the rows and columns that have any weight all meet."""
    most = ELIMINATED_LINES if weight.ndim == 2 else ELIMINATED_LINES_IN_BATCH
    if not network.is_matrix or not 0 < min(weight.shape[-2:]) <= most:
        return False
    is_used = weight > 0
    return bool((is_used == (is_used.any(axis=-1, keepdims=True) & is_used.any(axis=-2, keepdims=True))).all())


def _by_elimination(weight: Array, diagonal: Array, is_free: Array) -> Solve:
    """Return the solver that eliminates a matrix's longer side, and factors the dense system that is left."""
    rows, columns = weight.shape[-2:]
    scale = where(is_free, (where(is_free, diagonal, 1) * (1 + DAMPING)) ** -0.5, 0)
    coupling = scale[..., :rows, None] * weight * scale[..., None, rows:]
    way = 1 if rows >= columns else -1
    coupling = coupling if way > 0 else coupling.swapaxes(-1, -2)
    across = coupling.swapaxes(-1, -2)
    complement = np.eye(min(rows, columns)) - across @ coupling

    def solve(side: Array) -> Array:
        side = (scale * side)[..., None]
        long, short = (side[..., :rows, :], side[..., rows:, :])[::way]
        short = np.linalg.solve(complement, short + across @ long)
        return scale * np.concatenate((long + coupling @ short, short)[::way], axis=-2)[..., 0]

    return solve


def _of_batch(ops: Backend, tol: float, network: Network, is_pressed: Array, prices: Array, weight: Array) -> Balancer:
    """One solve serves all the members. Each one's lack is scaled to one size, so each is solved as accurately."""
    flat = (part.reshape(-1) for part in (is_pressed, prices, weight))
    is_free, ground, solve_all = balancer(ops, tol, _side_by_side(ops, network), *flat)
    stiffness = weight.reshape(len(prices), -1).max(axis=1, keepdims=True)

    def solve(side: Array) -> Array:
        size = abs(side).max(axis=1, keepdims=True) / where(stiffness > 0, stiffness, 1) ** 0.5
        return size * solve_all((side / where(size > 0, size, 1)).reshape(-1)).reshape(side.shape)

    return Balancer(is_free.reshape(prices.shape), ground.reshape(prices.shape), solve)


def _side_by_side(ops: Backend, network: Network) -> Network:
    """List a batch's arcs and nodes member by member, with what a balancer reads of them."""
    xp = ops.xp
    count, nodes = network.supply.shape
    ids = xp.arange(count * nodes).reshape(count, nodes)
    if network.is_matrix:
        rows = network.tail.shape[0]
        tail, head = xp.broadcast_arrays(ids[:, :rows, None], ids[:, None, rows:])
    else:
        tail, head = ids[:, network.tail], ids[:, network.head]
    supply, gain, penalty = each_leaf(lambda one: one.reshape(-1), (network.supply, network.gain, network.penalty))
    return Network(
        tail.reshape(-1), head.reshape(-1), None, network.curve, None, None, supply, gain=gain, penalty=penalty
    )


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
