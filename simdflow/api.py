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
    Periods,
    Problem,
    Soft,
    StochasticFlow,
    Transport,
    require_problem,
    starts,
)
from simdflow.results.plans import Plan
from simdflow.results.solutions import Matching, ScenarioFlow, SharedFlow, Solution, Traffic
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
    supply_cost: ArrayLike = 0,
    periods: Periods | None = None,
    **options: Any,
) -> Solution:
    """Find the cheapest flow that meets each node's supply, and prove it optimal.

    A scalar stands for every arc, or every node. All but `tail` and `head` may have leading batch axes.

    Parameters
    ----------
    tail, head : array of int, by arc
        The node that each arc leaves, and the node that it enters. Ids start at 0.
    cost : array by arc, or a family from `simdflow.costs`
        A flow x on an arc costs ``cost*x + quadratic*x**2``.
    supply : array by node, `Between` or `Soft`
        What each node ships: its outflow less what arrives. A source's is positive.
    lower, upper : array, by arc
        The bounds on each arc's flow. They may be infinite.
    quadratic : array, by arc
        The weight of the squared flow. It may not be negative.
    gain : array, by arc
        Of a flow x, ``gain*x`` arrives.
    node_capacity, node_cost : array, by node
        A limit on all that arrives at a node by arcs, and a fee for each unit of it.
    shortage_cost : array, by node
        What a node pays for each unit of its demand that is not delivered.
    supply_cost : array, by node
        What a node pays for each unit that it supplies.
    periods : `Periods`, optional
        The network repeats in each period. The data may then have an axis of periods, just before the last.
    **options
        The options of `solve`.

    Returns
    -------
    Solution
        The `flow`, its `objective`, and the `prices` that prove it.

    Raises
    ------
    InputError
        If the data are invalid. The message names the argument, the place and the cause.
    InfeasibleError, UnboundedError, LimitError
        If the solve ends without an optimum, unless ``strict=False``. The error holds the solution and its proof.

    Examples
    --------
    >>> import simdflow as sf
    >>> sf.min_cost_flow([0, 0, 1], [1, 2, 2], [1, 5, 2], [4, 0, -4], upper=[3, 9, 9]).flow
    array([3, 1, 3])
    """
    arguments = {
        "tail": tail,
        "head": head,
        "cost": cost,
        "supply": supply,
        "lower": lower,
        "upper": upper,
        "quadratic": quadratic,
        "gain": gain,
        "node_capacity": node_capacity,
        "node_cost": node_cost,
        "shortage_cost": shortage_cost,
        "supply_cost": supply_cost,
        "periods": periods,
    }
    return call(MinCostFlow, arguments, options)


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
    """Find the greatest flow from a source to a sink, with a minimum cut as its proof.

    Parameters
    ----------
    tail, head : array of int, by arc
        The node that each arc leaves, and the node that it enters. Ids start at 0.
    capacity : array, by arc
        The most that each arc carries. It may be infinite, and may have leading batch axes.
    source, sink : int, or several
        The nodes that the flow leaves, and those that it reaches.
    num_nodes : int, optional
        By default one more than the largest id. It must be given under a JAX trace.
    **options
        The options of `solve`.

    Returns
    -------
    Solution
        Its `objective` is the flow's value, and `certificate.nodes` marks the nodes that the sources still reach.

    Raises
    ------
    InputError
        If the data are invalid. The message names the argument, the place and the cause.
    UnboundedError, LimitError
        If the solve ends without an optimum, unless ``strict=False``. The error holds the solution and its proof.

    Examples
    --------
    >>> import simdflow as sf
    >>> sf.max_flow([0, 0, 1], [1, 2, 2], [4, 2, 1], source=0, sink=2).objective
    3
    """
    arcs = {"tail": tail, "head": head, "capacity": capacity}
    return call(MaxFlow, arcs | {"source": source, "sink": sink, "num_nodes": num_nodes}, options)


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
    """Match rows to columns at the least total cost, and prove the matching optimal.

    Every row or every column is matched, whichever are fewer. This is the linear sum assignment problem.

    Parameters
    ----------
    cost : matrix, batch of matrices, SciPy sparse or `PointCloud`
        The cost of each pair. ``inf`` or a missing entry forbids a pair.
    maximize : bool
        If true, all the costs are scores, and ``-inf`` forbids a pair.
    unmatched_cost : number or array by row, optional
        What a row pays to stay single. Columns then stay single for nothing.
    row_mask, col_mask : array of bool, optional
        True for the rows and the columns that take part.
    capacity : int or array by column
        How many rows each column can take.
    **options
        The options of `solve`.

    Returns
    -------
    Matching
        Its `columns` has each row's column, or -1.

    Raises
    ------
    InputError
        If the data are invalid. The message names the argument, the place and the cause.
    InfeasibleError, LimitError
        If the solve ends without an optimum, unless ``strict=False``. The error holds the solution and its proof.

    Examples
    --------
    >>> import simdflow as sf
    >>> sf.assignment([[4, 1], [2, 3]]).columns
    array([1, 0])
    """
    is_plain = type(cost) is np.ndarray and cost.ndim == 2 and unmatched_cost is row_mask is col_mask is None
    is_plain = is_plain and not options and type(maximize) is bool and type(capacity) is int and capacity == 1
    if is_plain and (found := _tiny_solver()(cost, maximize)) is not None:
        return found
    lines = {"unmatched_cost": unmatched_cost, "row_mask": row_mask, "col_mask": col_mask, "capacity": capacity}
    return call(Assignment, {"cost": cost, "maximize": maximize} | lines, options)


