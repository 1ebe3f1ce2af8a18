"""Reads a bulk method's iterates on a network."""

from typing import Any

import numpy as np

from simdflow.costs.family import cost_of
from simdflow.kernels.operands import each_leaf
from simdflow.kernels.rules import where
from simdflow.methods.bulk.common.duals import to_both_ends
from simdflow.methods.protocol import Hint, Start
from simdflow.models.network import Network, with_ranges
from simdflow.options import Options
from simdflow.outcome import Outcome
from simdflow.proof.network.checker import Judge
from simdflow.reductions import FlowModel
from simdflow.solver import driver, iterating, plan
from simdflow.solver.driver import Data, Setup
from simdflow.solver.iterating import Iterate, Reader, residual_of
from simdflow.solver.network import starts


def of_network(model: FlowModel, request: plan.Request, start: Start, options: Options) -> Outcome:
    """Take the steps that the options ask for. A matrix is first listed as arcs, if the method needs that."""
    site, problem, network, precision = model
    ops = site.ops
    method = plan.for_steps(ops, network, request)
    shape = network.tail.shape
    if problem.num_origins is not None and not method.takes_any_network:
        network = network.listed()
        start = start._replace(flow=each_leaf(lambda flow: flow.reshape(-1), start.flow))
    dtype = np.dtype(np.float64) if ops.is_host else precision.dtype
    origins = problem.num_origins if method.takes_any_network else None
    setup = Setup(ops, precision, method, Judge(ops), origins)
    arrays = network.astype(dtype), each_leaf(lambda part: part.astype(dtype), start)
    is_valid = not site.is_traced or ~problem.breaks_a_rule()
    outcome = iterating.take_steps(site, setup, Reader(_open, _read), options, arrays, is_valid)
    flow = outcome.flow if outcome.flow.shape == shape else outcome.flow.reshape(shape)
    return outcome._replace(flow=flow)


def _open(setup: Setup, network: Network, start: Start) -> tuple[Network, Any, Hint]:
    ops = setup.ops
    is_given = start.prices is not None
    hint = Hint(start.prices) if setup.method.takes_any_network else starts.exact_hint(ops, network, start)
    return network, network.layout(ops), hint._replace(is_binding=is_given)


def _read(setup: Setup, data: Data, state: Any) -> Iterate:
    ops, method, network = setup.ops, setup.method, data.given
    answer = method.current(driver.work_of(setup, data), state)
    flow, prices, *_ = answer if method.takes_any_network else with_ranges(network, answer)
    (outflow,) = ops.to_nodes(to_both_ends, data.given_layout, flow, network.gain)
    objective = ops.total(cost_of, flow, network.arcs)
    if network.penalty is not None:
        objective = objective + where(network.penalty.weight > 0, network.penalty.value(outflow), 0).sum()
    return Iterate(prices, objective, residual_of(outflow, network.supply, network.high), flow)
