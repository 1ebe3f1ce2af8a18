"""Checks anyone's claim about several commodities, and words why they have no optimum."""

from collections.abc import Callable
from typing import Any

import numpy as np

from simdflow.answers import INFEASIBLE, OPTIMAL, STATUSES, UNBOUNDED, Answer
from simdflow.arrays import to_host
from simdflow.errors import InputError
from simdflow.kernels import backend
from simdflow.models.network import Network
from simdflow.models.precision import Precision, granted
from simdflow.models.stacked import totals_in
from simdflow.outcome import Outcome
from simdflow.problems import Equilibrium, MulticommodityFlow, StochasticFlow, layers
from simdflow.problems.inputs import as_array
from simdflow.problems.precision import precision_of
from simdflow.proof.commodities import products, scenarios, traffic
from simdflow.proof.explain import number, some
from simdflow.proof.verdict import Flaw, Report, Verdict


def report(problem: Any, claim: Outcome, tol: float | None) -> Report:
    """Check a claim about products or traffic, on the host."""
    status = claim.status
    precision = precision_of(problem, backend("numpy"), granted(claim.summary) if tol is None else tol)
    with np.errstate(all="ignore"):
        judge: Any = _of_traffic if problem.is_traffic else _of_scenarios if problem.is_stochastic else _of_products
        verdict = judge(problem, claim, precision)
    residual = float(verdict.residual)
    gap = float(verdict.gap)
    claimed = claim.objective
    kind = "relative gap" if problem.is_traffic else "duality gap"
    sizes = f"the imbalance is {residual:.1e} and the {kind} {gap:.1e} (tolerance {precision.tol:g})"
    if verdict.status != status:
        flaw = (
            sizes
            if verdict.within_bounds
            else "a flow is outside its bounds"
            + ", or the first stage differs between scenarios" * problem.is_stochastic
        )
        return Report(
            False, residual, gap, flaw if claim.status == OPTIMAL else f"nothing shows that it is {STATUSES[status]}"
        )
    if claim.status != OPTIMAL:
        return Report(True, residual, gap, cause(problem, claim))
    if claimed is not None and not abs(float(claimed) - verdict.objective) <= precision.tol * verdict.size:
        return Report(False, residual, gap, f"the objective is {number(verdict.objective)}, not {number(claimed)}")
    return Report(True, residual, gap, f"every bound holds, {sizes}")


def _part(claim: Outcome, name: str, shape: tuple[int, ...]) -> np.ndarray:
    if (given := getattr(claim, name)) is None or np.shape(given) != shape:
        raise Flaw(f"the solution needs its {name}, of shape {shape}")
    try:
        return np.ascontiguousarray(to_host(as_array(name, given, "entry")), np.float64)
    except InputError as error:
        raise Flaw(str(error)) from None


def _of_traffic(problem: Equilibrium, claim: Outcome, precision: Precision) -> Verdict:
    roads = problem.roads(backend("numpy"), np.float64)
    if claim.status != OPTIMAL:
        return traffic.on_host(roads, np.zeros((roads.origins.size, problem.num_arcs)), precision)[0]
    origins = to_host(roads.origins if claim.origins is None else claim.origins)
    flow = _part(claim, "origin_flow", (origins.size, problem.num_arcs))
    is_used = np.isin(origins, roads.origins)
    if not np.array_equal(origins[is_used], roads.origins):
        raise Flaw("the solution needs a row of origin_flow for each zone that trips leave")
    flow = flow if is_used.all() else flow[is_used]
    total = flow.sum(axis=0)
    # No link need carry more than all the trips, so a huge flow on one allows no error on any.
    allowed = precision.tol * np.minimum(total, roads.trips.sum()) + precision.eps * roads.trips.sum()
    if not (abs(_part(claim, "flow", total.shape) - total) <= allowed).all():
        raise Flaw("the flow is not the sum of the origins' flows")
    verdict, least = traffic.on_host(roads, flow, precision)
    times = roads.times(total)
    # A time changes `power` times as fast as the flow, whose last digits may have been rounded.
    rounding = precision.tol * max(1, roads.delay.power.max(initial=0))
    _require_close(claim, "times", times, rounding)
    if is_used.all():
        _require_close(claim, "prices", -least, rounding)
    if claim.skims is not None:
        from simdflow.proof.commodities import quickest

        rows, columns = problem.trips.shape
        _require_close(claim, "skims", quickest.times_from(roads, times, np.arange(rows), columns), rounding)
    return verdict


def _require_close(claim: Outcome, name: str, right: np.ndarray, share: float) -> None:
    """Check a part that the flow determines. A claim need not have it, but if it has, it must agree."""
    if getattr(claim, name, None) is not None:
        given = _part(claim, name, right.shape)
        for at in np.argwhere(~np.isclose(given, right, share, 0))[:1].tolist():
            raise Flaw(f"{name}{at} is {number(given[tuple(at)])}, but the flow gives {number(right[tuple(at)])}")


