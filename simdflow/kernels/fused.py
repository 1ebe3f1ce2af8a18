"""Shared by the back ends that print a rule into a hand-written sweep: sorts out a sweep's operands."""

import functools
from typing import Any, NamedTuple

import numpy as np

from simdflow.kernels.operands import At, Side, flatten

_NUMBER_DTYPES = {bool: np.dtype(bool), int: np.dtype(np.int64), float: np.dtype(np.float64)}


class Kinds(NamedTuple):
    """What compiled code is specialised on: the operands' bundles, and the fields of each leaf's `Operand`."""

    structure: Any
    leaves: tuple[tuple[Any, ...], ...]


@functools.cache
def is_opaque(structure: Any) -> bool:
    """Whether some bundle's rules need whole arrays."""
    if structure in (True, None):
        return False
    return getattr(structure[0], "is_opaque", False) or any(map(is_opaque, structure[1]))


def unpack(operands: tuple[Any, ...]) -> tuple[Kinds, list[Any], tuple[int, ...]]:
    """Gives the operands' kinds, the kernel's arguments, and the shape of the sweep."""
    leaves: list[Any] = []
    kinds: list[tuple[Any, ...]] = []
    arguments: list[Any] = []
    structure, shapes = flatten(operands, leaves), set()
    for operand in leaves:
        if type(operand) is At:
            values, index = operand
            if not values.ndim:  # compiled code would take the scalar for an address
                raise ValueError("a sweep gathers from an array, not from a scalar")
            shapes.add(index.shape)
            if type(index) is Side:
                kinds.append(("column" if index.axis else "row", values.dtype))
                arguments.append(index.part_of(values))
            else:
                kinds.append(("gather", values.dtype, index.dtype))
                arguments += operand
            continue
        if dtype := _NUMBER_DTYPES.get(type(operand)):
            kinds.append(("number", dtype))
        elif operand.ndim:
            kinds.append(("each", operand.dtype))
            shapes.add(operand.shape)
        else:
            kinds.append(("scalar", operand.dtype))
        arguments.append(operand)
    if len(shapes) != 1 or len(shape := shapes.pop()) > 2:
        raise ValueError("a sweep needs vectors, all of one length, or matrices of one shape")
    return Kinds(structure, tuple(kinds)), arguments, shape
