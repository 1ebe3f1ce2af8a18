"""Prints a rule as CUDA C++, and joins it to the sweep's `.cu` file."""

import functools
import math
from importlib import resources
from typing import Any, NamedTuple

import numpy as np

from simdflow.kernels.base import How, Rule, each_how, identity
from simdflow.kernels.fused import Kinds
from simdflow.kernels.tracer import SHARED_FORMS, Dialect, Listing

OPTIONS = ("--std=c++17", "--fmad=false")  # a fused multiply-add would round unlike the other back ends
TYPES = {
    "bool": "bool",
    "int8": "signed char",
    "int32": "int",
    "int64": "long long",
    "float32": "float",
    "float64": "double",
}
FILES = {"map": "map.cu", "total": "total.cu", "reduce": "segments.cu", "scan": "segments.cu", "lines": "lines.cu"}


def _type_name(dtype: np.dtype) -> str:
    if dtype.name not in TYPES:
        raise TypeError(f"the CUDA kernels take {', '.join(TYPES)}, not {dtype}")
    return TYPES[dtype.name]


def _constant(value: Any, dtype: np.dtype) -> str:
    number = dtype.type(value).item()
    if dtype.kind != "f":
        text = f"{int(number)}LL" if number > -(2**63) else f"{number + 1}LL - 1"
    elif math.isfinite(number):
        text = repr(number)
    else:
        text = "infinity() - infinity()" if math.isnan(number) else "infinity()" if number > 0 else "-infinity()"
    return f"static_cast<{_type_name(dtype)}>({text})"


CUDA = Dialect(
    SHARED_FORMS
    | {
        "assign": "const {2} {0} = {1};",
        "cast": "static_cast<{1}>({0})",
        "gather": "a{0}[index{0}[i]]",
        "row": "a{}[i / width]",
        "column": "a{}[i % width]",
        "scalar": "*a{}",
        "where": "{} ? {} : {}",
        "minimum": "join_min({}, {})",
        "maximum": "join_max({}, {})",
        "absolute": "{0} > 0 ? {0} : 0 - {0}",
        "logical_not": "!{}",
    },
    _type_name,
    _constant,
)


class Program(NamedTuple):
    source: str
    dtypes: tuple[np.dtype, ...]
    structure: Any


@functools.cache
def _file(name: str) -> str:
    return f'#line 1 "{name}"\n' + resources.files(__package__).joinpath("cuda", name).read_text(encoding="utf-8")


def sweep(kind: str, rule: Rule, how: How, kinds: Kinds, layout_dtype: np.dtype | None) -> Program:
    listing = Listing(kinds, CUDA)
    symbols, structure = listing.trace(rule, *listing.arguments)
    dtypes = tuple(symbol.dtype for symbol in symbols)
    if not symbols:
        return Program("", dtypes, structure)
    if not isinstance(how, str):
        how = tuple(one for one, part in zip(how, structure[1], strict=True) if part)
    parameters = {"width": "Index"}
    for k, (access, dtype, index) in enumerate(listing.operands):
        parameters[f"a{k}"] = _type_name(dtype) if access == "number" else f"const {_type_name(dtype)}* __restrict__"
        if index is not None:
            parameters[f"index{k}"] = f"const {_type_name(index)}* __restrict__"
    results = [
        f"X({k}, {_type_name(dtype)}, join_{one}, {_constant(identity(one, dtype), dtype)})"
        for k, (dtype, one) in enumerate(zip(dtypes, each_how(how, len(dtypes)), strict=True))
    ]
    lines = [
        f"// {kind} of {getattr(rule, '__name__', 'a rule')}",
        "#define OPERANDS " + ", ".join(f"{c_type} {name}" for name, c_type in parameters.items()),
        "#define OPERAND_NAMES " + ", ".join(parameters),
        "#define RESULTS(X) " + " ".join(results),
        "struct Values {" + "".join(f" {_type_name(dtype)} r{k};" for k, dtype in enumerate(dtypes)) + " };",
        "__device__ __forceinline__ Values rule(Index i, OPERANDS) {",
        *(f"  {line}" for line in listing.lines),
        f"  return {{{', '.join(symbol.name for symbol in symbols)}}};\n}}",
    ]
    if layout_dtype is not None:
        lines += [f"typedef {_type_name(layout_dtype)} Id;", f"#define SCAN {int(kind == 'scan')}"]
    return Program("\n".join([_file("common.cuh"), *lines, _file("values.cuh"), _file(FILES[kind])]), dtypes, structure)


def scatter_min(index: np.dtype, value: np.dtype) -> Program:
    types = f"// scatter_min\ntypedef {_type_name(index)} Id;\ntypedef {_type_name(value)} Value;"
    return Program("\n".join([_file("common.cuh"), types, _file("scatter_min.cu")]), (value,), True)


def grid(cost: np.dtype, real: np.dtype) -> Program:
    types = f"// grid\ntypedef {_type_name(cost)} Cost;\ntypedef {_type_name(real)} Real;"
    files = map(_file, ("grid.cu", "auction.cu", "shortest_path.cu"))
    return Program("\n".join([_file("common.cuh"), types, *files]), (real,), True)
