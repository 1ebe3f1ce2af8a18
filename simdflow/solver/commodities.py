"""Solves for several commodities: products that share arcs, or the origins of a city's trips."""

import math
from typing import Any, TypeAlias

import numpy as np

from simdflow import kernels
from simdflow.arrays import Array, matched, to_host
from simdflow.costs.quadratic import Linear
from simdflow.errors import InfeasibleError, InputError, LimitError, UnboundedError
from simdflow.kernels.base import Backend
from simdflow.kernels.rules import maximum, minimum, where
from simdflow.methods.protocol import BulkMethod, Hint
from simdflow.methods.watch import Watch
from simdflow.options import Options
from simdflow.problems import Equilibrium, MulticommodityFlow
from simdflow.problems.commodities import totals_in
from simdflow.problems.equilibrium import Roads
from simdflow.problems.network import Granted, Network, Precision, precision_of
from simdflow.proof import commodities, shared_report, traffic
from simdflow.proof.verdict import Verdict
from simdflow.solution import INFEASIBLE, LIMIT, STATUSES, UNBOUNDED, Answer, Certificate, Traffic, partly
from simdflow.solver import driver, plan
from simdflow.solver.progress import reporter
from simdflow.solver.result import Failure, Result, no_proof
from simdflow.solver.site import Site

Shared: TypeAlias = MulticommodityFlow | Equilibrium
Fields: TypeAlias = dict[str, Any]


def solve(problem: Shared, options: Options) -> Result:
    if options.mesh is not None:
        raise InputError(f"mesh: {problem._TITLE} problem runs on one device")
    if options.start is not None and not isinstance(options.start, problem._SOLUTION):
        raise InputError(
            f"start: expected the solution of {problem._TITLE} problem, not {type(options.start).__name__}"
        )
    site, arrays = Site.of(problem, options), problem._arrays()
    ops, precision = site.ops, precision_of(problem, site.ops, options.tol)
    method, *others = plan.for_commodities(ops, problem, options.named_method)
    if site.is_program:
        from simdflow.solver import shared_program

        return shared_program.solve(ops, problem, precision, method, options), None
    dtype = np.float64 if ops.is_host else precision.dtype
    with site.scope(arrays), reporter(options.progress, precision.tol) as report:
        watch = Watch(options.time_limit, options.max_iterations, report)
        roads: Any = problem._roads(ops, dtype) if isinstance(problem, Equilibrium) else None
        if isinstance(problem, Equilibrium) and not isinstance(method, BulkMethod):
            verdict, fields = _on_bushes(roads, options.start, problem, precision.tol, watch)
        else:
            setup, network, hint = prepared(ops, problem, precision, method, options.start, dtype, watch)
            answer, verdict = driver.drive(setup, network, network, layout := network.layout(ops), hint, watch)
            for other in others:
                if verdict.status == LIMIT and not watch.limit_reached:
                    answer, verdict = driver.drive(setup._replace(method=other), network, network, layout, hint, watch)
            fields = fields_of(ops, problem, network, layout, answer, verdict)
        status = int(verdict.status)
        figures = {name: float(getattr(verdict, name)) for name in ("objective", "bound", "residual")}
        figures |= dict.fromkeys(("objective", "bound") if status in (INFEASIBLE, UNBOUNDED) else (), math.nan)
        watch.record(**figures)
        fields |= figures | {"status": STATUSES[status], "iterations": watch.iterations, "history": watch.history}
        fields |= {"problem": problem, "method": watch.method, "backend": ops.name, "tol": Granted(precision.tol)}
        if isinstance(problem, Equilibrium):  # all pairs of zones may be far more than those with trips
            kept = roads._replace(tail=roads.tail.copy(), head=roads.head.copy(), trips=None)
            fields["_rest"] = _later_skims, ops.name, kept, problem.trips.shape, fields["times"].copy()
        solution = partly(problem._SOLUTION, fields)
        failure = _failure(problem, solution, verdict, watch) if options.strict else None
        return ops.delivered(solution, arrays), failure


