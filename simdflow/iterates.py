"""The iterates of a bulk method, for experiments with it."""

import dataclasses
import sys
from typing import Any, NamedTuple

from simdflow.answers import Status
from simdflow.api import options_of
from simdflow.arrays import namespace
from simdflow.errors import InputError
from simdflow.methods import table
from simdflow.options import Rows
from simdflow.outcome import Outcome
from simdflow.problems import Problem, require_problem
from simdflow.problems.inputs import require_count
from simdflow.problems.trees import register_with_jax
from simdflow.sites import Site
from simdflow.solver import pipeline


class Iterates(NamedTuple):
    """What `iterate` returns. In a batch, each array has the batch axes first.

    Attributes
    ----------
    prices : array, by row and node
    objective : array, by row
        The cost of the flow, which need not be feasible yet.
    residual : array, by row
        The largest imbalance, as a share of the largest amount that a node ships. In an assignment, the share of the
        pairs that are still to be made.
    flow : array
        The flow after the last step. An assignment's is a matrix of zeros and ones.
    status : str
        "limit", since nothing is checked. Under a JAX trace, bad data or settings make it "invalid" and the rest NaN.
    """

    prices: Any
    objective: Any
    residual: Any
    flow: Any
    status: Any


def iterate(
    problem: Problem, method: Any, steps: int, *, start: Any = None, every: int = 1, backend: str | None = None
) -> Iterates:
    """Take exactly so many steps of a bulk method, and return its iterates. Nothing is checked, and nothing takes over.

    Under JAX the steps are one `scan`. `jax.vmap` maps over the method's float settings, and `jax.grad` differentiates
    through the steps, in the data, the start and those settings. A method that ends early repeats its last row.

    Parameters
    ----------
    problem : problem
        One of the problem classes.
    method : str, settings from `simdflow.methods`, or a `BulkMethod` of your own
    steps : int
        They count as a solution's `iterations` do.
    start : prices or Solution, optional
        The method begins exactly there.
    every : int
        A row is kept after every so many steps.
    backend : str, optional
        As in `solve`.

    Returns
    -------
    Iterates
        Its `prices`, `objective` and `residual` have ``steps // every`` rows, and its `flow` is the last.

    Raises
    ------
    InputError
        If the data or the settings are invalid, or the method is a serial one.

    Examples
    --------
    >>> import simdflow as sf
    >>> problem = sf.Transport([0.5, 0.5], [0.3, 0.7], [[0.0, 1.0], [1.0, 0.0]], entropy=0.5)
    >>> sf.iterate(problem, sf.methods.RowAction(accelerated=False), 3).residual.round(3)
    array([0.218, 0.112, 0.049])
    """
    require_problem(problem)
    problem.check_before_solve()
    register_with_jax()
    steps = require_count("steps", steps, 1, 2**30)
    rows = Rows(steps, require_count("every", every, 1, steps))
    if problem.tensor_facts.varied:
        raise InputError(f"{min(problem.tensor_facts.varied)}: only JAX can differentiate through a method's steps")
    options = options_of(problem, {"method": table.in_bulk_form(method), "start": start, "backend": backend})
    options = dataclasses.replace(options, rows=rows, strict=False)
    site = Site.of(problem, options)
    outcome = pipeline.outcome_of(problem, options)
    with site.scope(problem.arrays()):
        results: Any = outcome.prices, outcome.objective, outcome.residual, _flow_of(problem, outcome)
    if not site.is_traced:
        results = site.ops.delivered(results, problem.arrays(), False)
    if problem.tensors:
        torch = sys.modules["torch"]
        results = tuple(torch.as_tensor(part) if hasattr(part, "reshape") else part for part in results)
    return Iterates(*results, status=Status(outcome.status) if site.is_traced else "limit")  # type: ignore[misc]


def _flow_of(problem: Any, outcome: Outcome) -> Any:
    if outcome.columns is None:
        return outcome.flow
    columns = namespace(outcome.columns).arange(problem.table_shape[1])
    return (outcome.columns[..., None] == columns).astype(outcome.prices.dtype)
