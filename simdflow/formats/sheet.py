"""A table's cells, whatever file they came from, before anything is known of their meaning."""

import itertools
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np

from simdflow.errors import InputError
from simdflow.problems.size import memory

Cells: TypeAlias = Any  # a list of trimmed text and numbers, an Arrow array of trimmed text, or a NumPy one of numbers
MOST_CELLS, BYTES_A_CELL = 1 << 28, 64


@dataclass(frozen=True)
class Sheet:
    """It has no empty row. A blank cell is "", or NaN in an array of numbers."""

    name: str
    columns: list[Cells]
    lines: np.ndarray
    """Each row's number in the file."""
    unit: str = "line"
    delimiter: str | None = None
    header: list[Any] | None = None
    """If the source keeps the names of its columns apart from its rows."""

    @classmethod
    def of_rows(cls, name: str, numbered: Iterable[tuple[int, list[Any]]], **details: Any) -> "Sheet":
        lines, rows, width = [], [], 0
        for line, row in numbered:
            while row and row[-1] == "":
                row.pop()
            if row:
                lines.append(line)
                rows.append(row)
                if len(row) > width or not len(rows) % 4096:
                    require_size(name, len(rows), width := max(width, len(row)))
        require_size(name, len(rows), width)
        columns = list(map(list, itertools.zip_longest(*rows, fillvalue="")))
        return cls(name, columns, np.array(lines, np.int64), **details)

    def __len__(self) -> int:
        return self.lines.size

    def row(self, index: int) -> list[Any]:
        return [listed(cells[index : index + 1])[0] for cells in self.columns]

    def rows(self, start: int, stop: int | None = None) -> "Sheet":
        return replace(self, columns=[cells[start:stop] for cells in self.columns], lines=self.lines[start:stop])

    def under(self, index: int) -> "Sheet":
        """With that row as the header."""
        return replace(self.rows(index + 1), header=self.row(index))

    def keeping(self, places: Iterable[int]) -> "Sheet":
        places = list(places)
        header = None if self.header is None else [self.header[k] for k in places]
        return replace(self, columns=[self.columns[k] for k in places], header=header)

    def place(self, row: int) -> str:
        return f"{self.name}, {self.unit} {self.lines[row]}"

    def title(self, column: int) -> str:
        is_named = self.header is not None and self.header[column] != ""
        return f"column {quoted(self.header[column]) if self.header and is_named else column + 1}"

    def error(self, row: int, cause: str) -> InputError:
        return InputError(f"{self.place(row)}: {cause}")


def require_size(name: str, rows: int, columns: int) -> None:
    if rows * columns > (most := min(MOST_CELLS, memory() // BYTES_A_CELL)):
        raise InputError(f"{name}: {rows:,} rows of {columns:,} columns are past the limit of {most:,} cells")


def quoted(cell: Any) -> str:
    text = str(cell)
    return repr(text if len(text) <= 40 else text[:37] + "...")


def listed(cells: Cells) -> list[Any]:
    if isinstance(cells, np.ndarray):
        return ["" if cell != cell else cell for cell in cells.tolist()]
    return cells if isinstance(cells, list) else cells.to_pylist()


def distinct(cells: Cells) -> tuple[np.ndarray, list[Any]]:
    """Each cell's place among the different ones, and those, in order of first appearance."""
    if isinstance(cells, list | np.ndarray):
        cells = listed(cells)
        places = {cell: k for k, cell in enumerate(dict.fromkeys(cells))}
        return np.fromiter(map(places.__getitem__, cells), np.int64, len(cells)), list(places)
    encoded = cells.dictionary_encode()
    return encoded.indices.to_numpy(), encoded.dictionary.to_numpy(zero_copy_only=False).tolist()


def first_filled(cells: Cells) -> int | None:
    codes, values = distinct(cells)
    return next((int((codes == code).argmax()) for code, value in enumerate(values) if value != ""), None)