def transport(
    supply: Amounts | None,
    demand: Amounts | None,
    cost: Costs,
    *,
    lower: ArrayLike = 0,
    upper: ArrayLike = np.inf,
    quadratic: ArrayLike = 0,
    entropy: ArrayLike = 0,
    total: ArrayLike | None = None,
    **options: Any,
) -> Plan:
    """Find the optimal transport plan from the rows' supplies to the columns' demands, and prove it.

    With linear costs this is the exact earth mover's problem. With `entropy` it is the problem that Sinkhorn's
    method solves. Any argument may have leading batch axes.

    Parameters
    ----------
    supply, demand : array, `Between`, `Soft` or None
        The amounts of the rows, and of the columns. A range gives partial transport, and `Soft` unbalanced transport.
        None stands for equal masses whose total is 1.
    cost : matrix, SciPy sparse, or a class from `simdflow.costs`
        An amount x on a route costs ``cost*x + quadratic*x**2 + entropy*x*(log(x) - 1)``. ``inf`` or a missing entry
        forbids a route.
    lower, upper : number or matrix
        The bounds on each route's amount.
    quadratic, entropy : number or matrix
        The weights of the two regularisers. They may not be negative.
    total : number, optional
        What the whole plan ships, where the sides are ranges.
    **options
        The options of `solve`.

    Returns
    -------
    Plan
        The `plan`, its `objective`, and the `potentials` that prove it.

    Raises
    ------
    InputError
        If the data are invalid. The message names the argument, the place and the cause.
    InfeasibleError, UnboundedError, LimitError
        If the solve ends without an optimum, unless ``strict=False``. The error holds the solution and its proof.

    Examples
    --------
    >>> import simdflow as sf
    >>> sf.transport([3, 1], [2, 2], [[1, 2], [4, 3]]).plan.tolist()
    [[2, 1], [0, 1]]
    """
    cells = {"cost": cost, "lower": lower, "upper": upper, "quadratic": quadratic, "entropy": entropy}
    return call(Transport, cells | {"supply": supply, "demand": demand, "total": total}, options)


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
    """Find the table nearest to a matrix whose rows and columns have given sums, and prove it.

    Zeros stay zero, and signs are kept. With the default divergence this is RAS, or iterative proportional fitting.

    Parameters
    ----------
    matrix : matrix or SciPy sparse
        The table to start from, with entries a.
    row_sums, col_sums : array or `Between`
        The sums that the new table x must have.
    divergence : str
        "entropy" minimises ``sum(x*log(x/a) - x + a)``. "gras" does the same on magnitudes, for a table with negative
        entries. "quadratic" minimises ``sum(weights*(x - a)**2)``.
    weights : matrix, optional
        For the quadratic divergence. By default they are ``1/abs(a)``.
    lower, upper : number or matrix, optional
        Bounds on the cells. Equal bounds fix a cell.
    **options
        The options of `solve`.

    Returns
    -------
    Plan
        Its `plan` is the balanced table.

    Raises
    ------
    InputError
        If the data are invalid. The message names the argument, the place and the cause.
    InfeasibleError, LimitError
        If the solve ends without an optimum, unless ``strict=False``. The error holds the solution and its proof.

    Examples
    --------
    >>> import simdflow as sf
    >>> sf.balance([[1, 1], [1, 1]], [1, 3], [2, 2]).plan.round(3).tolist()
    [[0.5, 0.5], [1.5, 1.5]]
    """
    cells = {"matrix": matrix, "weights": weights, "lower": lower, "upper": upper}
    return call(Balance, cells | {"row_sums": row_sums, "col_sums": col_sums, "divergence": divergence}, options)


