"""One sweep of an entropic plan between points: the distances, the exponentials and both sums, in one pass.

A row's terms are ``exp(-(cost + price) / weight)``, over the columns. They stay in the cache between the row's own sum
and its share of the columns' sums, so each pair takes one exponential.

In a few dimensions, a box of columns is skipped if its bound shows that each of its terms is under a share of the row's
sum. All that is skipped is then far under `accuracy` of the row's sum.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from simdflow import thresholds
from simdflow.kernels.bits import FAR, Bits, centred, reach_of
from simdflow.kernels.computed import FAINT, Metric, Swept
from simdflow.kernels.numba import box_search, wide
from simdflow.kernels.numba.box_search import LANES, STACK, Tree, bound_of
from simdflow.kernels.numba.boxes import span_of
from simdflow.kernels.numba.compiling import helper, kernel, routine
from simdflow.kernels.numba.panels import GROUP, TILE, Panels, aligned_empty, fill, padded
from simdflow.kernels.numba.threads import WORK_A_STEP, spread

NEAR = 8  # weights. If the prices have moved less, the last sweep bounds the next.
SHARDS = 16  # Each sums its own rows, in order, so the columns' sums are the same on any number of threads.


class _Rows(NamedTuple):
    """What a sweep reads and writes for each row, with exponents in bits."""

    given: np.ndarray
    """Its mass; or with `is_priced`, its price."""
    is_priced: bool
    bars: np.ndarray
    """The cost plus price past which its terms may be skipped. It is empty if none are."""
    least: np.ndarray
    """Minus the logarithm of its sum."""
    spent: np.ndarray
    """Its mean cost."""
    means: np.ndarray


class Gibbs:
    """The entropic kernel of two clouds, which are in the order of their boxes."""

    def __init__(self, x: np.ndarray, y: np.ndarray, metric: Metric) -> None:
        self.given = x, y
        self.metric = metric
        self.near = centred(x, y)
        self.reach = reach_of(*self.near, metric)
        self.panels: tuple[Bits, Panels] | None = None
        self.last: tuple[float, np.ndarray, np.ndarray] | None = None
        """The weight, the prices and the rows' soft leasts of the last sweep."""

    def sweep(
        self, prices: np.ndarray, weight: float, accuracy: float, masses: np.ndarray | None = None,
        row_prices: np.ndarray | None = None, values: np.ndarray | None = None,
    ) -> Swept:  # fmt: skip
        """See `Distances.sweep`."""
        x, y = self.given
        bits, level, exponents = Bits.of(self.reach, self.metric, prices, weight, accuracy)
        unit, dtype, _ = bits
        panels = self._panels_for(bits)
        width = panels.y.shape[2]
        exponents = padded(exponents, width, FAR, dtype)

        scale = 1.0 if masses is None else float(masses.max()) or 1.0
        given = np.zeros(0) if masses is None else masses / scale
        given = given if row_prices is None else (row_prices - level) / unit
        columns = np.zeros((0, len(y))) if values is None else values.T
        tree, bars = self._tree_and_bars(prices, weight, accuracy)
        rows = _Rows(
            given, row_prices is not None, bars, np.empty(len(x)), np.empty(len(x)), np.empty((len(x), len(columns)))
        )
        by_column = aligned_empty((1 + len(columns), exponents.size), dtype)
        by_column[0], by_column[1:] = exponents, padded(columns.T, width, 0, dtype).T
        taken = np.zeros((SHARDS, exponents.size if given.size else 0), dtype)

        height = TILE if x.shape[1] <= thresholds.BOXED_AXES else GROUP  # Few rows' terms stay in the cache.

        def run(start: int, stop: int, first: int, last: int) -> None:
            scratch = (
                panels.scratch(height),
                aligned_empty((len(by_column) + 1, exponents.size), dtype),
                np.empty(len(panels.y), np.int64),
                np.empty((x.shape[1] + 1, LANES)),
            )
            stack = np.empty(STACK, np.int64)
            for shard in range(first, last):
                span = start + GROUP * shard, stop, GROUP * SHARDS
                _sweep(panels, by_column, tree, x, rows, taken[shard], *scratch, stack, span)

        step = GROUP * SHARDS * (1 + 8 * WORK_A_STEP // (GROUP * SHARDS * len(y) * (x.shape[1] + 8)))
        for start in range(0, len(x), step):
            spread(functools.partial(run, start, min(start + step, len(x))), SHARDS, 1)
        sums = scale * taken.sum(axis=0, dtype=np.float64)[: len(y)]
        self.last = weight, prices, level + unit * rows.least
        return Swept(level + unit * rows.least, sums, unit * rows.spent, rows.means)

    def _panels_for(self, bits: Bits) -> Panels:
        kept = self.panels
        if kept is None or kept[0] != bits:
            x, y = (bits.scaled(side, self.metric) for side in self.near)
            self.panels = kept = bits, Panels.of(x, y, self.metric, bits.dtype, bits.by_products)
        return kept[1]

    def _tree_and_bars(self, prices: np.ndarray, weight: float, accuracy: float) -> tuple[Tree, np.ndarray]:
        x, y = self.given
        cutoff = weight * math.log(len(y) / FAINT / max(accuracy, 2.0**-52))
        if x.shape[1] > thresholds.BOXED_AXES or self.reach < 8 * cutoff:
            return Tree(y, prices, np.empty((0, 0)), 0, Metric(2.0)), np.empty(0)
        tree = box_search.tree_of(y, self.metric, prices)
        if (last := self.last) is not None and last[0] == weight:
            with np.errstate(invalid="ignore"):
                moves = np.where(prices == last[1], 0, prices - last[1])
            if np.ptp(moves) < NEAR * weight:  # No soft least rises by more than any price has.
                return tree, last[2] + moves.max() + cutoff
        least = np.full((len(x), 1), np.inf)
        box_search.least_in(tree, x, least, np.empty(least.shape, np.int64))
        return tree, least[:, 0] + cutoff


@routine
def _list_panels(
    tree: Tree, x: np.ndarray, bars: np.ndarray, first: int, width: int, packet: np.ndarray, stack: np.ndarray,
    listed: np.ndarray,
) -> int:  # fmt: skip
    """List the panels that hold a box which some row of the group cannot skip. Return their number."""
    listed[:] = 0 if bars.size else 1
    axes = x.shape[1]
    for start in range(first, min(first + GROUP, bars.size), LANES):
        for lane in range(LANES):
            row = min(start + lane, len(x) - 1)
            for axis in range(axes):
                packet[axis, lane] = x[row, axis]
            packet[axes, lane] = bars[row]
        stack[0] = size = 1
        while size:
            size -= 1
            box = stack[size]
            if not wide.below(bound_of(tree, box, packet), wide.load(packet, LANES * axes)):
                continue
            depth = max(tree.depth - 2, 0)  # Smaller boxes would take longer to test than they could save.
            if box >> depth:
                low, high = span_of(len(tree.points), depth, box - (1 << depth))
                listed[low // width : (high - 1) // width + 1] = 1
            else:
                stack[size], stack[size + 1] = 2 * box, 2 * box + 1
                size += 2
    count = 0
    for panel in range(listed.size):
        is_listed = listed[panel]
        listed[count] = panel
        count += is_listed
    return count


@helper
def _exponentiate(row: np.ndarray, exponents: np.ndarray, count: int) -> tuple[float, float, float]:
    """Turn a row's costs into its terms, of which the largest is 1. Return its exponent, the sum, and the mean cost."""
    lanes = wide.lanes_of(row)
    low = other_low = wide.filled(row, np.inf)
    for at in range(0, count, 2 * lanes):
        low = wide.lesser(wide.load(row, at) + wide.load(exponents, at), low)
        other_low = wide.lesser(wide.load(row, at + lanes) + wide.load(exponents, at + lanes), other_low)
    low = wide.filled(row, wide.least(wide.lesser(low, other_low)))
    total = spent = wide.filled(row, 0.0)
    for at in range(0, count, lanes):
        cost = wide.load(row, at)
        term = wide.exp2(low - (cost + wide.load(exponents, at)))
        wide.store(row, at, term)
        total = total + term
        spent = wide.multiply_add(term, cost, spent)
    return np.float64(wide.least(low)), np.float64(wide.total(total)), np.float64(wide.total(spent) / wide.total(total))


@kernel
def _sweep(
    panels: Panels, by_column: np.ndarray, tree: Tree, x: np.ndarray, rows: _Rows, taken: np.ndarray,
    terms: np.ndarray, near: np.ndarray, space: np.ndarray, packet: np.ndarray, stack: np.ndarray,
    span: tuple[int, int, int],
) -> None:  # fmt: skip
    """`by_column` has the exponents, and then the values. `near` gets those of the listed panels, and their sums."""
    lanes = wide.lanes_of(terms)
    sums = near[len(by_column)]
    for first in range(span[0], span[1], span[2]):
        listed = space[: _list_panels(tree, x, rows.bars, first, 2 * lanes, packet, stack, space)]
        count = 2 * lanes * listed.size
        for k in range(2 * listed.size):
            wide.store(sums, lanes * k, wide.filled(sums, 0.0))
            for line in range(len(by_column)):
                wide.store(near[line], lanes * k, wide.load(by_column[line], lanes * (2 * listed[k >> 1] + (k & 1))))

        for i in range(first, min(first + GROUP, len(x))):
            if (i - first) % len(terms) == 0:
                fill(panels, i, listed, terms)
            row = terms[(i - first) % len(terms)]
            low, total, rows.spent[i] = _exponentiate(row, near[0], count)
            rows.least[i] = low - math.log2(total)
            if taken.size:
                factor = wide.filled(row, 2.0 ** (rows.given[i] - low) if rows.is_priced else rows.given[i] / total)
                for at in range(0, count, lanes):
                    wide.store(sums, at, wide.multiply_add(wide.load(row, at), factor, wide.load(sums, at)))
            for line in range(1, len(by_column)):
                weighted = wide.filled(row, 0.0)
                for at in range(0, count, lanes):
                    weighted = wide.multiply_add(wide.load(row, at), wide.load(near[line], at), weighted)
                rows.means[i, line - 1] = wide.total(weighted) / total

        for k in range(2 * listed.size if taken.size else 0):
            column = lanes * (2 * listed[k >> 1] + (k & 1))
            wide.store(taken, column, wide.load(taken, column) + wide.load(sums, lanes * k))
