"""Excel workbooks."""

import contextlib
import io
import itertools
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from typing import Any, BinaryIO

from simdflow.errors import InputError
from simdflow.extras import needed
from simdflow.formats.files import name_of, require_bytes, whole_bytes
from simdflow.formats.names import is_formula
from simdflow.formats.numbers import is_number
from simdflow.formats.sheet import Sheet, quoted

MOST_ROWS, MOST_COLUMNS, MOST_LETTERS = 1 << 20, 1 << 14, (1 << 15) - 1  # Excel's own limits
SIZED_ROWS, WIDEST = 1000, 60  # the rows from which a column gets its width, and the most letters in that


@contextlib.contextmanager
def _reading(name: str) -> Iterator[None]:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions
            yield
    except (InputError, MemoryError):
        raise
    except Exception as error:  # a damaged workbook fails in many ways
        raise InputError(f"{name}: this is no Excel workbook, or a damaged one ({str(error)[:80]})") from None


class Workbook:
    def __init__(self, source: Any) -> None:
        self.name, self.data = name_of(source), whole_bytes(source)
        self.openpyxl = needed("openpyxl", "Reading an Excel file")
        with _reading(self.name):
            archive = zipfile.ZipFile(io.BytesIO(self.data))
            require_bytes(self.name, sum(part.file_size for part in archive.infolist()), len(self.data))
            pages = self._opened(False).worksheets
            self.pages = {page.title: page for page in pages if page.sheet_state == "visible" and _is_used(page)}

    def _opened(self, has_values: bool) -> Any:
        return self.openpyxl.load_workbook(io.BytesIO(self.data), read_only=True, data_only=has_values)

    def find(self, *titles: str) -> str | None:
        return next((title for title in self.pages if title.strip().lower() in titles), None)

    def _only(self, besides: Sequence[str | None]) -> str | None:
        """The one sheet that has cells, or failing that the one that has numbers."""
        titles = [title for title in self.pages if title not in besides]
        with _reading(self.name):
            titles = [title for title in titles if len(titles) == 1 or _has_numbers(self.pages[title])]
        return titles[0] if len(titles) == 1 else None

    def title(self, wanted: str | None, besides: Sequence[str | None] = ()) -> str:
        """That of the wanted sheet, or else of the only one with data besides these."""
        title = self._only(besides) if wanted is None else self.find(str(wanted).strip().lower())
        if not self.pages:
            raise InputError(f"{self.name}: the workbook holds no data")
        if title is None:
            cause = "it has several sheets" if wanted is None else f"it has no sheet {quoted(wanted)}"
            raise InputError(f"{self.name}: {cause}; pick one of {', '.join(map(quoted, self.pages))} with --sheet")
        return title

    def sheet(self, wanted: str | None) -> Sheet:
        title = wanted if wanted is not None and wanted in self.pages else self.title(wanted)
        name = f"{self.name}, sheet {quoted(title)}" if len(self.pages) > 1 else self.name
        with _reading(name):
            return Sheet.of_rows(name, enumerate(self._rows(title), 1), unit="row")

    def top(self, title: str, count: int) -> list[list[Any]]:
        with _reading(self.name):
            return list(itertools.islice(self._rows(title), count))

    def _rows(self, title: str) -> Iterator[list[Any]]:
        """A formula gives its saved value. With none, it stays as text, so that it is not taken for a blank."""
        results: Any = None
        for count, row in enumerate(_cell_rows(self.pages[title])):
            if results is None and any(cell.data_type == "f" for cell in row):
                results = _cell_rows(self._opened(True)[title])
                for _ in range(count):
                    next(results)
            saved = row if results is None else next(results)
            yield [
                _plain(cell.value if result.value is None and result.data_type == "n" else result.value)
                for cell, result in zip(row, saved, strict=True)
            ]


def _cell_rows(page: Any) -> Iterator[Any]:
    page.reset_dimensions()  # writers misstate them
    for count, row in enumerate(page.iter_rows()):
        if count >= MOST_ROWS:
            raise ValueError("it has more rows than Excel allows")
        yield row


def _is_used(page: Any) -> bool:
    return any(cell.value is not None for row in _cell_rows(page) for cell in row)


def _has_numbers(page: Any) -> bool:
    cells = (cell for row in _cell_rows(page) for cell in row if cell.value is not None)
    return any(cell.data_type == "f" or is_number(cell.value) for cell in cells)


def _plain(value: Any) -> Any:
    return value if type(value) in (int, float) else "" if value is None else str(value).strip()


def write_workbook(file: BinaryIO, name: str, tables: dict[str, list[tuple[Any, list[Any]]]], about: str) -> None:
    """A sheet for each table. Text stays text, whatever it starts with."""
    openpyxl = needed("openpyxl", "Writing an Excel file")
    for columns in tables.values():
        if len(columns) > MOST_COLUMNS or len(columns[0][1]) >= MOST_ROWS:
            raise InputError(f"{name}: the answer is too large for Excel, so write CSV or Parquet")
        for text in {cell for title, cells in columns for cell in (title, *cells) if isinstance(cell, str)}:
            if len(text) > MOST_LETTERS or openpyxl.cell.cell.ILLEGAL_CHARACTERS_RE.search(text):
                raise InputError(f"{name}: Excel cannot hold the name {quoted(text)}, so write CSV or Parquet")
    book = openpyxl.Workbook(write_only=True)
    book.properties.creator, book.properties.description = "simdflow", about

    def cell_of(page: Any, value: Any) -> Any:
        if not isinstance(value, str):
            if value is None or value != value:
                return None
            if abs(value) < (10**15 if isinstance(value, int) else float("inf")):  # Excel keeps 15 digits
                return value
        cell = openpyxl.cell.WriteOnlyCell(page, str(value))
        cell.data_type = "s"
        if is_formula(str(value)):
            cell.quotePrefix = True
        return cell

    for title, columns in tables.items():
        page = book.create_sheet(title)
        page.freeze_panes = "A2"
        for k, (head, cells) in enumerate(columns, 1):
            widths = (
                len(f"{cell:.10g}" if isinstance(cell, float) else str(cell)) for cell in (head, *cells[:SIZED_ROWS])
            )
            page.column_dimensions[openpyxl.utils.get_column_letter(k)].width = min(max(6, *widths) + 2, WIDEST)
        for row in zip(*([head, *cells] for head, cells in columns), strict=True):
            page.append([cell_of(page, value) for value in row])
    book.save(file)
