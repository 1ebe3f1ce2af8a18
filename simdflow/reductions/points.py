"""A problem whose cost is a `PointCloud`. Its costs are stored if they fit a budget, and otherwise computed as read."""

import dataclasses
import math
from collections.abc import Iterator
from typing import Any, Self

import numpy as np
from numpy.typing import DTypeLike

from simdflow import kernels, thresholds
from simdflow.answers import LIMIT, OPTIMAL
from simdflow.arrays import Array, is_traced, library, to_host, working_on
from simdflow.costs import PointCloud
from simdflow.errors import InputError
from simdflow.kernels.base import Backend
from simdflow.kernels.computed import Scattered, Stored
from simdflow.methods import table
from simdflow.methods.bulk.interior_point import InteriorPoint
from simdflow.methods.settings import Choice
from simdflow.models.precision import Granted, coarsest_float, tolerance
from simdflow.options import Options
from simdflow.outcome import Outcome, flow_of
from simdflow.problems import Assignment, Problem, Transport, clouds
from simdflow.problems.families import is_absent
from simdflow.records import copy_with
from simdflow.reductions.base import Reduction
from simdflow.sites import Site, deliver, scope_of

STATELESS = ("row_action", "dual_newton")  # These methods keep only prices, so they need no stored matrix.


@dataclasses.dataclass
class Points(Reduction):
    is_large: bool = False
    """Whether the caller is promised a flow that is no array, even though the costs have been stored."""
    known: Any = None
    """An exact solve of JAX arrays is eager, even under `grad`. This is its problem, with the traced values."""

    @staticmethod
    def applies(problem: Problem, options: Options) -> bool:
        return type(getattr(problem, "cost", None)) is PointCloud

    @classmethod
    def lower(cls, problem: Transport | Assignment, options: Options) -> Self:
        arrays = problem.arrays()
        method = options.named_method
        has_entropy = not is_absent(getattr(problem, "entropy", 0))
        ops = (
            kernels.backend_for(options.backend, arrays, options.guess, *options.traced)
            if options.mesh is None
            else None
        )
        ops = ops or Site.of(problem, options).ops
        if problem.cost.metric == "cosine":
            with np.errstate() if is_traced(*arrays) else working_on(*arrays):
                problem = problem.derive(cost=clouds.plain(problem.cost))
        cloud = problem.cost

        if options.rows and not has_entropy:  # Only a whole solve can price a cloud's pairs in turn.
            return cls(problem, problem.derive(cost=clouds.stored(cloud)), options)
        if clouds.is_large(cloud, ops) and _is_worth_storing(ops, problem, method):
            matrix = clouds.stored(clouds.on_host(cloud) if ops.is_host else cloud)
            return cls(problem, problem.derive(cost=matrix), options, is_large=True)
        if clouds.is_large(cloud, ops) and _takes_computed_cost(ops, method, has_entropy):
            if has_entropy or not ops.can_trace:
                return cls(problem, _as_transport(problem.derive(cost=_place(ops, cloud, arrays))), options)
            from simdflow.interop.jax.clouds import without_trace

            if (
                options.mesh is None
                and library(options.tol) != "jax"
                and (known := without_trace((problem, options.guess))) is not None
            ):
                return cls._outside_trace(ops, problem, options, *known)
        return cls(problem, problem.derive(cost=clouds.stored(cloud)), options)

    @classmethod
    def _outside_trace(cls, ops: Backend, problem: Any, options: Options, known: Any, guess: Any) -> Self:
        arrays = known.arrays()
        is_on_cpu = all(ops.is_on_cpu(array) for array in arrays if library(array) == "jax")
        own = kernels.host() if options.named_method is options.backend is None and is_on_cpu else ops
        cloud = clouds.on_host(known.cost) if own.is_host else _place(own, known.cost, arrays, np.float64)
        strict = options.strict and not is_traced(*problem.arrays())
        options = dataclasses.replace(options, backend=own.name, start=guess, strict=strict)
        lowered = copy_with(_as_transport(known).derive(cost=cloud), derived_from=None if own.is_host else known)
        return cls(problem, lowered, options, known=known)

    def lift(self, outcome: Outcome) -> Outcome:
        is_assignment = isinstance(self.subject, Assignment)
        if self.is_large and not is_assignment:
            from scipy.sparse import csr_array

            flow = flow_of(outcome)
            flow = Scattered(csr_array(flow)) if is_absent(self.subject.entropy) else Stored(flow)
            return outcome._replace(flow=flow)
        plan = outcome.flow
        if is_assignment and isinstance(self.lowered, Transport):
            outcome = _as_matching(outcome)
        return outcome if self.known is None else self._in_jax(outcome, plan)

    def _in_jax(self, outcome: Outcome, plan: Scattered) -> Outcome:
        """Deliver an eager solve's results as JAX arrays, with their derivatives if the caller is tracing."""
        from simdflow.interop.jax.clouds import of_exact_plan

        ops = kernels.backend("jax")
        arrays = self.known.arrays()
        has_answer = int(outcome.status) in (OPTIMAL, LIMIT)
        tol = Granted(tolerance(self.options.tol, ops.float_type(coarsest_float(arrays), arrays)))
        if outcome.columns is None:  # A direction for each pair would be as large as the costs.
            with ops.scope(arrays):
                ray = 0 * outcome.prices if outcome.ray is None else outcome.ray
                outcome = outcome._replace(nodes=ray != 0, ray=ray, direction=0.0)
        outcome = deliver(ops, outcome.with_summary(backend=ops.name, tol=tol), arrays)
        if has_answer and is_traced(*self.subject.arrays()):
            return of_exact_plan(_as_transport(self.subject), outcome, plan.matrix)
        return outcome

    @staticmethod
    def lower_claim(problem: Transport | Assignment, claim: Outcome) -> Iterator[tuple[Problem, Outcome]]:
        """A large cloud is checked in blocks on the host, unless the claim is a matrix on a device."""
        cloud = problem.cost
        is_computed = clouds.is_large(cloud) and library(claim.flow) == "numpy" and not is_traced(cloud.x, cloud.y)
        if not is_computed or getattr(problem, "has_capacity", False):
            yield problem.derive(cost=clouds.stored(cloud)), claim
        else:
            claim = _as_plan(problem, claim) if isinstance(problem, Assignment) else claim
            yield _as_transport(problem.derive(cost=clouds.on_host(cloud))), claim


