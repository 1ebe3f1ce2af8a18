"""A problem's data as full vectors on one device, and the reduction of supply ranges to arcs."""

import math
import numbers
from typing import Any, NamedTuple

import numpy as np

from simdflow.arrays import Array, is_integer, is_whole, largest, namespace
from simdflow.errors import InputError
from simdflow.kernels import HOST_BACKENDS
from simdflow.kernels.base import Backend, index_dtype
from simdflow.problems.inputs import Between
from simdflow.problems.min_cost_flow import MinCostFlow
from simdflow.solution import Answer


class Precision(NamedTuple):
    """How finely the data are known, and how closely an answer must be proved."""

    dtype: np.dtype
    tol: float
    eps: float
    supply_rounding: float
    """How far supplies that balance on paper may miss, as a share of their sum."""
    flow_rounding: float
    cost_rounding: float
    """The error of a sum of flows, and of costs, as a share of its absolute terms."""
    largest_whole: float
    """A larger float amount has no room for a fraction, so it may be a rounded number."""


class Network(NamedTuple):
    """Full vectors. Node i ships from `supply[i]` to `most[i]`; `most` is None where supplies are fixed."""

    tail: Array
    head: Array
    cost: Array
    quadratic: Array
    lower: Array
    upper: Array
    supply: Array
    most: Array = None

    @property
    def high(self) -> Array:
        return self.supply if self.most is None else self.most

    def with_numbers(self, convert: Any) -> "Network":
        return Network(self.tail, self.head, *(None if array is None else convert(array) for array in self[2:]))

    def astype(self, dtype: Any) -> "Network":
        return self.with_numbers(lambda array: array.astype(dtype, copy=False))


def precision_of(problem: MinCostFlow, ops: Backend, tol: Any) -> Precision:
    """The coarsest floats set the tolerance. On the host, costs and amounts each keep their own rounding."""
    costs, amounts = (problem.cost, problem.quadratic), (problem.lower, problem.upper, *problem._range())
    dtype = ops._float(coarsest_float(costs + amounts), problem._arrays())
    eps = float(np.finfo(dtype).eps)
    cost_dtype, amount_dtype = (
        coarsest_float(part) if ops.name in HOST_BACKENDS else dtype for part in (costs, amounts)
    )
    supply_rounding, flow_rounding = _roundings(amount_dtype, problem.num_nodes)
    cost_rounding = _roundings(cost_dtype, problem.num_nodes)[1]
    largest_whole = 2.0**24 if coarsest_float(amounts) == np.float32 else 2.0**53
    return Precision(dtype, tolerance(tol, dtype), eps, supply_rounding, flow_rounding, cost_rounding, largest_whole)


def tolerance(tol: Any, dtype: np.dtype) -> float:
    if tol is None:
        return 1e-4 if dtype == np.float32 else 1e-8
    if not isinstance(tol, numbers.Real) or not 0 < float(tol) < 1:
        raise InputError(f"tol: expected a number between 0 and 1, not {tol!r}")
    if tol < (least := 8 * float(np.finfo(dtype).eps)):
        raise InputError(f"tol: {dtype} data cannot reach {tol:g}; the least is {least:.2g}")
    return float(tol)


def coarsest_float(arrays: tuple[Array, ...]) -> np.dtype:
    narrow = any(hasattr(array, "dtype") and not is_integer(array) and array.dtype.itemsize <= 4 for array in arrays)
    return np.dtype(np.float32 if narrow else np.float64)


def _roundings(dtype: np.dtype, nodes: int) -> tuple[float, float]:
    """Of a total of supplies, and of any other sum."""
    eps, growth = float(np.finfo(dtype).eps), 4 + math.sqrt(nodes)
    if dtype == np.float32:  # its sums are taken pairwise or in float64, so their error hardly grows
        return eps * min(growth, 16), 2 * eps
    return eps * growth, eps * growth


