"""CSV and its kin. Python's own reader defines the result, and Arrow's, if it is installed, reads long files."""

import csv
import io
import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from simdflow.errors import InputError
from simdflow.formats.files import name_of, whole_text
from simdflow.formats.sheet import Sheet, require_size

DELIMITERS = "\t;|,"  # on a tie the earlier wins, since a comma may be a decimal one
HINT = re.compile(rb'"?sep=([\t;|,])"?[\t;|, ]*(?=\r|\n)', re.IGNORECASE)  # Excel's
SAMPLE = 1 << 16
LONG = 1 << 18


def read_sheet(source: Any) -> Sheet:
    name, data = name_of(source), whole_text(source)
    if hint := HINT.match(data):
        data = data[hint.end() :]
    cut = data.find(b"\n", SAMPLE) + 1 if len(data) > LONG else 0
    top = data[:cut] if cut else data[:LONG]
    delimiter = hint[1].decode() if hint else _delimiter(top.decode(errors="ignore"))
    if cut and (sheet := _by_arrow(name, data, cut, delimiter)) is not None:
        return sheet
    return Sheet.of_rows(name, _rows(name, data, delimiter), delimiter=delimiter)


def _delimiter(text: str) -> str:
    """The one that splits the longest run of rows, counted from the end, since a title may hold anything."""
    lines = re.sub(r'"[^"]*"', "", text).replace("\r", "\n").split("\n")[:-1]
    lines = [line for line in lines if any(mark in line for mark in DELIMITERS)]

    def run(mark: str) -> int:
        return next((k for k, line in enumerate(reversed(lines)) if mark not in line.strip(" ")), len(lines))

    return max(DELIMITERS, key=run)


def _rows(name: str, data: bytes, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    # A last line of our own shows whether a quote was left open, and swallowed the rest of the file.
    text = io.TextIOWrapper(io.BytesIO(data + b"\0\n"), "utf-8", newline="")
    reader, line = csv.reader(text, delimiter=delimiter, skipinitialspace=True), 1
    try:
        for row in reader:
            if row and "\0" in row[-1]:
                if row != ["\0"]:
                    raise InputError(f"{name}, line {line}: a quote is never closed")
                return
            yield line, list(map(str.strip, row))
            line = reader.line_num + 1
    except csv.Error:
        raise InputError(f"{name}, line {line}: a cell is very long, so perhaps a quote is never closed") from None


def _by_arrow(name: str, data: bytes, cut: int, delimiter: str) -> Sheet | None:
    """None unless, after the first `cut` bytes, each line is one row and all are as wide."""
    try:
        import pyarrow as pa
        from pyarrow import compute
        from pyarrow import csv as arrow_csv
    except ImportError:
        return None
    quotes = data.count(b'"') if b'"' in data else 0
    if quotes and (quotes % 2 or data.count(b'"', 0, cut) % 2 or f'{delimiter} "'.encode() in data or b'\n "' in data):
        return None
    top = Sheet.of_rows(name, _rows(name, data[:cut], delimiter))
    second = data[cut : data.find(b"\n", cut) + 1].decode(errors="ignore")
    count, width = data.count(b"\n", cut), re.sub(r'"[^"]*"', "", second).count(delimiter) + 1
    if not 0 < len(top.columns) <= width:
        return None
    require_size(name, len(top) + count, width)
    names = list(map(str, range(width)))
    try:
        table = arrow_csv.read_csv(
            pa.py_buffer(data)[cut:],
            arrow_csv.ReadOptions(column_names=names, block_size=1 << 22),
            arrow_csv.ParseOptions(delimiter=delimiter, ignore_empty_lines=False, newlines_in_values=quotes > 0),
            arrow_csv.ConvertOptions(column_types=dict.fromkeys(names, pa.large_string()), check_utf8=False),
        )
    except pa.ArrowInvalid:
        return None
    if table.num_rows != count:
        return None
    lines = np.r_[top.lines, len(data[:cut].splitlines()) + 1 + np.arange(count)]
    columns, is_filled = [], np.zeros(lines.size, bool)
    for k, cells in enumerate(table.columns):
        above = pa.array(top.columns[k] if k < len(top.columns) else [""] * len(top), pa.large_string())
        columns.append(compute.utf8_trim_whitespace(pa.concat_arrays([above, *cells.chunks])))
        if not is_filled.all():
            is_filled |= compute.binary_length(columns[-1]).to_numpy() > 0
    if not is_filled.all():
        columns, lines = [cells.filter(is_filled) for cells in columns], lines[is_filled]
    return Sheet(name, columns, lines, delimiter=delimiter)
