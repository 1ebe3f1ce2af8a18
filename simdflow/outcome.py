"""The outcome of a solve, as a record of arrays. Every model, reduction and bridge passes this one type.

A result takes three forms on its way to the caller. A method offers an `Answer`, which the checker judges. The model
turns the answer and its `Verdict` into an `Outcome`. After the reductions have lifted that, `build` wraps it in
a `Solution`. `certify` goes the other way: it reads anyone's solution as an outcome, which is then only a claim.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from simdflow.answers import HISTORY_COLUMNS, Certificate
from simdflow.arrays import Array, Operand, counts, namespace
from simdflow.errors import SolveError
from simdflow.kernels.base import Backend
from simdflow.kernels.computed import Scattered
from simdflow.kernels.fusing import fused

FIGURES = ("iterations", "objective", "bound", "residual")
"""The results that are one number for each member, in the order of the history's columns."""


class Failure(NamedTuple):
    """The error that a strict solve raises, once the solution that goes with it has been built."""

    error: type[SolveError]
    message: str


@dataclasses.dataclass(frozen=True)
class Summary:
    """What is known of a solve besides its arrays. In a JAX pytree this is part of the structure."""

    method: str = ""
    backend: str = ""
    tol: Any = None
    """The tolerance of the proof, or 0 if it was checked in integers. A claim may state none."""
    failure: Failure | None = None
    has_least_cut: bool = False
    """In a max flow, whether the prices already mark only the nodes that the sources reach."""
    parts: tuple["Solved", ...] = dataclasses.field(default=(), compare=False)
    """The solves that this outcome was made from, where a warm start or a derivative will need them."""
    bushes: Any = dataclasses.field(default=None, compare=False)
    """The order of each origin's nodes in a traffic equilibrium, from which Algorithm B can start again."""


class Outcome(NamedTuple):
    """The results of one solve, or of a batch. Each array has the problem's batch axes first.

    A field has the meaning of the solution's attribute of that name. It is None if this kind of problem has no such
    result, or if the result follows from the others: see `complete`.
    """

    status: Any = None
    """One of the codes in `answers`."""
    objective: Any = None
    bound: Any = None
    residual: Any = None
    iterations: Any = None
    prices: Operand = None
    flow: Any = None
    supply: Operand = None
    history: Any = None
    nodes: Operand = None
    ray: Operand = None
    direction: Operand = None
    """These three are the certificate."""
    feasible_flow: Operand = None
    """Under a trace `flow` is NaN if the problem is unbounded. This is the feasible flow that the proof needs."""
    arrival_prices: Operand = None
    is_exact: Operand = None
    """By member, whether the proof was in whole numbers. Only a solver that takes a whole batch sets it."""
    columns: Operand = None
    rows: Operand = None
    arc_prices: Operand = None
    marginal_costs: Operand = None
    stock: Operand = None
    stock_direction: Operand = None
    """The stock's part of the direction that proves a problem unbounded."""
    storage_prices: Operand = None
    capacity_prices: Operand = None
    scenario_costs: Operand = None
    times: Operand = None
    skims: Operand = None
    origins: Operand = None
    origin_flow: Operand = None
    summary: Any = None
    """A `Summary`. It is None inside a compiled program."""

    def arrays(self) -> dict[str, Any]:
        """Return the results that are present, by name. The history is left out, since it is several arrays."""
        return {name: value for name in ARRAYS if (value := getattr(self, name)) is not None}

    def map(self, function: Callable[[Any], Any]) -> "Outcome":
        """Apply a function to each of the `arrays`."""
        return self._replace(**{name: function(value) for name, value in self.arrays().items()})

    def member(self, index: tuple[int, ...], batch: tuple[int, ...]) -> "Outcome":
        """Return one member of a batch. An array that lacks the batch axes serves every member."""
        own = self.map(lambda value: value[index] if np.shape(value)[: len(batch)] == batch else value)
        return own._replace(history=None)

    def with_summary(self, **changes: Any) -> "Outcome":
        """Return the outcome with these changes to its summary."""
        return self._replace(summary=dataclasses.replace(self.summary, **changes))