def multicommodity_flow(
    tail: ArrayLike,
    head: ArrayLike,
    cost: Costs,
    supply: ArrayLike | Between,
    *,
    upper: ArrayLike = np.inf,
    commodity_cost: ArrayLike = 0,
    commodity_upper: ArrayLike = np.inf,
    gain: ArrayLike = 1,
    weight: ArrayLike = 1,
    node_capacity: ArrayLike = np.inf,
    supply_cost: ArrayLike = 0,
    shortage_cost: ArrayLike = np.inf,
    periods: Periods | None = None,
    **options: Any,
) -> SharedFlow:
    """Find the cheapest flows of several commodities that share a network's arcs, and prove them.

    Parameters
    ----------
    tail, head : array of int, by arc
        The node that each arc leaves, and the node that it enters. Ids start at 0.
    cost : array by arc, or a family from `simdflow.costs`
        The cost of each arc's total flow.
    supply : array by commodity and node, or `Between`
        What each node ships of each commodity. No flow is negative.
    upper : array, by arc
        The limit on each arc's total flow.
    commodity_cost, commodity_upper : array, by commodity and arc
        A further cost, and a limit, for each commodity's own flow.
    gain : array, by commodity and arc
        Of a flow x, ``gain*x`` arrives.
    weight : array, by commodity
        How much of an arc's `upper`, a node's `node_capacity` and its storage one unit takes. It is positive.
    node_capacity : array, by node
        A limit on all that arrives at a node by arcs.
    supply_cost, shortage_cost : array, by commodity and node
        What a node pays for each unit that it supplies, and for each unit of its demand that is not delivered.
    periods : `Periods`, optional
        The network repeats in each period. The data then have an axis of periods, just before the last.
    **options
        The options of `solve`.

    Returns
    -------
    SharedFlow
        Its `flow` and `prices` have a row for each commodity, and `arc_prices` prices the shared limits.

    Raises
    ------
    InputError
        If the data are invalid. The message names the argument, the place and the cause.
    InfeasibleError, UnboundedError, LimitError
        If the solve ends without an optimum, unless ``strict=False``. The error holds the solution and its proof.

    Examples
    --------
    >>> import simdflow as sf
    >>> round(sf.multicommodity_flow([0, 1], [1, 2], 1, [[1, 0, -1], [0, 2, -2]]).objective, 4)
    4.0
    """
    own = {"commodity_cost": commodity_cost, "commodity_upper": commodity_upper}
    shared = {"tail": tail, "head": head, "cost": cost, "upper": upper}
    nodes = {
        "supply": supply,
        "node_capacity": node_capacity,
        "supply_cost": supply_cost,
        "shortage_cost": shortage_cost,
    }
    return call(
        MulticommodityFlow, shared | own | nodes | {"gain": gain, "weight": weight, "periods": periods}, options
    )


