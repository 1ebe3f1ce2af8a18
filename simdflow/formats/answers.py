"""Answers as tables, under the user's names."""

import csv
import functools
from types import SimpleNamespace
from typing import Any, BinaryIO

import numpy as np

from simdflow.extras import needed
from simdflow.formats import columnar, workbook
from simdflow.formats.names import is_formula
from simdflow.formats.numbers import number
from simdflow.formats.texts import Texts, arrow_for
from simdflow.formats.writing import as_text_file
from simdflow.frames import Columns
from simdflow.kernels.numba.threads import spread

VERSION = "simdflow answer 1"
SUFFIXES = {".csv": None, ".tsv": None, ".xlsx": "openpyxl", ".parquet": "pyarrow"}
CELLS_AT_ONCE, CELLS_A_THREAD = 1 << 20, 1 << 15
MAY_NEED_GUARD = np.array([is_formula(chr(byte)) or chr(byte) == "'" for byte in range(256)])
"""By the first byte of a name."""


def suffix_of(path: str) -> str | None:
    """The path's suffix, if it names a table. A missing library is reported now, before any solve."""
    plain = path.lower()
    plain = plain.removesuffix(".gz") if plain.endswith((".csv.gz", ".tsv.gz")) else plain
    suffix = next((suffix for suffix in SUFFIXES if plain.endswith(suffix)), None)
    if library := SUFFIXES.get(suffix or ""):
        needed(library, f"Writing {path}")
    return suffix


def write_tables(file: BinaryIO, name: str, suffix: str, parts: dict[str, Columns]) -> None:
    """A workbook takes all of the parts, and other formats the first."""
    first = next(iter(parts.values()))
    if suffix == ".xlsx":
        tables = {part: [(title, _plain(cells, suffix)) for title, cells in columns] for part, columns in parts.items()}
        workbook.write_workbook(file, name, tables, VERSION)
    elif suffix == ".parquet":
        columnar.write_parquet(file, [(title, _for_parquet(cells)) for title, cells in first], VERSION)
    else:
        _write_delimited(file, first, "\t" if suffix == ".tsv" else ",")


def _for_parquet(cells: np.ndarray) -> Any:
    if cells.dtype in (np.float64, np.int64):
        return cells
    return text if (text := _as_strings(cells)) is not None else _plain(cells, ".parquet")


def _as_strings(cells: np.ndarray) -> Any:
    """Return the column as Arrow's strings, or None if it holds anything else."""
    pa = needed("pyarrow", "Writing a Parquet file")
    if cells.dtype != object or not cells.size or type(cells[0]) is not str:
        return None
    try:
        array = pa.array(cells)
    except (pa.ArrowException, UnicodeError):
        return None
    return array if array.type == pa.string() and not array.null_count and isinstance(array, pa.Array) else None


def _write_delimited(file: BinaryIO, columns: Columns, delimiter: str) -> None:
    """Arrow writes the body of a long table, byte for byte as Python would."""
    pa = arrow_for(sum(cells.size for _, cells in columns)) if len(columns) > 1 else None
    with as_text_file(file) as text:
        writer = csv.writer(text, delimiter=delimiter)
        writer.writerow(_cell(title) for title, _ in columns)
        if pa is None:
            writer.writerows(zip(*(map(_cell, _plain(cells, ".csv")) for _, cells in columns), strict=True))
            return
    for start in range(0, columns[0][1].size, rows := max(CELLS_AT_ONCE // len(columns), 1)):
        fields = _each_as_fields(pa, [cells[start : start + rows] for _, cells in columns], delimiter)
        large = functools.partial(pa.scalar, type=pa.large_string())
        fields[-1] = pa.compute.binary_join_element_wise(fields[-1], large("\r\n"), large(""))
        file.write(Texts(pa.compute.binary_join_element_wise(*fields, large(delimiter))).all_bytes())


def _each_as_fields(pa: Any, columns: list[np.ndarray], delimiter: str) -> list[Any]:
    fields: list[Any] = [None] * len(columns)

    def convert(start: int, stop: int) -> None:
        for k in range(start, stop):
            fields[k] = _as_fields(pa, columns[k], delimiter)

    spread(convert, len(columns), 1 + CELLS_A_THREAD // columns[0].size)
    return fields


def _as_fields(pa: Any, cells: np.ndarray, delimiter: str) -> Any:
    """Turn a column into the text of its fields. Python does that where Arrow's text would differ."""
    if cells.dtype == np.int64:
        return pa.array(cells).cast(pa.large_string())
    if cells.dtype == np.float64:
        return _as_decimals(pa, cells)
    if (strings := _as_strings(cells)) is not None:
        texts = Texts(strings.cast(pa.large_string()))
        data = texts.all_bytes().tobytes()
        needs_quotes = any(mark.encode() in data for mark in f'"\r\n{delimiter}')
        if not (needs_quotes or MAY_NEED_GUARD.take(texts.edges()[0]).any()):
            return texts.array
    lines: list[str] = []
    writer = csv.writer(SimpleNamespace(write=lines.append), delimiter=delimiter)
    writer.writerows((_cell(cell), "") for cell in _plain(cells, ".csv"))
    return pa.array([line.removesuffix(f"{delimiter}\r\n") for line in lines], pa.large_string())


def _as_decimals(pa: Any, values: np.ndarray) -> Any:
    """Both write the shortest digits. Arrow leaves out a whole number's ".0", and has its own rule for exponents."""
    compute = pa.compute
    text = pa.array(values).cast(pa.large_string())
    sizes = abs(values)
    if (is_whole := (np.rint(values) == values) & (sizes < np.inf)).any():
        endings = pa.array(["", ".0"], pa.large_string()).take(is_whole.view(np.int8))
        text = compute.binary_join_element_wise(text, endings, pa.scalar("", pa.large_string()))
    if (is_odd := ~(((sizes >= 1e-4) & (sizes < 1e9)) | (sizes == 0) | (sizes == np.inf))).any():
        own = pa.array([str(_cell(value)) for value in values[is_odd].tolist()], pa.large_string())
        text = compute.replace_with_mask(text, is_odd, own)
    return text


def _plain(cells: np.ndarray, suffix: str) -> list[Any]:
    """A column that was copied from the input may mix text, numbers and dates. Parquet takes one kind."""
    values = np.asarray(cells).tolist()
    if np.asarray(cells).dtype != object or set(map(type, values)) <= {str}:
        return values
    values = [None if value == "" else value for value in values]
    kinds = set(map(type, values)) - {type(None)}
    kept = (int, float, bool) if suffix != ".parquet" or kinds <= {int, float} or kinds == {bool} else ()
    return [value if value is None or isinstance(value, kept) else str(value) for value in values]


def _cell(value: Any) -> Any:
    """An apostrophe keeps a spreadsheet from running a name as a formula. Our reader takes it off again."""
    if not isinstance(value, str):
        return "" if value != value else value
    needs_guard = is_formula(value.lstrip("'")) and not (value[0] == "-" and type(number(value, ".")) is int)
    return f"'{value}" if needs_guard else value
