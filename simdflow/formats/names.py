"""The names in a table's columns, and their numbers from 0."""

import unicodedata
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from simdflow.formats.sheet import Sheet, as_objects, distinct, joined, quoted
from simdflow.kernels.rules import same


def is_formula(text: str) -> bool:
    """Whether a spreadsheet might run it."""
    return text.startswith(("=", "+", "-", "@"))


def as_text(name: Any) -> str:
    """A spreadsheet's 7.0 is the name 7, and spaces and accents are the same however they are typed."""
    if not isinstance(name, str):
        return str(int(name) if isinstance(name, float) and name.is_integer() else name)
    if name[:1] == "'" and is_formula(name.lstrip("'")):  # the guard that keeps it from being a formula
        name = name[1:]
    return unicodedata.normalize("NFC", " ".join(name.split()))


def as_labels(names: Iterable[Any]) -> np.ndarray:
    return as_objects(list(names))


def numbered(
    columns: list[tuple[Sheet, int]], name_of: Callable[[Any], Any] = as_text
) -> tuple[list[np.ndarray], np.ndarray]:
    """Each column's ids, and the names, in order of first appearance. `name_of` turns a cell into its name."""
    parts = [sheet.columns[place] for sheet, place in columns]
    codes, names = distinct(joined(parts))
    starts = np.cumsum([0, *map(len, parts)])
    if "" in names:
        at = int((codes == names.index("")).argmax())
        sheet, place = columns[part := int(np.searchsorted(starts, at, "right")) - 1]
        raise sheet.error(at - starts[part], f"{sheet.title(place)} has no name")
    if name_of is not same and (name_of is not as_text or not _are_plain(names)):
        merged, names = distinct(list(map(name_of, names)))
        codes = merged[codes]
    return np.split(codes.astype(np.int32), starts[1:-1]), as_labels(names)


def _are_plain(names: list[Any]) -> bool:
    """Whether `as_text` would change none of them."""
    if set(map(type, names)) != {str}:
        return False
    text = "," + ",".join(names)  # only the plain space is printable
    return text.isprintable() and ",'" not in text and "  " not in text and unicodedata.is_normalized("NFC", text)


def refuse_repeats(sheet: Sheet, ids: np.ndarray, labels: np.ndarray) -> None:
    _, first, places = np.unique(ids, return_index=True, return_inverse=True)
    for row in np.flatnonzero(first[places] != np.arange(ids.size))[:1]:
        earlier = f"{sheet.unit} {sheet.lines[first[places[row]]]}"
        raise sheet.error(row, f"{quoted(labels[ids[row]])} is there already, on {earlier}")
