"""The options that every call takes, validated."""

import numbers
import sys
from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from typing import Any, NamedTuple, TypeAlias

from simdflow import tunables
from simdflow.arrays import Array, Operand, from_tensor, is_tensor
from simdflow.errors import InputError
from simdflow.methods.protocol import BulkMethod
from simdflow.outcome import Outcome, Solved
from simdflow.problems.inputs import as_scalar, as_static, is_being_traced, require, require_count
from simdflow.records import assign, copy_with


class Rows(NamedTuple):
    """How many steps `iterate` takes, and after how many of them it keeps a row."""

    steps: int
    every: int


@dataclass(frozen=True)
class Options:
    method: Any = "auto"
    backend: str | None = None
    tol: float | None = None
    start: Any = None
    """Prices, or an earlier solve as a `Solved`."""
    time_limit: float | None = None
    max_iterations: int | None = None
    progress: Any = False
    strict: bool = True
    mesh: Any = None
    fallback: bool = True
    rows: "Rows | None" = None
    """Set by `iterate`, which takes steps in place of a solve. It is no option of a call."""

    @classmethod
    def of(cls, given: dict[str, Any]) -> "Options":
        if not given:
            return DEFAULTS
        if unknown := given.keys() - NAMES:
            raise InputError(f"{min(unknown)}: no such option; there are {', '.join(NAMES)}")
        options = copy_with(DEFAULTS, **given)
        if is_tensor(options.start):
            assign(options, start=from_tensor("start", options.start))
        if len(given) > ("start" in given):  # A start is checked where it is fitted to the problem.
            options._check()
        return options

    def _check(self) -> None:
        assign(self, tol=as_scalar(self.tol), **{name: as_static(name, getattr(self, name)) for name in STATIC})
        if isinstance(self.method, BulkMethod):  # JAX builds a pytree without its constructor.
            assign(self, method=tunables.mapped(as_scalar, self.method))
            self.method.check_ranges()
        require(self.method is not None, "method", None, '"auto", a name, or settings from simdflow.methods')
        seconds, count, progress = self.time_limit, self.max_iterations, self.progress
        valid = seconds is None or (isinstance(seconds, numbers.Real) and float(seconds) >= 0)
        require(valid, "time_limit", seconds, "seconds, 0 or more")
        if count is not None:
            require_count("max_iterations", count, 0)
        valid = progress is None or isinstance(progress, bool) or callable(progress)
        require(valid, "progress", progress, "True, False or a function")
        for name in ("strict", "fallback"):
            require(isinstance(getattr(self, name), bool), name, getattr(self, name), "True or False")

    def tunable(self) -> tuple[str, ...]:
        return ("tol", "method") if isinstance(self.method, BulkMethod) else ("tol",)

    @property
    def traced(self) -> list[Array]:
        """The tolerance, the method's float settings and the start's prices, where JAX is tracing them."""
        if self is DEFAULTS or "jax" not in sys.modules:
            return []
        return list(filter(is_being_traced, [*tunables.split(self)[1], self.guess]))

    def are_in_range(self, tol: Operand) -> Operand:
        """Tell whether the traced settings are valid. `tol` is from `tolerance`."""
        return (tol == tol) & (not isinstance(self.method, BulkMethod) or self.method.check_ranges())

    @property
    def named_method(self) -> Any:
        """The name or the settings that were asked for; None for "auto"."""
        return None if isinstance(self.method, str) and self.method == "auto" else self.method

    @property
    def is_automatic(self) -> bool:
        """Whether the method and the place where it runs are both left to us."""
        return self is DEFAULTS or self.named_method is self.backend is self.mesh is None

    @property
    def is_plain(self) -> bool:
        """Whether the method, the back end, the tolerance and the limits are all left to us."""
        if self is DEFAULTS:
            return True
        return self.is_automatic and self.tol is self.time_limit is self.max_iterations is None and not self.progress

    @property
    def guess(self) -> Array:
        """The prices of `start`, as they were given."""
        return self.start.outcome.prices if isinstance(self.start, Solved) else self.start

    def within(self, seconds_left: float, **changes: Any) -> "Options":
        """The options for a part of the solve, which has what is left of any time limit."""
        return replace(self, time_limit=None if self.time_limit is None else max(seconds_left, 0), **changes)

    def refuse_clock(self, reason: str) -> None:
        for name in ("time_limit", "progress"):
            if getattr(self, name) is not None and getattr(self, name) is not False:
                raise InputError(f"{name}: {reason}; use max_iterations")


NAMES = tuple(field.name for field in fields(Options) if field.name != "rows")
STATIC = tuple(name for name in NAMES if name not in ("start", "tol"))
DEFAULTS = Options()


Solver: TypeAlias = Callable[[Any, Options], Outcome]
"""The whole pipeline, which a batch or a JAX program calls again for a problem of its own."""
