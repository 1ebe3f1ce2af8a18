"""Prints rules as Python for Numba, and compiles the loops that hold them."""

import hashlib
import math
from typing import Any

import numba
import numpy as np
from numba.extending import intrinsic

from simdflow.kernels.layouts import identity
from simdflow.kernels.numba import emitting
from simdflow.kernels.numba.compiling import kernel
from simdflow.kernels.numba.elementary import add_in_lanes, exp, log
from simdflow.kernels.numba.lanes import FOLDS, load_singly, prefetch, select
from simdflow.kernels.tracer import SHARED_FORMS, Dialect, Listing


def _type_name(dtype: np.dtype) -> str:
    return "boolean" if dtype.kind == "b" else dtype.name


PYTHON = Dialect(
    SHARED_FORMS
    | {
        "assign": "{0} = {2}({1})",
        "cast": "{1}({0})",
        "gather": "a{0}[index{0}[i]]",
        "row": "a{}[row]",
        "column": "a{}[j]",
        "scalar": "a{}",
        "where": "select({}, {}, {})",
        "minimum": "select({0} < {1}, {0}, {1})",
        "maximum": "select({0} > {1}, {0}, {1})",
        "absolute": "abs({})",
        "logical_not": "~boolean({})",
    },
    _type_name,
    lambda value, dtype: f"{_type_name(dtype)}({dtype.type(value).item()!r})",
)


JOINS = {"sum": "{0} + {1}", "min": "select({1} < {0}, {1}, {0})", "max": "select({1} > {0}, {1}, {0})"}
GLOBALS = {_type_name(np.dtype(code)): numba.from_dtype(np.dtype(code)) for code in "?bhiqBHIQfd"}
GLOBALS |= {"exp": exp, "log": log, "floor": np.floor, "sqrt": math.sqrt, "inf": math.inf, "nan": math.nan}
GLOBALS |= FOLDS | {"select": select, "prefetch": prefetch, "add_in_lanes": add_in_lanes}
GLOBALS |= {"load_singly": load_singly, "__name__": __name__}


def vector(dtype: Any) -> Any:
    return emitting.Entries(numba.from_dtype(dtype))


def nothing(how: str, dtype: np.dtype) -> str:
    return PYTHON.constant(identity(how, dtype), dtype)


def operand_types(listing: Listing) -> dict[str, Any]:
    parameters = {}
    for k, (access, dtype, index) in enumerate(listing.operands):
        parameters[f"a{k}"] = numba.from_dtype(dtype) if access in ("scalar", "number") else vector(dtype)
        if access == "gather":
            parameters[f"index{k}"] = vector(index)
    return parameters


def as_arguments(values: list[Any]) -> list[Any]:
    return [np.ascontiguousarray(value) if getattr(value, "ndim", 0) else value for value in values]


def compiled(kind: str, parameters: dict[str, Any], body: str) -> Any:
    """A function of one tuple, whose arrays must be contiguous and of the stated types. It does not check them."""
    opening = "\n    load_singly()" if any(name.startswith("index") for name in parameters) else ""
    source, kinds = f"def body({', '.join(parameters)}):{opening}{body}", tuple(parameters.values())

    def generate(context: Any, builder: Any, signature: Any, given: Any) -> None:
        emitter = emitting.Emitter(context, builder)
        exec(source, scope := emitter.scope(GLOBALS))
        scope["body"](
            *(emitting.Emitted(emitter, one, builder.extract_value(given[0], k)) for k, one in enumerate(kinds))
        )

    # The name carries a hash of the source, so that Numba's cache cannot serve an edited rule.
    name = f"{kind}_{hashlib.sha256(f'{source}{parameters}'.encode()).hexdigest()[:20]}"
    scope = {"__name__": __name__, "body": intrinsic(lambda context, given: (numba.void(given), generate))}
    exec(compile(f"def {name}(given): body(given)", __file__, "exec"), scope)
    return kernel(scope[name]).compile((numba.types.Tuple(kinds),))
