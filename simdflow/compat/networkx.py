"""NetworkX's flow functions, with their arguments, results and exceptions."""

import math
import numbers
from collections.abc import Hashable
from typing import Any

import numpy as np
from scipy.sparse import csr_array

import simdflow as sf
from simdflow.extras import needed
from simdflow.results.solutions import Solution

nx = needed("networkx", "simdflow.compat.networkx")

__all__ = [
    "capacity_scaling",
    "max_flow_min_cost",
    "maximum_flow",
    "maximum_flow_value",
    "min_cost_flow",
    "min_cost_flow_cost",
    "minimum_cut",
    "minimum_cut_value",
    "minimum_weight_full_matching",
    "network_simplex",
]


class _Arcs:
    """A graph's edges in order; an undirected one is an arc each way."""

    def __init__(self, graph: Any, capacity: Any) -> None:
        """`capacity` is an attribute's name, or a function of an edge's ends and data that gives None to hide it."""
        self.graph, self.ids = graph, {node: k for k, node in enumerate(graph)}
        pairs = [(tail, head, data) for tail, heads in graph.adjacency() for head, data in heads.items()]
        is_multi = graph.is_multigraph()
        self.edges: list[Any] = (
            [(u, v, key, data) for u, v, keys in pairs for key, data in keys.items()] if is_multi else pairs
        )
        self.upper = [
            capacity(*edge[:2], edge[-1]) if callable(capacity) else edge[-1].get(capacity, math.inf)
            for edge in self.edges
        ]
        if callable(capacity):
            self.upper = [0 if amount is None else amount for amount in self.upper]
        self.tail, self.head = (np.array([self.ids[edge[k]] for edge in self.edges], np.int64) for k in (0, 1))

    def values(self, key: Any, default: float) -> list[Any]:
        return [edge[-1].get(key, default) for edge in self.edges]

    def by_edge(self, flow: np.ndarray, is_whole: bool) -> dict[Any, Any]:
        found: dict[Any, Any] = {node: {} for node in self.graph}
        amounts = map(int, flow.tolist()) if is_whole else flow.tolist()
        for (tail, head, *key, _), amount in zip(self.edges, amounts, strict=True):
            if key:
                found[tail].setdefault(head, {})[key[0]] = amount
            else:
                found[tail][head] = amount
        return found


def _are_whole(*lists: list[Any]) -> bool:
    others = (values for values in lists if set(map(type, values)) != {int})
    return all(isinstance(value, numbers.Integral) or value == math.inf for values in others for value in values)


def _array(values: list[Any]) -> np.ndarray:
    """Integers stay exact, with 2^62 for infinity only where a float would round them."""
    if (kinds := set(map(type, values))) == {float} or (
        kinds == {int} and -(2**62) < min(values) <= max(values) < 2**62
    ):
        return np.array(values)
    values = [int(value) if isinstance(value, np.integer) else value for value in values]  # NumPy's would wrap
    fits = _are_whole(values) and all(abs(value) < 2**62 or value == math.inf for value in values)
    if fits and (math.inf not in values or any(2**53 < value < math.inf for value in values)):
        return np.array([min(value, 2**62) for value in values], np.int64)
    return np.array(values, np.float64)


def network_simplex(
    G: Any, demand: Any = "demand", capacity: Any = "capacity", weight: Any = "weight"
) -> tuple[Any, dict[Any, Any]]:
    """Find a min-cost flow and its cost, as `networkx.network_simplex` does.

    Parameters
    ----------
    G : directed graph
    demand, capacity, weight : str
        The attributes that hold the nodes' demands, and the edges' capacities and costs.

    Returns
    -------
    cost, flow
        The flow is ``flow[u][v]``, or ``flow[u][v][key]`` in a multigraph.

    Raises
    ------
    networkx.NetworkXException
        In the cases in which NetworkX raises it.

    Examples
    --------
    >>> import networkx as nx, simdflow.compat.networkx as ours
    >>> G = nx.DiGraph([(0, 1, {"capacity": 4, "weight": 3})])
    >>> nx.set_node_attributes(G, {0: -2, 1: 2}, "demand")
    >>> ours.network_simplex(G)
    (6, {0: {1: 2}, 1: {}})
    """
    arcs, solution, is_whole = _min_cost_flow(G, demand, capacity, weight)
    return solution.objective, arcs.by_edge(_most_direct(solution), is_whole)


