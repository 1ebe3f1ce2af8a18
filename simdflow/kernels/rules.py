"""The functions that a rule may call, besides operators and `abs`.

A rule is an elementwise function. NumPy and JAX call it on arrays; the compiled back ends call it on
symbols, and print what it did. `minimum` and `maximum` of a NaN may give either operand.
"""

from simdflow.arrays import Array, namespace
from simdflow.kernels.tracer import Symbol


def _call(name: str, *values: Array) -> Array:
    for value in values:
        if type(value) is Symbol:
            return value.apply(name, *values)
    result = getattr(namespace(*values), name)(*values)
    # Python numbers stay so, and take on the precision of the arrays that they meet.
    return result.item() if all(type(value) in (int, float) for value in values) else result


def where(test: Array, then: Array, otherwise: Array) -> Array:
    if type(test) is bool:  # CuPy takes only an array for the test
        return then if test else otherwise
    return _call("where", test, then, otherwise)


def minimum(a: Array, b: Array) -> Array:
    return _call("minimum", a, b)


def maximum(a: Array, b: Array) -> Array:
    return _call("maximum", a, b)


def clip(value: Array, low: Array, high: Array) -> Array:
    return minimum(maximum(value, low), high)


def exp(value: Array) -> Array:
    return _call("exp", value)


def log(value: Array) -> Array:
    return _call("log", value)


def sqrt(value: Array) -> Array:
    return _call("sqrt", value)


def floor(value: Array) -> Array:
    return _call("floor", value)


def same(value: Array) -> Array:
    return value