def _of_scenarios(problem: StochasticFlow, claim: Outcome, precision: Precision) -> Verdict:
    ops = backend("numpy")
    network = layers.on_host(problem).network(ops, np.float64)

    def part(name: str, width: int, is_needed: bool) -> np.ndarray:
        shape = problem.num_layers, width
        return (_part(claim, name, shape) if is_needed else np.zeros(shape)).ravel()

    status, nodes = claim.status, problem.num_nodes
    flow = part("flow", problem.num_arcs, status != INFEASIBLE)
    direction = part("direction", problem.num_arcs, True) if status == UNBOUNDED else np.zeros(())
    answer = Answer(flow, part("prices", nodes, status == OPTIMAL), part("ray", nodes, status == INFEASIBLE), direction)
    verdict = scenarios.Judge(ops)(precision, network, network.layout(ops), answer)
    if status == OPTIMAL and claim.scenario_costs is not None:
        right = layers.on_host(problem).scenario_costs(ops, flow)
        allowed = precision.tol**0.5 * (abs(right) + verdict.size) + precision.tol * abs(network.cost).sum()
        for k in np.flatnonzero(~(abs(_part(claim, "scenario_costs", right.shape) - right) <= allowed))[:1]:
            raise Flaw(f"scenario_costs[{k}] is not what the flow costs in that scenario, which is {number(right[k])}")
    return verdict


def _clash(problem: StochasticFlow, claim: Outcome, arc: Callable[[int], str]) -> str:
    """Say which scenarios have no flow together, or where the cost falls without end."""
    labels = np.arange(problem.num_layers) if problem.scenario_labels is None else problem.scenario_labels
    if claim.status == UNBOUNDED:
        direction = to_host(claim.direction)
        k = int(direction.any(axis=1).argmax())
        return f"scenario {labels[k]} saves without end on {some(np.flatnonzero(direction[k]), arc)}"
    shape = problem.num_layers, problem.num_arcs
    lower, upper = (np.broadcast_to(to_host(bound), shape) for bound in (problem.lower, problem.upper))
    for k in np.flatnonzero((to_host(problem.first_stage) != 0) & (lower.max(axis=0) > upper.min(axis=0)))[:1]:
        pair = f"scenarios {labels[lower[:, k].argmax()]} and {labels[upper[:, k].argmin()]}"
        return f"{pair} clash: their bounds leave no flow for the first-stage arc {arc(k)}"
    weights = abs(to_host(claim.ray))
    involved = np.flatnonzero(weights.max(axis=1) > 1e-3 * weights.max())
    names = np.arange(problem.num_nodes) if problem.labels is None else problem.labels
    nodes = some(names[weights.max(axis=0) > 1e-3 * weights.max()], str)
    if involved.size == 1:
        return f"scenario {labels[involved[0]]} has no flow, whatever the first stage: it cannot balance {nodes}"
    return f"scenarios {some(labels[involved], str)} clash: no first stage lets them all balance {nodes}"


def _ray(problem: MulticommodityFlow, claim: Outcome) -> np.ndarray:
    ray = _part(claim, "ray", problem.supply.shape)
    return np.r_[ray.T.ravel(), _part(claim, "arc_prices", (problem.num_arcs,))]


def _of_products(problem: MulticommodityFlow, claim: Outcome, precision: Precision) -> Verdict:
    ops = backend("numpy")
    arcs = problem.num_arcs
    network = problem.network(ops, np.float64)
    by_arc = (len(problem.supply), arcs)
    direction: Any
    flow = np.zeros(network.num_arcs)
    ray = np.zeros(network.supply.size + arcs)
    direction = np.zeros(())
    prices = ray.copy()
    if claim.status == INFEASIBLE:
        ray = _ray(problem, claim)
    else:
        flow = _part(claim, "flow", by_arc).T.ravel()
    if claim.status == UNBOUNDED:
        direction = _part(claim, "direction", by_arc).T.ravel()
    if claim.status == OPTIMAL:
        prices = np.r_[_part(claim, "prices", problem.supply.shape).T.ravel(), _marginal_costs(network, claim, flow)]
    verdict = products.Judge(ops)(precision, network, network.layout(ops), Answer(flow, prices, ray, direction))
    if verdict.status == OPTIMAL and claim.arc_prices is not None and problem.has_gains():
        _check_tolls(network, flow, prices, _part(claim, "arc_prices", (arcs,)), precision.tol**0.5 * verdict.size)
    elif verdict.status == OPTIMAL and claim.arc_prices is not None:
        _check_arc_prices(network, flow, prices, _part(claim, "arc_prices", (arcs,)), precision.tol**0.5 * verdict.size)
    return verdict


