"""A transport problem's amounts in whole units, whose totals agree exactly."""

import math
from typing import NamedTuple

import numpy as np

from simdflow.methods.serial.multiscale.levels import MOST
from simdflow.problems.marginals import Marginal, Marginals


class Units(NamedTuple):
    unit: float
    bounds: tuple[np.ndarray, ...]
    """For each side, as in a `Level`."""
    total: int
    """What a first plan ships."""
    is_total_fixed: bool
    grain: int
    """If the amounts are whole numbers, the units in one of those. Otherwise 1."""

    @classmethod
    def of(cls, marginals: Marginals) -> "Units":
        """The marginals' totals must agree but for rounding."""
        rows, columns = marginals.sides
        factor = 1.0
        if all(side.is_fixed and np.ptp(side.low) == 0 for side in marginals.sides) and not marginals.is_whole():
            factor = rows.low[0] / columns.low.size
            rows, columns = (
                Marginal.of(other.low.size, side.low.size) for side, other in ((rows, columns), (columns, rows))
            )
            marginals = Marginals(rows, columns, None)
        # No cost is negative, so some optimum ships no more than this.
        most = float(rows.amount.sum() + columns.amount.sum()) if marginals.total is None else marginals.total
        scale = MOST / 2.0 ** math.ceil(math.log2(1.001 * most))
        bounds = [_in_units(side, scale) for side in (rows, columns)]
        least = max(int(side[0].sum()) for side in bounds)
        total = least if marginals.total is None else round(marginals.total * scale)
        is_whole = marginals.is_whole() and scale > 4 * rows.low.size
        is_fixed = marginals.total is not None and not (rows.is_fixed or columns.is_fixed)
        return cls(
            factor / scale,
            tuple(_reaching(side, total) for side in bounds),
            total,
            is_fixed,
            int(scale) if is_whole else 1,
        )


def _in_units(side: Marginal, scale: float) -> np.ndarray:
    return np.minimum(np.array(side[:3]) * scale, MOST).astype(np.int64)


def _reaching(bounds: np.ndarray, total: int) -> np.ndarray:
    """Move the bounds, in proportion, by as much as rounding has put the total out of their reach."""
    for end, sign in ((0, -1), (2, 1)):
        running = bounds[end].cumsum(dtype=float)
        if running[-1] < 2 * MOST and sign * (lack := total - int(bounds[end].sum())) > 0:
            moves = np.diff(np.rint(running / running[-1] * lack), prepend=0).astype(np.int64)
            bounds = bounds + moves * (bounds == bounds[end])
    return np.sort(bounds, axis=0)
