"""Recognises arguments that the intake would leave as they are, so that a small call need not go through it."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from simdflow.problems.fields import Field

DTYPES = frozenset(map(np.dtype, ("f8", "f4", "i8", "i4")))


def is_plain(fields: Mapping[str, Field], arguments: Mapping[str, Any]) -> bool:
    """Tell whether each argument is its default, a Python number, or a NumPy array with just its declared axes.

    Arrays that share an axis must agree on its length. No value in an array is read.
    """
    lengths: dict[str, int] = {}
    for name, value in arguments.items():
        field = fields[name]
        if value is field.default:
            continue
        kind = type(value)
        if kind is np.ndarray:
            if value.ndim != len(field.axes) or value.dtype not in DTYPES:
                return False
            for axis, length in zip(field.axes, value.shape):  # noqa: B905
                if lengths.setdefault(axis, length) != length:
                    return False
        elif kind is not float and not (kind is int and -(2**63) <= value < 2**63):
            return False
    return True
