"""The min-cost flow problem."""

from collections.abc import Iterator
from dataclasses import KW_ONLY, dataclass
from typing import Any, ClassVar

import numpy as np
from numpy.typing import DTypeLike

from simdflow.arrays import Array, Operand, is_traced, is_varying, working_on
from simdflow.costs.family import Curve
from simdflow.costs.quadratic import Linear, Quadratic
from simdflow.errors import InputError
from simdflow.kernels.base import Backend, index_dtype
from simdflow.kernels.contents import is_all, is_zero
from simdflow.models.network import Network, as_vector
from simdflow.problems import amounts, batches, families
from simdflow.problems.arc_list import ArcList
from simdflow.problems.inputs import Between, Given, as_numbers, is_varied, keep_tensors
from simdflow.problems.labels import as_series, name_nodes
from simdflow.problems.rules import Rule, exceeds, id_rules, nodes_named, number_rules, require_length
from simdflow.problems.trees import joins_jax, register_with_jax
from simdflow.size import too_large

ARC_FIELDS = ("tail", "head", "lower", "upper", "quadratic", "gain")
NODE_FIELDS = ("node_capacity", "node_cost", "shortage_cost")


@joins_jax
@dataclass(frozen=True, eq=False, repr=False)
class MinCostFlow(ArcList):
    """Minimise the sum of `cost*x + quadratic*x**2` over flows x between `lower` and `upper`.

    A family from `simdflow.costs` may stand for `cost`.
    At each node, outflow minus `gain` times inflow equals `supply`, or lies in its `Between` range, or is `Soft`.
    What arrives at a node by arcs is at most its `node_capacity`, and each unit pays its `node_cost`. Its demand may go
    short, at its `shortage_cost` a unit. Node ids start at 0;
    `labels` names the nodes in messages and files. The arrays are the caller's, and are not changed.
    """

    _TITLE = "a min-cost flow"
    _AXES: ClassVar = dict.fromkeys(("cost", "supply", *ARC_FIELDS[2:], *NODE_FIELDS), 1)

    tail: Operand
    head: Operand
    cost: Given
    supply: Operand
    _: KW_ONLY
    lower: Operand = 0
    upper: Operand = np.inf
    quadratic: Operand = 0
    gain: Operand = 1
    node_capacity: Operand = np.inf
    node_cost: Operand = 0
    shortage_cost: Operand = np.inf
    labels: Operand = None

    def __post_init__(self) -> None:
        keep_tensors(self)
        register_with_jax()
        if not batches.take(self):
            vars(self).update(self._as_arrays())
            self._check()

    @property
    def num_nodes(self) -> int:
        for sized in (*self._by_node().values(), self.labels):
            if np.ndim(sized):
                return np.shape(sized)[-1]
        if is_traced(self.tail, self.head):
            raise InputError("supply: under a trace it must be an array, which gives the number of nodes")
        return nodes_named(self.tail, self.head)

    def __repr__(self) -> str:
        return f"MinCostFlow({self.num_nodes} nodes, {self.num_arcs} arcs)"

    def _range(self) -> Between:
        return amounts.range_of(self.supply)

    @property
    def _has_node_terms(self) -> bool:
        is_limited = not (type(self.node_capacity) is float and self.node_capacity == np.inf)
        return is_limited or not is_zero(self.node_cost) or is_varied(self, "node_cost")

    @property
    def _may_go_short(self) -> bool:
        return not (type(self.shortage_cost) is float and self.shortage_cost == np.inf)

    def _by_arc(self) -> dict[str, Array]:
        return {name: getattr(self, name) for name in ARC_FIELDS} | families.by_arc(self.cost)

    def _arrays(self) -> list[Array]:
        return batches.arrays_of(self) if self._batch else [*self._by_arc().values(), *self._by_node().values()]

    def _costs_and_amounts(self) -> tuple[tuple[Operand, ...], tuple[Operand, ...]]:
        given = self.lower, self.upper, *self._by_node().values(), self.gain if self._has_gains() else 1
        return (*families.by_arc(self.cost).values(), self.quadratic), given

    def _has_gains(self) -> bool:
        if type(self.gain) in (int, float) or is_varying(self.gain):
            return is_varying(self.gain) or self.gain != 1
        with working_on(self.gain):
            return not is_all(self.gain, 1)

    def _kind(self, curve: Curve) -> str:
        if self._has_gains():
            return "linear with gains" if isinstance(curve, Linear) else "convex with gains"
        return "linear" if isinstance(curve, Linear) else "quadratic" if isinstance(curve, Quadratic) else "convex"

    def _network(self, ops: Backend, dtype: DTypeLike | None = None) -> Network:
        """A full network, whose numbers are as `as_vector` makes them."""
        arcs, nodes = self.num_arcs, self.num_nodes
        tail, head = (as_vector(ops, ids, arcs, index_dtype(2 * (arcs + nodes) + 2)) for ids in (self.tail, self.head))
        given = [*families.by_arc(self.cost).values(), self.lower, self.upper]
        *costs, lower, upper = (as_vector(ops, value, arcs, dtype) for value in given)
        quadratic = None if is_zero(self.quadratic) else as_vector(ops, self.quadratic, arcs, dtype)
        cost, curve = costs[0], Linear() if quadratic is None else Quadratic(quadratic)
        if families.is_family(self.cost):
            bends = families.may_bend(self.cost, self.lower)
            cost, curve, lower = families.arcs_for(self.cost, costs, quadratic, lower, upper, dtype, bends)
        sides = self.supply if isinstance(self.supply, Between) else [self.supply]
        supply, *most = (as_vector(ops, one, nodes, dtype) for one in sides)
        gain = as_vector(ops, self.gain, arcs, dtype or np.float64) if self._has_gains() else None
        return Network(tail, head, cost, curve, lower, upper, supply, most[0] if most else None, gain)

    def _by_node(self) -> dict[str, Any]:
        return amounts.parts("supply", self.supply) | {name: getattr(self, name) for name in NODE_FIELDS}

    def _as_arrays(self) -> dict[str, Any]:
        is_family = families.is_family(self.cost)
        arcs = families.aligned_by_arc(self.cost, {name: getattr(self, name) for name in ARC_FIELDS})
        supplies = {name: as_series(value) for name, value in self._by_node().items()}
        labels = name_nodes(arcs, supplies, self.labels)
        by_node = {name: as_numbers(name, supplies[name], "node", name == "node_capacity") for name in NODE_FIELDS}
        arcs = families.as_numbers_by_arc(arcs)
        return (
            {name: arcs[name] for name in ARC_FIELDS}
            | by_node
            | {
                "cost": families.rebuilt(self.cost, arcs) if is_family else arcs["cost"],
                "supply": amounts.as_arrays("supply", amounts.rebuilt("supply", self.supply, supplies), "node"),
                "labels": None if labels is None else np.asarray(labels),
            }
        )

    def _check_shapes(self) -> None:
        if not any(map(np.ndim, self._by_node().values())) and (cause := too_large(self.num_nodes, 0)):
            raise InputError(f"tail, head: the largest id sets the number of nodes, and {cause}")
        families.refuse_mixture(self.cost, quadratic=self.quadratic)
        if self._may_go_short and isinstance(self.supply, amounts.Soft):
            raise InputError("shortage_cost: a Soft supply has its own weights")
        arcs = self._by_arc()
        for place, count, arguments in (
            ("arcs", self.num_arcs, arcs),
            ("nodes", self.num_nodes, self._by_node() | {"labels": self.labels}),
        ):
            for name, value in arguments.items():
                require_length(name, value, count, place)

    def _rules(self) -> Iterator[Rule]:
        tail, head, lower, upper, quadratic, gain, cost, *parameters = self._by_arc().values()
        yield from id_rules("tail", tail, "arc", self.num_nodes)
        yield from id_rules("head", head, "arc", self.num_nodes)
        for name, values, place, barred in (
            (next(iter(families.by_arc(self.cost))), cost, "arc", (np.inf, -np.inf)),
            ("lower", lower, "arc", (np.inf,)),
            ("upper", upper, "arc", (-np.inf,)),
            ("quadratic", quadratic, "arc", (np.inf,)),
            ("gain", gain, "arc", (np.inf,)),
            ("node_capacity", self.node_capacity, "node", (-np.inf,)),
            ("shortage_cost", self.shortage_cost, "node", (-np.inf,)),
            ("node_cost", self.node_cost, "node", (np.inf, -np.inf)),
        ):
            yield from number_rules(name, values, place, *barred)
        yield Rule(exceeds(lower, upper), "arc", "lower bound {} is over its upper bound {}", (lower, upper))
        yield from amounts.rules("supply", self.supply, "node", may_be_negative=True)
        yield Rule(self.node_capacity < 0, "node", "node_capacity: {} is negative", (self.node_capacity,))
        yield Rule(self.shortage_cost < 0, "node", "shortage_cost: {} is negative", (self.shortage_cost,))
        yield Rule(quadratic < 0, "arc", "quadratic: {} is negative, so the cost is not convex", (quadratic,))
        yield Rule(gain < 0, "arc", "gain: {} is negative", (gain,))
        if families.is_family(self.cost):
            yield from families.rules(self.cost, parameters, lower, upper, "arc")
