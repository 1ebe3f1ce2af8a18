"""Restates anyone's claim about a plan for its expanded network. The flows on the added arcs follow from the rest."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from simdflow.answers import INFEASIBLE, OPTIMAL, UNBOUNDED
from simdflow.arrays import to_host
from simdflow.errors import InputError
from simdflow.outcome import Outcome
from simdflow.problems.inputs import as_array
from simdflow.proof.verdict import Flaw


def lower_claims(expansion: Any, claim: Outcome) -> Iterator[Outcome]:
    """Yield the claim for the lowered problem, whose expansion is on the host.

    Each node ships what the claim says, if it does; or else what its arcs and its stock leave.
    """
    if claim.status != INFEASIBLE and np.shape(claim.supply) == (
        *expansion.subject.leading_shape,
        expansion.layout.nodes,
    ):
        yield _lower_claim(expansion, claim)
    yield _lower_claim(expansion, claim._replace(supply=None))


def _lower_claim(expansion: Any, claim: Outcome) -> Outcome:
    layout, status = expansion.layout, claim.status
    found: dict[str, Any] = {"status": status, "summary": claim.summary}
    with np.errstate(all="ignore"):
        if status != INFEASIBLE:
            found["flow"] = _all_flows(expansion, claim, "flow", "stock", is_direction=False)
        if status == UNBOUNDED:
            found["direction"] = _all_flows(expansion, claim, "direction", "stock_direction", is_direction=True)
        else:
            name = "prices" if status == OPTIMAL else "ray"
            found[name] = _all_prices(expansion, claim, name)
    if status == INFEASIBLE:
        found["nodes"] = found["ray"] != 0
    if status == OPTIMAL and claim.objective is not None:
        found["objective"] = _objective_of(expansion, claim, found["flow"])
    if expansion.subject.LAYER == ("commodity",) and status != UNBOUNDED:
        found |= _all_tolls(expansion, claim)
    if claim.scenario_costs is not None and status == OPTIMAL:
        found["scenario_costs"] = to_host(claim.scenario_costs) - layout.fixed_cost()
    return Outcome(**found)


def _objective_of(expansion: Any, claim: Outcome, flow: np.ndarray) -> Any:
    """Take the fixed cost off the claimed objective. If the rest is within rounding of 0, it is left unchecked."""
    fixed = expansion.fixed_cost()
    rest = claim.objective - fixed
    rounding = 4 * np.finfo(np.result_type(to_host(claim.flow).dtype, np.float32)).eps * abs(fixed)
    return None if isinstance(rest, float) and abs(rest) <= rounding else rest


def _part(expansion: Any, claim: Outcome, name: str, width: int, is_shared: bool = False) -> np.ndarray:
    """Read one of the claim's arrays, with an axis of periods."""
    layout = expansion.layout
    leading = expansion.subject.leading_shape[is_shared:]
    if (given := getattr(claim, name)) is None or np.shape(given) != (*leading, width):
        raise Flaw(f"the solution needs its {name}, of shape {(*leading, width)}")
    try:
        values = to_host(as_array(name, given, "entry"))
    except InputError as error:
        raise Flaw(str(error)) from None
    values = values.astype(np.float64 if values.dtype.kind == "f" else np.int64)
    return values.reshape(*layout.layers[is_shared:], layout.count, width)


def _all_flows(expansion: Any, claim: Outcome, name: str, stock_name: str, is_direction: bool) -> np.ndarray:
    """Complete a flow. Each node ships what it must, as far as its range, a shortage and its capacity allow."""
    layout, problem = expansion.layout, expansion.subject
    flow = _part(expansion, claim, name, layout.arcs)
    has_stock = layout.owners["stock"].size or getattr(claim, stock_name) is not None
    by_node = (*flow.shape[:-1], layout.nodes)
    stock = _part(expansion, claim, stock_name, layout.nodes) if has_stock else np.zeros(by_node, flow.dtype)
    if np.delete(stock, layout.owners["stock"], axis=-1).any():
        raise Flaw("a node that has no storage holds stock")
    tail, head = (np.broadcast_to(ids, layout.arcs).astype(int) for ids in (problem.tail, problem.head))
    delivered = flow * layout.data("gain")
    sent, arrived = np.zeros(by_node, flow.dtype), np.zeros(by_node, delivered.dtype)
    starts: Any = ..., tail
    ends: Any = ..., layout.arrival[0], head
    np.add.at(sent, starts, flow)
    np.add.at(arrived, ends, delivered)
    carried = np.roll(stock * layout.of_periods("retention"), 1, axis=-2)
    if not layout.periods.cyclic:
        carried[..., 0, :] = 0
    more = sent - arrived + stock - carried - (0 if is_direction else layout.base + layout.opening)
    if claim.supply is not None and not is_direction:
        more = _part(expansion, claim, "supply", layout.nodes) - layout.base
    parts = {"ways": arrived if is_direction else _within_capacity(expansion, arrived), "stock": stock}
    for group, wanted in (("made", more), ("taken", -more), ("short", more)):
        most = np.where(layout.most[group] == np.inf, np.inf, 0) if is_direction else layout.most[group]
        parts[group] = np.clip(wanted, 0, most).astype(more.dtype if np.all(most == np.floor(most)) else float)
    added = [layout.flat(parts[group], layout.owners[group]) for group in expansion.places if group != "own"]
    return np.concatenate([layout.flat(flow), *added], axis=-1) * expansion.weight


def _within_capacity(expansion: Any, arrived: np.ndarray) -> np.ndarray:
    """Cut what arrives down to each node's capacity. Any excess then shows as an imbalance, which has a tolerance."""
    limit = expansion.layout.data("node_capacity")
    if expansion.subject.LAYER != ("commodity",):
        return arrived if (arrived <= limit).all() else np.minimum(arrived, limit)
    total = (arrived * np.reshape(expansion.weight, (-1, 1, 1))).sum(axis=0)
    return np.where(total > limit, arrived * (limit / total), arrived)


def _all_prices(expansion: Any, claim: Outcome, name: str) -> np.ndarray:
    """Complete the prices or the ray, with those of the ways in and of the outside."""
    layout = expansion.layout
    own = _part(expansion, claim, name, layout.nodes)
    arrival = own if claim.arrival_prices is None else _part(expansion, claim, "arrival_prices", layout.nodes)
    outside = np.zeros((*layout.layers, expansion.lowered.num_nodes - layout.outside), own.dtype)
    parts = layout.flat(own, np.arange(layout.nodes)), layout.flat(arrival, layout.owners["ways"]), outside
    prices = np.concatenate(parts, axis=-1)
    return prices if type(expansion.weight) is int else prices / expansion.weight


def _all_tolls(expansion: Any, claim: Outcome) -> dict[str, Any]:
    """Complete the prices of the limits that products share."""
    layout = expansion.layout
    added = np.zeros(expansion.lowered.num_arcs)
    for name, group in (("storage_prices", "stock"), ("capacity_prices", "ways")):
        if getattr(claim, name) is not None:
            given = _part(expansion, claim, name, layout.nodes, is_shared=True)
            added[expansion.places[group]] = layout.flat(given, layout.owners[group])
    found = {}
    for name in ("arc_prices", "marginal_costs"):
        if getattr(claim, name) is not None:
            found[name] = added.copy()
            found[name][expansion.places["own"]] = _part(expansion, claim, name, layout.arcs, is_shared=True).reshape(
                -1
            )
    if "marginal_costs" in found and type(expansion.weight) is not int:
        found["marginal_costs"][expansion.places["own"]] -= layout.own_cost(expansion.subject.cost)
    return found
