"""Completes a claim about a problem to one about its extension. What is added is a guess, which is then checked."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from simdflow import thresholds
from simdflow.answers import INFEASIBLE, OPTIMAL
from simdflow.arrays import to_host
from simdflow.kernels import backend
from simdflow.kernels.computed import Scattered
from simdflow.models.network import Network
from simdflow.models.precision import granted
from simdflow.outcome import Outcome
from simdflow.problems import Transport, clouds
from simdflow.problems.families import is_absent
from simdflow.problems.precision import precision_of
from simdflow.problems.sparse import is_sparse
from simdflow.proof.network.claims import answer_in, read
from simdflow.records import copy_with
from simdflow.reductions.node_terms.arcs import Extension
from simdflow.reductions.pieces import PieceArcs


def on_few_routes(problem: Any, claim: Outcome) -> tuple[Any, Outcome]:
    """Restate a large table's optimum on the few routes that matter, so that only those become arcs."""
    cloud: Any = getattr(problem, "cost", None)
    plan = claim.flow.matrix if isinstance(claim.flow, Scattered) else claim.flow
    if isinstance(problem, Transport) and type(cloud) is type(plan) is np.ndarray:
        return _on_tight_cells(problem, claim)
    if not (clouds.is_cloud(cloud) and clouds.is_large(cloud) and is_absent(problem.entropy) and is_sparse(plan)):
        return problem, claim
    from scipy.sparse import csr_array

    from simdflow.proof.network import boxes  # It loads Numba.

    cost = clouds.computed(clouds.on_host(cloud))
    found = None
    if claim.status == OPTIMAL and plan.shape == cost.shape:
        prices = read(backend("numpy"), problem, cost.shape, claim).prices.astype(float)
        tol = precision_of(problem, backend("numpy"), granted(claim.summary)).tol
        found = boxes.routes_that_matter(cost, plan.tocsr(), prices, tol)
    if found is None:
        return problem, claim._replace(flow=plan)
    sparse = problem.derive(cost=csr_array((cost.at(found[0]), np.divmod(found[0], cost.shape[1])), cost.shape))
    return copy_with(sparse, derived_from=problem), claim._replace(flow=found[1], direction=None)


def _on_tight_cells(problem: Transport, claim: Outcome) -> tuple[Transport, Outcome]:
    """Restate a dense table's optimum on the cells that are in use, or whose reduced cost is not clearly positive.

    Any other route is idle and has no bounds, so it adds nothing to the gap.
    """
    from scipy.sparse import csr_array

    cost = problem.cost
    is_plain = problem.has_plain_routes and is_absent(problem.entropy) and cost.size > thresholds.UNLISTED_ARCS
    if not (is_plain and claim.status == OPTIMAL and claim.flow.shape == cost.shape):
        return problem, claim
    prices = read(backend("numpy"), problem, cost.shape, claim).prices.astype(float)
    rows = len(cost)
    with np.errstate(all="ignore"):
        bars = prices[:rows, None] + 2.0**-48 * abs(prices).max() - prices[rows:]
        is_kept = ~(cost > bars) | (claim.flow != 0)
    if np.count_nonzero(is_kept) > cost.size // 4 or not (cost[is_kept] < np.inf).all() or not is_kept.any():
        return problem, claim
    sparse = problem.derive(cost=csr_array((cost[is_kept], is_kept.nonzero()), cost.shape))
    return copy_with(sparse, derived_from=problem), claim._replace(flow=claim.flow[is_kept], direction=None)


def complete(problem: Any, extension: Extension, claim: Outcome) -> Iterator[Outcome]:
    """Yield guesses at the whole claim on the extended network, the likeliest first."""
    ops = backend("numpy")
    network = extension.problem.network(ops)
    if is_sparse(claim.flow) and len(extension.shape) == 2:
        claim = claim._replace(flow=claim.flow.toarray())
    flow, prices, nodes, direction = map(to_host, answer_in(read(ops, problem, extension.shape, claim)))
    direction = _with_added_arcs(extension, network, np.broadcast_to(direction, extension.shape).ravel(), False)
    for shipped in _amounts_shipped(extension, claim):
        whole = _with_added_arcs(extension, network, flow.ravel(), True, shipped)
        priced = np.concatenate([prices, _arrival_prices(extension, network, claim, whole, prices)])
        if network.supply.size > priced.size:
            priced = np.append(priced, _price_of_total(extension, network, priced) if extension.has_total else 0)
        for rest in _rest_of_cut(extension, network, claim, nodes) if claim.status == INFEASIBLE else [None]:
            cut = None if rest is None else np.concatenate([nodes, rest])
            yield claim._replace(
                flow=whole, prices=priced, nodes=cut, ray=cut, direction=direction, arrival_prices=None
            )


def _amounts_shipped(extension: Extension, claim: Outcome) -> Iterator[np.ndarray | None]:
    """Yield None, for whatever the flow ships; and then what the claim says, which the flow need only nearly meet."""
    yield None
    stated: Any = claim.supply if claim.status == OPTIMAL else None
    if np.shape(stated) == (extension.nodes,) and (stated := to_host(stated)).dtype.kind == "f":
        yield stated


