"""Completes a claim about a problem to one about its extension. What is added is a guess, which is then checked."""

from collections.abc import Iterator
from types import SimpleNamespace
from typing import Any

import numpy as np

from simdflow.arrays import to_host
from simdflow.kernels import backend
from simdflow.problems.extension import Extension
from simdflow.problems.network import Network
from simdflow.problems.pieces import Expansion
from simdflow.solution import Answer, Certificate


def claims(extension: Extension, solution: Any, answer: Answer, status: str) -> Iterator[Any]:
    """`answer` holds the claim's own arrays. A cut may need several tries."""
    network = extension.problem._network(backend("numpy"))
    flow, prices, nodes, direction = (to_host(part) for part in answer)
    common = {name: getattr(solution, name) for name in ("objective", "tol") if hasattr(solution, name)}
    flow = _with_added_arcs(extension, network, flow.ravel(), True)
    prices = np.concatenate([prices, _arrival_prices(extension, network, solution, flow, prices)])
    if network.supply.size > prices.size:
        prices = np.append(prices, _price_of_total(extension, network, prices) if extension.has_total else 0)
    direction = _with_added_arcs(extension, network, np.broadcast_to(direction, extension.shape).ravel(), False)
    own = getattr(getattr(solution, "_extended", None), "certificate", None)
    known = [] if own is None else [to_host(own.nodes if network.gain is None else own.ray)[extension.nodes :]]
    for rest in [*known, *_rest_of_cut(extension, network, nodes)] if status == "infeasible" else [None]:
        cut = None if rest is None else np.concatenate([nodes, rest])
        yield SimpleNamespace(
            **common, status=status, flow=flow, prices=prices, certificate=Certificate(cut, cut, direction)
        )


def _with_added_arcs(extension: Extension, network: Network, flow: np.ndarray, is_flow: bool) -> np.ndarray:
    """Each carries what its node has left over. A direction has no supplies or bounds to meet."""
    arcs, split, count = flow.size, extension.split, network.supply.size
    flow = flow if flow.dtype.kind == "i" and network.gain is None else flow.astype(float)
    outflow, arriving = np.zeros(count, flow.dtype), flow if network.gain is None else flow * network.gain[:arcs]
    np.add.at(outflow, np.r_[network.tail[:arcs], network.head[:arcs]], np.r_[flow, -arriving])
    passed = -outflow[extension.nodes : extension.nodes + split.size]
    outflow[split] -= passed
    tail, head = network.tail[arcs + split.size :], network.head[arcs + split.size :]
    lower, upper = (bound[arcs:] for bound in (network.lower, network.upper))
    excess = outflow - is_flow * np.where(np.isfinite(network.high), network.high, 0)
    own, sign = np.minimum(tail, head), np.where(head < tail, 1, -1)
    excess = excess + is_flow * np.bincount(own, -sign * lower[split.size :], count) * (not extension.has_total)
    added = np.r_[passed, sign * excess[own] + is_flow * lower[split.size :] * (not extension.has_total)]
    return np.r_[flow, np.clip(added, lower, upper) if is_flow else np.maximum(added, np.where(lower < 0, -np.inf, 0))]


def _arrival_prices(extension: Extension, network: Network, solution: Any, flow: np.ndarray, prices: np.ndarray) -> Any:
    """The claim's own; or else the least at which no arc into a full node would take more flow."""
    split, arcs = extension.split, int(np.prod(extension.shape))
    given: Any = getattr(solution, "arrival_prices", None)
    if not split.size or np.shape(given) == prices.shape:
        return to_host(given)[split] if split.size else prices[:0]
    least = np.full(network.supply.size, -np.inf)
    expansion, parts = Expansion.of(network.astype(np.float64))
    amounts = expansion.unfolded(Answer(flow, None, None, 0 * flow)).flow
    tail_prices = np.r_[prices, np.zeros(least.size - prices.size)][parts.tail]
    wanted = (tail_prices - parts.cost - parts.curve.slope(amounts)) / (1 if parts.gain is None else parts.gain)
    np.fmax.at(least, parts.head[amounts < parts.upper], wanted[amounts < parts.upper])
    own, free = slice(arcs, arcs + split.size), prices[split] + network.cost[arcs : arcs + split.size]
    is_full = flow[own] >= network.upper[own] * (1 - 1e-12)
    return np.where(is_full, np.maximum(least[network.tail[own]], free), free)


def _price_of_total(extension: Extension, network: Network, prices: np.ndarray) -> float:
    """The price of the last row to ship, if the rows with the lowest prices ship first."""
    rows = slice(int(np.prod(extension.shape)), None)
    lower, order = network.lower[rows].clip(0), np.argsort(prices[network.head[rows]], kind="stable")
    filled = np.cumsum((network.upper[rows] - lower)[order]) + lower.sum()
    return prices[order[min(int(np.searchsorted(filled, network.supply[-1])), order.size - 1)]] if order.size else 0.0


def _rest_of_cut(extension: Extension, network: Network, nodes: np.ndarray) -> Iterator[np.ndarray]:
    """A node's way in lies on whichever side makes the cut narrower."""
    split, arcs, count = extension.split, int(np.prod(extension.shape)), network.supply.size
    inside, tail, head, upper = nodes != 0, network.tail[:arcs], network.head[:arcs], network.upper
    for sending in (inside, ~inside):
        offered = np.bincount(head[sending[tail]], upper[:arcs][sending[tail]], count)[extension.nodes :][: split.size]
        sends = sending[split] | (upper[arcs : arcs + split.size] < offered)
        for last in (False, True)[: 1 + extension.has_total]:
            rest = np.r_[sends if sending is inside else ~sends, last][: count - extension.nodes]
            yield rest if network.gain is None else rest * np.r_[nodes[split], 0][: rest.size]
