"""A solve whose cost is a `PointCloud`. A large one on the host is never stored; any other becomes a matrix."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from simdflow import eager
from simdflow.arrays import is_traced, library
from simdflow.costs import PointCloud
from simdflow.errors import InputError, SolveError
from simdflow.kernels import clock
from simdflow.methods import table
from simdflow.methods.bulk.row_action import RowAction
from simdflow.options import Options
from simdflow.problems import Assignment, Between, Transport, clouds
from simdflow.problems.families import is_absent
from simdflow.solution import Matching, Solution

Solver = Callable[[Any, Options], Any]
COARSER = 4  # times fewer points give a solve its first prices
BY_PRICES = ("row_action", "dual_newton")  # their state holds no flow


def solve(solver: Solver, problem: Any, options: Options) -> Any:
    is_matching, on_host = isinstance(problem, Assignment), library(*problem._arrays()) == "numpy"
    is_computed = (
        clouds.is_computed(problem.cost) and on_host and options.backend in (None, "numba") and options.mesh is None
    )

    def restated(solution: Any) -> Any:
        solution = _matching(solution) if is_computed and is_matching else solution
        return dataclasses.replace(solution, problem=problem)

    try:
        if not is_computed:
            return restated(solver(problem.replace(cost=clouds.stored(problem.cost)), options))
        return restated(_computed(problem._as_transport() if is_matching else problem, options))
    except SolveError as error:
        error.solution = restated(error.solution)
        raise


def _computed(problem: Transport, options: Options) -> Any:
    start = options.guess
    if is_traced(start):
        raise InputError("start: under a trace, give the points as JAX arrays too")
    if not is_absent(problem.entropy):
        method = RowAction() if options.automatic else options.method
        if table.resolve(method, "entropy transport", "numba").name not in BY_PRICES:
            raise InputError(f"method: on a large PointCloud with entropy, only {' and '.join(BY_PRICES)} can run")
        return eager.solve(problem, dataclasses.replace(options, method=method, start=start))
    if not options.automatic and table.bulk_method(table.resolve(options.method, "linear transport", "numba")):
        raise InputError("method: on a large PointCloud, only a serial method such as network_simplex can run")
    began, seconds = clock.now(), options.time_limit
    if start is None and options.automatic and options.max_iterations is None:
        start = _from_a_sample(problem, seconds)
    seconds = None if seconds is None else max(seconds - (clock.now() - began), 0)
    return eager.solve(problem, dataclasses.replace(options, start=start, time_limit=seconds))


def _from_a_sample(problem: Transport, seconds: float | None) -> np.ndarray | None:
    """Prices from the optimum between some of the points. Each other point gets the best price that those allow."""
    cloud, rng = problem.cost, np.random.default_rng(0)
    picks, sides = [], []
    for axis, count in enumerate(cloud.shape):
        picks.append(rng.permutation(count)[: max(count // COARSER, min(count, 256))])
        ends = [np.broadcast_to(end, count).astype(float) for end in problem._range(axis)]
        with np.errstate(all="ignore"):
            grown = [end[picks[-1]] * np.nan_to_num(end.sum() / end[picks[-1]].sum(), nan=1, posinf=1) for end in ends]
        sides.append(Between(np.minimum(*grown), grown[1]) if (ends[0] != ends[1]).any() else grown[0])
    sample = Transport(sides[0], sides[1], PointCloud(cloud.x[picks[0]], cloud.y[picks[1]], cloud.power))
    coarse = solve(eager.solve, sample, Options(strict=False, time_limit=seconds))
    if coarse.status != "optimal":
        return None
    v = clouds.computed(PointCloud(cloud.y, sample.cost.x, cloud.power)).least(-coarse.potentials[0], 1)[0][:, 0]
    u = clouds.computed(PointCloud(cloud.x, sample.cost.y, cloud.power)).least(-coarse.potentials[1], 1)[0][:, 0]
    return np.r_[u, -v]


def _matching(plan: Any) -> Matching:
    cells, mates = plan.plan.tocoo(), [np.full(count, -1) for count in plan.plan.shape]
    rows, columns = cells.row[cells.data > 0.5], cells.col[cells.data > 0.5]
    mates[0][rows], mates[1][columns] = columns, rows
    parts = {field.name: getattr(plan, field.name) for field in dataclasses.fields(Solution)}
    parts |= {"flow": None, "certificate": plan.certificate._replace(direction=np.zeros(0))}
    return Matching(**parts, columns=mates[0], rows=mates[1])
