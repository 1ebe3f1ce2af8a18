"""Fits a caller's `start=` to a network, and makes it safe to start from."""

import numpy as np
from numpy.typing import DTypeLike

from simdflow.arrays import Array, Operand, is_integer, is_traced, matched, namespace, to_host
from simdflow.kernels.base import Backend
from simdflow.kernels.computed import Computed
from simdflow.kernels.contents import largest
from simdflow.kernels.rules import clip, minimum, where
from simdflow.methods.bulk.common.bellman_ford import UNREACHED
from simdflow.methods.protocol import Hint, Start
from simdflow.models.network import Network, without_ranges
from simdflow.options import Options
from simdflow.outcome import Solved
from simdflow.problems import NetworkProblem
from simdflow.problems.inputs import as_numbers

STRETCH = 1e3  # Gains can make flows and prices larger than the sums of the data.


def fit(ops: Backend, problem: NetworkProblem, network: Network, options: Options, dtype: DTypeLike | None) -> Start:
    """Fit the start to this problem by position. It is cut or padded, a table's rows and columns each alone."""
    start = options.start
    nodes = problem.num_nodes
    origins = problem.num_origins

    def fitted(values: Array, size: int) -> Array:
        xp = namespace(values)
        values = values[:size]
        return xp.concatenate([values, xp.full(size - values.shape[0], np.nan, dtype)])

    def by_node(values: Array) -> Array:
        values = ops.asarray(as_numbers("start", values, "node"), dtype).reshape(-1)
        before = getattr(start.problem, "num_origins", None) if isinstance(start, Solved) else None
        if origins is None or before is None:
            return fitted(values, nodes)
        return ops.xp.concatenate([fitted(values[:before], origins), fitted(values[before:], nodes - origins)])

    if start is None:
        return Start()
    prices = by_node(options.guess)
    if problem.is_max_flow:
        prices = prices - (network.most > 0)
    flow = start.outcome.flow if isinstance(start, Solved) else None
    if flow is not None and origins is None and hasattr(start.problem, "tail"):
        flow = _carried_flow(start.problem.tail, start.problem.head, flow, network)
    is_computed = isinstance(flow, Computed) or isinstance(network.cost, Computed)
    if flow is None or is_computed or np.shape(flow) != network.tail.shape:
        return Start(prices)
    is_kept = origins or (ops.is_host and problem.is_max_flow)  # such a start is read as it is
    return Start(prices, ops.asarray(flow, None if is_kept else dtype), by_node(start.outcome.supply))


def hint_for(ops: Backend, network: Network, start: Start) -> Hint:
    """Make a start safe for a bulk method: finite, within the bounds, and no larger than makes sense.

    The hint is for `without_ranges(network)`.
    """
    dtype = network.cost.dtype
    (prices, flow) = _without_ranges(ops, network, start)
    if prices is None:
        return Hint()
    network = without_ranges(network, ops)
    floats = network.astype(np.float64) if is_integer(network.cost) else network
    finite_bounds = (where(abs(bound) < np.inf, abs(bound), 0) for bound in (floats.lower, floats.upper))
    most_flow = sum(amounts.sum() for amounts in (abs(floats.supply), *finite_bounds))
    most_price = (abs(floats.cost) + where(floats.curve.is_flat(), 0, abs(floats.curve.slope(most_flow)))).sum()
    if is_integer(network.cost):
        most_flow, most_price = (
            minimum(most_flow, UNREACHED / 1024),
            minimum(most_price, UNREACHED / 4 / (prices.shape[0] + 1)),
        )
    if network.gain is not None:
        most_flow, most_price = STRETCH * most_flow, STRETCH * most_price
    prices = _tamed(prices, most_price, dtype)
    if flow is not None:
        flow = clip(_tamed(flow, most_flow, dtype), network.lower, network.upper)
    return Hint(prices, flow)


def exact_hint(ops: Backend, network: Network, start: Start) -> Hint:
    """Do as `hint_for`, but keep the prices as they are. Only those that are unknown become 0."""
    prices, flow = _without_ranges(ops, network, start)
    if prices is None:
        return Hint()
    if flow is not None:
        network = without_ranges(network, ops)
        flow = clip(where(abs(flow) < np.inf, flow, 0), network.lower, network.upper)
    return Hint(where(abs(prices) < np.inf, prices, 0), flow)


def _carried_flow(tail: Array, head: Array, flow: Array, network: Network) -> Array:
    """Carry an earlier flow to the arcs that still join the same nodes. New arcs get 0. Parallel ones go in order."""
    if is_traced(tail, head, flow, network.tail) or not np.shape(tail) == np.shape(head) == np.shape(flow):
        return flow
    old = (to_host(tail), to_host(head))
    new = (to_host(network.tail), to_host(network.head))
    nodes = network.supply.size
    if np.ndim(flow) != 1 or all(map(np.array_equal, old, new)):
        return flow
    amounts = to_host(flow)
    is_used = np.zeros(nodes + 1, bool)
    ends = [ids.astype(np.int64, copy=False).clip(0, nodes) for ids in old]
    is_used[ends[0][amounts != 0]] = is_used[ends[1][amounts != 0]] = True

    def by_ends(tail: np.ndarray, head: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        arcs = np.flatnonzero(is_used[tail] & is_used[head])
        return arcs, tail[arcs].astype(np.int64) * (nodes + 1) + head[arcs]

    (old_arcs, old_keys), (arcs, keys) = by_ends(*ends), by_ends(*new)
    carried = np.zeros(new[0].size, amounts.dtype)
    place = matched(old_keys, keys)
    carried[arcs[place >= 0]] = amounts[old_arcs[place[place >= 0]]]
    return carried


def serial_hint(ops: Backend, network: Network, start: Start) -> Hint:
    """Make a start safe for a serial method. It need only be finite, since they fit it to their own integers."""
    prices, flow = _without_ranges(ops, network, start)
    if prices is None:
        return Hint()
    is_safe = flow is None or largest(flow) < 1e300
    return Hint(_tamed(prices, 1e300, np.dtype(float)), flow if is_safe else _tamed(flow, 1e300, np.dtype(float)))


def _without_ranges(ops: Backend, network: Network, start: Start) -> tuple[Operand, Operand]:
    """Extend a start's prices and flow to the node and the arcs that stand for ranges."""
    prices, flow, shipped = start
    if prices is None or network.most is None:
        return prices, flow
    is_pure = network.gain is None
    flow = None if flow is None or shipped is None else ops.concatenated(flow, shipped if is_pure else -shipped)
    return ops.xp.concatenate([prices, ops.xp.zeros(int(is_pure), prices.dtype)]), flow


def _tamed(values: Array, limit: Operand, dtype: np.dtype) -> Array:
    """Replace what is not finite by 0, and clip the rest to the limit."""
    values = clip(where(abs(values) < np.inf, values, 0), -limit, limit)
    return (values.round() if dtype.kind == "i" else values).astype(dtype)