def prepared(
    ops: Backend, problem: Shared, precision: Precision, method: BulkMethod, start: Any, dtype: Any, limits: Watch | int
) -> tuple[driver.Setup, Network, Hint]:
    if isinstance(problem, Equilibrium):
        roads = problem._roads(ops, dtype)
        setup, network = driver.Setup(ops, precision, method, traffic.Judge(ops)), roads.network(ops)
        if start is None or not isinstance(limits, Watch):
            return setup, network, Hint()
        flow = ops.asarray(_origin_flow(start, problem, roads), dtype)
        times = roads.times(flow.sum(axis=0))
        least = traffic.quickest_times(ops, network, network.layout(ops), times, network.supply > 0)
        return setup, network, Hint(ops.xp.concatenate([where(least < np.inf, -least, 0), times]), flow.T.flatten())
    setup, network, hint = (
        driver.Setup(ops, precision, method, commodities.Judge(ops)),
        problem._network(ops, dtype),
        Hint(),
    )
    if start is not None:
        if (start.prices.shape, start.flow.shape[1]) != (problem.supply.shape, problem.num_arcs):
            raise InputError("start: it has other commodities, nodes or arcs than this problem")
        flow, *prices = (
            ops.xp.nan_to_num(ops.asarray(part, dtype)).T.flatten()
            for part in (start.flow, start.prices, start.marginal_costs)
        )
        hint = Hint(ops.xp.concatenate(prices), flow)
    totals = totals_in(network)
    arcs = totals.arcs
    far = network.cost + (arcs.cost + arcs.curve.far_slope(1 + 0 * arcs.cost))[totals.owner]
    is_free = (minimum(network.upper, arcs.upper[totals.owner]) == np.inf) & (far < np.inf)
    if not isinstance(limits, Watch) or (is_free & (far < 0)).any():
        free = network._replace(
            cost=where(is_free, far, 0), curve=Linear(), upper=where(is_free, np.inf, network.lower)
        )
        hint = hint._replace(direction=driver.direction_of(setup, free._replace(supply=0 * free.supply), limits))
    return setup, network, hint


def fields_of(ops: Backend, problem: Shared, network: Network, layout: Any, answer: Answer, verdict: Verdict) -> Fields:
    """A solution's arrays, from those of the stacked network."""
    totals = totals_in(network)
    arcs, nodes, is_infeasible = totals.arcs, network.supply.shape[0], verdict.status == INFEASIBLE

    def rows(values: Array) -> Array:
        return totals.by_commodity(values).T

    flow = rows(answer.flow)
    total = flow.sum(axis=0)
    marginal = arcs.cost + arcs.curve.slope(total)
    if isinstance(problem, Equilibrium):
        least = rows(traffic.quickest_times(ops, network, layout, marginal, network.supply > 0))
        origins, is_cut_off = (
            ops.asarray(problem._origins_in_use()),
            ((rows(network.supply) < 0) & (least == np.inf)).any(axis=1),
        )
        return _of_traffic(
            origins, flow, total, marginal, least, rows(network.supply), (least < np.inf) & is_cut_off[:, None]
        )
    ray, given = where(is_infeasible, answer.nodes, 0), answer.prices[nodes:]
    direction = where(verdict.status == UNBOUNDED, answer.direction + 0 * answer.flow, 0)
    is_full = total >= arcs.upper - 1e-4 * abs(total)
    return {
        "flow": flow,
        "prices": rows(answer.prices[:nodes]),
        "supply": rows(verdict.shipped),
        "certificate": Certificate(rows(ray[:nodes]) != 0, rows(ray[:nodes]), rows(direction)),
        "marginal_costs": given,
        "arc_prices": where(is_infeasible, ray[nodes:], where(is_full, maximum(given - marginal, 0), 0)),
    }


def _of_traffic(
    origins: Array, flow: Array, total: Array, times: Array, least: Array, supply: Array, cut: Array
) -> Fields:
    least *= -1
    certificate = Certificate(cut, cut.astype(np.int8), 0 * total)
    fields = {"flow": total, "times": times, "origins": origins, "origin_flow": flow, "prices": least}
    return fields | {"supply": supply.sum(axis=0), "certificate": certificate}


