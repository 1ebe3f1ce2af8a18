"""A flow with curved costs that must pay a big-M."""

import numpy as np

from simdflow import big_m
from simdflow.answers import OPTIMAL
from simdflow.arrays import Array
from simdflow.costs.family import Arcs
from simdflow.costs.quadratic import Linear
from simdflow.kernels.base import Backend
from simdflow.kernels.fusing import fused
from simdflow.kernels.rules import clip, where
from simdflow.methods.protocol import Start
from simdflow.methods.watch import Watch
from simdflow.proof.network.checker import Checker
from simdflow.solver import plan
from simdflow.solver.driver import JudgedAnswer
from simdflow.solver.network.runner import by_simplex, if_proved, run


def with_modest_penalty(
    ops: Backend, checker: Checker, flow: Array, watch: Watch, request: plan.Request
) -> JudgedAnswer | None:
    """Solve again with a modest cost in place of a big-M that is paid. Return None if none is paid.

    Where one is paid, the tolerance on the objective leaves the rest of the flow free. A modest penalty is exact: it
    too is paid as little as can be. The rest of the big-M is a linear problem that the new flow also solves, so the two
    sets of prices add up to a proof.
    """
    network, precision = checker.floats, checker.precision
    top, small = map(float, _largest_costs(checker.ops, flow, network.arcs))
    edge = top / big_m.PAID_IN_FLOW**0.5
    if not 0 < small * big_m.PAID_IN_FLOW < top:
        return None
    full = network.on_host().listed()
    big = full._replace(cost=np.where(abs(full.cost) < edge, 0, full.cost), curve=Linear())
    counted, verdict = by_simplex(big, precision, watch.aside())
    if int(verdict.status) != OPTIMAL:
        return None
    least = float(abs(big.cost[big.cost != 0]).min())
    finer = precision._replace(tol=min(precision.tol, max(precision.tol / 1e3, 256 * float(np.finfo(flow.dtype).eps))))
    for share in (penalty * small / least for penalty in big_m.FLOW_PENALTIES if penalty * small < least):
        cost = network.cost.astype(flow.dtype)
        modest = network._replace(cost=where(abs(cost) < edge, cost, share * cost))
        aside = watch.nested()
        planned = plan.for_network(ops, modest, plan.Request(request.kind, request.method))
        again = Checker(ops, modest, finer, checker.origins, checker.may_be_unbounded)
        answer = run(ops, planned, again, Start(), aside).answer
        watch.iterations += aside.iterations
        prices = answer.prices + ops.asarray((1 - share) * counted.prices.astype(np.float64), flow.dtype)
        if found := if_proved(checker, answer._replace(prices=prices)):
            return found
    return None


@fused(static=1)
def _largest_costs(ops: Backend, flow: Array, arcs: Arcs) -> tuple[Array, Array]:
    """Return the largest cost that is paid, and the largest marginal cost that is far below it."""
    top = ops.total(_paid, flow, arcs, how="max")
    return top, ops.total(_marginal_below, flow, arcs, top / big_m.PAID_IN_FLOW**0.5, how="max")


def _paid(flow: Array, arcs: Arcs) -> Array:
    arc = arcs.settled(flow.dtype)
    return where(flow != clip(0 * flow, arc.lower, arc.upper), abs(arc.cost), 0)


def _marginal_below(flow: Array, arcs: Arcs, edge: Array) -> Array:
    arc = arcs.settled(flow.dtype)
    return where(abs(arc.cost) < edge, abs(arc.cost), 0) + where(flow == 0, 0, abs(arc.curve.slope(flow)))
