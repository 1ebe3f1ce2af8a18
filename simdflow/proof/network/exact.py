"""The check in integers, for whole-number linear data. Nothing is forgiven, and nothing overflows.

With whole prices, each arc's and node's share of the duality gap is a whole number that is not negative. So
a gap under 1 means that every share is 0, which needs comparisons only.
"""

from collections.abc import Callable
from typing import Any, cast

import numpy as np

from simdflow.answers import Answer
from simdflow.arrays import Array, highest, namespace, to_host
from simdflow.costs.family import Arcs
from simdflow.kernels import backend
from simdflow.kernels.base import Backend
from simdflow.kernels.contents import is_whole, largest, saturate
from simdflow.kernels.fusing import fused
from simdflow.kernels.layouts import Layout
from simdflow.kernels.numpy_backend import HostBackend
from simdflow.kernels.operands import At, AtEnds
from simdflow.kernels.rules import clip, where
from simdflow.models.network import INTEGER_INFINITY, Network
from simdflow.models.precision import Precision
from simdflow.proof.network import tolerance
from simdflow.proof.verdict import Verdict

NO_ROUNDING = Precision(np.dtype(np.float64), 0.0, 0.0, 0.0, 0.0, 0.0, 2.0**53, 0.0, 0.0)


def judge(ops: Backend, network: Network, layout: Callable[[], Layout], answer: Answer) -> Verdict:
    """Check an answer whose flows, prices and direction are whole numbers, in any dtype."""
    deliver = ops.asarray
    *sizes, has_cut, has_direction = map(float, _measured(ops, network.cost, answer))
    size = sizes[1]
    cut_side = 0
    falls_forever = False
    if has_cut or has_direction:
        cut_side, falls_forever = _judge_certificate(ops, network, layout, answer, bool(has_direction))
    if max(sizes) < INTEGER_INFINITY / 4:
        # On the host, sorting the ends would take longer than all the rest.
        counts, shipped = _count_in_int64(ops, network, None if ops.is_host else layout(), answer.flow, answer.prices)
    else:
        network = Network(to_host(network.tail), to_host(network.head), *network.with_numbers(python_numbers)[2:])
        counts, shipped = _count(backend("numpy"), network, None, *map(python_numbers, answer[:2]))
    objective, outside, slack, unbalanced, node_slack = map(int, counts)
    if shipped.dtype == object:
        shipped = deliver(shipped.astype(np.int64 if largest(shipped) < 2**63 else np.float64))
    closed = slack + node_slack == 0
    residual, gap = np.inf if unbalanced else 0.0, 0.0 if closed else np.inf
    return Verdict(
        objective, size, objective if closed else -np.inf, residual, gap, max(residual, gap), shipped,
        outside == 0, unbalanced == 0, closed, cut_side, falls_forever,
    )  # fmt: skip


@fused(static=1)
def _measured(ops: Backend, cost: Array, answer: Answer) -> tuple[Any, ...]:
    """Measure the total flow, the objective's absolute terms and the largest price. Also flag a cut, and a ray."""
    moved, size = ops.total(_sizes, answer.flow, cost, np.float64(1))
    return moved, size, highest(abs(answer.prices.astype(np.float64))), answer.nodes.any(), answer.direction.any()


@fused(static=1)
def _count_in_int64(
    ops: Backend, network: Network, layout: Layout | None, flow: Array, prices: Array
) -> tuple[tuple[Any, ...], Array]:
    network = network.with_numbers(
        lambda array: array if array.dtype in (np.int64, np.int8) else saturate(array, INTEGER_INFINITY)
    )
    return _count(ops, network, layout, flow.astype(np.int64, copy=False), prices.astype(np.int64, copy=False))


def _count(
    ops: Backend, network: Network, layout: Layout | None, flow: Array, prices: Array
) -> tuple[tuple[Any, ...], Array]:
    """Return the objective, how many arcs and nodes break each condition, and what each node ships."""
    if isinstance(ops, HostBackend):
        outflow = ops.outflow(network.tail, network.head, flow, prices.size)
    else:
        outflow = ops.segment_outflow(cast(Layout, layout), flow)
    tension = (At(prices, network.tail), At(prices, network.head))
    by_arc = ops.total(_arc, flow, network.cost, network.lower, network.upper, *tension)
    by_node = ops.total(_node, outflow, network.supply, network.high, prices)
    return (*by_arc, *by_node), ops.map(clip, outflow, network.supply, network.high)


