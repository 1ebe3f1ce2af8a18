"""Runs the methods for a two-stage program, on the network that has a copy of each node and arc for each scenario."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from simdflow.answers import INFEASIBLE, UNBOUNDED
from simdflow.arrays import Array
from simdflow.costs.family import cost_of
from simdflow.costs.quadratic import Linear
from simdflow.kernels.base import Backend
from simdflow.kernels.operands import each_leaf
from simdflow.kernels.rules import where
from simdflow.methods.bulk.common.duals import to_both_ends
from simdflow.methods.protocol import BulkMethod, Hint
from simdflow.models.network import Network
from simdflow.models.precision import Precision
from simdflow.models.scenarios import ties_in, untied
from simdflow.options import Options
from simdflow.outcome import Outcome, Solved
from simdflow.problems import StochasticFlow
from simdflow.proof.commodities.scenarios import Judge
from simdflow.proof.verdict import Verdict
from simdflow.sites import Site
from simdflow.solver import driver, iterating, stages
from simdflow.solver.commodities.stacked import StackedRunner
from simdflow.solver.driver import Limits
from simdflow.solver.iterating import Iterate, Reader, residual_of
from simdflow.solver.network.runner import endless_direction
from simdflow.solver.plan import Stage


def solve(
    ops: Backend,
    problem: StochasticFlow,
    precision: Precision,
    planned: Sequence[Stage],
    start: Solved | None,
    limits: Limits,
) -> tuple[Verdict, Outcome]:
    """Run the plan. The outcome has only the arrays, and the verdict has the figures."""
    dtype = np.dtype(np.float64) if ops.is_host else precision.dtype
    network = ops.opened(problem.network(ops, dtype))
    setup = driver.Setup(ops, precision, planned[0].method, Judge(ops))
    hint = _hint(ops, problem, start, dtype)
    if problem.may_be_unbounded:
        hint = hint._replace(direction=_unbounded_direction(setup, network, limits))
    answer, verdict = stages.run(StackedRunner(setup, network, network, hint), planned, limits)
    rows = ties_in(network).by_scenario
    ray = rows(where(verdict.status == INFEASIBLE, answer.nodes, 0))
    return verdict, Outcome(
        flow=rows(answer.flow),
        prices=rows(answer.prices),
        supply=rows(verdict.shipped),
        nodes=ray != 0,
        ray=ray,
        direction=rows(where(verdict.status == UNBOUNDED, answer.direction + 0 * answer.flow, 0)),
        scenario_costs=problem.scenario_costs(ops, answer.flow),
    )


def _hint(ops: Backend, problem: StochasticFlow, start: Solved | None, dtype: np.dtype) -> Hint:
    """Start from an earlier solve, if it had as many scenarios, nodes and arcs."""
    shape = problem.num_layers, problem.num_nodes, problem.num_arcs
    if start is None or (*start.outcome.prices.shape, start.outcome.flow.shape[-1]) != shape:
        return Hint()
    return Hint(
        *(
            ops.xp.nan_to_num(ops.asarray(part, dtype)).reshape(-1)
            for part in (start.outcome.prices, start.outcome.flow)
        )
    )


def _unbounded_direction(setup: driver.Setup, network: Network, limits: Limits) -> Array | None:
    """Look for a cycle whose cost falls without end: in one scenario's second stage, or the same in all of them."""
    ties, plain = ties_in(network), untied(network)
    is_first = ties.on_arcs(ties.is_first)
    apart = plain._replace(lower=where(is_first, 0, plain.lower), upper=where(is_first, 0, plain.upper))
    found = endless_direction(setup, apart, limits)
    if found is not None and not isinstance(limits, driver.StepCounter):
        return found
    rows, arcs = ties.by_scenario, ties.is_first.shape[0]
    is_flat = rows(plain.curve.is_flat() & (plain.cost == plain.cost)).all(axis=0)
    is_alike = is_flat if plain.gain is None else is_flat & (rows(plain.gain) == plain.gain[:arcs]).all(axis=0)
    bounds = (where(is_alike, one, 0) for one in (rows(plain.lower).max(axis=0), rows(plain.upper).min(axis=0)))
    gain = each_leaf(lambda gain: gain[:arcs], plain.gain)
    lower, upper = (where(abs(bound) == np.inf, bound, 0) for bound in bounds)
    one = Network(
        plain.tail[:arcs],
        plain.head[:arcs],
        rows(plain.cost).sum(axis=0),
        Linear(),
        lower,
        upper,
        0 * rows(plain.supply)[0],
        gain=gain,
    )
    common = endless_direction(setup, one, limits)
    if common is None:
        return found
    return ties.on_arcs(common) if found is None else where((found != 0).any(), found, ties.on_arcs(common))


def take_steps(
    site: Site, problem: StochasticFlow, precision: Precision, method: BulkMethod, options: Options
) -> Outcome:
    """Take the steps that the options ask for. The prices and the flow have a row for each scenario."""
    ops = site.ops
    dtype = np.dtype(np.float64) if ops.is_host else precision.dtype
    arrays = problem.network(ops, dtype), _hint(ops, problem, options.start, dtype)
    is_valid = not site.is_traced or ~problem.breaks_a_rule()
    setup = driver.Setup(ops, precision, method, Judge(ops))
    return iterating.take_steps(site, setup, Reader(_open, _read), options, arrays, is_valid)


def _open(setup: driver.Setup, network: Network, hint: Hint) -> tuple[Network, Any, Hint]:
    return network, network.layout(setup.ops), hint


def _read(setup: driver.Setup, data: driver.Data, state: Any) -> Iterate:
    ops, ties, network = setup.ops, ties_in(data.given), untied(data.given)
    flow = ties.agreed(state.candidate.flow)
    (outflow,) = ops.to_nodes(to_both_ends, data.layout, flow, network.gain)
    figures = ops.total(cost_of, flow, network.arcs), residual_of(outflow, network.supply, network.high)
    return Iterate(ties.by_scenario(state.candidate.prices), *figures, ties.by_scenario(flow))
