"""Lays a plan out as one network: a copy of each node and arc for each period, and arcs for the terms at its nodes.

Node i in period t is t*N + i, and arc a is t*A + a. The other arcs come in groups, each of them period by period:

- "ways": a node with a capacity or a fee gets a new node, at which its arcs arrive, and an arc from there.
- "stock": from a node to itself in the next period. What is left at the end goes to the outside.
- "made" and "taken": a node ships the amount nearest 0 that its range allows. More comes from the outside, at the cost
  of supply, and less goes to it.
- "short": a demand that may go short has an arc from the outside.

For one commodity the outside is a last node, which ships freely. With products or scenarios supplies stay fixed, so an
arc from the outside is a loop of gain 2, and one to it a loop of gain 0. All arithmetic is in the caller's library.
"""

import dataclasses
import functools
from typing import Any

import numpy as np

from simdflow.arrays import Array, Operand, is_tensor, library, namespace, widened
from simdflow.errors import InputError
from simdflow.kernels.rules import clip, where
from simdflow.problems import amounts, families
from simdflow.problems.inputs import Between
from simdflow.problems.periods import Periods
from simdflow.reductions.node_terms.arcs import Group
from simdflow.size import too_large

ONE_PERIOD = Periods(1)
NUMBERS = (int, float)
SETTERS = {
    "ways": {"node_capacity", "node_cost"},
    "made": {"supply"},
    "taken": {"supply"},
    "short": {"supply", "shortage_cost"},
    "stock": {"periods"},
}
"""By group, the arguments that say which nodes have an arc in it."""


