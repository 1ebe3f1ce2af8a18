"""The prices that a dual method hands back when a limit stops it on a transport problem.

Its continuation may still be at a larger weight, whose plan says nothing of the caller's problem. So the weight becomes
the caller's, and the rows take exact steps. Like every iterate of Sinkhorn's method, the plan then has one marginal.
"""

from simdflow.arrays import Array, highest
from simdflow.kernels.rules import where
from simdflow.methods.bulk.common import duals, relaxing, sizing
from simdflow.methods.bulk.common.duals import Prices, Scale
from simdflow.methods.protocol import Work

MOST_STEPS = 30  # of Newton's method on each row. With entropy the first is exact


def at_own_weight(work: Work, scale: Scale, prices: Prices) -> Prices:
    prices = sizing.without_overflow(work, scale, duals.absorbed(work, scale, prices, scale.own))

    def stepped(carried: tuple[Prices, Array]) -> tuple[Prices, Array]:
        found = relaxing.sweep(work, scale, carried[0], work.scalar(0), work.scalar(0))
        lack = highest(where(work.is_tail, abs(found.surplus), 0))
        return carried[0].raised(found.tail_rise), lack <= work.precision.tol * highest(abs(found.shipped))

    return work.ops.loop(MOST_STEPS, stepped, (prices, work.scalar(False, bool)), lambda carried: carried[1])[0]
