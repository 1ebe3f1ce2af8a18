"""The one place where a solve makes its solution."""

from typing import Any

from simdflow.arrays import is_traced, library, to_host
from simdflow.outcome import Outcome, complete
from simdflow.problems.snapshots import snapshot
from simdflow.records import assemble
from simdflow.results import plans as plans  # Importing it registers its class.
from simdflow.results.solutions import KINDS, Solution
from simdflow.sites import scope_of


def build(problem: Any, outcome: Outcome) -> Solution:
    """Wrap a problem's outcome in the solution class of its kind."""
    parts = {"problem": problem}
    is_jax = library(outcome.prices) == "jax"
    if is_jax:  # A result that was found on first use could be found inside some later trace, and would leak from it.
        with scope_of(outcome):
            outcome = complete(outcome)
    if not (is_jax and is_traced(outcome.prices)):
        parts["snapshot"] = kept = snapshot(problem)
        if kept.uncopied and outcome.columns is not None and not problem.batch_shape:
            parts["paid"] = problem.costs_paid(to_host(outcome.columns))
    if outcome.arrival_prices is not None or outcome.feasible_flow is not None:
        parts |= {"arrival_prices": outcome.arrival_prices, "_feasible_flow": outcome.feasible_flow}
    parts["outcome"] = outcome
    return assemble(KINDS[problem.RESULT], parts)
