"""Drives a bulk method on the same arcs in another order, and gives the answer in the caller's."""

from typing import Any

import numpy as np

from simdflow.kernels.operands import each_leaf
from simdflow.methods.protocol import Hint
from simdflow.models.network import Network
from simdflow.solver import driver


def drive(
    setup: driver.Setup, order: np.ndarray, network: Network, given: Network, hint: Hint, limits: driver.Limits,
    most_steps: float,
) -> driver.JudgedAnswer:  # fmt: skip
    """Do as `driver.drive`, on the host. Arc k of the method's network is the caller's arc `order[k]`."""

    def picked(values: Any) -> Any:
        return setup.ops.gather(values, order) if np.ndim(values) else values

    def reordered(one: Network) -> Network:
        by_arc = each_leaf(picked, one._replace(supply=None, most=None))
        return by_arc._replace(supply=one.supply, most=one.most)

    def restored(values: Any) -> Any:
        if np.ndim(values):
            values, moved = np.empty_like(values), values
            values[order] = moved
        return values

    # A hint's flow may go on past the caller's arcs, to those that stand for ranges.
    flow = None if hint.flow is None else np.concatenate([picked(hint.flow), hint.flow[order.size :]])
    judged = reordered(given)
    hint = Hint(hint.prices, flow, picked(hint.direction))
    network = judged if network is given else reordered(network)
    answer, verdict = driver.drive(setup, network, judged, judged.layout(setup.ops), hint, limits, most_steps)
    return driver.JudgedAnswer(
        answer._replace(flow=restored(answer.flow), direction=restored(answer.direction)), verdict
    )
