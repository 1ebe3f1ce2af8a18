"""An equilibrium by Algorithm B; and for any method, its start and its solution's arrays."""

from typing import Any, TypeAlias

import numpy as np

from simdflow import kernels
from simdflow.answers import INFEASIBLE, LIMIT, Certificate
from simdflow.arrays import Array, copy_of, matched, to_host
from simdflow.errors import InputError
from simdflow.kernels.base import Backend
from simdflow.methods.watch import Watch
from simdflow.models.precision import Precision
from simdflow.models.stacked import Roads
from simdflow.problems import Equilibrium
from simdflow.problems.snapshots import snapshot
from simdflow.proof.commodities import traffic
from simdflow.proof.verdict import Verdict
from simdflow.results.solutions import Traffic, partly
from simdflow.solver import driver

Fields: TypeAlias = dict[str, Any]


def fields_of(
    origins: Array, flow: Array, total: Array, times: Array, least: Array, supply: Array, cut: Array
) -> Fields:
    least *= -1
    certificate = Certificate(cut, cut.astype(np.int8), 0 * total)
    fields = {"flow": total, "times": times, "origins": origins, "origin_flow": flow, "prices": least}
    return fields | {"supply": supply.sum(axis=0), "certificate": certificate}


def on_bushes(
    roads: Roads, start: Any, problem: Equilibrium, precision: Precision, watch: Watch
) -> tuple[Verdict, Fields]:
    from simdflow.methods.serial.traffic import algorithm_b, bush

    order, judged = np.argsort(roads.head, kind="stable"), dict[int, tuple[Verdict, np.ndarray]]()
    by_head = roads.reordered(order)
    flow = np.zeros((roads.origins.size, order.size)) if start is None else origin_flow(start, problem, by_head)
    bushes = bush.Bushes.of(roads, flow)
    if (kept := getattr(start, "_orders", None)) and kept[0].shape == bushes.order.shape:
        bushes.order[:], bushes.reached[:] = kept[0], kept[1] * (kept[0][:, 0] == roads.origins)

    def is_proved() -> bool:
        if watch.iterations not in judged:
            judged.clear()
            judged[watch.iterations] = traffic.on_host(by_head, flow, precision)
        return judged[watch.iterations][0].status != LIMIT

    watch.begin("algorithm_b")
    driver.drive_serial(algorithm_b.solve(by_head, bushes, precision.tol, is_proved, watch), watch)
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
    return verdict, fields_of(roads.origins, flow, total, times, least, supply, cut) | {
        "_orders": (bushes.order, bushes.reached)
    }


def origin_flow(start: Traffic, problem: Equilibrium, roads: Roads) -> np.ndarray:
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
        from simdflow.proof.commodities import quickest

        return quickest.times_from(roads, times, np.arange(shape[0], dtype=np.int32), shape[1])
    zones = ops.xp.arange(shape[0], dtype=np.int32)
    network = roads._replace(origins=zones, trips=ops.xp.zeros(shape, times.dtype)).network(ops)
    is_origin = (ops.xp.arange(roads.nodes)[:, None] == zones).reshape(-1)
    least = traffic.quickest_times(ops, network, network.layout(ops), times, is_origin)
    return least.reshape(roads.nodes, shape[0])[: shape[1]].T


def with_later_skims(solution: Traffic, backend: str | None = None) -> Traffic:
    """The solution, with skims that are found when they are first read. All pairs of zones may be far more than those
    with trips."""
    parts = {name: part for name, part in vars(solution).items() if name != "skims"}
    later = _later_skims, backend, snapshot(solution.problem), copy_of(solution.times)
    return partly(Traffic, parts | {"_rest": later})


def _later_skims(backend: str | None, problem: Equilibrium, times: Array) -> Fields:
    ops = kernels.backend_for(backend, [times], None)
    with ops.scope([times]):
        return {"skims": skims(ops, problem._roads(ops, times.dtype), problem.trips.shape, times)}
