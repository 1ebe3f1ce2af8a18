"""Where the nodes lie, for a picture."""

import io
from typing import Any

import numpy as np

from simdflow.errors import InputError
from simdflow.formats import files, headers, sources
from simdflow.formats.names import as_text, numbered, refuse_repeats
from simdflow.formats.networks import PLACES
from simdflow.formats.numbers import read_numbers
from simdflow.formats.sheet import Sheet, quoted
from simdflow.problems import MaxFlow, MinCostFlow

ROLES = {"node": headers.NODE_ROLES["node"]} | PLACES


def positions_in(source: Any, problem: MinCostFlow | MaxFlow, decimal: str | None) -> np.ndarray:
    """Reads the nodes' positions from a table, or from TNTP's file of nodes, whose fields stand apart by blanks."""
    if not hasattr(problem, "tail"):
        raise InputError("--coordinates: only a network has nodes to place")
    if (name := files.name_of(source)).lower().removesuffix(".gz").endswith(".tntp"):
        lines = enumerate(io.StringIO(files.whole_text(source), newline=None), 1)
        rows = [(line, fields) for line, text in lines if (fields := text.replace(";", " ").strip(" \t~").split())]
        sheet = Sheet.of_rows(name, iter(rows[bool(rows) and not rows[0][1][0].isdigit() :]), header=list(ROLES))
    else:
        sheet = headers.with_header(sources.sheets_of(*sources.sniffed(source))[0], ROLES, {})
    places = headers.assigned(sheet, ROLES, {}, *ROLES)
    (ids,), names = numbered([(sheet, places["node"])])
    refuse_repeats(sheet, ids, names)
    points = np.stack([one.filled(np.nan) for one in read_numbers(sheet, [places["x"], places["y"]], decimal)], axis=1)
    known = {name: point for name, point in zip(names[ids], points, strict=True) if np.isfinite(point).all()}
    wanted = [
        as_text(name) for name in (range(problem.num_nodes) if problem.labels is None else problem.labels.tolist())
    ]
    for node in (node for node in wanted if node not in known):
        raise InputError(f"{name}: the node {quoted(node)} has no x and y")
    return np.array([known[node] for node in wanted])
