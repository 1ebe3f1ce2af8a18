"""Fits a start's prices to a problem: by label where both have labels, and otherwise by position."""

from typing import Any

import numpy as np

from simdflow import kernels
from simdflow.arrays import Operand, is_traced, library, namespace, to_host
from simdflow.outcome import Solved
from simdflow.problems.inputs import as_array, as_numbers
from simdflow.problems.labels import as_series, is_series


def by_label(start: Any, problem: Any) -> Any:
    """The start itself if it is in the problem's order already, or goes by position. Otherwise only its prices."""
    if problem.is_plain and isinstance(start, Solved):
        return start
    wanted = problem.labels_by_side()
    start = as_series(start)
    if any(labels is None for labels in wanted):
        return start.sort_index() if is_series(start) and start.index.dtype.kind in "iu" else start
    if is_series(start):
        sides = _sides_of_series(start, wanted)
    elif isinstance(start, Solved) and not is_traced(start.outcome.prices) and start.outcome.prices.ndim == 1:
        known = start.problem.labels_by_side()
        is_labelled = len(known) == len(wanted) and all(labels is not None for labels in known)
        if not is_labelled or all(map(_begin_alike, known, wanted)):
            return start
        ends = np.cumsum([len(labels) for labels in known[:-1]], dtype=int)
        sides = list(zip(known, np.split(to_host(start.outcome.prices), ends), strict=True))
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
        is_row = start.index.get_level_values(0) == "row"
        names = start.index.get_level_values(1)
        return [(names[is_row], values[is_row]), (names[~is_row], -values[~is_row])]
    # A name that is both a row's and a column's comes twice, and the row's comes first.
    keeps = ("first", "last")[: len(wanted)]
    return [(start.index[kept], values[kept]) for kept in (~start.index.duplicated(keep) for keep in keeps)]


def for_assignment(problem: Any, start: Any) -> Operand:
    """Cut a start's prices to this problem's rows and columns, or pad them with NaN. Other batch axes give None."""
    if start is None:
        return None
    *batch, rows, columns = problem.cost.shape
    prices = as_array("start", start.outcome.prices if isinstance(start, Solved) else start, "node")
    is_matching = isinstance(start, Solved) and start.outcome.columns is not None
    old_rows = start.outcome.columns.shape[-1] if is_matching else rows
    if prices.shape == (*batch, rows + columns) and old_rows == rows:
        return prices
    xp = namespace(prices)
    shape = prices.shape[:-1]
    if not prices.ndim or (shape and shape != tuple(batch)):
        return xp.full(rows + columns, np.nan, np.float32) if is_traced(prices) else None
    with kernels.backend(library(prices)).scope([prices]) if not is_traced(prices) else np.errstate():
        parts = []
        for part, count in (
            (prices[..., :old_rows][..., :rows], rows),
            (prices[..., old_rows:][..., :columns], columns),
        ):
            dtype = np.promote_types(part.dtype, np.float32)
            parts += [part.astype(dtype), xp.full((*shape, count - part.shape[-1]), np.nan, dtype)]
        return xp.concatenate(parts, axis=-1)
