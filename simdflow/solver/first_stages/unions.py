"""Solves a batch as one network, whose members are disjoint parts. It vouches only for the members that are proved.

The data are validated once, one plan runs on the union, and one pass judges each member by its own sizes. So the number
of sweeps, and of launches on a device, does not grow with the batch.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np

from simdflow.answers import INFEASIBLE, LIMIT, OPTIMAL, UNBOUNDED, Answer
from simdflow.arrays import Array, is_integer, to_host
from simdflow.costs.quadratic import Linear
from simdflow.errors import InputError
from simdflow.kernels.base import Backend
from simdflow.kernels.contents import largest
from simdflow.kernels.fusing import fused
from simdflow.kernels.operands import each_leaf
from simdflow.methods.protocol import Start
from simdflow.methods.watch import Watch
from simdflow.models.network import Network, has_whole_numbers
from simdflow.models.precision import DOUBLE, Granted, Precision
from simdflow.options import Options
from simdflow.outcome import Outcome
from simdflow.problems import batches, clouds
from simdflow.problems.precision import precision_of
from simdflow.problems.union import Union
from simdflow.proof.network import members as checker
from simdflow.records import copy_with, fields_of
from simdflow.reductions import OF_NETWORKS, FlowModel
from simdflow.reductions.base import lift_all, lower_all
from simdflow.reductions.node_terms import arcs as node_arcs
from simdflow.reductions.node_terms.reduction import NodeTerms
from simdflow.reductions.pieces import PieceArcs
from simdflow.sites import Site
from simdflow.solver import plan
from simdflow.solver.network.solve import solve_eagerly

FINER = 2.0**-8  # The union is solved to this share of the tolerance, since a member may be smaller than the others.
FINEST = 1e-12
ROUNDS = 8  # of setting members aside. Each takes a solve, and one usually finds them all.
MOST_STEPS = 5000  # on curved costs. A member that stalls would otherwise hold up all the others

RunStages: TypeAlias = Callable[[Any, Options, Sequence[plan.Stage], Watch], Outcome | None]


def solve(run_stages: RunStages, batch: Any, options: Options, watch: Watch) -> Outcome | None:
    """Return None if the batch has no union, or if any of its data are bad.

    `run_stages` runs the first stages of the batch that is left when terms at the nodes have become arcs.
    """
    if (union := Union.of(batch)) is None or min(math.prod(union.arcs), sum(union.sides)) < 2:
        return None
    site = Site.of(batch, options)
    with site.scope(batch.arrays()):
        problem = union.problem(batch)
        try:
            problem.check_values()
        except InputError:
            return None
        if clouds.is_cloud(getattr(batch, "cost", None)) and not largest(problem.cost) < np.inf:
            return None
        if NodeTerms.applies(batch, options):
            return _with_node_terms(run_stages, batch, options, watch)

        # A member with no optimum leaves the union with none. So a copy of another takes its place.
        is_left = np.zeros(union.count, bool)
        for _ in range(ROUNDS):
            found = _solve_union(site, batch, union, problem, options, watch)
            if not isinstance(found, np.ndarray):
                return found and found._replace(status=np.where(is_left.reshape(union.batch), LIMIT, found.status))
            if not (found & ~is_left).any() or (is_left := is_left | found).all():
                return None
            sources = np.where(is_left, is_left.argmin(), np.arange(union.count)).reshape(union.batch)
            stand_ins = batches.pick(batch.AXES, fields_of(batch), np.unravel_index(sources, union.batch))
            problem = union.problem(batch.unchecked(**stand_ins))
    return None


def _with_node_terms(run_stages: RunStages, batch: Any, options: Options, watch: Watch) -> Outcome | None:
    """Turn all the members' terms at the nodes into arcs at once, and give that batch its own first stage."""
    if not node_arcs.can_extend_together(batch):
        return None
    try:
        reduction = NodeTerms.lower(batch, options)
    except InputError:
        return None
    lowered, options = reduction.lowered, reduction.options
    if (found := run_stages(lowered, options, plan.first_stages(lowered, options), watch)) is None:
        return None
    if not found.status.any():
        return reduction.lift(found)
    # A derivative needs each member's extended network, which the others would have in another form.
    return None if batch.tensor_facts.varied else reduction.lift(found).with_summary(parts=())


