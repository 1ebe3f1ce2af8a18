"""Solves a batch as one network, whose members are disjoint parts. It vouches only for the members that are proved.

The data are validated once, one plan runs on the union, and one pass judges each member by its own sizes. So the number
of sweeps, and of launches on a device, does not grow with the batch.
"""

import dataclasses
import math
from typing import Any

import numpy as np

from simdflow.answers import LIMIT, OPTIMAL, Answer
from simdflow.arrays import Array, is_integer, to_host
from simdflow.costs.quadratic import Linear
from simdflow.errors import InputError
from simdflow.kernels.base import Backend
from simdflow.kernels.contents import largest
from simdflow.kernels.fusing import fused
from simdflow.methods.protocol import Start
from simdflow.methods.watch import Watch
from simdflow.models.network import Network, has_whole_numbers
from simdflow.models.precision import DOUBLE, Granted, Precision
from simdflow.options import Options
from simdflow.outcome import Outcome
from simdflow.problems import clouds
from simdflow.problems.precision import precision_of
from simdflow.problems.union import Union
from simdflow.proof.network import members as checker
from simdflow.reductions import OF_NETWORKS, FlowModel
from simdflow.reductions.base import lift_all, lower_all
from simdflow.reductions.node_terms.reduction import NodeTerms
from simdflow.sites import Site
from simdflow.solver import plan
from simdflow.solver.network.solve import solve_eagerly

FINER = 2.0**-8  # The union is solved to this share of the tolerance, since a member may be smaller than the others.
FINEST = 1e-12
MOST_STEPS = 5000  # on curved costs. A member that stalls would otherwise hold up all the others


def solve(batch: Any, options: Options, watch: Watch) -> Outcome | None:
    """Return None if the batch has no union, if any of its data are bad, or if any member has no optimum."""
    if (
        NodeTerms.applies(batch, options)
        or (union := Union.of(batch)) is None
        or min(math.prod(union.arcs), sum(union.sides)) < 2
    ):
        return None
    site = Site.of(batch, options)
    ops = site.ops
    first = batch.member((0,) * len(union.batch))
    precision = precision_of(first, ops, options.tol)
    with site.scope(batch.arrays()):
        problem = union.problem(batch)
        try:
            problem.check_values()
        except InputError:
            return None
        if clouds.is_cloud(getattr(batch, "cost", None)) and not largest(problem.cost) < np.inf:
            return None
        network = union.listed(ops, problem.network(ops))
        nodes = union.nodes_by_member(np.arange(network.supply.shape[0], dtype=network.tail.dtype))
        members = checker.Members.of(ops, math.prod(union.arcs), nodes)
        is_linear = isinstance(network.curve, Linear)
        is_whole = is_linear and has_whole_numbers(network, precision)
        given = network
        if not is_whole:
            given = network.astype(np.float64)
            network = given._replace(supply=ops.compiled(checker.balanced, 2)(ops, precision, given, members))

        request = plan.Request(problem.category(network.curve), options.named_method, is_double=True)
        start = _start_for(ops, union, options)
        finer = DOUBLE._replace(tol=max(FINER * min(precision.tol, 1e-6), min(FINEST, precision.tol)))
        model, applied = lower_all(OF_NETWORKS, FlowModel(site, problem, network, finer), options)
        own = Watch(watch.seconds_left, None if is_linear else MOST_STEPS, None)
        lowered = solve_eagerly(model, request._replace(has_prices=start.prices is not None), start, own, False)
        if lowered.status != OPTIMAL and (lowered.status != LIMIT or is_whole):
            return None
        lifted = lift_all(applied, lowered._replace(status=OPTIMAL))
        if is_whole:
            return _exactly(
                union, given, lowered, lifted, problem.is_max_flow, np.float64 if ops.is_host else precision.dtype
            )
        return _to_tolerance(ops, precision, union, given, members, lifted, problem.is_max_flow)


