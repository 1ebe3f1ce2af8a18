"""Judges a traffic equilibrium: each origin's trips must arrive, and spend no longer than on their quickest routes."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from simdflow.answers import Answer
from simdflow.arrays import Array, Operand, namespace
from simdflow.kernels.base import Backend
from simdflow.kernels.operands import At
from simdflow.kernels.rules import Carried, maximum, minimum, where
from simdflow.models.network import Network
from simdflow.models.precision import Precision
from simdflow.models.stacked import Roads, totals_in
from simdflow.proof import allowances
from simdflow.proof.commodities.products import balance_of
from simdflow.proof.network import tolerance
from simdflow.proof.verdict import Verdict

NODES_AT_ONCE = 1 << 16


def quickest_times(ops: Backend, network: Network, layout: Any, time: Array, is_origin: Array) -> Array:
    """Find the quickest time to each node of a stacked network, for all origins at once, by Bellman and Ford."""
    totals = totals_in(network)
    length = where(network.upper > 0, time[totals.owner], np.inf)

    def relaxed(now: Carried) -> Carried:
        offers = ops.reduce(_arrival, layout, layout.sign, At(now[0], layout.other), At(length, layout.arc), how="min")
        return minimum(now[0], offers), (offers < now[0]).any()

    first = where(is_origin, 0, ops.xp.full_like(network.supply, np.inf))
    return ops.while_loop(lambda now: now[1], relaxed, (first, is_origin.any()))[0]


def _arrival(sign: Array, departure: Array, length: Array) -> Array:
    return where(sign < 0, departure + length, np.inf)


@dataclass(frozen=True)
class Judge:
    """Judges flows on a stacked network, on any back end."""

    ops: Backend

    def __call__(self, precision: Precision, network: Network, layout: Any, answer: Answer) -> Verdict:
        totals = totals_in(network)
        flow = answer.flow
        links = totals.arcs
        total = totals.by_commodity(flow).sum(axis=1)
        shipped, throughput = tolerance.outflow_and_throughput(self.ops, layout, flow, None)
        time = links.cost + links.curve.slope(total)
        least = quickest_times(self.ops, network, layout, time, network.supply > 0)
        by_origin = map(totals.by_commodity, (network.supply, network.supply - shipped, throughput))
        balance = balance_of(precision, totals.amounts, *by_origin)
        is_allowed = ((flow >= 0) & (flow <= network.upper)).all()
        beckmann = (links.cost * total + links.curve.value(total)).sum()
        needed = (-network.supply * where(network.supply < 0, least, 0)).sum()
        return _verdict(precision.tol, beckmann, (total * time).sum(), needed, shipped, is_allowed, *balance)


def on_host(roads: Roads, flow: np.ndarray, precision: Precision) -> tuple[Verdict, np.ndarray]:
    """Judge a row of flows for each origin. Also return the quickest times from each."""
    from simdflow.proof.commodities import quickest  # on first use, since it brings in Numba

    total = flow.sum(axis=0)
    time = roads.times(total)
    least = quickest.times_from(roads, np.minimum(time, 1e290), roads.origins, roads.nodes)
    needed = np.multiply(
        roads.trips, least[:, : roads.trips.shape[1]], np.zeros(roads.trips.shape), where=roads.trips > 0
    )
    balance = _balance_on_host(roads, flow, precision)
    return _verdict(precision.tol, roads.beckmann(total), (total * time).sum(), needed.sum(), None, *balance), least


def _balance_on_host(roads: Roads, flow: np.ndarray, precision: Precision) -> tuple[Any, ...]:
    """Tell whether every flow is allowed, with the results of `balance_of`.

    It takes a few origins at a time, which stay in the cache.
    """
    from simdflow.proof.commodities import quickest

    found = []
    step = NODES_AT_ONCE // roads.nodes + 1
    for rows in (slice(start, start + step) for start in range(0, len(flow), step)):
        own = roads._replace(origins=roads.origins[rows], trips=roads.trips[rows])
        is_allowed, *by_node = quickest.balances(own, flow[rows])
        found.append((is_allowed, *balance_of(precision, own.trips.sum(axis=1), *(part.T for part in by_node))))
    are_allowed, residuals, are_balanced = zip(*found, strict=True)
    return np.all(are_allowed), np.max(residuals), np.all(are_balanced)


def _verdict(
    tol: float,
    beckmann: Array,
    spent: Array,
    needed: Array,
    shipped: Array | None,
    is_allowed: Operand,
    residual: Array,
    balances: Array,
) -> Verdict:
    """Make the verdict on an equilibrium.

    The objective is convex and the times are its gradient, so it can fall only by the time to be saved.
    """
    xp = namespace(residual)
    gap = allowances.share(abs(spent - needed), spent)
    error = maximum(gap, maximum(residual, where(balances, 0, tol)))
    return Verdict(
        objective=beckmann,
        size=beckmann,
        bound=beckmann - maximum(spent - needed, 0),
        residual=residual,
        gap=gap,
        error=where(error < 1, error, 1),
        shipped=shipped,
        within_bounds=is_allowed,
        balances=balances,
        gap_closed=gap <= tol,
        cut_side=xp.asarray(needed == np.inf).astype(np.int32),
        falls_forever=xp.asarray(False),
    )