def _min_cost_flow(G: Any, demand: Any, capacity: Any, weight: Any) -> tuple[_Arcs, Solution, bool]:
    """Also tell whether the amounts are Python's integers."""
    if not G.is_directed():
        raise nx.NetworkXNotImplemented("not implemented for undirected type")
    if not len(G):
        raise nx.NetworkXError("graph has no nodes")
    arcs, demands = _Arcs(G, capacity), [data.get(demand, 0) for _, data in G.nodes(data=True)]
    cost, upper = arcs.values(weight, 0), arcs.upper
    for node in (node for node, amount in zip(G, demands, strict=True) if abs(amount) == math.inf):
        raise nx.NetworkXError(f"node {node!r} has infinite demand")
    for edge in (edge for edge, amount in zip(arcs.edges, cost, strict=True) if abs(amount) == math.inf):
        raise nx.NetworkXError(f"edge {edge[:-1]!r} has infinite weight")
    for edge in (edge for edge, amount in zip(arcs.edges, upper, strict=True) if amount < 0):
        raise nx.NetworkXUnfeasible(f"edge {edge[:-1]!r} has negative capacity")
    try:
        solution = sf.min_cost_flow(arcs.tail, arcs.head, _array(cost), -_array(demands), upper=_array(upper))
    except sf.InfeasibleError as error:
        is_total = error.solution.certificate.nodes.all()
        cause = "total node demand is not zero" if is_total else "no flow satisfies all node demands"
        raise nx.NetworkXUnfeasible(cause) from error
    except sf.UnboundedError as error:
        raise nx.NetworkXUnbounded("negative cycle with infinite capacity found") from error
    return arcs, solution, _are_whole(demands, upper)


def _most_direct(solution: Solution) -> np.ndarray:
    """Of the tied optima of whole-number data, one with the least flow in all: no detour, and no idle cycle."""
    problem, flow, prices = solution.problem, solution.flow, solution.prices
    tied = np.flatnonzero(prices[problem.tail] - prices[problem.head] == problem.cost)
    if solution.tol or not flow[tied].any():
        return flow
    tail, head, supply, flow = problem.tail[tied], problem.head[tied], np.zeros(prices.size, flow.dtype), flow.copy()
    np.add.at(supply, np.r_[tail, head], np.r_[flow[tied], -flow[tied]])
    flow[tied] = sf.min_cost_flow(tail, head, 1, supply, upper=problem.upper[tied]).flow
    return flow


def min_cost_flow(G: Any, demand: Any = "demand", capacity: Any = "capacity", weight: Any = "weight") -> dict[Any, Any]:
    """Find a min-cost flow, as `networkx.min_cost_flow` does.

    Parameters
    ----------
    G : directed graph
    demand, capacity, weight : str
        The attributes that hold the nodes' demands, and the edges' capacities and costs.

    Returns
    -------
    dict
        The flow, as in `network_simplex`.

    Raises
    ------
    networkx.NetworkXException
        In the cases in which NetworkX raises it.

    Examples
    --------
    >>> import networkx as nx, simdflow.compat.networkx as ours
    >>> G = nx.DiGraph([(0, 1, {"capacity": 4, "weight": 3})])
    >>> nx.set_node_attributes(G, {0: -2, 1: 2}, "demand")
    >>> ours.min_cost_flow(G)
    {0: {1: 2}, 1: {}}
    """
    return network_simplex(G, demand, capacity, weight)[1]


