"""The options that every call takes."""

import numbers
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from simdflow.arrays import Array, from_tensor, is_tensor, is_traced, library, namespace
from simdflow.costs.quadratic import Quadratic
from simdflow.errors import InputError
from simdflow.kernels import HOST_BACKENDS
from simdflow.kernels.base import Backend
from simdflow.kernels.fused import is_opaque
from simdflow.kernels.operands import flatten
from simdflow.methods import automatic, table
from simdflow.methods.hints import carried_flow
from simdflow.methods.protocol import Start
from simdflow.problems import MaxFlow
from simdflow.problems.arc_list import ArcList
from simdflow.problems.inputs import as_numbers, require, require_count
from simdflow.problems.network import Network
from simdflow.solution import Solution


@dataclass(frozen=True)
class Options:
    method: Any = "auto"
    backend: str | None = None
    tol: float | None = None
    start: Any = None
    time_limit: float | None = None
    max_iterations: int | None = None
    progress: Any = False
    strict: bool = True
    mesh: Any = None

    @classmethod
    def of(cls, given: dict[str, Any]) -> "Options":
        if not given:
            return DEFAULTS
        if unknown := given.keys() - NAMES:
            raise InputError(f"{min(unknown)}: no such option; there are {', '.join(NAMES)}")
        if is_tensor(start := given.get("start")) or isinstance(start, Solution):
            given = given | {"start": from_tensor("start", start) if is_tensor(start) else start._on_arrays}  # type: ignore[union-attr]
        return cls(**given)

    def __post_init__(self) -> None:
        seconds, count, progress = self.time_limit, self.max_iterations, self.progress
        valid = seconds is None or (isinstance(seconds, numbers.Real) and float(seconds) >= 0)
        require(valid, "time_limit", seconds, "seconds, 0 or more")
        if count is not None:
            require_count("max_iterations", count, 0)
        valid = progress is None or isinstance(progress, bool) or callable(progress)
        require(valid, "progress", progress, "True, False or a function")
        require(isinstance(self.strict, bool | np.bool_), "strict", self.strict, "True or False")

    @property
    def automatic(self) -> bool:
        return isinstance(self.method, str) and self.method == "auto"

    @property
    def is_plain(self) -> bool:
        """Whether the method, the back end, the tolerance and the limits are all left to us."""
        if self is DEFAULTS:
            return True
        is_free = self.backend is self.tol is self.time_limit is self.max_iterations is None
        return is_free and self.automatic and not self.progress

    @property
    def guess(self) -> Array:
        """The prices of `start`, as they were given."""
        return self.start.prices if isinstance(self.start, Solution) else self.start

    def refuse_clock(self, reason: str) -> None:
        for name in ("time_limit", "progress"):
            if getattr(self, name) is not None and getattr(self, name) is not False:
                raise InputError(f"{name}: {reason}; use max_iterations")

    def backend_for(self, arrays: list[Array], guess: Array) -> str:
        inferred = "jax" if is_traced(guess) else "numba" if library(*arrays) == "numpy" else library(*arrays)
        return inferred if self.backend is None else self.backend

    def is_under_trace(self, ops: Backend, arrays: list[Array], guess: Array) -> bool:
        """Whether JAX is tracing this solve. If so, options that need a value or a clock are refused."""
        if not (is_traced(*arrays, guess) or (ops.name == "jax" and is_traced(ops.xp.zeros(())))):
            return False
        if ops.name != "jax":
            raise InputError(f"backend: under a JAX trace only 'jax' can run, not {ops.name!r}")
        self.refuse_clock("nothing can read a clock or report under a JAX trace")
        return True

    def forms_for(self, ops: Backend, problem: Any, network: Network, is_traced: bool) -> tuple[table.Form, ...]:
        kind = problem._kind(network.curve)
        is_custom = is_opaque(flatten(network.curve, []))  # it runs as NumPy would run it
        if not self.automatic:
            form = table.resolve(self.method, kind, "numpy" if is_custom and ops.name == "numba" else ops.name)
            if is_custom and (form.order == "gauss_seidel" or form.name == "auction_path"):
                raise InputError(
                    f"method: serial {form.name} cannot call a Custom cost; bulk methods and primal_newton can"
                )
            if getattr(form.settings, "divergence", None) == "entropy" and not is_traced and (network.lower < 0).any():
                raise InputError('lower: pmd with divergence="entropy" takes no negative bound')
            return (form,)
        shape = automatic.Shape(problem.num_nodes, network.curve.scales, is_traced)
        if kind == "linear" and ops.name == "numba":
            shape = shape._replace(suits_simplex=automatic.suits_simplex(network, isinstance(self.start, Solution)))
        if (
            kind in ("quadratic", "convex with gains")
            and type(network.curve) is Quadratic
            and ops.name in HOST_BACKENDS
        ):
            shape = shape._replace(is_well_curved=automatic.is_well_curved(network))
        if kind == "convex" and ops.name == "numba" and not is_custom:
            shape = shape._replace(suits_sweeps=automatic.suits_sweeps(network))
        if kind == "convex with gains" and ops.name in HOST_BACKENDS:
            shape = shape._replace(suits_primal=network.num_arcs <= automatic.PRIMAL_ARCS)
        return automatic.choose(kind, ops.name, shape)

    def start_for(self, ops: Backend, problem: Any, network: Network, dtype: Any) -> Start:
        """`start` by position: cut or padded to this problem's nodes, a table's rows and columns each alone."""
        start, nodes, origins = self.start, problem.num_nodes, problem._origins

        def fitted(values: Array, size: int) -> Array:
            xp, values = namespace(values), values[:size]
            return xp.concatenate([values, xp.full(size - values.shape[0], np.nan, dtype)])

        def by_node(values: Array) -> Array:
            values = ops._array(as_numbers("start", values, "node"), dtype).reshape(-1)
            before = getattr(getattr(start, "problem", None), "_origins", None)
            if origins is None or before is None:
                return fitted(values, nodes)
            return ops.xp.concatenate([fitted(values[:before], origins), fitted(values[before:], nodes - origins)])

        if start is None:
            return Start()
        prices = by_node(self.guess)
        if isinstance(problem, MaxFlow):
            prices = prices - (network.most > 0)
        flow = start.flow if isinstance(start, Solution) else None
        if flow is not None and origins is None and isinstance(start.problem, ArcList):
            flow = carried_flow(start.problem.tail, start.problem.head, flow, network)
        if flow is None or np.shape(flow) != network.tail.shape:
            return Start(prices)
        return Start(prices, ops._array(flow, None if origins else dtype), by_node(start.supply))


NAMES = tuple(field.name for field in fields(Options))
DEFAULTS = Options()
