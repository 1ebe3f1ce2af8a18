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
from simdflow.problems import families
from simdflow.problems.arc_list import ArcList
from simdflow.problems.base import NOTHING, TensorFacts, problem_kind
from simdflow.problems.fields import declare
from simdflow.problems.inputs import Given, as_array
from simdflow.problems.labels import align, as_matrix, name_nodes
from simdflow.problems.rules import Rule, require_length
from simdflow.records import assign

OWN = ("commodity_cost", "commodity_upper")


class SharedNetwork(ArcList):
    """A problem in which several commodities share the arcs."""

    MODEL = "commodities"
    is_traffic: ClassVar[bool] = False
    fixed_origins: Operand = None
    """In traffic, the origins that a JAX program gave rows to before its trips were known."""

    def keep_tensors(self, kept: dict[str, Any] | None = None) -> None:
        """The results are tensors only if a derivative is wanted."""
        super().keep_tensors(kept)
        if not self.tensor_facts.varied:
            assign(self, tensors=NOTHING, tensor_facts=TensorFacts())


@problem_kind
class MulticommodityFlow(SharedNetwork):
    """The data of a multicommodity flow problem, validated.

    It shows its arguments as attributes. The arrays are the caller's, and are never changed.

    Parameters
    ----------
    tail, head, cost, supply, upper, commodity_cost, commodity_upper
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
    labels: Operand = declare("labels", "node", default=None)
    commodity_labels: Operand = declare("labels", "commodity", default=None)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.batch_shape and self.batch_shape == np.shape(self.supply)[:-1]:
            advice = "give `commodity_cost` or `commodity_upper` that row; for a batch, give `supply` its axis too"
            raise InputError(f"cost, upper: the commodities share these, so they have no row for each; {advice}")

    def take_arguments(self) -> None:
        rows = {name: getattr(self, name) for name in ("supply", *OWN)}
        rows = {name: as_matrix(name, value, self.FIELDS[name].missing) for name, value in rows.items()}
        # A vector of a `commodity_` argument is by arc, as it is in NumPy's broadcasting.
        matrices = {name: value for name, value in rows.items() if np.ndim(value) == 2}
        names = align(matrices, dict.fromkeys(matrices, 0), self.commodity_labels, "supply")
        rows |= matrices
        others = {name: getattr(self, name) for name in self._names_by("arc")} | {name: rows[name] for name in OWN}
        arcs = families.aligned_by_arc(others, {name: 1 for name in OWN if name in matrices})
        by_node = {"supply": rows["supply"]}
        labels = name_nodes(arcs, by_node, self.labels, {"supply": 1}) if "supply" in matrices else self.labels
        rows = by_node | {name: arcs.pop(name) for name in OWN}
        given = self._arcs_as_arrays(arcs)
        given |= {name: as_array(name, value, "entry") for name, value in rows.items()}
        named = {"labels": labels, "commodity_labels": self.commodity_labels if names is None else names}
        assign(self, **given, **{name: np.asarray(value) for name, value in named.items() if value is not None})

    @property
    def num_nodes(self) -> int:
        return self.supply.shape[-1]

    def __repr__(self) -> str:
        return f"MulticommodityFlow({self.supply.shape[-2]} commodities, {self.num_nodes} nodes, {self.num_arcs} arcs)"

    def check_shapes(self) -> None:
        if self.supply.ndim != 2 or not len(self.supply):
            raise InputError(
                f"supply: expected a row of supplies for each commodity, not the shape {self.supply.shape}"
            )
        for name, value in self.by_arc().items():
            require_length(name, value, self.num_arcs, "arcs")
        require_length("labels", self.labels, self.num_nodes, "nodes")
        require_length("commodity_labels", self.commodity_labels, len(self.supply), "commodities")
        wanted = len(self.supply), self.num_arcs
        for name in OWN:
            shape = getattr(self, name).shape
            if len(shape) > 2 or any(
                one not in (1, full) for one, full in zip(shape[::-1], wanted[::-1], strict=False)
            ):
                raise InputError(f"{name}: expected a row for each commodity, of shape {wanted}, not {shape}")

    def rules(self) -> Iterator[Rule]:
        yield from super().rules()
        if families.is_family(self.cost):
            _, *parameters = families.by_arc(self.cost).values()
            yield from families.rules(self.cost, parameters, 0, self.upper, "arc")

    def describe_place(self, place: str, at: int) -> str:
        if place == "arc" or getattr(self, place).ndim < 2:
            return f"arc {at}"
        commodity, within = divmod(at, getattr(self, place).shape[1])
        return f"commodity {commodity}, {'node' if place == 'supply' else 'arc'} {within}"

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
        own = (ops.asarray(getattr(self, name), dtype) for name in ("supply", *OWN))
        return stacked(ops, tail, head, self.shared_arcs(ops, dtype), *own)
