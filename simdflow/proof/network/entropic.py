"""The check of an entropic plan between two clouds that is given by its potentials, in one sweep.

Such a plan is the best for the amounts that it ships, so its routes add nothing to the gap. What is left is each line's
imbalance, and its share of the gap. The allowances are those of `tolerance`, or stricter. The sweep's own error, which
covers the pairs that it skips, is taken out of the tolerance.
"""

from typing import Any

import numpy as np

from simdflow.answers import OPTIMAL
from simdflow.arrays import to_host, working_on
from simdflow.kernels import backend
from simdflow.kernels.computed import Entropic
from simdflow.models.precision import Precision, granted
from simdflow.outcome import Outcome
from simdflow.problems import clouds
from simdflow.problems.marginals import Marginals
from simdflow.problems.precision import precision_of
from simdflow.proof import allowances
from simdflow.proof.network.claims import optimality
from simdflow.proof.network.tolerance import SUM_ERROR
from simdflow.proof.verdict import Report, Verdict

SWEEP_SHARE = 1 / 64  # of the tolerance


@np.errstate(all="ignore")
def judge(precision: Precision, plan: Entropic, given: Marginals, even: Marginals) -> Verdict:
    """Judge a plan. `even` has the `given` marginals with any small clash of their totals scaled away."""
    tol = precision.tol * (1 - 4 * SWEEP_SHARE)
    sums = _sums_of(plan, SWEEP_SHARE * precision.tol)
    shipped = [own.clip(side.low, side.high) for own, side in zip(sums, even.sides, strict=True)]
    scale = max(float(amounts.max()) for amounts in shipped)
    mass = float(sums[0].sum())
    level = even.rows.level_for(plan.potentials[0], even.total)

    objective = -plan.weight * mass
    gap = leeway = paid = 0.0
    missed = 0.0 if even.total is None else abs(mass - even.total)
    if even.total is not None:
        gap, leeway = level * (mass - even.total), abs(level) * min(SUM_ERROR * mass, missed)
    is_balanced = missed <= tol * max(scale, even.total or 0)
    for side, potential, own, amounts, shift in zip(
        even.sides, plan.potentials, sums, shipped, (level, 0), strict=True
    ):
        objective += float(potential @ own)
        paid += float(side.paid(amounts).sum())
        best = side.wanted(potential - shift, amounts)
        gap += float((side.paid(amounts) - side.paid(best)).sum() + (potential - shift) @ (own - best))
        leeway += float(abs(potential - shift) @ np.minimum(SUM_ERROR * amounts, abs(own - best)))
        allowed = allowances.imbalance_allowed(tol, scale, amounts, 0, 0)
        # A soft line has no bound to miss, so it is held to the amount that its potential asks for.
        is_smooth = (side.weight > 0) & (side.divergence != "linear")
        is_balanced &= bool(
            (abs(own - amounts) <= allowed).all() and (abs(own - best) <= tol**0.5 * scale)[is_smooth].all()
        )

    size = max(abs(objective), plan.weight * mass) + paid
    gap = float(np.sign(gap)) * max(abs(gap) - leeway, 0.0)
    share = float(allowances.share(np.float64(abs(gap)), np.float64(size)))
    strays = (abs(own - own.clip(side.low, side.high)).max() for own, side in zip(sums, given.sides, strict=True))
    residual = float(allowances.share(max(strays), np.float64(scale)))
    return Verdict(
        objective=objective + paid,
        size=size,
        bound=objective + paid - gap,
        residual=residual,
        gap=share,
        error=max(residual, share),
        shipped=np.r_[
            sums[0].clip(given.rows.low, given.rows.high), 0 - sums[1].clip(given.columns.low, given.columns.high)
        ],
        within_bounds=True,
        balances=is_balanced,
        gap_closed=share <= tol and size < np.inf,
        cut_side=0,
        falls_forever=False,
    )


def report(problem: Any, claim: Outcome, tol: float | None) -> Report | None:
    """Accept a claim whose plan is `Entropic`, and is that of the problem's own costs at the claim's own prices.

    Return None in any other case, which leaves it to the general check.
    """
    plan = claim.flow
    if not clouds.is_cloud(getattr(problem, "cost", None)) or np.shape(claim.prices) != (sum(plan.shape),):
        return None
    prices = to_host(claim.prices)
    with working_on(problem.cost.x, problem.cost.y):
        cloud = clouds.plain(problem.cost)
    is_same = float(getattr(problem, "entropy", 0)) == plan.weight and cloud.norm == plan.cost.metric
    pairs = (
        (cloud.x, plan.cost.x),
        (cloud.y, plan.cost.y),
        (prices, np.r_[plan.potentials[0], -plan.potentials[1]].astype(prices.dtype)),
    )
    if not (is_same and all(np.array_equal(to_host(one), to_host(other)) for one, other in pairs)):
        return None
    precision = precision_of(problem, backend("numpy"), granted(claim.summary) if tol is None else tol)
    given = Marginals.of(problem)
    if (even := given.evened(precision.mismatch, precision.largest_whole)) is None:
        return None
    verdict = judge(precision, plan, given, even)
    is_agreed = claim.objective is None or abs(claim.objective - verdict.objective) <= precision.tol * verdict.size
    if verdict.status != OPTIMAL or not is_agreed:
        return None
    residual, gap = float(verdict.residual), float(verdict.gap)
    return Report(True, residual, gap, optimality(False, residual, gap, precision.tol))


def _sums_of(plan: Entropic, accuracy: float) -> tuple[np.ndarray, np.ndarray]:
    """Return what the rows ship, and what the columns take."""
    u, v = plan.potentials
    leasts = plan.cost.both_ways(plan.cost.transposed(), -v, plan.weight, accuracy, row_prices=u)
    return np.exp((u - leasts[0]) / plan.weight), np.exp((v - leasts[1]) / plan.weight)
