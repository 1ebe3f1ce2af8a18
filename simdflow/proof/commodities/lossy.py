"""Judges products whose arcs have gains, on their stacked network.

A product's flow is then not bounded by what it supplies, which the checker of plain products relies on. Here each arc's
marginal cost is a toll on its products, so that they are a plain network with gains. The gap is that network's, and
each arc's own for the total that it carries at that marginal cost.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from simdflow.answers import Answer
from simdflow.costs.quadratic import Linear
from simdflow.kernels.base import Backend
from simdflow.kernels.rules import clip, maximum, minimum, where
from simdflow.models.network import Network
from simdflow.models.precision import Precision
from simdflow.models.stacked import totals_in, unlimited
from simdflow.proof import allowances
from simdflow.proof.network import gains, tolerance
from simdflow.proof.verdict import Verdict


@dataclass(frozen=True)
class Judge:
    ops: Backend

    def __call__(self, precision: Precision, network: Network, layout: Any, answer: Answer) -> Verdict:
        ops = self.ops
        totals = totals_in(network)
        arcs, nodes = totals.arcs, network.supply.shape[0]
        total = totals.by_commodity(answer.flow).sum(axis=1)
        slope = arcs.curve.slope(total) + 0 * total
        # Any marginal costs give a bound. With no limit, one over the cost's last slope would give an infinite gap.
        beyond = answer.prices[nodes:] - arcs.cost
        beyond = where(arcs.upper < np.inf, beyond, minimum(beyond, arcs.curve.far_slope(1 + 0 * total)))
        beyond = maximum(beyond, 0) if isinstance(arcs.curve, Linear) else beyond
        best = where(beyond == slope, total, clip(arcs.curve.inverse_slope(beyond), 0, arcs.upper))
        shared_gap = where(best < np.inf, maximum(arcs.curve.excess(total, best, beyond), 0), np.inf).sum()

        cost = network.cost + (arcs.cost + slope)[totals.owner]
        plain = network._replace(cost=cost, curve=Linear(), upper=minimum(network.upper, arcs.upper[totals.owner]))
        own = answer._replace(prices=answer.prices[:nodes])
        verdict = tolerance.judge_flow(ops, precision, plain, layout, own, toll=(beyond - slope)[totals.owner])
        excess = (verdict.objective - verdict.bound) + shared_gap
        objective = verdict.objective + (arcs.curve.value(total) - slope * total).sum()
        size = minimum(
            verdict.size,
            (abs(network.cost * answer.flow)).sum() + (abs(arcs.cost * total) + arcs.curve.size(total)).sum(),
        )
        gap = allowances.share(maximum(abs(excess), shared_gap), size)

        toll = maximum(answer.nodes[nodes:], 0)
        paid = (toll * where(toll > 0, arcs.upper, 0)).sum()
        has_direction = answer.direction.ndim > 0
        return verdict._replace(
            objective=objective,
            size=size,
            bound=objective - excess,
            gap=gap,
            error=maximum(verdict.error, minimum(gap, 1)),
            within_bounds=verdict.within_bounds & (total <= arcs.upper * (1 + 16 * precision.eps)).all(),
            gap_closed=(gap <= precision.tol) & (size + abs(objective) < np.inf),
            cut_side=gains.ray_proves(ops, precision, plain, answer.nodes[:nodes], toll[totals.owner], paid),
            falls_forever=has_direction
            and tolerance.falls_forever(ops, precision, unlimited(network), layout, answer.direction),
        )
