"""The calls. Each builds a problem, and hands it to the pipeline."""

from typing import Any

import numpy as np

from simdflow.arrays import Array
from simdflow.options import Options
from simdflow.problems import AnyProblem, Assignment, Balance, MaxFlow, MinCostFlow, Transport, require_problem, starts
from simdflow.problems.plan import Plan
from simdflow.solution import Matching, Solution
from simdflow.solver import pipeline


def min_cost_flow(
    tail: Array,
    head: Array,
    cost: Array,
    supply: Array,
    *,
    lower: Array = 0,
    upper: Array = np.inf,
    quadratic: Array = 0,
    gain: Array = 1,
    **options: Any,
) -> Solution:
    """The cheapest flow on the arcs `tail -> head` that meets each node's `supply`, with its proof.

    An arc's flow x lies from `lower` to `upper`, and costs `cost*x + quadratic*x**2`. A positive supply is a
    source; `Between(low, high)` gives ranges. Node ids start at 0, and a scalar stands for every arc.
    Of a flow x, `gain*x` arrives. A family from `simdflow.costs` may stand for `cost`.
    The options are those of `solve`.
    """
    problem = MinCostFlow(tail, head, cost, supply, lower=lower, upper=upper, quadratic=quadratic, gain=gain)
    return _solved(problem, options)


def max_flow(
    tail: Array, head: Array, capacity: Array, source: Array, sink: Array, *, num_nodes: int | None = None,
    **options: Any,
) -> Solution:  # fmt: skip
    """The greatest flow from `source` to `sink` on the arcs `tail -> head`, with a minimum cut as its proof.

    Either may be several nodes. `.objective` is the flow's value, and `.certificate.nodes` marks the nodes that
    the sources still reach. Under a JAX trace, `num_nodes` is needed. The options are those of `solve`.
    """
    return _solved(MaxFlow(tail, head, capacity, source, sink, num_nodes=num_nodes), options)


def assignment(
    cost: Array,
    *,
    maximize: bool = False,
    unmatched_cost: Array = None,
    row_mask: Array = None,
    col_mask: Array = None,
    **options: Any,
) -> Matching:
    """The cheapest way to match every row or every column, whichever are fewer, with its proof.

    `cost` is a matrix, a batch of them, or SciPy sparse; `inf` or a missing entry forbids a pair. With
    `unmatched_cost`, a scalar or one a row, a row may pay that and stay single. Under `maximize` all are scores, and
    `-inf` forbids. The masks are true for the rows and columns that take part. The options are those of `solve`.
    """
    is_plain = type(cost) is np.ndarray and unmatched_cost is row_mask is col_mask is None and not options
    if (
        is_plain
        and cost.ndim == 2
        and type(maximize) is bool
        and (found := pipeline.compiled("small").of_tiny(cost, maximize))
    ):
        return found  # type: ignore[no-any-return]
    return _solved(Assignment._shaped(cost, maximize, unmatched_cost, row_mask, col_mask), options)


def transport(
    supply: Array,
    demand: Array,
    cost: Array,
    *,
    lower: Array = 0,
    upper: Array = np.inf,
    quadratic: Array = 0,
    entropy: Array = 0,
    **options: Any,
) -> Plan:
    """The cheapest plan that ships each row's `supply` to meet each column's `demand`, with its proof.

    A route's amount x lies from `lower` to `upper`, and costs `cost*x + quadratic*x**2 + entropy*x*(log(x) - 1)`.
    `cost` is dense or SciPy sparse; `inf` or a missing entry forbids a route. `Between(low, high)` on either side
    gives partial transport. The options are those of `solve`.
    """
    problem = Transport(supply, demand, cost, lower=lower, upper=upper, quadratic=quadratic, entropy=entropy)
    return _solved(problem, options)


def balance(
    matrix: Array,
    row_sums: Array,
    col_sums: Array,
    *,
    divergence: str = "entropy",
    weights: Array = None,
    lower: Array = None,
    upper: Array = None,
    **options: Any,
) -> Plan:
    """The table nearest to `matrix` whose rows and columns have these sums, as `.plan`, with its proof.

    `divergence` is "entropy" (RAS), "gras" for a table with negative entries, or "quadratic", with `weights`.
    Zeros stay zero, signs are kept, and equal bounds fix a cell. The options are those of `solve`.
    """
    problem = Balance(matrix, row_sums, col_sums, divergence=divergence, weights=weights, lower=lower, upper=upper)
    return _solved(problem, options)


def solve(problem: AnyProblem, **options: Any) -> Solution:
    """Solves a problem, and proves the answer from the problem's own data.

    Options: `method`, `backend`, `tol`, `start`, `time_limit`, `max_iterations`, `progress`, `strict` and `mesh`;
    see docs/reference.md. Unless `strict=False`, anything but an optimum raises an error that holds the solution.
    """
    require_problem(problem)
    if not isinstance(problem, Assignment):  # its solve checks the values as it reads them
        problem._check()  # the arrays are the caller's, who may have changed them
    return _solved(problem, options)


def _solved(problem: AnyProblem, options: dict[str, Any]) -> Any:
    if options.get("start") is not None:
        options = options | {"start": starts.by_label(options["start"], problem)}
    return pipeline.solve(problem, Options.of(options))
