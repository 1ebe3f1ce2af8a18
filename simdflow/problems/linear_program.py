"""Recognises a linear program that is a network, with or without gains, and restates its answers.

Each row is a node, and each column an arc. So a column has at most two entries, and the rows can be scaled so that each
pair has opposite signs. A column with fewer entries has an end at one more node, which ships freely.
"""

import bisect
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from simdflow.errors import InputError
from simdflow.problems.base import problem_kind
from simdflow.problems.fields import declare
from simdflow.problems.inputs import Between
from simdflow.problems.min_cost_flow import MinCostFlow
from simdflow.records import assemble

ROUNDING = 1e-14  # A gain this near 1 comes from rounding the rows' scales.
WIDEST_SCALES = 1e6  # Rows are not scaled further apart, since tolerances would then mean too little for some.


class CrossedBounds(InputError):
    """A row or a variable has a lower limit over its upper one, so the program is infeasible."""


@dataclass(frozen=True, eq=False)
class Program:
    """Minimise ``cost @ x + offset``, with ``low <= matrix @ x <= high`` and ``lower <= x <= upper``."""

    cost: np.ndarray
    matrix: Any
    low: np.ndarray
    high: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    is_integer: np.ndarray
    offset: float = 0
    sense: int = 1
    """-1 if the objective is maximised."""
    row_names: Any = None
    column_names: Any = None

    def name(self, kind: str, index: int) -> str:
        names = self.row_names if kind == "row" else self.column_names
        return f"{kind} {index}" if names is None else f"{kind} {names[index]!r}"


class Values(NamedTuple):
    """An optimum in the program's own terms. The duals are slopes of its objective."""

    objective: float
    x: np.ndarray
    reduced_costs: np.ndarray
    activities: np.ndarray
    duals: np.ndarray


class _Ends(NamedTuple):
    """By column, its first and last row and its entries there. An end that it lacks is at the last node."""

    rows: np.ndarray
    entries: np.ndarray


@dataclass(frozen=True, eq=False)
class Recognised:
    """A linear program, and how its rows and columns stand to a network's nodes and arcs."""

    program: Program
    row_scales: np.ndarray
    """A node ships its row's activity times this."""
    column_scales: np.ndarray
    """An arc carries its variable times this."""
    bounding: np.ndarray
    """For a variable's lower and upper bound, the row with one entry that gives it, or -1."""

    def values(self, flow: np.ndarray, prices: np.ndarray) -> Values:
        program = self.program
        x = flow[: self.column_scales.size] / self.column_scales
        duals = prices[: self.row_scales.size] * self.row_scales
        reduced = program.sense * program.cost - duals @ program.matrix
        rows = np.where(reduced > 0, *self.bounding)
        columns = np.flatnonzero(rows >= 0)
        duals[rows[columns]] = reduced[columns] / program.matrix.sum(axis=1)[rows[columns]]
        reduced[columns] = 0
        objective = float(program.cost @ x + program.offset)
        return Values(
            objective, x + 0.0, program.sense * reduced + 0.0, program.matrix @ x, program.sense * duals + 0.0
        )


@problem_kind
class NetworkProgram(MinCostFlow):
    """The network of a linear program that was read from a file. Its solution's `objective` is the program's own."""

    program: Recognised = declare("setting", default=None)
    is_textbook_flow = False

    def as_network(self) -> MinCostFlow:
        """Return the network alone, whose cost is minimised."""
        return assemble(MinCostFlow, {name: getattr(self, name) for name in MinCostFlow.FIELDS})

    def replace(self, **changes: Any) -> Any:
        """Return the network with some data changed. That is no longer this program, so it is a `MinCostFlow`."""
        return self.as_network().replace(**changes)


def recognise(program: Program) -> tuple[MinCostFlow, Recognised]:
    """Return the network, and the means to read its optimum. Any other program is an `InputError`."""
    from scipy import sparse  # On first use, since each run of the command imports this module.

    matrix = sparse.csc_array(program.matrix, dtype=float, copy=True)
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    program = replace(program, matrix=matrix)
    is_node, lower, upper, bounding = _take_bounds(program)
    ends = _ends_of(program, is_node)
    scales, is_pure = _row_scales(program, ends)
    entries = np.append(scales, 0)[ends.rows] * ends.entries
    is_turned = entries[0] < 0
    (tail, head), (leaving, arriving) = (np.where(is_turned, pair[::-1], pair) for pair in (ends.rows, entries))
    size = np.where(leaving != 0, leaving, np.where(arriving != 0, -arriving, 1))
    gain = 1 if is_pure else np.where(arriving != 0, -arriving / size, 1)
    low, high = np.sort(np.where(is_node, [program.low, program.high], 0) * scales, axis=0)
    lower, upper = lower * size, upper * size
    _require_whole_optimum(program, is_pure, size, np.r_[low, high, lower, upper])

    if (ends.rows == scales.size).any() or not scales.size:
        low, high = np.append(low, -np.inf), np.append(high, np.inf)
    arcs = {"tail": tail, "head": head, "cost": program.sense * program.cost / size, "lower": lower, "upper": upper}
    if program.offset:  # A loop that must carry one unit pays it.
        loop = 0, 0, program.sense * program.offset, 1, 1
        arcs = {name: np.append(values, one) for (name, values), one in zip(arcs.items(), loop, strict=True)}
        gain = gain if is_pure else np.append(gain, 1)
    labels = None if program.row_names is None else np.array([*program.row_names, "(outside)"], object)[: low.size]
    given: dict[str, Any] = arcs | {"supply": low if np.array_equal(low, high) else Between(low, high)}
    return MinCostFlow(**given, gain=gain, labels=labels), Recognised(program, scales * is_node, size, bounding)


