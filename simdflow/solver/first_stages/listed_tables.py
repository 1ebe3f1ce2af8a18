"""Column generation for a dense table with `Soft` amounts and no entropy, so that only a few cells become arcs.

Invariant: every route off the list ships nothing. So the list's optimum is the table's once no other route has a
negative reduced cost. The checker then proves that on the whole table.
"""

import dataclasses
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from simdflow import certification, thresholds
from simdflow.answers import LIMIT, OPTIMAL
from simdflow.arrays import distinct
from simdflow.methods.serial.cheapest import cheapest_in_matrix
from simdflow.methods.watch import Watch
from simdflow.options import DEFAULTS, Options
from simdflow.outcome import Outcome
from simdflow.problems import Soft, Transport
from simdflow.records import copy_with
from simdflow.reductions.node_terms.reduction import NodeTerms
from simdflow.solver import failures
from simdflow.solver.driver import count_inner
from simdflow.solver.network import solve as networks

NOISE = 2.0**-40  # of the prices
ROUGH, SWEEPS = 3e-2, 100  # the tolerance of the entropic start, and its most sweeps
SMOOTHING = 1e-3  # its weight, as a share of the costs' spread
MOST_ROUNDS = 50


def solve(problem: Transport, options: Options, watch: Watch) -> Outcome | None:
    """Give up if a list has no optimum, or if the plan is not proved. At a limit, return the plan so far."""
    problem.finish_intake()
    cost = problem.cost
    guess = options.guess
    is_fit = np.shape(guess) == (sum(cost.shape),) and np.isfinite(guess).all()
    prices = guess if is_fit else _entropic_prices(problem, watch)
    cells = distinct(cheapest_in_matrix(_reduced_costs(cost, prices), thresholds.CANDIDATES))
    plain = dataclasses.replace(options, start=None, strict=False)
    for _ in range(MOST_ROUNDS):
        ends = np.divmod(cells, cost.shape[1])
        listed = copy_with(problem.derive(cost=csr_array((cost[ends], ends), cost.shape)), derived_from=problem)
        outcome = solve_list(listed, plain, watch)
        watch.begin(outcome.summary.method)
        watch.record(outcome.objective, -np.inf, outcome.residual)
        if outcome.status != OPTIMAL or watch.limit_reached:
            break
        reduced = _reduced_costs(cost, outcome.prices)
        reduced[ends] = np.inf
        if not reduced.min() < -NOISE * abs(outcome.prices).max():
            break
        cells = distinct(cells, cheapest_in_matrix(reduced, thresholds.CANDIDATES // 3))
    return _on_the_table(problem, options, outcome, ends, watch)


def solve_list(problem: Transport, options: Options, watch: Watch) -> Outcome:
    """Solve a sparse problem within what is left of the limits."""
    options = dataclasses.replace(options, **watch.limits_left())
    reduction = NodeTerms.lower(problem, options) if NodeTerms.applies(problem, DEFAULTS) else None
    outcome: Any = networks.solve(problem if reduction is None else reduction.lowered, options, None)  # type: ignore[arg-type]
    count_inner(watch, int(outcome.iterations))
    return outcome if reduction is None else reduction.lift(outcome)


def _entropic_prices(problem: Transport, watch: Watch) -> np.ndarray | None:
    """Solve a like problem roughly, in matrix form: with a little entropy, and the entropy's divergence."""

    def smoothed(side: Any) -> Any:
        if type(side) is not Soft or side.divergence == "entropy":
            return side
        # Near the amount, a square has the same curvature. A linear penalty has a like slope at a large change.
        factor = 2 * np.where(side.amount > 0, side.amount, 1) if side.divergence == "quadratic" else 1
        return Soft(side.amount, side.weight * factor, "entropy")

    sample = problem.cost[:: len(problem.cost) // 64 + 1].astype(float)
    spread = np.ptp(np.quantile(np.append(sample[sample < np.inf], 0), [0.01, 0.99]))
    if not spread > 0:
        return None
    like = problem.derive(supply=smoothed(problem.supply), demand=smoothed(problem.demand), entropy=SMOOTHING * spread)
    rough = Options(tol=ROUGH, max_iterations=SWEEPS, time_limit=watch.limits_left()["time_limit"], strict=False)
    prices = networks.solve(like, rough, None).prices  # type: ignore[arg-type]
    return prices if np.isfinite(prices).all() else None


def _reduced_costs(cost: np.ndarray, prices: Any) -> np.ndarray:
    reduced = cost.astype(float, order="C")
    if prices is not None:
        reduced -= prices[: len(cost), None]
        reduced += prices[len(cost) :]
    return reduced


def _on_the_table(
    problem: Transport, options: Options, listed: Outcome, ends: tuple[np.ndarray, ...], watch: Watch
) -> Outcome | None:
    """Restate the last list's outcome for the whole table, and have it checked there."""
    if listed.status not in (OPTIMAL, LIMIT):
        return None
    flow = np.zeros(problem.cost.shape, listed.flow.dtype)
    flow[ends] = listed.flow
    outcome = listed._replace(flow=flow, direction=None, feasible_flow=None).with_summary(method=watch.method, parts=())
    if not (listed.status == OPTIMAL and certification.check_claim(problem, outcome, options.tol)):
        if not watch.limit_reached:
            return None
        failure = failures.at_limit(watch, watch.iterations, outcome.residual, np.inf) if options.strict else None
        outcome = outcome._replace(status=LIMIT, bound=-np.inf).with_summary(failure=failure)
    watch.record(outcome.objective, outcome.bound, outcome.residual)
    return outcome._replace(iterations=watch.iterations, history=watch.history)