def _judge_certificate(
    ops: Backend, network: Network, layout: Callable[[], Layout], answer: Answer, has_direction: bool
) -> tuple[int, bool]:
    """Whole numbers whose sums stay under 2**52 add exactly in float64, where infinite bounds need no care."""
    floats = network.astype(np.float64)
    direction = answer.direction.astype(np.float64)
    forced = (
        clip(0, floats.lower, floats.upper),
        clip(0, floats.supply, floats.high),
        direction,
        direction * floats.cost,
    )
    if sum(abs(array).sum() for array in forced) < 2.0**52:
        return (
            int(tolerance.cut_side(ops, NO_ROUNDING, floats, answer.nodes)),
            has_direction and bool(tolerance.falls_forever(ops, NO_ROUNDING, floats, layout(), direction)),
        )
    return _cut_side(network, answer.nodes), has_direction and _falls_forever(network, answer.direction)


def python_numbers(array: Array) -> np.ndarray:
    """Convert the entries to Python numbers on the host. Whole ones become integers of any size."""
    host = to_host(array)
    if host.dtype.kind != "f":
        return host.astype(object)
    return np.array([int(value) if value.is_integer() else value for value in host.tolist()], object)


def arcs_that_matter(ops: Backend, network: Network, answer: Answer) -> Array:
    """Mark the arcs to check. Any other has no flow, rests on its lower bound, is not cheap and is not cut."""
    prices, nodes = network.at_ends(answer.prices.astype(np.float64)), network.at_ends(answer.nodes)
    return ops.map(_matters, answer.flow, answer.direction, network.arcs, prices, nodes)


def _matters(flow: Array, direction: Array, arcs: Arcs, prices: AtEnds, inside: AtEnds) -> Array:
    cost, _, lower, upper, _ = arcs.settled(prices.tail.dtype)
    size = abs(cost) + abs(prices.tail) + abs(prices.head)
    is_dear = cost - (prices.tail - prices.head) >= where(size < 2.0**52, 0, size * 2.0**-50)  # floats are exact there
    return (flow != 0) | (direction != 0) | (lower != 0) | ((upper != 0) & (~is_dear | (inside.tail != inside.head)))


def _sizes(flow: Array, cost: Array, one: Array) -> tuple[Array, Array]:
    return abs(one * flow), abs(one * flow * cost)


def _arc(
    flow: Array, cost: Array, lower: Array, upper: Array, tail_price: Array, head_price: Array
) -> tuple[Array, ...]:
    tension = tail_price - head_price
    slack = ((tension < cost) & (flow > lower)) | ((tension > cost) & (flow < upper))
    return cost * flow, where((flow < lower) | (flow > upper), 1, 0), where(slack, 1, 0)


def _node(outflow: Array, low: Array, high: Array, price: Array) -> tuple[Array, Array]:
    slack = ((price > 0) & (outflow > low)) | ((price < 0) & (outflow < high))
    return where((outflow < low) | (outflow > high), 1, 0), where(slack, 1, 0)


def _sum(array: np.ndarray) -> Any:
    infinite = array[np.isinf(array)]
    return float(infinite[0]) if infinite.size else python_numbers(array[array != 0]).sum()


def cut_amounts(network: Network, nodes: Array, side: int) -> tuple[Any, Any, Any]:
    """Return what the nodes must ship (side 1) or take (-1), what the cut carries that way, and what it must back."""
    inside, tail, head, lower, upper = map(to_host, (nodes, network.tail, network.head, network.lower, network.upper))
    leaves, enters = inside[tail] & ~inside[head], inside[head] & ~inside[tail]
    along, against = (leaves, enters) if side > 0 else (enters, leaves)
    need = side * _sum(to_host(network.supply if side > 0 else network.high)[inside])
    return need, _sum(upper[along]), _sum(lower[against])


def _cut_side(network: Network, nodes: Array) -> int:
    for side in (1, -1):
        need, capacity, forced_back = cut_amounts(network, nodes, side)
        if -np.inf not in (need, forced_back) and need + forced_back > capacity:
            return side
    return 0


def _falls_forever(network: Network, direction: Array) -> bool:
    arcs = np.flatnonzero(to_host(direction))
    tail, head, cost, lower, upper, step = (
        to_host(array)[arcs]
        for array in (network.tail, network.head, network.cost, network.lower, network.upper, direction)
    )
    is_open = np.where(step > 0, upper == np.inf, lower == -np.inf)
    step = python_numbers(step)
    change = np.zeros(network.supply.shape[0], object)
    np.add.at(change, np.concatenate([tail, head]), np.concatenate([step, -step]))
    absorbed = (change == 0) | np.where(change > 0, to_host(network.high) == np.inf, to_host(network.supply) == -np.inf)
    return bool(is_open.all() and absorbed.all() and (python_numbers(cost) * step).sum() < 0)


def whole_prices(prices: Array) -> Array:
    """Rounding all optimal prices at one threshold leaves them optimal. This one is far from likely fractions."""
    return prices if is_whole(prices) else namespace(prices).floor(prices + 0.381966)
