"""The Lagrangians of several commodities, from which JAX and PyTorch each take the objective's derivative.

Each has the data, in which it is differentiated, and then the answer, which stays fixed.
"""

from typing import Any, NamedTuple

import numpy as np

from simdflow.arrays import Array, Operand
from simdflow.costs.family import Arcs
from simdflow.costs.general import Bent, Delay
from simdflow.kernels.rules import clip, maximum, where
from simdflow.models.network import Network
from simdflow.models.scenarios import ties_in, untied
from simdflow.problems.sparse import is_sparse


class Products(NamedTuple):
    """The answer to a multicommodity flow."""

    flow: Array
    prices: Array
    marginal_costs: Array
    arc_prices: Array
    own_prices: Array
    """By flow, what one more unit of its own limit would save."""
    earned: Array
    """By flow, its amount times the price at its head."""


def data_of(builder: Any, problem: Any, dtype: Any) -> Any:
    if problem.is_stochastic:
        return problem.network(builder, dtype)
    if problem.is_traffic:
        trips = None if is_sparse(problem.trips) else builder.asarray(problem.trips, dtype)
        return *problem.link_times(builder, dtype), trips
    names = "supply", "commodity_cost", "commodity_upper", "gain"
    return problem.shared_arcs(builder, dtype), *(builder.asarray(getattr(problem, name), dtype) for name in names)


def answer_of_products(tail: Array, head: Array, data: tuple[Any, ...], *parts: Any) -> Products:
    """Complete the flow, the prices, the marginal costs and the arcs' prices, which are the `parts`."""
    _, _, own_cost, _, gain = data
    flow, prices, marginal, _ = parts
    tension = prices[:, tail] - gain * prices[:, head]
    return Products._make([*parts, maximum(tension - marginal - own_cost, 0), flow * prices[:, head]])


def of_traffic(data: tuple[Array, Delay, Operand], answer: tuple[Array, Operand]) -> Array:
    """One more trip adds its own quickest time to Beckmann's objective."""
    (idle_time, delay, trips), (flow, skims) = data, answer
    on_links = (idle_time * flow + delay.value(flow)).sum()
    return on_links if trips is None or skims is None else on_links + (trips * _finite(skims)).sum()


def of_products(data: tuple[Arcs, Array, Array, Array, Array], answer: Products) -> Array:
    arcs, supply, own_cost, own_upper, gain = data
    total = answer.flow.sum(0)
    marginal = answer.marginal_costs - answer.arc_prices
    curved = (
        _of_pieces(arcs.curve, total, marginal)
        if isinstance(arcs.curve, Bent)
        else arcs.curve.differentiable().value(total)
    )
    on_arcs = arcs.cost * total + curved - answer.arc_prices * _finite(arcs.upper)
    on_flows = own_cost * answer.flow - answer.own_prices * _finite(own_upper) + gain * answer.earned
    return on_arcs.sum() + on_flows.sum() + (supply * answer.prices).sum()


def of_scenarios(network: Network, answer: tuple[Network, Array, Array]) -> Array:
    """A bound's multiplier is its arc's reduced cost. The copies of a first-stage arc share the sum of theirs."""
    fixed, flow, prices = answer[0], answer[1].reshape(-1), answer[2].reshape(-1)
    ties, plain = ties_in(fixed), untied(network)
    reduced = ties.by_scenario(fixed.cost + ties.curve.slope(flow) - fixed.tension(prices))
    reduced = where(ties.is_first, reduced.mean(axis=0), reduced).reshape(-1)
    bound = where(reduced > 0, _finite(plain.lower), _finite(plain.upper))
    on_arcs = (plain.cost - plain.tension(prices)) * flow + plain.curve.differentiable().value(flow) + reduced * bound
    return on_arcs.sum() + (plain.supply * prices).sum()


def _of_pieces(curve: Bent, total: Array, marginal: Array) -> Array:
    """A total may rest on a breakpoint. To move that is worth the step from the lower slope to the marginal cost."""
    value = curve.slopes[0] * total
    for start, below, above in zip(curve.breakpoints, curve.slopes, curve.slopes[1:], strict=False):
        start = where(start < np.inf, maximum(start, 0), 2 * total + 1)
        is_on = abs(total - start) <= 1e-3 * start
        rise = where(is_on, clip(marginal - below, 0, above - below), where(total > start, above - below, 0))
        value = value + rise * (total - start)
    return value


def _finite(values: Array) -> Array:
    return where(abs(values) < np.inf, values, 0)
