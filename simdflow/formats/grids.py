"""Gathers the lines of some tables into arrays by product or scenario, by period, and by arc or node."""

from typing import NamedTuple

import numpy as np

from simdflow.formats.axes import EVERY
from simdflow.formats.sheet import Sheet


class Lines(NamedTuple):
    """One column of one table."""

    sheet: Sheet
    title: str
    values: np.ndarray
    is_set: np.ndarray
    keys: np.ndarray
    """Three rows: each line's product or scenario, its period, and its arc or node. The first two may be `EVERY`."""


def gather(columns: list[Lines], shape: tuple[int, int, int], blank: float, may_repeat: bool = True) -> np.ndarray:
    """Return the array, with the length 1 on an axis that no line names. A narrower line overrides a wider one.

    Two lines that are equally narrow must agree where they meet. Amounts may not even repeat: they could be parts.
    """
    rows = [np.flatnonzero(one.is_set) for one in columns]
    keys = np.concatenate([one.keys[:, own] for one, own in zip(columns, rows, strict=True)], axis=1)
    values = np.concatenate([one.values[own] for one, own in zip(columns, rows, strict=True)])
    is_named = keys[:2] != EVERY
    owner = np.full((*np.where(is_named.any(axis=1), shape[:2], 1), shape[2]), -1)

    def refuse(line: int, earlier: int) -> None:
        places = [(one, row) for one, own in zip(columns, rows, strict=True) for row in own.tolist()]
        (one, row), (other, first) = places[max(line, earlier)], places[min(line, earlier)]
        cause = "has a line already" if not may_repeat else "differs from that of another line for the same thing"
        raise one.sheet.error(row, f"{one.title} {cause}, at {other.sheet.place(first)}")

    found = {}
    for kind in ((False, False), (True, False), (False, True), (True, True)):
        lines = np.flatnonzero((kind == is_named.T).all(axis=1))
        cells = (*(key[lines] * named for key, named in zip(keys[:2], kind, strict=True)), keys[2, lines])
        found[kind] = np.full((*np.where(kind, owner.shape[:2], 1), shape[2]), -1)
        found[kind][cells] = lines
        kept = found[kind][cells]
        for k in np.flatnonzero(values[kept] != values[lines] if may_repeat else kept != lines)[:1]:
            refuse(lines[k], kept[k])
        owner = np.where(found[kind] >= 0, found[kind], owner)
    by_layer, by_period, by_both = np.broadcast_arrays(found[True, False], found[False, True], found[True, True])
    is_doubtful = (by_layer >= 0) & (by_period >= 0) & (by_both < 0)
    for line, earlier in zip(by_layer[is_doubtful], by_period[is_doubtful], strict=True):
        if values[line] != values[earlier]:
            refuse(line, earlier)
    return values[owner] if (owner >= 0).all() else np.append(values, blank)[owner]
