"""Reads DIMACS `min`, `max` and `asn` problem files. docs/files.md describes what is accepted."""

import re
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

from simdflow.errors import InputError
from simdflow.formats.files import name_of
from simdflow.formats.lines import Lines, lines_of
from simdflow.problems import Assignment, MaxFlow, MinCostFlow
from simdflow.size import too_large

KINDS = {
    "min": {"a": ("tail", "head", "lower", "upper", "cost"), "n": ("node", "supply")},
    "max": {"a": ("tail", "head", "capacity"), "n": ("node", "role")},
    "asn": {"a": ("tail", "head", "cost"), "n": ("node",)},
}
ROLES = {"s": 1, "t": -1}
IDS = ("tail", "head", "node")
END_OF_INSTANCE = re.compile(rb"c EOI\s*[\r\n]")  # what follows this comment updates the problem


def read_problem(source: Any) -> MinCostFlow | MaxFlow | Assignment:
    reader = _Reader(name_of(source))
    with np.errstate(invalid="ignore"):
        for lines in lines_of(source):
            reader.take(lines)
    return reader.problem()


class _Reader:
    def __init__(self, name: str) -> None:
        self.name = name
        self.size: tuple[int, int] | None = None
        self.kind = "min"
        self.columns: dict[str, list[np.ndarray]] = {
            field: [] for kind in KINDS.values() for fields in kind.values() for field in fields
        }
        self.numbers: dict[str, list[np.ndarray]] = {"a": [], "n": []}
        """The numbers of the lines of each letter, where an error may need them later."""
        self.line_with_id: dict[int, float] = {}
        self.line_with_long_integer: dict[str, int] = {}
        self.arcs, self.last_line, self.ended = 0, 0, False

    def take(self, lines: Lines) -> None:
        """Keeps the piece's numbers, or raises the error of its first bad line."""
        ending = END_OF_INSTANCE.search(lines.text) if b"c EOI" in lines.text else None
        if lines.letter.size:
            updates = lines.offset >= (0 if self.ended else ending.start() if ending else len(lines.text))
            header = self._header(lines) if self.size is None else -1
            if faults := sorted(self._faults(lines, header, updates), key=lambda fault: fault[0]):
                row, cause = faults[0]
                if updates.any() and not updates[row]:
                    cause += f"; and from line {lines.number[updates.argmax()]} on come updates, which are not read"
                raise lines.error(row, cause)
            self.last_line = int(lines.number[-1])
        self.ended |= ending is not None

    def _header(self, lines: Lines) -> int:
        words = lines.words(0)
        if words[:1] not in (["p"], ["P"]):
            raise lines.error(0, f"expected the DIMACS header 'p min NODES ARCS', not {lines.quoted(0)}")
        self.kind = words[1].lower() if len(words) > 1 else "min"
        if self.kind not in KINDS:
            raise lines.error(0, f"this is a {words[1][:20]!a} problem, and only min, max and asn problems can be read")
        if len(words) != 4 or not all(word.isascii() and word.isdigit() for word in words[2:]):
            raise lines.error(0, f"expected 'p {self.kind} NODES ARCS' with two whole numbers, not {lines.quoted(0)}")
        self.size = int(words[2]), int(words[3])
        if cause := too_large(*self.size):
            raise lines.error(0, f"the header's {cause}")
        return 0

    def _faults(self, lines: Lines, header: int, updates: np.ndarray) -> Iterator[tuple[int, str]]:
        """The first row with each kind of fault."""
        for row in np.flatnonzero(updates)[:1]:
            yield row, f"{lines.quoted(row)} is not understood: it updates the problem that ended at 'c EOI'"
        unknown = np.flatnonzero((lines.letter != ord("a")) & (lines.letter != ord("n")))
        for row in unknown[unknown != header][:1]:
            again = lines.letter[row] == ord("p")
            yield (
                row,
                "a second header" if again else f"{lines.quoted(row)} is not understood: lines start with c, p, n or a",
            )
        for letter, fields in KINDS[self.kind].items():
            rows = lines.rows(letter)
            for row in rows[lines.count[rows] != len(fields)][:1]:
                form = f"{letter} {' '.join(fields).upper()}"
                yield row, f"expected {len(fields)} fields, '{form}', but {lines.quoted(row)} has {lines.count[row]}"
            if rows.size:
                yield from self._keep(lines, letter, rows)

    def _keep(self, lines: Lines, letter: str, rows: np.ndarray) -> Iterator[tuple[int, str]]:
        nodes = self.size[0] if self.size else 0
        columns = {field: lines.column(k, rows) for k, field in enumerate(KINDS[self.kind][letter])}
        first_lines = self.line_with_id
        complete = lines.count[rows] == len(columns)

        def first(bad: np.ndarray, k: int, cause: str) -> Iterator[tuple[int, str]]:
            for row in rows[bad & complete][:1] if bad.any() else ():
                yield row, f"{KINDS[self.kind][letter][k]} {' '.join(lines.words(row)[k + 1 : k + 2])[:40]!a} {cause}"

        if "role" in columns:
            columns["role"] = np.array([ROLES.get(lines.words(row)[-1].lower(), 0) for row in rows.tolist()])
            yield from first(columns["role"] == 0, 1, "is neither s, for a source, nor t, for a sink")
        if "capacity" in columns:
            yield from first(columns["capacity"] < 0, 2, "is negative")
        for k, (field, values) in enumerate(columns.items()):
            if values.dtype.kind == "f":
                yield from first(values != values, k, "is not a number")
                barred = (
                    values == np.inf
                    if field == "lower"
                    else values == -np.inf
                    if field in ("upper", "capacity")
                    else np.isinf(values)
                )
                yield from first(barred, k, "is infinite")
            if field in IDS:
                if values.dtype.kind == "f":
                    yield from first(values != np.floor(values), k, "is not a whole number")
                yield from first((values < 0) | (values > nodes), k, f"is out of range: the header gives {nodes} nodes")
                for node in (0, nodes):
                    if (found := values == node).any():
                        first_lines[node] = min(first_lines.get(node, np.inf), int(lines.number[rows[found.argmax()]]))
                columns[field] = values.astype(np.int32)
            elif np.abs(values).max() >= 2**53 and (row := lines.long_integer(k, rows)) is not None:
                self.line_with_long_integer.setdefault(field, int(lines.number[row]))
        if letter == "n" or self.kind == "asn":
            self.numbers[letter].append(lines.number[rows])
        if "upper" in columns:
            if (unlimited := (columns["upper"] == -1) & (columns["lower"] >= 0)).any():
                columns["upper"] = np.where(unlimited, np.inf, columns["upper"])
            yield from first(columns["lower"] > columns["upper"], 2, "is over the arc's upper bound")
        if letter == "a":
            self.arcs += rows.size
            if cause := too_large(nodes, self.arcs):
                yield rows[-1], cause
        for field, values in columns.items():
            self.columns[field].append(values)

    def problem(self) -> MinCostFlow | MaxFlow | Assignment:
        if self.size is None:
            raise InputError(f"{self.name}: there is no DIMACS header 'p min NODES ARCS'; the file holds no data")
        nodes, arcs = self.size
        if self.arcs < arcs:
            counts = f"the header promises {arcs:,} arcs, and there are {self.arcs:,}"
            raise InputError(f"{self.name}, line {self.last_line}: the file is truncated: {counts}")
        if {0, nodes} <= self.line_with_id.keys():
            ids = f"node {nodes} is out of range: line {self.line_with_id[0]} has node 0, so ids start at 0"
            raise InputError(f"{self.name}, line {self.line_with_id[nodes]}: {ids}")
        data = {field: np.concatenate(parts or [np.empty(0, np.int64)]) for field, parts in self.columns.items()}
        for field, line in self.line_with_long_integer.items():
            if data[field].dtype.kind == "f":
                cause = "would be rounded, since other lines give floats or infinity there"
                raise InputError(f"{self.name}, line {line}: this long integer {field} {cause}")
        self._refuse_repeats(data["node"])
        if self.arcs > arcs:
            counts = f"the header promises {arcs:,} arcs, but there are {self.arcs:,}"
            warnings.warn(f"{self.name}: {counts}; all are read", stacklevel=4)

        first_id = 0 if 0 in self.line_with_id else 1
        if self.kind == "asn":
            return self._assignment(data, np.arange(nodes) + first_id)
        ends = data["tail"] - first_id, data["head"] - first_id
        labels = np.arange(1, nodes + 1) if first_id else None
        if self.kind == "max":
            terminals = [data["node"][data["role"] == role] - first_id for role in ROLES.values()]
            for letter, name, ids in zip(ROLES, ("source", "sink"), terminals, strict=True):
                if not ids.size:
                    raise InputError(f"{self.name}: there is no {name}; a line 'n NODE {letter}' names one")
            source, sink = (int(ids[0]) if ids.size == 1 else ids for ids in terminals)
            return MaxFlow(*ends, data["capacity"], source, sink, num_nodes=nodes, labels=labels)
        supply = np.zeros(nodes, data["supply"].dtype)
        supply[data["node"] - first_id] = data["supply"]
        return MinCostFlow(*ends, data["cost"], supply, lower=data["lower"], upper=data["upper"], labels=labels)

    def _refuse_repeats(self, ids: np.ndarray) -> None:
        order = np.argsort(ids, kind="stable")
        repeats = np.flatnonzero(ids[order][1:] == ids[order][:-1])
        if repeats.size:
            lines, at = np.concatenate(self.numbers["n"])[order], repeats[order[repeats + 1].argmin()]
            state = {"min": "already has a supply", "max": "is already a source or a sink", "asn": "is already a row"}
            cause = f"node {ids[order[at]]} {state[self.kind]}"
            raise InputError(f"{self.name}, line {lines[at + 1]}: {cause}, on line {lines[at]}")

    def _assignment(self, data: dict[str, np.ndarray], ids: np.ndarray) -> Assignment:
        """The `n` lines name the rows, and all other nodes are columns. Of parallel arcs, the cheapest counts."""
        from scipy.sparse import csr_array

        first_id = ids[0] if ids.size else 0
        tail, head, is_row = data["tail"] - first_id, data["head"] - first_id, np.zeros(ids.size, bool)
        is_row[data["node"] - first_id] = True
        for arc in np.flatnonzero(~is_row[tail] | is_row[head])[:1]:
            cause = f"head {ids[head[arc]]} is a row" if is_row[tail[arc]] else f"tail {ids[tail[arc]]} has no 'n' line"
            place = f"{self.name}, line {np.concatenate(self.numbers['a'])[arc]}"
            raise InputError(f"{place}: {cause}, but arcs go from the nodes of the 'n' lines to the others")
        position, shape = np.where(is_row, is_row.cumsum(), (~is_row).cumsum()) - 1, (is_row.sum(), (~is_row).sum())
        cells = position[tail] * shape[1] + position[head]
        by_cost = np.argsort(data["cost"], kind="stable")
        arcs = by_cost[np.unique(cells[by_cost], return_index=True)[1]]
        cost = csr_array((data["cost"][arcs], (position[tail[arcs]], position[head[arcs]])), shape)
        return Assignment(cost, row_labels=ids[is_row], col_labels=ids[~is_row])
