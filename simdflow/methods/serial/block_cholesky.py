"""Cholesky's factor of a Laplacian whose weights are small matrices: a row and a column for each commodity.

The factor is sparse, in tiles of 4 x 4, and is made a column at a time from the columns to its left. Its pattern comes
from the elimination tree, as in Liu's "The Role of Elimination Trees in Sparse Factorization".
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from simdflow.kernels.numba.compiling import helper, kernel
from simdflow.kernels.numba.vectors import load, load_twice, store
from simdflow.size import memory

SIDE, TILE = 4, 16
CHUNK = 1 << 24  # products of tiles between looks at the clock
LEAST_PIVOT = 1e-14  # of the diagonal, added to a pivot: one may round to less than 0, or be 0 in a part with no ground


class Pattern(NamedTuple):
    """The factor's pattern, in tiles. A tile holds its columns one after another."""

    place: np.ndarray
    """By node, in the order of elimination. The node with most arcs is the ground, and comes last."""
    first: np.ndarray
    rows: np.ndarray
    slots: np.ndarray
    """By arc, for its tail, its head and the pair, and by tile of its weight: where that adds, or -1."""


def pattern_of(tail: np.ndarray, head: np.ndarray, nodes: int, commodities: int, most_work: float) -> Pattern | None:
    """The factor's pattern; or None if a factor would take more products of tiles than this, or a quarter of the
    memory.
    """
    across, place = -(-commodities // SIDE), _order(tail, head, nodes)
    if tail.size * across**2 > min(most_work, memory() / 2000):
        return None
    low, high = np.sort([place[tail], place[head]], axis=0)
    ends, within, size = (
        np.stack([[low, high, high], [low, high, low]]).transpose(0, 2, 1),
        np.arange(across),
        (nodes - 1) * across,
    )
    row, column = np.broadcast_arrays(
        ends[0, ..., None, None] * across + within[:, None], ends[1, ..., None, None] * across + within
    )
    is_kept = (column <= row) & (row < size) & (low < high)[:, None, None, None]
    by_row = np.sort(row[is_kept] * size + column[is_kept])
    entries = np.searchsorted(by_row, np.arange(size + 1) * size), by_row % max(size, 1)
    counts, scratch = np.zeros(size, np.int64), np.empty((2, size), np.int64)
    if not _fill_in(*entries, counts, counts[:0].copy(), *scratch, most_work, memory() // 640):
        return None
    first = np.r_[0, counts.cumsum()]
    _fill_in(*entries, first[:-1].copy(), rows := np.empty(first[-1], np.int64), *scratch, np.inf, rows.size)
    slots = np.searchsorted(np.repeat(np.arange(size), counts) * size + rows, column * size + row)
    return Pattern(place, first, rows, np.ascontiguousarray(np.where(is_kept, slots, -1)))


def _order(tail: np.ndarray, head: np.ndarray, nodes: int) -> np.ndarray:
    """By minimum degree. SciPy gives that order only with a factor, so this asks for one that keeps nothing."""
    from scipy.sparse import csc_array
    from scipy.sparse.linalg import spilu

    ground, ids = np.bincount(np.r_[tail, head], minlength=nodes).argmax(), np.arange(nodes)
    tail, head = (end[(tail != ground) & (head != ground)] for end in (tail, head))
    ends = tuple(np.r_[one, other, ids].astype(np.int32) for one, other in ((tail, head), (head, tail)))
    matrix = csc_array((np.r_[np.ones(2 * tail.size), np.full(nodes, 1e12)], ends), (nodes, nodes))
    place = spilu(
        matrix, 0.5, 2, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True}
    ).perm_c
    return np.where(ids == ground, nodes - 1, place - (place > place[ground])).astype(np.int64)


@kernel
def _fill_in(
    first: np.ndarray, columns: np.ndarray, ends: np.ndarray, rows: np.ndarray, parent: np.ndarray, seen: np.ndarray,
    most_work: float, most_tiles: int,
) -> bool:  # fmt: skip
    """Advances each column's end past each of its rows, and notes them if there is room."""
    work = tiles = 0
    for row in range(ends.size):
        parent[row], seen[row] = -1, -1
        for at in range(first[row] - 1, first[row + 1]):
            column = row if at < first[row] else columns[at]
            while seen[column] != row:
                if rows.size:
                    rows[ends[column]] = row
                ends[column], seen[column] = ends[column] + 1, row
                work, tiles = work + ends[column], tiles + 1
                if column < row:
                    parent[column] = row if parent[column] < 0 else parent[column]
                    column = parent[column]
        if work > most_work or tiles > most_tiles:
            return False
    return True


class Factor:
    def __init__(self, pattern: Pattern) -> None:
        self.pattern, size = pattern, pattern.first.size - 1
        self.tiles = np.empty((pattern.rows.size, SIDE, SIDE))
        self._scratch = np.empty((size, SIDE, SIDE)), np.empty(4 * TILE), *np.empty((3, size), np.int64)

    def renewing(self, weights: np.ndarray) -> Iterator[None]:
        """Pauses after each chunk of work. `weights` has a symmetric matrix for each arc."""
        slots, first, rows = self.pattern.slots, self.pattern.first, self.pattern.rows
        self.tiles[:] = 0
        for start in range(0, len(weights), step := CHUNK // (4 * weights.shape[1] ** 2) + 1):
            yield from [None] * bool(start)
            _assemble(slots[start : start + step], weights[start : start + step], self.tiles)
        done = 0
        while (done := _factorise(first, rows, self.tiles, *self._scratch, done)) < first.size - 1:
            yield

    def solve(self, side: np.ndarray) -> np.ndarray:
        """The right side has a row for each node. The ground's result is 0."""
        place, first, rows, slots = self.pattern
        values = np.zeros((place.size, slots.shape[-1] * SIDE))
        values[place, : side.shape[1]] = side
        values[-1] = 0
        _substitute(first, rows, self.tiles, values.reshape(-1, SIDE))
        return values.take(place, axis=0)[:, : side.shape[1]]


@kernel
def _assemble(slots: np.ndarray, weights: np.ndarray, tiles: np.ndarray) -> None:
    count = weights.shape[1]
    for arc in range(len(slots)):
        for part in range(3):
            for column in range(count):
                for row in range(count):
                    slot, weight = slots[arc, part, row // SIDE, column // SIDE], weights[arc, column, row]
                    if slot >= 0:
                        tiles[slot, column % SIDE, row % SIDE] += -weight if part == 2 else weight


@kernel
def _factorise(
    first: np.ndarray, rows: np.ndarray, tiles: np.ndarray, column: np.ndarray, factors: np.ndarray,
    waiting: np.ndarray, behind: np.ndarray, cursor: np.ndarray, start: int,
) -> int:  # fmt: skip
    """Goes on from column `start` for a chunk of work, and gives the next column.

    Each finished column waits in a list at its next row. The diagonal ends up holding the pivots' inverses.
    """
    work = 0
    if not start:
        waiting[:] = -1
    for j in range(start, waiting.size):
        if work > CHUNK:
            return j
        for at in range(first[j], first[j + 1]):
            for half in (0, 8):
                store(column, rows[at] * TILE + half, load(tiles, at * TILE + half))
        k = waiting[j]
        while k >= 0:
            _subtract(rows, tiles, cursor[k], first[k + 1], column, factors)
            work += first[k + 1] - cursor[k]
            k, done = behind[k], k
            _requeue(first, rows, waiting, behind, cursor, done, cursor[done] + 1)
        top = first[j]
        for c in range(SIDE):
            least = LEAST_PIVOT * tiles[top, c, c]
            for at in range(top, first[j + 1]):
                for row in range(SIDE):
                    value = column[rows[at], c, row]
                    for q in range(c):
                        value -= tiles[at, q, row] * tiles[top, q, c]
                    tiles[at, c, row] = value
            inverse = (abs(tiles[top, c, c]) + least) ** -0.5 if least > 0 else 0.0
            for at in range(top, first[j + 1]):
                for row in range(SIDE):
                    tiles[at, c, row] *= inverse
            tiles[top, c, c] = inverse
        _requeue(first, rows, waiting, behind, cursor, j, top + 1)
    return waiting.size


@helper
def _requeue(
    first: np.ndarray, rows: np.ndarray, waiting: np.ndarray, behind: np.ndarray, cursor: np.ndarray, k: int, at: int
) -> None:
    if at < first[k + 1]:
        cursor[k], behind[k], waiting[rows[at]] = at, waiting[rows[at]], k


@helper
def _subtract(
    rows: np.ndarray, tiles: np.ndarray, start: int, stop: int, column: np.ndarray, factors: np.ndarray
) -> None:
    """Takes from the column each of these tiles, times the transpose of the first."""
    for q in range(SIDE):
        for c in range(SIDE):
            for lane in range(SIDE):
                factors[q * TILE + c * SIDE + lane] = tiles[start, q, c]
    for at in range(start, stop):
        target = rows[np.uint64(at)] * TILE
        left, right = load(column, target), load(column, target + 8)
        for q in range(SIDE):
            part = load_twice(tiles, at * TILE + q * SIDE)
            left, right = left - part * load(factors, q * TILE), right - part * load(factors, q * TILE + 8)
        store(column, target, left)
        store(column, target + 8, right)


@kernel
def _substitute(first: np.ndarray, rows: np.ndarray, tiles: np.ndarray, values: np.ndarray) -> None:
    for j in range(first.size - 1):
        top = first[j]
        for c in range(SIDE):
            for q in range(c):
                values[j, c] -= tiles[top, q, c] * values[j, q]
            values[j, c] *= tiles[top, c, c]
        a, b, d, e = values[j, 0], values[j, 1], values[j, 2], values[j, 3]
        for at in range(top + 1, first[j + 1]):
            tile, own = tiles[at], values[rows[at]]
            for row in range(SIDE):
                own[row] -= tile[0, row] * a + tile[1, row] * b + tile[2, row] * d + tile[3, row] * e
    for j in range(first.size - 2, -1, -1):
        top = first[j]
        for at in range(top + 1, first[j + 1]):
            tile, own = tiles[at], values[rows[at]]
            for c in range(SIDE):
                values[j, c] -= tile[c, 0] * own[0] + tile[c, 1] * own[1] + tile[c, 2] * own[2] + tile[c, 3] * own[3]
        for c in range(SIDE - 1, -1, -1):
            for q in range(c + 1, SIDE):
                values[j, c] -= tiles[top, c, q] * values[j, q]
            values[j, c] *= tiles[top, c, c]