def _take_bounds(program: Program) -> tuple[np.ndarray, ...]:
    """Turn into bounds the rows with one entry, in columns that have too many. Mark the rows that remain as nodes."""
    cells = program.matrix.tocoo()
    is_node = (program.low > -np.inf) | (program.high < np.inf)
    is_alone = np.bincount(cells.row, minlength=is_node.size)[cells.row] == 1
    is_crowded = np.bincount(cells.col, is_node[cells.row], program.cost.size)[cells.col] > 2
    rows, columns, entries = (part[is_alone & is_crowded] for part in (cells.row, cells.col, cells.data))
    is_node[rows] = False
    limits = np.sort(np.array([program.low[rows], program.high[rows]]) / entries, axis=0)
    bounds, bounding = np.array([program.lower, program.upper], float), np.full((2, program.cost.size), -1)
    for side, tighter in enumerate((np.maximum, np.minimum)):
        tighter.at(bounds[side], columns, limits[side])
        is_tight = bounds[side, columns] == limits[side]
        bounding[side, columns[is_tight]] = rows[is_tight]
    lower, upper = np.where(program.is_integer, [np.ceil(bounds[0]), np.floor(bounds[1])], bounds)
    for kind, (least, most) in (("row", (program.low, program.high)), ("column", (lower, upper))):
        for k in np.flatnonzero((least > most) | (least == np.inf) | (most == -np.inf))[:1]:
            raise CrossedBounds(f"{program.name(kind, k)} must be at least {least[k]:g} and at most {most[k]:g}")
    return is_node, lower, upper, bounding


def _ends_of(program: Program, is_node: np.ndarray) -> _Ends:
    from scipy import sparse

    matrix = (
        sparse.csc_array(sparse.diags_array(1.0 * is_node, shape=(is_node.size,) * 2) @ program.matrix)
        if not is_node.all()
        else program.matrix
    )
    matrix.eliminate_zeros()
    counts = np.diff(matrix.indptr)
    for column in np.flatnonzero(counts > 2)[:1]:
        cause = f"{program.name('column', column)} is in {counts[column]} constraints, and an arc has only two ends"
        raise InputError(f"this linear program is no network: {cause}")
    places = np.where(counts > [[0], [1]], matrix.indptr[:-1] + np.array([[0], [1]]), -1)
    return _Ends(np.append(matrix.indices, is_node.size)[places], np.append(matrix.data, 0)[places])


def _row_scales(program: Program, ends: _Ends) -> tuple[np.ndarray, bool]:
    """Return scales that make each column's entries differ in sign, and whether they then cancel too."""
    columns = np.flatnonzero(ends.entries[1])
    rows, ratios = ends.rows[:, columns], -ends.entries[0, columns] / ends.entries[1, columns]

    def clashes(count: int) -> bool:
        signs = _along_forest(program.low.size, rows[:, :count], ratios[:count])[0]
        return bool((signs[rows[0, :count]] * signs[rows[1, :count]] * ratios[:count] < 0).any())

    signs, sizes = _along_forest(program.low.size, rows, ratios)
    if (signs[rows[0]] * signs[rows[1]] * ratios < 0).any():
        first = columns[bisect.bisect(range(1, columns.size + 1), False, key=clashes)]
        cause = f"no choice of the rows' signs makes {program.name('column', first)} leave one row and enter another"
        raise InputError(f"this linear program is no network: with the columns before it, {cause}")
    with np.errstate(all="ignore"):
        is_level = abs(sizes[rows[0]] * abs(ratios) / sizes[rows[1]] - 1) <= ROUNDING
    is_pure = bool(is_level.all() and sizes.max(initial=1) <= WIDEST_SCALES * sizes.min(initial=1))
    return signs * sizes if is_pure else signs, is_pure


def _along_forest(nodes: int, rows: np.ndarray, ratios: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return signs and sizes by node, such that a spanning forest's second ends have these ratios to the first."""
    from scipy import sparse
    from scipy.sparse import csgraph

    graph = sparse.csr_array((np.ones(ratios.size, bool), tuple(rows)), (nodes + 1, nodes + 1))
    roots = np.unique(csgraph.connected_components(graph, directed=False)[1], return_index=True)[1]
    graph += sparse.csr_array((np.ones(roots.size, bool), (np.full(roots.size, nodes), roots)), graph.shape)
    parent = csgraph.breadth_first_order(graph, nodes, directed=False)[1]
    parent[nodes] = nodes
    factor = np.ones(nodes + 1)
    for near, far, ratio in ((*rows, ratios), (*rows[::-1], 1 / ratios)):
        is_tree = parent[far] == near
        factor[far[is_tree]] = ratio[is_tree]
    signs, sizes = np.sign(factor), abs(factor)
    with np.errstate(all="ignore"):
        while (parent != nodes).any():  # Each round doubles the length of the paths that are multiplied up.
            signs, sizes, parent = signs * signs[parent], sizes * sizes[parent], parent[parent]
    return signs[:-1], sizes[:-1]


def _require_whole_optimum(program: Program, is_pure: bool, size: np.ndarray, amounts: np.ndarray) -> None:
    """A network with no gains and whole amounts has a whole optimum."""
    has_whole_flows = is_pure and np.array_equal(np.rint(amounts), amounts)
    for column in np.flatnonzero(program.is_integer & ((np.rint(1 / size) * size != 1) | (not has_whole_flows)))[:1]:
        cause = "only a network with no gains and with whole limits is sure to have a whole optimum"
        raise InputError(f"{program.name('column', column)} must be an integer, but {cause}")
