"""A matrix in a table, with or without names, and a list of amounts for its rows or columns."""

import contextlib
import re
import warnings
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from simdflow.errors import InputError
from simdflow.formats.headers import TOTALS, key_of, without_trimmings
from simdflow.formats.names import as_labels, as_text, numbered, refuse_repeats
from simdflow.formats.numbers import is_number, read_numbers
from simdflow.formats.sheet import Sheet, first_filled, joined, listed, quoted
from simdflow.proof.explain import some

NAMES = {"both": (True, True), "rows": (True, False), "columns": (False, True), "none": (False, False)}
CODE = re.compile(r"0[0-9]+")
REMARKS = ("remark", "remarks", "note", "notes", "comment", "comments", "description")
DEMANDS, SUPPLIES = ("demand", "demands"), ("supply", "supplies", "capacity")
CAPACITIES = ("capacity", "capacities", "places", "seats", "slots", "spots", "quota", "limit", "maximum")
MARGINS = (*DEMANDS, *SUPPLIES, *CAPACITIES, "minimum", "fixedcost", "productioncost", "unitcost")
WIDE = 64  # columns, past which a step for each would take longer than their cells
ID_TITLES = ("id", "name", "row", "label", "index", "key")


class Labelled(NamedTuple):
    """A matrix or a vector. `labels` has names, or None, for each axis."""

    name: str
    values: Any
    """Dense, or SciPy sparse."""
    is_blank: Any
    labels: tuple[Any, ...]

    def filled(self, default: float) -> np.ndarray:
        if not self.is_blank.any():
            return self.values
        if self.values.dtype.kind == "i" and np.isinf(default) and abs(self.values).max() > 2**53:
            raise InputError(f"{self.name}: its integers over 2^53 would be rounded, since some cells are blank")
        return np.where(self.is_blank, default, self.values)


def is_text(cell: Any) -> bool:
    """A code such as 007 is."""
    return cell != "" and (not is_number(cell) or bool(CODE.fullmatch(str(cell))))


def _counts(cells: list[Any], *starts: int) -> bool:
    return any([as_text(cell) for cell in cells] == list(map(str, range(k, k + len(cells)))) for k in starts)


def _could_be_ids(cells: list[Any]) -> bool:
    texts = list(map(as_text, cells))
    return len(set(texts)) == len(texts) > 1 and all(text.isdecimal() for text in texts)


def _holds_names(cells: list[Any], title: Any) -> bool | None:
    """Whether the cells are names. It is None if few are text, since those may be typing errors."""
    count = sum(map(is_text, cells))
    return (
        False if not count else True if count == len(cells) or 2 * (count + is_text(title)) > len(cells) + 1 else None
    )


def _trimmed(sheet: Sheet) -> Sheet:
    """The sheet without titles, empty columns, or the index that pandas wrote beside the names."""
    if sheet.header is None:
        top = list(zip(*(listed(cells[:50]) for cells in sheet.columns), strict=True))
        filled = [[cell for cell in row if cell != ""] for row in top]
        start = next((k for k, cells in enumerate(filled) if len(cells) > 1), None)
        if start is None:
            start = max([0] + [k for k, cells in enumerate(filled) if is_text(cells[0])])
        while start and (not is_text(filled[start - 1][0]) or (top[start - 1][0] == "" and len(top[0]) == 2)):
            start -= 1
        sheet = sheet.rows(start) if start else sheet
    sheet = sheet.keeping(k for k, cells in enumerate(sheet.columns) if sheet.header or first_filled(cells) is not None)
    if not len(sheet) or not sheet.columns:
        raise InputError(f"{sheet.name}: the file holds no data")
    sheet = _without_remarks(sheet)
    # Only two columns matter here, and a copy of the rows takes a step for each column.
    left = sheet.keeping(range(min(len(sheet.columns), 2)))
    body = left.under(0) if sheet.header is None else left
    has_index = len(sheet.columns) > 2 and (body.header or [])[0] == "" and _counts(listed(body.columns[0]), 0)
    has_index = has_index and bool(_holds_names(listed(body.columns[1]), (body.header or [])[1]))
    return _names_first(sheet.keeping(range(has_index, len(sheet.columns))))


