"""The checker for assignment. docs/proofs.md states what it holds an answer to.

It works on arrays with any leading batch axes, on any back end. Either axis of the matrix may be the persons.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from simdflow.answers import MatchingAnswer
from simdflow.arrays import Array, at, namespace
from simdflow.proof.verdict import Verdict

Sweep = Callable[[Array, Array, Array], tuple[Array, Array, Array]]
"""From the persons' mates and costs of staying unmatched, and the other prices: own costs, regrets, cheapest costs."""


def judge(claim: MatchingAnswer, dual_bounds: Any, axis: int, sweep: Sweep, tol: Any, far: Any = np.inf) -> Verdict:
    """Judge a matching by its duality gap, which is the sum of the persons' regrets.

    `dual_bounds` holds, for each axis, minus the cost of staying unmatched. `far` stands for infinity. With a `tol` of
    0, the numbers must be whole and their sums exact.

    In the verdict, the bounds hold if the mates agree, no pair is forbidden and the prices are finite. It balances if
    all that must be matched are. Its `size` is infinite if a sum has overflowed. Its `error` is the finest tolerance
    that the prices can carry, so it is large where a price swamps the objective.
    """
    mate = claim.mates[axis]
    price = claim.prices[axis]
    dual_bound = dual_bounds[axis]
    other_mate = claim.mates[1 - axis]
    given_price = claim.prices[1 - axis]
    other_bound = dual_bounds[1 - axis]
    xp = namespace(price)
    persons = mate.shape[-1]
    others = other_mate.shape[-1]
    matched = mate >= 0
    taken = other_mate >= 0
    needed = dual_bound == -far
    other_needed = other_bound == -far

    other_price = xp.maximum(given_price, other_bound)
    under_bound = other_price - given_price
    own, regret, cheapest = sweep(mate, xp.where(needed, 0, -dual_bound), other_price)
    own_price = at(other_price, mate)
    to_leave = xp.where(matched, own + own_price + dual_bound, 0)
    regret = xp.where(needed, xp.where(regret > -far / 2, regret, 0), xp.maximum(regret, to_leave))
    left = xp.where(taken | other_needed, 0, -other_bound)

    is_sound = (
        ((at(other_mate, mate) == xp.arange(persons)) & (mate < others) | (mate == -1)).all(axis=-1)
        & (matched.sum(axis=-1) == taken.sum(axis=-1))
        & (abs(own) < far).all(axis=-1)
        & (abs(price) < far).all(axis=-1)
        & (abs(given_price) < far).all(axis=-1)
    )
    floats = np.dtype(np.float64) if price.dtype.kind == "i" else price.dtype
    error, terms = abs(own + own_price + price) + at(under_bound, mate), abs(own) + abs(own_price)
    mispricing = xp.where((error == 0) | (needed & ~matched), 0, error / terms)
    negative = xp.maximum(xp.maximum(-cheapest, dual_bound), 0).astype(floats).sum(axis=-1)
    negative = negative + xp.maximum(other_bound, 0).astype(floats).sum(axis=-1)
    missing = (needed & ~matched).sum(axis=-1) + (other_needed & ~taken).sum(axis=-1)
    objective = own.sum(axis=-1) + left.sum(axis=-1)
    gap = regret.astype(floats).sum(axis=-1)
    gap = gap + xp.where(taken, 0, other_price + left + under_bound).astype(floats).sum(axis=-1)
    size = abs(own).astype(floats).sum(axis=-1) + abs(left).astype(floats).sum(axis=-1)

    eps = float(np.finfo(floats).eps)
    # Negative costs add to the prices' error. Without them, no price need pass the objective.
    rounding = negative * (4 * (4 + math.sqrt(persons + others)) * eps)
    mispricing = _largest(mispricing)
    coarseness = _largest(abs(other_price).astype(floats)) * (4 * eps)
    overflows = ~(size + rounding + abs(gap) < np.inf)
    is_closed = (gap <= xp.where(tol > 0, tol * size + rounding, 0)) & (mispricing <= tol) & ~overflows
    excess = xp.maximum(gap, coarseness) - rounding
    return Verdict(
        objective=objective,
        size=xp.where(overflows, np.inf, size),
        bound=objective - gap,
        residual=(missing > 0).astype(floats),
        gap=gap / xp.where(size > 0, size, 1),
        error=xp.maximum(xp.where(excess > 0, excess / size, 0), mispricing),
        shipped=None,
        within_bounds=is_sound,
        balances=missing == 0,
        gap_closed=is_closed,
        cut_side=0,
        falls_forever=False,
    )


def is_proved(verdict: Verdict) -> Array:
    """Tell whether the verdict proves an optimum."""
    return verdict.within_bounds & verdict.balances & verdict.gap_closed


def is_fine(verdict: Verdict, aim: float) -> Array:
    """Tell whether it is proved, with prices small enough to carry `aim` of the objective's digits. 0 asks no more."""
    return is_proved(verdict) & (not aim or verdict.error <= aim)


def _largest(values: Array) -> Array:
    xp = namespace(values)
    return xp.concatenate([values, xp.zeros((*values.shape[:-1], 1), values.dtype)], axis=-1).max(axis=-1)


def violates_hall(nodes: Any, dual_bounds: Any, axis: int, escapes: Array, far: Any = np.inf) -> Array:
    """Tell whether the marked persons must all be matched, and outnumber the marked others.

    `escapes` is true for a person that has an allowed pair outside those others.
    """
    marked = nodes[axis]
    is_shut_in = (~marked | ((dual_bounds[axis] == -far) & ~escapes)).all(axis=-1)
    return is_shut_in & (marked.sum(axis=-1) > nodes[1 - axis].sum(axis=-1))
