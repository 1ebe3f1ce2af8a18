"""What a transport problem asks of its rows and of its columns, as plain vectors on the host.

The methods for point clouds and their checks read these, so they need no arc for each pair. A potential is what a row
or a column is paid for each unit: a row's price, or minus a column's.
"""

from typing import Any, NamedTuple

import numpy as np

from simdflow.arrays import to_host
from simdflow.costs.nodes import divergence
from simdflow.problems import amounts
from simdflow.problems.inputs import Between


class Marginal(NamedTuple):
    """One side. Each line ships from `low` to `high`, and pays `weight` times its divergence from `amount`."""

    low: np.ndarray
    amount: np.ndarray
    high: np.ndarray
    weight: np.ndarray
    divergence: str
    """That of a `Soft`. A range has "linear", with a weight of 0."""

    @classmethod
    def of(cls, side: Any, count: int) -> "Marginal":
        def vector(values: Any) -> np.ndarray:
            return np.zeros(count) + to_host(values)

        if not isinstance(side, amounts.Soft):
            low, high = map(vector, amounts.range_of(side))
            return cls(low.clip(0), low.clip(0), high, np.zeros(count), "linear")
        amount, weight = vector(side.amount), vector(side.weight)
        is_soft = (weight < np.inf) & (amount != 0)
        ends = np.where(is_soft, 0, amount), np.where(is_soft, np.inf, amount)
        return cls(ends[0], amount, ends[1], np.where(is_soft, weight, 0), side.divergence)

    @property
    def is_fixed(self) -> bool:
        return np.array_equal(self.low, self.high)

    def as_argument(self) -> Any:
        """Return it as a problem's `supply` or `demand`."""
        if self.is_fixed:
            return self.low
        if not self.weight.any():
            return Between(self.low, self.high)
        return amounts.Soft(self.amount, np.where(self.high < np.inf, np.inf, self.weight), self.divergence)

    def at(self, lines: np.ndarray) -> "Marginal":
        return Marginal(self.low[lines], self.amount[lines], self.high[lines], self.weight[lines], self.divergence)

    def scaled(self, factor: float) -> "Marginal":
        return self._replace(low=factor * self.low, amount=factor * self.amount, high=factor * self.high)

    def paid(self, shipped: np.ndarray) -> np.ndarray:
        """Return what each line pays for shipping this much."""
        if self.divergence == "entropy":
            return np.where(self.weight > 0, self.weight * divergence(shipped, self.amount), 0)
        return self.weight * abs(shipped - self.amount) ** (1 if self.divergence == "linear" else 2)

    def wanted(self, potential: np.ndarray, near: np.ndarray) -> np.ndarray:
        """Return the amount at which `paid` plus the potential's worth is least. A tie goes to the one most `near`."""
        if self.divergence == "linear":
            least = np.where(
                potential >= self.weight, self.low, np.where(potential < -self.weight, self.high, self.amount)
            )
            most = np.where(
                potential > self.weight, self.low, np.where(potential <= -self.weight, self.high, self.amount)
            )
            return near.clip(least, most)
        ratio = np.where(potential == 0, 0, potential / self.weight)
        best = self.amount * np.exp(-ratio) if self.divergence == "entropy" else self.amount - ratio / 2
        return np.where((self.weight > 0) | (potential != 0), np.fmax(best, 0), near).clip(self.low, self.high)

    def least_potential(self) -> np.ndarray:
        """Return the potential under which a line would ship without end."""
        is_linear = (self.divergence == "linear") | (self.weight == 0)
        return np.where((self.high == np.inf) & is_linear, -self.weight, -np.inf)

    def level_for(self, potential: np.ndarray, total: float | None) -> float:
        """Return the price of a `total`: the level at which the lines under it ship `high`, and the rest `low`."""
        if total is None:
            return 0.0
        order = np.argsort(potential)
        filled = self.low.sum() + (self.high - self.low)[order].cumsum()
        return float(potential[order[min(int(filled.searchsorted(total)), order.size - 1)]])


class Marginals(NamedTuple):
    rows: Marginal
    columns: Marginal
    total: float | None

    @classmethod
    def of(cls, problem: Any) -> "Marginals":
        rows, columns = problem.table_shape
        total = None if problem.total is None else float(problem.total)
        return cls(Marginal.of(problem.supply, rows), Marginal.of(problem.demand, columns), total)

    @property
    def sides(self) -> tuple[Marginal, Marginal]:
        return self.rows, self.columns

    def evened(self, mismatch: float, largest_whole: float) -> "Marginals | None":
        """Scale away a clash of the totals by up to this share of their sum. Return None for any other clash.

        Whole numbers must agree exactly, and so must be small enough to be sure of.
        """
        total = () if self.total is None else (self.total,)
        least = max(*(float(side.low.sum()) for side in self.sides), *total)
        most = min(*(float(side.high.sum()) for side in self.sides), *total)
        if least <= most and least <= largest_whole / 2:
            return self
        if not least - most <= mismatch * (least + most) or self.is_whole():
            return self if least < most else None
        middle = 2 * least * most / (least + most) if self.total is None else self.total
        factors = (middle / np.clip(middle, side.low.sum(), side.high.sum()) for side in self.sides)
        return Marginals(*map(Marginal.scaled, self.sides, factors), self.total)  # type: ignore[call-arg, arg-type]

    def is_whole(self) -> bool:
        parts = [*self.rows[:3], *self.columns[:3], np.array(self.total or 0)]
        return all(np.array_equal(part, np.floor(part)) for part in parts)
