"""Solves linear transport between two large clouds, from coarse boxes to single points, and has the plan proved."""

import numpy as np

from simdflow import certification
from simdflow.answers import LIMIT, OPTIMAL
from simdflow.arrays import to_host
from simdflow.kernels.computed import Scattered
from simdflow.kernels.numba.distances import Distances, costs_of_pairs
from simdflow.methods.serial.multiscale import solve as multiscale
from simdflow.methods.settings import NetworkSimplex
from simdflow.methods.watch import Watch
from simdflow.models.precision import Granted
from simdflow.options import Options
from simdflow.outcome import Outcome, Summary
from simdflow.problems import Transport, batches, clouds
from simdflow.problems.marginals import Marginals
from simdflow.problems.precision import precision_of
from simdflow.records import fields_of
from simdflow.sites import Site, deliver
from simdflow.solver import failures
from simdflow.solver.driver import drive_serial
from simdflow.solver.first_stages import listed_clouds
from simdflow.solver.progress import watching


def solve(problem: Transport, options: Options, watch: Watch) -> Outcome | None:
    """Give up if the totals clash, or if the plan is not proved. At a limit, return the plan so far."""
    site = Site.of(problem, options)
    ops = site.ops
    arrays = problem.arrays()
    precision = precision_of(problem, ops, options.tol)
    with site.scope(arrays), watching(options, precision.tol, watch) as watch:
        given = Marginals.of(problem)
        if (even := given.evened(precision.mismatch, precision.largest_whole)) is None:
            return None
        cloud = clouds.plain(clouds.on_host(problem.cost))
        cost = Distances(cloud.x, cloud.y, cloud.norm)
        watch.record(np.nan, -np.inf, 1)
        if ops.is_host and all(side.divergence == "linear" for side in even.sides):
            watch.begin(NetworkSimplex.name)
            found = drive_serial(multiscale.solve(cost, even, _guess_for(cost, options), watch), watch)
        else:
            found = listed_clouds.solve(cost, even, options, ops, watch)
        if found is None:
            return None

        # Prices from a tree round along its paths. That must leave no reduced cost under 0, even among equal points.
        by_row, by_column = np.split(found.prices, [cost.shape[0]])
        if not watch.limit_reached:
            by_row[:] = cost.least(by_column, 1, by_row)[0][:, 0]
        outcome = _outcome_of(cost, given, found)._replace(
            summary=Summary(watch.method, ops.name, Granted(precision.tol))
        )
        if watch.limit_reached:
            failure = failures.at_limit(watch, watch.iterations, outcome.residual, np.inf) if options.strict else None
            outcome = outcome._replace(status=LIMIT, bound=-np.inf).with_summary(failure=failure)
        elif report := certification.check_claim(problem if ops.is_host else _on_host(problem), outcome):
            outcome = outcome._replace(bound=outcome.objective * (1 - report.gap), residual=report.residual)
        else:
            return None
        watch.record(outcome.objective, outcome.bound, outcome.residual)
        dtype = np.float64 if ops.is_host else precision.dtype
        by_node = {name: ops.asarray(getattr(outcome, name), dtype) for name in ("prices", "supply")}
        outcome = outcome._replace(iterations=watch.iterations, history=watch.history, **by_node)
        if not ops.is_host:  # A direction for each pair would be as large as the costs.
            ray = ops.xp.zeros(outcome.prices.shape, dtype)
            outcome = outcome._replace(nodes=ray != 0, ray=ray, direction=ops.xp.zeros((), dtype))
    return deliver(ops, outcome, arrays)


def _guess_for(cost: Distances, options: Options) -> np.ndarray | None:
    """Return the start's prices of the rows, if it has finite ones for just these points."""
    if np.shape(options.guess) != (sum(cost.shape),):
        return None
    guess = to_host(options.guess)[: cost.shape[0]].astype(float)
    return guess if (abs(guess) < 1e200).all() else None


def _on_host(problem: Transport) -> Transport:
    moved = batches.mapped(
        lambda name, value, axes: to_host(value) if hasattr(value, "dtype") else value, problem.AXES, fields_of(problem)
    )
    return problem.unchecked(**moved)


def _outcome_of(cost: Distances, given: Marginals, found: multiscale.Plan) -> Outcome:
    """State the claim that a plan is optimal."""
    plan = found.plan
    plan.sum_duplicates()
    plan.eliminate_zeros()
    cells = plan.tocoo()
    sums = plan.sum(axis=1), plan.sum(axis=0)
    shipped = [own.clip(side.low, side.high) for own, side in zip(sums, given.sides, strict=True)]
    paid = (
        cells.data * costs_of_pairs(cost.x, cost.y, cost.metric, *(ids.astype(np.int64) for ids in cells.coords))
    ).sum()
    paid += sum(side.paid(own).sum() for own, side in zip(shipped, given.sides, strict=True))
    residual = abs(np.concatenate(sums) - np.concatenate(shipped)).max() / (np.concatenate(shipped).max() or 1)
    supply = np.r_[shipped[0], 0 - shipped[1]]
    return Outcome(
        OPTIMAL, float(paid), None, float(residual), prices=found.prices, flow=Scattered(plan), supply=supply
    )
