"""The calls. Each builds a problem, and hands it to the pipeline."""

import sys
from collections.abc import Callable
from typing import Any

import numpy as np

from simdflow.arrays import Array
from simdflow.options import Options
from simdflow.problems import (
    AnyProblem,
    Assignment,
    Balance,
    Equilibrium,
    MaxFlow,
    MinCostFlow,
    MulticommodityFlow,
    Transport,
    require_problem,
    starts,
)
from simdflow.problems.plan import Plan
from simdflow.solution import Matching, SharedFlow, Solution, Traffic
from simdflow.solver import pipeline, shortfall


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
    node_capacity: Array = np.inf,
    node_cost: Array = 0,
    shortage_cost: Array = np.inf,
    **options: Any,
) -> Solution:
    """The cheapest flow on the arcs `tail -> head` that meets each node's `supply`, with its proof.

    An arc's flow x lies from `lower` to `upper`, and costs `cost*x + quadratic*x**2`. A positive supply is a
    source; `Between(low, high)` gives ranges. Node ids start at 0, and a scalar stands for every arc.
    Of a flow x, `gain*x` arrives. A family from `simdflow.costs` may stand for `cost`. What arrives at a node
    is at most its `node_capacity`, and pays its `node_cost`; its demand may go short at its `shortage_cost`.
    All but the ends may have leading batch axes. The options are those of `solve`.
    """
    by_arc = {
        "tail": tail,
        "head": head,
        "cost": cost,
        "lower": lower,
        "upper": upper,
        "quadratic": quadratic,
        "gain": gain,
    }
    by_node = {"supply": supply, "node_capacity": node_capacity, "node_cost": node_cost, "shortage_cost": shortage_cost}
    return _called(MinCostFlow, options, **by_arc, **by_node)


def max_flow(
    tail: Array, head: Array, capacity: Array, source: Array, sink: Array, *, num_nodes: int | None = None,
    **options: Any,
) -> Solution:  # fmt: skip
    """The greatest flow from `source` to `sink` on the arcs `tail -> head`, with a minimum cut as its proof.

    Either may be several nodes. `.objective` is the flow's value, and `.certificate.nodes` marks the nodes that
    the sources still reach. Under a JAX trace, `num_nodes` is needed. The options are those of `solve`.
    """
    return _called(
        MaxFlow, options, tail=tail, head=head, capacity=capacity, source=source, sink=sink, num_nodes=num_nodes
    )


def assignment(
    cost: Array,
    *,
    maximize: bool = False,
    unmatched_cost: Array = None,
    row_mask: Array = None,
    col_mask: Array = None,
    capacity: Array = 1,
    **options: Any,
) -> Matching:
    """The cheapest way to match every row or every column, whichever are fewer, with its proof.

    `cost` is a matrix, a batch of them, or SciPy sparse; `inf` or a missing entry forbids a pair. With
    `unmatched_cost`, a scalar or one a row, a row may pay that and stay single. Under `maximize` all are scores, and
    `-inf` forbids. The masks are true for the rows and columns that take part. A column takes up to
    its `capacity` of rows. The options are those of `solve`.
    """
    is_plain = type(cost) is np.ndarray and unmatched_cost is row_mask is col_mask is None and not options
    is_plain = is_plain and cost.ndim == 2 and type(maximize) is bool and type(capacity) is int and capacity == 1
    if is_plain and (found := pipeline.compiled("assignment.small").of_tiny(cost, maximize)):
        return found  # type: ignore[no-any-return]
    lines = {"unmatched_cost": unmatched_cost, "row_mask": row_mask, "col_mask": col_mask, "capacity": capacity}
    return _called(Assignment._shaped, options, cost=cost, maximize=maximize, **lines)


