"""Numbers as people write them. The decimal mark is one for a whole table, and is never guessed."""

import math
import numbers
import re
from typing import Any, NamedTuple

import numpy as np

from simdflow.errors import InputError
from simdflow.formats.sheet import Cells, Sheet, distinct, listed, quoted
from simdflow.formats.texts import Texts

MARKS = {".": ",", ",": "."}  # the decimal mark, and the one that may then mark thousands
SPACES = " \u00a0\u202f\u2009'\u2019"
CURRENCY = "[$€£¥₹]"
INFINITIES = ("inf", "infinity", "infinite", "∞", "unlimited", "no limit")
GLANCE = 200
LONGEST = 64  # characters of a plain number
SHAPES = {
    mark: re.compile(
        rf"(?P<sign>[-+]?)(?:(?P<before>{CURRENCY})\s?(?P<later>-?))?"
        rf"(?P<whole>[0-9]*|[1-9][0-9]{{0,2}}(?P<gap>[{other}{SPACES}])(?:[0-9]{{3}}(?P=gap))*[0-9]{{3}})"
        rf"(?:[{mark}](?P<part>[0-9]*))?(?P<power>[eE][-+]?[0-9]+)?\s?(?P<after>%|{CURRENCY})?"
    )
    for mark, other in MARKS.items()
}
PLAIN = re.compile(r"-?[0-9]{1,31}(?:\.[0-9]{1,31})?")
PLAIN_LINES = {
    mark: re.compile(rf"(?:(?:-?(?:[0-9]{{1,31}}+[{mark}]?[0-9]*+(?:[eE][-+]?[0-9]{{1,2}})?|inf))?\n)*+")
    for mark in MARKS
}


class Numbers(NamedTuple):
    values: np.ndarray
    """int64 if all are written as integers. A blank is 0."""
    is_blank: np.ndarray
    marks: str = ""
    """Those that may be in the text."""

    def filled(self, default: float) -> np.ndarray:
        return np.where(self.is_blank, default, self.values) if self.is_blank.any() else self.values


class _Unreadable(Exception):
    def __init__(self, row: int, cell: Any, cause: str = "is not a number") -> None:
        self.row, self.cell, self.cause, self.column = row, cell, cause, 0


def number(cell: Any, mark: str) -> int | float | None:
    """The cell's number, or None if it is none with this decimal mark."""
    if not isinstance(cell, str):
        is_real = isinstance(cell, numbers.Number) and not isinstance(cell, bool | complex) and cell == cell
        return None if not is_real else int(cell) if isinstance(cell, numbers.Integral) else float(cell)
    text = cell.replace("\u2212", "-")
    if text[:1] == "(" and text[-1] == ")" and text[1] not in "+-":  # an accountant's negative
        text = "-" + text[1:-1].strip()
    if (text[1:] if text[:1] in ("+", "-") else text).lower() in INFINITIES:
        return -math.inf if text[0] == "-" else math.inf
    found = SHAPES[mark].fullmatch(text) if len(text) < 400 else None
    if not found or not (found["whole"] or found["part"]) or (found["sign"] and found["later"]):
        return None
    whole = (found["sign"] or found["later"] or "") + found["whole"].replace(found["gap"] or " ", "")
    if found["part"] is None and not found["power"] and found["after"] != "%":
        return int(whole) if len(whole) < 300 else None
    power = int((found["power"] or "e0")[1:]) - 2 * (found["after"] == "%")
    value = float(f"{whole}.{found['part'] or ''}e{power}")
    return value if abs(value) < math.inf else None


def is_number(cell: Any) -> bool:
    is_plain = isinstance(cell, str) and PLAIN.fullmatch(cell)  # a wide matrix asks about each of its columns
    return bool(is_plain) or any(number(cell, mark) is not None for mark in MARKS)


def read_numbers(sheet: Sheet, places: list[int], decimal: str | None) -> list[Numbers]:
    """Reads these columns with the given decimal mark, or else the only one that fits them all."""
    found: dict[str, list[Numbers]] = {}
    failures: list[_Unreadable] = []
    for mark in decimal or MARKS:
        try:
            if len(sheet) > 16 * GLANCE:  # the wrong mark most often fails at once
                _columns(sheet.rows(0, GLANCE), places, mark)
            found[mark] = _columns(sheet, places, mark)
        except _Unreadable as failure:
            if decimal or failure.cause != "is not a number" or not is_number(failure.cell):
                hint = f" with --decimal {decimal}" if decimal and is_number(failure.cell) else ""
                cell = f"{quoted(failure.cell)} in {sheet.title(failure.column)}"
                raise sheet.error(failure.row, f"{cell} {failure.cause}{hint}") from None
            failures.append(failure)
            continue
        # Between commas, a point alone is the decimal mark of every program that writes such files.
        if set("".join(one.marks for one in found[mark])) <= set("." if sheet.delimiter == "," else ""):
            break
    if not found:
        comma, point = failures
        other = f"{quoted(point.cell)} on {sheet.unit} {sheet.lines[point.row]} has a decimal point"
        raise sheet.error(comma.row, f"{quoted(comma.cell)} has a decimal comma, but {other}; use one of them")
    if len(found) == 2:
        _refuse_doubt(sheet, places, *found.values())
    return next(iter(found.values()))