def _with_added_arcs(
    extension: Extension, network: Network, flow: np.ndarray, is_flow: bool, shipped: np.ndarray | None = None
) -> np.ndarray:
    """Extend a flow to the added arcs, each of which carries what its node has left over.

    A direction is extended likewise, but has no supplies or bounds to meet.
    """
    arcs = flow.size
    split = extension.split
    count = network.supply.size
    flow = flow if flow.dtype.kind == "i" and network.gain is None else flow.astype(float)
    outflow = np.zeros(count, flow.dtype)
    arriving = flow if network.gain is None else flow * network.gain[:arcs]
    np.add.at(outflow, np.r_[network.tail[:arcs], network.head[:arcs]], np.r_[flow, -arriving])
    passed = -outflow[extension.nodes : extension.nodes + split.size]
    outflow[split] -= passed
    outflow = outflow if shipped is None else np.r_[shipped, outflow[extension.nodes :]]
    tail = network.tail[arcs + split.size :]
    head = network.head[arcs + split.size :]
    lower, upper = (bound[arcs:] for bound in (network.lower, network.upper))
    excess = outflow - is_flow * np.where(np.isfinite(network.high), network.high, 0)
    own = np.minimum(tail, head)
    sign = np.where(head < tail, 1, -1)
    excess = excess + is_flow * np.bincount(own, -sign * lower[split.size :], count) * (not extension.has_total)
    added = np.r_[passed, sign * excess[own] + is_flow * lower[split.size :] * (not extension.has_total)]
    if not is_flow:  # a direction goes only where there is no bound
        lower, upper = np.where(lower == -np.inf, lower, 0), np.where(upper == np.inf, upper, 0)
    whole = np.r_[flow, np.clip(added, lower, upper)]
    if is_flow and flow.dtype.kind == "f" and split.size:
        # A node and its way in may each have missed their balance, so they share what is left.
        outflow = network.outflow(whole)
        own = slice(arcs, arcs + split.size)
        miss = (outflow - np.clip(outflow, network.supply, network.high))[split]
        whole[own] = np.clip(whole[own] + miss / 2, network.lower[own], network.upper[own])
    return whole


def _arrival_prices(
    extension: Extension, network: Network, claim: Outcome, flow: np.ndarray, prices: np.ndarray
) -> Any:
    """Return the claim's arrival prices; or else the least at which no arc into a full node would take more flow."""
    split = extension.split
    arcs = int(np.prod(extension.shape))
    given: Any = claim.arrival_prices
    if not split.size or np.shape(given) == prices.shape:
        return to_host(given)[split] if split.size else prices[:0]
    least = np.full(network.supply.size, -np.inf)
    pieces, parts = PieceArcs.of(network.astype(np.float64))
    amounts = pieces.unfolded(flow)
    tail_prices = np.r_[prices, np.zeros(least.size - prices.size)][parts.tail]
    wanted = (tail_prices - parts.cost - parts.curve.slope(amounts)) / (1 if parts.gain is None else parts.gain)
    np.fmax.at(least, parts.head[amounts < parts.upper], wanted[amounts < parts.upper])
    own = slice(arcs, arcs + split.size)
    free = prices[split] + network.cost[arcs : arcs + split.size]
    is_full = flow[own] >= network.upper[own] * (1 - 1e-12)
    return np.where(is_full, np.maximum(least[network.tail[own]], free), free)


def _price_of_total(extension: Extension, network: Network, prices: np.ndarray) -> float:
    """Find the price of the last row to ship, if the rows with the lowest prices ship first."""
    rows = slice(int(np.prod(extension.shape)), None)
    lower = network.lower[rows].clip(0)
    order = np.argsort(prices[network.head[rows]], kind="stable")
    filled = np.cumsum((network.upper[rows] - lower)[order]) + lower.sum()
    return prices[order[min(int(np.searchsorted(filled, network.supply[-1])), order.size - 1)]] if order.size else 0.0


def _rest_of_cut(extension: Extension, network: Network, claim: Outcome, nodes: np.ndarray) -> Iterator[np.ndarray]:
    """Yield guesses at the added nodes' part of a cut.

    The ways in have the claim's own weights, if it has them. A node that ships a total may lie on either side.
    """
    split = extension.split
    given = claim.arrival_prices
    own = [to_host(given)[split]] if np.shape(given) == nodes.shape else []
    if network.gain is None:
        own = [*(weights != 0 for weights in own), *_ways_in(extension, network, nodes != 0)]
    for ways_in in own or [nodes[split]]:
        for last in (False, True)[: 1 + extension.has_total]:
            yield np.r_[ways_in, last][: network.supply.size - extension.nodes]


def _ways_in(extension: Extension, network: Network, inside: np.ndarray) -> Iterator[np.ndarray]:
    """Yield the ways in that belong to a cut that must ship too much, and those for one that must take too much.

    Each lies on whichever side lets less leave the nodes that send.
    """
    split = extension.split
    arcs = int(np.prod(extension.shape))
    tail, head, lower, upper = (part[:arcs] for part in (network.tail, network.head, network.lower, network.upper))
    own, ways = slice(arcs, arcs + split.size), slice(extension.nodes, extension.nodes + split.size)

    def arriving(test: np.ndarray, amounts: np.ndarray) -> np.ndarray:
        return np.bincount(head[test], amounts[test], network.supply.size)[ways]

    for sending in (inside, ~inside):
        if_sends = np.where(sending[split], 0, network.upper[own]) - arriving(~sending[tail], lower)
        otherwise = arriving(sending[tail], upper) - np.where(sending[split], network.lower[own], 0)
        yield (if_sends < otherwise) == (sending is inside)