def _solve_union(
    site: Site, batch: Any, union: Union, problem: Any, options: Options, watch: Watch
) -> Outcome | np.ndarray | None:
    """Solve a batch's one problem. If that has no optimum, return a mask of the members that may be the cause."""
    ops = site.ops
    first = copy_with(batch.member((0,) * len(union.batch)), derived_from=batch.derived_from)
    precision = precision_of(first, ops, options.tol)
    expansion, network = PieceArcs.of(union.listed(ops, problem.network(ops)))
    pieces = network.num_arcs // (union.count * math.prod(union.arcs))
    network = _with_arcs(network, functools.partial(_regrouped, pieces, union.count)) if pieces > 1 else network
    flat = union._replace(arcs=(pieces * math.prod(union.arcs),))

    nodes = union.nodes_by_member(np.arange(network.supply.shape[0], dtype=network.tail.dtype))
    members = checker.Members.of(ops, flat.arcs[0], nodes)
    is_linear = isinstance(network.curve, Linear)
    is_whole = is_linear and has_whole_numbers(network, precision)
    given = network
    if not is_whole:
        given = network.astype(np.float64)
        network = given._replace(supply=ops.compiled(checker.balanced, 2)(ops, precision, given, members))

    start = _start_for(ops, union, options)
    kind = problem.category(network.curve)
    request = plan.Request(kind, options.named_method, has_prices=start.prices is not None, is_double=True)
    finer = DOUBLE._replace(tol=max(FINER * min(precision.tol, 1e-6), min(FINEST, precision.tol)))
    model, applied = lower_all(OF_NETWORKS, FlowModel(site, problem, network, finer), options)
    own = Watch(watch.seconds_left, None if is_linear else MOST_STEPS, None)
    lowered = solve_eagerly(model, request, start, own, False)
    if lowered.status in (INFEASIBLE, UNBOUNDED):
        return _suspects(flat, network, lowered)
    if lowered.status != OPTIMAL and is_whole:
        return None

    lifted = lift_all(applied, lowered._replace(status=OPTIMAL))
    if is_whole:
        dtype = np.float64 if ops.is_host else precision.dtype
        found = _exactly(union, given, lowered, lifted, problem.is_max_flow, dtype)
    else:
        found = _to_tolerance(ops, precision, union, given, members, lifted, problem.is_max_flow)
    if found is not None and pieces > 1:
        found = found._replace(flow=expansion.folded_flow(_regrouped(union.count, pieces, found.flow)))
    return found and _by_member(union, found)


def _regrouped(outer: int, inner: int, values: Array) -> Array:
    """Reorder values that go by one index and then by another, so that they go by the other first."""
    return values.reshape(outer, inner, -1).swapaxes(0, 1).reshape(-1)


def _with_arcs(network: Network, change: Callable[[Array], Array]) -> Network:
    names = ("tail", "head", "cost", "curve", "lower", "upper", "gain")
    return network._replace(**{name: each_leaf(change, getattr(network, name)) for name in names})


def _suspects(union: Union, network: Network, failed: Outcome) -> np.ndarray:
    """Mark the members that a certificate of the union touches. A cut may hold a sound member whole."""
    if failed.status == UNBOUNDED:
        return np.count_nonzero(to_host(union.arcs_by_member(failed.direction)), axis=1) > 0
    by_node = failed.nodes, network.supply, network.high
    is_marked, low, high = (to_host(union.nodes_by_member(values)) for values in by_node)
    rounding = FINEST * abs(np.clip(0, low, high)).sum(axis=1)
    is_uneven = (low.sum(axis=1) > rounding) | (high.sum(axis=1) < -rounding) | (network.gain is not None)
    return is_marked.any(axis=1) & (is_uneven | ~is_marked.all(axis=1))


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
    return lifted._replace(status=np.full(union.count, OPTIMAL, np.int32), **figures)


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
    return outcome.with_summary(tol=Granted(precision.tol))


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
