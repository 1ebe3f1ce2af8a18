"""Restates the solution of a max-flow problem's min-cost form, with the minimum cut as its certificate."""

import dataclasses
import functools
from typing import NamedTuple

import numpy as np

from simdflow.arrays import Array, Operand, is_integer
from simdflow.kernels.base import Backend, Layout
from simdflow.kernels.operands import At
from simdflow.kernels.rules import minimum, where
from simdflow.models.network import Network
from simdflow.results.solutions import Solution

LEVELS = 32  # of the search, between two reads


def restated(ops: Backend, network: Network, solution: Solution, is_least: bool = False) -> Solution:
    """`is_least` says that the prices already mark only what the sources reach."""
    flow, is_optimal = None if is_least else solution.flow, solution.status == "optimal"
    nodes = least_side(ops, network, flow, solution.prices, is_optimal)
    return dataclasses.replace(
        solution,
        objective=0 - solution.objective,
        bound=0 - solution.bound,
        prices=ops.asarray(nodes, solution.prices.dtype),
        certificate=solution.certificate._replace(nodes=nodes),
    )


class Search(NamedTuple):
    """A breadth-first search from the sources."""

    unreached: Array
    goes_on: Operand


def least_side(ops: Backend, network: Network, flow: Array | None, prices: Array, is_optimal: Array) -> Array:
    """The smallest source side of a minimum cut. If the flow is None, the prices already mark it."""
    if flow is None:
        return _source_side(network, prices, is_optimal)
    if ops.is_host:
        from simdflow.methods.serial.reach import reached

        starts, onward, back = _residual(network, flow, prices, is_optimal)
        return reached(starts, network.tail, network.head, onward, back)
    with ops.replaying() as replay:
        layout, comes_in, search = replay(_begin_search, 1)(ops, network, flow, prices, is_optimal)
        step = functools.partial(replay(_search_on, 1, 3), ops, layout, comes_in)
        search = ops.while_loop(lambda search: search.goes_on, step, search)
        return replay.kept(replay(_is_reached, 0)(search))


def _source_side(network: Network, prices: Array, is_optimal: Array) -> Array:
    return (prices + (network.most > 0) > 0.5) & is_optimal


def _residual(network: Network, flow: Array, prices: Array, is_optimal: Array) -> tuple[Array, Array, Array]:
    """The sources; the arcs with more residual capacity than rounding explains; and those with flow to take back."""
    allowed = _source_side(network, prices, is_optimal)
    round_off = 0 if is_integer(flow) else 2 * float(np.finfo(flow.dtype).eps)
    onward = (network.upper - flow > round_off * flow) & allowed[network.head]
    return (network.most > 0) & allowed, onward, (flow > 0) & allowed[network.tail]


def _begin_search(
    ops: Backend, network: Network, flow: Array, prices: Array, is_optimal: Array
) -> tuple[Layout, Array, Search]:
    starts, onward, back = _residual(network, flow, prices, is_optimal)
    layout = ops.layout(network.tail, network.head, starts.shape[0])
    comes_in = where(layout.sign > 0, ops.gather(back, layout.arc), ops.gather(onward, layout.arc))
    return layout, comes_in, ops.as_state(Search((~starts).astype(np.int32), starts.any()))


def _search_on(ops: Backend, layout: Layout, comes_in: Array, search: Search) -> Search:
    def step(now: Search) -> Search:
        near = ops.reduce(_if_open, layout, comes_in, At(now.unreached, layout.other), how="min")
        unreached = minimum(now.unreached, near)
        return Search(unreached, (unreached != now.unreached).any())

    return ops.loop(LEVELS, step, search, lambda now: ~now.goes_on)


def _is_reached(search: Search) -> Array:
    return search.unreached == 0


def _if_open(is_open: Array, unreached: Array) -> Array:
    return where(is_open, unreached, 1)