def min_cost_flow_cost(G: Any, demand: Any = "demand", capacity: Any = "capacity", weight: Any = "weight") -> Any:
    """Find the cost of a min-cost flow, as `networkx.min_cost_flow_cost` does.

    Parameters
    ----------
    G : directed graph
    demand, capacity, weight : str
        The attributes that hold the nodes' demands, and the edges' capacities and costs.

    Returns
    -------
    number

    Raises
    ------
    networkx.NetworkXException
        In the cases in which NetworkX raises it.

    Examples
    --------
    >>> import networkx as nx, simdflow.compat.networkx as ours
    >>> G = nx.DiGraph([(0, 1, {"capacity": 4, "weight": 3})])
    >>> nx.set_node_attributes(G, {0: -2, 1: 2}, "demand")
    >>> ours.min_cost_flow_cost(G)
    6
    """
    return _min_cost_flow(G, demand, capacity, weight)[1].objective


def capacity_scaling(
    G: Any, demand: Any = "demand", capacity: Any = "capacity", weight: Any = "weight", heap: Any = nx.utils.BinaryHeap
) -> tuple[Any, dict[Any, Any]]:
    """Find a min-cost flow and its cost, as `networkx.capacity_scaling` does.

    Parameters
    ----------
    G, demand, capacity, weight
        As in `network_simplex`, but an edge with a negative capacity carries nothing.
    heap
        It has no effect.

    Returns
    -------
    cost, flow

    Raises
    ------
    networkx.NetworkXException
        In the cases in which NetworkX raises it.

    Examples
    --------
    >>> import networkx as nx, simdflow.compat.networkx as ours
    >>> ours.capacity_scaling(nx.DiGraph([(0, 1, {"weight": 3})]))
    (0, {0: {1: 0}, 1: {}})
    """
    if G.is_directed() and not len(G):
        return 0, {}

    def room(tail: Hashable, head: Hashable, data: dict[Any, Any]) -> Any:
        return max(data.get(capacity, math.inf), 0)

    try:
        return network_simplex(G, demand, room, weight)
    except nx.NetworkXError as error:  # Some number is infinite.
        raise nx.NetworkXUnfeasible(str(error)) from None
    except nx.NetworkXUnfeasible as error:
        if "total" not in str(error):  # Here a cycle that saves without end is reported first.
            _min_cost_flow(G, object(), room, weight)
        raise


def max_flow_min_cost(
    G: Any, s: Hashable, t: Hashable, capacity: Any = "capacity", weight: Any = "weight"
) -> dict[Any, Any]:
    """Find the cheapest of the maximum flows, as `networkx.max_flow_min_cost` does.

    Parameters
    ----------
    G : directed graph
    s, t : node
        The source and the sink.
    capacity, weight : str
        The attributes that hold the edges' capacities and costs.

    Returns
    -------
    dict
        The flow, as in `network_simplex`.

    Raises
    ------
    networkx.NetworkXException
        In the cases in which NetworkX raises it.

    Examples
    --------
    >>> import networkx as nx, simdflow.compat.networkx as ours
    >>> G = nx.DiGraph([(0, 1, {"capacity": 4, "weight": 3})])
    >>> ours.max_flow_min_cost(G, 0, 1)
    {0: {1: 4}, 1: {}}
    """
    value, graph = maximum_flow_value(G, s, t, capacity), (nx.MultiDiGraph if G.is_multigraph() else nx.DiGraph)(G)
    graph.add_nodes_from([(s, {"demand": -value}), (t, {"demand": value})])
    return min_cost_flow(graph, capacity=capacity, weight=weight)