def _refuse_doubt(sheet: Sheet, places: list[int], by_point: list[Numbers], by_comma: list[Numbers]) -> None:
    for place, one, other in zip(places, by_point, by_comma, strict=True):
        for row in np.flatnonzero(one.values != other.values)[:1]:
            cell = f"{quoted(sheet.row(row)[place])} in {sheet.title(place)}"
            readings = f"{one.values[row]:g} with --decimal . or {other.values[row]:g} with --decimal ,"
            raise sheet.error(row, f"{cell} is ambiguous: it is {readings}")


def _columns(sheet: Sheet, places: list[int], mark: str) -> list[Numbers]:
    found = []
    for place in places:
        cells = sheet.columns[place]
        try:
            found.append(_in_bulk(cells, mark) or _one_by_one(cells, mark))
        except _Unreadable as failure:
            failure.column = place
            raise
    return found


def _in_bulk(cells: Cells, mark: str) -> Numbers | None:
    """Reads the cells at once if all are plain, and none is so long that a float might round it."""
    if isinstance(cells, np.ndarray):
        return Numbers(np.where(cells != cells, 0, cells), cells != cells) if cells.dtype.kind in "if" else None
    if isinstance(cells, Texts):
        return _by_arrow(cells, mark) or _in_bulk(cells.tolist(), mark)
    if set(map(type, cells)) != {str}:
        return None
    text = "\n".join(cells) + "\n"
    if text.count("\n") != len(cells) or not PLAIN_LINES[mark].fullmatch(text):
        return None
    is_whole, is_blank = not any(letter in text for letter in f"{mark}eEi"), np.zeros(len(cells), bool)
    if "" in cells:
        is_blank, text = np.array([not cell for cell in cells]), "\n".join([cell or "0" for cell in cells])
    values = np.fromstring(text.replace(",", "."), np.int64 if is_whole else float, sep="\n").astype(float, copy=False)
    return _unless_long(values, is_whole, is_blank, mark)


def _by_arrow(cells: Texts, mark: str) -> Numbers | None:
    """Arrow takes more spellings than a plain number has, so the characters are looked at first."""
    text = cells.all_bytes().tobytes()
    others = text.translate(None, b"0123456789-")
    endless = others.count(b"inf")
    lengths = cells.lengths()
    if others.replace(b"inf", b"").translate(None, b"eE+" + mark.encode()) or lengths.max(initial=0) > LONGEST:
        return None
    values = cells.floats(mark)
    if values is None or np.count_nonzero(np.isinf(values)) != endless:
        return None
    is_whole = not others.strip(b"+")
    return _unless_long(values, is_whole, lengths == 0, mark if mark.encode() in others else "")


def _unless_long(values: np.ndarray, is_whole: bool, is_blank: np.ndarray, marks: str) -> Numbers | None:
    sizes = abs(values)
    if sizes.max(initial=0) >= 2**53 and ((sizes >= 2**53) & (is_whole | (sizes < 2**62))).any():
        return None
    return Numbers(values.astype(np.int64), is_blank) if is_whole else Numbers(values, is_blank, marks)


def _one_by_one(cells: Cells, mark: str) -> Numbers:
    codes, different = distinct(cells)

    def fault(code: int, *cause: str) -> _Unreadable:
        row = int((codes == code).argmax())
        return _Unreadable(row, listed(cells[row : row + 1])[0], *cause)

    values: list[Any] = [0 if cell == "" else number(cell, mark) for cell in different]
    if None in values:
        raise fault(values.index(None))
    text = "".join(cell for cell in different if isinstance(cell, str))
    if len(signs := list(dict.fromkeys(re.findall(CURRENCY, text)))) > 1:
        code = next(code for code, cell in enumerate(different) if signs[1] in str(cell))
        raise fault(code, f"is in another currency than the {signs[0]} above")
    is_blank = np.array([cell == "" for cell in different], bool)
    is_whole = all(type(value) is int and abs(value) < 2**63 for value in values)
    for code, value in enumerate(() if is_whole else values):
        if type(value) is int and (abs(value) > 1e308 or (abs(value) < 2**62 and float(value) != value)):
            raise fault(code, "would be rounded, since others there are floats")
    array = np.array(values, np.int64 if is_whole else np.float64)
    return Numbers(array[codes], is_blank[codes], "".join(one for one in MARKS if one in text))


def require_mark(decimal: Any) -> None:
    if decimal is not None and decimal not in tuple(MARKS):
        raise InputError(f"decimal: expected '.' or ',', not {decimal!r}")