def stochastic_flow(
    tail: ArrayLike,
    head: ArrayLike,
    cost: Costs,
    supply: ArrayLike | Between,
    *,
    first_stage: ArrayLike,
    probability: ArrayLike | None = None,
    lower: ArrayLike = 0,
    upper: ArrayLike = np.inf,
    quadratic: ArrayLike = 0,
    gain: ArrayLike = 1,
    node_capacity: ArrayLike = np.inf,
    node_cost: ArrayLike = 0,
    shortage_cost: ArrayLike = np.inf,
    supply_cost: ArrayLike = 0,
    periods: Periods | None = None,
    **options: Any,
) -> ScenarioFlow:
    """Find the flows of least expected cost, where some must be fixed before the scenario is known, and prove them.

    This is a two-stage stochastic program with recourse. The first axis of the data is the scenario, and they broadcast
    as in NumPy.

    Parameters
    ----------
    tail, head, cost, supply
        As in `min_cost_flow`. The scenarios share `tail` and `head`.
    first_stage : array of bool, by arc
        True for the arcs that carry the same flow in every scenario. It may have an axis of periods.
    probability : array, by scenario, optional
        By default the scenarios are equally likely.
    lower, upper, quadratic, gain, node_capacity, node_cost, shortage_cost, supply_cost, periods
        As in `min_cost_flow`.
    **options
        The options of `solve`.

    Returns
    -------
    ScenarioFlow
        Its `objective` is the expected cost. `flow`, `prices` and `scenario_costs` have a row for each scenario.

    Raises
    ------
    InputError
        If the data are invalid. The message names the argument, the place and the cause.
    InfeasibleError, UnboundedError, LimitError
        If the solve ends without an optimum, unless ``strict=False``. The error holds the solution and its proof.

    Examples
    --------
    >>> import simdflow as sf
    >>> plan = sf.stochastic_flow([0, 0], [1, 1], [1, 3], [[2, -2], [6, -6]], first_stage=[True, False])
    >>> plan.flow.round(4).tolist()
    [[2.0, 0.0], [2.0, 4.0]]
    """
    arcs = {
        "tail": tail,
        "head": head,
        "cost": cost,
        "lower": lower,
        "upper": upper,
        "quadratic": quadratic,
        "gain": gain,
    }
    nodes = {"supply": supply, "node_capacity": node_capacity, "node_cost": node_cost}
    nodes |= {"shortage_cost": shortage_cost, "supply_cost": supply_cost}
    stages = {"first_stage": first_stage, "probability": probability, "periods": periods}
    return call(StochasticFlow, arcs | nodes | stages, options)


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
    """Find the user equilibrium of traffic, at which no trip has a quicker route, and prove it.

    A link takes ``fixed_time + free_time*(1 + b*(flow/capacity)**power)``, which is the BPR function. `tol` is the
    relative gap.

    Parameters
    ----------
    tail, head : array of int, by link
        The node that each link leaves, and the node that it enters. Ids start at 0.
    free_time, capacity : array, by link
        Each link's time with no traffic, and the flow at which it is full.
    trips : matrix or SciPy sparse
        ``trips[i, j]`` go from node i to node j.
    b, power, fixed_time : array, by link
        The other terms of a link's time.
    first_through : int
        No trip passes through a node whose id is below this.
    **options
        The options of `solve`.

    Returns
    -------
    Traffic
        It has `flow` and `times` by link, and `skims` by pair of zones.

    Raises
    ------
    InputError
        If the data are invalid. The message names the argument, the place and the cause.
    InfeasibleError, LimitError
        If the solve ends without an optimum, unless ``strict=False``. The error holds the solution and its proof.

    Examples
    --------
    >>> import simdflow as sf
    >>> sf.equilibrium([0, 0], [1, 1], 10, 5, [[0, 8]]).flow.round(3)
    array([4., 4.])
    """
    delay = {"b": b, "power": power, "fixed_time": fixed_time}
    links = {"tail": tail, "head": head, "free_time": free_time, "capacity": capacity}
    return call(Equilibrium, links | delay | {"trips": trips, "first_through": first_through}, options)


