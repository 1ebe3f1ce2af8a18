"""Answers as tables, under the user's names."""

import csv
from typing import Any, BinaryIO

import numpy as np

from simdflow.extras import needed
from simdflow.formats import columnar, workbook
from simdflow.formats.names import is_formula
from simdflow.formats.numbers import number
from simdflow.formats.writing import as_text_file
from simdflow.frames import Columns

VERSION = "simdflow answer 1"
SUFFIXES = {".csv": None, ".tsv": None, ".xlsx": "openpyxl", ".parquet": "pyarrow"}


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
    tables = {part: [(title, _plain(cells, suffix)) for title, cells in columns] for part, columns in parts.items()}
    first = next(iter(tables.values()))
    if suffix == ".xlsx":
        workbook.write_workbook(file, name, tables, VERSION)
    elif suffix == ".parquet":
        columnar.write_parquet(file, first, VERSION)
    else:
        with as_text_file(file) as text:
            writer = csv.writer(text, delimiter="\t" if suffix == ".tsv" else ",")
            writer.writerows(zip(*(map(_cell, [title, *cells]) for title, cells in first), strict=True))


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
