"""Matches a start's prices to a problem's nodes by label, where both have labels."""

from typing import Any

import numpy as np

from simdflow.arrays import is_traced, to_host
from simdflow.problems.inputs import as_numbers
from simdflow.problems.labels import as_series, is_series
from simdflow.results.solutions import Solution


def _labels_of(problem: Any) -> list[Any]:
    """The labels of the nodes; or those of the rows, and those of the columns."""
    return [problem.labels] if hasattr(problem, "tail") else [problem.row_labels, problem.col_labels]


def by_label(start: Any, problem: Any) -> Any:
    """The start itself if it is in the problem's order already, or goes by position. Otherwise only its prices."""
    wanted, start = _labels_of(problem), as_series(start)
    if any(labels is None for labels in wanted):
        return start.sort_index() if is_series(start) and start.index.dtype.kind in "iu" else start
    if is_series(start):
        sides = _sides_of_series(start, wanted)
    elif isinstance(start, Solution) and not is_traced(start.prices) and start.prices.ndim == 1:
        known = _labels_of(start._as_solved)
        if (
            len(known) != len(wanted)
            or any(labels is None for labels in known)
            or all(map(_begin_alike, known, wanted))
        ):
            return start
        sides = list(
            zip(
                known,
                np.split(to_host(start.prices), np.cumsum([len(one) for one in known[:-1]], dtype=int)),
                strict=True,
            )
        )
    else:
        return start
    prices = [dict(zip(labels.tolist(), values.tolist(), strict=True)) for labels, values in sides]
    found = np.array(
        [own.get(name, np.nan) for own, labels in zip(prices, wanted, strict=True) for name in labels.tolist()], float
    )
    return start if np.isnan(found).all() else found


def _begin_alike(one: np.ndarray, other: np.ndarray) -> bool:
    return one is other or one[: len(other)].tolist() == other[: len(one)].tolist()


def _sides_of_series(start: Any, wanted: list[Any]) -> list[tuple[Any, np.ndarray]]:
    """By side and name, as `to_frame("nodes")` lists them, it holds potentials. Otherwise it holds prices."""
    values = np.atleast_1d(as_numbers("start", start, "node"))
    if type(start.index).__name__ == "RangeIndex" and start.index.start == 0:  # that counts places, and names nothing
        return [(np.zeros(0), values[:0])] * len(wanted)
    if len(wanted) == 2 and start.index.nlevels == 2 and start.index.get_level_values(0).isin(["row", "column"]).all():
        is_row, names = start.index.get_level_values(0) == "row", start.index.get_level_values(1)
        return [(names[is_row], values[is_row]), (names[~is_row], -values[~is_row])]
    # A name that is both a row's and a column's comes twice, and the row's comes first.
    keeps = ("first", "last")[: len(wanted)]
    return [(start.index[kept], values[kept]) for kept in (~start.index.duplicated(keep) for keep in keeps)]