def _max_flow(
    graph: Any, s: Hashable, t: Hashable, capacity: Any, flow_func: Any, settings: dict[str, Any], is_backward: bool
) -> tuple[_Arcs, Any, Any, bool]:
    """The arcs, the solution, its value, and whether the capacities are integers."""
    if flow_func is None and settings:
        raise nx.NetworkXError("You have to explicitly set a flow_func if you need to pass parameters via kwargs.")
    if flow_func is not None and not callable(flow_func):
        raise nx.NetworkXError("flow_func has to be callable.")
    for node in (node for node in (s, t) if node not in graph):
        raise nx.NetworkXError(f"node {node} not in graph")
    if s == t:
        raise nx.NetworkXError("source and sink are the same node")
    arcs = _Arcs(graph, capacity)
    upper, way = [max(value, 0) for value in arcs.upper], -1 if is_backward else 1
    ends, terminals = (arcs.tail, arcs.head)[::way], (arcs.ids[s], arcs.ids[t])[::way]
    try:
        solution = sf.max_flow(ends[0], ends[1], _array(upper), terminals[0], terminals[1], num_nodes=len(graph))
    except sf.UnboundedError as error:
        raise nx.NetworkXUnbounded("Infinite capacity path, flow unbounded above.") from error
    is_whole = _are_whole(upper)
    return arcs, solution, int(solution.objective) if is_whole else solution.objective, is_whole


def maximum_flow(
    flowG: Any, _s: Hashable, _t: Hashable, capacity: Any = "capacity", flow_func: Any = None, **kwargs: Any
) -> tuple[Any, dict[Any, Any]]:
    """Find a maximum flow and its value, as `networkx.maximum_flow` does.

    Parameters
    ----------
    flowG : graph
    _s, _t : node
        The source and the sink.
    capacity : str
        The attribute that holds the edges' capacities.
    flow_func, **kwargs
        They are checked as NetworkX checks them, and do not choose the method.

    Returns
    -------
    value, flow

    Raises
    ------
    networkx.NetworkXException
        In the cases in which NetworkX raises it.

    Examples
    --------
    >>> import networkx as nx, simdflow.compat.networkx as ours
    >>> G = nx.DiGraph([(0, 1, {"capacity": 4, "weight": 3})])
    >>> ours.maximum_flow(G, 0, 1)
    (4, {0: {1: 4}, 1: {}})
    """
    arcs, solution, value, is_whole = _max_flow(flowG, _s, _t, capacity, flow_func, kwargs, False)
    flow = arcs.by_edge(solution.flow, is_whole)
    for tail, head, *key, _ in arcs.edges:  # only the net flow between two nodes is shown
        onward, name = (flow[tail][head], key[0]) if key else (flow[tail], head)
        back = flow[head].get(tail, {}) if key else flow[head]
        for other in list(back) if key else [tail] * (tail in back):
            if amount := min(onward[name], back[other]):
                onward[name], back[other] = onward[name] - amount, back[other] - amount
    return value, flow


def maximum_flow_value(
    flowG: Any, _s: Hashable, _t: Hashable, capacity: Any = "capacity", flow_func: Any = None, **kwargs: Any
) -> Any:
    """Find the value of a maximum flow, as `networkx.maximum_flow_value` does.

    Parameters
    ----------
    flowG : graph
    _s, _t : node
        The source and the sink.
    capacity : str
        The attribute that holds the edges' capacities.
    flow_func, **kwargs
        They are checked as NetworkX checks them, and do not choose the method.

    Returns
    -------
    number
        The value, or `cutoff` if that is less.

    Raises
    ------
    networkx.NetworkXException
        In the cases in which NetworkX raises it.

    Examples
    --------
    >>> import networkx as nx, simdflow.compat.networkx as ours
    >>> G = nx.DiGraph([(0, 1, {"capacity": 4, "weight": 3})])
    >>> ours.maximum_flow_value(G, 0, 1)
    4
    """
    value, cutoff = _max_flow(flowG, _s, _t, capacity, flow_func, kwargs, False)[2], kwargs.get("cutoff")
    return value if cutoff is None or flow_func is nx.flow.preflow_push else min(value, cutoff)


