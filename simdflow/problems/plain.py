"""Recognises arguments that the intake would leave as they are, so that a small call need not go through it."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from simdflow.arrays import is_concrete_jax
from simdflow.problems.fields import Field

DTYPES = frozenset(map(np.dtype, ("f8", "f4", "i8", "i4")))


def library_of(fields: Mapping[str, Field], arguments: Mapping[str, Any]) -> str | None:
    """Name the arguments' library, "numpy" or "jax", if all are plain. Otherwise return None.

    A plain argument is its default, a Python number, or an array with just its declared axes. Arrays that share an axis
    must agree on its length. No value in an array is read.
    """
    library = "numpy"
    lengths: dict[str, int] = {}
    for name, value in arguments.items():
        field = fields[name]
        if value is field.default:
            continue
        kind = type(value)
        if field.role == "periods":
            return None
        if kind is float or (kind is int and -(2**63) <= value < 2**63):
            continue
        if kind is not np.ndarray:
            if not is_concrete_jax(value):
                return None
            library = "jax"
        if value.ndim != len(field.axes) or value.dtype not in DTYPES:
            return None
        for axis, length in zip(field.axes, value.shape):  # noqa: B905
            if lengths.setdefault(axis, length) != length:
                return None
    return library
