"""Judges a multicommodity flow, on its stacked network.

An answer's `prices` are the nodes', and then a marginal cost for each arc's total. Its `nodes` are a ray of the same.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from simdflow.arrays import Array, highest, namespace
from simdflow.kernels.base import Backend
from simdflow.kernels.rules import clip, maximum, minimum, where
from simdflow.problems.commodities import Totals, totals_in
from simdflow.problems.network import Network, Precision
from simdflow.proof.verdict import Verdict
from simdflow.solution import Answer


@dataclass(frozen=True)
class Judge:
    ops: Backend

    def __call__(self, precision: Precision, network: Network, layout: Any, answer: Answer) -> Verdict:
        totals = totals_in(network)
        xp, arcs, rounding, tol = self.ops.xp, totals.arcs, 16 * precision.eps, precision.tol
        flow, cost, upper, supply = map(totals.by_commodity, (answer.flow, network.cost, network.upper, network.supply))
        total, shipped, peak = flow.sum(axis=1), self.ops.segment_outflow(layout, answer.flow), highest(answer.flow)
        within_bounds = ((flow >= 0) & (flow <= upper)).all() & (total <= arcs.upper * (1 + rounding)).all()
        largest = xp.concatenate([abs(supply), 0 * totals.amounts[None]]).max(axis=0)
        imbalance = maximum(abs(totals.by_commodity(shipped) - supply) - rounding * peak * (largest == 0), 0)
        residual = highest(where(imbalance == 0, 0, imbalance / where(largest > 0, largest, peak)).reshape(-1))
        objective = (cost * flow).sum() + (arcs.cost * total + arcs.curve.value(total)).sum()
        size = (abs(cost) * flow).sum() + (abs(arcs.cost) * total + arcs.curve.size(total)).sum()
        most = minimum(minimum(upper, arcs.upper[:, None]), totals.amounts + _on_cycles(totals, cost, upper, peak))
        bound = maximum(*(_dual(network, most, prices) for prices in (answer.prices, 0 * answer.prices)))
        gap = where(objective == bound, 0, abs(objective - bound) / size)
        error = maximum(gap, residual)
        return Verdict(
            objective, size, bound, residual, gap, where(error < 1, error, 1), shipped, within_bounds, residual <= tol,
            gap <= tol, _is_ray(network, answer.nodes, precision).astype(np.int32),
            _falls_forever(self.ops, network, layout, answer.direction, rounding),
        )  # fmt: skip


def _on_cycles(totals: Totals, cost: Array, upper: Array, peak: Array) -> Array:
    """The most that an optimum sends round cycles. Each has an arc whose marginal cost is negative.

    Where such an arc has no limit, only flows of the answer's own size are compared with it.
    """
    arcs = totals.arcs
    paying = clip(arcs.curve.inverse_slope(-arcs.cost - cost.min(axis=1)), 0, minimum(arcs.upper, upper.sum(axis=1)))
    typical = 2 * maximum(totals.amounts.max(), peak)
    return where(paying < np.inf, paying, 0).sum() + where((paying == np.inf).any(), where(typical > 0, typical, 1), 0)


def _dual(network: Network, most: Array, prices: Array) -> Array:
    """A lower bound, for any prices. An arc takes its given marginal cost, or the most that a commodity would pay."""
    totals = totals_in(network)
    arcs, nodes = totals.arcs, network.supply.shape[0]
    minus_reduced = totals.by_commodity(network.tension(prices[:nodes]) - network.cost)

    def profit(marginal: Array) -> Array:
        best = clip(arcs.curve.inverse_slope(marginal - arcs.cost), 0, minimum(arcs.upper, most.sum(axis=1)))
        own = (most * maximum(minus_reduced - marginal[:, None], 0)).sum(axis=1)
        return own + (marginal - arcs.cost) * best - arcs.curve.value(best)

    return (network.supply * prices[:nodes]).sum() - minimum(
        profit(prices[nodes:]), profit(minus_reduced.max(axis=1))
    ).sum()


def excesses(network: Network, ray: Array) -> tuple[Array, Array]:
    """In the ray's weights: what each commodity must send through the tolled arcs, and what those carry in all.

    If there is a flow there is one with no cycles, which sends no more than a commodity's whole amount on any arc.
    """
    totals = totals_in(network)
    limit, nodes = totals.arcs.upper, network.supply.shape[0]
    toll, most = maximum(ray[nodes:], 0), minimum(totals.by_commodity(network.upper), totals.amounts)
    own = most * maximum(totals.by_commodity(network.tension(ray[:nodes])) - toll[:, None], 0)
    needed = totals.by_commodity(network.supply * ray[:nodes]).sum(axis=0)
    return needed - own.sum(axis=0), (toll * where(toll > 0, limit, 0)).sum()


def _is_ray(network: Network, ray: Array, precision: Precision) -> Array:
    needed, carried = excesses(network, ray)
    size = abs(network.supply * ray[: network.supply.shape[0]]).sum()
    return needed.sum() - carried > max(precision.mismatch, 64 * precision.eps) * size


def _falls_forever(ops: Backend, network: Network, layout: Any, direction: Any, rounding: float) -> Array:
    if not direction.ndim:
        return namespace(direction).asarray(False)
    totals = totals_in(network)
    arcs, is_used = totals.arcs, direction != 0
    far = network.cost + (arcs.cost + arcs.curve.far_slope(1 + 0 * arcs.cost))[totals.owner]
    is_free = (direction > 0) & (minimum(network.upper, arcs.upper[totals.owner]) == np.inf)
    terms = where(is_used, far * direction, 0)
    is_cycle = (abs(ops.segment_outflow(layout, direction)) <= rounding * highest(direction)).all()
    return (is_free | ~is_used).all() & is_cycle & (terms.sum() < -rounding * abs(terms).sum())
