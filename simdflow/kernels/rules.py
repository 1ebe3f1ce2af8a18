"""The functions that a rule may call, besides operators and `abs`.

A rule is an elementwise function. NumPy and JAX call it on arrays; the compiled back ends call it on
symbols, and print what it did. `minimum` and `maximum` of a NaN may give either operand.
"""

import sys
from typing import Any, TypeAlias, TypeVar

import numpy as np

from simdflow.arrays import Array, Numbers, Operand, is_tensor, namespace
from simdflow.kernels.tracer import Symbol

Carried: TypeAlias = tuple[Operand, ...]
"""The state of a small loop."""
Anything = TypeVar("Anything")
_NUMBERS = (int, float)
_DOUBLES = (np.float64, *_NUMBERS)
_ON_HOST = frozenset((np.ndarray, np.float64, np.float32, np.int32, np.int64, np.bool_, *_NUMBERS))


def _call(name: str, *values: Any) -> Any:
    kinds = set(map(type, values))
    if Symbol in kinds:
        return next(value for value in values if type(value) is Symbol).apply(name, *values)
    if not kinds <= _ON_HOST and (tensors := list(filter(is_tensor, values))):  # PyTorch differentiates a cost's value
        torch, like = sys.modules["torch"], tensors[-1]
        kinds_of = (bool if name == "where" and not k else float for k in range(len(values)))
        given = zip(values, kinds_of, strict=True)
        return getattr(torch, name)(
            *(one if is_tensor(one) else like.new_tensor(one, dtype=kind) for one, kind in given)
        )
    result = getattr(np if kinds <= _ON_HOST else namespace(*values), name)(*values)
    # Python numbers stay so, and take on the precision of the arrays that they meet.
    return result.item() if kinds.issubset(_NUMBERS) else result


def _are_doubles(a: Numbers, b: Numbers) -> bool:
    """A small problem's step is mostly scalars, on which NumPy's functions are slow."""
    return (type(a) is np.float64 and type(b) in _DOUBLES) or (type(b) is np.float64 and type(a) in _DOUBLES)


def where(test: Numbers, then: Numbers, otherwise: Numbers) -> Operand:
    """Choose between two values by a test, elementwise. In a rule this works on every back end.

    Parameters
    ----------
    test, then, otherwise : array or scalar

    Returns
    -------
    array or scalar

    Examples
    --------
    >>> import simdflow as sf
    >>> float(sf.kernels.where(True, 1.0, 2.0))
    1.0
    """
    if type(test) is bool:  # CuPy takes only an array for the test
        return then if test else otherwise
    if type(test) is np.bool_:  # arithmetic on NumPy's scalars is several times quicker than on its 0-d arrays
        if _are_doubles(then, otherwise):
            return np.float64(then if test else otherwise)
        return _call("where", test, then, otherwise)[()]
    return _call("where", test, then, otherwise)


def minimum(a: Numbers, b: Numbers) -> Operand:
    """Take the lesser of two values, elementwise. In a rule this works on every back end.

    Parameters
    ----------
    a, b : array or scalar

    Returns
    -------
    array or scalar

    Examples
    --------
    >>> import simdflow as sf
    >>> float(sf.kernels.minimum(1.0, 2.0))
    1.0
    """
    if _are_doubles(a, b):
        return np.float64(a if a < b or a != a else b)  # type: ignore[operator]
    return _call("minimum", a, b)


def maximum(a: Numbers, b: Numbers) -> Operand:
    """Take the greater of two values, elementwise. In a rule this works on every back end.

    Parameters
    ----------
    a, b : array or scalar

    Returns
    -------
    array or scalar

    Examples
    --------
    >>> import simdflow as sf
    >>> float(sf.kernels.maximum(1.0, 2.0))
    2.0
    """
    if _are_doubles(a, b):
        return np.float64(a if a > b or a != a else b)  # type: ignore[operator]
    return _call("maximum", a, b)


def clip(value: Numbers, low: Numbers, high: Numbers) -> Array:
    """Limit a value to a range, elementwise. In a rule this works on every back end.

    Parameters
    ----------
    value, low, high : array or scalar

    Returns
    -------
    array or scalar

    Examples
    --------
    >>> import simdflow as sf
    >>> float(sf.kernels.clip(5.0, 0.0, 3.0))
    3.0
    """
    return minimum(maximum(value, low), high)


def exp(value: Numbers) -> Array:
    """Take the exponential, elementwise. In a rule this works on every back end.

    Parameters
    ----------
    value : array or scalar

    Returns
    -------
    array or scalar

    Examples
    --------
    >>> import simdflow as sf
    >>> float(sf.kernels.exp(0.0))
    1.0
    """
    return _call("exp", value)


def log(value: Numbers) -> Array:
    """Take the natural logarithm, elementwise. In a rule this works on every back end.

    Parameters
    ----------
    value : array or scalar

    Returns
    -------
    array or scalar

    Examples
    --------
    >>> import simdflow as sf
    >>> float(sf.kernels.log(1.0))
    0.0
    """
    return _call("log", value)


def sqrt(value: Numbers) -> Array:
    """Take the square root, elementwise. In a rule this works on every back end.

    Parameters
    ----------
    value : array or scalar

    Returns
    -------
    array or scalar

    Examples
    --------
    >>> import simdflow as sf
    >>> float(sf.kernels.sqrt(4.0))
    2.0
    """
    return _call("sqrt", value)


def floor(value: Numbers) -> Array:
    return _call("floor", value)


def finite_log(value: Array) -> Array:
    return log(maximum(value, float(np.finfo(f"f{value.dtype.itemsize}").tiny)))


def scrambled(count: Array) -> Array:
    """Numbers from 0 to 1 that show no pattern in these whole floats."""
    turns = 0.6180339887 * count
    turns = 997 * (turns - floor(turns)) * (turns - floor(turns))
    return turns - floor(turns)


def times(value: Operand, factor: Array | None) -> Operand:
    """A factor of None stands for 1, and costs nothing."""
    return value if factor is None else factor * value


def same(value: Anything) -> Anything:
    return value
