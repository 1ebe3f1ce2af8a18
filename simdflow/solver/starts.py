"""Fits a caller's `start=` to the problem, and makes it safe to start from."""

from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from simdflow import kernels
from simdflow.arrays import Array, Operand, is_integer, is_traced, library, matched, namespace, to_host
from simdflow.kernels.base import Backend
from simdflow.kernels.computed import Computed
from simdflow.kernels.contents import largest
from simdflow.kernels.rules import clip, minimum, where
from simdflow.methods.bulk.common.bellman_ford import FAR
from simdflow.methods.protocol import Hint, Start
from simdflow.models.network import Network, without_ranges
from simdflow.options import Options
from simdflow.problems import Assignment, MaxFlow, NetworkKind
from simdflow.problems.arc_list import ArcList
from simdflow.problems.inputs import as_array, as_numbers
from simdflow.results.solutions import Matching, Solution

STRETCH = 1e3  # gains can make flows and prices larger than the sums of the data


def for_network(
    ops: Backend, problem: NetworkKind, network: Network, options: Options, dtype: DTypeLike | None
) -> Start:
    """`start` by position: cut or padded to this problem's nodes, a table's rows and columns each alone."""
    start, nodes, origins = options.start, problem.num_nodes, problem._origins

    def fitted(values: Array, size: int) -> Array:
        xp, values = namespace(values), values[:size]
        return xp.concatenate([values, xp.full(size - values.shape[0], np.nan, dtype)])

    def by_node(values: Array) -> Array:
        values = ops.asarray(as_numbers("start", values, "node"), dtype).reshape(-1)
        before = getattr(getattr(start, "problem", None), "_origins", None)
        if origins is None or before is None:
            return fitted(values, nodes)
        return ops.xp.concatenate([fitted(values[:before], origins), fitted(values[before:], nodes - origins)])

    if start is None:
        return Start()
    prices = by_node(options.guess)
    if isinstance(problem, MaxFlow):
        prices = prices - (network.most > 0)
    flow = start.flow if isinstance(start, Solution) else None
    if flow is not None and origins is None and isinstance(start.problem, ArcList):
        flow = _carried_flow(start.problem.tail, start.problem.head, flow, network)
    is_computed = isinstance(flow, Computed) or isinstance(network.cost, Computed)
    if flow is None or is_computed or np.shape(flow) != network.tail.shape:
        return Start(prices)
    is_kept = origins or (ops.is_host and isinstance(problem, MaxFlow))  # such a start is read as it is
    return Start(prices, ops.asarray(flow, None if is_kept else dtype), by_node(start.supply))


def for_assignment(problem: Assignment, start: Any) -> Array | None:
    """Prices for this problem's rows and columns: cut, or padded with NaN. Batch axes that differ give none."""
    *batch, rows, columns = problem.cost.shape
    prices = as_array("start", start.prices if isinstance(start, Solution) else start, "node")
    old_rows = start.columns.shape[-1] if isinstance(start, Matching) else rows
    if prices.shape == (*batch, rows + columns) and old_rows == rows:
        return prices
    xp, shape = namespace(prices), prices.shape[:-1]
    if not prices.ndim or (shape and shape != tuple(batch)):
        return xp.full(rows + columns, np.nan, np.float32) if is_traced(prices) else None
    with kernels.backend(library(prices)).scope([prices]) if not is_traced(prices) else np.errstate():
        parts = []
        for part, count in (
            (prices[..., :old_rows][..., :rows], rows),
            (prices[..., old_rows:][..., :columns], columns),
        ):
            dtype = np.promote_types(part.dtype, np.float32)
            parts += [part.astype(dtype), xp.full((*shape, count - part.shape[-1]), np.nan, dtype)]
        return xp.concatenate(parts, axis=-1)


def hint_for(ops: Backend, network: Network, start: Start) -> Hint:
    """A start for `without_ranges(network)`, made safe: finite, within the bounds, and no larger than makes sense."""
    dtype, (prices, flow) = network.cost.dtype, _without_ranges(ops, network, start)
    if prices is None:
        return Hint()
    network = without_ranges(network, ops)
    floats = network.astype(np.float64) if is_integer(network.cost) else network
    finite_bounds = (where(abs(bound) < np.inf, abs(bound), 0) for bound in (floats.lower, floats.upper))
    most_flow = sum(amounts.sum() for amounts in (abs(floats.supply), *finite_bounds))
    most_price = (abs(floats.cost) + where(floats.curve.is_flat(), 0, abs(floats.curve.slope(most_flow)))).sum()
    if is_integer(network.cost):
        most_flow, most_price = minimum(most_flow, FAR / 1024), minimum(most_price, FAR / 4 / (prices.shape[0] + 1))
    if network.gain is not None:
        most_flow, most_price = STRETCH * most_flow, STRETCH * most_price
    prices = _tamed(prices, most_price, dtype)
    if flow is not None:
        flow = clip(_tamed(flow, most_flow, dtype), network.lower, network.upper)
    return Hint(prices, flow)


def _carried_flow(tail: Array, head: Array, flow: Array, network: Network) -> Array:
    """An earlier flow on the arcs that still join the same nodes, and 0 on new ones. Parallel arcs go in order."""
    if is_traced(tail, head, flow, network.tail) or not np.shape(tail) == np.shape(head) == np.shape(flow):
        return flow
    old, new, nodes = (
        (to_host(tail), to_host(head)),
        (to_host(network.tail), to_host(network.head)),
        network.supply.size,
    )
    if np.ndim(flow) != 1 or all(map(np.array_equal, old, new)):
        return flow
    amounts, is_used = to_host(flow), np.zeros(nodes + 1, bool)
    ends = [ids.astype(np.int64, copy=False).clip(0, nodes) for ids in old]
    is_used[ends[0][amounts != 0]] = is_used[ends[1][amounts != 0]] = True

    def by_ends(tail: np.ndarray, head: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        arcs = np.flatnonzero(is_used[tail] & is_used[head])
        return arcs, tail[arcs].astype(np.int64) * (nodes + 1) + head[arcs]

    (old_arcs, old_keys), (arcs, keys) = by_ends(*ends), by_ends(*new)
    carried, place = np.zeros(new[0].size, amounts.dtype), matched(old_keys, keys)
    carried[arcs[place >= 0]] = amounts[old_arcs[place[place >= 0]]]
    return carried


def serial_hint(ops: Backend, network: Network, start: Start) -> Hint:
    """A start for the serial methods. It need only be finite, since they fit it to their own integers."""
    prices, flow = _without_ranges(ops, network, start)
    if prices is None:
        return Hint()
    is_safe = flow is None or largest(flow) < 1e300
    return Hint(_tamed(prices, 1e300, np.dtype(float)), flow if is_safe else _tamed(flow, 1e300, np.dtype(float)))


def _without_ranges(ops: Backend, network: Network, start: Start) -> tuple[Operand, Operand]:
    prices, flow, shipped, _ = start
    if prices is None or network.most is None:
        return prices, flow
    is_pure = network.gain is None
    flow = None if flow is None or shipped is None else ops.concatenated(flow, shipped if is_pure else -shipped)
    return ops.xp.concatenate([prices, ops.xp.zeros(int(is_pure), prices.dtype)]), flow


def _tamed(values: Array, limit: Operand, dtype: np.dtype) -> Array:
    values = clip(where(abs(values) < np.inf, values, 0), -limit, limit)
    return (values.round() if dtype.kind == "i" else values).astype(dtype)
