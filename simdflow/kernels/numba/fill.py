"""Where a sparse Cholesky factor has entries, and how they are stored.

Source: Liu, "The Role of Elimination Trees in Sparse Factorization". Row i of the factor has an entry in each column on
the tree's paths from i's earlier neighbours up to i.

Columns that follow each other in the tree, with nearly the same rows, are stored as one dense panel.
"""

from typing import NamedTuple

import numpy as np

from simdflow.kernels.numba.compiling import helper, kernel
from simdflow.kernels.numba.ordering import NONE, minimum_degree
from simdflow.size import memory

WIDTH = 32
"""The most columns in a panel. Wider ones leave more of the work to the slower loop within a panel."""
BYTES_AN_ENTRY = 48
"""Four times what an entry takes with its share of the indices, so that a factor fits a quarter of the memory."""


class Pattern(NamedTuple):
    """A panel holds its columns one after another. Each has all the panel's rows, which begin with its own columns."""

    place: np.ndarray
    """By node, its turn in the elimination. With blocks of `side` rows, its first row is `side` times that."""
    columns: np.ndarray
    """By panel, its first column; and last, the number of columns."""
    offsets: np.ndarray
    """By panel, its first entry; and last, the number of entries."""
    starts: np.ndarray
    heights: np.ndarray
    """By panel, where its rows begin in `rows`, and their number."""
    rows: np.ndarray
    panels: np.ndarray
    """By column."""

    @property
    def work(self) -> float:
        """About how many products one factorisation takes."""
        widths = np.diff(self.columns)
        return float(widths @ (self.heights - widths / 2) ** 2) / 2

    def slots(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Return where these entries are stored. Each must be in the pattern, and not above the diagonal."""
        rows, columns = np.broadcast_arrays(rows, columns)
        found = np.empty(rows.shape, np.int64)
        _find_slots(self, *(np.array(ids, np.int64).ravel() for ids in (rows, columns)), found.ravel())
        return found


class Tree(NamedTuple):
    """The elimination tree, by turn."""

    order: np.ndarray
    place: np.ndarray
    parent: np.ndarray
    counts: np.ndarray
    """The entries of each column, with its diagonal."""
    seen: np.ndarray


def pattern_of(first: np.ndarray, other: np.ndarray, most_work: float, side: int = 1) -> Pattern | None:
    """Plan the factor of a matrix with a block of `side` rows and columns for each node of this graph.

    Return None if it would take more than `most_work` products, or more than a quarter of the memory.
    """
    nodes = first.size - 1
    order = minimum_degree(first, other, most_work / side**3)
    if order is None:
        return None
    tree = Tree(order, *np.empty((4, nodes), np.int32))
    if not _count(first, other, tree, most_work / side**3, memory() / BYTES_AN_ENTRY / side**2):
        return None
    tree = _in_postorder(tree)

    # A run is the nodes whose columns share their rows.
    opens = np.empty(nodes, bool)
    _find_runs(tree, side, opens)
    bounds = np.append(np.flatnonzero(opens), nodes)
    lengths = np.diff(bounds)
    heights = lengths - 1 + tree.counts[bounds[1:] - 1]
    starts = np.cumsum(heights) - heights
    rows = np.empty(heights.sum(), np.int32)
    _list_rows(first, other, tree, np.cumsum(opens, dtype=np.int32) - 1, bounds, starts.copy(), rows)

    pieces = -(-lengths * side // WIDTH)
    run = np.repeat(np.arange(lengths.size), pieces)
    skipped = WIDTH * (np.arange(run.size) - (np.cumsum(pieces) - pieces)[run])
    columns = np.append(bounds[run] * side + skipped, nodes * side)
    heights, widths = heights[run] * side - skipped, np.diff(columns)
    return Pattern(
        place=tree.place,
        columns=columns,
        offsets=np.append(0, np.cumsum(widths * heights)),
        starts=starts[run] * side + skipped,
        heights=heights,
        rows=(rows[:, None] * side + np.arange(side, dtype=np.int32)).ravel().view(np.uint32),
        panels=np.repeat(np.arange(run.size, dtype=np.uint32), widths),
    )


def _in_postorder(tree: Tree) -> Tree:
    """Give each subtree a run of turns. The fill stays the same, and the columns that meet lie close in memory."""
    turns = np.empty_like(tree.order)
    _number_subtrees(tree.parent, np.ones(turns.size + 1, np.int32), np.empty(turns.size + 1, np.int32), turns)
    old = np.empty_like(turns)
    old[turns] = np.arange(turns.size)
    parent = np.append(turns, np.int32(NONE))[tree.parent[old]]
    return Tree(tree.order[old], turns[tree.place], parent, tree.counts[old], tree.seen)


@kernel
def _count(first: np.ndarray, other: np.ndarray, tree: Tree, most_work: float, most_entries: float) -> bool:
    """Find the tree and the columns' counts, unless they pass a limit."""
    order, place, parent, counts, seen = tree
    for row in range(order.size):
        place[np.uint32(order[row])] = row
    work = entries = 0
    for row in range(order.size):
        parent[row], counts[row], seen[row] = NONE, 1, row
        for end in range(np.uint64(first[order[row]]), np.uint64(first[order[row] + 1])):
            column = np.uint32(place[np.uint32(other[end])])
            while column < row and seen[column] != row:
                work, entries = work + counts[column], entries + 1
                counts[column] += 1
                seen[column] = row
                if parent[column] == NONE:
                    parent[column] = row
                column = np.uint32(parent[column])
        if work + row / 6 > most_work or entries + row > most_entries:
            return False
    return True


@kernel
def _number_subtrees(parent: np.ndarray, sizes: np.ndarray, free: np.ndarray, turns: np.ndarray) -> None:
    """The roots' parent, NONE, is the last entry of `sizes` and `free`."""
    for node in range(parent.size):
        sizes[parent[node]] += sizes[node]
    free[NONE] = parent.size
    for node in range(parent.size - 1, -1, -1):
        turns[node] = free[node] = free[parent[node]] - 1
        free[parent[node]] -= sizes[node]


@kernel
def _find_runs(tree: Tree, side: int, opens: np.ndarray) -> None:
    """Join a column to its parent's run while that stores few zeros. A panel's set-up costs more than a few zeros."""
    height = zeros = entries = 0
    for column in range(opens.size - 1, -1, -1):
        more = height + 1 - tree.counts[column]
        is_joined = tree.parent[column] == column + 1 and (zeros + more - entries / 8) * side**3 <= 8
        opens[column] = True
        if is_joined:
            opens[column + 1] = False
            height, zeros, entries = height + 1, zeros + more, entries + height + 1
        else:
            height, zeros, entries = tree.counts[column], 0, tree.counts[column]


@kernel
def _list_rows(
    first: np.ndarray, other: np.ndarray, tree: Tree, run_of: np.ndarray, bounds: np.ndarray, ends: np.ndarray,
    rows: np.ndarray,
) -> None:  # fmt: skip
    """Add each row to its own run and to those that it meets, so that each run's rows come out sorted."""
    order, place, parent, _, seen = tree
    for row in range(order.size):
        _add_row(ends, rows, seen, run_of[row], row)
        for end in range(np.uint64(first[order[row]]), np.uint64(first[order[row] + 1])):
            column = place[np.uint32(other[end])]
            while column < row and seen[np.uint32(run_of[np.uint32(column)])] != row:
                run = np.uint32(run_of[np.uint32(column)])
                _add_row(ends, rows, seen, run, row)
                column = parent[np.uint64(bounds[run + np.uint64(1)] - 1)]


@helper
def _add_row(ends: np.ndarray, rows: np.ndarray, seen: np.ndarray, run: int, row: int) -> None:
    rows[np.uint64(ends[run])], seen[run] = row, row
    ends[run] += 1


@kernel
def _find_slots(pattern: Pattern, rows: np.ndarray, columns: np.ndarray, found: np.ndarray) -> None:
    for k in range(found.size):
        panel = pattern.panels[columns[k]]
        start, height = pattern.starts[panel], pattern.heights[panel]
        low, high = 0, height
        while high - low > 1:
            middle = (low + high) >> 1
            low, high = (middle, high) if pattern.rows[np.uint64(start + middle)] <= rows[k] else (low, middle)
        found[k] = pattern.offsets[panel] + (columns[k] - pattern.columns[panel]) * height + low
