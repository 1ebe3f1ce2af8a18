"""`certify` for assignment: checks anyone's claim, a matrix at a time, on the host."""

import math
from typing import Any

import numpy as np

from simdflow.answers import MatchingAnswer, Status
from simdflow.arrays import is_integer, is_traced, to_host
from simdflow.errors import InputError
from simdflow.kernels.contents import is_whole
from simdflow.models.precision import coarsest_float, granted, tolerance
from simdflow.problems.assignment.pairs import Pairs
from simdflow.problems.assignment.problem import Assignment, member_name
from simdflow.problems.inputs import as_array
from simdflow.proof.assignment.pairs import can_be_exact, ruling_on, violator_axis
from simdflow.proof.explain import hall_violator, number
from simdflow.proof.network.exact import whole_prices
from simdflow.proof.verdict import Report


class _Flaw(Exception):
    pass


def certify(problem: Assignment, solution: Any, tol: float | None) -> Report:
    if is_traced(getattr(solution, "columns", None), *problem._arrays()):
        raise InputError("solution: certify reads its arrays, so under a trace use solution.status")
    problem = problem._on_host()
    problem._check_masks()
    exactly = tol is None and not getattr(solution, "tol", None)
    tol, batch = (
        tolerance(granted(solution) if tol is None else tol, coarsest_float((problem.cost, problem.unmatched_cost))),
        problem.cost.shape[:-2],
    )
    status = getattr(solution, "status", "optimal")
    status = np.asarray(status._names() if isinstance(status, Status) else status, str)

    reports, parts = [], _Parts(solution, batch)
    for member in np.ndindex(*batch):
        pairs = Pairs(problem, member)
        try:
            claimed = str(status[member] if status.shape == batch else status)
            report = _report(pairs, parts, claimed, tol, exactly)
        except _Flaw as flaw:
            report = Report(False, math.nan, math.nan, str(flaw))
        if not (report.ok and batch):
            return Report(
                report.ok, report.residual, report.gap, f"{member_name(member)}: " * bool(batch) + report.reason
            )
        reports.append(report)
    gap = max((report.gap for report in reports if report.gap == report.gap), default=0.0)
    return Report(True, 0.0, gap, f"the status of each of the {len(reports):,} matrices is proved")


class _Parts:
    """A solution's arrays, each brought to the host and checked once for the whole batch."""

    def __init__(self, solution: Any, batch: tuple[int, ...]) -> None:
        self.solution, self._batch = solution, batch
        self._arrays: dict[str, np.ndarray] = {}

    def of(self, member: tuple[int, ...], name: str, *size: int) -> Any:
        if name not in self._arrays:
            self._arrays[name] = self._read(name, (*self._batch, *size))
        return self._arrays[name][member]

    def _read(self, name: str, shape: tuple[int, ...]) -> np.ndarray:
        owner = getattr(self.solution, "certificate", None) if name == "nodes" else self.solution
        if getattr(owner, name, None) is None:
            raise _Flaw(f"the solution has no {name}")
        try:
            array = to_host(as_array(name, getattr(owner, name), "place"))
        except InputError as error:
            raise _Flaw(str(error)) from None
        if array.shape != shape:
            raise _Flaw(f"{name}: expected shape {shape}, not {array.shape}")
        return array


def _report(pairs: Pairs, parts: _Parts, status: str, tol: float, exactly: bool) -> Report:
    (rows, columns), kept, sign = pairs.problem.cost.shape[-2:], pairs.kept, pairs.sign
    if status == "infeasible":
        marks = parts.of(pairs.member, "nodes", rows + columns) != 0
        if violator_axis(pairs, (marks[kept[0]], marks[rows + kept[1]])) is None:
            raise _Flaw("the marked rows and columns do not show that any compete for too few")
        return Report(True, math.nan, math.nan, hall_violator(pairs.problem, marks, advise=False))
    if status != "optimal":
        raise _Flaw(f"the status is {status!r}, which claims nothing")

    mates, prices = (
        _mates(pairs, parts.of(pairs.member, "columns", rows)),
        parts.of(pairs.member, "prices", rows + columns),
    )
    prices = prices.astype(np.int64 if is_integer(prices) else np.float64)
    claim = MatchingAnswer(mates, (-sign * prices[kept[0]], sign * prices[rows + kept[1]]), (None, None))
    if not all(np.isfinite(side).all() for side in claim.prices):
        raise _Flaw("a price is not a finite number")
    ruling = ruling_on(pairs, claim)
    if not ruling.is_proved(tol) and (other := ruling_on(pairs, claim, across=True)).is_proved(tol):
        ruling = other  # the first side's prices were rounded from these
    is_proved, exactly = bool(ruling.is_proved(tol)), exactly and pairs.is_exact
    if exactly and is_proved:
        if not all(map(is_whole, claim.prices)):
            claim = claim._replace(prices=(-whole_prices(-claim.prices[0]), whole_prices(claim.prices[1])))
            ruling = ruling_on(pairs, claim)
        is_proved = can_be_exact(pairs, claim) and bool(ruling.is_proved(0))

    if not ruling.is_sound:
        raise _Flaw("a matched pair is forbidden")
    if ruling.overflows:
        raise _Flaw("the sums overflow a float")
    objective, gap = sign * ruling.objective.item(), float(ruling.gap) / (float(ruling.size) or 1)
    if ruling.missing:
        return Report(False, 1.0, gap, "a row or column that must be matched is single")
    if not is_proved:
        bound = f"the prices prove only {number(objective - sign * ruling.gap)}"
        cause = bound if gap > (0 if exactly else tol) else "the prices of a pair do not add up to its cost"
        return Report(False, 0.0, gap, f"the matching comes to {number(objective)}, but {cause}")
    if getattr(parts.solution, "objective", None) is not None:
        claimed = parts.of(pairs.member, "objective").item()
        slack = (0 if isinstance(claimed, int) else 2.0**-52) if exactly else tol
        if not abs(claimed - (int(objective) if exactly else objective)) <= slack * ruling.size:
            return Report(False, 0.0, gap, f"the matching comes to {number(objective, 17)}, not {number(claimed, 17)}")
    how = "0, checked in whole numbers" if exactly else f"{gap:.1e} (tolerance {tol:g})"
    return Report(True, 0.0, gap, f"every pair is allowed, no column is used twice, and the duality gap is {how}")


def _mates(pairs: Pairs, given: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The claimed columns, and their inverse, among the rows and columns that take part."""
    columns, kept = pairs.problem.cost.shape[-1], pairs.kept
    for row in np.flatnonzero(~((given >= -1) & (given < columns) & (given == np.floor(given * 1.0))))[:1]:
        raise _Flaw(f"columns: {given[row]} is neither a column nor -1 (row {row})")
    place = np.full(columns + 1, -1)
    place[kept[1]] = np.arange(kept[1].size)
    mate, owner = place[given.astype(np.int64)[kept[0]]], np.full(kept[1].size, -1)
    if (mate >= 0).sum() != (given >= 0).sum():
        raise _Flaw("a masked row or column is matched")
    owner[mate[mate >= 0]] = np.flatnonzero(mate >= 0)
    for row in np.flatnonzero(mate >= 0)[owner[mate[mate >= 0]] != np.flatnonzero(mate >= 0)][:1]:
        raise _Flaw(f"column {kept[1][mate[row]]} is matched more than once")
    return mate, owner
