"""Solves entropic transport between two large clouds, and never stores a value for each pair."""

import math
from typing import Any

import numpy as np

from simdflow import thresholds
from simdflow.answers import OPTIMAL
from simdflow.arrays import to_host
from simdflow.kernels.bits import centred, reach_of
from simdflow.kernels.computed import Entropic, PointCosts
from simdflow.kernels.numba.boxes import box_order, depth_for, edges_at
from simdflow.kernels.numba.distances import Distances, costs_of_pairs
from simdflow.kernels.numba.lattice import Lattice
from simdflow.methods.serial import cloud_sinkhorn
from simdflow.methods.serial.cloud_sinkhorn import COARSEST, FINER, ROUGH, Begun, Potentials, Sweeper
from simdflow.methods.serial.scalings import Scalings
from simdflow.methods.watch import Chunks, Watch
from simdflow.models.precision import Granted
from simdflow.options import Options
from simdflow.outcome import Outcome, Summary
from simdflow.problems import Transport, clouds
from simdflow.problems.marginals import Marginal, Marginals
from simdflow.problems.precision import precision_of
from simdflow.proof.network import entropic
from simdflow.sites import Site
from simdflow.solver import failures
from simdflow.solver.driver import drive_serial
from simdflow.solver.first_stages import near_pairs
from simdflow.solver.progress import watching

FIRST_WEIGHT = 1 / 50  # of the costs' reach, where the continuation starts
NEAR = 1e-3  # the tolerance between coarser clouds
BEFORE_NEWTON = 48  # idle sweeps, after which Newton's method takes over: on stored costs, or on the near pairs
COARSER_WEIGHTS = (16, 4, 1)  # times the weight: the stages of the matrix products on a lattice
BOX = 8  # points that become one in a coarser cloud
FEWEST = 256  # points in a coarser cloud


def solve(problem: Transport, options: Options, watch: Watch) -> Outcome | None:
    """Give up if the totals clash, or if the sweeps stall. At a limit, return the plan so far."""
    site = Site.of(problem, options)
    ops = site.ops
    weight = float(problem.entropy)
    precision = precision_of(problem, ops, options.tol)
    with site.scope(problem.arrays()), watching(options, precision.tol, watch) as watch:
        given = Marginals.of(problem)
        even = given.evened(precision.mismatch, precision.largest_whole)
        if even is None or even.total == 0 or not all(side.high.any() for side in even.sides):
            return None
        dtype = np.float64 if ops.is_host else precision.dtype
        cost = clouds.computed(
            clouds.with_points(problem.cost, *(ops.asarray(side, dtype) for side in (problem.cost.x, problem.cost.y)))
        )
        verdicts = []

        def proves(potentials: Potentials) -> bool:
            verdicts.append(entropic.judge(precision, Entropic(cost, weight, *potentials), given, even))
            return bool(verdicts[-1].status == OPTIMAL)

        watch.begin("row_action")
        watch.record(np.nan, -np.inf, 1)
        sweeper = Sweeper(cost, even)
        begun = _resumed(sweeper, options.guess, weight, precision.tol)
        if begun is None and isinstance(cost, Lattice):
            begun = drive_serial(_by_matrix_products(sweeper, weight, precision.tol, watch), watch)
        begun = begun or _begun(cost, even, weight, watch)
        may_store = math.prod(cost.shape) <= thresholds.STORED_CLOUD_CELLS and not isinstance(cost, Lattice)
        is_automatic = options.named_method is None

        def swept(begun: Begun, patience: int) -> tuple[Potentials, bool]:
            found = drive_serial(
                cloud_sinkhorn.solve(sweeper, weight, begun, precision.tol, proves, watch, patience), watch
            )
            return found, (bool(verdicts) and verdicts[-1].status == OPTIMAL) or proves(found)

        (u, v), is_optimal = swept(begun, BEFORE_NEWTON if is_automatic else cloud_sinkhorn.PATIENCE)
        if is_automatic and not (is_optimal or may_store or watch.limit_reached):
            listed = near_pairs.solve(cost, even, weight, (u, v), precision.tol, proves, watch)
            (u, v), is_optimal = (listed, True) if listed else swept(Begun(v, weight), cloud_sinkhorn.PATIENCE)
        if not (is_optimal or watch.limit_reached):
            return None
        verdict = verdicts[-1]
        watch.record(verdict.objective, verdict.bound, verdict.residual)
        is_failure = options.strict and not is_optimal
        failure = failures.at_limit(watch, watch.iterations, verdict.residual, verdict.gap) if is_failure else None
        return Outcome(
            status=int(verdict.status),
            objective=verdict.objective,
            bound=verdict.bound,
            residual=verdict.residual,
            iterations=watch.iterations,
            history=watch.history,
            prices=ops.asarray(np.r_[u, 0 - v], dtype),
            supply=ops.asarray(verdict.shipped, dtype),
            flow=Entropic(cost, weight, u, v),
            summary=Summary(watch.method, ops.name, Granted(precision.tol), failure),
        )


