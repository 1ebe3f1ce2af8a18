"""Runs a form of a method on a problem, then an exact finish where one is due."""

from typing import Any, NamedTuple

import numpy as np

from simdflow.arrays import Array, is_integer, largest, saturate, to_host
from simdflow.kernels import HOST_BACKENDS, backend
from simdflow.kernels.base import Backend
from simdflow.kernels.rules import clip, minimum, where
from simdflow.methods.bulk.descent import FAR
from simdflow.methods.bulk.epsilon_relaxation import JacobiRelaxation
from simdflow.methods.driver import Setup, drive
from simdflow.methods.protocol import BulkMethod, Hint
from simdflow.methods.settings import NetworkSimplex
from simdflow.methods.table import Form
from simdflow.methods.watch import Watch
from simdflow.problems.network import Network, crumbs_matter, without_ranges
from simdflow.solution import INFEASIBLE, LIMIT, OPTIMAL, Answer


class Start(NamedTuple):
    """A caller's guess, of the problem's own lengths, with NaN for unknown. Any part may be None."""

    prices: Array = None
    flow: Array = None
    shipped: Array = None


def bulk_method(form: Form) -> BulkMethod | None:
    if form.order == "jacobi":
        return JacobiRelaxation(form.settings.factor or JacobiRelaxation.factor)
    return form.settings if isinstance(form.settings, BulkMethod) else None


def run(ops: Backend, form: Form, checker: Any, start: Start, vertex: bool, watch: Watch) -> tuple[Answer, Any]:
    """The answer, and the checker's verdict on it. `vertex` asks for one, where the problem is linear."""
    method, network = bulk_method(form), checker.network
    if method is None:
        return _serial(ops, form.settings, checker, start, vertex, watch)

    exact = form.exact and checker.whole
    on_integers = exact and _fits_scaling(network)
    numbers = network.with_numbers(lambda array: saturate(array, FAR)) if on_integers else checker.floats
    setup = Setup(ops, checker.precision, method, checker.judge)
    answer = drive(setup, numbers, checker.floats, checker.layout, hint_for(ops, numbers, start), watch)
    verdict = checker.exactly(answer) if on_integers else checker.to_tolerance(answer)
    status = int(verdict.status)
    promises_more = form.exact and not on_integers
    if promises_more and not exact and ops.name not in HOST_BACKENDS:  # on a device, floats need only meet `tol`
        promises_more = crumbs_matter(network, checker.precision, answer.flow)
    finish = status == LIMIT or promises_more or (vertex and checker.linear and status == OPTIMAL)
    if watch.limit_reached or status == INFEASIBLE or not finish:
        return answer, verdict
    if checker.linear:
        return _serial(ops, NetworkSimplex(), checker, Start(answer.prices, answer.flow, verdict.shipped), True, watch)
    # No serial method takes curved costs, but one can tell whether the method stalled for want of a feasible flow.
    probe = watch.aside()
    found = _serial(ops, NetworkSimplex(), checker, Start(), True, probe, feasibility=True)
    if int(found[1].status) != INFEASIBLE:
        return answer, verdict
    watch.begin(probe.method)
    return found


def hint_for(ops: Backend, network: Network, start: Start) -> Hint:
    """A start for `without_ranges(network)`, made safe: finite, within the bounds, and no larger than makes sense."""
    xp, dtype = ops.xp, network.cost.dtype
    prices, flow, shipped = start
    if prices is None:
        return Hint()
    if network.most is not None:
        prices = xp.concatenate([prices, xp.zeros(1, prices.dtype)])
        flow = None if flow is None or shipped is None else xp.concatenate([flow, shipped])
    network = without_ranges(network)
    floats = network.astype(np.float64) if is_integer(network.cost) else network
    finite_bounds = (where(abs(bound) < np.inf, abs(bound), 0) for bound in (floats.lower, floats.upper))
    most_flow = sum(amounts.sum() for amounts in (abs(floats.supply), *finite_bounds))
    most_price = (abs(floats.cost) + where(floats.quadratic > 0, 2 * floats.quadratic * most_flow, 0)).sum()
    if is_integer(network.cost):
        most_flow, most_price = minimum(most_flow, FAR / 1024), minimum(most_price, FAR / 4 / (prices.shape[0] + 1))
    prices = _tamed(prices, most_price, dtype)
    if flow is not None:
        flow = clip(_tamed(flow, most_flow, dtype), network.lower, network.upper)
    return Hint(prices, flow)


def _tamed(values: Array, limit: Array, dtype: np.dtype) -> Array:
    values = clip(where(abs(values) < np.inf, values, 0), -limit, limit)
    return (values.round() if dtype.kind == "i" else values).astype(dtype)


def _fits_scaling(network: Network) -> bool:
    """Whether int64 holds the amounts, and the scaled cost of a path of 4096 dearest arcs."""
    nodes = network.supply.shape[0] + 2
    forced = [network.supply, clip(0, network.lower, network.upper)]
    if network.most is not None:
        forced[0] = clip(0, network.supply, network.most)
    amounts = sum(float(abs(array.astype(np.float64)).sum()) for array in forced)
    return largest(network.cost) * nodes * min(nodes, 4096) < FAR / 4 and amounts < FAR / 16


def _serial(
    ops: Backend, settings: Any, checker: Any, start: Start, vertex: bool, watch: Watch, feasibility: bool = False
) -> tuple[Answer, Any]:
    from simdflow.methods.serial import costs, exact

    network = Network(*(None if array is None else to_host(array) for array in checker.network))
    if feasibility:
        network = network._replace(cost=np.zeros(network.cost.size, np.int64))
    start = Start(*(None if array is None else to_host(array).astype(np.float64) for array in start))
    hint = Hint() if start.prices is None else hint_for(backend("numpy"), network.astype(np.float64), start)

    def examined(answer: Answer) -> tuple[Answer, Any]:
        exactly = checker.whole and (answer.nodes.any() or (is_integer(answer.flow) and is_integer(answer.prices)))
        answer = Answer(*map(ops._array, answer))
        return answer, checker.exactly(answer) if exactly else checker.to_tolerance(answer)

    plan = costs.Plan(settings, vertex, checker.whole, False, watch)
    return examined(exact.solve(plan, network, checker.precision, hint, lambda cut: bool(examined(cut)[1].cut_side)))