def _without_remarks(sheet: Sheet) -> Sheet:
    """A column with such a title and no number, unless it holds the names."""
    found = [k for k, title in enumerate(sheet.header or sheet.row(0)) if k and str(title).lower() in REMARKS]
    found = [k for k in found if not any(map(is_number, listed(sheet.columns[k])))]
    is_named = len(sheet) > 1 and is_text(listed(sheet.columns[0][-1:])[0])
    dropped = {k for k in found if is_named or "" in listed(sheet.columns[k])}
    return sheet.keeping(k for k in range(len(sheet.columns)) if k not in dropped) if dropped else sheet


def _names_first(sheet: Sheet) -> Sheet:
    """If only one column is all text, under its title, it holds the names wherever it stands."""
    top = slice(int(sheet.header is None), 50)
    text = [k for k, cells in enumerate(sheet.columns) if all(map(is_text, listed(cells[top])))]
    if sheet.lines[top].size < 2 or len(text) != 1 or any(map(is_text, listed(sheet.columns[0][top]))):
        return sheet
    return sheet.keeping([*text, *(k for k in range(len(sheet.columns)) if k != text[0])])


def _has_names(sheet: Sheet) -> tuple[bool, bool]:
    """Whether the rows have names, and whether the columns have."""
    corner, *across = sheet.row(0) if sheet.header is None else sheet.header
    down = listed(sheet.columns[0][sheet.header is None :])
    in_column, in_row = _holds_names(down, corner), _holds_names(across, corner) if sheet.header is None else True
    is_square = len(across) == len(down)  # without the first row and column
    doubt = None
    if corner == "" and (in_row or in_column or (_counts(across, 0, 1) and _counts(down, 0, 1))):
        return True, True
    if corner == "" and "" not in across + down and len(set(across)) == len(across):
        doubt = "the first cell is blank, so the first row and column may be names"
    elif in_row is None or in_column is None:
        cell = next(filter(is_text, across if in_row is None else down))
        doubt = f"the first {'row' if in_row is None else 'column'} holds numbers, but also {quoted(cell)}"
    elif is_text(corner) and not in_row and not in_column and across and down:
        if _could_be_ids(across) and _could_be_ids(down):
            return True, True
        doubt = f"the first cell, {quoted(corner)}, is no number"
    elif in_row and not in_column:
        if _could_be_ids(down) and (is_square or _counts(down, 0, 1) or key_of(corner) in ID_TITLES):
            doubt = f"the whole numbers under {quoted(corner)} may be names"
    elif in_column and not in_row:
        if _could_be_ids(across) and (is_square or (_counts(across, 0, 1) and len(across) != len(down) + 1)):
            doubt = f"the whole numbers beside {quoted(corner)} may be names"
    elif not in_row and not is_square and len(across) > 0 and _counts([corner, *across], 0):
        doubt = "the first row counts from 0, so it may be names"
    if doubt:
        raise sheet.error(0, f"{doubt}; say which have names with --names both, rows, columns or none")
    is_line = is_text(corner) and not (across and down)
    return bool(in_column or (is_line and not down)), bool(in_row or (is_line and not across))


def _labels(sheet: Sheet, place: int) -> np.ndarray:
    (ids,), labels = numbered([(sheet, place)])
    refuse_repeats(sheet, ids, labels)
    return labels


