"""Compiles serial code round some rules, so that a method that chases pointers is written once for every cost."""

import hashlib
import types
from collections.abc import Callable
from typing import Any

from simdflow.kernels.fused import Kinds
from simdflow.kernels.layouts import Rule
from simdflow.kernels.numba.compiling import helper, kernel
from simdflow.kernels.numba.source import GLOBALS, PYTHON
from simdflow.kernels.tracer import Listing

ON_TABLE = PYTHON._replace(forms={**PYTHON.forms, "each": "table[i, {}]", "scalar": "given"})


def specialised(functions: tuple[Callable[..., Any], ...], rules: dict[str, Rule], kinds: Kinds) -> Any:
    """The last function as a kernel, with the others as its helpers.

    They may call each rule by its name, as `name(table, i, given)`. `kinds` describes the rules' operands: the
    vectors are the columns of `table`, and the one scalar is `given`.
    """
    scope, sources = dict(functions[-1].__globals__), []
    for name, rule in rules.items():
        listing, own = Listing(kinds, ON_TABLE), dict(GLOBALS)
        (result,), _ = listing.trace(rule, *listing.arguments)
        sources.append("\n    ".join([f"def {name}(table, i, given):", *listing.lines, f"return {result.name}"]))
        exec(compile(sources[-1], __file__, "exec"), own)
        scope[name] = helper(own[name])
    for function in functions:
        copy = types.FunctionType(function.__code__, scope, function.__name__)
        # The name carries a hash of the rules, so that Numba's cache keeps each apart.
        copy.__qualname__ += "_" + hashlib.sha256("".join(sources).encode()).hexdigest()[:20]
        scope[function.__name__] = (kernel if function is functions[-1] else helper)(copy)
    return scope[functions[-1].__name__]
