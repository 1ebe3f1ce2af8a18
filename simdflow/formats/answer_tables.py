"""Reads a table of answers back, for a problem that may have changed. Lines go by their names."""

from typing import Any

import numpy as np

from simdflow.arrays import matched
from simdflow.errors import InputError
from simdflow.formats import headers, sources
from simdflow.formats.names import as_text
from simdflow.formats.numbers import read_numbers
from simdflow.formats.sheet import Sheet, listed, quoted
from simdflow.frames import names_of
from simdflow.outcome import Outcome, Solved, Summary
from simdflow.problems import MaxFlow, MinCostFlow

ROLES = dict.fromkeys(("tail", "head", "row", "column", "node", "flow", "price"), "")
ENDS = {role: headers.ARC_ROLES[role] for role in ("tail", "head")}


def _table(source: Any) -> tuple[Sheet, dict[str, int]]:
    """Our own titles come first. Another program's table may name the ends in any of the usual ways."""
    kind, source = sources.sniffed(source)
    if kind == "xlsx":
        book = sources.Workbook(source)
        sheet = book.sheet(book.find("arcs"))
    else:
        sheet = sources.sheets_of(kind, source)[0]
    sheet = headers.with_header(sheet, ROLES | ENDS, {})
    ends = {role: found[0] for role, found in headers.matches(sheet.header or [], ENDS, {}).items()}
    return sheet, ends | {str(title).lower(): k for k, title in reversed(list(enumerate(sheet.header or [])))}


def _ids(cells: Any, labels: Any, count: int) -> np.ndarray:
    known = {as_text(name): k for k, name in enumerate(names_of(labels, count).tolist())}
    return np.array([known.get(as_text(cell), -1) for cell in listed(cells)], np.int64)


def _lines(sheet: Sheet, places: dict[str, int], problem: Any, orders: Any = None) -> np.ndarray:
    """Find each arc's line, or -1. Parallel arcs pair off as they are listed, or in the `orders` of lines and arcs."""
    nodes, arcs = problem.num_nodes, problem.num_arcs
    tail, head = (_ids(sheet.columns[places[end]], problem.labels, nodes) for end in ENDS)
    own = np.broadcast_to(problem.tail, arcs).astype(np.int64) * nodes + problem.head
    written = np.where(np.minimum(tail, head) < 0, -1, tail * nodes + head)
    if orders is None:
        return matched(written, own)
    line_order, arc_order = orders
    lines = np.empty(arcs, np.int64)
    lines[arc_order] = np.append(line_order, -1)[matched(written[line_order], own[arc_order])]
    return lines


def _by_cost(sheet: Sheet, places: dict[str, int], problem: Any) -> tuple[np.ndarray, np.ndarray] | None:
    """Sort the lines and the arcs by cost, so that parallel arcs get their own flows from a table in any order."""
    names = ("reduced_cost", "tail_price", "head_price")
    cost: Any = getattr(problem, "cost", None)
    if not (places.keys() >= set(names) and np.shape(cost) == (problem.num_arcs,)):
        return None
    reduced, at_tail, at_head = (one.values for one in read_numbers(sheet, [places[name] for name in names], "."))
    return np.argsort(reduced + at_tail - at_head, kind="stable"), np.argsort(cost, kind="stable")


def flow_in(source: Any, problem: MinCostFlow | MaxFlow) -> np.ndarray:
    """An arc with no line carries nothing."""
    sheet, places = _table(source)
    for missing in (title for title in (*ENDS, "flow") if title not in places):
        raise InputError(f"{sheet.name}: a table of flows needs the column {missing}")
    lines = _lines(sheet, places, problem)
    for row in np.setdiff1d(np.arange(len(sheet)), lines)[:1]:
        ends = (quoted(sheet.row(row)[places[end]]) for end in ENDS)
        raise sheet.error(row, "the problem has no arc, or no further arc, from {} to {}".format(*ends))
    return np.append(read_numbers(sheet, [places["flow"]], None)[0].values, 0)[lines]


def start_in(source: Any, problem: Any) -> Any:
    sheet, places = _table(source)
    if hasattr(problem, "tail"):
        sides = [(end, f"{end}_price", problem.labels, problem.num_nodes, 0, 1) for end in ENDS]
        sides, size = [*sides, ("node", "price", *sides[0][2:])], problem.num_nodes
    else:
        rows, columns = problem.table_shape
        sides = [
            ("row", "row_price", problem.row_labels, rows, 0, 1),
            ("column", "column_price", problem.col_labels, columns, rows, -1),
        ]
        size = rows + columns
    if not (sides := [side for side in sides if places.keys() >= set(side[:2])]):
        raise InputError(f"{sheet.name}: a start is a saved solution, or a table from --output or --prices")
    prices = np.full(size, np.nan)
    for name, price, labels, count, offset, sign in sides:
        ids, values = _ids(sheet.columns[places[name]], labels, count), read_numbers(sheet, [places[price]], ".")[0]
        prices[offset + ids[ids >= 0]] = sign * values.filled(np.nan)[ids >= 0]
    if not (hasattr(problem, "tail") and places.keys() >= {*ENDS, "flow"}):
        return prices
    lines = _lines(sheet, places, problem, _by_cost(sheet, places, problem))
    flow = np.append(read_numbers(sheet, [places["flow"]], ".")[0].values, 0)[lines]
    shipped = np.bincount(problem.tail, flow, size) - np.bincount(
        problem.head, flow * getattr(problem, "gain", 1), size
    )
    return Solved(problem, Outcome(prices=prices, flow=flow, supply=shipped, summary=Summary()))
