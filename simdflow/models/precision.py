"""How finely a problem's data are known, and how closely its answer must be proved."""

import numbers
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from simdflow.arrays import is_integer, is_traced, library
from simdflow.errors import InputError
from simdflow.kernels.rules import where

UNITS = {"bfloat16": 2.0**-7, "float16": 2.0**-10, "float32": 2.0**-23, "float64": 2.0**-52, "float": 2.0**-52}


class Precision(NamedTuple):
    """How finely the data are known, and how closely an answer must be proved."""

    dtype: np.dtype
    tol: float
    eps: float
    supply_rounding: float
    """How far supplies that balance on paper may miss, as a share of their sum."""
    flow_rounding: float
    cost_rounding: float
    """The error of a sum of flows, and of costs, as a share of its absolute terms."""
    largest_whole: float
    """A larger float amount has no room for a fraction, so it may be a rounded number."""
    mismatch: float
    """How far the totals of supply and demand may differ, as a share of their sum, unless they are whole numbers."""
    gain_rounding: float
    """How far gains that multiply to 1 on paper may miss."""

    def tunable(self) -> tuple[str, ...]:
        """Name the numbers that follow from the caller's tolerance. In a JAX program they may be traced."""
        return "tol", "mismatch"


DOUBLE = Precision(np.dtype(np.float64), 1e-8, 2.0**-52, 2.0**-46, 2.0**-46, 2.0**-46, 2.0**53, 5e-9, 0.0)
"""For a float64 problem that a solve makes for itself."""


class Granted(float):
    """A tolerance that a caller in this process gave to a solve. Any other in a solution is only a claim."""

    def __new__(cls, tol: Any) -> "Granted":
        """A traced tolerance is not known yet. The pipeline then puts its array in the solution."""
        return super().__new__(cls, np.nan if library(tol) == "jax" else tol)

    def __reduce__(self) -> tuple[Any, ...]:
        return float, (float(self),)


def granted(summary: object) -> float | None:
    """Return the tolerance that `certify` may take from a solve's summary, or None."""
    tol: Any = getattr(summary, "tol", None)
    if library(tol) == "jax":  # It was traced. No file gives such an array.
        return float(np.nanmax(tol))
    return tol if isinstance(tol, Granted) else None


def tolerance(tol: float | None, dtype: np.dtype) -> float:
    """Validate a tolerance for data of this type, or return the default. A traced one is NaN if it is invalid."""
    if tol is None:
        return 1e-4 if dtype == np.float32 else 1e-8
    least = 8 * float(np.finfo(dtype).eps)
    if library(tol) == "jax" and not np.ndim(tol) and is_traced(tol):
        return where((tol >= least) & (tol < 1), tol, np.nan)  # type: ignore[return-value]
    if not isinstance(tol, numbers.Real) or not 0 < float(tol) < 1:
        raise InputError(f"tol: expected a number between 0 and 1, not {tol!r}")
    if tol < least:
        raise InputError(f"tol: {dtype} data cannot reach {tol:g}; the least is {least:.2g}")
    return float(tol)


def coarsest_float(arrays: Iterable[Any]) -> np.dtype:
    """Return float32 if any of the arrays holds floats that narrow, and otherwise float64."""
    narrow = any(hasattr(array, "dtype") and not is_integer(array) and array.dtype.itemsize <= 4 for array in arrays)
    return np.dtype(np.float32 if narrow else np.float64)
