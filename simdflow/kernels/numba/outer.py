"""The inner loop of a matrix product, on a block that stays in the registers. It rounds alike on any CPU."""

from typing import Any

from simdflow.kernels.numba.compiling import helper
from simdflow.kernels.numba.vectors import load, splat, store

LONG, SHORT = 16, 4  # the sides of the block


@helper
def outer_products(
    long: Any, at: int, stride: int, short: Any, short_at: int, short_stride: int, count: int, block: Any
) -> None:
    """Sum `count` outer products, of LONG entries of one pointer and SHORT of another. Each moves on by its stride.

    The block gets LONG sums for each of the SHORT entries.
    """
    a0 = a1 = a2 = a3 = b0 = b1 = b2 = b3 = splat(0.0)
    for _ in range(count):
        upper, lower = load(long, at), load(long, at + 8)
        a0, b0 = a0 + upper * short[short_at], b0 + lower * short[short_at]
        a1, b1 = a1 + upper * short[short_at + 1], b1 + lower * short[short_at + 1]
        a2, b2 = a2 + upper * short[short_at + 2], b2 + lower * short[short_at + 2]
        a3, b3 = a3 + upper * short[short_at + 3], b3 + lower * short[short_at + 3]
        at, short_at = at + stride, short_at + short_stride
    _store_line(block, 0, a0, b0)
    _store_line(block, 1, a1, b1)
    _store_line(block, 2, a2, b2)
    _store_line(block, 3, a3, b3)


@helper
def _store_line(block: Any, line: int, upper: Any, lower: Any) -> None:
    store(block, LONG * line, upper)
    store(block, LONG * line + 8, lower)
