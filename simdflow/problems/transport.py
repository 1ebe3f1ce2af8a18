"""The transportation problem."""

from collections.abc import Iterator
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from simdflow.arrays import Array, is_traced, is_zero, library, namespace
from simdflow.costs.entropy import Entropy, QuadraticEntropy
from simdflow.costs.quadratic import Linear, Quadratic
from simdflow.kernels.base import Backend
from simdflow.problems.inputs import Between, is_sparse
from simdflow.problems.network import Network
from simdflow.problems.rules import Rule, beside, number_rules
from simdflow.problems.tables import Table, as_operand
from simdflow.problems.trees import joins_jax


@joins_jax
@dataclass(frozen=True, eq=False, repr=False)
class Transport(Table):
    """Ship each row's `supply` to meet each column's `demand`, at the least cost.

    A route's amount x lies from `lower` to `upper`, and costs `cost*x + quadratic*x**2 + entropy*x*(log(x) - 1)`.
    `cost` is dense or SciPy sparse; `inf` or a missing entry forbids a route. Either side may be a `Between`. The
    labels name rows and columns in messages. The arrays are the caller's, neither copied nor changed.
    """

    CELLS = ("cost", "lower", "upper", "quadratic", "entropy")
    SIDES = ("supply", "demand")

    supply: Array
    demand: Array
    cost: Array
    _: KW_ONLY
    lower: Array = 0
    upper: Array = np.inf
    quadratic: Array = 0
    entropy: Array = 0
    row_labels: Array = None
    col_labels: Array = None

    @property
    def _may_be_unbounded(self) -> bool:
        """From what is known without a trace's values."""

        def may_be(values: Array, infinity: float) -> bool:
            values = values.tocoo().data if is_sparse(values) else values
            return (library(values) != "numpy" and is_traced(values)) or bool(
                namespace(values).asarray(values == infinity).any()
            )

        if any(type(value) in (int, float) and value > 0 for value in (self.quadratic, self.entropy)):
            return False
        is_open = all(isinstance(side, Between) and may_be(side.high, np.inf) for side in (self.supply, self.demand))
        return is_open or may_be(self.lower, -np.inf)

    def _costs_and_amounts(self) -> tuple[tuple[Array, ...], tuple[Array, ...]]:
        return (self.cost, self.quadratic, self.entropy), (self.lower, self.upper, *self._range(0), *self._range(1))

    def _rules(self) -> Iterator[Rule]:
        cost, lower, upper, quadratic, entropy = self._by_arc()[1].values()
        yield from self._side_rules(may_be_negative=False)
        yield from number_rules("cost", cost, "cell", -np.inf)
        yield from self._bound_rules(lower, upper)
        for name, values in (("quadratic", quadratic), ("entropy", entropy)):
            yield from number_rules(name, values, "cell", np.inf)
            yield Rule(values < 0, "cell", f"{name}: {{}} is negative, so the cost is not convex", (values,))
        if not _is_absent(self.entropy):
            yield Rule(upper < 0, "cell", "upper: {} is negative, and entropy takes no negative amount", (upper,))
        for name, bound, excludes in (("lower", lower, lower > 0), ("upper", upper, upper < 0)):
            if np.ndim(bound):  # a scalar is for the allowed routes only
                broken, forbidden = beside(excludes, cost == np.inf)
                yield Rule(broken & forbidden, "cell", f"{name}: a bound of {{}} forces a forbidden route", (bound,))

    def _kind(self, curve: Any) -> str:
        return f"{'linear' if isinstance(curve, Linear) else 'entropy' if curve.scales else 'quadratic'} transport"

    def _network(self, ops: Backend, dtype: Any = None) -> Network:
        pattern, given = self._by_arc()
        cost, lower, upper, quadratic, entropy = (as_operand(ops, value, dtype) for value in given.values())
        curve: Any = Linear() if _is_absent(self.quadratic) else Quadratic(quadratic)
        if not _is_absent(self.entropy):
            curve = Entropy(entropy) if isinstance(curve, Linear) else QuadraticEntropy(quadratic, entropy)
            lower = None if _is_absent(self.lower) else lower
        upper = None if type(self.upper) is float and self.upper == np.inf else upper
        return self._network_of(ops, dtype, pattern, cost, curve, lower, upper)


def _is_absent(value: Array) -> bool:
    return not value.count_nonzero() if is_sparse(value) else is_zero(value)
