"""Transport between equally many rows and columns, all of one mass, as an assignment.

By Birkhoff's theorem every vertex of such a problem is a matching, and the assignment methods are quicker.
"""

import math
from typing import Self

import numpy as np

from simdflow.answers import LIMIT, OPTIMAL
from simdflow.kernels.contents import largest
from simdflow.models.precision import Granted, coarsest_float, tolerance
from simdflow.options import Options
from simdflow.outcome import Outcome
from simdflow.problems import Assignment, Problem, Transport
from simdflow.problems.families import is_absent
from simdflow.problems.sparse import Pattern, is_sparse
from simdflow.reductions.base import Reduction
from simdflow.sites import is_left_to_host


class EqualMasses(Reduction):
    @staticmethod
    def applies(problem: Problem, options: Options) -> bool:
        return isinstance(problem, Transport) and is_pairing(problem) and is_left_to_host(problem, options)

    @classmethod
    def lower(cls, problem: Transport, options: Options) -> Self:
        return cls(problem, Assignment.with_unread_costs(problem.cost), options)

    def lift(self, matching: Outcome) -> Outcome | None:
        """It gives up where there is no matching, so that the general methods explain that in terms of transport."""
        if matching.status not in (OPTIMAL, LIMIT):
            return None
        cost, supply, demand = self.subject.cost, self.subject.supply, self.subject.demand
        is_integer = cost.dtype.kind != "f" and np.result_type(supply, demand).kind != "f"
        is_integer = is_integer and matching.status == OPTIMAL
        mass = np.ravel(supply)[0].item()
        mass = mass if is_integer else float(mass)
        objective = mass * matching.objective
        if not (math.isfinite(objective) or matching.summary.failure):
            return None

        if is_sparse(cost):
            cells = Pattern.of(cost)
            flow = mass * (matching.columns[cells.rows] == cells.columns)
        else:
            rows = np.flatnonzero(matching.columns >= 0)
            flow = np.zeros(cost.shape, np.int64 if is_integer else float)
            flow[rows, matching.columns[rows]] = mass
        would_round = matching.prices.dtype.kind == "i" and largest(matching.prices) >= 2**53
        is_exact = matching.summary.tol == 0 and (is_integer or (mass.is_integer() and mass < 2**24))
        tol = 0.0 if is_exact else Granted(tolerance(self.options.tol, coarsest_float((cost, supply, demand))))
        return Outcome(
            status=matching.status,
            objective=objective,
            bound=mass * matching.bound,
            residual=matching.residual,
            iterations=matching.iterations,
            prices=matching.prices if is_integer or would_round else matching.prices.astype(float, copy=False),
            flow=flow,
            supply=np.array([mass, -mass]).repeat(cost.shape[0]),
            summary=matching.summary,
        ).with_summary(tol=tol)


def is_pairing(problem: Transport) -> bool:
    """Tell whether it is one square problem with linear costs, free routes, and one mass for every row and column."""
    cost = problem.cost
    if not (type(cost) is np.ndarray or is_sparse(cost)) or problem.batch_shape or cost.shape[0] != cost.shape[1]:
        return False
    return bool(cost.size and is_absent(problem.entropy) and problem.is_classical and problem.has_one_mass())
