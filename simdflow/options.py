"""The options that every call takes."""

import numbers
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from simdflow.arrays import Array, is_traced, library, namespace
from simdflow.errors import InputError
from simdflow.kernels.base import Backend
from simdflow.methods.chain import Start
from simdflow.problems import MinCostFlow
from simdflow.problems.inputs import as_numbers, require, require_count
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

    @classmethod
    def of(cls, given: dict[str, Any]) -> "Options":
        if not given:
            return DEFAULTS
        if unknown := given.keys() - NAMES:
            raise InputError(f"{min(unknown)}: no such option; there are {', '.join(NAMES)}")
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

    def backend_for(self, arrays: list[Array], guess: Array) -> str:
        inferred = "jax" if is_traced(guess) else "numba" if library(*arrays) == "numpy" else library(*arrays)
        return inferred if self.backend is None else self.backend

    def is_under_trace(self, ops: Backend, arrays: list[Array], guess: Array) -> bool:
        """Whether JAX is tracing this solve. If so, options that need a value or a clock are refused."""
        if not (is_traced(*arrays, guess) or (ops.name == "jax" and is_traced(ops.xp.zeros(())))):
            return False
        if ops.name != "jax":
            raise InputError(f"backend: under a JAX trace only 'jax' can run, not {ops.name!r}")
        for name in ("time_limit", "progress"):
            if getattr(self, name) is not None and getattr(self, name) is not False:
                raise InputError(f"{name}: nothing can read a clock or report under a JAX trace; use max_iterations")
        return True

    def start_for(self, ops: Backend, problem: MinCostFlow, dtype: Any) -> Start:
        """`start` by position: cut or padded to this problem's lengths."""

        def fitted(values: Array, size: int, place: str) -> Array:
            values = ops._array(as_numbers("start", values, place), dtype).reshape(-1)[:size]
            xp = namespace(values)
            return xp.concatenate([values, xp.full(size - values.shape[0], np.nan, dtype)])

        start, nodes = self.start, problem.num_nodes
        if start is None:
            return Start()
        if not isinstance(start, Solution):
            return Start(fitted(start, nodes, "node"))
        if start.flow.shape != (problem.num_arcs,):
            return Start(fitted(start.prices, nodes, "node"))
        flow = fitted(start.flow, problem.num_arcs, "arc")
        return Start(fitted(start.prices, nodes, "node"), flow, fitted(start.supply, nodes, "node"))


NAMES = tuple(field.name for field in fields(Options))
DEFAULTS = Options()
