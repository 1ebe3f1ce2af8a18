"""The two-stage stochastic min-cost flow problem."""

from collections.abc import Iterator
from dataclasses import KW_ONLY
from typing import Any

import numpy as np

from simdflow import costs
from simdflow.arrays import Array, Operand, cast, is_integer, is_tensor, namespace, to_host
from simdflow.costs.family import cost_of
from simdflow.errors import InputError
from simdflow.kernels.base import Backend
from simdflow.kernels.contents import is_zero
from simdflow.kernels.layouts import index_dtype
from simdflow.kernels.rules import where
from simdflow.models.network import Network
from simdflow.models.scenarios import Ties, ties_in, untied
from simdflow.problems import families, layers, supplies
from simdflow.problems.base import problem_kind
from simdflow.problems.commodities import LayeredFlow
from simdflow.problems.fields import declare
from simdflow.problems.inputs import Given, is_being_traced
from simdflow.problems.min_cost_flow import MinCostFlow
from simdflow.problems.periods import Periods
from simdflow.problems.rules import Rule, exceeds
from simdflow.records import assemble
from simdflow.size import too_large

UNSCALED = ("cost.exponent", "cost.breakpoints")
"""The parameters of a cost family that a probability does not multiply."""
ROUNDING = 1e-6  # by which the probabilities may miss 1 in all, as do thirds that were typed with six digits