def matrix_of(sheet: Sheet, names: str | None, decimal: str | None) -> Labelled:
    sheet = _trimmed(sheet)
    has_rows, has_columns = NAMES[names] if names else _has_names(sheet)
    if sheet.header is None and has_columns:
        sheet = sheet.under(0)
    places = list(range(has_rows, len(sheet.columns)))
    if not places or not len(sheet):
        raise InputError(f"{sheet.name}: it holds names but no numbers; part the cells by commas, semicolons or tabs")
    columns = None
    if has_columns:
        columns = as_labels(as_text((sheet.header or [])[k]) for k in places)
        for k in np.flatnonzero(columns == "")[:1]:
            row = first_filled(sheet.columns[places[k]]) or 0
            raise sheet.error(row, f"{quoted(sheet.row(row)[places[k]])} stands in a column that has no name")
        different, counts = np.unique(columns, return_counts=True)
        for name in different[counts > 1][:1]:
            raise InputError(f"{sheet.name}: two columns are named {quoted(name)}")
    sheet = without_trimmings(sheet, [0]) if has_rows and has_columns else sheet
    values, is_blank = _numbers(sheet, places, decimal)
    table = Labelled(sheet.name, values, is_blank, (_labels(sheet, 0) if has_rows else None, columns))
    return _without_totals(table)


def _numbers(sheet: Sheet, places: list[int], decimal: str | None) -> tuple[np.ndarray, np.ndarray]:
    """A wide matrix is read as one column. If that fails, reading it by columns finds the place."""
    if len(places) > min(len(sheet), WIDE):
        cells = joined([sheet.columns[k] for k in places])
        with contextlib.suppress(InputError):
            (whole,) = read_numbers(
                replace(sheet, columns=[cells], lines=np.tile(sheet.lines, len(places))), [0], decimal
            )
            return whole.values.reshape(len(places), -1).T.copy(), whole.is_blank.reshape(len(places), -1).T.copy()
    found = read_numbers(sheet, places, decimal)
    values, is_blank = (np.stack([column[k] for column in found], axis=1) for k in (0, 1))
    for column in found if values.dtype.kind == "f" else ():
        for row in np.flatnonzero(abs(column.values) > 2**53 if column.values.dtype.kind == "i" else [])[:1]:
            raise sheet.error(row, f"{column.values[row]} would be rounded, since other cells are floats")
    return values, is_blank


def _without_totals(table: Labelled) -> Labelled:
    """A last line named Total must be the sum of the others, as far as published figures are."""
    for axis, place in enumerate(("row", "column")[: len(table.labels)]):
        labels = table.labels[axis]
        if labels is None or len(labels) < 2:
            continue
        values, is_blank = (np.moveaxis(array, axis, 0) for array in table[1:3])
        if key_of(labels[-1]) in TOTALS:
            # In a transport table, a line of amounts is no part of the sum.
            parts = values[:-1][[key_of(name) not in MARGINS for name in labels[:-1]]].astype(float)
            if (~is_blank[-1] & ~(abs(parts.sum(axis=0) - values[-1]) <= 0.01 * abs(parts).sum(axis=0))).any():
                advice = "delete it, or rename it if it is data"
                raise InputError(
                    f"{table.name}: the last {place}, {quoted(labels[-1])}, is not the sum of the others; {advice}"
                )
            names = tuple(own[:-1] if k == axis else own for k, own in enumerate(table.labels))
            table = Labelled(table.name, np.moveaxis(values[:-1], 0, axis), np.moveaxis(is_blank[:-1], 0, axis), names)
        elif values.ndim == 2 and is_blank[-1].all():
            cause = f"the last {place}, {quoted(labels[-1])}, has no numbers"
            warnings.warn(f"{table.name}: {cause}, and counts as data; delete it if it is a note", stacklevel=2)
    return table