def _is_worth_storing(ops: Backend, problem: Transport | Assignment, method: Choice) -> bool:
    """Within a budget, the host stores the costs of a large cloud that the first stages have not solved.

    An assignment in a few dimensions has yet to reach those stages, as transport.
    """
    cloud = problem.cost
    if getattr(problem, "has_capacity", False):
        return True
    if not ops.favours_serial or method is not None or math.prod(cloud.shape) > thresholds.STORED_CLOUD_CELLS:
        return False
    return not isinstance(problem, Assignment) or cloud.x.shape[1] > thresholds.BOXED_AXES


def _takes_computed_cost(ops: Backend, method: Choice, has_entropy: bool) -> bool:
    """Tell whether the method can do without the matrix of costs."""
    if method is None:
        return True
    if has_entropy:
        return table.resolve(method, "entropy transport", ops).name in STATELESS
    try:
        return isinstance(table.bulk_method(table.resolve(method, "linear transport", ops)), InteriorPoint | None)
    except InputError:  # It may still be a method for assignment.
        return False


def _place(ops: Backend, cloud: PointCloud, arrays: list[Array], dtype: DTypeLike | None = None) -> PointCloud:
    """Put the cloud's points on the device where the sweeps will run."""
    dtype = dtype or (np.float64 if ops.is_host else ops.float_type(coarsest_float(arrays), arrays))
    with np.errstate() if is_traced(*arrays) else ops.scope(arrays):
        return clouds.with_points(cloud, ops.asarray(cloud.x, dtype), ops.asarray(cloud.y, dtype))


def _as_transport(problem: Transport | Assignment) -> Transport:
    return problem.as_transport() if isinstance(problem, Assignment) else problem


def _as_matching(outcome: Outcome) -> Outcome:
    """Restate a sparse plan that ships single units as the matching that it is."""
    cells = outcome.flow.matrix.tocoo()
    rows = cells.row[cells.data > 0.5]
    columns = cells.col[cells.data > 0.5]
    by_row, by_column = (np.full(count, -1) for count in cells.shape)
    by_row[rows], by_column[columns] = columns, rows
    with scope_of(outcome):
        ops = kernels.backend(outcome.summary.backend)
        return outcome._replace(
            flow=None, columns=ops.asarray(by_row), rows=ops.asarray(by_column), ray=None, direction=None
        )


def _as_plan(problem: Assignment, claim: Outcome) -> Outcome:
    """Restate a claimed matching as a sparse plan. One with no columns, or with a bad column, gets no plan."""
    from scipy.sparse import csr_array

    rows, count = problem.table_shape
    columns = to_host(() if claim.columns is None else claim.columns)
    plan = None
    if columns.shape == (rows,) and np.isin(columns, np.arange(-1, count)).all():
        matched = np.flatnonzero(columns >= 0)
        plan = csr_array((np.ones(matched.size), (matched, columns[matched].astype(int))), (rows, count))
    return claim._replace(flow=plan, columns=None, nodes=None)
