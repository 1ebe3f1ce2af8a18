"""What a planner reads from a plan: its costs by kind, its shortages, and what it costs to serve one more unit."""

import functools
from typing import Any

import numpy as np

from simdflow.arrays import to_host
from simdflow.problems import amounts, layers
from simdflow.problems.snapshots import unchanged
from simdflow.reductions.expansion.arcs import Layout


class Plan:
    """One solution on the host. Each array has three axes: product or scenario, period, and arc or node."""

    def __init__(self, solution: Any, reader: str) -> None:
        self.solution = solution
        self.problem = problem = layers.on_host(unchanged(solution.as_solved, reader))
        self.layout = Layout(problem)
        self.shape = int(np.prod(self.layout.layers)), self.layout.count
        self.tail, self.head = (
            np.broadcast_to(end, problem.num_arcs).astype(np.int64) for end in (problem.tail, problem.head)
        )
        self.flow, self.prices, self.supply = map(self.result, ("flow", "prices", "supply"))
        self.stock = 0 * self.supply if problem.periods is None else self.result("stock")
        self.gain = self.by_arc(self.layout.data("gain"))
        self.arrival = self.layout.arrival[0]
        """By period and arc, the period in which the flow arrives."""
        self.is_stochastic = solution.ROWS == "scenario"
        self.chances = problem.probabilities() if self.is_stochastic else np.ones(self.shape[0])
        """By layer, its weight in a total."""

    def result(self, name: str) -> np.ndarray:
        values = to_host(getattr(self.solution, name))
        return values.reshape(-1, self.shape[1], values.shape[-1]) if values.size else np.zeros((*self.shape, 0))

    def by_arc(self, values: Any) -> np.ndarray:
        return np.broadcast_to(values, self.flow.shape)

    def by_node(self, values: Any) -> np.ndarray:
        return np.broadcast_to(values, self.prices.shape)

    def overall(self, values: np.ndarray) -> np.ndarray:
        """Add up over the products, or take the expectation over the scenarios."""
        return np.tensordot(self.chances, values, 1)

    @functools.cached_property
    def limits(self) -> list[np.ndarray]:
        """The most that each node may get, and the least that it should."""
        ends = amounts.range_of(self.problem.supply)
        return [self.by_node(np.maximum(0 - self.layout.by_period(end), 0)) for end in ends]

    @functools.cached_property
    def demand(self) -> np.ndarray:
        """What each node asks for: the most that it may get, or the least if it takes any amount."""
        most, least = self.limits
        return np.where(most < np.inf, most, least)

    @functools.cached_property
    def shortage(self) -> np.ndarray:
        return self._lack(self.demand)

    def _lack(self, wanted: np.ndarray) -> np.ndarray:
        lack = wanted + np.minimum(self.supply, 0)
        return np.where(lack > 10 * float(self.solution.tol) * wanted.max(initial=0), lack, 0)

    def marginal_costs(self) -> np.ndarray:
        """Return what one more unit of each demand would cost, in its own scenario. Other nodes have NaN."""
        prices, layout = self.prices, self.layout
        if not (self.problem.has_gains() or any(layout.owners[name].size for name in layout.most)):
            # All amounts are fixed, so only differences count. The unit comes from the supplier with the lowest rent.
            prices = prices - np.where(self.supply > 0, prices, np.inf).min(axis=(1, 2), keepdims=True)
        with np.errstate(all="ignore"):
            marginal = np.minimum(0 - prices / self.chances[:, None, None], layout.data("shortage_cost"))
        return np.where((self.demand > 0) & np.isfinite(marginal), marginal, np.nan)

    def costs_by_kind(self) -> dict[str, float]:
        """Return the parts of the objective."""
        layout = self.layout
        fee = self.by_node(layout.data("node_cost", 0))[:, self.arrival, self.head]
        price = self.by_node(layout.data("shortage_cost"))
        paid = {
            "supply": layout.data("supply_cost") * np.maximum(self.supply, 0),
            "handling": fee * self.gain * self.flow,
            "holding": layout.of_periods("holding_cost") * self.stock,
            "shortage": np.where(price < np.inf, price, 0) * self._lack(self.limits[1]),
        }
        parts = {kind: float(self.overall(values).sum()) for kind, values in paid.items()}
        return {"transport": to_host(self.solution.objective).item() - sum(parts.values())} | parts

    def tension(self) -> np.ndarray:
        """Return the fall in price along each arc, after its gain."""
        arrival = self.prices if self.solution.arrival_prices is None else self.result("arrival_prices")
        return self.prices[..., self.tail] - self.gain * arrival[:, self.arrival, self.head]
