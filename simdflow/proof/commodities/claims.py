"""`certify` for several commodities, and the words for why they have no optimum."""

import math
from typing import Any

import numpy as np

from simdflow.answers import OPTIMAL, STATUSES, Answer
from simdflow.arrays import to_host
from simdflow.errors import InputError
from simdflow.kernels import backend
from simdflow.models.network import Network
from simdflow.models.precision import Precision, granted
from simdflow.models.stacked import totals_in
from simdflow.problems import Commodities, Equilibrium, MulticommodityFlow
from simdflow.problems.inputs import as_array
from simdflow.problems.precision import precision_of
from simdflow.proof.commodities import products, traffic
from simdflow.proof.explain import number, some
from simdflow.proof.verdict import Report, Verdict
from simdflow.results.solutions import Traffic


def certify(problem: MulticommodityFlow | Equilibrium, solution: Any, tol: float | None) -> Report:
    problem._check()
    status = str(getattr(solution, "status", "optimal"))
    precision = precision_of(problem, backend("numpy"), granted(solution) if tol is None else tol)
    if status not in STATUSES[:3]:
        return Report(False, math.nan, math.nan, f"the status is {status!r}, which claims nothing")
    try:
        with np.errstate(all="ignore"):
            judged: Any = _of_traffic if isinstance(problem, Equilibrium) else _of_products
            verdict = judged(problem, solution, status, precision)
    except InputError as error:
        return Report(False, math.nan, math.nan, str(error))
    residual, gap, claimed = float(verdict.residual), float(verdict.gap), getattr(solution, "objective", None)
    kind = "relative gap" if isinstance(problem, Equilibrium) else "duality gap"
    sizes = f"the imbalance is {residual:.1e} and the {kind} {gap:.1e} (tolerance {precision.tol:g})"
    if STATUSES[int(verdict.status)] != status:
        flaw = sizes if verdict.within_bounds else "a flow is outside its bounds"
        return Report(False, residual, gap, flaw if status == "optimal" else f"nothing shows that it is {status}")
    if status != "optimal":
        return Report(True, residual, gap, cause(problem, solution))
    if claimed is not None and not abs(float(claimed) - verdict.objective) <= precision.tol * verdict.size:
        return Report(False, residual, gap, f"the objective is {number(verdict.objective)}, not {number(claimed)}")
    return Report(True, residual, gap, f"every bound holds, {sizes}")


def _part(owner: Any, name: str, shape: tuple[int, ...]) -> np.ndarray:
    if (given := getattr(owner, name, None)) is None or np.shape(given) != shape:
        raise InputError(f"the solution needs its {name}, of shape {shape}")
    return np.ascontiguousarray(to_host(as_array(name, given, "entry")), np.float64)


def _of_traffic(problem: Equilibrium, solution: Any, status: str, precision: Precision) -> Verdict:
    roads = problem._roads(backend("numpy"), np.float64)
    if status != "optimal":
        return traffic.on_host(roads, np.zeros((roads.origins.size, problem.num_arcs)), precision)[0]
    origins = to_host(getattr(solution, "origins", roads.origins))
    flow, is_used = _part(solution, "origin_flow", (origins.size, problem.num_arcs)), np.isin(origins, roads.origins)
    if not np.array_equal(origins[is_used], roads.origins):
        raise InputError("the solution needs a row of origin_flow for each zone that trips leave")
    flow = flow if is_used.all() else flow[is_used]
    total = flow.sum(axis=0)
    # No link need carry more than all the trips, so a huge flow on one allows no error on any.
    allowed = precision.tol * np.minimum(total, roads.trips.sum()) + precision.eps * roads.trips.sum()
    if not (abs(_part(solution, "flow", total.shape) - total) <= allowed).all():
        raise InputError("the flow is not the sum of the origins' flows")
    verdict, least = traffic.on_host(roads, flow, precision)
    times = roads.times(total)
    # A time changes `power` times as fast as the flow, whose last digits may have been rounded.
    rounding = precision.tol * max(1, roads.delay.power.max(initial=0))
    _require_close(solution, "times", times, rounding)
    if is_used.all():
        _require_close(solution, "prices", -least, rounding)
    if "skims" in getattr(solution, "__dict__", ["skims"]) or not isinstance(solution, Traffic):
        from simdflow.proof.commodities import quickest

        rows, columns = problem.trips.shape
        _require_close(solution, "skims", quickest.times_from(roads, times, np.arange(rows), columns), rounding)
    return verdict


def _require_close(solution: Any, name: str, right: np.ndarray, share: float) -> None:
    """A claim need not have this part. If it has, it must be what its flow gives."""
    if getattr(solution, name, None) is not None:
        given = _part(solution, name, right.shape)
        for at in np.argwhere(~np.isclose(given, right, share, 0))[:1].tolist():
            raise InputError(f"{name}{at} is {number(given[tuple(at)])}, but the flow gives {number(right[tuple(at)])}")


def _ray(problem: MulticommodityFlow, solution: Any) -> np.ndarray:
    ray = _part(getattr(solution, "certificate", None), "ray", problem.supply.shape)
    return np.r_[ray.T.ravel(), _part(solution, "arc_prices", (problem.num_arcs,))]


