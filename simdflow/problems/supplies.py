"""The rules on what nodes supply and arcs carry that one commodity, products and scenarios share."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from simdflow.arrays import namespace
from simdflow.kernels.contents import is_zero
from simdflow.problems import amounts
from simdflow.problems.rules import Rule


def rules(problem: Any) -> Iterator[Rule]:
    """Yield the ways in which a cost of supply, or a bound beside a lead time, may be wrong."""
    cost, periods = problem.supply_cost, problem.periods
    if not is_zero(cost):
        low, high = amounts.range_of(problem.supply)
        message = "supply_cost: {} is negative at a node that may supply or take, so the cost is not convex"
        yield Rule((cost < 0) & (low < 0) & (high > 0), "node", message, (cost,))
    if periods is not None and not periods.cyclic and not is_zero(periods.lead_time) and hasattr(problem, "lower"):
        xp = namespace(periods.lead_time, problem.lower, problem.upper)
        is_late = (
            xp.arange(periods.count)[:, None] + periods.lead_time + xp.zeros(problem.num_arcs, np.int32)
            >= periods.count
        )
        for name, bound, forces in (
            ("lower", problem.lower, problem.lower > 0),
            ("upper", problem.upper, problem.upper < 0),
        ):
            yield Rule(
                is_late & forces,
                "arc",
                f"{name}: a bound of {{}} forces flow that would arrive after the last period",
                (bound,),
            )
