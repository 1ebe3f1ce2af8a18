"""A multicommodity flow from a table of arcs and tables of each product's amounts."""

from typing import Any

import numpy as np

from simdflow.costs import Power
from simdflow.errors import InputError
from simdflow.formats import cells, headers, networks, units, unused
from simdflow.formats.headers import COMMODITY_ROLES, PRODUCT_ARC_ROLES
from simdflow.formats.names import numbered
from simdflow.formats.networks import located
from simdflow.formats.reading import Reading
from simdflow.formats.sheet import Sheet, distinct, listed, quoted
from simdflow.problems import MulticommodityFlow
from simdflow.size import too_large

EVERY = -1  # the product of a line that names none


def has_commodities(nodes: Sheet, reading: Reading) -> bool:
    """A column of products may also name the nodes themselves, or hold only one product."""
    nodes, found = headers.roles_in(nodes, COMMODITY_ROLES, reading.columns)
    titled = {k for k, title in enumerate(nodes.header or []) if title != ""}
    if "commodity" not in found or not (
        "node" in found or titled - {*headers.numeric_columns(nodes, ()), *found["commodity"]}
    ):
        return False
    return "commodity" in reading.columns or len(distinct(nodes.columns[found["commodity"][0]])[1]) > 1


def products_of(arcs: Sheet, node_sheets: list[Sheet], reading: Reading) -> MulticommodityFlow:
    """Each line of a table of nodes is one commodity at one node. A supply and a demand there may be in two tables."""
    unused.require_roles(reading, PRODUCT_ARC_ROLES | COMMODITY_ROLES, "a flow of several commodities")
    # The chosen column of products need be only in the tables of nodes.
    has_products = "commodity" in headers.roles_in(arcs, PRODUCT_ARC_ROLES, reading.columns)[1]
    roles = {role: words for role, words in PRODUCT_ARC_ROLES.items() if has_products or role != "commodity"}
    arcs, places = networks.arc_table(arcs, reading, roles=roles)
    tables = [
        networks.node_table(sheet, reading, len(node_sheets) > 1, COMMODITY_ROLES, "commodity") for sheet in node_sheets
    ]
    columns = [(sheet, own["node"]) for sheet, own in tables] + [(arcs, places["tail"]), (arcs, places["head"])]
    (*ids, tail, head), labels = numbered(columns, reading.name_of)
    kinds, names = numbered([(sheet, own["commodity"]) for sheet, own in tables], reading.name_of)
    if cause := too_large(names.size * labels.size, names.size * len(arcs)):
        raise InputError(f"{arcs.name}: with a copy for each of {names.size:,} commodities, its {cause}")
    data, supply = networks.arc_data(arcs, places, reading), np.zeros((names.size, labels.size))
    for role, plain in (("lower", 0), ("gain", 1), *[("quadratic", 0)] * has_products):
        if np.any(data.pop(role, plain) != plain):
            raise InputError(f"{arcs.name}: {arcs.title(places[role])} cannot be used with several commodities")
    for (sheet, own), nodes, kind in zip(tables, ids, kinds, strict=True):
        amounts, *ranges = networks.supplies(sheet, own, reading, COMMODITY_ROLES)
        if ranges:
            raise InputError(f"{sheet.name}: a range of supplies cannot be used with several commodities")
        if (row := cells.first_repeat(kind, nodes, supply.shape)) is not None:
            raise sheet.error(row, f"{quoted(names[kind[row]])} at {quoted(labels[nodes[row]])} has a line already")
        supply[kind, nodes] += amounts
    networks.compare_names(arcs, [sheet for sheet, _ in tables], ids, labels, abs(supply).sum(axis=0) > 0, tail, head)
    unused.account_for_columns(arcs, places, reading, roles)
    units.require_agreement([(arcs, places), *tables])
    given: dict[str, Any] = data | {"tail": tail, "head": head}
    if has_products:
        given, arcs = _by_product(arcs, places, given, names, reading)
    elif "quadratic" in given:
        given["cost"] = Power(given["cost"], given.pop("quadratic"), 2)
    try:
        return MulticommodityFlow(**given, supply=supply, labels=labels, commodity_labels=names)
    except InputError as error:
        raise located(error, {"arc": arcs}) from None


def _by_product(
    arcs: Sheet, places: dict[str, int], lines: dict[str, Any], names: np.ndarray, reading: Reading
) -> tuple[dict[str, Any], Sheet]:
    """The arcs, if each line is one product's use of one, and the first line of each. No other product may use it."""
    product = _products_of_lines(arcs, places["commodity"], names, reading)
    # A product's second line between two nodes is a second arc.
    seen: dict[tuple[int, ...], int] = {}
    keys = []
    for tail, head, own in zip(lines["tail"].tolist(), lines["head"].tolist(), product.tolist(), strict=True):
        seen[tail, head, own] = seen.get((tail, head, own), 0) + 1
        keys.append((tail, head, own == EVERY, seen[tail, head, own]))
    arc = distinct(keys)[0]
    first = np.unique(arc, return_index=True)[1]
    own_limit, limit = (np.broadcast_to(lines.get(role, np.inf), arc.shape) for role in ("commodity_upper", "upper"))
    shared = np.full(first.size, np.inf)
    np.minimum.at(shared, arc, limit)
    if "upper" in places and not _is_shared(arcs, places, reading, arc, limit, shared):
        own_limit, shared = np.minimum(own_limit, limit), shared + np.inf
    cost, upper = np.zeros((2, names.size, first.size))
    for by_product, values in ((cost, lines["cost"]), (upper, own_limit)):
        by_product[product[product != EVERY], arc[product != EVERY]] = values[product != EVERY]
        by_product[:, arc[product == EVERY]] = values[product == EVERY]
    ends = {end: lines[end][first] for end in ("tail", "head")}
    return ends | {"cost": 0, "upper": shared, "commodity_cost": cost, "commodity_upper": upper}, arcs.taking(first)


def _products_of_lines(arcs: Sheet, place: int, names: np.ndarray, reading: Reading) -> np.ndarray:
    known = {name: k for k, name in enumerate(names.tolist())} | {"": EVERY}
    given = listed(arcs.columns[place])
    for row in (row for row, cell in enumerate(given) if reading.name_of(cell) not in known):
        raise arcs.error(row, f"no node has an amount of the product {quoted(given[row])}; check the spelling")
    return np.array([known[reading.name_of(cell)] for cell in given])


def _is_shared(
    arcs: Sheet, places: dict[str, int], reading: Reading, arc: np.ndarray, limit: np.ndarray, least: np.ndarray
) -> bool:
    """Whether a capacity is that of its arc, and not that of its line's product alone."""
    title, differs = (arcs.header or [])[places["upper"]], (limit < np.inf) & (limit != least[arc])
    is_stated = "upper" in reading.columns or "commodity_upper" in places
    if is_stated or headers.words_of(title) & {"shared", "total", "lane"}:
        for row in np.flatnonzero(differs)[:1]:
            raise arcs.error(row, f"{arcs.title(places['upper'])} is shared, and another line of this arc has less")
        return True
    if not differs.any() and ((np.bincount(arc) > 1) & (least < np.inf)).any():
        advice = f"give {headers.flag('upper', title)} if so, or else {headers.flag('commodity_upper', title)}"
        raise InputError(f"{arcs.name}: {arcs.title(places['upper'])} may be shared by an arc's products; {advice}")
    return False
