"""A plan's output, stock and shortage by period, and the spread of its cost over the scenarios."""

from typing import Any

import numpy as np

from simdflow.analysis.plans import Plan
from simdflow.arrays import to_host
from simdflow.plan_frames import period_names
from simdflow.plot import _style

MOST_TICKS, MOST_BINS = 13, 30


def draw_periods(ax: Any, plan: Plan) -> None:
    """Draw the totals over all nodes and products, or their expectations over the scenarios."""
    parts = np.maximum(plan.supply, 0), plan.shortage, plan.stock, plan.demand
    output, shortage, stock, demand = (plan.overall(part).sum(axis=1) for part in parts)
    periods = np.arange(plan.shape[1])
    ax.bar(periods, output, color=_style.BLUE, alpha=0.6, label="output")
    ax.bar(periods, shortage, bottom=output, color=_style.RED, label="shortage")
    ax.plot(periods, stock, "o-", color=_style.GREEN, markersize=3, label="closing stock")
    ax.plot(periods, demand, "_", color="black", markersize=9, label="demand")
    ticks = periods[:: -(-periods.size // MOST_TICKS)]
    ax.set_xticks(ticks, [_style.label(name) for name in period_names(plan)[ticks]], rotation=45, ha="right")
    ax.set(xlabel="period", ylabel="expected amount" if plan.is_stochastic else "amount")
    ax.set_title(_style.title_of(plan.solution))
    ax.legend(fontsize=9)


def draw_spread(ax: Any, plan: Plan) -> None:
    costs = to_host(plan.solution.scenario_costs)
    is_level = np.ptp(costs) <= 1e-6 * abs(costs).max()
    bins = 1 if is_level else min(MOST_BINS, 3 * costs.size)
    ax.hist(np.full(costs.size, costs[0]) if is_level else costs, bins, weights=plan.chances, color=_style.BLUE)
    ax.axvline(to_host(plan.solution.objective).item(), color=_style.RED, label="expected cost")
    ax.set(xlabel="cost", ylabel="probability", title=f"{costs.size:,} scenarios")
    ax.legend(fontsize=9)
