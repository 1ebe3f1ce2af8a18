"""Problems with several commodities, from tables: products that share arcs, and trips on roads."""

from typing import Any

import numpy as np

from simdflow.costs import Power
from simdflow.errors import InputError
from simdflow.formats import cells, headers, matrices, networks
from simdflow.formats.headers import ARC_ROLES, COMMODITY_ROLES, LINK_ROLES, NODE_ROLES, TRIP_ROLES
from simdflow.formats.names import numbered
from simdflow.formats.networks import Reading, located
from simdflow.formats.sheet import Sheet, distinct, quoted
from simdflow.problems import Equilibrium, MulticommodityFlow
from simdflow.problems.size import too_large

LINK_BLANKS = {"capacity": np.inf, "b": 0.15, "power": 4, "fixed_time": 0}


def _found(sheet: Sheet, roles: dict[str, str], reading: Reading) -> tuple[Sheet, dict[str, list[int]]]:
    sheet = headers.with_header(sheet, roles, reading.columns, is_strict=False)
    return sheet, headers.matches(sheet.header or [], roles, reading.columns)


def has_commodities(nodes: Sheet, reading: Reading) -> bool:
    """A column of products may also name the nodes themselves, or hold only one product."""
    nodes, found = _found(nodes, COMMODITY_ROLES, reading)
    titled = {k for k, title in enumerate(nodes.header or []) if title != ""}
    if "commodity" not in found or not (
        "node" in found or titled - {*headers.numeric_columns(nodes, ()), *found["commodity"]}
    ):
        return False
    return "commodity" in reading.columns or len(distinct(nodes.columns[found["commodity"][0]])[1]) > 1


def has_trips(arcs: Sheet, table: Sheet, reading: Reading) -> bool:
    """Whether the second table is a list of trips, or a matrix of them beside links with a free time."""
    if _found(table, NODE_ROLES, reading)[1].keys() >= {"node", "supply"}:
        return False
    is_matrix = not _found(table, NODE_ROLES, reading)[1].keys() & set(networks.AMOUNTS)
    return _is_list(table, reading) or (is_matrix and "free_time" in _found(arcs, LINK_ROLES, reading)[1])


def _is_list(table: Sheet, reading: Reading) -> bool:
    return _found(table, TRIP_ROLES, reading)[1].keys() >= {"origin", "destination"}


def products_of(arcs: Sheet, node_sheets: list[Sheet], reading: Reading) -> MulticommodityFlow:
    """Each line of a table of nodes is one commodity at one node. A supply and a demand there may be in two tables."""
    arcs, places = networks.arc_table(arcs, reading)
    tables = [
        networks.node_table(sheet, reading, len(node_sheets) > 1, COMMODITY_ROLES, "commodity") for sheet in node_sheets
    ]
    columns = [(sheet, own["node"]) for sheet, own in tables] + [(arcs, places["tail"]), (arcs, places["head"])]
    (*listed, tail, head), labels = numbered(columns, reading.name_of)
    kinds, names = numbered([(sheet, own["commodity"]) for sheet, own in tables], reading.name_of)
    if cause := too_large(names.size * labels.size, names.size * len(arcs)):
        raise InputError(f"{arcs.name}: with a copy for each of {names.size:,} commodities, its {cause}")
    data, supply = networks.arc_data(arcs, places, reading), np.zeros((names.size, labels.size))
    for role, plain in (("lower", 0), ("gain", 1)):
        if np.any(data.pop(role, plain) != plain):
            raise InputError(f"{arcs.name}: {arcs.title(places[role])} cannot be used with several commodities")
    for (sheet, own), ids, kind in zip(tables, listed, kinds, strict=True):
        amounts, *ranges = networks.supplies(sheet, own, reading)
        if ranges:
            raise InputError(f"{sheet.name}: a range of supplies cannot be used with several commodities")
        if (row := cells.first_repeat(kind, ids, supply.shape)) is not None:
            raise sheet.error(row, f"{quoted(names[kind[row]])} at {quoted(labels[ids[row]])} has a line already")
        supply[kind, ids] += amounts
    networks.compare_names(
        arcs, [sheet for sheet, _ in tables], listed, labels, abs(supply).sum(axis=0) > 0, tail, head
    )
    headers.account_for_unused(arcs, places, reading.columns, ARC_ROLES)
    cost = Power(data["cost"], data["quadratic"], 2) if "quadratic" in data else data["cost"]
    try:
        return MulticommodityFlow(
            tail, head, cost, supply, upper=data.get("upper", np.inf), labels=labels, commodity_labels=names
        )
    except InputError as error:
        raise located(error, {"arc": arcs}) from None


def roads_of(links: Sheet, table: Sheet, reading: Reading) -> Equilibrium:
    """The zones come first among the nodes, and trips may pass through them."""
    from scipy.sparse import coo_array

    links = headers.with_header(links, LINK_ROLES, reading.columns)
    places = headers.assigned(links, LINK_ROLES, reading.columns, "tail", "head", "free_time", "capacity")
    found = networks.numbers_in(links, places, ("free_time", *LINK_BLANKS), reading)
    for row in np.flatnonzero(found["free_time"].is_blank)[:1]:
        raise links.error(row, f"{links.title(places['free_time'])} is blank, and a link needs a time")
    headers.account_for_unused(links, places, reading.columns, LINK_ROLES)
    ends, nodes = numbered([(links, places[end]) for end in ("tail", "head")], reading.name_of)
    zones, origin, destination, amounts = (_listed if _is_list(table, reading) else _matrix)(table, reading)
    known = {name: k for k, name in enumerate(nodes.tolist())}
    for name in (name for name in zones if name not in known):
        raise InputError(f"{table.name}: no link in {links.name} touches the zone {quoted(name)}")
    first = np.array([known[name] for name in zones], np.int64)
    order = np.r_[first, np.setdiff1d(np.arange(nodes.size), first)]
    trips = coo_array((amounts, (origin, destination)), (len(zones), len(zones)))
    tail, head = np.argsort(order)[ends]
    data: Any = {role: column.filled(LINK_BLANKS.get(role, 0)) for role, column in found.items()}
    try:
        return Equilibrium(tail, head, **data, trips=trips, labels=nodes[order])
    except InputError as error:
        raise (
            InputError(f"{table.name}: {error}") if str(error).startswith("trips") else located(error, {"link": links})
        ) from None


def _listed(table: Sheet, reading: Reading) -> tuple[Any, ...]:
    table = headers.with_header(table, TRIP_ROLES, reading.columns)
    places = headers.assigned(table, TRIP_ROLES, reading.columns, *TRIP_ROLES)
    headers.account_for_unused(table, places, reading.columns, TRIP_ROLES)
    (origin, destination), zones = numbered(
        [(table, places[end]) for end in ("origin", "destination")], reading.name_of
    )
    if (row := cells.first_repeat(origin, destination, (zones.size, zones.size))) is not None:
        raise table.error(
            row, f"{quoted(zones[origin[row]])} and {quoted(zones[destination[row]])} have a line already"
        )
    return (
        zones.tolist(),
        origin,
        destination,
        networks.numbers_in(table, places, ["trips"], reading)["trips"].filled(0),
    )


def _matrix(table: Sheet, reading: Reading) -> tuple[Any, ...]:
    matrix = matrices.matrix_of(table, "both", reading.decimal)
    codes, zones = distinct([reading.name_of(name) for side in matrix.labels for name in side])
    rows, columns = np.nonzero(values := matrix.filled(0))
    return zones, codes[rows], codes[len(values) + columns], values[rows, columns]
