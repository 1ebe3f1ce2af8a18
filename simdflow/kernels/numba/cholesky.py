"""The sparse Cholesky factor of a Laplacian, made a panel at a time from the panels to its left.

Source: Ng and Peyton, "Block Sparse Cholesky Algorithms on Advanced Uniprocessor Computers".

The matrix is given by its entries under the diagonal, and by its rows' sums. A pivot is then its row's sum less the
other entries, as in Grassmann, Taksar and Heyman's "Regenerative Analysis and Steady State Distributions for Markov
Chains". On a Laplacian all those terms have one sign, so no digit cancels, however the weights differ.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from simdflow.kernels import effort
from simdflow.kernels.numba.compiling import helper, kernel, routine, signed
from simdflow.kernels.numba.elementary import add_in_lanes
from simdflow.kernels.numba.fill import Pattern
from simdflow.kernels.numba.ordering import NONE
from simdflow.kernels.numba.outer import LONG, SHORT, outer_products
from simdflow.kernels.numba.vectors import blend, lane_numbers, load, on_stack, pointer, raw, store

CHUNK = 1 << 29  # products between looks at the clock
FEW_PRODUCTS = 64  # A smaller update is quicker in scalars.
WORK_A_PRODUCT, WORK_AN_ENTRY, WORK_TO_SOLVE = 0.1, 4.0, 1.7  # counted for a race


class Lists(NamedTuple):
    """Each finished panel waits in a list at the next panel that it updates."""

    waiting: np.ndarray
    behind: np.ndarray
    cursor: np.ndarray
    """By panel, how many of its rows are done with."""
    position: np.ndarray
    """By row, its place among the rows of the panel that is being made."""


class Factor:
    """Fill `entries`, `sums` and `floors` after `clear`, run `factorising` to its end, and then `solve`.

    Each pivot is raised by its floor, since with mixed signs it may round to less than 0.
    """

    def __init__(self, pattern: Pattern) -> None:
        size, panels = pattern.panels.size, pattern.heights.size
        self.pattern = pattern
        self._products = pattern.work
        self.entries = np.empty(pattern.offsets[-1] + LONG)  # A vector may read past the last entry.
        self.sums, self.floors, self.inverse_roots = np.zeros((3, size))
        links = np.empty((3, panels), np.int32)
        self._lists = Lists(links[0], links[1], links[2], np.empty(size, np.uint32))

    def clear(self) -> None:
        self.entries[:] = self.sums[:] = self.floors[:] = 0

    def factorising(self) -> Iterator[None]:
        """Factor the matrix in place, with a pause after each chunk of work."""
        effort.spend(WORK_A_PRODUCT * self._products + WORK_AN_ENTRY * (self.entries.size + 8 * self.sums.size))
        self._lists.waiting[:] = NONE
        given = self.pattern, self.entries, self.sums, self.floors, self.inverse_roots, self._lists
        done = 0
        while (done := _factorise(*given, done)) < self.pattern.heights.size:
            yield

    def solve(self, values: np.ndarray) -> None:
        """Replace a right side, in the order of elimination, with the solution."""
        effort.spend(WORK_TO_SOLVE * (self.entries.size + 16 * values.size))
        _substitute(self.pattern, self.entries, self.inverse_roots, values)


@kernel
def _factorise(
    pattern: Pattern, entries: np.ndarray, sums: np.ndarray, floors: np.ndarray, inverse_roots: np.ndarray,
    lists: Lists, first_panel: int,
) -> int:  # fmt: skip
    """Go on from this panel for a chunk of work, and return the next panel."""
    rows, position, work = raw(pattern.rows), raw(lists.position), 0
    for panel in range(np.uint64(first_panel), np.uint64(pattern.heights.size)):
        if work > CHUNK:
            return signed(panel)
        for k in range(pattern.heights[panel]):
            position[rows[pattern.starts[panel] + k]] = k
        source = lists.waiting[panel]
        while source != NONE:
            done, source = np.uint32(source), lists.behind[np.uint32(source)]
            work += _update(pattern, entries, lists, done, panel)
        _finish(pattern, entries, sums, floors, inverse_roots, panel)
        _enlist(pattern, lists, panel, _width(pattern, panel))
    return pattern.heights.size


@helper
def _width(pattern: Pattern, panel: Any) -> int:
    return pattern.columns[panel + np.uint64(1)] - pattern.columns[panel]


@helper
def _enlist(pattern: Pattern, lists: Lists, panel: Any, done: int) -> None:
    if done < pattern.heights[panel]:
        target = pattern.panels[raw(pattern.rows)[pattern.starts[panel] + done]]
        lists.cursor[panel], lists.behind[panel], lists.waiting[target] = done, lists.waiting[target], panel


@helper
def _update(pattern: Pattern, entries: np.ndarray, lists: Lists, source: Any, target: Any) -> int:
    """Subtract a finished panel's products from the target's columns, and return their number."""
    rows, values, position = raw(pattern.rows), raw(entries), raw(lists.position)
    start, height, width = pattern.starts[source], pattern.heights[source], _width(pattern, source)
    low = high = np.int64(lists.cursor[source])
    while high < height and rows[start + high] < pattern.columns[target + np.uint64(1)]:
        high += 1
    products = width * (high - low) * (height - low)
    if products > FEW_PRODUCTS and width > 1:
        _update_in_blocks(pattern, entries, lists, source, target, low, high)
    else:
        for j in range(low, high):
            column = pattern.offsets[target] + position[rows[start + j]] * pattern.heights[target]
            own = pattern.offsets[source]
            for _ in range(width):
                for i in range(j + 1, height):
                    values[column + position[rows[start + i]]] -= values[own + i] * values[own + j]
                own += height
    _enlist(pattern, lists, source, high)
    return products


@routine
def _update_in_blocks(
    pattern: Pattern, entries: np.ndarray, lists: Lists, source: Any, target: Any, low: int, high: int
) -> None:
    """Do as `_update` in vectors. A block may also change entries on or above the diagonal, which nothing reads."""
    rows, values, position = raw(pattern.rows), raw(entries), raw(lists.position)
    block, places = pointer(on_stack(64), np.float64), pointer(on_stack(16), np.int64)
    start, height = pattern.starts[source], pattern.heights[source]
    own, width = pattern.offsets[source], _width(pattern, source)
    for i in range(low, height, LONG):
        count, top = min(LONG, height - i), position[rows[start + i]]
        is_unbroken = count == LONG and position[rows[start + i + LONG - 1]] == top + LONG - 1
        for k in range(count):
            places[k] = position[rows[start + i + k]]
        is_in_fours = count == LONG
        for k in range(0, count - 3, 4):
            is_in_fours &= places[k + 3] == places[k] + 3
        for j in range(low, min(high, i + LONG), SHORT):
            outer_products(values, own + i, height, values, own + j, height, width, block)
            for c in range(min(SHORT, high - j)):
                column = pattern.offsets[target] + position[rows[start + j + c]] * pattern.heights[target]
                if is_unbroken:
                    for k in range(0, LONG, 8):
                        store(values, column + top + k, load(values, column + top + k) - load(block, LONG * c + k))
                elif is_in_fours:
                    for k in range(0, LONG, 4):
                        _subtract_four(values, column + places[k], block, LONG * c + k)
                else:
                    for k in range(count):
                        values[column + places[k]] -= block[LONG * c + k]


@helper
def _subtract_four(values: Any, at: int, block: Any, start: int) -> None:
    """All are read before any is written, so that they become one vector."""
    a, b, c, d = values[at], values[at + 1], values[at + 2], values[at + 3]
    values[at], values[at + 1] = a - block[start], b - block[start + 1]
    values[at + 2], values[at + 3] = c - block[start + 2], d - block[start + 3]


@helper
def _finish(
    pattern: Pattern, entries: np.ndarray, sums: np.ndarray, floors: np.ndarray, inverse_roots: np.ndarray, panel: Any
) -> None:
    """Factor a panel that has had all its updates."""
    rows, values = raw(pattern.rows), raw(entries)
    start, height, offset = pattern.starts[panel], pattern.heights[panel], pattern.offsets[panel]
    for c in range(_width(pattern, panel)):
        own, column = offset + c * height, np.uint64(pattern.columns[panel] + c)
        for i in range(c + 1, height if c else 0, 8):
            before = after = load(values, own + i)
            for earlier in range(c):
                after = after - load(values, offset + earlier * height + i) * values[offset + earlier * height + c]
            store(values, own + i, blend(lane_numbers() < height - i, after, before))
        pivot = sums[column]
        for i in range(c + 1, height):
            pivot = add_in_lanes(pivot, -values[own + i])
        raised = floors[column] - 2 * min(pivot, 0.0)
        pivot += raised
        inverse = inverse_roots[column] = 1 / np.sqrt(pivot) if pivot > 1e-300 else 0.0
        share = (sums[column] + raised) * inverse
        for i in range(c + 1, height):
            values[own + i] *= inverse
        for i in range(c + 1, height if share else 0):
            sums[rows[start + i]] -= values[own + i] * share


@kernel
def _substitute(pattern: Pattern, entries: np.ndarray, inverse_roots: np.ndarray, values: np.ndarray) -> None:
    rows, factor = raw(pattern.rows), raw(entries)
    for column in range(np.uint64(values.size)):
        own, start, below, height = _column(pattern, column)
        value = values[column] = values[column] * inverse_roots[column]
        for i in range(below, height):
            values[rows[start + i]] -= factor[own + i] * value
    for back in range(values.size - 1, -1, -1):
        later = np.uint64(back)
        own, start, below, height = _column(pattern, later)
        value = values[later]
        for i in range(height - 1, below - 1, -1):  # The newest value is needed last.
            value -= factor[own + i] * values[rows[start + i]]
        values[later] = value * inverse_roots[later]


@helper
def _column(pattern: Pattern, column: Any) -> tuple[int, int, int, int]:
    """Return where a column's entries and rows begin, and the range of those under the diagonal."""
    panel = pattern.panels[column]
    within, height = np.int64(column) - pattern.columns[panel], pattern.heights[panel]
    return pattern.offsets[panel] + within * height, pattern.starts[panel], within + 1, height
