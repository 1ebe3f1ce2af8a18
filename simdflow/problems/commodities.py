"""Several commodities on one network, and the one larger network that holds a copy for each."""

from collections.abc import Iterator
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from simdflow.arrays import Array, Operand
from simdflow.costs.family import Arcs
from simdflow.costs.general import Bent
from simdflow.costs.quadratic import Linear
from simdflow.errors import InputError
from simdflow.kernels.base import Backend
from simdflow.models.network import Network, as_vector
from simdflow.models.stacked import stacked
from simdflow.problems import families
from simdflow.problems.arc_list import ArcList
from simdflow.problems.inputs import Given, as_array, keep_tensors
from simdflow.problems.labels import align, as_matrix, name_nodes
from simdflow.problems.rules import Rule, id_rules, number_rules, require_length
from simdflow.problems.trees import joins_jax, register_with_jax
from simdflow.results.solutions import SharedFlow

OWN = ("commodity_cost", "commodity_upper")
MISSING = {"supply": 0, "commodity_cost": 0, "commodity_upper": np.inf}  # for a pair that a list of them leaves out


@joins_jax
@dataclass(frozen=True, eq=False, repr=False)
class MulticommodityFlow(ArcList):
    """Each row of `supply` is a commodity with its own flow, which is not negative. `cost`, which may be a family, and
    `upper` apply to an arc's total. The `commodity_` arguments apply to each commodity's flow.
    """

    _TITLE = "a multicommodity flow"
    _SOLUTION = SharedFlow
    _batch = ()

    tail: Operand
    head: Operand
    cost: Given
    supply: Operand
    _: KW_ONLY
    upper: Operand = np.inf
    commodity_cost: Operand = 0
    commodity_upper: Operand = np.inf
    labels: Operand = None
    commodity_labels: Operand = None

    def __post_init__(self) -> None:
        keep_tensors(self, only_varied=True)
        register_with_jax()
        vars(self).update(self._as_arrays())
        self._check()

    def _as_arrays(self) -> dict[str, Any]:
        rows = {name: getattr(self, name) for name in ("supply", *OWN)}
        rows = {name: as_matrix(name, value, MISSING[name]) for name, value in rows.items()}
        # A vector of a `commodity_` argument is by arc, as it is in NumPy's broadcasting.
        matrices = {name: value for name, value in rows.items() if np.ndim(value) == 2}
        names = align(matrices, dict.fromkeys(matrices, 0), self.commodity_labels, "supply")
        rows |= matrices
        others = {name: getattr(self, name) for name in ("tail", "head", "upper")} | {name: rows[name] for name in OWN}
        arcs = families.aligned_by_arc(self.cost, others, {name: 1 for name in OWN if name in matrices})
        by_node = {"supply": rows["supply"]}
        labels = name_nodes(arcs, by_node, self.labels, {"supply": 1}) if "supply" in matrices else self.labels
        rows = by_node | {name: arcs.pop(name) for name in OWN}
        arcs = families.as_numbers_by_arc(arcs)
        given = {name: arcs[name] for name in ("tail", "head", "upper")}
        given["cost"] = families.rebuilt(self.cost, arcs) if families.is_family(self.cost) else arcs["cost"]
        given |= {name: as_array(name, value, "entry") for name, value in rows.items()}
        named = {"labels": labels, "commodity_labels": self.commodity_labels if names is None else names}
        return given | {name: np.asarray(value) for name, value in named.items() if value is not None}

    @property
    def num_nodes(self) -> int:
        return self.supply.shape[1]

    def __repr__(self) -> str:
        return f"MulticommodityFlow({len(self.supply)} commodities, {self.num_nodes} nodes, {self.num_arcs} arcs)"

    def _by_arc(self) -> dict[str, Array]:
        return {"tail": self.tail, "head": self.head, "upper": self.upper} | families.by_arc(self.cost)

    def _arrays(self) -> list[Array]:
        return [*self._by_arc().values(), self.supply, self.commodity_cost, self.commodity_upper]

    def _costs_and_amounts(self) -> tuple[tuple[Operand, ...], tuple[Operand, ...]]:
        return (*families.by_arc(self.cost).values(), self.commodity_cost), (
            self.upper,
            self.supply,
            self.commodity_upper,
        )

    def _check_shapes(self) -> None:
        if self.supply.ndim != 2 or not len(self.supply):
            raise InputError(
                f"supply: expected a row of supplies for each commodity, not the shape {self.supply.shape}"
            )
        for name, value in self._by_arc().items():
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

    def _rules(self) -> Iterator[Rule]:
        tail, head, upper, cost, *parameters = self._by_arc().values()
        yield from id_rules("tail", tail, "arc", self.num_nodes)
        yield from id_rules("head", head, "arc", self.num_nodes)
        yield from number_rules(next(iter(families.by_arc(self.cost))), cost, "arc", np.inf, -np.inf)
        yield from number_rules("supply", self.supply, "supply", np.inf, -np.inf)
        yield from number_rules("commodity_cost", self.commodity_cost, "commodity_cost", np.inf, -np.inf)
        for name, bound, place in (
            ("upper", upper, "arc"),
            ("commodity_upper", self.commodity_upper, "commodity_upper"),
        ):
            yield from number_rules(name, bound, place, -np.inf)
            yield Rule(bound < 0, place, f"{name}: {{}} is negative", (bound,))
        if families.is_family(self.cost):
            yield from families.rules(self.cost, parameters, 0, upper, "arc")

    def _place(self, place: str, at: int) -> str:
        if place == "arc" or getattr(self, place).ndim < 2:
            return f"arc {at}"
        commodity, within = divmod(at, getattr(self, place).shape[1])
        return f"commodity {commodity}, {'node' if place == 'supply' else 'arc'} {within}"

    def _shared(self, ops: Backend, dtype: DTypeLike) -> Arcs:
        given = [*families.by_arc(self.cost).values(), 0, self.upper]
        *costs, lower, upper = (as_vector(ops, value, self.num_arcs, dtype) for value in given)
        cost, curve = costs[0], Linear()
        if families.is_family(self.cost):
            cost, curve, _ = families.arcs_for(self.cost, costs, None, lower, upper, dtype, False)
        return Arcs(cost, Bent(*curve[:2]) if isinstance(curve, families.Pieces) else curve, lower, upper)

    def _network(self, ops: Backend, dtype: DTypeLike) -> Network:
        tail, head = (as_vector(ops, ids, self.num_arcs, np.int32) for ids in (self.tail, self.head))
        own = (ops.asarray(getattr(self, name), dtype) for name in ("supply", *OWN))
        return stacked(ops, tail, head, self._shared(ops, dtype), *own)
