"""CSV and its kin: finds the delimiter, and leaves the parsing to Python's `csv`, or for a long table to Arrow."""

import codecs
import csv
import io
import itertools
import re
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from simdflow.errors import InputError
from simdflow.formats.files import name_of, whole_text
from simdflow.formats.sheet import BLOCK, Sheet, require_size
from simdflow.formats.texts import Texts, arrow_for

DELIMITERS = "\t;|,"  # on a tie the earlier wins, since a comma may be a decimal one
HINT = re.compile(r'"?sep=([\t;|,])"?[\t;|, ]*(?=\r|\n)', re.IGNORECASE)  # Excel's
SAMPLE = 1 << 18
ENDS = 1 << 10  # bytes at each end of a long table that may hold titles and notes
BYTES_A_CELL, BLOCK_BYTES = 8, 1 << 20


def read_sheet(source: Any) -> Sheet:
    name, text = name_of(source), whole_text(source)
    if hint := HINT.match(text):
        text = text[hint.end() :]
    delimiter = hint[1] if hint else _delimiter(text[: max(SAMPLE, text.find("\n", SAMPLE) + 1)])
    data = text.encode()
    sheet = _with_body_by_arrow(name, data, delimiter)
    return _by_python(name, data, delimiter) if sheet is None else sheet


def _by_python(name: str, data: bytes, delimiter: str) -> Sheet:
    return Sheet.of_blocks(name, _blocks(name, data, delimiter), str.strip, delimiter=delimiter)


def _with_body_by_arrow(name: str, data: bytes, delimiter: str) -> Sheet | None:
    """Read a long table as Python does, or return None if Arrow might read it otherwise.

    Arrow needs one row on each line, all of one width. Titles and notes seldom are, so Python reads both ends.
    """
    if (pa := arrow_for(len(data) // BYTES_A_CELL)) is None:
        return None
    start, stop = data.find(b"\n", ENDS) + 1, data.rfind(b"\n", 0, -ENDS) + 1
    has_quotes = b'"' in data
    if not 0 < start < stop or (has_quotes and re.search(rf'[\n{delimiter}] +"'.encode(), data)):
        return None
    codes = np.frombuffer(data, np.uint8)
    is_break = codes == ord("\n")
    if data.startswith(codecs.BOM_UTF8, start) or (b"\r" in data and not is_break[1:][codes[:-1] == ord("\r")].all()):
        return None
    above, rows = (int(np.count_nonzero(part)) for part in (is_break[:start], is_break[start:stop]))
    try:
        top, bottom = (_by_python(name, part, delimiter) for part in (data[:start], data[stop:]))
        width = len(next(csv.reader([data[start : data.index(b"\n", start)].decode()], delimiter=delimiter)))
        require_size(name, above + rows, width)
        titles = list(map(str, range(width)))
        body = pa.csv.read_csv(
            pa.BufferReader(pa.py_buffer(data)[start:stop]),
            pa.csv.ReadOptions(column_names=titles, block_size=max(BLOCK_BYTES, 1 << 12 + width.bit_length())),
            pa.csv.ParseOptions(delimiter=delimiter, newlines_in_values=has_quotes),
            pa.csv.ConvertOptions(column_types=dict.fromkeys(titles, pa.large_string()), check_utf8=False),
        )
    except (InputError, csv.Error, pa.ArrowInvalid):
        return None
    is_regular = width >= max(len(top.columns), len(bottom.columns), 1) and body.num_rows == rows
    if not is_regular or (has_quotes and body.column(width - 1)[-1].as_py().endswith("\n")):
        return None

    def column(place: int) -> Texts:
        ends = (part.columns[place] if place < len(part.columns) else [""] * len(part) for part in (top, bottom))
        first, last = (pa.array(cells, pa.large_string()) for cells in ends)
        return Texts.of(pa.concat_arrays([first, *body.column(place).chunks, last]))

    columns = [column(place) for place in range(width)]
    if max(cells.lengths().max() for cells in columns) >= csv.field_size_limit():
        return None
    while columns and not columns[-1].all_bytes():
        columns.pop()
    lines = np.concatenate([top.lines, above + 1 + np.arange(rows), above + rows + bottom.lines]).astype(np.int64)
    return Sheet(name, list(columns), lines, delimiter=delimiter).without_empty_rows()


def _delimiter(text: str) -> str:
    """The one that splits the longest run of rows, counted from the end, since a title may hold anything."""
    if len(present := [mark for mark in DELIMITERS if mark in text]) == 1 and '"' not in text:
        return present[0]
    lines = re.sub(r'"[^"]*"', "", text).replace("\r", "\n").split("\n")[:-1]
    lines = [line for line in lines if any(mark in line for mark in DELIMITERS)]

    def run(mark: str) -> int:
        return next((k for k, line in enumerate(reversed(lines)) if mark not in line.strip(" ")), len(lines))

    return max(DELIMITERS, key=run)


def _blocks(name: str, data: bytes, delimiter: str) -> Iterator[tuple[Sequence[int], list[list[str]]]]:
    """Rows, with the number of the line on which each starts."""
    # A last line of our own shows whether a quote was left open, and swallowed the rest of the file.
    text = itertools.chain(io.TextIOWrapper(io.BytesIO(data), "utf-8", newline=""), ["\0\n"])
    reader, first = csv.reader(text, delimiter=delimiter, skipinitialspace=True), 1
    while True:
        rows: list[list[str]] = []
        try:
            rows += itertools.islice(reader, BLOCK)
        except csv.Error:
            cause = "a cell is very long, so perhaps a quote is never closed"
            raise InputError(f"{name}, line {_starts(first, rows)[-1]}: {cause}") from None
        is_plain = reader.line_num + 1 - first == len(rows)
        lines = range(first, first + len(rows)) if is_plain else _starts(first, rows)[:-1]
        if rows[-1] and "\0" in rows[-1][-1]:
            if rows[-1] != ["\0"]:
                raise InputError(f"{name}, line {lines[-1]}: a quote is never closed")
            yield lines, [*rows[:-1], []]
            return
        yield lines, rows
        first = reader.line_num + 1


def _starts(first: int, rows: list[list[str]]) -> list[int]:
    """The line on which each row starts, and then the next. A quoted cell may hold line breaks."""
    return list(itertools.accumulate((len(re.split("\r\n|\r|\n", ",".join(row))) for row in rows), initial=first))