@dataclasses.dataclass
class Layout:
    """A plan's data with an axis of periods, and the nodes that each group has an arc for.

    A product's or a scenario's axis comes first in each array that has it.
    """

    problem: Any
    owners: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)
    """By group, the nodes that have an arc in it. They are found from the data, unless they are given."""

    def __post_init__(self) -> None:
        problem = self.problem
        self.periods = problem.periods or ONE_PERIOD
        self.count, self.nodes, self.arcs = self.periods.count, problem.num_nodes, problem.num_arcs
        self.layers = problem.leading_shape[: len(problem.LAYER)]
        self.xp = namespace(*problem.arrays())
        self.is_on_cuda = library(*problem.arrays()) == "cupy"  # CuPy's arrays do not mix with NumPy's.
        copies = self.count * int(np.prod(self.layers))
        if cause := too_large(copies * self.nodes, copies * (self.arcs + self.nodes)):
            raise InputError(f"periods: a copy of the network for each period is too large: {cause}")
        low, high = map(self.by_period, amounts.range_of(problem.supply))
        # A clip would give half a derivative to an end of 0, which does not bind.
        self.base = where(low > 0, low, where(high < 0, high, 0)) if isinstance(problem.supply, Between) else low
        price = self.data("shortage_cost")
        self.most = {
            "made": high - self.base if isinstance(problem.supply, Between) else 0,
            "taken": self.base - low if isinstance(problem.supply, Between) else 0,
            "short": 0 if _is(price, np.inf) else where((price < np.inf) & (high < 0), 0 - high, 0),
            "stock": self.of_periods("storage"),
        }
        self.owners = self.owners or self._find_owners()

    def _find_owners(self) -> dict[str, np.ndarray]:
        """A term that is being differentiated counts at every node, whatever its present value."""
        masks = {"ways": (self.data("node_capacity") < np.inf) | (self.data("node_cost", 0) != 0)}
        masks |= {name: most > 0 for name, most in self.most.items()}
        varied = self.problem.tensor_facts.varied
        return {
            name: self._nodes_with(mask if type(mask) is bool or not varied & SETTERS[name] else True)
            for name, mask in masks.items()
        }

    def as_array(self, values: Any) -> Array:
        """Make an array of an argument, in a library that can meet the others. A tensor stays in its graph."""
        if is_tensor(values):
            return values
        return (self.xp if self.is_on_cuda or self.xp.__name__ == "torch" else namespace(values)).asarray(values)

    def by_period(self, values: Any, has_pieces: bool = False) -> Any:
        """Widen an argument, and give it an axis of periods if the problem has none."""
        if type(values) in NUMBERS:
            return values
        values = widened(self.xp.asarray(values) if self.is_on_cuda else values)
        is_missing = self.problem.periods is None and values.ndim > 1 + has_pieces
        return values[(..., None, *[slice(None)] * (1 + has_pieces))] if is_missing else values

    def data(self, name: str, otherwise: Any = None) -> Any:
        return self.by_period(getattr(self.problem, name, otherwise))

    def of_periods(self, name: str) -> Any:
        return self.by_period(getattr(self.periods, name))

    def _nodes_with(self, mask: Any) -> np.ndarray:
        """List the nodes for which the mask holds anywhere. One that cannot be read on the host counts for all."""
        if library(mask) != "numpy":
            return np.arange(self.nodes)
        mask = np.broadcast_to(mask, (*np.shape(mask)[:-1], self.nodes))
        return np.flatnonzero(mask.any(axis=tuple(range(mask.ndim - 1))))

    def flat(self, values: Any, owners: np.ndarray | None = None) -> Any:
        """Lay values by period and arc end to end; or those by period and node, for these nodes."""
        if type(values) in NUMBERS:
            return values
        width = self.arcs if owners is None else self.nodes
        values = namespace(values).broadcast_to(values, (*values.shape[:-2], self.count, width))
        values = values if owners is None or owners.size == width else values[..., owners]
        return values.reshape(*values.shape[:-2], self.count * values.shape[-1])

    def spread(self, values: Array, owners: np.ndarray, otherwise: Any = 0) -> Array:
        """Undo `flat` for these nodes. The other nodes get `otherwise`."""
        xp = namespace(values)
        values = values.reshape(*values.shape[:-1], self.count, owners.size)
        has_one = np.isin(np.arange(self.nodes), owners)
        if not owners.size:
            return xp.zeros((*values.shape[:-1], self.nodes), dtype=values.dtype) + otherwise
        return xp.where(xp.asarray(has_one), values[..., has_one.cumsum() - 1], otherwise)

    def ids(self, owners: np.ndarray) -> np.ndarray:
        """Return these nodes' copies, period by period."""
        return (np.arange(self.count)[:, None] * self.nodes + owners).reshape(-1)

    @property
    def outside(self) -> int:
        """The number of nodes but for the outside."""
        return self.count * (self.nodes + self.owners["ways"].size)

    @functools.cached_property
    def arrival(self) -> tuple[Array, Operand]:
        """By period and arc: the period in which its flow arrives, and whether that would be too late."""
        lead = self.of_periods("lead_time")
        xp = namespace(lead)
        lead = lead % self.count if self.periods.cyclic else clip(lead, 0, self.count)
        period = xp.arange(self.count)[:, None] + xp.asarray(lead).astype(np.int32) + xp.zeros(self.arcs, np.int32)
        is_late = False if self.periods.cyclic or _is(lead, 0) else period >= self.count
        return period % self.count, is_late

    def own_arcs(self, lower: Any, upper: Any, **more: Any) -> Group:
        """Return the copies of the caller's arcs, with these bounds and other data."""
        problem = self.problem
        period, is_late = self.arrival
        xp = namespace(period, problem.tail, problem.head)
        tail, head = (
            xp.broadcast_to(xp.asarray(ids).astype(np.int32), (self.arcs,)) for ids in (problem.tail, problem.head)
        )
        ways = self.owners["ways"]
        arrivals = np.arange(self.count * self.nodes)
        arrivals[self.ids(ways)] = np.arange(self.count * self.nodes, self.outside)
        ends = xp.arange(self.count)[:, None] * self.nodes + tail, xp.asarray(arrivals)[period * self.nodes + head]
        data = {"lower": 0 if _is(lower, 0) else where(is_late, 0, lower), "upper": where(is_late, 0, upper)} | more
        return Group(
            self.count * self.arcs,
            *(ids.reshape(-1) for ids in ends),
            **{name: self.flat(one) for name, one in data.items()},
        )

    def own_cost(self, cost: Any) -> Any:
        """Return the cost of the copies of the caller's arcs, which may be a family."""
        if not families.is_family(cost):
            return self.flat(self.by_period(cost))

        def flat(name: str, values: Any) -> Any:
            if name not in families.PIECES:
                return self.flat(self.by_period(values))
            values = self.by_period(values, has_pieces=True)
            values = namespace(values).broadcast_to(
                values, (*values.shape[:-3], self.count, self.arcs, values.shape[-1])
            )
            return values.reshape(*values.shape[:-3], self.count * self.arcs, values.shape[-1])

        return families.replaced(cost, {name: flat(name, values) for name, values in families.given(cost).items()})

    def node_arcs(self, may_be_negative: bool) -> dict[str, Group]:
        """Return the groups of arcs that stand for the terms at the nodes."""
        price = self.data("shortage_cost")
        costs = {"made": self.data("supply_cost"), "taken": 0, "short": where(price < np.inf, price, 0)}
        ways = self.owners["ways"]
        ends: tuple[Any, Any] = np.arange(self.count * self.nodes, self.outside), self.ids(ways)
        fee, limit = (self.flat(self.data(name, 0), ways) for name in ("node_cost", "node_capacity"))
        groups = {
            "ways": Group(ends[0].size, *ends, fee, -np.inf if may_be_negative else 0, limit),
            "stock": self._stock(),
        }
        for name, cost in costs.items():
            owners = self.owners[name]
            own = self.ids(owners)
            if self.layers:
                ends, gain = (own, own), 0 if name == "taken" else 2
            else:
                ends, gain = (own, self.outside) if name == "taken" else (self.outside, own), 1
            most = self.flat(self.most[name], owners)
            groups[name] = Group(own.size, ends[0], ends[1], self.flat(cost, owners), 0, most, gain=gain)
        return groups

    def _stock(self) -> Group:
        owners = self.owners["stock"]
        tail = self.ids(owners)
        head = (tail + self.nodes) % (self.count * self.nodes)
        gain = self.flat(self.of_periods("retention"), owners)
        if not self.periods.cyclic:
            is_last = tail >= (self.count - 1) * self.nodes
            head = np.where(is_last, tail if self.layers else self.outside, head)
            gain = where(namespace(gain).asarray(is_last), 0, gain) if self.layers else gain
        cost, most = (self.flat(self.of_periods(name), owners) for name in ("holding_cost", "storage"))
        return Group(tail.size, tail, head, cost, 0, most, gain=gain)

    @property
    def opening(self) -> Any:
        """By period and node, the stock that is there from the start."""
        stock = self.periods.opening_stock
        if _is(stock, 0):
            return 0
        stock = widened(self.as_array(stock))
        xp = namespace(stock)
        return (stock[..., None, :] if stock.ndim else stock) * (xp.arange(self.count) == 0)[:, None]

    def sides(self) -> list[tuple[Any, int]]:
        """Return the supplies of the nodes, of the ways into them, and of any outside."""
        supply = self.flat(self.base + self.opening, np.arange(self.nodes))
        sides: list[tuple[Any, int]] = [(supply, self.count * self.nodes), (0, self.outside - self.count * self.nodes)]
        has_outside = not self.layers and any(self.owners[name].size for name in self.most)
        return sides + [(Between(-np.inf, np.inf), 1)] * has_outside

    def fixed_cost(self) -> Any:
        """Return what the least supplies cost, by product or scenario."""
        price = self.data("supply_cost")
        if _is(price, 0):
            return 0
        paid = price * where(self.base > 0, self.base, 0)
        paid = self.as_array(paid)
        return namespace(paid).broadcast_to(paid, (*self.layers, self.count, self.nodes)).sum(axis=(-2, -1))

    def labels(self) -> np.ndarray:
        """Name the nodes of the expanded network, for messages."""
        problem = self.problem
        names = range(self.nodes) if problem.labels is None else problem.labels.tolist()
        periods = [""]
        if problem.periods is not None:
            given = self.periods.labels
            periods = (
                [f" in period {k}" for k in range(self.count)] if given is None else [f" in {one}" for one in given]
            )
        own = [f"{name}{period}" for period in periods for name in names]
        ways = [f"the way into {own[node]}" for node in self.ids(self.owners["ways"])]
        return np.array([*own, *ways, *["the outside"] * (len(self.sides()) > 2)], object)


def _is(values: Any, number: float) -> bool:
    """Tell whether an argument is this Python number, so that it is known without reading any array."""
    return type(values) in NUMBERS and values == number