def _marginal_costs(network: Network, claim: Outcome, flow: np.ndarray) -> np.ndarray:
    """Return the claim's marginal costs, or else those that its flow and its arcs' prices give."""
    totals = totals_in(network)
    arcs = totals.arcs
    total = totals.by_commodity(flow).sum(axis=1)
    if claim.marginal_costs is not None:
        return _part(claim, "marginal_costs", total.shape)
    has_tolls = claim.arc_prices is not None
    return arcs.cost + arcs.curve.slope(total) + (_part(claim, "arc_prices", total.shape) if has_tolls else 0)


def _check_tolls(network: Network, flow: np.ndarray, prices: np.ndarray, tolls: np.ndarray, allowed: float) -> None:
    """Check that each arc's price is what its marginal cost, which has been proved, adds to the slope of its cost."""
    totals = totals_in(network)
    total = totals.by_commodity(flow).sum(axis=1)
    added = prices[network.supply.size :] - (totals.arcs.cost + totals.arcs.curve.slope(total))
    is_limited = totals.arcs.upper < np.inf
    errors = abs(tolls - np.where(total >= 0.999 * totals.arcs.upper, added.clip(0), 0)) * np.where(
        is_limited, totals.arcs.upper, 1
    )
    for arc in np.flatnonzero(~(errors <= allowed))[:1]:
        raise Flaw(f"arc_prices[{arc}] is {number(tolls[arc])}, which the flow and the marginal costs do not bear out")


def _check_arc_prices(
    network: Network, flow: np.ndarray, prices: np.ndarray, tolls: np.ndarray, allowed: float
) -> None:
    """Check that an arc has a price only where it is full, and that it makes up the gap to the nodes' prices."""
    totals = totals_in(network)
    flow = totals.by_commodity(flow)
    upper = totals.by_commodity(network.upper)
    arcs = totals.arcs
    total = flow.sum(axis=1)
    wanted = np.minimum(np.minimum(upper, arcs.upper[:, None]), totals.amounts)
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
        raise Flaw(f"arc_prices[{arc}] is {number(tolls[arc])}, which the flow and the nodes' prices do not bear out")


def cause(problem: Any, claim: Outcome) -> str:
    """Say why a problem is infeasible or unbounded."""

    def name(labels: Any, k: int) -> str:
        return str(k if labels is None else labels[k])

    tail, head = (np.broadcast_to(to_host(end), problem.num_arcs).astype(int) for end in (problem.tail, problem.head))

    def arc(k: int) -> str:
        return f"{name(problem.labels, tail[k])} -> {name(problem.labels, head[k])}"

    if problem.is_traffic:
        from simdflow.proof.commodities import quickest

        roads = problem.roads(backend("numpy"), np.float64)
        least = quickest.times_from(roads, 0 * roads.idle_time, roads.origins, roads.trips.shape[1])
        pairs = np.argwhere((roads.trips > 0) & (least == np.inf))
        names = (map(problem.name_of, (roads.origins[row], zone)) for row, zone in pairs)
        listed = some(pairs[:, 0], lambda _: "from {} to {}".format(*next(names)))
        return f"there are trips, but no route, {listed}"
    if problem.is_stochastic:
        return _clash(problem, claim, arc)
    if claim.status == UNBOUNDED:
        direction = to_host(claim.direction)
        k = int(direction.any(axis=1).argmax())
        cycle = some(np.flatnonzero(direction[k]), arc)
        return f"commodity {name(problem.commodity_labels, k)} saves without end on {cycle}"
    ray, supply = to_host(claim.ray), to_host(problem.supply)
    if problem.has_gains():
        weights = abs(ray) * (abs(ray) > 1e-3 * abs(ray).max())
        who = some(np.flatnonzero(weights.any(axis=1)), lambda k: name(problem.commodity_labels, k))
        places = some(np.flatnonzero((weights * abs(supply)).any(axis=0)), lambda node: name(problem.labels, node))
        narrow = np.flatnonzero(to_host(claim.arc_prices) > 1e-3 * abs(ray).max())
        limits = f", for the shared limits on {some(narrow, arc)} are too narrow" if narrow.size else ""
        return f"no flow of {who} balances {places}{limits}"
    network = problem.network(backend("numpy"), np.float64)
    excess = products.excesses(network, _ray(problem, claim), precision_of(problem, backend("numpy"), None))[0]
    involved = np.flatnonzero(excess > 1e-3 * excess.max())
    if not np.ptp(ray[k := involved[0]]):
        sums = (number(abs(supply[k][side]).sum()) for side in (supply[k] > 0, supply[k] < 0))
        return "commodity {} has a supply of {} and a demand of {}".format(name(problem.commodity_labels, k), *sums)
    who = f"commodit{'ies' if involved.size > 1 else 'y'} {some(involved, lambda k: name(problem.commodity_labels, k))}"
    tolls = to_host(claim.arc_prices)
    narrow = np.argsort(-tolls, kind="stable")[: np.count_nonzero(tolls > 1e-3 * abs(ray).max())]
    if not narrow.size:
        return f"the arcs open to {who} cannot carry the supply to the demand"
    return f"the shared limits on {some(narrow, arc)} are too narrow for {who}"
