"""The assignment checker, on one matrix on the host."""

import functools

import numpy as np

from simdflow.answers import MatchingAnswer
from simdflow.kernels.contents import is_whole
from simdflow.kernels.numba.lanes import LANES
from simdflow.kernels.numba.threads import spread
from simdflow.kernels.numba.vectors import FAR_INTEGER
from simdflow.problems.assignment.pairs import Pairs, rows_a_thread
from simdflow.proof.assignment import regrets
from simdflow.proof.assignment.judge import judge, violates_hall
from simdflow.proof.verdict import Verdict

FLOAT = np.dtype(np.float64)


def can_be_exact(pairs: Pairs, claim: MatchingAnswer) -> bool:
    """Tell whether the costs and prices are whole numbers whose sums are exact."""
    limit = 2**52 if pairs.dtype == FLOAT else 3 << 59
    return pairs.is_exact and all(is_whole(price) and (abs(price) <= limit).all() for price in claim.prices)


@np.errstate(all="ignore")
def verdict_on(pairs: Pairs, claim: MatchingAnswer, tol: float, across: bool = False) -> Verdict:
    """Judge a matching by one side's prices. With `across`, that is the side that makes for the slower pass."""
    dtype = pairs.dtype if can_be_exact(pairs, claim) else FLOAT
    axis = pairs.axis_along_memory ^ across
    far = np.inf if dtype == FLOAT else FAR_INTEGER
    prices = (claim.prices[0].astype(dtype, copy=False), claim.prices[1].astype(dtype, copy=False))
    sweep = functools.partial(_regrets, pairs, axis)
    return judge(claim._replace(prices=prices), pairs.dual_bounds(dtype), axis, sweep, tol, far)


@np.errstate(all="ignore")
def violator_axis(pairs: Pairs, nodes: tuple[np.ndarray, np.ndarray]) -> int | None:
    """Return the axis whose marked persons are proved to compete for too few of the other's, or None."""
    for axis in (0, 1):
        if nodes[axis].sum() > nodes[1 - axis].sum():
            count = pairs.shape[axis]
            barred = np.where(nodes[1 - axis], np.inf, 0)
            escapes = _regrets(pairs, axis, np.full(count, -1), np.zeros(count), barred).regret > -np.inf
            return axis if violates_hall(nodes, pairs.dual_bounds(FLOAT), axis, escapes) else None
    return None


def _regrets(pairs: Pairs, axis: int, mate: np.ndarray, single: np.ndarray, price: np.ndarray) -> regrets.Regrets:
    dtype = price.dtype
    persons = mate.size
    others = price.size
    far = np.inf if dtype == FLOAT else FAR_INTEGER
    found = regrets.Regrets(single.astype(dtype), np.full(persons, -far, dtype), np.full(persons, far, dtype))
    mate = np.where(mate < others, mate, -1).astype(np.int64)
    price = np.concatenate([price, np.zeros(LANES, dtype)])
    if not pairs.is_dense:
        segments = pairs.segments(axis, dtype)
        width = 8 * segments.other.size // max(persons, 1)
        spread(lambda *run: regrets.of_segments(segments, mate, price, found, *run), persons, rows_a_thread(width))
    elif others:
        grid = pairs.grid(axis)
        spread(
            lambda *run: regrets.of_grid(grid, mate, price, np.empty_like(price), found, *run),
            persons,
            rows_a_thread(others),
        )
    return found
