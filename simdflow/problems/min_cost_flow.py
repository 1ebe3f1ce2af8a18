"""The min-cost flow problem."""

from collections.abc import Iterator
from dataclasses import KW_ONLY

import numpy as np
from numpy.typing import DTypeLike

from simdflow.arrays import Operand, is_varying, working_on
from simdflow.costs.quadratic import Linear, Quadratic
from simdflow.errors import InputError
from simdflow.kernels.base import Backend
from simdflow.kernels.contents import is_all, is_zero
from simdflow.models.network import Network, as_vector
from simdflow.problems import amounts, families, supplies
from simdflow.problems.arc_list import ArcList
from simdflow.problems.base import PLAIN, problem_kind
from simdflow.problems.fields import declare
from simdflow.problems.inputs import Between, Given
from simdflow.problems.labels import is_frame, is_series
from simdflow.problems.periods import Periods
from simdflow.problems.rules import Rule, exceeds


@problem_kind
class MinCostFlow(ArcList):
    """The data of a min-cost flow problem, validated.

    It shows its arguments as attributes. The arrays are the caller's, and are never changed.

    Parameters
    ----------
    tail, head, cost, supply, lower, upper, quadratic, gain
    node_capacity, node_cost, shortage_cost, supply_cost, periods
        As in `min_cost_flow`.
    labels : array, by node, optional
        Names for the nodes in messages and files.

    Raises
    ------
    InputError
        If the data are invalid. The message names the argument, the place and the cause.
    """

    TITLE = "a min-cost flow"

    tail: Operand = declare("ids", "arc")
    head: Operand = declare("ids", "arc")
    cost: Given = declare("cost", "arc")
    supply: Operand = declare("supply", "node")
    _: KW_ONLY
    lower: Operand = declare("amount", "arc", default=0, barred=(np.inf,))
    upper: Operand = declare("amount", "arc", default=np.inf, barred=(-np.inf,))
    quadratic: Operand = declare("cost", "arc", default=0, barred=(np.inf,), if_negative=", so the cost is not convex")
    gain: Operand = declare("gain", "arc", default=1, barred=(np.inf,), if_negative="")
    node_capacity: Operand = declare("amount", "node", default=np.inf, barred=(-np.inf,), if_negative="")
    node_cost: Operand = declare("cost", "node", default=0)
    shortage_cost: Operand = declare("cost", "node", default=np.inf, barred=(-np.inf,), if_negative="")
    supply_cost: Operand = declare("cost", "node", default=0)
    periods: Periods | None = declare("periods", default=None)
    labels: Operand = declare("labels", "node", default=None)

    def supply_range(self) -> Between:
        return amounts.range_of(self.supply)

    @property
    def has_node_terms(self) -> bool:
        is_limited = not (type(self.node_capacity) is float and self.node_capacity == np.inf)
        return is_limited or not is_zero(self.node_cost) or "node_cost" in self.tensor_facts.varied

    @property
    def needs_expansion(self) -> bool:
        has_cost = not (type(self.supply_cost) in (int, float) and self.supply_cost == 0)
        return has_cost or self.periods is not None

    @property
    def may_go_short(self) -> bool:
        return not (type(self.shortage_cost) is float and self.shortage_cost == np.inf)

    @property
    def is_textbook_flow(self) -> bool:
        """Whether it has a list of arcs, a NumPy vector of fixed supplies, no cost family and no terms at the nodes."""
        if type(self.supply) is not np.ndarray or not self.supply.ndim or type(self.cost) not in PLAIN:
            return False
        return self.has_listed_ends and not (self.has_node_terms or self.may_go_short or self.needs_expansion)

    def has_gains(self) -> bool:
        return has_gains(self.gain)

    def is_curved(self) -> bool:
        is_quadratic = not is_zero(self.quadratic)
        is_quadratic = is_quadratic or "quadratic" in self.tensor_facts.varied
        return bool(is_quadratic or families.is_family(self.cost) or isinstance(self.supply, amounts.Soft))

    def network(self, ops: Backend, dtype: DTypeLike | None = None) -> Network:
        arcs, nodes = self.num_arcs, self.num_nodes
        tail, head = self.ends(ops)
        given = [*families.by_arc(self.cost).values(), self.lower, self.upper]
        *costs, lower, upper = (as_vector(ops, value, arcs, dtype) for value in given)
        quadratic = None if is_zero(self.quadratic) else as_vector(ops, self.quadratic, arcs, dtype)
        cost = costs[0]
        curve = Linear() if quadratic is None else Quadratic(quadratic)
        if families.is_family(self.cost):
            bends = families.may_bend(self.cost, self.lower)
            cost, curve, lower = families.arcs_for(self.cost, costs, quadratic, lower, upper, dtype, bends)
        sides = self.supply if isinstance(self.supply, Between) else [self.supply]
        supply, *most = (as_vector(ops, one, nodes, dtype) for one in sides)
        gain = as_vector(ops, self.gain, arcs, dtype or np.float64) if self.has_gains() else None
        return Network(tail, head, cost, curve, lower, upper, supply, most[0] if most else None, gain)

    def check_shapes(self) -> None:
        families.refuse_mixture(self.cost, quadratic=self.quadratic)
        if self.may_go_short and isinstance(self.supply, amounts.Soft):
            raise InputError("shortage_cost: a Soft supply has its own weights")
        if self.needs_expansion and isinstance(self.supply, amounts.Soft):
            raise InputError("supply_cost: it goes with amounts that are fixed or Between, not Soft")
        super().check_shapes()

    def rules(self) -> Iterator[Rule]:
        yield from super().rules()
        yield from supplies.rules(self)
        bounds = self.lower, self.upper
        yield Rule(exceeds(*bounds), "arc", "lower bound {} is over its upper bound {}", bounds)
        if families.is_family(self.cost):
            _, *parameters = families.by_arc(self.cost).values()
            yield from families.rules(self.cost, parameters, *bounds, "arc")


def has_gains(gain: Operand) -> bool:
    """Tell whether any gain may be other than 1."""
    if type(gain) in (list, tuple) or is_series(gain) or is_frame(gain):  # The intake has yet to convert it.
        return bool(np.any(np.asarray(gain, object) != 1))
    if type(gain) in (int, float) or is_varying(gain):
        return is_varying(gain) or gain != 1
    with working_on(gain):
        return not is_all(gain, 1)
