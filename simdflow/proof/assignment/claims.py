"""Checks anyone's claim about one assignment, on the host, and words the proof or the flaw."""

import math

import numpy as np

from simdflow.answers import INFEASIBLE, OPTIMAL, STATUSES, MatchingAnswer
from simdflow.arrays import is_integer, to_host
from simdflow.errors import InputError
from simdflow.kernels.contents import is_whole
from simdflow.models.precision import coarsest_float, granted, tolerance
from simdflow.outcome import Outcome
from simdflow.problems.assignment.pairs import Pairs
from simdflow.problems.assignment.problem import Assignment
from simdflow.problems.inputs import as_array
from simdflow.proof.assignment.judge import is_proved
from simdflow.proof.assignment.pairs import can_be_exact, verdict_on, violator_axis
from simdflow.proof.explain import hall_violator, number
from simdflow.proof.network.exact import whole_prices
from simdflow.proof.verdict import Flaw, Report, Verdict


def report(problem: Assignment, claim: Outcome, tol: float | None) -> Report:
    """Check a claim about one matrix. Whole numbers are checked exactly, unless a tolerance is stated."""
    problem = problem.on_host()
    problem.check_masks()
    pairs = Pairs(problem)
    rows, columns = problem.table_shape
    kept, sign = pairs.kept, pairs.sign
    exactly = tol is None and not claim.summary.tol and pairs.is_exact
    tol = granted(claim.summary) if tol is None else tol
    tol = tolerance(tol, coarsest_float((problem.cost, problem.unmatched_cost)))
    if claim.status == INFEASIBLE:
        marks = _part(claim, "nodes", rows + columns) != 0
        if violator_axis(pairs, (marks[kept[0]], marks[rows + kept[1]])) is None:
            raise Flaw("the marked rows and columns do not show that any compete for too few")
        return Report(True, math.nan, math.nan, hall_violator(problem, marks, advise=False))
    if claim.status != OPTIMAL:
        raise Flaw(f"the status is {STATUSES[claim.status]!r}, which claims nothing")

    mates = _mates(pairs, _part(claim, "columns", rows))
    prices = _part(claim, "prices", rows + columns)
    prices = prices.astype(np.int64 if is_integer(prices) else np.float64)
    answer = MatchingAnswer(mates, (-sign * prices[kept[0]], sign * prices[rows + kept[1]]), (None, None))
    if not all(np.isfinite(side).all() for side in answer.prices):
        raise Flaw("a price is not a finite number")
    verdict, is_optimal = _judge(pairs, answer, tol, exactly)

    if not verdict.within_bounds:
        raise Flaw("a matched pair is forbidden")
    if verdict.size == np.inf:
        raise Flaw("the sums overflow a float")
    objective = sign * verdict.objective.item()
    gap = float(verdict.gap)
    if not verdict.balances:
        return Report(False, 1.0, gap, "a row or column that must be matched is single")
    if not is_optimal:
        bound = f"the prices prove only {number(sign * verdict.bound)}"
        cause = bound if gap > (0 if exactly else tol) else "the prices of a pair do not add up to its cost"
        return Report(False, 0.0, gap, f"the matching comes to {number(objective)}, but {cause}")
    if claim.objective is not None:
        claimed = _part(claim, "objective").item()
        slack = (0 if isinstance(claimed, int) else 2.0**-52) if exactly else tol
        if not abs(claimed - (int(objective) if exactly else objective)) <= slack * verdict.size:
            return Report(False, 0.0, gap, f"the matching comes to {number(objective, 17)}, not {number(claimed, 17)}")
    how = "0, checked in whole numbers" if exactly else f"{gap:.1e} (tolerance {tol:g})"
    return Report(True, 0.0, gap, f"every pair is allowed, no column is used twice, and the duality gap is {how}")


def _judge(pairs: Pairs, answer: MatchingAnswer, tol: float, exactly: bool) -> tuple[Verdict, bool]:
    """Return the verdict, and whether it proves the optimum: to the tolerance, and then in whole numbers if asked."""
    verdict = verdict_on(pairs, answer, tol)
    across = not is_proved(verdict)  # One side's prices may have been rounded from the other's.
    if across and is_proved(other := verdict_on(pairs, answer, tol, across=True)):
        verdict = other
    if not (exactly and is_proved(verdict)):
        return verdict, bool(is_proved(verdict))
    if not all(map(is_whole, answer.prices)):
        answer = answer._replace(prices=(-whole_prices(-answer.prices[0]), whole_prices(answer.prices[1])))
        across = False
    verdict = verdict_on(pairs, answer, 0, across)
    return verdict, can_be_exact(pairs, answer) and bool(is_proved(verdict))


def _part(claim: Outcome, name: str, *shape: int) -> np.ndarray:
    if getattr(claim, name) is None:
        raise Flaw(f"the solution has no {name}")
    try:
        array = to_host(as_array(name, getattr(claim, name), "place"))
    except InputError as error:
        raise Flaw(str(error)) from None
    if array.shape != shape:
        raise Flaw(f"{name}: expected shape {shape}, not {array.shape}")
    return array


def _mates(pairs: Pairs, given: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the claimed columns, and their inverse, among the rows and columns that take part."""
    columns = pairs.problem.cost.shape[-1]
    kept = pairs.kept
    for row in np.flatnonzero(~((given >= -1) & (given < columns) & (given == np.floor(given * 1.0))))[:1]:
        raise Flaw(f"columns: {given[row]} is neither a column nor -1 (row {row})")
    place = np.full(columns + 1, -1)
    place[kept[1]] = np.arange(kept[1].size)
    mate = place[given.astype(np.int64)[kept[0]]]
    owner = np.full(kept[1].size, -1)
    if (mate >= 0).sum() != (given >= 0).sum():
        raise Flaw("a masked row or column is matched")
    owner[mate[mate >= 0]] = np.flatnonzero(mate >= 0)
    for row in np.flatnonzero(mate >= 0)[owner[mate[mate >= 0]] != np.flatnonzero(mate >= 0)][:1]:
        raise Flaw(f"column {kept[1][mate[row]]} is matched more than once")
    return mate, owner
