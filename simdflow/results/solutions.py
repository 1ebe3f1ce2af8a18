"""What a solve returns."""

import importlib
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from simdflow.analysis import frames
from simdflow.answers import HISTORY_COLUMNS, Certificate
from simdflow.arrays import Array, counts, namespace


@dataclass(frozen=True, eq=False, repr=False)
class Solution:
    """An answer with its proof. docs/reference.md describes each attribute."""

    status: Any
    objective: Any
    bound: Any
    residual: Any
    flow: Any
    prices: Any
    supply: Any
    certificate: Certificate
    iterations: Any
    history: dict[str, Array]
    problem: Any
    method: str = field(metadata={"static": True})
    backend: str = field(metadata={"static": True})
    tol: float = field(metadata={"static": True})
    arrival_prices: Any = field(default=None, kw_only=True)
    """Where nodes have a capacity or a cost: by node, the price that an arc's head has; or its weight in the ray."""
    _feasible_flow: Any = field(default=None, kw_only=True)
    """Under a trace `flow` is NaN if the problem is unbounded. This is the feasible flow that the proof needs."""

    def __repr__(self) -> str:
        return (
            f"Solution(status={self.status!r}, objective={self.objective}, "
            f"method={self.method!r}, backend={self.backend!r})"
        )

    def __getattr__(self, name: str) -> Any:
        """A quick solve leaves in `_rest` a function, and its arguments, that give its other parts on first use."""
        if not name.startswith("__") and (rest := vars(self).get("_rest")) is not None:
            parts = rest[0](*rest[1:])
            vars(self).update(parts | vars(self), _rest=parts.get("_rest"))
            return getattr(self, name)
        if name in vars(self):  # another thread has just made it
            return vars(self)[name]
        raise AttributeError(f"a solution has no attribute {name!r}")

    @property
    def reduced_costs(self) -> np.ndarray:
        """By arc: its marginal cost less the price difference, with its head's fee and congestion price."""
        return frames.analysis("costs").reduced_costs(self)

    def paths(self, *, origin: Any = None, to: Any = None) -> Sequence[Any]:
        """The flow as paths and then cycles, largest first, each with `.nodes`, `.arcs` and `.amount`."""
        return frames.analysis("paths").paths(self, origin, to)

    def cost_ranges(self, arcs: Any = None) -> tuple[np.ndarray, np.ndarray]:
        """`low, high` for these arcs, or all: how far that one cost may move with this flow still optimal."""
        return frames.analysis("ranges").cost_ranges(self, arcs)

    def save(self, path: Any) -> None:
        """Writes the answer, its proof and its problem as one `.npz` file, which `simdflow.load` reads."""
        importlib.import_module("simdflow.formats.saved").save(self, path)

    def to_frame(self, part: str = "arcs") -> Any:
        """A pandas frame under the problem's own names: of "arcs" or "nodes", or for a matrix also "plan"."""
        return frames.frame_of(self._on_arrays, part)

    def _repr_html_(self) -> str | None:
        return frames.html_of(self._on_arrays)

    @property
    def _as_solved(self) -> Any:
        """The problem as it was then. Before its numbers are read, see `snapshots.unchanged`."""
        plain = self._on_arrays
        problem = plain.problem  # the parts of a quick solve, which hold its snapshot, are made with this
        return vars(plain).get("_snapshot", problem)

    @property
    def _on_arrays(self) -> "Solution":
        """The solution with arrays in place of any tensors."""
        return vars(self).get("_plain", self)


@dataclass(frozen=True, eq=False, repr=False)
class Matching(Solution):
    """The solution of an assignment problem. `flow` is None."""

    columns: Array
    rows: Array

    @property
    def potentials(self) -> tuple[Array, Array]:
        """`u, v`, with `u[i] + v[j]` the cost of each matched pair."""
        rows = self.columns.shape[-1]
        return self.prices[..., :rows], 0 - self.prices[..., rows:]


@dataclass(frozen=True, eq=False, repr=False)
class SharedFlow(Solution):
    """The solution of a multicommodity flow. `flow`, `prices` and `supply` have a row for each commodity."""

    _ROWS = "commodity"
    arc_prices: Array
    """By arc: what one more unit of `upper` would save. If infeasible, the weights of the arcs that are too narrow."""
    marginal_costs: Array
    """By arc: what one more unit of its total costs, with that price."""


@dataclass(frozen=True, eq=False, repr=False)
class Traffic(Solution):
    """An equilibrium. `origin_flow` and `prices` have a row for each of the `origins`."""

    _ROWS = "origin"
    times: Array
    skims: Array
    origins: Array
    origin_flow: Array


def partly(kind: type, parts: dict[str, Any]) -> Any:
    """A solution of these parts, which hold its `_rest`."""
    solution: Any = object.__new__(kind)
    object.__setattr__(solution, "__dict__", parts)
    return solution


def of_optimal_matching(columns: np.ndarray, rows: np.ndarray, dtype: np.dtype, *figures: Any) -> dict[str, Any]:
    """The parts that are seldom read."""
    nodes = np.zeros((*columns.shape[:-1], columns.shape[-1] + rows.shape[-1]), bool)
    certificate = cut_certificate(nodes, columns.shape[-1], dtype)
    return {"supply": shipped(columns, rows, dtype), "certificate": certificate, "history": last_row(*figures)}


def shipped(columns: Array, rows: Array, dtype: DTypeLike, are_shared: bool = False) -> Array:
    xp = namespace(columns)
    taken = counts(columns, rows.shape[-1]) if are_shared else rows >= 0
    return xp.concatenate([(columns >= 0).astype(dtype), 0 - taken.astype(dtype)], axis=-1)


def cut_certificate(nodes: Array, rows: int, dtype: DTypeLike) -> Certificate:
    """The certificate for marked rows and columns, of which the more numerous cannot all be matched."""
    xp = namespace(nodes)
    side = xp.where(nodes[..., :rows].sum(axis=-1) > nodes[..., rows:].sum(axis=-1), 1, -1)
    return Certificate(nodes, (nodes * side[..., None]).astype(dtype), xp.zeros((*nodes.shape[:-1], 0), dtype))


def last_row(*figures: Array) -> dict[str, Array]:
    """A history of one row, with any batch axes before it."""
    xp = namespace(*figures)
    return {name: xp.asarray(value)[..., None] for name, value in zip(HISTORY_COLUMNS, figures, strict=True)}
