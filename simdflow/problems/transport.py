"""The transportation problem."""

from collections.abc import Iterator
from dataclasses import KW_ONLY
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from simdflow import costs
from simdflow.arrays import Array, Operand, is_traced, library, namespace
from simdflow.costs.entropy import Entropy, QuadraticEntropy
from simdflow.costs.family import Curve
from simdflow.costs.quadratic import Linear, Quadratic
from simdflow.errors import InputError
from simdflow.kernels.base import Backend
from simdflow.models.network import Network
from simdflow.problems import batches, clouds, families
from simdflow.problems.amounts import Soft
from simdflow.problems.base import problem_kind
from simdflow.problems.families import is_absent
from simdflow.problems.fields import declare
from simdflow.problems.inputs import Between, Given, as_numbers, require
from simdflow.problems.rules import Rule, beside, number_rules
from simdflow.problems.sparse import is_sparse
from simdflow.problems.tables import PLACES, Table, as_operand
from simdflow.records import assign, fields_of


@problem_kind
class Transport(Table):
    """The data of a transport problem, validated.

    It shows its arguments as attributes. The arrays are the caller's, and are never changed.

    Parameters
    ----------
    supply, demand, cost, lower, upper, quadratic, entropy, total
        As in `transport`.
    row_labels, col_labels : array, optional
        Names for the rows and the columns in messages and files.
    sizes : array, optional
        The rows and columns of each member, in a batch that was padded from a list of matrices. The padding sets it.

    Raises
    ------
    InputError
        If the data are invalid. The message names the argument, the place and the cause.
    """

    TITLE = "a transport"
    CELLS = ("cost", "lower", "upper", "quadratic", "entropy")
    SIDES = ("supply", "demand")

    supply: Operand = declare("supply", "row")
    demand: Operand = declare("supply", "column")
    cost: Given = declare("cost", *PLACES, missing=np.inf)
    _: KW_ONLY
    lower: Operand = declare("amount", *PLACES, default=0, missing=0)
    upper: Operand = declare("amount", *PLACES, default=np.inf, missing=np.inf)
    quadratic: Operand = declare("cost", *PLACES, default=0, missing=0)
    entropy: Operand = declare("cost", *PLACES, default=0, missing=0)
    total: Operand = declare("amount", default=None)
    row_labels: Operand = declare("labels", "row", default=None)
    col_labels: Operand = declare("labels", "column", default=None)
    sizes: Operand = declare("setting", default=None)

    @property
    def may_be_unbounded(self) -> bool:
        """It is decided without reading any traced value."""

        def may_be(values: Given, infinity: float) -> bool:
            values = values.tocoo().data if is_sparse(values) else values
            return (library(values) != "numpy" and is_traced(values)) or bool(
                namespace(values).asarray(values == infinity).any()
            )

        if clouds.is_cloud(self.cost) or any(
            type(value) in (int, float) and value > 0 for value in (self.quadratic, self.entropy)
        ):
            return False
        is_open = all(isinstance(side, Between) and may_be(side.high, np.inf) for side in (self.supply, self.demand))
        is_open = is_open and self.total is None
        return is_open or may_be(self.lower, -np.inf)

    @property
    def has_free_arcs(self) -> bool:
        is_open = is_absent(self.lower) and type(self.upper) is float and self.upper == np.inf
        return is_open and not families.is_family(self.cost) and not self.may_be_unbounded

    @property
    def is_classical(self) -> bool:
        """Whether the amounts are fixed, the routes are free, and the only term besides `cost` is the entropy."""
        has_ranges = type(self.supply) in (Between, Soft) or type(self.demand) in (Between, Soft)
        return not has_ranges and self.total is None and self.has_plain_routes

    @property
    def has_plain_routes(self) -> bool:
        """Whether the routes have no bounds but 0, and no terms besides `cost` and the entropy."""
        is_open = type(self.upper) is float and self.upper == np.inf and is_absent(self.lower)
        return is_open and is_absent(self.quadratic) and not families.is_family(self.cost)

    def is_curved(self) -> bool:
        has_terms = not (is_absent(self.quadratic) and is_absent(self.entropy))
        return has_terms or families.is_family(self.cost) or Soft in (type(self.supply), type(self.demand))

    def has_one_mass(self) -> bool:
        """Tell whether all rows and columns have the same fixed amount."""
        supply = np.asarray(self.supply)
        mass = supply.item(0)
        if not 0 < mass < 2**31 or supply.item(-1) != mass:  # Most problems show at once that they have not.
            return False
        return bool(np.all(supply == mass) and np.all(self.demand == mass))

    def _cells(self) -> dict[str, Any]:
        """A family's parameters come last. If its linear cost is no matrix, the sides and the others give the shape."""
        cells = super()._cells()
        if not families.is_family(self.cost):
            return cells
        (_, linear), *parameters = families.by_arc(self.cost).items()
        if not is_sparse(linear) and np.ndim(linear) in (0, 2):
            rows, columns = (max(map(np.shape, self.supply_range(axis)))[-1:] or (1,) for axis in (0, 1))
            shapes = [np.shape(value) for value in (linear, *dict(parameters).values()) if np.ndim(value) == 2]
            shape = tuple(max(sizes, key=lambda size: size != 1) for sizes in zip(*shapes, rows + columns, strict=True))
            linear = linear if np.shape(linear) == shape else namespace(linear).broadcast_to(linear, shape)
        return cells | {"cost": linear} | dict(parameters)

    def __post_init__(self) -> None:
        if self.supply is None or self.demand is None:
            assign(self, **self._equal_masses())
        super().__post_init__()

    def _equal_masses(self) -> dict[str, Any]:
        """Give each side that is None equal masses, whose total is 1."""
        missing = {name: axis for axis, name in enumerate(self.SIDES) if getattr(self, name) is None}
        if type(self.cost) is np.ndarray and self.cost.ndim >= 2:
            sizes = np.array(self.cost.shape[-2:])
        elif clouds.is_cloud(self.cost):
            shapes = (batches.shape_of_value("cost", points) for points in (self.cost.x, self.cost.y))
            sizes = np.array([(*shape[-2:], 1)[0] for shape in shapes])
        else:  # Only the intake knows the shape of any other cost.
            taken = Transport(**fields_of(self) | dict.fromkeys(missing, 1.0))
            sizes = np.array(taken.table_shape if taken.sizes is None else taken.sizes)
        return {name: (1 / sizes[..., axis].clip(1)).tolist() for name, axis in missing.items()}

    def take_arguments(self) -> None:
        super().take_arguments()
        if self.total is not None:
            assign(self, total=as_numbers("total", self.total, "member"))
            if Soft in (type(self.supply), type(self.demand)):
                raise InputError("total: it goes with amounts that are fixed or Between, not Soft")

    def rules(self) -> Iterator[Rule]:
        if self.total is not None:
            yield from number_rules("total", self.total, "member", np.inf, -np.inf)
            yield Rule(self.total < 0, "member", "total: {} is negative", (self.total,))
        if clouds.is_cloud(self.cost):
            yield from self._cloud_rules()
            return
        families.refuse_mixture(self.cost, quadratic=self.quadratic, entropy=self.entropy)
        cost, lower, upper, quadratic, entropy, *parameters = self.by_arc()[1].values()
        yield from self._side_rules(may_be_negative=False)
        yield from number_rules("cost", cost, "cell", -np.inf)
        yield from self._bound_rules(lower, upper)
        yield from _weight_rules("quadratic", quadratic)
        yield from _weight_rules("entropy", entropy)
        if not is_absent(self.entropy):
            yield Rule(upper < 0, "cell", "upper: {} is negative, and entropy takes no negative amount", (upper,))
        for name, bound, excludes in (("lower", lower, lower > 0), ("upper", upper, upper < 0)):
            if np.ndim(bound):  # a scalar is for the allowed routes only
                broken, forbidden = beside(excludes, cost == np.inf)
                yield Rule(broken & forbidden, "cell", f"{name}: a bound of {{}} forces a forbidden route", (bound,))
        if families.is_family(self.cost):
            yield from families.rules(self.cost, parameters, lower, upper, "cell")

    def _cloud_rules(self) -> Iterator[Rule]:
        is_capped = not (type(self.upper) is float and self.upper == np.inf)
        clouds.refuse_others(lower=not is_absent(self.lower), upper=is_capped, quadratic=not is_absent(self.quadratic))
        require(not np.ndim(self.entropy), "entropy", np.shape(self.entropy), "one weight for a PointCloud")
        yield from self._side_rules(may_be_negative=False)
        yield from _weight_rules("entropy", self.entropy)

    def category(self, curve: Curve) -> str:
        if families.is_family(self.cost) and not (isinstance(curve, Linear) or curve.scales):
            return "convex transport"
        return f"{'linear' if isinstance(curve, Linear) else 'entropy' if curve.scales else 'quadratic'} transport"

    def network(self, ops: Backend, dtype: DTypeLike | None = None) -> Network:
        pattern, given = self.by_arc()
        cost, lower, upper, quadratic, entropy, *rest = (as_operand(ops, value, dtype) for value in given.values())
        has_entropy = not is_absent(self.entropy)
        if isinstance(self.cost, costs.Entropy) and _is_known_positive(self.cost.weight):
            entropy = rest[0]
            has_entropy = True
        elif families.is_family(self.cost):
            added = None if is_absent(self.quadratic) else quadratic
            arcs = families.arcs_for(
                self.cost, [cost, *rest], added, lower, upper, dtype, families.may_bend(self.cost, self.lower)
            )
            return self.network_of(ops, dtype, pattern, *arcs, upper)
        curve: Any = Linear() if is_absent(self.quadratic) else Quadratic(quadratic)
        if has_entropy:
            curve = Entropy(entropy) if isinstance(curve, Linear) else QuadraticEntropy(quadratic, entropy)
            lower = None if is_absent(self.lower) else lower
        upper = None if type(self.upper) is float and self.upper == np.inf else upper
        return self.network_of(ops, dtype, pattern, cost, curve, lower, upper)


def _weight_rules(name: str, values: Array) -> Iterator[Rule]:
    yield from number_rules(name, values, "cell", np.inf)
    yield Rule(values < 0, "cell", f"{name}: {{}} is negative, so the cost is not convex", (values,))


def _is_known_positive(value: Given) -> bool:
    if type(value) in (int, float):
        return value > 0
    return not (is_sparse(value) or is_traced(value)) and bool((value > 0).all())