@problem_kind
class StochasticFlow(LayeredFlow):
    """The data of a two-stage stochastic flow problem, validated.

    It shows its arguments as attributes. The arrays are the caller's, and are never changed.

    Parameters
    ----------
    tail, head, cost, supply, first_stage, probability
    lower, upper, quadratic, gain, node_capacity, node_cost, shortage_cost, supply_cost, periods
        As in `stochastic_flow`.
    labels : array, by node, optional
        Names for the nodes in messages and files.
    scenario_labels : array, optional
        Names for the scenarios.

    Raises
    ------
    InputError
        If the data are invalid. The message names the argument, the place and the cause.
    """

    TITLE = "a stochastic flow"
    RESULT = "ScenarioFlow"
    LAYER = ("scenario",)
    EXPANDED = ("node_capacity", "node_cost", "supply_cost", "shortage_cost")
    is_stochastic = True

    tail: Operand = declare("ids", "arc")
    head: Operand = declare("ids", "arc")
    cost: Given = declare("cost", "scenario", "arc")
    supply: Operand = declare("supply", "scenario", "node", missing=0)
    _: KW_ONLY
    first_stage: Operand = declare("mask", "arc")
    probability: Operand = declare("cost", "scenario", default=None, if_negative="")
    lower: Operand = declare("amount", "scenario", "arc", default=0, barred=(np.inf,), missing=0)
    upper: Operand = declare("amount", "scenario", "arc", default=np.inf, barred=(-np.inf,), missing=np.inf)
    quadratic: Operand = declare(
        "cost", "scenario", "arc", default=0, barred=(np.inf,), if_negative=", so the cost is not convex", missing=0
    )
    gain: Operand = declare("gain", "scenario", "arc", default=1, barred=(np.inf,), if_negative="", missing=1)
    node_capacity: Operand = declare(
        "amount", "scenario", "node", default=np.inf, barred=(-np.inf,), if_negative="", missing=np.inf
    )
    node_cost: Operand = declare("cost", "scenario", "node", default=0, missing=0)
    shortage_cost: Operand = declare(
        "cost", "scenario", "node", default=np.inf, barred=(-np.inf,), if_negative="", missing=np.inf
    )
    supply_cost: Operand = declare("cost", "scenario", "node", default=0, missing=0)
    periods: Periods | None = declare("periods", default=None)
    labels: Operand = declare("labels", "node", default=None)
    scenario_labels: Operand = declare("labels", "scenario", default=None)

    def __repr__(self) -> str:
        return f"StochasticFlow({self.leading_shape[0]} scenarios, {self.num_nodes} nodes, {self.num_arcs} arcs)"

    @property
    def may_be_unbounded(self) -> bool:
        """Whether some cost may fall as its flow goes on for ever. It is decided without reading any traced value."""
        parts = [*families.by_arc(self.cost).values(), self.lower]
        return any(is_being_traced(part) or bool(np.any(to_host(part) < 0)) for part in parts)

    def probabilities(self, xp: Any = np) -> Array:
        """Return each scenario's probability. They add up to 1 but for rounding."""
        count = self.num_layers
        if self.probability is None:
            return xp.full((count,), 1 / count, dtype=float)
        given = self.probability if is_tensor(self.probability) else xp.asarray(self.probability)
        given = xp.broadcast_to(given * 1.0, (count,))
        return given / given.sum()

    def check_shapes(self) -> None:
        families.refuse_mixture(self.cost, quadratic=self.quadratic)
        if isinstance(self.cost, costs.Custom):
            raise InputError("cost: a Custom cost cannot go with scenarios")
        if self.first_stage is None or (
            type(self.first_stage) is not int
            and not (hasattr(self.first_stage, "dtype") and is_integer(self.first_stage))
        ):
            raise InputError("first_stage: expected True or False for each arc")
        if not self.num_layers:
            raise InputError("supply: there are no scenarios")
        rank = 2 + (self.periods is not None)
        if isinstance(self.cost, costs.PiecewiseLinear) and np.shape(self.cost.breakpoints)[:-rank] not in ((), (1,)):
            raise InputError("cost.breakpoints: the scenarios share them, and only the slopes may differ")
        layers.check_shapes(self)

    def rules(self) -> Iterator[Rule]:
        yield from super().rules()
        yield from supplies.rules(self)
        stage = self.first_stage
        yield Rule((stage != 0) & (stage != 1), "arc", "first_stage: expected True or False, not {}", (stage,))
        if self.probability is not None:
            total = namespace(self.probability).broadcast_to(self.probability, (self.num_layers,)).sum()
            yield Rule(
                abs(total - 1) > ROUNDING * self.num_layers**0.5,
                "scenario",
                "probability: they add up to {}, not 1",
                (total,),
            )
        bounds = self.lower, self.upper
        yield Rule(exceeds(*bounds), "arc", "lower bound {} is over its upper bound {}", bounds)
        if families.is_family(self.cost):
            _, *parameters = families.by_arc(self.cost).values()
            yield from families.rules(self.cost, parameters, *bounds, "arc")

    def network(self, ops: Backend, dtype: Any = None, is_weighted: bool = True) -> Network:
        """Build the network of all the scenarios. Unless it `is_weighted`, each copy has its scenario's own costs."""
        xp = ops.xp
        count, nodes, arcs = self.num_layers, self.num_nodes, self.num_arcs
        if cause := too_large(count * nodes, count * arcs):
            raise InputError(f"a copy of the network for each of {count:,} scenarios is too large: {cause}")
        probability = ops.asarray(self.probabilities(namespace(self.probability)), dtype)

        def flat(values: Any, width: int = arcs, is_cost: bool = False) -> Array:
            values = ops.asarray(values, dtype) * (probability[:, None] if is_cost and is_weighted else 1)
            return xp.broadcast_to(values, (count, width)).reshape(-1)

        ids = index_dtype(2 * count * (arcs + nodes) + 2)
        first = xp.arange(count, dtype=ids)[:, None] * nodes
        tail, head = ((cast(end, ids) + first).reshape(-1) for end in self.ends(ops))
        if families.is_family(self.cost):
            scaled = {name: flat(one, is_cost=name not in UNSCALED) for name, one in families.given(self.cost).items()}
            cost = families.replaced(self.cost, scaled)
        else:
            cost = flat(self.cost, is_cost=True)
        data = {"tail": tail, "head": head, "cost": cost, "supply": flat(self.supply, nodes), "upper": flat(self.upper)}
        data["lower"] = 0 if is_zero(self.lower) else flat(self.lower)
        data["quadratic"] = 0 if is_zero(self.quadratic) else flat(self.quadratic, is_cost=True)
        data["gain"] = flat(self.gain) if self.has_gains() else 1
        network = assemble(MinCostFlow, data).network(ops, dtype)
        ties = Ties(network.curve, xp.broadcast_to(ops.asarray(self.first_stage) != 0, (arcs,)), probability)
        # The copies of a first-stage arc have one flow, so the tightest bounds hold for all. They may then cross.
        lower, upper = map(ties.by_scenario, (network.lower, network.upper))
        lower, upper = where(ties.is_first, xp.amax(lower, 0), lower), where(ties.is_first, xp.amin(upper, 0), upper)
        return network._replace(curve=ties, lower=lower.reshape(-1), upper=upper.reshape(-1))

    def scenario_costs(self, ops: Backend, flow: Array) -> Array:
        """Return what this flow on all the copies costs in each scenario."""
        network = self.network(ops, flow.dtype, is_weighted=False)
        return ties_in(network).by_scenario(ops.map(cost_of, flow, untied(network).arcs)).sum(axis=1)
