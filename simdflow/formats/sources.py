"""Tells what a source holds, by its content, and hands it to its reader."""

import numbers
import os
import re
import sys
from dataclasses import replace
from typing import Any

from simdflow.errors import InputError
from simdflow.formats import columnar, delimited, dimacs, files, graphs, headers, tntp
from simdflow.formats.names import as_text
from simdflow.formats.networks import Reading, network_of
from simdflow.formats.numbers import require_mark
from simdflow.formats.sheet import Sheet
from simdflow.formats.workbook import Workbook
from simdflow.problems.inputs import require
from simdflow.problems.labels import is_frame, is_series

BINARY = {b"PK\x03\x04": "xlsx", b"PAR1": "parquet"}
TABLES = ("csv", "xlsx", "parquet", "frame")
TAKERS = {"origin": ("tntp",), "sheet": ("xlsx",), "nodes": ("tntp", *TABLES)}  # the sources that each flag applies to
DIMACS_HEADER = re.compile(rb"(?:\A|[\r\n])\s*p[ \t]+[a-z]+[ \t]+[-+.\d]", re.IGNORECASE)


def sniffed(source: Any) -> tuple[str, Any]:
    """The format, and the source to read in place of this one."""
    if is_frame(source) or is_series(source):
        return "frame", source
    start, text, source = files.peeked(source)
    if not start:
        raise InputError(f"{files.name_of(source)}: the file holds no data")
    if start in BINARY:
        return BINARY[start], source
    if re.match(rb"(\s*~[^\r\n]*[\r\n])*\s*<[a-z ]+>", text, re.IGNORECASE):
        return "tntp", source
    if files.name_of(source).lower().removesuffix(".gz").endswith((".csv", ".tsv")):
        return "csv", source
    lines = [line for line in text.splitlines() if line.strip() and not re.match(rb"\s*[cC](\s|$)", line)]
    is_table = any(re.search(rb"[,;|]|^[^\t]{2}.*\t", line.strip()) for line in lines[:50])
    return "csv" if is_table and not DIMACS_HEADER.search(text) else "dimacs", source


def sheet_of(source: Any, title: str | None = None) -> Sheet:
    kind, source = sniffed(source)
    if title is not None and kind != "xlsx":
        raise InputError(f"--sheet: {files.name_of(source)} is no Excel workbook")
    return Workbook(source).sheet(title) if kind == "xlsx" else _plain_sheet(kind, source)


def _plain_sheet(kind: str, source: Any) -> Sheet:
    return columnar.read_parquet(source) if kind == "parquet" else delimited.read_sheet(source)


def read(source: Any, nodes: Any, columns: Any, decimal: Any, no_bound: Any, sheet: Any, origin: Any) -> Any:
    require_mark(decimal)
    is_marker = no_bound is None or isinstance(no_bound, numbers.Real) or str(no_bound) == "none"
    require(is_marker, "no_bound", no_bound, "a number, or 'none'")
    is_table = isinstance(nodes, str | os.PathLike) or hasattr(nodes, "read") or is_frame(nodes) or is_series(nodes)
    require(nodes is None or is_table, "nodes", type(nodes).__name__, "a path, an open file, a frame or a Series")
    reading = Reading(headers.checked_choices(columns), decimal, no_bound)
    is_graph = isinstance(source, getattr(sys.modules.get("networkx"), "Graph", ()))
    kind, source = ("graph", source) if is_graph else sniffed(source)
    given = {"nodes": nodes, "columns": columns, "decimal": decimal, "no-bound": no_bound, "sheet": sheet}
    for flag, value in (given | {"origin": origin}).items():
        if value is not None and kind not in TAKERS.get(flag, (*TABLES, "graph")):
            raise InputError(f"--{flag}: it does not apply to {kind} input")
    if kind == "dimacs":
        return dimacs.read_problem(source)
    if kind == "tntp":
        return tntp.read_network(source, nodes, origin)
    if kind == "graph":
        return graphs.network_of_graph(source, reading)
    return _network_of_tables(kind, source, nodes, sheet, reading)


def _network_of_tables(kind: str, source: Any, nodes: Any, title: str | None, reading: Reading) -> Any:
    node_sheet = None
    if kind == "xlsx":
        book = Workbook(source)
        of_nodes = book.find("nodes")
        arcs = book.sheet(title or book.find("arcs", "edges", "links"), besides=of_nodes)
        node_sheet = book.sheet(of_nodes) if nodes is None and of_nodes else None
    elif kind == "frame":
        require(is_frame(source), "source", type(source), "a frame of arcs")
        arcs = columnar.of_frame(source, "the frame of arcs")
    else:
        arcs = _plain_sheet(kind, source)
    node_kind = kind
    if nodes is not None:
        node_kind, nodes = sniffed(nodes)
        node_sheet = _node_sheet(node_kind, nodes, reading)
    is_typed = {kind, node_kind} <= {"frame", "parquet"}  # their names keep their types, unless they must meet text
    name_of = (lambda name: name) if is_typed else as_text
    return network_of(arcs, node_sheet, replace(reading, name_of=name_of))


def _node_sheet(kind: str, source: Any, reading: Reading) -> Sheet:
    if kind == "xlsx":
        book = Workbook(source)
        return book.sheet(book.find("nodes"))
    if kind != "frame":
        return _plain_sheet(kind, source)
    frame = source.to_frame(source.name or "supply") if is_series(source) else source
    found = headers.matches(list(frame.columns), headers.NODE_ROLES, reading.columns)
    has_text = any(dtype.kind not in "iuf" for dtype in frame.dtypes) and frame.index.dtype.kind == "i"
    return columnar.of_frame(frame, "the frame of nodes", has_index="node" not in found and not has_text)
