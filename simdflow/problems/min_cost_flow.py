"""The min-cost flow problem."""

import functools
import sys
from collections.abc import Iterator
from dataclasses import KW_ONLY, dataclass, fields, replace
from typing import Any, NamedTuple

import numpy as np

from simdflow.arrays import Array, is_integer, is_traced, library, namespace, to_host, working_on
from simdflow.errors import InputError
from simdflow.problems.inputs import Between, align, as_numbers, positions
from simdflow.problems.size import too_large
from simdflow.problems.trees import register_tree

ARC_FIELDS = ("tail", "head", "cost", "lower", "upper", "quadratic", "gain")


class Rule(NamedTuple):
    """One way for data to be wrong. `message` may show each of `values` at the first place where it is."""

    broken: Array
    place: str
    message: str
    values: tuple[Array, ...] = ()


@dataclass(frozen=True, eq=False, repr=False)
class MinCostFlow:
    """Minimise the sum of `cost*x + quadratic*x**2` over flows x between `lower` and `upper`.

    At each node, outflow minus inflow equals `supply`, or lies in its `Between` range. Node ids start at 0;
    `labels` names the nodes in messages and files. The arrays are the caller's, neither copied nor changed.
    """

    tail: Array
    head: Array
    cost: Array
    supply: Array
    _: KW_ONLY
    lower: Array = 0
    upper: Array = np.inf
    quadratic: Array = 0
    gain: Array = 1
    labels: Array = None

    def __post_init__(self) -> None:
        for name, value in self._as_arrays().items():
            object.__setattr__(self, name, value)
        if "jax" in sys.modules:
            register_with_jax()
        self._check()

    def replace(self, **changes: Any) -> "MinCostFlow":
        """A problem with some data changed."""
        if unknown := changes.keys() - {field.name for field in fields(self)}:
            raise InputError(f"{min(unknown)}: a min-cost flow problem has no such data")
        return replace(self, **changes)

    @property
    def num_arcs(self) -> int:
        return next((np.shape(ids)[-1] for ids in (self.tail, self.head) if np.ndim(ids)), 1)

    @property
    def num_nodes(self) -> int:
        for sized in (*self._range(), self.labels):
            if np.ndim(sized):
                return np.shape(sized)[-1]
        if is_traced(self.tail, self.head):
            raise InputError("supply: under a trace it must be an array, which gives the number of nodes")
        tops = [np.nan_to_num(to_host(ids), posinf=0).max() for ids in (self.tail, self.head) if np.size(ids)]
        return int(max([-1, *tops])) + 1

    def __repr__(self) -> str:
        return f"MinCostFlow({self.num_nodes} nodes, {self.num_arcs} arcs)"

    def _range(self) -> Between:
        return self.supply if isinstance(self.supply, Between) else Between(self.supply, self.supply)

    def _arrays(self) -> list[Array]:
        return [*(getattr(self, name) for name in ARC_FIELDS), *self._range()]

    def _supplies(self) -> dict[str, Any]:
        if isinstance(self.supply, Between):
            return {"supply.low": self.supply.low, "supply.high": self.supply.high}
        return {"supply": self.supply}

    def _as_arrays(self) -> dict[str, Any]:
        arcs, supplies = {name: getattr(self, name) for name in ARC_FIELDS}, self._supplies()
        align(arcs)
        labels, index = self.labels, align(supplies)
        if index is not None:
            arcs |= {name: positions(name, arcs[name], index) for name in ("tail", "head")}
            labels = index
        ranged = len(supplies) == 2
        sides = [as_numbers(name, value, "node", bound=ranged) for name, value in supplies.items()]
        return {name: as_numbers(name, value, "arc", name in ("lower", "upper")) for name, value in arcs.items()} | {
            "supply": Between(*sides) if ranged else sides[0],
            "labels": None if labels is None else np.asarray(labels),
        }

    def _check(self) -> None:
        """Under a trace only shapes can be refused; there, bad values make the status "invalid"."""
        self._check_shapes()
        if not is_traced(*self._arrays()):
            with working_on(*self._arrays()):
                self._check_values()

    def _check_shapes(self) -> None:
        if {"jax", "cupy"} <= {library(array) for array in self._arrays()}:
            raise InputError("the arguments mix JAX and CuPy arrays: use one kind")
        if not np.ndim(self._range().low) and (cause := too_large(self.num_nodes, 0)):
            raise InputError(f"tail, head: the largest id sets the number of nodes, and {cause}")
        arcs = {name: getattr(self, name) for name in ARC_FIELDS}
        for place, count, arguments in (
            ("arcs", self.num_arcs, arcs),
            ("nodes", self.num_nodes, self._supplies() | {"labels": self.labels}),
        ):
            for name, value in arguments.items():
                if np.ndim(value) > 1:
                    raise InputError(f"{name}: this is a batch of problems; map over it with jax.vmap")
                if np.ndim(value) and np.shape(value) != (count,):
                    raise InputError(f"{name}: its length is {np.shape(value)[0]}, but there are {count} {place}")

    def _rules(self) -> Iterator[Rule]:
        tail, head, cost, lower, upper, quadratic, gain, low, high = self._arrays()
        nodes = self.num_nodes
        for name, given in (("tail", tail), ("head", head)):
            xp = namespace(given)
            ids = xp.asarray(given)
            if not is_integer(ids):
                yield Rule(ids != ids, "arc", f"{name} contains NaN")
                yield Rule(xp.floor(ids) != ids, "arc", f"{name}: node id {{}} is not a whole number", (ids,))
            past = ids >= nodes if not is_integer(ids) or nodes < 2 ** (8 * ids.itemsize - 1) else ids * 1.0 >= nodes
            message = f"{name}: node id {{}} is out of range: ids start at 0, and there are {nodes} nodes"
            yield Rule((ids < 0) | past, "arc", message, (ids,))
        supplies: list[Any] = [("supply", low, "node", (np.inf, -np.inf))]
        if isinstance(self.supply, Between):
            supplies = [("supply.low", low, "node", (np.inf,)), ("supply.high", high, "node", (-np.inf,))]
        for name, values, place, barred in (
            ("cost", cost, "arc", (np.inf, -np.inf)),
            ("lower", lower, "arc", (np.inf,)),
            ("upper", upper, "arc", (-np.inf,)),
            ("quadratic", quadratic, "arc", (np.inf,)),
            *supplies,
        ):
            if not isinstance(values, int) and (isinstance(values, float) or not is_integer(values)):
                yield Rule(values != values, place, f"{name} contains NaN")
                for infinity in barred:
                    yield Rule(values == infinity, place, f"{name} cannot be {infinity}")
        yield Rule(_exceeds(lower, upper), "arc", "lower bound {} is over its upper bound {}", (lower, upper))
        yield Rule(_exceeds(low, high), "node", "supply: low {} is over its high {}", (low, high))
        yield Rule(quadratic < 0, "arc", "quadratic: {} is negative, so the cost is not convex", (quadratic,))
        yield Rule(gain != 1, "arc", "gain: no method takes a gain other than 1, such as {}", (gain,))

    def _check_values(self) -> None:
        for broken, place, message, values in self._rules():
            if broken.any() if np.ndim(broken) else broken:
                at = int(to_host(broken).argmax())
                shown = [to_host(value).ravel()[at if np.ndim(value) else 0] for value in values]
                raise InputError(message.format(*shown) + (f" ({place} {at})" if np.ndim(broken) else ""))


def _exceeds(a: Array, b: Array) -> Array:
    if library(a) != library(b):  # host integers go to a device as floats, which do not wrap to its width
        a, b = (
            namespace(a, b).asarray(np.asarray(side, float)) if library(side) == "numpy" else side for side in (a, b)
        )
    return a > b


@functools.cache
def register_with_jax() -> None:
    register_tree(MinCostFlow, (*ARC_FIELDS, "supply"), ("labels",))
