"""Tells what a source holds, by its content, and hands it to its reader."""

import numbers
import os
import re
import sys
from dataclasses import replace
from typing import Any

from simdflow.errors import InputError
from simdflow.formats import (
    axes,
    columnar,
    delimited,
    dimacs,
    files,
    graphs,
    headers,
    plans,
    programs,
    roads,
    tntp,
    unused,
)
from simdflow.formats.names import as_text
from simdflow.formats.networks import AMOUNTS, max_flow_of, network_of
from simdflow.formats.numbers import require_mark
from simdflow.formats.reading import Account, Reading
from simdflow.formats.sheet import Sheet
from simdflow.formats.workbook import Workbook
from simdflow.kernels.rules import same
from simdflow.problems.inputs import require
from simdflow.problems.labels import is_frame, is_series

BINARY = {b"PK\x03\x04": "xlsx", b"PAR1": "parquet"}
TABLES = ("csv", "xlsx", "parquet", "frame")
# The sources that each flag applies to.
TAKERS = dict.fromkeys(("origin", "toll-factor", "distance-factor"), ("tntp",)) | {
    "sheet": ("xlsx",),
    "nodes": ("tntp", *TABLES),
}
OF_ARCS = ("arcs", "edges", "links", "link", "routes", "lanes")
OF_TRIPS = ("trips", "od", "odmatrix")
DIMACS_HEADER = re.compile(r"(?:\A|\n)\s*p[ \t]+[a-z]+[ \t]+[-+.\d]", re.IGNORECASE)


def sniffed(source: Any) -> tuple[str, Any]:
    """The format, and the source to read in place of this one."""
    if is_frame(source) or is_series(source):
        return "frame", source
    start, text, source = files.peeked(source)
    if start in BINARY:
        return BINARY[start], source
    if re.match(r"\s*%%MatrixMarket", text, re.IGNORECASE):
        return "Matrix Market", source
    if re.match(r"(\s*~.*\n)*\s*<[a-z ]+>", text, re.IGNORECASE):
        return "tntp", source
    name = files.name_of(source).lower().removesuffix(".gz")
    if name.endswith((".csv", ".tsv")):
        return "csv", source
    if name.endswith(".mps") or re.search(r"^NAME\b.*\n(?:.*\n){0,4}ROWS\s*$", text, re.MULTILINE):
        return "MPS", source
    if name.endswith(".lp"):
        return "LP", source
    lines = [line for line in text.split("\n") if line.strip() and not re.match(r"\s*[cC](\s|$)", line)]
    is_table = any(re.search(r"[,;|]|^[^\t]{2}.*\t", line.strip()) for line in lines[:50])
    return "csv" if is_table and not DIMACS_HEADER.search(text) else "dimacs", source


def sheets_of(
    kind: str, source: Any, title: str | None = None, *sides: tuple[str, ...], reading: Reading | None = None
) -> list[Any]:
    """The table; and for each side, a workbook's sheet that has one of those titles, or None."""
    if title is not None and kind != "xlsx":
        raise InputError(f"--sheet: {files.name_of(source)} is no Excel workbook")
    if kind != "xlsx":
        return [_plain_sheet(kind, source), *[None] * len(sides)]
    book = Workbook(source)
    others = [book.find(*titles) if len(book.pages) > 1 else None for titles in sides]
    own = book.title(title, besides=[*others, *_ignored_sheets(book, reading or Reading())])
    if reading is not None:
        unused.account_for_sheets(book, [own, *others], reading, is_settled=title is not None)
    return [book.sheet(own), *(other and book.sheet(other) for other in others)]


def _ignored_sheets(book: Workbook, reading: Reading) -> list[str]:
    return [list(book.pages)[k] for k in headers.ignored(list(book.pages), reading.columns)]


def _plain_sheet(kind: str, source: Any) -> Sheet:
    return columnar.read_parquet(source) if kind == "parquet" else delimited.read_sheet(source)


def read(
    source: Any,
    nodes: Any,
    columns: Any,
    decimal: Any,
    no_bound: Any,
    sheet: Any,
    origin: Any,
    toll_factor: Any = None,
    distance_factor: Any = None,
    terminals: Any = None,
    account: Account | None = None,
) -> Any:
    require_mark(decimal)
    is_marker = no_bound is None or isinstance(no_bound, numbers.Real) or str(no_bound) == "none"
    require(is_marker, "no_bound", no_bound, "a number, or 'none'")
    tables = [] if nodes is None else list(nodes) if isinstance(nodes, list | tuple) else [nodes]
    for one in tables:
        is_table = isinstance(one, str | os.PathLike) or hasattr(one, "read") or is_frame(one) or is_series(one)
        require(is_table, "nodes", type(one).__name__, "a path, an open file, a frame or a Series, or a list of them")
    reading = Reading(
        headers.checked_choices(columns), decimal, no_bound, terminals=terminals, account=account or Account()
    )
    is_graph = isinstance(source, getattr(sys.modules.get("networkx"), "Graph", ()))
    kind, source = ("graph", source) if is_graph else sniffed(source)
    if kind == "Matrix Market":
        raise InputError(f"{files.name_of(source)}: it holds a matrix, which assign, transport and balance take")
    given = {
        "nodes": nodes,
        "columns": columns,
        "decimal": decimal,
        "no-bound": no_bound,
        "sheet": sheet,
        "source": terminals,
    }
    for flag, value in (
        given | {"origin": origin, "toll-factor": toll_factor, "distance-factor": distance_factor}
    ).items():
        if value is not None and kind not in TAKERS.get(flag, (*TABLES, "graph")):
            raise InputError(f"--{flag}: it does not apply to {kind} input")
    if kind in ("MPS", "LP"):
        return programs.read_network(source, kind)
    if kind == "dimacs":
        return dimacs.read_problem(source)
    if kind == "tntp":
        require(len(tables) < 2, "trips", len(tables), "one file")
        return tntp.read_network(
            source, tables[0] if tables else None, origin, {"toll": toll_factor, "distance": distance_factor}
        )
    if kind == "graph":
        return graphs.network_of_graph(source, reading)
    return _network_of_tables(kind, source, tables, sheet, reading)


