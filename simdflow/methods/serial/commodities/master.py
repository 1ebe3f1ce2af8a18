"""The simplex method on the paths of several commodities, with one key path for each demand.

Source: Dantzig and Van Slyke, "Generalized Upper Bounding Techniques".

A path serves one demand, and uses some rows, each of which has a capacity. Invariant: every demand is met, if need be
by its artificial path, and no row is over its capacity. The basis has each demand's key path, and one more path for
each full row. So the only matrix to invert has a row for each full row. Its column for a path holds the rows that the
path uses, less those of its key. The tolls on the full rows make each basic path cost as much as its key.
"""

from typing import NamedTuple

import numpy as np

from simdflow.kernels.numba.compiling import helper, routine, signed

NONE = -1
SIZE, PATHS, WORK, PIVOTS = range(4)
TINY = 1e-9  # The inverse's entries are ratios of small whole numbers, so a smaller one is rounding.

PATH = np.dtype(
    [
        ("start", "i8"),
        ("stop", "i8"),  # its rows are `entries[start:stop]`
        ("demand", "i8"),
        ("cost", "f8"),
        ("flow", "f8"),
        ("change", "f8"),  # for each unit that enters in this pivot
    ]
)
ROW = np.dtype([("slack", "f8"), ("toll", "f8"), ("load", "f8"), ("place", "i8")])


class Master(NamedTuple):
    """The first paths are the artificial ones, one for each demand. They use no row, and never enter again."""

    paths: np.ndarray
    entries: np.ndarray
    rows: np.ndarray
    keys: np.ndarray
    """By demand."""
    full_rows: np.ndarray
    others: np.ndarray
    """The basic paths that are no keys."""
    inverse: np.ndarray
    """It has a row for each of `full_rows`, and a column for each of `others`."""
    way: np.ndarray
    """By how much each of `others` falls, for each unit that enters."""
    moved: np.ndarray
    counts: np.ndarray
    """The number of full rows, the number of paths, the work done, and the pivots."""
    pricing: np.ndarray
    """What multiplies the real paths' costs, the cost of an artificial path, and 1 if those must stay empty."""


@helper
def tolled_cost(master: Master, path: int) -> float:
    own = master.paths[path]
    total = master.pricing[1] if path < master.keys.size else master.pricing[0] * own.cost
    for row in master.entries[own.start : own.stop]:
        total += master.rows[row].toll
    return total


@helper
def _add_rows(master: Master, path: int, sign: float, size: int) -> None:
    own, way = master.paths[path], master.way
    for row in master.entries[own.start : own.stop]:
        if master.rows[row].place != NONE:
            line = master.inverse[master.rows[row].place]
            for j in range(size):
                way[j] += sign * line[j]
            master.counts[WORK] += size


@helper
def _move(master: Master, count: int, path: int, change: float) -> int:
    """Add to a path's change, and to the load on its rows. It may be listed more than once."""
    own = master.paths[path]
    own.change += change
    master.moved[count] = path
    for row in master.entries[own.start : own.stop]:
        master.rows[row].load += change
    master.counts[WORK] += 16 * (2 + own.stop - own.start)
    return count + 1


@routine
def _direction(master: Master, path: int, row: int) -> int:
    """Work out what changes if this path enters, or else this row's slack. Return the number of paths that move."""
    size, count = master.counts[SIZE], 0
    for j in range(size):
        master.way[j] = master.inverse[master.rows[row].place, j] if path == NONE else 0.0
    if path != NONE:
        key = master.keys[master.paths[path].demand]
        _add_rows(master, path, 1.0, size)
        _add_rows(master, key, -1.0, size)
        count = _move(master, _move(master, count, path, 1.0), key, -1.0)
    for j in range(size):
        if abs(master.way[j]) < TINY:
            master.way[j] = 0
        else:
            count = _move(master, count, master.others[j], -master.way[j])
            count = _move(master, count, master.keys[master.paths[master.others[j]].demand], master.way[j])
    return count


@routine
def _ratio_test(master: Master, count: int) -> tuple[float, int, int]:
    """Return the longest step, and the path that then empties or the row that fills. A tie goes to the steepest."""
    step, steepest, leaving, filled = np.inf, 0.0, NONE, NONE
    for path in master.moved[:count]:
        own = master.paths[path]
        fall = abs(own.change) if path < master.keys.size and master.pricing[2] else -own.change
        if fall > TINY:
            ratio = 0.0 if own.change > 0 else own.flow / fall
            if ratio < step or (ratio == step and fall >= steepest):
                step, steepest, leaving, filled = ratio, fall, path, NONE
        for row in master.entries[own.start : own.stop]:
            limit = master.rows[row]
            if limit.load > TINY and limit.place == NONE:
                ratio = limit.slack / limit.load
                if ratio < step or (ratio == step and limit.load > steepest):
                    step, steepest, leaving, filled = ratio, limit.load, NONE, signed(row)
    return step, leaving, filled


@routine
def _advance(master: Master, count: int, step: float) -> None:
    """Take the step, and wipe the changes and the loads."""
    for path in master.moved[:count]:
        own = master.paths[path]
        own.flow, own.change = max(own.flow + step * own.change, 0.0), 0.0
        for row in master.entries[own.start : own.stop]:
            limit = master.rows[row]
            limit.slack, limit.load = max(limit.slack - step * limit.load, 0.0), 0.0


