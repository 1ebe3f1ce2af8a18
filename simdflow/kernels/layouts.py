"""The segmented layout of a network, and the small types that describe a sweep over it.

The layout is the Connection Machine's (Bertsekas, Castañón, Eckstein and Zenios, "Parallel Computing in
Network Optimization", section 3.3.2). Each arc has two ends, one at its tail and one at its head. The ends are sorted
by node, so the ends of one node are one segment of an array.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from simdflow.arrays import Array, Operand, is_in_32_bit_trace
from simdflow.errors import InputError

Rule: TypeAlias = Callable[..., Any]
"""Elementwise arithmetic, written once for every back end."""


How: TypeAlias = str | tuple[str, ...]
"""A reduction, "sum", "min" or "max", for all of a rule's results; or a tuple with one for each."""


class Layout(NamedTuple):
    """A network's arc ends, sorted by node. Within a node come its tails and then its heads, each in the arcs' order.

    Attributes
    ----------
    first : array, by node and one more
        Node i owns the ends from ``first[i]`` up to ``first[i + 1]``.
    node, other : array, by end
        The node at this end, and the node at the arc's other end.
    arc : array, by end
        The arc that the end belongs to.
    sign : array, by end
        1 at a tail, and -1 at a head.
    mate : array, by end
        The position of the arc's other end.
    tail, head : array, by arc
        The nodes that each arc joins.
    """

    first: Operand
    node: Operand
    other: Operand
    arc: Operand
    sign: Operand
    mate: Operand
    tail: Operand = None
    head: Operand = None


class Groups(NamedTuple):
    """A partition of some entries. Entry i belongs to the group `index[i]`.

    There are as many groups as entries, so most groups are empty.
    """

    index: Array  # type: ignore[assignment]
    order: Operand = None
    first: Operand = None
    owner: Operand = None
    """If the back end sums them as segments: the entries by group, where each group starts, and their groups."""


class FusedUpdate(NamedTuple):
    """The rules of a sweep in three parts: arcs report to their tails, the tails answer, and arcs report to heads.

    A Sinkhorn sweep has this form. Fused, it reads each cost only once.
    """

    on_arc: Rule | None
    """Of the operands: a value that the others share. None stands for the first operand."""
    to_tail: Rule
    """Of that value and the operands: a tuple, summed at the tail."""
    on_tail: Rule
    """Of those sums and the operands by node: the tail's answer."""
    to_head: Rule
    """Of the value, the answer and the operands: a tuple, summed at the head."""


def index_dtype(*counts: int) -> np.dtype:
    """Choose the integer type that indexes arrays of these sizes.

    A 32-bit JAX program would quietly wrap 64-bit indices, so there a larger size is an error.
    """
    if max(counts) < 2**31:
        return np.dtype(np.int32)
    if is_in_32_bit_trace():
        advice = "enable jax_enable_x64, or solve it outside jit"
        raise InputError(f"this method would index {max(counts):,} entries, which is too many for 32 bits: {advice}")
    return np.dtype(np.int64)


def identity(how: str, dtype: np.dtype) -> Any:
    """Return what a "sum", "min" or "max" gives for no entries."""
    if how == "sum":
        return dtype.type(0)
    if dtype.kind in "fO":
        return dtype.type(np.inf if how == "min" else -np.inf)
    return dtype.type(np.iinfo(dtype).max if how == "min" else np.iinfo(dtype).min)


def each_how(how: How, count: int) -> tuple[str, ...]:
    """Return the reduction for each of a rule's `count` results."""
    return (how,) * count if isinstance(how, str) else how


def each_result(results: Any, how: How, reduce: Callable[[Any, str], Any]) -> Any:
    """Apply `reduce` to a rule's one result, or to each result in its tuple."""
    if isinstance(results, tuple):
        return tuple(map(reduce, results, each_how(how, len(results))))
    return reduce(results, str(how))