def _on_bushes(roads: Roads, start: Any, problem: Equilibrium, tol: float, watch: Watch) -> tuple[Verdict, Fields]:
    from simdflow.methods.serial.traffic import algorithm_b, bush

    order, judged = np.argsort(roads.head, kind="stable"), dict[int, tuple[Verdict, np.ndarray]]()
    by_head = roads.reordered(order)
    flow = np.zeros((roads.origins.size, order.size)) if start is None else _origin_flow(start, problem, by_head)
    bushes = bush.Bushes.of(roads, flow)
    if (kept := getattr(start, "_orders", None)) and kept[0].shape == bushes.order.shape:
        bushes.order[:], bushes.reached[:] = kept[0], kept[1] * (kept[0][:, 0] == roads.origins)

    def is_proved() -> bool:
        if watch.iterations not in judged:
            judged.clear()
            judged[watch.iterations] = traffic.on_host(by_head, flow, tol)
        return judged[watch.iterations][0].status != LIMIT  # type: ignore[no-any-return]

    watch.begin("algorithm_b")
    driver.drive_serial(algorithm_b.solve(by_head, bushes, tol, is_proved, watch), watch)
    if watch.limit_reached:  # it may have stopped within a round
        judged.clear()
    is_proved()
    (verdict, least), back = judged[watch.iterations], np.argsort(order)
    for rows in np.array_split(flow, flow.size // 100_000 + 1):  # in place, since this is most of the memory
        rows[:] = rows.take(back, axis=1)
    total, zones = flow.sum(axis=0), roads.trips.shape[1]
    if not np.isfinite(times := roads.times(total)).all():
        raise InputError(f"capacity, power: the time on link {np.isfinite(times).argmin()} overflows")
    supply, cut = np.zeros((1, roads.nodes)), np.zeros(least.shape, bool)
    supply[0, :zones] -= roads.trips.sum(axis=0)
    supply[0, roads.origins] += roads.trips.sum(axis=1)
    if verdict.status == INFEASIBLE:
        cut = (least < np.inf) & ((roads.trips > 0) & (least[:, :zones] == np.inf)).any(axis=1)[:, None]
    return verdict, _of_traffic(roads.origins, flow, total, times, least, supply, cut) | {
        "_orders": (bushes.order, bushes.reached)
    }


def _origin_flow(start: Traffic, problem: Equilibrium, roads: Roads) -> np.ndarray:
    """The start's flows on these roads. Links are matched by their ends, and nodes by label where both have labels."""
    old, given = start._as_solved, to_host(start.origin_flow)
    ids = np.arange(start.prices.shape[1])
    if old.labels is not None and problem.labels is not None:
        places = {name: k for k, name in enumerate(problem.labels.tolist())}
        ids = np.array([places.get(name, -1) for name in old.labels.tolist()], np.int64)
    ids[ids >= roads.nodes] = -1
    tail, head = (ids[np.broadcast_to(to_host(end), given.shape[1:]).astype(int)] for end in (old.tail, old.head))
    known = np.where(np.minimum(tail, head) < 0, -1, tail * roads.nodes + head)
    links = matched(known, to_host(roads.tail).astype(np.int64) * roads.nodes + to_host(roads.head))
    flow = np.zeros((roads.origins.size, links.size))
    for row, own in zip(flow, matched(ids[to_host(start.origins)], to_host(roads.origins)), strict=True):
        if own >= 0 and given.size:
            np.fmax(given[own].take(links), 0, out=row)
    flow[:, links < 0] = 0
    return flow


def skims(ops: Backend, roads: Roads, shape: tuple[int, int], times: Array) -> Array:
    if ops.favours_serial:
        from simdflow.proof import quickest

        return quickest.times_from(roads, times, np.arange(shape[0], dtype=np.int32), shape[1])
    zones = ops.xp.arange(shape[0], dtype=np.int32)
    network = roads._replace(origins=zones, trips=ops.xp.zeros(shape, times.dtype)).network(ops)
    is_origin = (ops.xp.arange(roads.nodes)[:, None] == zones).reshape(-1)
    least = traffic.quickest_times(ops, network, network.layout(ops), times, is_origin)
    return least.reshape(roads.nodes, shape[0])[: shape[1]].T


def _later_skims(backend: str, roads: Roads, shape: tuple[int, int], times: Array) -> Fields:
    ops = kernels.backend(backend)
    with ops.scope([times]):
        return {"skims": skims(ops, roads, shape, times)}


def _failure(problem: Shared, solution: Any, verdict: Verdict, watch: Watch) -> Failure | None:
    if solution.status == "limit":
        return Failure(LimitError, no_proof(watch, watch.iterations, float(verdict.residual), float(verdict.gap)))
    error = {"infeasible": InfeasibleError, "unbounded": UnboundedError}.get(solution.status)
    return error and Failure(error, f"{solution.status}: {shared_report.cause(problem, solution)}")