def as_network(ops: Backend, problem: MinCostFlow, dtype: Any = None) -> Network:
    """The problem's numbers as `dtype`; by default as int64 or float64, whichever loses nothing."""
    arcs, nodes = problem.num_arcs, problem.num_nodes

    def vector(value: Array, size: int, dtype: Any) -> Array:
        if dtype is None:
            dtype = np.int64 if type(value) is int or (type(value) is not float and is_integer(value)) else np.float64
        if type(value) in (int, float):
            return ops.xp.full(size, np.dtype(dtype).type(value), dtype) if value else ops.xp.zeros(size, dtype)
        array = ops._array(value, dtype)
        return array if array.ndim else ops.xp.zeros(size, dtype) + array

    ids = [vector(value, arcs, index_dtype(2 * (arcs + nodes) + 2)) for value in (problem.tail, problem.head)]
    by_arc = [vector(value, arcs, dtype) for value in (problem.cost, problem.quadratic, problem.lower, problem.upper)]
    sides = problem.supply if isinstance(problem.supply, Between) else [problem.supply]
    return Network(*ids, *by_arc, *(vector(value, nodes, dtype) for value in sides))


def has_whole_numbers(network: Network, precision: Precision) -> bool:
    """Whether the data are whole numbers."""
    if not all(map(is_whole, (network.cost, network.lower, network.upper, network.supply, network.high))):
        return False
    xp = namespace(network.cost)
    forced = [(network.supply, xp.maximum), (network.high, xp.minimum)]
    forced += [(network.lower, xp.maximum), (network.upper, xp.minimum)]
    return all(is_integer(array) or largest(side(array, 0)) <= precision.largest_whole for array, side in forced)


def balanced(ops: Backend, network: Network, precision: Precision) -> Network:
    """Spreads a rounding error in the total of float supplies over them, in proportion."""
    if network.most is not None:
        return network
    total, size = ops.total(_with_size, network.supply)
    share = ops.xp.where(abs(total) <= precision.supply_rounding * size, total / ops.xp.where(size > 0, size, 1), 0)
    return network._replace(supply=network.supply - share * abs(network.supply))


def _with_size(value: Array) -> tuple[Array, Array]:
    return value, abs(value)


def crumbs_matter(network: Network, precision: Precision, flow: Array) -> bool:
    """Whether rounding alone may have put flow on arcs so dear that it shows in the objective."""
    xp, flow = namespace(flow), flow.astype(np.float64)
    price, amount = abs(network.cost.astype(np.float64)), abs(flow)
    extra = abs(flow - xp.where(network.cost > 0, network.lower, network.upper).astype(np.float64))
    tiny = extra <= precision.supply_rounding * amount.sum()
    rest = xp.where(tiny & (extra > 0), 0, price * amount).sum()
    crumbs = xp.where(tiny & (price * amount.sum() > 1024 * rest), price * extra, 0)
    return bool(crumbs.sum() > 8 * precision.supply_rounding * rest)


def without_ranges(network: Network) -> Network:
    """The same problem with fixed supplies: a last node feeds each other one through an arc with its range."""
    if network.most is None:
        return network
    xp, nodes = namespace(network.cost), network.supply.shape[0]
    ids = xp.arange(nodes, dtype=network.tail.dtype)

    def free(array: Array) -> Array:
        return xp.concatenate([array, xp.zeros(nodes, array.dtype)])

    return Network(
        xp.concatenate([network.tail, xp.full(nodes, nodes, ids.dtype)]),
        xp.concatenate([network.head, ids]),
        free(network.cost),
        free(network.quadratic),
        xp.concatenate([network.lower, network.supply]),
        xp.concatenate([network.upper, network.most]),
        xp.zeros(nodes + 1, network.supply.dtype),
    )


def with_ranges(network: Network, answer: Answer) -> Answer:
    """An answer to `without_ranges(network)` as one to `network`."""
    if network.most is None:
        return answer
    arcs = network.tail.shape[0]
    nodes = answer.nodes[:-1] != answer.nodes[-1]
    return Answer(answer.flow[:arcs], answer.prices[:-1] - answer.prices[-1], nodes, answer.direction[:arcs])
