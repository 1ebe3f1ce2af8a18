"""The calls. Each builds a problem, and hands it to the pipeline."""

import functools
import sys
from collections.abc import Callable
from typing import Any, Protocol, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from simdflow.costs import Custom, Entropy, Grid, PiecewiseLinear, PointCloud, Power
from simdflow.options import Options
from simdflow.problems import (
    Assignment,
    Balance,
    Between,
    Equilibrium,
    MaxFlow,
    MinCostFlow,
    MulticommodityFlow,
    Problem,
    Soft,
    Transport,
    require_problem,
    starts,
)
from simdflow.results.plans import Plan
from simdflow.results.solutions import Matching, SharedFlow, Solution, Traffic
from simdflow.solver import pipeline, shortfall


class Sparse(Protocol):
    """A SciPy sparse matrix or array."""

    def tocsr(self) -> Any: ...


Amounts: TypeAlias = ArrayLike | Between | Soft
Costs: TypeAlias = ArrayLike | Sparse | Power | Entropy | PiecewiseLinear | Custom | PointCloud | Grid


def min_cost_flow(
    tail: ArrayLike,
    head: ArrayLike,
    cost: Costs,
    supply: Amounts,
    *,
    lower: ArrayLike = 0,
    upper: ArrayLike = np.inf,
    quadratic: ArrayLike = 0,
    gain: ArrayLike = 1,
    node_capacity: ArrayLike = np.inf,
    node_cost: ArrayLike = 0,
    shortage_cost: ArrayLike = np.inf,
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
    return call(MinCostFlow, options, **by_arc, **by_node)


def max_flow(
    tail: ArrayLike,
    head: ArrayLike,
    capacity: ArrayLike,
    source: ArrayLike,
    sink: ArrayLike,
    *,
    num_nodes: int | None = None,
    **options: Any,
) -> Solution:
    """The greatest flow from `source` to `sink` on the arcs `tail -> head`, with a minimum cut as its proof.

    Either may be several nodes. `.objective` is the flow's value, and `.certificate.nodes` marks the nodes that
    the sources still reach. Under a JAX trace, `num_nodes` is needed. The options are those of `solve`.
    """
    return call(
        MaxFlow, options, tail=tail, head=head, capacity=capacity, source=source, sink=sink, num_nodes=num_nodes
    )


def assignment(
    cost: Costs,
    *,
    maximize: bool = False,
    unmatched_cost: ArrayLike | None = None,
    row_mask: ArrayLike | None = None,
    col_mask: ArrayLike | None = None,
    capacity: ArrayLike = 1,
    **options: Any,
) -> Matching:
    """The cheapest way to match every row or every column, whichever are fewer, with its proof.

    `cost` is a matrix, a batch of them, or SciPy sparse; `inf` or a missing entry forbids a pair. With
    `unmatched_cost`, a scalar or one a row, a row may pay that and stay single. Under `maximize` all are scores, and
    `-inf` forbids. The masks are true for the rows and columns that take part. A column takes up to
    its `capacity` of rows. The options are those of `solve`.
    """
    is_plain = type(cost) is np.ndarray and cost.ndim == 2 and unmatched_cost is row_mask is col_mask is None
    is_plain = is_plain and not options and type(maximize) is bool and type(capacity) is int and capacity == 1
    if is_plain and (found := _tiny_solver()(cost, maximize)) is not None:
        return found
    lines = {"unmatched_cost": unmatched_cost, "row_mask": row_mask, "col_mask": col_mask, "capacity": capacity}
    return call(Assignment.with_unread_costs, options, cost=cost, maximize=maximize, **lines)


def transport(
    supply: Amounts,
    demand: Amounts,
    cost: Costs,
    *,
    lower: ArrayLike = 0,
    upper: ArrayLike = np.inf,
    quadratic: ArrayLike = 0,
    entropy: ArrayLike = 0,
    total: ArrayLike | None = None,
    **options: Any,
) -> Plan:
    """The cheapest plan that ships each row's `supply` to meet each column's `demand`, with its proof.

    A route's amount x lies from `lower` to `upper`, and costs `cost*x + quadratic*x**2 + entropy*x*(log(x) - 1)`.
    `cost` is dense or SciPy sparse; `inf` or a missing entry forbids a route. `Between(low, high)` on either side
    gives partial transport, of exactly `total` if that is given, and `Soft` gives unbalanced transport. Any argument
    may have leading batch axes. The options are those of `solve`.
    """
    cells = {"cost": cost, "lower": lower, "upper": upper, "quadratic": quadratic, "entropy": entropy}
    return call(Transport, options, supply=supply, demand=demand, **cells, total=total)


def balance(
    matrix: ArrayLike | Sparse,
    row_sums: Amounts,
    col_sums: Amounts,
    *,
    divergence: str = "entropy",
    weights: ArrayLike | None = None,
    lower: ArrayLike | None = None,
    upper: ArrayLike | None = None,
    **options: Any,
) -> Plan:
    """The table nearest to `matrix` whose rows and columns have these sums, as `.plan`, with its proof.

    `divergence` is "entropy" (RAS), "gras" for a table with negative entries, or "quadratic", with `weights`.
    Zeros stay zero, signs are kept, and equal bounds fix a cell. The options are those of `solve`.
    """
    cells = {"matrix": matrix, "weights": weights, "lower": lower, "upper": upper}
    return call(Balance, options, row_sums=row_sums, col_sums=col_sums, **cells, divergence=divergence)


def multicommodity_flow(
    tail: ArrayLike,
    head: ArrayLike,
    cost: Costs,
    supply: ArrayLike,
    *,
    upper: ArrayLike = np.inf,
    commodity_cost: ArrayLike = 0,
    commodity_upper: ArrayLike = np.inf,
    **options: Any,
) -> SharedFlow:
    """The cheapest flows of several commodities that share the arcs `tail -> head`, with their proof.

    `supply`, `.flow`, `.prices` and the `commodity_` arguments have a row for each commodity. `cost`, which may be a
    family, and `upper` apply to an arc's total. `.arc_prices` prices those limits. The options are those of `solve`.
    """
    own = {"commodity_cost": commodity_cost, "commodity_upper": commodity_upper}
    return call(MulticommodityFlow, options, tail=tail, head=head, cost=cost, supply=supply, upper=upper, **own)


def equilibrium(
    tail: ArrayLike,
    head: ArrayLike,
    free_time: ArrayLike,
    capacity: ArrayLike,
    trips: ArrayLike | Sparse,
    *,
    b: ArrayLike = 0.15,
    power: ArrayLike = 4,
    fixed_time: ArrayLike = 0,
    first_through: int = 0,
    **options: Any,
) -> Traffic:
    """The traffic on the links `tail -> head` at which no trip has a quicker route, with its proof.

    `trips[i, j]`, dense or SciPy sparse, go from node i to node j, and pass through no node below `first_through`.
    A link takes `fixed_time + free_time*(1 + b*(flow/capacity)**power)`. The result has `.flow` and `.times` by link,
    and `.skims` by pair of zones. `tol` is the relative gap. The options are those of `solve`.
    """
    delay = {"b": b, "power": power, "fixed_time": fixed_time}
    links = {"tail": tail, "head": head, "free_time": free_time, "capacity": capacity}
    return call(Equilibrium, options, **links, **delay, trips=trips, first_through=first_through)


def solve(problem: Problem, **options: Any) -> Solution:
    """Solves a problem, and proves the answer from the problem's own data.

    Options: `method`, `backend`, `tol`, `start`, `time_limit`, `max_iterations`, `progress`, `strict` and `mesh`;
    see docs/reference.md. Unless `strict=False`, anything but an optimum raises an error that holds the solution.
    """
    require_problem(problem)
    problem.check_before_solve()
    return _solve(problem, options)


def repair(problem: MinCostFlow) -> shortfall.Repair:
    """What a min-cost flow problem cannot deliver, and the least extra capacity that would deliver it.

    The result has `.shortfall`; `.widen` by arc and `.widen_nodes`; `.problem`, with those added; and `.unmet`, by
    node, for what no capacity can mend.
    """
    return shortfall.repair(problem, solve)


def call(kind: Callable[..., Problem], options: dict[str, Any], **arguments: Any) -> Any:
    """Build a problem of this kind from the arguments, and solve it. Every call above is this and a signature."""
    if "torch" not in sys.modules:
        return _solve(kind(**arguments), options)
    return _torch_door()(lambda options, **arguments: _solve(kind(**arguments), options), options, arguments)


def _solve(problem: Problem, options: dict[str, Any]) -> Any:
    if (start := options.get("start")) is not None:
        start = start.as_start() if isinstance(start, Solution) else start
        options = options | {"start": start if problem.MODEL == "commodities" else starts.by_label(start, problem)}
    return pipeline.solve(problem, Options.of(options))


@functools.cache
def _tiny_solver() -> Callable[[Any, bool], Matching | None]:
    """Import the solver on first use, because it loads Numba. An import statement would be a large part of its 5 µs."""
    from simdflow.solver.assignment.small import solve_tiny_matrix

    return solve_tiny_matrix


def _torch_door() -> Callable[..., Any]:
    """Import what runs a call under PyTorch's transforms. The caller has imported PyTorch already."""
    from simdflow.interop.torch.transforms import run_call

    return run_call