ARRAYS = tuple(name for name in Outcome._fields if name not in ("history", "summary"))


OPTIONAL = ("arrival_prices", "stock", "stock_direction", "storage_prices", "capacity_prices")
"""The results that any solution has as attributes, though they are None unless its problem has such a term."""


class Solved(NamedTuple):
    """A problem and its outcome, such as an earlier solve that serves as a warm start."""

    problem: Any
    outcome: Outcome


def complete(outcome: Outcome) -> Outcome:
    """Fill in the results that follow from the others. A solution does that only for those that are read."""
    nodes, ray, direction = certificate_of(outcome)
    found = {"flow": flow_of(outcome), "supply": supply_of(outcome), "history": history_of(outcome)}
    return outcome._replace(nodes=nodes, ray=ray, direction=direction, **found)


def flow_of(outcome: Outcome) -> Any:
    """Return the flow. A sparse plan between few enough points is returned as a dense matrix."""
    flow = outcome.flow
    if isinstance(flow, Scattered) and flow.shape[0] * flow.shape[1] <= Backend.most_stored_cells:
        return flow.rows(0, flow.shape[0])
    return flow


def supply_of(outcome: Outcome) -> Array:
    """Return what each node ships. In an assignment that is 1 for a matched row, and -1 for a matched column."""
    if outcome.supply is not None or outcome.columns is None:
        return outcome.supply
    return _units_shipped(outcome.prices.dtype, outcome.columns, outcome.rows)


def supply_with_capacities(outcome: Outcome) -> Array:
    """Return what each node of an assignment ships, where a column may take several rows."""
    return _units_shipped(outcome.prices.dtype, outcome.columns, None, counts(outcome.columns, outcome.rows.shape[-1]))


@fused(static=1)
def _units_shipped(dtype: DTypeLike, columns: Array, rows: Operand, taken: Operand = None) -> Array:
    taken = rows >= 0 if taken is None else taken
    return namespace(columns).concatenate([(columns >= 0).astype(dtype), 0 - taken.astype(dtype)], axis=-1)


def certificate_of(outcome: Outcome) -> Certificate:
    """Return the certificate, with zeros for the parts that the outcome leaves out."""
    if outcome.ray is not None:
        return Certificate(outcome.nodes, outcome.ray, outcome.direction)
    prices = outcome.prices
    xp = namespace(prices)
    nodes = xp.zeros(prices.shape, bool) if outcome.nodes is None else outcome.nodes
    if outcome.columns is not None:
        return _hall_certificate(outcome.columns.shape[-1], prices.dtype, nodes)
    dtype = outcome.supply.dtype
    return Certificate(nodes, xp.zeros(prices.shape, dtype), xp.broadcast_to(xp.zeros((), dtype), outcome.flow.shape))


@fused(static=2)
def _hall_certificate(rows: int, dtype: DTypeLike, nodes: Array) -> Certificate:
    """Make the certificate for marked rows and columns, of which the more numerous cannot all be matched."""
    xp = namespace(nodes)
    side = xp.where(nodes[..., :rows].sum(axis=-1) > nodes[..., rows:].sum(axis=-1), 1, -1)
    return Certificate(nodes, (nodes * side[..., None]).astype(dtype), xp.zeros((*nodes.shape[:-1], 0), dtype))


def history_of(outcome: Outcome) -> dict[str, Array]:
    """Return the history. A solver that kept none has one row, of its final figures."""
    if outcome.history is not None:
        return outcome.history
    figures = [getattr(outcome, name) for name in FIGURES]
    xp = namespace(*figures)
    return {name: xp.asarray(value)[..., None] for name, value in zip(HISTORY_COLUMNS, figures, strict=True)}
