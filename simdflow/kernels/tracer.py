"""Runs a rule on symbols, and prints its operations as straight-line source with NumPy's type rules."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from simdflow.kernels.fused import Kinds
from simdflow.kernels.operands import flatten, rebuilt


class Operand(NamedTuple):
    """How one argument of a rule reaches it: "each" entry in turn, "gather", by "row" or "column", as a
    "scalar", or as a Python "number"."""

    access: str
    dtype: np.dtype
    index_dtype: np.dtype | None = None


class Dialect(NamedTuple):
    """A language: format strings for each operation and access, and how it writes a constant."""

    forms: Mapping[str, str]
    type_name: Callable[[np.dtype], str]
    constant: Callable[[Any, np.dtype], str]


class Listing:
    """The lines of traced rules. Operand k is read from `a{k}` (and `index{k}`) at position `i`."""

    def __init__(self, kinds: Kinds, dialect: Dialect) -> None:
        self.dialect = dialect
        self.lines: list[str] = []
        self.operands = [Operand(*fields) for fields in kinds.leaves]
        self.arguments = rebuilt(kinds.structure, (self._load(*numbered) for numbered in enumerate(self.operands)))

    def _load(self, k: int, operand: Operand) -> "Symbol":
        sample = np.ones((), operand.dtype)[()]
        return self.assign(self.dialect.forms[operand.access].format(k), sample, weak=operand.access == "number")

    def trace(self, rule: Callable[..., Any], *arguments: Any) -> tuple[list["Symbol"], Any]:
        """The rule's results, and the structure of their bundles."""
        results: list[Any] = []
        structure = flatten(rule(*arguments), results)
        return [result if type(result) is Symbol else self._constant(result) for result in results], structure

    def _constant(self, value: Any) -> "Symbol":
        sample = np.asarray(value)[()]
        return self.assign(self.dialect.constant(value, sample.dtype), sample, weak=True)

    def assign(self, expression: str, sample: Any, weak: bool) -> "Symbol":
        name = f"v{len(self.lines)}"
        self.lines.append(self.dialect.forms["assign"].format(name, expression, self.dialect.type_name(sample.dtype)))
        return Symbol(self, name, sample.dtype, sample.item() if weak else sample)

    def spell(self, value: Any, dtype: np.dtype) -> str:
        if not isinstance(value, Symbol):
            return self.dialect.constant(value, dtype)
        if value.dtype == dtype:
            return value.name
        return self.dialect.forms["cast"].format(value.name, self.dialect.type_name(dtype))


def _operator(name: str, reflected: bool = False) -> Callable[..., Any]:
    def method(self: "Symbol", *others: Any) -> "Symbol":
        return self.apply(name, *others, self) if reflected else self.apply(name, self, *others)

    return method


class Symbol:
    """A value inside a traced rule. `sample` is a Python number where NumPy would let its type give way."""

    __array_ufunc__ = None

    def __init__(self, listing: Listing, name: str, dtype: np.dtype, sample: Any) -> None:
        self.listing, self.name, self.dtype, self.sample = listing, name, dtype, sample

    def apply(self, name: str, *values: Any) -> "Symbol":
        samples = [value.sample if isinstance(value, Symbol) else value for value in values]
        with np.errstate(all="ignore"):
            result = np.asarray(getattr(np, name)(*samples))[()]
        dtypes = [np.result_type(*samples) if result.dtype == bool else result.dtype] * len(values)
        if name == "where":
            dtypes[0] = np.dtype(bool)
        expression = self.listing.dialect.forms[name].format(*map(self.listing.spell, values, dtypes))
        return self.listing.assign(expression, result, weak=not any(isinstance(s, np.generic) for s in samples))

    def astype(self, dtype: np.dtype) -> "Symbol":
        return (
            self if dtype == self.dtype else self.listing.assign(self.listing.spell(self, dtype), dtype.type(1), False)
        )

    def __bool__(self) -> bool:
        raise TypeError("a rule cannot branch on its data: use where()")

    __add__, __radd__ = _operator("add"), _operator("add", True)
    __sub__, __rsub__ = _operator("subtract"), _operator("subtract", True)
    __mul__, __rmul__ = _operator("multiply"), _operator("multiply", True)
    __truediv__, __rtruediv__ = _operator("divide"), _operator("divide", True)
    __and__, __rand__ = _operator("logical_and"), _operator("logical_and", True)
    __or__, __ror__ = _operator("logical_or"), _operator("logical_or", True)
    __neg__, __abs__, __invert__ = _operator("negative"), _operator("absolute"), _operator("logical_not")
    __lt__, __le__ = _operator("less"), _operator("less_equal")
    __gt__, __ge__ = _operator("greater"), _operator("greater_equal")
    __eq__, __ne__ = _operator("equal"), _operator("not_equal")


SHARED_FORMS = {
    "add": "{} + {}",
    "subtract": "{} - {}",
    "multiply": "{} * {}",
    "divide": "{} / {}",
    "negative": "-{}",
    "logical_and": "{} & {}",
    "logical_or": "{} | {}",
    "less": "{} < {}",
    "less_equal": "{} <= {}",
    "greater": "{} > {}",
    "greater_equal": "{} >= {}",
    "equal": "{} == {}",
    "not_equal": "{} != {}",
    "exp": "exp({})",
    "log": "log({})",
    "sqrt": "sqrt({})",
    "floor": "floor({})",
    "each": "a{}[i]",
    "number": "a{}",
}
