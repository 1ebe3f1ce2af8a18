"""A node's terms as a cost family: what the node may ship, and how that answers to its price.

The dual methods are written against these rules. A method that takes only fixed supplies sees a range as an arc.
"""

from typing import Any, NamedTuple, TypeAlias

import numpy as np

from simdflow.arrays import Array, Operand
from simdflow.kernels.rules import clip, exp, finite_log, minimum, where


class Fixed(NamedTuple):
    """Each node ships exactly its amount, at any price. Without gains, only differences of prices then matter."""

    amount: Array

    @property
    def is_elastic(self) -> bool:
        """Whether what a node ships answers to its price. If not, a method may leave out the work that follows."""
        return False

    def inverse_slope(self, price: Array, outflow: Array) -> Array:
        """What the node ships at this price. Where several amounts would do, the one nearest to `outflow`."""
        return self.amount

    def proximal_step(self, centre: Array, price: Array, compliance: Array) -> Array:
        """The amount x that minimises `price*x + (x - centre)**2 / (2*compliance)`."""
        return self.amount

    def conjugate(self, base: Array, offset: Array, shipped: Array) -> Array:
        """The node's part of the dual at `base + offset`, less any constant, which would drown its changes."""
        return offset * shipped

    def permitted(self, price: Array) -> Array:
        """The nearest price at which the dual is finite."""
        return price

    def has_kink(self) -> Operand:
        """Whether its part of the dual bends at price 0."""
        return False

    def rests_at(self, outflow: Array) -> Operand:
        """Whether the node is in balance with this outflow at its kink."""
        return False


class Ranged(NamedTuple):
    """Each node ships any amount from `low` to `high` at no cost. So its part of the dual has a kink at price 0."""

    low: Array
    high: Array

    @property
    def is_elastic(self) -> bool:
        return True

    def inverse_slope(self, price: Array, outflow: Array) -> Array:
        return where(price > 0, self.low, where(price < 0, self.high, clip(outflow, self.low, self.high)))

    def proximal_step(self, centre: Array, price: Array, compliance: Array) -> Array:
        return clip(centre - compliance * price, self.low, self.high)

    def conjugate(self, base: Array, offset: Array, shipped: Array) -> Array:
        return where(self.has_kink(), base + offset, offset) * shipped

    def permitted(self, price: Array) -> Array:
        return where(where(price > 0, -self.low, self.high) == np.inf, 0, price)

    def has_kink(self) -> Operand:
        return self.low < self.high

    def rests_at(self, outflow: Array) -> Operand:
        return self.has_kink() & (outflow >= self.low) & (outflow <= self.high)


class Penalty(NamedTuple):
    """By node: `weight * (x*log(x/a) - x + a)`, on the magnitudes of what it ships and of its `amount`."""

    amount: Array
    weight: Array
    """0 where there is none. Then the amount is 1, so that no rule divides by 0."""

    def value(self, shipped: Array) -> Array:
        return self.weight * divergence(abs(shipped), abs(self.amount))

    def _decay(self, price: Array) -> Array:
        return where(self.amount > 0, price, -price) / where(self.weight > 0, self.weight, 1)

    def shipped(self, price: Array) -> Array:
        return self.amount * exp(minimum(-self._decay(price), 60))

    def compliance(self, price: Array) -> Array:
        return where(self.weight > 0, abs(self.shipped(price)) / where(self.weight > 0, self.weight, 1), 0)

    def worth(self, price: Array) -> Array:
        """The least of `value(x) + price*x`. A series keeps its digits at a large weight."""
        decay, series = self._decay(price), 1
        small = clip(decay, -1, 1)
        for k in range(10, 1, -1):
            series = 1 - small / k * series
        return self.weight * abs(self.amount) * where(abs(decay) < 0.1, decay * series, 1 - exp(minimum(-decay, 60)))


def divergence(amount: Array, centre: Array) -> Array:
    """Kullback and Leibler's. Near the centre its terms would cancel, so there it is a series."""
    step, series = minimum((amount - centre) / where(centre > 0, centre, 1), 1), 0
    for k in range(11, 1, -1):
        series = 1 / (k * (k - 1)) - step * series
    far = amount * (finite_log(amount) - finite_log(centre) - 1) + centre
    return where((abs(step) < 0.05) & (centre > 0), centre * step * step * series, far)


class Penalised(NamedTuple):
    """Some nodes pay a penalty, and the others are `Ranged`."""

    ranged: Ranged
    penalty: Penalty

    @property
    def is_elastic(self) -> bool:
        return True

    def inverse_slope(self, price: Array, outflow: Array) -> Array:
        return where(self.penalty.weight > 0, self.penalty.shipped(price), self.ranged.inverse_slope(price, outflow))

    def conjugate(self, base: Array, offset: Array, shipped: Array) -> Array:
        plain = self.ranged.conjugate(base, offset, shipped)
        return where(self.penalty.weight > 0, self.penalty.worth(base + offset), plain)

    def permitted(self, price: Array) -> Array:
        return where(self.penalty.weight > 0, price, self.ranged.permitted(price))

    def has_kink(self) -> Operand:
        return self.ranged.has_kink() & (self.penalty.weight == 0)


NodeCost: TypeAlias = Any  # Fixed or Ranged; or for row action alone, Penalised
