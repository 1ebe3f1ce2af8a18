"""Several commodities on one network, and the one larger network that holds a copy for each."""

from collections.abc import Iterator
from dataclasses import KW_ONLY
from typing import Any, ClassVar

import numpy as np
from numpy.typing import DTypeLike

from simdflow.arrays import Operand
from simdflow.costs.family import Arcs
from simdflow.costs.general import Bent
from simdflow.costs.quadratic import Linear
from simdflow.errors import InputError
from simdflow.kernels.base import Backend
from simdflow.models.network import Network, as_vector
from simdflow.models.stacked import stacked
from simdflow.problems import amounts, families, layers, supplies
from simdflow.problems.arc_list import ArcList
from simdflow.problems.base import NOTHING, TensorFacts, problem_kind
from simdflow.problems.fields import declare
from simdflow.problems.inputs import Between, Given
from simdflow.problems.min_cost_flow import has_gains
from simdflow.problems.periods import Periods
from simdflow.problems.rules import Rule
from simdflow.records import assign

OWN = ("commodity_cost", "commodity_upper")


class SharedNetwork(ArcList):
    """A problem in which several commodities share the arcs."""

    MODEL = "commodities"
    is_traffic: ClassVar[bool] = False
    is_stochastic: ClassVar[bool] = False
    fixed_origins: Operand = None
    """In traffic, the origins that a JAX program gave rows to before its trips were known."""

    def keep_tensors(self, kept: dict[str, Any] | None = None) -> None:
        """The results are tensors only if a derivative is wanted."""
        super().keep_tensors(kept)
        if not self.tensor_facts.varied:
            assign(self, tensors=NOTHING, tensor_facts=TensorFacts())


class LayeredFlow(SharedNetwork):
    """A flow with a copy of the network for each product or scenario."""

    EXPANDED: ClassVar[tuple[str, ...]]
    """The arguments that the reduction `Expansion` turns into arcs, unless they have their defaults."""
    supply: Any
    gain: Any

    def supply_range(self) -> Between:
        return amounts.range_of(self.supply)

    @property
    def needs_expansion(self) -> bool:
        terms = ((getattr(self, name), getattr(type(self), name)) for name in self.EXPANDED)
        has_terms = any(type(value) not in (int, float) or value != default for value, default in terms)
        return has_terms or self.periods is not None or isinstance(self.supply, Between)

    def has_gains(self) -> bool:
        return has_gains(self.gain)


@problem_kind
class MulticommodityFlow(LayeredFlow):
    """The data of a multicommodity flow problem, validated.

    It shows its arguments as attributes. The arrays are the caller's, and are never changed.

    Parameters
    ----------
    tail, head, cost, supply, upper, commodity_cost, commodity_upper
    gain, weight, node_capacity, supply_cost, shortage_cost, periods
        As in `multicommodity_flow`.
    labels : array, by node, optional
        Names for the nodes in messages and files.
    commodity_labels : array, optional
        Names for the commodities.

    Raises
    ------
    InputError
        If the data are invalid. The message names the argument, the place and the cause.
    """

    TITLE = "a multicommodity flow"
    RESULT = "SharedFlow"
    LAYER = ("commodity",)
    EXPANDED = ("weight", "node_capacity", "supply_cost", "shortage_cost")

    tail: Operand = declare("ids", "arc")
    head: Operand = declare("ids", "arc")
    cost: Given = declare("cost", "arc")
    supply: Operand = declare("supply", "commodity", "node", missing=0)
    _: KW_ONLY
    upper: Operand = declare("amount", "arc", default=np.inf, barred=(-np.inf,), if_negative="")
    commodity_cost: Operand = declare("cost", "commodity", "arc", default=0, missing=0)
    commodity_upper: Operand = declare(
        "amount", "commodity", "arc", default=np.inf, barred=(-np.inf,), if_negative="", missing=np.inf
    )
    gain: Operand = declare("gain", "commodity", "arc", default=1, barred=(np.inf,), if_negative="", missing=1)
    weight: Operand = declare("amount", "commodity", default=1)
    node_capacity: Operand = declare("amount", "node", default=np.inf, barred=(-np.inf,), if_negative="")
    supply_cost: Operand = declare("cost", "commodity", "node", default=0, missing=0)
    shortage_cost: Operand = declare(
        "cost", "commodity", "node", default=np.inf, barred=(-np.inf,), if_negative="", missing=np.inf
    )
    periods: Periods | None = declare("periods", default=None)
    labels: Operand = declare("labels", "node", default=None)
    commodity_labels: Operand = declare("labels", "commodity", default=None)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.batch_shape and self.batch_shape == self._supply_shape[:-1]:
            advice = "give `commodity_cost` or `commodity_upper` that row; for a batch, give `supply` its axis too"
            raise InputError(f"cost, upper: the commodities share these, so they have no row for each; {advice}")

    @property
    def _supply_shape(self) -> tuple[int, ...]:
        return max(map(np.shape, amounts.parts("supply", self.supply).values()), key=len)

    @property
    def num_nodes(self) -> int:
        return max(np.shape(end)[-1] for end in self.supply_range() if np.ndim(end))

    @property
    def num_layers(self) -> int:
        rank = 2 + (self.periods is not None)
        return max(np.shape(end)[-rank] for end in self.supply_range() if np.ndim(end) >= rank)

    def __repr__(self) -> str:
        return f"MulticommodityFlow({self.num_layers} commodities, {self.num_nodes} nodes, {self.num_arcs} arcs)"

    def check_shapes(self) -> None:
        shape = self._supply_shape
        if len(shape) != 2 + (self.periods is not None) or not shape[0]:
            rows = "a row of supplies for each commodity" + ("" if self.periods is None else " and period")
            raise InputError(f"supply: expected {rows}, not the shape {shape}")
        if families.is_family(self.cost) and not (type(self.weight) in (int, float) and self.weight == 1):
            raise InputError(
                "weight: a cost family is of the plain total of the flows, so it goes only with a weight of 1"
            )
        layers.check_shapes(self)

    def rules(self) -> Iterator[Rule]:
        yield from super().rules()
        yield from supplies.rules(self)
        yield Rule(self.weight <= 0, "commodity", "weight: {} is not positive", (self.weight,))
        if families.is_family(self.cost):
            _, *parameters = families.by_arc(self.cost).values()
            yield from families.rules(self.cost, parameters, 0, self.upper, "arc")

    def shared_arcs(self, ops: Backend, dtype: DTypeLike) -> Arcs:
        given = [*families.by_arc(self.cost).values(), 0, self.upper]
        *costs, lower, upper = (as_vector(ops, value, self.num_arcs, dtype) for value in given)
        cost = costs[0]
        curve = Linear()
        if families.is_family(self.cost):
            cost, curve, _ = families.arcs_for(self.cost, costs, None, lower, upper, dtype, False)
        return Arcs(cost, Bent(*curve[:2]) if isinstance(curve, families.Pieces) else curve, lower, upper)

    def network(self, ops: Backend, dtype: Any = None) -> Network:
        tail, head = (as_vector(ops, ids, self.num_arcs, np.int32) for ids in (self.tail, self.head))
        supply, cost, upper = (ops.asarray(getattr(self, name), dtype) for name in ("supply", *OWN))
        gain = ops.asarray(self.gain, dtype) if self.has_gains() else None
        return stacked(ops, tail, head, self.shared_arcs(ops, dtype), supply, cost, upper, gain)