def _start_for(ops: Backend, union: Union, options: Options) -> Start:
    """Join the start's prices, if it has some for just these nodes."""
    nodes = sum(union.sides)
    if options.start is None or np.shape(options.guess) not in ((nodes,), (*union.batch, nodes)):
        return Start()
    prices = np.broadcast_to(to_host(options.guess), (*union.batch, nodes)).reshape(-1, nodes)
    return Start(ops.asarray(union.nodes_joined(prices), np.float64))


def _exactly(
    union: Union, network: Network, lowered: Outcome, lifted: Outcome, is_max_flow: bool, dtype: Any
) -> Outcome | None:
    """A proof of the union in integers is one of each member. Only their objectives are still to be found."""
    flow = lowered.flow
    if lowered.summary.tol != 0:
        return None
    paid, size = _objectives(union.count, network.cost, flow)
    if not largest(size) < (2.0**62 if is_integer(flow) else 2.0**53):
        return None
    objective = 0 - paid if is_max_flow else paid
    if not is_integer(flow) and dtype != np.float64:
        narrow = [part.astype(dtype) for part in (lifted.flow, lifted.prices, lifted.supply)]
        if max(map(largest, narrow)) <= 2**24:
            lifted = lifted._replace(flow=narrow[0], prices=narrow[1], supply=narrow[2])
    figures = {"objective": objective, "bound": objective.copy(), "residual": 0 * size}
    return _by_member(union, lifted._replace(status=np.full(union.count, OPTIMAL, np.int32), **figures))


def _objectives(count: int, cost: Array, flow: Array) -> tuple[Array, Array]:
    """Return each member's cost, and the sum of its absolute terms in floats. A forbidden route costs nothing."""
    used = np.where(flow != 0, cost, 0).astype(flow.dtype)
    return (used * flow).reshape(count, -1).sum(axis=1), abs(1.0 * used * flow).reshape(count, -1).sum(axis=1)


def _to_tolerance(
    ops: Backend,
    precision: Precision,
    union: Union,
    network: Network,
    members: checker.Members,
    found: Outcome,
    is_max_flow: bool,
) -> Outcome | None:
    """Round the answer to the caller's floats, and judge each member as it will be returned."""
    dtype = np.dtype(np.float64) if ops.is_host else precision.dtype
    network = network.astype(dtype)
    flow, prices = _rounded(dtype, found.flow, found.prices)
    answer = Answer(flow, prices - (network.most > 0) if is_max_flow else prices, None, None)
    status, verdict = ops.compiled(checker.judge, 2)(ops, precision, network, network.layout(ops), members, answer)
    status = to_host(status).astype(np.int32)
    if (status != OPTIMAL).all():
        return None
    objective, bound = (0 - figure if is_max_flow else figure for figure in (verdict.objective, verdict.bound))
    figures = {"status": status, "objective": objective, "bound": bound, "residual": verdict.residual}
    outcome = found._replace(flow=flow, prices=prices, supply=verdict.shipped, **figures)
    return _by_member(union, outcome.with_summary(tol=Granted(precision.tol)))


@fused(static=1)
def _rounded(dtype: np.dtype, *arrays: Array) -> tuple[Array, ...]:
    return tuple(array.astype(dtype) for array in arrays)


def _by_member(union: Union, outcome: Outcome) -> Outcome:
    """Give the results the batch's axes. Each member has taken all of the union's steps."""
    by_node = {name: union.nodes_by_member(getattr(outcome, name)) for name in ("prices", "supply", "nodes")}
    figures = {name: getattr(outcome, name) for name in ("status", "objective", "bound", "residual")}
    figures["iterations"] = np.full_like(outcome.residual, outcome.iterations, np.int64)
    found = Outcome(**by_node, **figures, flow=union.arcs_by_member(outcome.flow))
    summary = dataclasses.replace(outcome.summary, parts=())
    return found.map(lambda array: array.reshape(*union.batch, *array.shape[1:]))._replace(summary=summary)