def _network_of_tables(kind: str, source: Any, nodes: list[Any], title: str | None, reading: Reading) -> Any:
    node_sheets, kinds = [], {kind}
    if kind == "xlsx":
        book = Workbook(source)
        trips = book.find(*OF_TRIPS) if len(book.pages) > 1 else None
        of_nodes = [*_of_nodes(book, reading), *[trips] * bool(trips)]
        named = title or book.find(*OF_ARCS)
        own = book.title(named, besides=[*of_nodes, *_ignored_sheets(book, reading)])
        arcs, node_sheets = book.sheet(own), [] if nodes else [book.sheet(one) for one in of_nodes if one != own]
        used = [own, *([] if nodes else of_nodes)]
        unused.account_for_sheets(book, used, reading, is_settled=title is not None or bool(nodes))
    elif kind == "frame":
        arcs = columnar.of_frame(_frame_of_arcs(source, reading), "the frame of arcs")
    else:
        arcs = _plain_sheet(kind, source)
    for node_kind, table in map(sniffed, nodes):
        kinds.add(node_kind)
        node_sheets += _node_sheets(node_kind, table, reading)
    is_typed = kinds <= {"frame", "parquet"}  # their names keep their types, unless they must meet text
    reading = replace(reading, name_of=same if is_typed else as_text)
    if reading.terminals:
        return max_flow_of(arcs, reading, *reading.terminals)
    if (trips_table := roads.trips_among(arcs, node_sheets, reading)) is not None:
        return roads.roads_of(arcs, trips_table, [one for one in node_sheets if one is not trips_table], reading)
    if plans.is_plan(arcs, node_sheets, reading):
        return plans.plan_of(arcs, node_sheets, reading)
    return network_of(arcs, node_sheets, reading)


def _frame_of_arcs(source: Any, reading: Reading) -> Any:
    """An index of two levels may hold the ends, and a Series on one holds the costs."""
    has_ends = source.index.nlevels == 2
    require(is_frame(source) or has_ends, "source", type(source), "a frame of arcs")
    frame = source if is_frame(source) else source.to_frame(source.name or "cost")
    found = headers.matches([*frame.index.names, *frame.columns], headers.ARC_ROLES, reading.columns)
    return frame.rename_axis(["tail", "head"]) if has_ends and not found.keys() & {"tail", "head"} else frame


def _of_nodes(book: Workbook, reading: Reading) -> list[str]:
    """The sheet named Nodes, and each other one that has a column of amounts, capacities or costs but no arcs."""

    def holds_amounts(title: str) -> bool:
        rows = [row for row in book.top(title, headers.MOST_TITLE_ROWS) if sum(cell != "" for cell in row) > 1]
        found = [headers.matches(row, headers.ROLES | headers.PLAN_NODE_ROLES, reading.columns) for row in rows]
        has_terms = any(roles.keys() & {*headers.NODE_TERMS, *headers.STOCK_ROLES} for roles in found)
        has_terms |= any(roles.keys() & headers.LAYER_ROLES and roles.keys() & headers.AXIS_ROLES for roles in found)
        has_terms |= "demand" in headers.key_of(title) and any(map(axes.period_columns, rows[:1]))
        has_terms &= not unused.is_harmless_sheet(title)
        has_amounts = has_terms or any(roles.keys() & set(AMOUNTS) for roles in found)
        return has_amounts and not any({"tail", "head"} <= roles.keys() for roles in found)

    named = {book.find(title) for title in ("nodes", "node", "supply", "supplies", "demand", "demands")}
    others = (*_ignored_sheets(book, reading), book.find(*OF_TRIPS), book.find(*OF_ARCS))
    titles = [title for title in book.pages if title not in others]
    return [title for title in titles if title in named or (len(book.pages) > 1 and holds_amounts(title))]


def _node_sheets(kind: str, source: Any, reading: Reading) -> list[Sheet]:
    if kind == "xlsx":
        book = Workbook(source)
        titles = _of_nodes(book, reading) or [book.title(book.find(*OF_TRIPS), _ignored_sheets(book, reading))]
        unused.account_for_sheets(
            book, [*titles, book.find(*OF_ARCS)], reading, is_settled=book.find(*OF_ARCS) is not None
        )
        return [book.sheet(title) for title in titles]
    if kind != "frame":
        return [_plain_sheet(kind, source)]
    frame = source.to_frame(source.name or "supply") if is_series(source) else source
    found = headers.matches(list(frame.columns), headers.NODE_ROLES, reading.columns)
    if headers.matches(list(frame.columns), headers.TRIP_ROLES, reading.columns).keys() >= {"origin", "destination"}:
        return [columnar.of_frame(frame, "the frame of trips")]
    has_text = any(dtype.kind not in "iuf" for dtype in frame.dtypes) and frame.index.dtype.kind == "i"
    if "node" not in found and frame.index.nlevels > 1:  # each node is named by a tuple
        frame = frame.set_axis(frame.index.to_flat_index())
    return [columnar.of_frame(frame, "the frame of nodes", has_index="node" not in found and not has_text)]
