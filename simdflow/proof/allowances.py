"""What every checker allows, as rules. Flows, products and traffic all use these.

Each allowance rests on sizes that the problem explains. Otherwise a claim could hide any error behind a huge offset on
all prices, or a huge flow round a free cycle. So a flow counts for no more than its `reach`: the amounts that the
supplies, the bounds and clear differences of price force.
"""

import numpy as np

from simdflow.arrays import Array, Operand
from simdflow.kernels.rules import maximum, minimum, sqrt, where

LAST_DIGIT = 2.0**-50  # of the largest amount


def imbalance_allowed(tol: Operand, scale: Operand, shipped: Array, passed: Operand, least_amount: Operand) -> Array:
    """How far a node may miss its balance, before rounding. So a small demand is met, however large the others are.

    That is `tol` of the `scale`, which is the largest amount shipped, and the root of `tol` of the node's own amount.
    A node that ships nothing goes by the flow that it has `passed` on, within reach. Noise round a node that should
    carry nothing is small only beside some amount in the data, so it also has the least of those.
    """
    root = sqrt(tol)
    passing = maximum(passed, maximum(least_amount, LAST_DIGIT / root * scale))
    return minimum(tol * scale, root * where(shipped == 0, passing, abs(shipped)))


def least_amount(low: Array, high: Array) -> Array:
    """The smaller size of two amounts, leaving out any that is 0."""
    return minimum(where(low == 0, np.inf, abs(low)), where(high == 0, np.inf, abs(high)))


def is_clear(difference: Array, cost: Array, tol: Operand) -> Array:
    """Whether a difference of prices is too large to be noise on this cost, and so explains the flow that it drives."""
    return abs(difference) > sqrt(tol) * abs(cost)


def size_within(flow: Array, cost: Array, reach: Array) -> Array:
    """What a linear cost adds to the sum of the objective's absolute terms."""
    return abs(cost) * minimum(abs(flow), reach)


def share(part: Operand, whole: Operand) -> Array:
    return where(part == 0, part, part / whole)
