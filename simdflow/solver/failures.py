"""Words the error that a strict solve raises."""

from typing import SupportsFloat

import numpy as np

from simdflow.answers import INFEASIBLE, INVALID, OPTIMAL, UNBOUNDED
from simdflow.errors import InfeasibleError, InputError, LimitError, UnboundedError
from simdflow.methods.watch import Watch
from simdflow.options import Options
from simdflow.outcome import Failure, Outcome
from simdflow.sites import Site


def at_limit(watch: Watch, iterations: int, residual: SupportsFloat, gap: SupportsFloat) -> Failure:
    """Word the error of a solve that reached a limit or stalled."""
    cause = f"stopped at {watch.limit_reached}" if watch.limit_reached else f"{watch.method} stalled"
    figures = f"imbalance {float(residual):.1e}, duality gap {float(gap):.1e}"
    return Failure(LimitError, f"{cause} after {iterations:,} iterations, with no proof ({figures})")


def count_others(failed: int, members: int) -> str:
    """Say how many members of a batch have failed besides the one that the error names."""
    return f" ({failed - 1:,} more of the {members:,} have no optimum)" if failed > 1 else ""


def after_program(site: Site, outcome: Outcome, options: Options) -> Outcome:
    """Add its failure to the outcome of a JAX program that has run, such as one on a mesh.

    The data may be in other processes, so the message only points to the proof.
    """
    if site.is_traced or not np.size(outcome.status) or (status := site.ops.greatest(outcome.status)) == OPTIMAL:
        return outcome
    if status == INVALID:
        raise InputError("cost: its sums overflow the floats in use; scale the data down")
    failures = {
        INFEASIBLE: Failure(InfeasibleError, "infeasible: `.solution.certificate` holds the proof"),
        UNBOUNDED: Failure(UnboundedError, "unbounded: `.solution.certificate.direction` saves without end"),
    }
    failure = failures.get(status, Failure(LimitError, "the solve stopped with no proof"))
    return outcome.with_summary(failure=failure if options.strict else None)
