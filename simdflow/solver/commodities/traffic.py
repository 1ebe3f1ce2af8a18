"""Runs Algorithm B for a traffic equilibrium, and converts an equilibrium's start and results for any method."""

import numpy as np

from simdflow.answers import INFEASIBLE, LIMIT
from simdflow.arrays import Array, matched, to_host
from simdflow.errors import InputError
from simdflow.methods.watch import Watch
from simdflow.models.precision import Precision
from simdflow.models.stacked import Roads
from simdflow.outcome import Outcome, Solved, Summary
from simdflow.problems import Equilibrium
from simdflow.proof.commodities import traffic
from simdflow.proof.verdict import Verdict
from simdflow.solver import driver


def outcome_of(
    origins: Array, flow: Array, total: Array, times: Array, least: Array, supply: Array, cut: Array
) -> Outcome:
    """Collect an equilibrium's arrays. `flow`, `least`, `supply` and `cut` have a row for each origin.

    The prices are minus the `least` times, and take over that array.
    """
    least *= -1
    certificate = {"nodes": cut, "ray": cut.astype(np.int8), "direction": 0 * total}
    by_link = {"flow": total, "times": times, "origin_flow": flow}
    return Outcome(prices=least, supply=supply.sum(axis=0), origins=origins, **by_link, **certificate)


def on_bushes(
    roads: Roads, start: Solved | None, problem: Equilibrium, precision: Precision, watch: Watch
) -> tuple[Verdict, Outcome]:
    """Run Algorithm B until the checker proves its flows, or it stops."""
    from simdflow.methods.serial.traffic import algorithm_b, bush

    order = np.argsort(roads.head, kind="stable")
    judged = dict[int, tuple[Verdict, np.ndarray]]()
    by_head = roads.reordered(order)
    flow = np.zeros((roads.origins.size, order.size)) if start is None else origin_flow(start, problem, by_head)
    bushes = bush.Bushes.of(roads, flow)
    if (kept := start and start.outcome.summary and start.outcome.summary.bushes) and kept[
        0
    ].shape == bushes.order.shape:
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
    (verdict, least) = judged[watch.iterations]
    back = np.argsort(order)
    for rows in np.array_split(flow, flow.size // 100_000 + 1):  # in place, since this is most of the memory
        rows[:] = rows.take(back, axis=1)
    total = flow.sum(axis=0)
    zones = roads.trips.shape[1]
    if not np.isfinite(times := roads.times(total)).all():
        raise InputError(f"capacity, power: the time on link {np.isfinite(times).argmin()} overflows")
    supply, cut = np.zeros((1, roads.nodes)), np.zeros(least.shape, bool)
    supply[0, :zones] -= roads.trips.sum(axis=0)
    supply[0, roads.origins] += roads.trips.sum(axis=1)
    if verdict.status == INFEASIBLE:
        cut = (least < np.inf) & ((roads.trips > 0) & (least[:, :zones] == np.inf)).any(axis=1)[:, None]
    outcome = outcome_of(roads.origins, flow, total, times, least, supply, cut)
    return verdict, outcome._replace(summary=Summary(bushes=(bushes.order, bushes.reached)))


def origin_flow(start: Solved, problem: Equilibrium, roads: Roads) -> np.ndarray:
    """Carry a start's flows to these roads. Links are matched by their ends, and nodes by label if they have one."""
    old = start.problem
    given = to_host(start.outcome.origin_flow)
    ids = np.arange(start.outcome.prices.shape[1])
    if old.labels is not None and problem.labels is not None:
        places = {name: k for k, name in enumerate(problem.labels.tolist())}
        ids = np.array([places.get(name, -1) for name in old.labels.tolist()], np.int64)
    ids[ids >= roads.nodes] = -1
    tail, head = (ids[np.broadcast_to(to_host(end), given.shape[1:]).astype(int)] for end in (old.tail, old.head))
    known = np.where(np.minimum(tail, head) < 0, -1, tail * roads.nodes + head)
    links = matched(known, to_host(roads.tail).astype(np.int64) * roads.nodes + to_host(roads.head))
    flow = np.zeros((roads.origins.size, links.size))
    for row, own in zip(flow, matched(ids[to_host(start.outcome.origins)], to_host(roads.origins)), strict=True):
        if own >= 0 and given.size:
            np.fmax(given[own].take(links), 0, out=row)
    flow[:, links < 0] = 0
    return flow
