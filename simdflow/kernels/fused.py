"""Shared by the back ends that print a rule into a hand-written sweep: sorts out a sweep's operands."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from simdflow.kernels.base import At

_NUMBER_DTYPES = {bool: np.dtype(bool), int: np.dtype(np.int64), float: np.dtype(np.float64)}


def unpack(operands: Sequence[Any]) -> tuple[tuple[Any, ...], list[Any], int]:
    """The fields of each operand's `Operand`, the kernel's arguments, and the length of the sweep."""
    kinds: list[tuple[Any, ...]] = []
    arguments: list[Any] = []
    lengths = set()
    for operand in operands:
        if type(operand) is At:
            kinds.append(("gather", operand.values.dtype, operand.index.dtype))
            arguments += operand
            lengths.add(operand.index.shape)
            continue
        if dtype := _NUMBER_DTYPES.get(type(operand)):
            kinds.append(("number", dtype))
        elif operand.ndim:
            kinds.append(("each", operand.dtype))
            lengths.add(operand.shape)
        else:
            kinds.append(("scalar", operand.dtype))
        arguments.append(operand)
    if len(lengths) != 1 or len(shape := lengths.pop()) != 1:
        raise ValueError("a sweep needs vectors, all of one length")
    return tuple(kinds), arguments, shape[0]
