"""Restates the solution of a max-flow problem's min-cost form, with the minimum cut as its certificate."""

import dataclasses

import numpy as np

from simdflow.arrays import Array, is_integer
from simdflow.kernels.base import Backend
from simdflow.kernels.operands import At
from simdflow.kernels.rules import Carried, minimum, where
from simdflow.problems.network import Network
from simdflow.solution import Solution


def restated(ops: Backend, network: Network, solution: Solution, is_least: bool = False) -> Solution:
    """`is_least` says that the prices already mark only what the sources reach."""
    nodes = least_side(ops, network, None if is_least else solution.flow, solution.prices, solution.status == "optimal")
    return dataclasses.replace(
        solution,
        objective=0 - solution.objective,
        bound=0 - solution.bound,
        prices=nodes.astype(solution.prices.dtype),
        certificate=solution.certificate._replace(nodes=nodes),
    )


def least_side(ops: Backend, network: Network, flow: Array | None, prices: Array, is_optimal: Array) -> Array:
    """The smallest source side of a minimum cut. If the flow is None, the prices already mark it."""
    nodes = (prices + (network.most > 0) > 0.5) & is_optimal
    return nodes if flow is None else _reached(ops, network, flow, (network.most > 0) & nodes, nodes)


def _reached(ops: Backend, network: Network, flow: Array, starts: Array, allowed: Array) -> Array:
    """Along arcs with more residual capacity than rounding explains, and backwards along those with flow."""
    round_off = 0 if is_integer(flow) else 2 * float(np.finfo(flow.dtype).eps)
    onward = (network.upper - flow > round_off * flow) & allowed[network.head]
    back = (flow > 0) & allowed[network.tail]
    if ops.is_host:
        from simdflow.methods.serial.reach import reached

        return reached(starts, network.tail, network.head, onward, back)
    layout = ops.layout(network.tail, network.head, starts.shape[0])
    comes_in = where(layout.sign > 0, ops.gather(back, layout.arc), ops.gather(onward, layout.arc))

    def spread(carried: Carried) -> Carried:
        before = carried[0]
        after = minimum(before, ops.reduce(_if_open, layout, comes_in, At(before, layout.other), how="min"))
        return after, (after == before).all()

    unreached = (~starts).astype(np.int32)
    return ops.while_loop(lambda carried: ~carried[1], spread, (unreached, ~starts.any()))[0] == 0


def _if_open(is_open: Array, unreached: Array) -> Array:
    return where(is_open, unreached, 1)