@helper
def _uses(master: Master, path: int, row: int) -> int:
    own, found = master.paths[path], 0
    for one in master.entries[own.start : own.stop]:
        found += one == row
    return found


@routine
def _add_row(master: Master, row: int, load: float) -> int:
    """Border the matrix with a row that has filled, and with its slack. Return the slack's column."""
    size, inverse = master.counts[SIZE], master.inverse
    for i in range(size):
        inverse[i, size] = inverse[size, i] = 0
    for j in range(size):
        path = master.others[j]
        entry = _uses(master, path, row) - _uses(master, master.keys[master.paths[path].demand], row)
        for i in range(size if entry else 0):
            inverse[i, size] -= entry * inverse[i, j]
        master.counts[WORK] += 64 + 8 * size * abs(entry)
    inverse[size, size], master.way[size], master.others[size] = 1, load, NONE
    master.full_rows[size], master.rows[row].place, master.rows[row].slack = row, size, 0
    master.counts[SIZE] += 1
    return size


@routine
def _column_of(master: Master, path: int, change: float) -> int:
    """Find a leaving path's column. A key first trades places with another path of its demand, if there is one."""
    size, demand, inverse = master.counts[SIZE], master.paths[path].demand, master.inverse
    column = NONE
    for j in range(size):
        if master.others[j] == path:
            return j
    for j in range(size):
        if master.paths[master.others[j]].demand == demand:
            column = j if column == NONE else column
            for i in range(size):
                inverse[i, column] = -inverse[i, j] + (inverse[i, column] if j != column else 0.0)
            master.counts[WORK] += 8 * size
    if column != NONE:
        master.keys[demand], master.others[column], master.way[column] = master.others[column], path, -change
    return column


@routine
def _replace_column(master: Master, column: int, reduced_cost: float) -> None:
    size, way = master.counts[SIZE], master.way
    for i in range(size):
        line = master.inverse[i]
        entry = line[column] / way[column] if abs(line[column]) > TINY**1.3 else 0.0
        if entry:
            for j in range(size):
                line[j] -= entry * way[j]
            master.rows[master.full_rows[i]].toll -= reduced_cost * entry
            master.counts[WORK] += size
        line[column] = entry
    master.counts[WORK] += 8 * size


@routine
def _drop_row(master: Master, row: int, column: int) -> None:
    """Take out a row that is no longer full, with the column of its slack. The last of each takes its place."""
    master.counts[SIZE] -= 1
    last, place, inverse = master.counts[SIZE], master.rows[row].place, master.inverse
    for j in range(last + 1):
        inverse[place, j] = inverse[last, j]
    for i in range(last):
        inverse[i, column] = inverse[i, last]
    master.full_rows[place], master.others[column] = master.full_rows[last], master.others[last]
    master.rows[master.full_rows[place]].place = place
    master.rows[row].place, master.rows[row].toll = NONE, 0


@routine
def pivot(master: Master, path: int, row: int, reduced_cost: float) -> None:
    """Bring a path into the basis, or if that is NONE, the slack of a full row. There must be room for one more row."""
    count = _direction(master, path, row)
    step, leaving, filled = _ratio_test(master, count)
    rate = master.rows[filled].load if leaving == NONE else master.paths[leaving].change
    _advance(master, count, step if step < np.inf else 0.0)
    master.counts[PIVOTS] += 1
    if step == np.inf:  # Only rounding can hide every limit.
        return
    column = _add_row(master, filled, rate) if leaving == NONE else _column_of(master, leaving, rate)
    if leaving != NONE:
        master.paths[leaving].flow = 0
    if column == NONE:
        master.keys[master.paths[leaving].demand] = path
        return
    _replace_column(master, column, reduced_cost)
    master.others[column] = path
    if path == NONE:
        _drop_row(master, row, column)


@routine
def refresh(master: Master, amounts: np.ndarray, capacities: np.ndarray) -> None:
    """Work out the flows, the slacks and the tolls afresh, so that no rounding builds up."""
    size, paths, rows, way = master.counts[SIZE], master.paths, master.rows, master.way
    for turn in range(2):
        for row in range(rows.size):
            rows[row].slack = capacities[row]
        for demand in range(amounts.size):
            paths[master.keys[demand]].flow = amounts[demand]
        for j in range(size):
            paths[master.keys[paths[master.others[j]].demand]].flow -= paths[master.others[j]].flow
        for basic in (master.keys, master.others[:size]):
            for path in basic:
                for row in master.entries[paths[path].start : paths[path].stop]:
                    rows[row].slack -= paths[path].flow
                paths[path].flow = max(paths[path].flow, 0.0)
        for j in range(size):
            path = master.others[j]
            way[j] = tolled_cost(master, path) - tolled_cost(master, master.keys[paths[path].demand])
        for i in range(size):
            limit, line = rows[master.full_rows[i]], master.inverse[i]
            for j in range(size):
                limit.toll -= line[j] * way[j]
            for j in range(size if limit.slack and not turn else 0):
                paths[master.others[j]].flow += line[j] * limit.slack
    for row in range(rows.size):
        rows[row].slack = max(rows[row].slack, 0.0) if rows[row].place == NONE else 0.0
    master.counts[WORK] += 24 * size * size + 16 * rows.size + 256 * amounts.size
