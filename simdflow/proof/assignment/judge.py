"""The checker for assignment. docs/proofs.md states what it holds an answer to.

It works on arrays with any leading batch axes, on any back end. Either axis of the matrix may be the persons.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from simdflow.answers import MatchingAnswer
from simdflow.arrays import Array, at, namespace

Sweep = Callable[[Array, Array, Array], tuple[Array, Array, Array]]
"""From the persons' mates and costs of staying unmatched, and the other prices: own costs, regrets, cheapest costs."""


class Ruling(NamedTuple):
    is_sound: Array
    """Whether the mates agree, no pair is forbidden, and the prices are finite."""
    missing: Array
    """How many that must be matched are not."""
    objective: Array
    gap: Array
    size: Array
    """The sum of the objective's absolute terms."""
    rounding: Array
    """What negative costs add to the prices' error. Without them, no price need pass the objective."""
    mispricing: Array
    """The largest error of a matched pair's two prices, as a share of their size."""
    coarseness: Array
    """The rounding of the largest price."""

    def is_fine(self, aim: float) -> Array:
        """Whether it is proved, with prices small enough to carry that many digits of the objective."""
        return self.is_proved(aim) & (not aim or self.coarseness <= aim * self.size + self.rounding)

    @property
    def overflows(self) -> Array:
        return ~(self.size + self.rounding + abs(self.gap) < np.inf)

    def is_proved(self, tol: float) -> Array:
        """With a `tol` of 0, the numbers must have been whole, and their sums exact."""
        allowed = tol * self.size + self.rounding if tol else 0
        return self.is_sound & ~self.overflows & (self.missing == 0) & (self.gap <= allowed) & (self.mispricing <= tol)


def judge(claim: MatchingAnswer, dual_bounds: Any, axis: int, sweep: Sweep, far: Any = np.inf) -> Ruling:
    """`dual_bounds` holds, for each axis, minus the cost of staying unmatched; `far` stands for infinity."""
    mate, price, dual_bound = claim.mates[axis], claim.prices[axis], dual_bounds[axis]
    other_mate, given_price, other_bound = claim.mates[1 - axis], claim.prices[1 - axis], dual_bounds[1 - axis]
    xp, persons, others = namespace(price), mate.shape[-1], other_mate.shape[-1]
    matched, taken, needed, other_needed = mate >= 0, other_mate >= 0, dual_bound == -far, other_bound == -far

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
    return Ruling(
        is_sound,
        (needed & ~matched).sum(axis=-1) + (other_needed & ~taken).sum(axis=-1),
        own.sum(axis=-1) + left.sum(axis=-1),
        regret.astype(floats).sum(axis=-1)
        + xp.where(taken, 0, other_price + left + under_bound).astype(floats).sum(axis=-1),
        abs(own).astype(floats).sum(axis=-1) + abs(left).astype(floats).sum(axis=-1),
        negative * (4 * (4 + math.sqrt(persons + others)) * float(np.finfo(floats).eps)),
        _largest(mispricing),
        _largest(abs(other_price).astype(floats)) * (4 * float(np.finfo(floats).eps)),
    )


def _largest(values: Array) -> Array:
    xp = namespace(values)
    return xp.concatenate([values, xp.zeros((*values.shape[:-1], 1), values.dtype)], axis=-1).max(axis=-1)


def violates_hall(nodes: Any, dual_bounds: Any, axis: int, escapes: Array, far: Any = np.inf) -> Array:
    """Whether the marked persons must all be matched, and outnumber the marked others.

    `escapes` is true for a person that has an allowed pair outside those.
    """
    marked = nodes[axis]
    is_shut_in = (~marked | ((dual_bounds[axis] == -far) & ~escapes)).all(axis=-1)
    return is_shut_in & (marked.sum(axis=-1) > nodes[1 - axis].sum(axis=-1))