def transport(
    supply: Array,
    demand: Array,
    cost: Array,
    *,
    lower: Array = 0,
    upper: Array = np.inf,
    quadratic: Array = 0,
    entropy: Array = 0,
    total: Array = None,
    **options: Any,
) -> Plan:
    """The cheapest plan that ships each row's `supply` to meet each column's `demand`, with its proof.

    A route's amount x lies from `lower` to `upper`, and costs `cost*x + quadratic*x**2 + entropy*x*(log(x) - 1)`.
    `cost` is dense or SciPy sparse; `inf` or a missing entry forbids a route. `Between(low, high)` on either side
    gives partial transport, of exactly `total` if that is given, and `Soft` gives unbalanced transport. Any argument
    may have leading batch axes. The options are those of `solve`.
    """
    cells = {"cost": cost, "lower": lower, "upper": upper, "quadratic": quadratic, "entropy": entropy}
    return _called(Transport, options, supply=supply, demand=demand, **cells, total=total)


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
    cells = {"matrix": matrix, "weights": weights, "lower": lower, "upper": upper}
    return _called(Balance, options, row_sums=row_sums, col_sums=col_sums, **cells, divergence=divergence)


def multicommodity_flow(
    tail: Array, head: Array, cost: Array, supply: Array, *, upper: Array = np.inf, commodity_cost: Array = 0,
    commodity_upper: Array = np.inf, **options: Any,
) -> SharedFlow:  # fmt: skip
    """The cheapest flows of several commodities that share the arcs `tail -> head`, with their proof.

    `supply`, `.flow`, `.prices` and the `commodity_` arguments have a row for each commodity. `cost`, which may be a
    family, and `upper` apply to an arc's total. `.arc_prices` prices those limits. The options are those of `solve`.
    """
    own = {"commodity_cost": commodity_cost, "commodity_upper": commodity_upper}
    return _solved(MulticommodityFlow(tail, head, cost, supply, upper=upper, **own), options)


def equilibrium(
    tail: Array, head: Array, free_time: Array, capacity: Array, trips: Array, *, b: Array = 0.15, power: Array = 4,
    fixed_time: Array = 0, first_through: int = 0, **options: Any,
) -> Traffic:  # fmt: skip
    """The traffic on the links `tail -> head` at which no trip has a quicker route, with its proof.

    `trips[i, j]`, dense or SciPy sparse, go from node i to node j, and pass through no node below `first_through`.
    A link takes `fixed_time + free_time*(1 + b*(flow/capacity)**power)`. The result has `.flow` and `.times` by link,
    and `.skims` by pair of zones. `tol` is the relative gap. The options are those of `solve`.
    """
    delay = {"b": b, "power": power, "fixed_time": fixed_time}
    return _solved(Equilibrium(tail, head, free_time, capacity, trips, **delay, first_through=first_through), options)


def solve(problem: AnyProblem, **options: Any) -> Solution:
    """Solves a problem, and proves the answer from the problem's own data.

    Options: `method`, `backend`, `tol`, `start`, `time_limit`, `max_iterations`, `progress`, `strict` and `mesh`;
    see docs/reference.md. Unless `strict=False`, anything but an optimum raises an error that holds the solution.
    """
    require_problem(problem)
    if not isinstance(problem, Assignment):  # its solve checks the values as it reads them
        problem._check()  # the arrays are the caller's, who may have changed them
    return _solved(problem, options)


def repair(problem: MinCostFlow) -> shortfall.Repair:
    """What a min-cost flow problem cannot deliver, and the least extra capacity that would deliver it.

    The result has `.shortfall`; `.widen` by arc and `.widen_nodes`; `.problem`, with those added; and `.unmet`, by
    node, for what no capacity can mend.
    """
    return shortfall.repair(problem, solve)


def _called(kind: Callable[..., AnyProblem], options: dict[str, Any], **arguments: Any) -> Any:
    def call(options: dict[str, Any], **arguments: Any) -> Any:
        return _solved(kind(**arguments), options)

    if "torch" not in sys.modules:
        return call(options, **arguments)
    from simdflow.interop import transforms

    return transforms.called(call, options, arguments)


def _solved(problem: Any, options: dict[str, Any]) -> Any:
    if options.get("start") is not None and not isinstance(problem, MulticommodityFlow | Equilibrium):
        options = options | {"start": starts.by_label(options["start"], problem)}
    return pipeline.solve(problem, Options.of(options))
