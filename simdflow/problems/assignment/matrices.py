"""A dense assignment problem on any back end, as a batch of networks. Nothing here reads the data."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from simdflow.arrays import Array, Operand, is_integer, namespace
from simdflow.big_m import MODEST_MATCHING_COST, WORTH_REPLACING, replace
from simdflow.costs.quadratic import Linear
from simdflow.kernels.base import Backend
from simdflow.kernels.operands import Matrix
from simdflow.models.network import Network
from simdflow.problems.assignment.problem import Assignment


class Scales(NamedTuple):
    """By member, what `survey` finds on the host."""

    is_valid: Array
    spread: Array
    is_whole: Array
    """Whether the numbers are whole, and their sums exact in floats."""
    is_long: Array
    """Whether they are whole, and their sums exact only in int64."""
    big_m: Array
    modest_m: Array


class Matrices(NamedTuple):
    """A dense problem's arrays, under its own names."""

    cost: Array
    unmatched_cost: Operand
    row_mask: Operand
    col_mask: Operand

    @classmethod
    def of(cls, ops: Backend, problem: Assignment) -> "Matrices":
        """Put the arrays on the back end. A lone matrix gets its batch axis here, where that costs no copy."""
        given = (getattr(problem, name) for name in cls._fields)
        found = cls._make(None if array is None else ops.asarray(array) for array in given)
        return found._replace(cost=found.cost[None]) if found.cost.ndim == 2 else found


def by_member(ops: Backend, values: Any, batch: tuple[int, ...], count: int, dtype: DTypeLike | None = None) -> Array:
    return ops.xp.broadcast_to(ops.asarray(values, dtype), (*batch, count)).reshape(math.prod(batch), count)


def as_network(ops: Backend, problem: Assignment, dtype: np.dtype) -> Network:
    return network_of(ops, dtype, problem.maximize, problem)


def network_of(ops: Backend, dtype: np.dtype, maximize: bool, problem: Assignment | Matrices) -> Network:
    """Build the batch of networks.

    A masked row or column has no pairs, and stays single for nothing. A bad mask gives a shortage cost of NaN.

    Floats narrower than `dtype` stay so, to spare a copy.
    """
    xp = ops.xp
    batch = problem.cost.shape[:-2]
    (rows, columns) = problem.cost.shape[-2:]
    is_wide = is_integer(problem.cost) or problem.cost.dtype.itemsize > 4
    cost = ops.asarray(problem.cost, dtype if is_wide else np.float32).reshape(math.prod(batch), rows, columns)
    cost = -cost if maximize else cost
    masks = [
        by_member(ops, True if mask is None else mask, batch, count)
        for mask, count in ((problem.row_mask, rows), (problem.col_mask, columns))
    ]
    kept = [mask != 0 for mask in masks]
    if problem.row_mask is not None or problem.col_mask is not None:
        cost = xp.where(kept[0][:, :, None] & kept[1][:, None, :], cost, np.inf)

    counts = [one.sum(axis=1)[:, None] for one in kept]
    singles = [xp.where(kept[k] & (counts[k] <= counts[1 - k]), np.inf, 0).astype(dtype) for k in (0, 1)]
    if problem.unmatched_cost is not None:
        single = by_member(ops, problem.unmatched_cost, batch, rows, dtype)
        singles = [xp.where(kept[0], -single if maximize else single, 0), xp.zeros_like(singles[1])]
    singles = [xp.where((mask == 0) | (mask == 1), one, np.nan) for mask, one in zip(masks, singles, strict=True)]
    supply = xp.concatenate([kept[0].astype(dtype), -kept[1].astype(dtype)], axis=1)
    grid = Matrix(rows, columns)
    return Network(grid.tail, grid.head, cost, Linear(), None, None, supply, shortage=xp.concatenate(singles, axis=1))


def dual_bounds(network: Network) -> tuple[Array, Array]:
    """Return minus the cost of staying single, by row and by column."""
    rows = network.tail.shape[0]
    return 0 - network.shortage[:, :rows], 0 - network.shortage[:, rows:]


def is_valid(network: Network) -> Array:
    return (network.cost > -np.inf).all(axis=(1, 2)) & (network.shortage > -np.inf).all(axis=1)


def scales_of(has_singles: bool, network: Network) -> Scales:
    cost = network.cost
    single = -dual_bounds(network)[0]
    (rows, columns) = network.tail.shape
    xp = namespace(cost)
    dtype = single.dtype
    ceiling = single.max(axis=1)[:, None, None] if has_singles else np.inf
    parts = (cost, single[:, :, None]) if has_singles else (cost,)

    def greatest(under: Any) -> Array:
        tops = [xp.where((part < under) & (part <= ceiling), part, -np.inf).max(axis=(1, 2)) for part in parts]
        return xp.maximum(tops[0], tops[-1]).astype(dtype)

    low = xp.minimum(cost.min(axis=(1, 2)), parts[-1].min(axis=(1, 2))).astype(dtype)
    top = greatest(np.inf)
    second = greatest(top[:, None, None])
    wholes = [(xp.floor(part) == part).all(axis=(1, 2)) for part in parts]
    largest = xp.where(low <= top, xp.maximum(abs(low), abs(top)), 0)
    is_whole = wholes[0] & wholes[-1] & (largest * (rows + columns + 2) < 2.0 ** (np.finfo(dtype).nmant - 3))
    is_long = wholes[0] & wholes[-1] & ~is_whole & (largest <= 2.0**59)

    others = xp.maximum(xp.maximum(abs(low), abs(second)), 2.0**-100)
    modest_m = xp.ldexp(xp.ones_like(others), xp.frexp(MODEST_MATCHING_COST * (rows + columns + 1) * others)[1])
    has_big_m = ~is_whole & (others < np.inf) & (top > WORTH_REPLACING * modest_m)
    big_m, modest_m = xp.where(has_big_m, top, np.inf), xp.where(has_big_m, modest_m, np.inf)
    spread = xp.where(low <= top, xp.minimum(top, modest_m) - low, 0)
    return Scales(is_valid(network), spread, is_whole, is_long, big_m, modest_m)


def modest(costs: Array, scales: Scales) -> Array:
    """Return the costs with `modest_m` in place of each member's big-M."""
    shape = (-1, *[1] * (costs.ndim - 1))
    return replace(costs, scales.big_m.reshape(shape), scales.modest_m.reshape(shape).astype(costs.dtype))
