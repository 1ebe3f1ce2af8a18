"""The periods, scenarios and products that the lines of some tables name. A line that names none is for all."""

import re
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from simdflow.errors import InputError
from simdflow.formats import headers
from simdflow.formats.names import as_labels, as_text
from simdflow.formats.reading import Reading
from simdflow.formats.sheet import Sheet, distinct, listed, quoted

EVERY = -1
WORDS = {"period": "period", "scenario": "scenario", "commodity": "product"}
MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
MONTH = f"(?:{'|'.join(MONTHS)})(?:uary|ruary|ch|il|e|y|ust|t|tember|ober|ember)?"
PERIOD_TITLE = re.compile(
    rf"{MONTH}\W*\d*|(w|wk|week|q|t|p|m|period|month|day)[\W_]*\d+|\d+|\d{{4}}-w?\d\d.*", re.IGNORECASE
)
OTHER_AMOUNTS = {"supply", "supplies", "capacity", "capacities", "cost", "costs", "price", "prices", "production"}
OTHER_AMOUNTS |= {"stock", "storage", "max", "output", "yield", "yields"}
"""Words in a sheet's name that say that its columns by period are no demands."""


class Table(NamedTuple):
    sheet: Sheet
    places: dict[str, int]
    """Each role's column."""


class Axis(NamedTuple):
    labels: np.ndarray
    ids: list[np.ndarray]
    """For each table, what each line names, or `EVERY`."""


def period_columns(header: list[Any]) -> list[int]:
    """Return the places of titles such as W1 and W2, if there are several."""
    found = [k for k, title in enumerate(header) if PERIOD_TITLE.fullmatch(as_text(title))]
    return found if len(found) > 1 else []


def one_line_for_each_period(sheet: Sheet, reading: Reading) -> Sheet:
    """Turn a column for each period into a column of periods and one of demands. A sheet named Supply has supplies."""
    header = sheet.header or []
    wide = [k for k in period_columns(header) if k not in headers.ignored(header, reading.columns)]
    if not wide:
        return sheet
    words = headers.words_of(re.split(r"[/\\]|, sheet ", sheet.name)[-1].partition(".")[0])
    role = "supply" if words in ({"supply"}, {"supplies"}) else "demand"
    is_doubtful = role == "demand" and words & OTHER_AMOUNTS and not words & {"demand", "demands"}
    if is_doubtful or role in headers.matches(header, headers.NODE_ROLES, {}):
        advice = "give the table a column named period, and a line for each"
        raise InputError(f"{sheet.name}: it is not clear what the numbers under {sheet.title(wide[0])} are; {advice}")
    if len({as_text(header[k]) for k in wide}) < len(wide):
        raise InputError(f"{sheet.name}: two columns are for the same period; put the year in their titles")
    kept = [k for k, title in enumerate(header) if k not in wide and headers.key_of(title) not in headers.TOTALS]
    long = sheet.keeping(kept).taking(np.tile(np.arange(len(sheet)), len(wide)))
    periods = [header[k] for k in wide for _ in range(len(sheet))]
    amounts = [cell for k in wide for cell in listed(sheet.columns[k])]
    return replace(long, columns=[*long.columns, periods, amounts], header=[*(long.header or []), "period", role])


def axis_of(role: str, tables: list[Table], reading: Reading, order: list[Any]) -> Axis | None:
    """Number the names in the columns of this role. Any titles of columns give the `order`."""
    name_of = as_text if role == "period" else reading.name_of
    cells = [listed(sheet.columns[places[role]]) if role in places else [""] * len(sheet) for sheet, places in tables]
    codes, names = distinct(["", *order, *(cell for own in cells for cell in own)])
    merged, names = distinct(list(map(name_of, names)))
    if len(names) == 1:
        return None
    ids = merged[codes[1 + len(order) :]] - 1
    labels = as_labels(names[1:])
    if role == "period" and not order:
        turn = _in_order_of_time(names[1:], next(sheet for sheet, places in tables if role in places))
        labels, ids = labels[turn], np.append(np.argsort(turn), EVERY)[ids]
    axis = Axis(labels, np.split(ids, np.cumsum([len(own) for own in cells[:-1]])))
    (_refuse_lone_products if role == "commodity" else _require_agreement)(role, tables, axis)
    return axis


def _in_order_of_time(names: list[str], sheet: Sheet) -> np.ndarray:
    """Numbers, dates such as 2027-01-04 and months go by value. Other names stay in the order of the lines."""
    lower = [name.lower() for name in names]
    if all(re.fullmatch(rf"{MONTH}\W*\d*", name) for name in lower):
        months = np.array([MONTHS.index(name[:3]) for name in lower])
        years = np.array([int(re.sub(r"\D", "", name) or 0) for name in lower])
        return np.argsort(12 * years + months if years.any() else (months - months[0]) % 12, kind="stable")
    numbers = [tuple(map(int, re.findall(r"\d+", name))) for name in lower]
    is_alike = len({re.sub(r"\d+", "0", name) for name in lower}) == 1
    if not is_alike or not (len(numbers[0]) == 1 or (numbers[0] and min(numbers)[0] > 1000)):
        return np.arange(len(names))
    turn = sorted(range(len(names)), key=numbers.__getitem__)
    steps = np.diff([numbers[k][0] for k in turn] if len(numbers[0]) == 1 and max(numbers)[0] < 1e5 else [0])
    for k in np.flatnonzero(steps > 1)[: len(set(steps)) > 1]:  # Lead times and stock would skip a period.
        gap = f"{quoted(names[turn[k]])} and {quoted(names[turn[k + 1]])}"
        raise InputError(f"{sheet.name}: no line is for a period between {gap}; add one, or number the periods in turn")
    return np.array(turn)


def _require_agreement(role: str, tables: list[Table], axis: Axis) -> None:
    """A table that has lines for all may single some out. Any other must name the same ones as the rest."""
    named = [(sheet, ids) for (sheet, places), ids in zip(tables, axis.ids, strict=True) if role in places]
    for sheet, ids in named:
        for lacked in np.setdiff1d(np.arange(axis.labels.size), ids)[: EVERY not in ids]:
            other, own = next((other, own) for other, own in named if lacked in own)
            cause = f"the {WORDS[role]} {quoted(axis.labels[lacked])} is not in {sheet.name}; check the spelling"
            raise other.error(int(np.argmax(own == lacked)), cause)


def _refuse_lone_products(role: str, tables: list[Table], axis: Axis) -> None:
    """A product that only one table names may be misspelt. It is taken if the other tables have lines for all."""
    named = [(table, ids) for table, ids in zip(tables, axis.ids, strict=True) if role in table.places]
    counts = np.bincount(np.concatenate([np.unique(ids[ids != EVERY]) for _, ids in named]))
    for (sheet, places), ids in named:
        others = [other.sheet for other, own in named if other.sheet is not sheet and EVERY not in own]
        for row in np.flatnonzero((ids != EVERY) & (counts[ids] == 1))[:1]:
            name = quoted(axis.labels[ids[row]])
            if "node" not in places:
                raise sheet.error(row, f"no node has an amount of the product {name}; check the spelling")
            if others:
                raise sheet.error(row, f"the product {name} is not in {others[0].name}; check the spelling")
