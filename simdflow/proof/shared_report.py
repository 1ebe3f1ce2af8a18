"""`certify` for several commodities, and the words for why they have no optimum."""

import math
from typing import Any

import numpy as np

from simdflow.arrays import to_host
from simdflow.errors import InputError
from simdflow.kernels import backend
from simdflow.problems import Equilibrium, MulticommodityFlow, Shared
from simdflow.problems.inputs import as_array
from simdflow.problems.network import Precision, granted, precision_of
from simdflow.proof import commodities, traffic
from simdflow.proof.explain import number, some
from simdflow.proof.verdict import Report, Verdict
from simdflow.solution import STATUSES, Answer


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
        return traffic.on_host(roads, np.zeros((roads.origins.size, problem.num_arcs)), precision.tol)[0]
    origins = to_host(getattr(solution, "origins", roads.origins))
    flow, is_used = _part(solution, "origin_flow", (origins.size, problem.num_arcs)), np.isin(origins, roads.origins)
    if not np.array_equal(origins[is_used], roads.origins):
        raise InputError("the solution needs a row of origin_flow for each zone that trips leave")
    flow = flow if is_used.all() else flow[is_used]
    total = _part(solution, "flow", flow.shape[1:])
    if not (abs(flow.sum(axis=0) - total) <= precision.tol * abs(total).max(initial=0)).all():
        raise InputError("the flow is not the sum of the origins' flows")
    return traffic.on_host(roads, flow, precision.tol)[0]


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
        marginal = _part(solution, "marginal_costs", (arcs,)) if hasattr(solution, "marginal_costs") else np.zeros(arcs)
        prices = np.r_[_part(solution, "prices", problem.supply.shape).T.ravel(), marginal]
    return commodities.Judge(ops)(precision, network, network.layout(ops), Answer(flow, prices, ray, direction))


def cause(problem: Shared, solution: Any) -> str:
    """Says why a problem is infeasible or unbounded."""

    def name(labels: Any, k: int) -> str:
        return str(k if labels is None else labels[k])

    tail, head = (np.broadcast_to(to_host(end), problem.num_arcs).astype(int) for end in (problem.tail, problem.head))

    def arc(k: int) -> str:
        return f"{name(problem.labels, tail[k])} -> {name(problem.labels, head[k])}"

    if isinstance(problem, Equilibrium):
        from simdflow.proof import quickest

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
    excess = commodities.excesses(network, _ray(problem, solution))[0]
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