def _resumed(sweeper: Sweeper, guess: Any, weight: float, tol: float) -> Begun | None:
    """Start from the caller's prices, if the plan at them is near to balance."""
    rows = sweeper.cost.shape[0]
    if np.shape(guess) != (sum(sweeper.cost.shape),) or not np.isfinite(guess := to_host(guess).astype(float)).all():
        return None
    v = np.maximum(-guess[rows:], sweeper.columns.least_potential())
    point = sweeper.swept(v[sweeper.is_open], weight, FINER * tol)
    onward = cloud_sinkhorn.best_potential(sweeper.columns, point.column_least, weight)
    taken, wanted = (np.exp((one - point.column_least) / weight) for one in (point.v, onward))
    accuracy = min(FINER * max(abs(taken - wanted).max() / wanted.max(), tol), COARSEST)
    return Begun(v, weight, accuracy) if abs(taken - wanted).sum() < wanted.sum() / 2 else None


def _by_matrix_products(sweeper: Any, weight: float, tol: float, watch: Watch) -> Chunks[Begun | None]:
    """Scale a lattice's kernel, which is far quicker than sweeps in logarithms. Return None unless that gets near."""
    if not (sweeper.has_fixed_rows and sweeper.columns.is_fixed) or sweeper.is_symmetric:
        return None
    factors = 1.0 * sweeper.is_open
    for multiple in COARSER_WEIGHTS:
        products = sweeper.cost.kernel_product(multiple * weight), sweeper.back.kernel_product(multiple * weight)
        scalings = Scalings(products, (sweeper.rows.low, sweeper.columns.low), tol / 2 if multiple == 1 else ROUGH)
        scalings.factors[1][:] = factors
        while not (scalings.is_done or scalings.has_failed) and (yield 1):
            scalings.sweep()
            watch.iterations += 1
            watch.record(np.nan, -np.inf, min(scalings.error, 1))
        if scalings.has_failed and not scalings.error < NEAR:
            return None
        logs = np.log(scalings.factors[1])
        if watch.limit_reached:
            break
        # The same potentials at a quarter of the weight, centred so that they keep within range.
        factors = np.exp(4 * (logs - np.median(logs[sweeper.is_open])))
    return Begun(multiple * weight * logs, weight, min(FINER * scalings.error, COARSEST))


def _begun(cost: PointCosts, marginals: Marginals, weight: float, watch: Watch) -> Begun:
    """Start from the solution between the centroids of boxes, whose weight is no less than a box's own spread.

    Where boxes would not help, start from a large weight.
    """
    x, y = (to_host(points).astype(float, copy=False) for points in (cost.x, cost.y))
    is_fixed = marginals.rows.is_fixed and marginals.columns.is_fixed
    is_boxed = x.shape[1] <= thresholds.BOXED_AXES and not isinstance(cost, Lattice)
    if not (is_fixed and is_boxed and min(cost.shape) > BOX * FEWEST):
        return Begun(np.zeros(len(y)), FIRST_WEIGHT * reach_of(*centred(x, y), cost.metric))
    (x, supply, spread), (few, demand, other_spread) = (
        _merged(points, side.low, cost) for points, side in zip((x, y), marginals.sides, strict=True)
    )
    stage = max(weight, (spread + other_spread) / 2)
    coarse = Sweeper(
        Distances(x, few, cost.metric), Marginals(Marginal.of(supply, len(x)), Marginal.of(demand, len(few)), None)
    )
    begun = _begun(coarse.cost, Marginals(coarse.rows, coarse.columns, None), stage, watch)
    aside = watch.aside()
    u, _ = drive_serial(cloud_sinkhorn.solve(coarse, stage, begun, NEAR, lambda _: True, aside, BEFORE_NEWTON), aside)
    least = Distances(y, x, cost.metric).soft_least(-u, stage, COARSEST)
    return Begun(np.nan_to_num(cloud_sinkhorn.best_potential(marginals.columns, least, stage)), stage)


def _merged(points: np.ndarray, masses: np.ndarray, cost: PointCosts) -> tuple[np.ndarray, np.ndarray, float]:
    """Return the boxes' centroids and masses, and the mean cost from a point to its centroid."""
    order = box_order(points)
    first = edges_at(len(points), depth_for(len(points), BOX))
    box = np.arange(first.size - 1).repeat(np.diff(first))
    sums = np.bincount(box, masses[order])
    centroids = np.add.reduceat(masses[order, None] * points[order], first[:-1]) / np.where(sums > 0, sums, 1)[:, None]
    spread = np.average(costs_of_pairs(points, centroids, cost.metric, order, box), weights=masses[order])
    return centroids[sums > 0], sums[sums > 0], float(spread)