def _of_products(problem: MulticommodityFlow, solution: Any, status: str, precision: Precision) -> Verdict:
    ops, arcs = backend("numpy"), problem.num_arcs
    network, by_arc = problem._network(ops, np.float64), (len(problem.supply), arcs)
    direction: Any
    flow, ray, direction = np.zeros(network.num_arcs), np.zeros(network.supply.size + arcs), np.zeros(())
    prices = ray.copy()
    if status == "infeasible":
        ray = _ray(problem, solution)
    else:
        flow = _part(solution, "flow", by_arc).T.ravel()
    if status == "unbounded":
        direction = _part(getattr(solution, "certificate", None), "direction", by_arc).T.ravel()
    if status == "optimal":
        prices = np.r_[
            _part(solution, "prices", problem.supply.shape).T.ravel(), _marginal_costs(network, solution, flow)
        ]
    verdict = products.Judge(ops)(precision, network, network.layout(ops), Answer(flow, prices, ray, direction))
    if verdict.status == OPTIMAL and getattr(solution, "arc_prices", None) is not None:
        _check_arc_prices(
            network, flow, prices, _part(solution, "arc_prices", (arcs,)), precision.tol**0.5 * verdict.size
        )
    return verdict


def _marginal_costs(network: Network, solution: Any, flow: np.ndarray) -> np.ndarray:
    """The claim's own, or else those that its flow and any prices of its arcs give."""
    totals = totals_in(network)
    arcs, total = totals.arcs, totals.by_commodity(flow).sum(axis=1)
    if getattr(solution, "marginal_costs", None) is not None:
        return _part(solution, "marginal_costs", total.shape)
    has_tolls = getattr(solution, "arc_prices", None) is not None
    return arcs.cost + arcs.curve.slope(total) + (_part(solution, "arc_prices", total.shape) if has_tolls else 0)


def _check_arc_prices(
    network: Network, flow: np.ndarray, prices: np.ndarray, tolls: np.ndarray, allowed: float
) -> None:
    """An arc's price is paid only where it is full, and makes up what the nodes' prices would pay over its cost."""
    totals = totals_in(network)
    flow, upper, arcs = totals.by_commodity(flow), totals.by_commodity(network.upper), totals.arcs
    total, wanted = flow.sum(axis=1), np.minimum(np.minimum(upper, arcs.upper[:, None]), totals.amounts)
    offered = totals.by_commodity(network.tension(prices) - network.cost) - (arcs.cost + tolls)[:, None]
    # At a bend of its cost, an arc's slope is any between those on its two sides.
    below, above = (np.c_[arcs.curve.slope(total * (1 + side * 1e-3)) + 0 * total] for side in (-1, 1))
    overpaid = flow * np.maximum(below - offered, 0)
    underpaid = np.where(flow < upper, np.minimum(upper - flow, np.maximum(flow, wanted)), 0) * np.maximum(
        offered - above, 0
    )
    unused = np.where(tolls == 0, 0, np.where(tolls > 0, tolls * abs(arcs.upper - total), np.inf))
    is_full = total >= 0.999 * arcs.upper
    errors = unused + np.where(is_full, (overpaid + np.where(total[:, None] > 0, underpaid, 0)).sum(axis=1), 0)
    for arc in np.flatnonzero(~(errors <= allowed))[:1]:
        raise InputError(
            f"arc_prices[{arc}] is {number(tolls[arc])}, which the flow and the nodes' prices do not bear out"
        )


def cause(problem: Commodities, solution: Any) -> str:
    """Says why a problem is infeasible or unbounded."""

    def name(labels: Any, k: int) -> str:
        return str(k if labels is None else labels[k])

    tail, head = (np.broadcast_to(to_host(end), problem.num_arcs).astype(int) for end in (problem.tail, problem.head))

    def arc(k: int) -> str:
        return f"{name(problem.labels, tail[k])} -> {name(problem.labels, head[k])}"

    if isinstance(problem, Equilibrium):
        from simdflow.proof.commodities import quickest

        roads = problem._roads(backend("numpy"), np.float64)
        least = quickest.times_from(roads, 0 * roads.idle_time, roads.origins, roads.trips.shape[1])
        pairs = np.argwhere((roads.trips > 0) & (least == np.inf))
        names = (map(problem._name, (roads.origins[row], zone)) for row, zone in pairs)
        listed = some(pairs[:, 0], lambda _: "from {} to {}".format(*next(names)))
        return f"there are trips, but no route, {listed}"
    if str(solution.status) == "unbounded":
        direction = to_host(solution.certificate.direction)
        k = int(direction.any(axis=1).argmax())
        cycle = some(np.flatnonzero(direction[k]), arc)
        return f"commodity {name(problem.commodity_labels, k)} saves without end on {cycle}"
    ray, supply = to_host(solution.certificate.ray), to_host(problem.supply)
    network = problem._network(backend("numpy"), np.float64)
    excess = products.excesses(network, _ray(problem, solution), precision_of(problem, backend("numpy"), None))[0]
    involved = np.flatnonzero(excess > 1e-3 * excess.max())
    if not np.ptp(ray[k := involved[0]]):
        sums = (number(abs(supply[k][side]).sum()) for side in (supply[k] > 0, supply[k] < 0))
        return "commodity {} has a supply of {} and a demand of {}".format(name(problem.commodity_labels, k), *sums)
    who = f"commodit{'ies' if involved.size > 1 else 'y'} {some(involved, lambda k: name(problem.commodity_labels, k))}"
    tolls = to_host(solution.arc_prices)
    narrow = np.argsort(-tolls, kind="stable")[: np.count_nonzero(tolls > 1e-3 * abs(ray).max())]
    if not narrow.size:
        return f"the arcs open to {who} cannot carry the supply to the demand"
    return f"the shared limits on {some(narrow, arc)} are too narrow for {who}"
