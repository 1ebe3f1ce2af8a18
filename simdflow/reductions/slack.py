"""Partial transport as classical transport, with one more row and one more column that take what is not shipped.

Source: Chapel, Alaya and Gasso, "Partial Optimal Transport with Applications on Positive-Unlabeled Learning".

The new row and column reach the others for nothing. Their own cell costs more than any route saves, so it stays empty,
and the routes ship exactly the total. The problem keeps its matrix form.
"""

import dataclasses
from typing import Any, Self

import numpy as np

from simdflow.answers import LIMIT, OPTIMAL
from simdflow.kernels.contents import is_whole
from simdflow.options import Options
from simdflow.outcome import Outcome
from simdflow.problems import Between, Problem, Transport
from simdflow.problems.families import is_absent
from simdflow.records import assign
from simdflow.reductions.base import Reduction
from simdflow.sites import is_left_to_host

LONGEST = 2.0**50  # Sums of smaller whole numbers are exact in any type that they meet in.


class SlackLines(Reduction):
    @staticmethod
    def applies(problem: Problem, options: Options) -> bool:
        """A derivative needs the network of `NodeTerms`."""
        if not isinstance(problem, Transport) or problem.total is None or problem.tensor_facts.varied:
            return False
        if type(problem.cost) is not np.ndarray or not problem.cost.size or not is_left_to_host(problem, options):
            return False
        is_partial = all(type(side) is Between and is_absent(side.low) for side in (problem.supply, problem.demand))
        if not (is_partial and problem.has_plain_routes and is_absent(problem.entropy) and 0 < problem.total < LONGEST):
            return False
        return all(side.sum() >= problem.total for side in _sides_of(problem))

    @classmethod
    def lower(cls, problem: Transport, options: Options) -> Self:
        rows, columns = problem.cost.shape
        total = np.asarray(problem.total).item()
        supply, demand = _sides_of(problem)
        supply[-1], demand[-1] = max(demand.sum() - total, 0), max(supply.sum() - total, 0)
        if is_whole(supply) and is_whole(demand):  # A range may end at infinity, and its plan still be of integers.
            supply, demand = supply.astype(np.int64), demand.astype(np.int64)
        cost = np.zeros((rows + 1, columns + 1), float if problem.cost.dtype.kind == "f" else np.int64)
        cost[:-1, :-1] = problem.cost
        cost[-1, -1] = min(2 * float(abs(1.0 * cost).max(where=cost < np.inf, initial=0)) or 1, _largest(cost.dtype))
        lowered = Transport.for_solve({"supply": supply, "demand": demand, "cost": cost})
        assign(lowered, derived_from=problem)
        guess = options.guess
        is_fit = np.shape(guess) == (rows + columns,) and type(guess) is np.ndarray and guess.dtype.kind in "if"
        start = np.r_[guess[:rows], 0, guess[rows:], guess[:rows].max()] if is_fit else None
        return cls(problem, lowered, options if options.start is None else dataclasses.replace(options, start=start))

    def lift(self, outcome: Outcome) -> Outcome | None:
        """It gives up where there is no plan, so that the general methods explain that in the caller's terms."""
        if outcome.status not in (OPTIMAL, LIMIT) or (outcome.status == OPTIMAL and outcome.flow[-1, -1] != 0):
            return None
        rows = self.subject.cost.shape[0]
        flow = outcome.flow[:-1, :-1].copy()
        prices = np.concatenate([outcome.prices[:rows], outcome.prices[rows + 1 : -1]]) - outcome.prices[rows]
        shipped = np.concatenate([flow.sum(axis=1), 0 - flow.sum(axis=0)])
        return outcome._replace(flow=flow, prices=prices, supply=shipped, nodes=None, ray=None, direction=None)


def _sides_of(problem: Any) -> list[np.ndarray]:
    """Return each side's limits, with room for one more. A limit that cannot bind is drawn in, so it swamps no sum."""
    sides = [np.zeros(count + 1) for count in problem.cost.shape]
    for side, given in zip(sides, (problem.supply, problem.demand), strict=True):
        side[:-1] = np.minimum(np.asarray(given.high, float), 2 * float(problem.total))
    return sides


def _largest(dtype: np.dtype) -> float:
    return 2.0**62 if dtype.kind == "i" else float(np.finfo(dtype).max)
