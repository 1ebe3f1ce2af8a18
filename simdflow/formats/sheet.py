"""A table's cells, whatever file they came from, before anything is known of their meaning."""

import contextlib
import itertools
import sys
from array import array
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np

from simdflow.errors import InputError
from simdflow.formats.texts import Texts
from simdflow.size import memory

Cells: TypeAlias = list[Any] | np.ndarray | Texts  # a list holds trimmed text and numbers, and an array only numbers
MOST_CELLS, BYTES_A_CELL = 1 << 28, 64
MOST_PADDING, FEW_CELLS = 16, 1 << 20  # short rows are padded to the longest
CACHED_CELLS, LONGEST_NAME = 1 << 16, 100
BLOCK = 256  # rows that are turned into columns at once, while they are in the cache


@dataclass(frozen=True)
class Sheet:
    """A table with no empty row. A blank cell is "", or NaN in an array of numbers."""

    name: str
    columns: list[Cells]
    lines: np.ndarray
    """Each row's number in the file."""
    unit: str = "line"
    delimiter: str | None = None
    header: list[Any] | None = None
    """If the source keeps the names of its columns apart from its rows."""
    units: list[Any] | None = None
    """The row under the header, if that gave each column's unit."""

    @classmethod
    def of_rows(cls, name: str, numbered: Iterable[tuple[int, list[Any]]], **details: Any) -> "Sheet":
        pairs = iter(numbered)
        blocks = iter(lambda: list(itertools.islice(pairs, BLOCK)), [])
        return cls.of_blocks(name, (tuple(zip(*block, strict=True)) for block in blocks), **details)

    @classmethod
    def of_blocks(
        cls, name: str, blocks: Iterable[Any], clean: Callable[[Any], Any] | None = None, **details: Any
    ) -> "Sheet":
        """Each block is some line numbers and their rows. Working by columns spares a step of Python for each row."""
        lines, columns = array("q"), list[list[Any]]()
        cells_read = 0
        for numbers, rows in blocks:
            require_size(name, height := len(lines) + len(rows), width := max(len(columns), *map(len, rows)))
            cells_read += sum(map(len, rows))
            if height * width > MOST_PADDING * cells_read + FEW_CELLS:
                raise InputError(f"{name}: its rows are too ragged: one has {width:,} cells, and most have far fewer")
            parts = [list(map(clean, part) if clean else part) for part in itertools.zip_longest(*rows, fillvalue="")]
            while parts and parts[-1].count("") == len(rows):
                parts.pop()
            if not parts or "" in parts[0]:
                is_filled = [row.count("") < len(row) for row in zip(*parts, strict=True)]
                numbers, *parts = (list(itertools.compress(part, is_filled)) for part in (numbers, *parts))
            columns += [[""] * len(lines) for _ in parts[len(columns) :]]
            for cells, part in itertools.zip_longest(columns, parts, fillvalue=[""] * len(numbers)):
                cells += part
            lines.extend(numbers)
        return cls(name, list(columns), np.array(lines), **details)

    def __len__(self) -> int:
        return self.lines.size

    def row(self, index: int) -> list[Any]:
        return [listed(cells[index : index + 1])[0] for cells in self.columns]

    def rows(self, start: int, stop: int | None = None) -> "Sheet":
        return replace(self, columns=[cells[start:stop] for cells in self.columns], lines=self.lines[start:stop])

    def taking(self, rows: np.ndarray) -> "Sheet":
        columns = [[cells[k] for k in rows] if isinstance(cells, list) else cells.take(rows) for cells in self.columns]
        return replace(self, columns=list(columns), lines=self.lines[rows])

    def without_empty_rows(self) -> "Sheet":
        is_filled = np.zeros(len(self), bool)
        for cells in self.columns:
            if is_filled.all():
                break
            is_filled |= ~blanks(cells)
        return self if is_filled.all() else self.taking(np.flatnonzero(is_filled))

    def with_column(self, place: int, cells: Cells) -> "Sheet":
        return replace(self, columns=[cells if k == place else own for k, own in enumerate(self.columns)])

    def under(self, index: int) -> "Sheet":
        """The rows below that one, with it as their header."""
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
    return cells.tolist() if isinstance(cells, Texts) else cells


def joined(parts: Sequence[Cells]) -> Cells:
    """The columns end to end. Text stays in Arrow if the longest is there."""
    if isinstance(max(parts, key=len), Texts):
        pa = sys.modules["pyarrow"]
        if all(isinstance(part, Texts) or set(map(type, part)) <= {str} for part in parts):
            with contextlib.suppress(UnicodeError):
                return Texts.joined(
                    one if isinstance(one, Texts) else Texts(pa.array(one, pa.large_string())) for one in parts
                )
    return list(itertools.chain.from_iterable(map(listed, parts)))


def blanks(cells: Cells) -> np.ndarray:
    """Mark the blank cells."""
    if isinstance(cells, Texts):
        return cells.lengths() == 0
    return cells != cells if isinstance(cells, np.ndarray) else as_objects(cells) == ""


def as_objects(cells: list[Any]) -> np.ndarray:
    """A vector, even of tuples."""
    return np.fromiter(cells, object, len(cells))


def distinct(cells: Cells) -> tuple[np.ndarray, list[Any]]:
    """Each cell's place among the different ones, and those, in order of first appearance."""
    if isinstance(cells, Texts):
        return cells.distinct()
    if len(cells) > CACHED_CELLS and (found := _by_sorted_hashes(listed(cells))):
        return found
    places: dict[Any, int] = defaultdict(itertools.count().__next__)
    return np.fromiter(map(places.__getitem__, listed(cells)), np.int64, len(cells)), list(places)


def _by_sorted_hashes(cells: list[Any]) -> tuple[np.ndarray, list[Any]] | None:
    """A dict that outgrows the cache waits for memory at each cell. None if two different cells share a hash."""
    _, codes = np.unique(np.fromiter(map(hash, cells), np.int64, len(cells)), return_inverse=True)
    first = np.full(codes.max() + 1, codes.size)
    np.minimum.at(first, codes, np.arange(codes.size))
    different, codes = [cells[k] for k in np.sort(first).tolist()], np.argsort(np.argsort(first))[codes]
    if set(map(type, different)) != {str} or max(map(len, different)) > LONGEST_NAME or "\0" in "".join(different):
        return None
    texts = np.array(different)
    for low in range(0, codes.size, CACHED_CELLS):
        if texts.take(codes[low : low + CACHED_CELLS]).tolist() != cells[low : low + CACHED_CELLS]:
            return None
    return codes, different


def first_filled(cells: Cells) -> int | None:
    if isinstance(cells, Texts) and len(cells) and cells[0]:
        return 0
    if not isinstance(cells, list):
        return None if (is_blank := blanks(cells)).all() else int(is_blank.argmin())
    return next((row for row, cell in enumerate(cells) if cell != ""), None)
