"""Whole prices from an auction's."""

from simdflow.arrays import Array, namespace


def round_at_widest_gap(prices: Array) -> Array:
    """Rounds along the last axis: down below the widest gap between the fractions, and up above it.

    Two prices that differ by at most a whole number plus ε then differ by at most that number, if the gap is
    wider than ε. With n prices above their floors it is, once ε < 1/(n + 1).
    """
    xp = namespace(prices)
    whole, edge = xp.floor(prices), xp.zeros((*prices.shape[:-1], 1), prices.dtype)
    marks = xp.sort(xp.concatenate([edge, prices - whole, edge + 1], axis=-1), axis=-1)
    widest = (marks[..., 1:] - marks[..., :-1]).argmax(axis=-1)[..., None]
    return whole + (prices - whole > xp.take_along_axis(marks, widest, -1))