def minimum_cut_value(
    flowG: Any, _s: Hashable, _t: Hashable, capacity: Any = "capacity", flow_func: Any = None, **kwargs: Any
) -> Any:
    """Find the capacity of a minimum cut, as `networkx.minimum_cut_value` does.

    Parameters
    ----------
    flowG : graph
    _s, _t : node
        The source and the sink.
    capacity : str
        The attribute that holds the edges' capacities.
    flow_func, **kwargs
        They are checked as NetworkX checks them, and do not choose the method.

    Returns
    -------
    number

    Raises
    ------
    networkx.NetworkXException
        In the cases in which NetworkX raises it.

    Examples
    --------
    >>> import networkx as nx, simdflow.compat.networkx as ours
    >>> G = nx.DiGraph([(0, 1, {"capacity": 4, "weight": 3})])
    >>> ours.minimum_cut_value(G, 0, 1)
    4
    """
    return minimum_cut(flowG, _s, _t, capacity, flow_func, **kwargs)[0]


def minimum_cut(
    flowG: Any, _s: Hashable, _t: Hashable, capacity: Any = "capacity", flow_func: Any = None, **kwargs: Any
) -> tuple[Any, tuple[set[Any], set[Any]]]:
    """Find a minimum cut and its capacity, as `networkx.minimum_cut` does.

    Parameters
    ----------
    flowG : graph
    _s, _t : node
        The source and the sink.
    capacity : str
        The attribute that holds the edges' capacities.
    flow_func, **kwargs
        They are checked as NetworkX checks them, and do not choose the method.

    Returns
    -------
    value, sides
        As in NetworkX, the sink's side is the least that it can be.

    Raises
    ------
    networkx.NetworkXException
        In the cases in which NetworkX raises it.

    Examples
    --------
    >>> import networkx as nx, simdflow.compat.networkx as ours
    >>> G = nx.DiGraph([(0, 1, {"capacity": 4, "weight": 3})])
    >>> ours.minimum_cut(G, 0, 1)
    (4, ({0}, {1}))
    """
    if kwargs.get("cutoff") is not None and flow_func is nx.flow.preflow_push:
        raise nx.NetworkXError("cutoff should not be specified.")
    _, solution, value, _ = _max_flow(flowG, _s, _t, capacity, flow_func, kwargs, True)
    sinks = {node for node, is_inside in zip(flowG, solution.certificate.nodes.tolist(), strict=True) if is_inside}
    return value, (set(flowG) - sinks, sinks)


def minimum_weight_full_matching(G: Any, top_nodes: Any = None, weight: Any = "weight") -> dict[Any, Any]:
    """Match all of the smaller side at the least weight, as the function of this name in `networkx.bipartite` does.

    Parameters
    ----------
    G : bipartite graph
    top_nodes : container, optional
        One side. A graph that is not connected needs it.
    weight : str
        The attribute that holds the edges' weights.

    Returns
    -------
    dict
        Each matched node's partner.

    Raises
    ------
    ValueError
        If there is no full matching.

    Examples
    --------
    >>> import networkx as nx, simdflow.compat.networkx as ours
    >>> ours.minimum_weight_full_matching(nx.Graph([(0, 1, {"weight": 3}), (0, 2, {"weight": 2})]), [0])
    {0: 2, 2: 0}
    """
    left, right = map(list, nx.bipartite.sets(G, top_nodes))
    ids = {node: k for k, node in enumerate(right)}
    if G.is_multigraph():  # NetworkX adds up the weights of parallel edges.
        cost = nx.bipartite.biadjacency_matrix(G, left, right, float, weight)
    else:
        edges = dict(G.adjacency())
        rows = [edges[node] for node in left]
        columns = [ids[other] for row in rows for other in row]
        weights = [data.get(weight, 1) for row in rows for data in row.values()]
        starts = np.cumsum([0, *map(len, rows)])
        cost = csr_array((np.array(weights, float), np.array(columns, int), starts), (len(left), len(right)))
    try:
        partners = sf.assignment(cost).columns.tolist()
    except sf.InfeasibleError:
        raise ValueError("cost matrix is infeasible") from None
    pairs = {node: right[k] for node, k in zip(left, partners, strict=True) if k >= 0}
    return pairs | {other: node for node, other in pairs.items()}
