"""Judges a traffic equilibrium: each origin's trips must arrive, and spend no longer than on their quickest routes."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from simdflow.arrays import Array, namespace
from simdflow.kernels.base import Backend
from simdflow.kernels.operands import At
from simdflow.kernels.rules import Carried, maximum, minimum, where
from simdflow.problems.commodities import totals_in
from simdflow.problems.equilibrium import Roads
from simdflow.problems.network import Network, Precision
from simdflow.proof.verdict import Verdict
from simdflow.solution import Answer


def quickest_times(ops: Backend, network: Network, layout: Any, time: Array, is_origin: Array) -> Array:
    """By node of a stacked network: Bellman and Ford's method, for all origins at once."""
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
        flow, links = answer.flow, totals.arcs
        total, shipped = totals.by_commodity(flow).sum(axis=1), self.ops.segment_outflow(layout, flow)
        time = links.cost + links.curve.slope(total)
        least = quickest_times(self.ops, network, layout, time, network.supply > 0)
        imbalance = totals.by_commodity(abs(shipped - network.supply)).max(axis=0)
        imbalance = where(((flow >= 0) & (flow <= network.upper)).all(), imbalance, np.inf)
        beckmann = (links.cost * total + links.curve.value(total)).sum()
        needed = (-network.supply * where(network.supply < 0, least, 0)).sum()
        return _verdict(precision.tol, beckmann, (total * time).sum(), needed, imbalance, totals.amounts, shipped)


def on_host(roads: Roads, flow: np.ndarray, tol: float) -> tuple[Verdict, np.ndarray]:
    """Judges a row of flows for each origin. Also gives the quickest times from each."""
    from simdflow.proof import quickest  # on first use, since it brings in Numba

    total = flow.sum(axis=0)
    time = roads.times(total)
    least = quickest.times_from(roads, np.minimum(time, 1e290), roads.origins, roads.nodes)
    needed = np.multiply(
        roads.trips, least[:, : roads.trips.shape[1]], np.zeros(roads.trips.shape), where=roads.trips > 0
    )
    amounts = quickest.imbalances(roads, flow), roads.trips.sum(axis=1)
    return _verdict(tol, roads.beckmann(total), (total * time).sum(), needed.sum(), *amounts, None), least


def _verdict(
    tol: float, beckmann: Array, spent: Array, needed: Array, imbalance: Array, amounts: Array, shipped: Array | None
) -> Verdict:
    """The objective is convex and the times are its gradient, so it can fall only by the time to be saved."""
    xp = namespace(imbalance)
    residual = where(imbalance == 0, 0, imbalance / amounts).max()
    gap = where(spent == needed, 0, abs(spent - needed) / spent)
    error, is_cut_off = maximum(gap, residual), xp.asarray(needed == np.inf)
    return Verdict(
        beckmann, beckmann, beckmann - maximum(spent - needed, 0), residual, gap, where(error < 1, error, 1), shipped,
        xp.asarray(imbalance.max() < np.inf), residual <= tol, gap <= tol,
        is_cut_off.astype(np.int32), xp.asarray(False),
    )  # fmt: skip
