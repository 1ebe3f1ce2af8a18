"""What each arc costs at a solution: in all, and for one more unit."""

from typing import Any

import numpy as np

from simdflow.analysis import single_optimum
from simdflow.arrays import to_host
from simdflow.costs.quadratic import Linear
from simdflow.errors import InputError
from simdflow.kernels import backend
from simdflow.kernels.rules import times
from simdflow.problems import Assignment, MaxFlow, MinCostFlow, clouds
from simdflow.problems.families import Pieces
from simdflow.problems.network import Network
from simdflow.problems.pieces import Expansion
from simdflow.solution import Answer, Solution


def listed(problem: Any, name: str) -> tuple[Network, tuple[int, ...]]:
    """The problem's arcs on the host, and the shape of its flow."""
    if isinstance(problem, MaxFlow | Assignment):
        raise InputError(f"{name}: {problem._TITLE} problem has none")
    problem = (
        problem.replace(cost=clouds.stored(problem.cost)) if clouds.is_cloud(getattr(problem, "cost", 0)) else problem
    )
    network = problem._network(backend("numpy"))
    return network if isinstance(problem, MinCostFlow) else network.listed(), network.tail.shape


def reduced_costs(solution: Solution) -> np.ndarray:
    solution = single_optimum(solution, "reduced_costs")
    if isinstance(problem := solution._as_solved, Assignment) and isinstance(problem.cost, np.ndarray):
        u, v = map(to_host, solution.potentials)
        return problem.cost - u[:, None] - v
    network, shape = listed(problem, "reduced_costs")
    flow, prices = to_host(solution.flow).ravel(), to_host(solution.prices)
    arrival = prices if solution.arrival_prices is None else to_host(solution.arrival_prices)
    tension, curve = prices[network.tail] - times(arrival[network.head], network.gain), network.curve
    if isinstance(curve, Pieces):  # at a bend, any slope between the two is a marginal cost
        below, above = (
            np.select(
                [test(flow, end) for end in curve.breakpoints] or [flow < -np.inf],
                curve.slopes[:-1] or [0],
                curve.slopes[-1],
            )
            for test in (np.less_equal, np.less)
        )
        network, curve = network._replace(cost=np.clip(tension, below, above)), curve.curve
    with np.errstate(all="ignore"):
        return (network.cost + (0 if isinstance(curve, Linear) else curve.slope(flow * 1.0)) - tension).reshape(shape)


def total_costs(solution: Solution) -> np.ndarray:
    """What each arc of a min-cost flow pays, without what its nodes pay."""
    expansion, network = Expansion.of(listed(solution._as_solved, "total_cost")[0])
    flow = to_host(solution.flow)
    flow = expansion.unfolded(Answer(flow, None, None, 0 * flow)).flow
    with np.errstate(all="ignore"):
        totals = expansion.summed(network.cost * (flow * 1.0) + network.curve.value(flow * 1.0))
    is_whole = isinstance(solution.objective, int) and abs(totals).max(initial=0) < 2**53
    return totals.astype(np.int64) if is_whole else totals + 0.0