def solve(problem: Problem, **options: Any) -> Solution:
    """Solve a problem of any kind, and prove the answer from the problem's own data.

    The options are keywords. Every other call takes them too, and docs/reference.md describes them in full.

    Parameters
    ----------
    problem : problem
        One of the problem classes, as from `read`.
    method : str or settings from `simdflow.methods`
        By default "auto", which chooses by the data.
    backend : str, optional
        "numba", "numpy", "jax" or "cupy". By default the solve runs where its arrays are.
    tol : float, optional
        The relative tolerance: by default 1e-8, or 1e-4 if any of the data are float32.
    start : Solution or prices, optional
        A warm start. The answer is right whatever it is.
    time_limit, max_iterations : number, optional
        Limits on the seconds, not counting compiling, and on the methods' steps.
    progress : bool or function
        True shows a bar. A function gets each row of the history.
    strict : bool
        If false, a solve without an optimum returns its solution, and raises nothing.
    fallback : bool
        If false, no other method takes over from the one that was named. If that stalls, the status is "limit".
    mesh : jax.sharding.Mesh, optional
        Devices to share the arcs among.

    Returns
    -------
    Solution
        The answer, in the array library of the problem's data.

    Raises
    ------
    InputError
        If the data are invalid. The message names the argument, the place and the cause.
    InfeasibleError, UnboundedError, LimitError
        If the solve ends without an optimum, unless ``strict=False``. The error holds the solution and its proof.

    Examples
    --------
    >>> import simdflow as sf
    >>> sf.solve(sf.MinCostFlow([0], [1], 3, [2, -2])).objective
    6
    """
    require_problem(problem)
    problem.check_before_solve()
    return _solve(problem, options)


def repair(problem: Problem) -> shortfall.Repair:
    """Find what a min-cost flow problem cannot deliver, and the least extra capacity that would deliver it.

    Parameters
    ----------
    problem : MinCostFlow, MulticommodityFlow or StochasticFlow

    Returns
    -------
    Repair
        It has the `shortfall`; `widen` by arc and `widen_nodes` by node; the `problem` with those added; and `unmet`,
        by node, for what no capacity can mend.

    Raises
    ------
    InputError
        For any other kind of problem, a batch, or under a JAX trace.

    Examples
    --------
    >>> import simdflow as sf
    >>> sf.repair(sf.MinCostFlow([0], [1], 1, [9, -9], upper=5)).widen
    array([4])
    """
    return shortfall.repair(problem, solve)


def call(kind: type[Problem], arguments: dict[str, Any], options: dict[str, Any]) -> Any:
    """Build a problem of this kind from the arguments, and solve it. Every call above is this and a signature."""
    if "torch" not in sys.modules:
        return _solve(kind.for_solve(arguments), options)
    from simdflow.solver import torch_operator  # It imports PyTorch, as the caller has done.

    return torch_operator.call(_solve, kind, arguments, options)


def _solve(problem: Problem, options: dict[str, Any]) -> Any:
    return pipeline.solve(problem, options_of(problem, options))


def options_of(problem: Problem, options: dict[str, Any]) -> Options:
    """Validate a call's options, and align its start with the problem's labels."""
    if (start := options.get("start")) is not None:
        start = start.as_start() if isinstance(start, Solution) else start
        options = options | {
            "start": start if problem.MODEL == "commodities" or problem.periods else starts.by_label(start, problem)
        }
    return Options.of(options)


@functools.cache
def _tiny_solver() -> Callable[[Any, bool], Matching | None]:
    """Import the solver on first use, because it loads Numba. An import statement would be a large part of its 5 µs."""
    from simdflow.solver.assignment.small import solve_tiny_matrix

    return solve_tiny_matrix