def vector_of(sheet: Sheet, decimal: str | None) -> Labelled:
    """Amounts down a column or along a row, with or without names before them, and a title."""
    sheet = _trimmed(sheet)
    if len(sheet.columns) > 2 or (len(sheet) == 1 and not any(map(is_text, sheet.row(0)))):
        rows: list[Any] = [sheet.header] if sheet.header is not None else []
        rows += [sheet.row(k) for k in range(min(len(sheet), 3))]
        if len(rows) > 2:
            raise InputError(f"{sheet.name}: expected a column of names and one of amounts, but there are more")
        sheet = replace(sheet, columns=rows, lines=np.full(len(sheet.columns), sheet.lines[-1]), header=None)
    elif len(sheet) == 2 and [[*map(is_text, sheet.row(k))] for k in (0, 1)] == [[True, True], [False, False]]:
        sheet = replace(sheet, columns=[sheet.row(0), sheet.row(1)], lines=sheet.lines[[1, 1]])
    first = sheet.row(0)
    if sheet.header is None and (first[0] == "" or not is_number(first[-1])):
        sheet = sheet.under(0)
    ((values, is_blank, _),) = read_numbers(sheet, [len(sheet.columns) - 1], decimal)
    labels = _labels(sheet, 0) if len(sheet.columns) == 2 else None
    if sheet.header is not None and sheet.header[0] == "" and labels is not None and _counts(list(labels), 0):
        labels = None  # the index that pandas wrote
    return _without_totals(Labelled(sheet.name, values, is_blank, (labels,)))


def lined_up(matrix: Labelled, axis: int, vector: Labelled) -> tuple[np.ndarray, Any]:
    """The amounts in the order of the matrix's lines, and the lines' names: by name, if both have them."""
    place, own, (labels,) = ("row", "column")[axis], matrix.labels[axis], vector.labels
    for k in np.flatnonzero(vector.is_blank)[:1]:
        raise InputError(f"{vector.name}: {place} {k + 1 if labels is None else quoted(labels[k])} has no amount")
    if own is None or labels is None:
        if vector.values.size != (count := matrix.values.shape[axis]):
            raise InputError(
                f"{vector.name}: it has {vector.values.size:,} amounts, and {matrix.name} {count:,} {place}s"
            )
        return vector.values, labels if own is None else own
    places, wanted = {name: k for k, name in enumerate(labels)}, set(own)
    odd = [
        f"only {name} has {some(as_labels(names), quoted)}"
        for name, names in (
            (vector.name, [name for name in labels if name not in wanted]),
            (matrix.name, [name for name in own if name not in places]),
        )
        if names
    ]
    if odd:
        raise InputError(f"the names of the {place}s do not match: {'; '.join(odd)}")
    return vector.values[[places[name] for name in own]], own


def without_margins(
    table: Labelled, row_names: tuple[str, ...], column_names: tuple[str, ...]
) -> tuple[Labelled, Labelled | None, Labelled | None]:
    """The costs, and the column and the row of amounts that have these names. What stands where those cross is a total.

    Any other line with such a name would be taken for costs, so it is refused.
    """
    if np.ndim(table.is_blank) == 0:  # a list of cells has no margins
        return table, None, None
    lines, keep = [], []
    for axis, words in enumerate((row_names, column_names)):
        labels = table.labels[axis]
        found = [k for k, name in enumerate([] if labels is None else labels) if key_of(name) in words]
        for name in (name for name in ([] if labels is None else labels) if key_of(name) in set(MARGINS) - set(words)):
            place, wanted = ("row", "column")[axis], (row_names, column_names)[1 - axis]
            advice = "swap the table's rows and columns" if key_of(name) in wanted else "delete it"
            advice += ", or rename it if it holds costs"
            raise InputError(
                f"{table.name}: the {place} {quoted(name)} would change the answer, and has no role; {advice}"
            )
        if len(found) > 1:
            raise InputError(f"{table.name}: {some(labels[found], quoted)} could each be the {words[0]}")
        lines.append(found[0] if found else None)
        keep.append(np.setdiff1d(np.arange(table.values.shape[axis]), found))
    labels = tuple(None if own is None else own[kept] for own, kept in zip(table.labels, keep, strict=True))

    def part(index: Any, *names: Any) -> Labelled:
        return Labelled(table.name, table.values[index], table.is_blank[index], names)

    supply = None if lines[1] is None else part((keep[0], lines[1]), labels[0])
    demand = None if lines[0] is None else part((lines[0], keep[1]), labels[1])
    return part(np.ix_(*keep), *labels), supply, demand
