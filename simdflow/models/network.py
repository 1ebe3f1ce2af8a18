"""A problem's data as arrays on one device, and the reduction of supply ranges to arcs."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from simdflow import thresholds
from simdflow.answers import Answer
from simdflow.arrays import Array, Operand, added_at, is_integer, is_traced, namespace, to_host
from simdflow.costs.family import Arcs, Curve
from simdflow.costs.nodes import Fixed, NodeCost, Penalised, Penalty, Ranged
from simdflow.kernels.base import Backend
from simdflow.kernels.computed import Computed
from simdflow.kernels.contents import is_whole, largest, saturate
from simdflow.kernels.fusing import fused
from simdflow.kernels.layouts import Layout, index_dtype
from simdflow.kernels.operands import At, AtEnds, Matrix, Side, each_leaf
from simdflow.kernels.rules import floor, times, where
from simdflow.models.precision import Precision

INTEGER_INFINITY = 1 << 62
"""Stands for every larger cost and bound among integers. All else is kept well below it."""


class Network(NamedTuple):
    """Node i ships from `supply[i]` to `most[i]`; `most` is None where supplies are fixed.

    In a full network each number is a vector, and costs are finite. A transport problem's is compact: `tail` and
    `head` may be the sides of a matrix, a scalar stands for every arc, and the rest is as in `Arcs`.
    `gain` is None where all gains are 1. A network with gains is full.

    In a batch the members share `tail` and `head`, and the numbers have a leading axis. Assignment lowers to one.
    """

    tail: Operand
    head: Operand
    """Arrays of node ids, or each a `Side`."""
    cost: Any
    """An array, or a `Computed` matrix."""
    curve: Curve
    lower: Operand
    upper: Operand
    supply: Operand
    most: Operand = None
    gain: Operand = None
    shortage: Operand = None
    """By node: what it pays to ship nothing instead. It is infinite where the node must ship, and None if all must."""
    penalty: Penalty | None = None
    """What the nodes of an entropic transport problem pay for their amounts, within their ranges."""

    @property
    def high(self) -> Array:
        return self.supply if self.most is None else self.most

    @property
    def nodes(self) -> NodeCost:
        if self.penalty is not None:
            return Penalised(Ranged(self.supply, self.most), self.penalty)
        return Fixed(self.supply) if self.most is None else Ranged(self.supply, self.most)

    @property
    def arcs(self) -> Arcs:
        return Arcs(self.cost, self.curve, self.lower, self.upper)

    @property
    def num_arcs(self) -> int:
        return math.prod(self.tail.shape)

    @property
    def is_matrix(self) -> bool:
        return type(self.tail) is Side

    @property
    def is_integer_typed(self) -> bool:
        return is_integer(self.cost) and (self.most is not None or is_integer(self.supply))

    def at_ends(self, by_node: Array) -> AtEnds:
        return AtEnds(At(by_node, self.tail), At(by_node, self.head))

    def tension(self, prices: Array) -> Array:
        """Return each arc's difference of prices. This is no sweep, so JAX and PyTorch can differentiate it."""
        if type(self.tail) is Side:
            return self.tail.part_of(prices)[..., None] - self.head.part_of(prices)[..., None, :]  # type: ignore[union-attr]
        return prices[..., self.tail] - times(prices[..., self.head], self.gain)

    def outflow(self, flow: Array) -> Array:
        """Return each node's net outflow, in a form that JAX and PyTorch can differentiate."""
        xp = namespace(flow)
        if self.is_matrix:
            return xp.concatenate([flow.sum(-1), -flow.sum(-2)], axis=-1)
        sent = added_at(xp.zeros_like(self.supply, dtype=flow.dtype), self.tail, flow)
        return added_at(sent, self.head, -times(flow, self.gain))

    def layout(self, ops: Backend) -> Layout | Matrix:
        return self.tail.matrix if type(self.tail) is Side else ops.layout(self.tail, self.head, self.supply.shape[0])

    def with_numbers(self, convert: Callable[[Array], Array]) -> "Network":
        return Network(self.tail, self.head, *each_leaf(convert, self[2:]))

    def astype(self, dtype: DTypeLike | None) -> "Network":
        """Convert the numbers to this type.

        A matrix stays as it is, to spare a copy, since rules convert as they read.
        """
        return Network(self.tail, self.head, *_in_dtype(dtype, self[2:]))

    def in_integers(self, limit: int) -> "Network":
        """Whole numbers as int64, with anything past ±limit held there."""
        return Network(self.tail, self.head, *_saturated(limit, self[2:]))

    def on_host(self) -> "Network":
        return each_leaf(
            lambda array: (
                array.on_host() if isinstance(array, Computed) else array if type(array) is Side else to_host(array)
            ),
            self,
        )

    def listed(self, arcs: Array | None = None) -> "Network":
        """Make the full network of these arcs, which count along the rows of a matrix.

        By default it has all the arcs.
        """
        xp = namespace(self.supply)
        is_all = arcs is None and xp is not np  # on a mesh, a gather would bring all arcs to each device
        index_dtype(2 * self.num_arcs if arcs is None else 0)  # it refuses a list that a program could not index
        arcs = xp.arange(self.num_arcs) if arcs is None else arcs
        if self.is_matrix:
            rows = self.tail.shape[0]
            width = max(self.tail.shape[1], 1)
            ends = [arcs // width, arcs - arcs // width * width + rows]
        else:
            ends = [ids if is_all else ids[arcs] for ids in (self.tail, self.head)]

        def picked(array: Any) -> Array:
            if isinstance(array, Computed):
                return array.at(arcs)
            if array.ndim:
                array = array.reshape(-1) if is_all else array.reshape(-1)[arcs]
            else:
                array = xp.zeros(arcs.shape, array.dtype) + array
            wide = np.int64 if is_integer(array) else np.float64
            return array if is_traced(array) else array.astype(wide, copy=False)

        given = each_leaf(picked, self.arcs)
        dtype = self.supply.dtype if is_traced(self.supply) else np.dtype(np.float64)
        settled = given.settled(dtype)
        # Integers are kept where they are given, since a float may round them.
        cost, lower, upper = (
            new if old is None or not is_integer(old) or given.curve.domain() else xp.where(given.cost < np.inf, old, 0)
            for old, new in ((given.cost, settled.cost), (given.lower, settled.lower), (given.upper, settled.upper))
        )
        ids = index_dtype(2 * (arcs.shape[0] + self.supply.shape[0]) + 2)
        tail, head = (end.astype(ids) for end in ends)
        return Network(
            tail, head, cost, settled.curve, lower, upper, self.supply, self.most, each_leaf(picked, self.gain)
        )


@fused(static=1)
def _in_dtype(dtype: DTypeLike | None, numbers: tuple[Any, ...]) -> tuple[Any, ...]:
    return each_leaf(lambda array: array if array.ndim == 2 else array.astype(dtype, copy=False), numbers)


@fused(static=1)
def _saturated(limit: int, numbers: tuple[Any, ...]) -> tuple[Any, ...]:
    return each_leaf(lambda array: saturate(array, limit), numbers)


def as_vector(ops: Backend, value: Any, size: int | tuple[()], dtype: DTypeLike | None) -> Array:
    """Convert a scalar or a vector to this size and `dtype`: by default int64 or float64, whichever loses nothing."""
    if dtype is None:
        dtype = np.int64 if type(value) is int or (type(value) is not float and is_integer(value)) else np.float64
    if type(value) in (int, float):
        return ops.xp.full(size, np.dtype(dtype).type(value), dtype) if value else ops.xp.zeros(size, dtype)
    array = ops.asarray(value, dtype)
    return array if array.ndim or size == () else ops.xp.zeros(size, dtype) + array


def has_whole_numbers(network: Network, precision: Precision) -> bool:
    """Tell whether the data are whole numbers, with no gains."""
    if network.gain is not None or isinstance(network.cost, Computed):
        return False
    xp = namespace(network.supply)
    forced = [(network.supply, xp.maximum), (network.high, xp.minimum)]
    forced += [pair for pair in ((network.lower, xp.maximum), (network.upper, xp.minimum)) if pair[0] is not None]
    if not (all(is_whole(array) for array, _ in forced) and is_whole(network.cost)):
        return False
    if not all(is_integer(array) or largest(side(array, 0)) <= precision.largest_whole for array, side in forced):
        return False
    if network.most is not None or is_integer(network.supply):
        return True
    # Shares of a total that is too large for the dtype may have been rounded, though each of them fits.
    total, size = (float(array.sum()) for array in (network.supply, abs(network.supply)))
    return total == 0 or size <= 2 * precision.largest_whole


def balanced(ops: Backend, network: Network, precision: Precision) -> tuple[Network, Operand]:
    """Spread a small difference between the totals of float supply and demand over them, in proportion.

    Also gives the rounding of a sum of supplies. Whole numbers whose sums are exact have none, and stay as they are.
    """
    if network.most is not None or network.gain is not None or network.shortage is not None:
        return network, precision.supply_rounding
    supply, rounding = evened(precision, network.supply, *ops.total(with_size, network.supply))
    return network._replace(supply=supply), rounding


def evened(precision: Precision, supply: Array, total: Array, size: Array, fractions: Array) -> tuple[Array, Array]:
    """Do as `balanced`, given the sums of the supplies, of their sizes and of their fractions."""
    is_exact = (fractions == 0) & (size <= min(2 * precision.largest_whole, 2 / float(np.finfo(size.dtype).eps)))
    share = where(~is_exact & (abs(total) <= precision.mismatch * size), total / where(size > 0, size, 1), 0)
    # A share of the total that underflows in any product with it counts as 0, as it does in a sum.
    limits = np.finfo(size.dtype)
    supply = where(abs(supply) < float(limits.tiny / limits.eps**2) * size, 0, supply)
    return supply - share * abs(supply), (~is_exact).astype(size.dtype) * precision.supply_rounding


def with_size(value: Array) -> tuple[Array, ...]:
    return value, abs(value), value - floor(value)


def is_oblong(network: Network) -> bool:
    """Tell whether it is a matrix with one side far shorter than the other. That side's prices then settle all."""
    return network.is_matrix and 16 * min(network.tail.shape) < max(network.tail.shape)


def candidates_for(network: Network) -> int:
    """Choose how many candidate arcs each node of a transport problem has at first.

    Past the cache, a short list saves the most. With fewer than seven, each missed arc costs many pivots.
    """
    nodes = network.supply.shape[0]
    if is_oblong(network):  # then most lines use one cell, and few come near
        return int(min(max(min(network.tail.shape) // 16, 3), thresholds.CANDIDATES))
    return min(max(network.num_arcs // (2 * nodes), 5), 7) if nodes > thresholds.CACHED_NODES else thresholds.CANDIDATES


def needs_column_generation(network: Network) -> bool:
    """Tell whether a transport problem has many more arcs than a list of candidates would hold."""
    nodes = network.supply.shape[0]
    saving = 1.5 if nodes > thresholds.CACHED_NODES else 3  # Past the cache, each arc costs far more time and memory.
    return network.num_arcs > max(thresholds.UNLISTED_ARCS, saving * candidates_for(network) * nodes)


def round_off_matters(ops: Backend, precision: Precision, network: Network, flow: Array) -> Array:
    """Tell whether rounding alone may have put flow on arcs so costly that it shows in the objective."""
    flow = flow.astype(np.float64, copy=False)
    amount = ops.total(abs, flow)
    operands = flow, network.arcs, precision.supply_rounding * amount
    rest = ops.total(_paid_apart, *operands, 0 * amount)[0]
    return ops.total(_paid_apart, *operands, 1024 * rest / amount)[1] > 8 * precision.supply_rounding * rest


def _paid_apart(flow: Array, arcs: Arcs, tiny: Array, costly: Array) -> tuple[Array, Array]:
    """Return what an arc pays for a real flow, and what a costly one pays for a tiny flow."""
    cost, _, lower, upper, _ = arcs.settled(flow.dtype)
    extra = abs(flow - where(cost > 0, lower, upper))
    is_tiny = (extra <= tiny) & (extra > 0)
    return where(is_tiny, 0, abs(cost * flow)), where(is_tiny & (abs(cost) > costly), abs(cost) * extra, 0)


def without_ranges(network: Network, ops: Backend | None = None) -> Network:
    """Restate the network with fixed supplies. A last node feeds each other one through an arc with its range.

    With gains no such node is needed: each node loses what it does not ship on a loop of gain 0. Only a network on the
    host may come without its `ops`.
    """
    if network.most is None:
        return network
    xp = namespace(network.cost)
    nodes = network.supply.shape[0]
    ids = xp.arange(nodes, dtype=network.tail.dtype)

    joined = np.append if ops is None else ops.concatenated

    def free(array: Array) -> Array:
        return joined(array, xp.zeros(nodes, array.dtype))

    is_pure = network.gain is None
    return Network(
        joined(network.tail, xp.full(nodes, nodes, ids.dtype) if is_pure else ids),
        joined(network.head, ids),
        free(network.cost),
        each_leaf(free, network.curve),
        joined(*exactly_alike(network.lower, network.supply if is_pure else -network.most)),
        joined(*exactly_alike(network.upper, network.most if is_pure else -network.supply)),
        xp.zeros(nodes + is_pure, network.supply.dtype),
        gain=each_leaf(free, network.gain),
    )


def exactly_alike(*bounds: Array) -> tuple[Array, ...]:
    """Joined to floats, integers past 2^53 would be rounded. Whole floats then become integers, and infinity 2^62."""
    if is_traced(*bounds) or len(set(map(is_integer, bounds))) == 1 or not all(map(is_whole, bounds)):
        return bounds
    is_long = any(
        is_integer(array) and array.size and ((abs(array) > 2**53) & (abs(array) < INTEGER_INFINITY)).any()
        for array in bounds
    )
    return tuple(array if is_integer(array) or not is_long else saturate(array, INTEGER_INFINITY) for array in bounds)


def with_ranges(network: Network, answer: Answer) -> Answer:
    """Restate an answer to `without_ranges(network)` as one to `network`."""
    if network.most is None:
        return answer
    arcs = network.tail.shape[0]
    direction = answer.direction[:arcs] if answer.direction.ndim else answer.direction
    if network.gain is not None:
        return answer._replace(flow=answer.flow[:arcs], direction=direction)
    nodes = answer.nodes[:-1] != answer.nodes[-1]
    return Answer(answer.flow[:arcs], answer.prices[:-1] - answer.prices[-1], nodes, direction)
