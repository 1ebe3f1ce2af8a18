"""A min-cost flow problem from a table of arcs and a table of nodes."""

import contextlib
import re
import warnings
from dataclasses import replace
from typing import Any

import numpy as np

from simdflow.errors import InputError
from simdflow.formats import gmns, headers, units, unused, ways
from simdflow.formats.headers import ARC_ROLES, NODE_ROLES, NODE_TERMS
from simdflow.formats.names import as_text, numbered, refuse_repeats
from simdflow.formats.numbers import Numbers
from simdflow.formats.reading import Reading
from simdflow.formats.sheet import Sheet, as_objects, quoted
from simdflow.formats.sheet import listed as cells_of
from simdflow.problems import Between, MaxFlow, MinCostFlow
from simdflow.proof.explain import some
from simdflow.records import assign
from simdflow.size import too_large

BLANKS = {"lower": 0, "upper": np.inf, "quadratic": 0, "gain": 1, "commodity_upper": np.inf}
TERM_BLANKS = {"node_capacity": np.inf, "node_cost": 0, "shortage_cost": np.inf, "supply_cost": 0}
PLACES = {"x": "xcoord lon lng long longitude easting", "y": "ycoord lat latitude northing"}
PLANTS = ("plant", "factory", "supplier", "producer", "generator", "mine")
AS_PLANT = {"node_capacity": "max_supply", "node_cost": "supply_cost"}
AMOUNTS = ("supply", "demand", "min_supply", "max_supply")


def network_of(arcs: Sheet, node_sheets: list[Sheet], reading: Reading) -> MinCostFlow:
    """The nodes come in the order of their tables, and then as the arcs first name them."""
    unused.require_roles(reading, ARC_ROLES | NODE_ROLES | NODE_TERMS, "a flow of one commodity")
    arcs, places = arc_table(arcs, reading)
    tables = [node_table(sheet, reading, len(node_sheets) > 1, NODE_ROLES | NODE_TERMS) for sheet in node_sheets]
    tables = [(_without_total(sheet, own["node"], arcs, places), own) for sheet, own in tables]
    columns = [(sheet, own["node"]) for sheet, own in tables] + [(arcs, places["tail"]), (arcs, places["head"])]
    data = arc_data(arcs, places, reading)
    (*listed, tail, head), labels = numbered(columns, reading.name_of)
    if cause := too_large(labels.size, len(arcs)):
        raise InputError(f"{arcs.name}: its {cause}")
    sides = _all_supplies(tables, listed, labels, reading)
    compare_names(
        arcs, [sheet for sheet, _ in tables], listed, labels, np.clip(0, sides[0], sides[-1]) != 0, tail, head
    )
    unused.account_for_columns(arcs, places, reading, ARC_ROLES)
    units.require_agreement([(arcs, places), *tables])
    own = _own_columns(arcs, places, data | {"tail": labels[tail], "head": labels[head]})
    data |= _node_terms(tables, listed, labels, head, sides[-1] > 0, reading)
    if (price := data.pop("supply_cost", None)) is not None:  # a node supplies what leaves it, less what arrives
        data["cost"] = data["cost"] + price[tail] - data.get("gain", 1) * price[head]
    given: dict[str, Any] = data | {"supply": Between(*sides) if sides[1:] else sides[0], "labels": labels}
    try:
        problem = MinCostFlow(tail, head, **given)
    except InputError as error:
        raise located(error, {"arc": arcs} | ({"node": tables[0][0]} if len(tables) == 1 else {})) from None
    assign(problem, table_columns=tuple(own), positions=_positions(tables, listed, labels.size, reading))
    return problem


def max_flow_of(arcs: Sheet, reading: Reading, *terminals: list[str]) -> MaxFlow:
    """The max-flow problem on a table of arcs. Any costs in it are ignored."""
    arcs, places = arc_table(arcs, reading, "upper")
    (tail, head), labels = numbered([(arcs, places[end]) for end in ("tail", "head")])
    data, names = arc_data(arcs, {role: k for role, k in places.items() if role != "cost"}, reading), labels.tolist()
    for role in (role for role in data.keys() & {"lower", "gain"} if np.any(data[role] != BLANKS[role])):
        raise InputError(f"{arcs.name}: {arcs.title(places[role])} cannot be used in a max flow")
    for flag, given in zip(("source", "sink"), terminals, strict=True):
        for name in (name for name in given if as_text(name) not in names):
            raise InputError(f"--{flag}: no arc in {arcs.name} touches {quoted(name)}")
    unused.account_for_columns(arcs, places, reading, ARC_ROLES)
    source, sink = ([names.index(as_text(name)) for name in given] for given in terminals)
    try:
        problem = MaxFlow(tail, head, data["upper"], source, sink, labels=labels)
    except InputError as error:
        raise located(error, {"arc": arcs}) from None
    own = _own_columns(arcs, places, data | {"tail": labels[tail], "head": labels[head]})
    assign(problem, table_columns=tuple(own))
    return problem


def _own_columns(arcs: Sheet, places: dict[str, int], data: dict[str, np.ndarray]) -> list[tuple[Any, np.ndarray]]:
    """The input's columns, which the answer repeats.

    A column with a role holds what was read, and any other its cells.
    """
    numbers = {places[role]: values for role, values in data.items()}
    return [
        (title, numbers[k].copy() if k in numbers else as_objects(cells_of(cells)))
        for k, (title, cells) in enumerate(zip(arcs.header or [], arcs.columns, strict=True))
        if title != "" and not (title in ("tail", "head") and places[title] == k)
    ]


def _without_total(nodes: Sheet, place: int, arcs: Sheet, places: dict[str, int]) -> Sheet:
    """A last row named Total, unless an arc shows that it is a node."""
    name = nodes.row(len(nodes) - 1)[place] if len(nodes) else ""
    is_total = headers.key_of(name) in headers.TOTALS and not any(
        name in cells_of(arcs.columns[places[end]]) for end in ("tail", "head")
    )
    return nodes.rows(0, -1) if is_total else nodes


def _node_terms(
    tables: list[tuple[Sheet, dict[str, int]]],
    listed: list[np.ndarray],
    labels: np.ndarray,
    head: np.ndarray,
    may_supply: np.ndarray,
    reading: Reading,
) -> dict[str, np.ndarray]:
    terms: dict[str, np.ndarray] = {}
    for (sheet, places), ids in zip(tables, listed, strict=True):
        for role, column in reading.numbers(sheet, places, TERM_BLANKS).items():
            values, blank = column.filled(TERM_BLANKS[role]), TERM_BLANKS[role]
            is_set, known = values != blank, terms.get(role, np.full(labels.size, blank))
            if role in AS_PLANT:
                masks = is_set & ~np.isin(ids, head), is_set & may_supply[ids]
                refuse_at_plants(sheet, role, places[role], labels[ids], masks[0], masks[1], reading)
            for row in np.flatnonzero(is_set & ~may_supply[ids] & (role == "supply_cost"))[:1]:
                raise sheet.error(row, f"{sheet.title(places[role])} is for what a node supplies, and this one cannot")
            for row in np.flatnonzero(is_set & (known[ids] != blank))[:1]:
                raise sheet.error(row, f"{quoted(labels[ids[row]])} has a {role} in an earlier table")
            terms[role] = known.astype(np.result_type(known, values))
            terms[role][ids[is_set]] = values[is_set]
    return terms


def refuse_at_plants(
    sheet: Sheet, role: str, place: int, names: np.ndarray, is_alone: np.ndarray, supplies: np.ndarray, reading: Reading
) -> None:
    """A node's cost and capacity are for what arrives. At a plant, a plain title more often means what it makes.

    Of the rows that have a number there, the masks mark those that no arc enters, and those that may supply.
    """
    title, other = (sheet.header or [])[place], AS_PLANT[role]
    advice = f"if it is for what the node supplies, title it {other}, or give {headers.flag(other, title)}"
    for row in np.flatnonzero(is_alone)[:1]:
        cause = f"{sheet.title(place)} is for what arrives by arcs, and none enters {quoted(names[row])}"
        raise sheet.error(row, f"{cause}; {advice}")
    is_plain = role not in reading.columns and headers.key_of(title) in ("cost", "unitcost", "capacity", "cap", "limit")
    for row in np.flatnonzero(supplies & is_plain)[:1]:
        cause = f"{sheet.title(place)} is ambiguous at {quoted(names[row])}, which supplies"
        raise sheet.error(row, f"{cause}: {advice}; if for what arrives by arcs, give {headers.flag(role, title)}")


def _positions(
    tables: list[tuple[Sheet, dict[str, int]]], listed: list[np.ndarray], nodes: int, reading: Reading
) -> Any:
    """The nodes' places in a picture, if each has an x and a y. A flaw in those must not stop a solve."""
    points = np.full((nodes, 2), np.nan)
    for (sheet, _), ids in zip(tables, listed, strict=True):
        with contextlib.suppress(InputError):
            found = reading.numbers(sheet, headers.assigned(sheet, PLACES, {}, *PLACES), PLACES)
            points[ids] = np.stack([column.filled(np.nan) for column in found.values()], axis=1)
    return points if np.isfinite(points).all() else None


def arc_table(
    arcs: Sheet, reading: Reading, needed: str = "cost", roles: dict[str, str] = ARC_ROLES
) -> tuple[Sheet, dict[str, int]]:
    """Gives the open arcs under their header, and each role's column."""
    arcs = headers.with_header(arcs, roles, reading.columns)
    places = headers.assigned(arcs, roles, reading.columns, "tail", "head", needed)
    if not len(arcs):
        raise InputError(f"{arcs.name}: there is a header, but no arc")
    arcs = headers.without_trimmings(arcs, [places["tail"], places["head"]])
    arcs = ways.without(arcs, ways.closed_lines(arcs, places, reading), reading)
    ways.refuse_other_ways(arcs, places, reading)
    return arcs, places


def _all_supplies(
    tables: list[tuple[Sheet, dict[str, int]]], listed: list[np.ndarray], labels: np.ndarray, reading: Reading
) -> list[np.ndarray]:
    """By node: one array, or the two ends of a range. A supply may be in one table, and a demand in another."""
    ends, is_ranged, given = [np.zeros(labels.size, np.int64)] * 2, False, dict[str, np.ndarray]()
    for (sheet, places), ids in zip(tables, listed, strict=True):
        refuse_repeats(sheet, ids, labels)
        for role in places.keys() & set(AMOUNTS):
            for row in np.flatnonzero(np.isin(ids, given.get(role, [])))[:1]:
                raise sheet.error(row, f"{quoted(labels[ids[row]])} has a {role} in an earlier table")
            given[role] = np.r_[given.get(role, ids[:0]), ids]
        sides = supplies(sheet, places, reading, NODE_ROLES | NODE_TERMS)
        is_ranged |= len(sides) == 2
        for k, side in enumerate((sides[0], sides[-1])):
            ends[k] = ends[k].astype(np.result_type(ends[k] if ends[k].any() else side, side))
            ends[k][ids] += side
    return ends[: 1 + is_ranged]


def located(error: InputError, sheets: dict[str, Any]) -> InputError:
    """The error with the file's line in place of an arc's or a node's number."""
    found = re.fullmatch(r"(.*) \((arc|link|node) (\d+)\)", str(error))
    return sheets[found[2]].error(int(found[3]), found[1]) if found and found[2] in sheets else error


def arc_data(arcs: Sheet, places: dict[str, int], reading: Reading) -> dict[str, np.ndarray]:
    found = reading.numbers(arcs, places, ("cost", *BLANKS))
    for row in np.flatnonzero(found["cost"].is_blank if "cost" in found else [])[:1]:
        raise arcs.error(row, f"{arcs.title(places['cost'])} is blank, and an arc needs a cost")
    if reading.no_bound is None and "upper" in found:
        lower = found["lower"].values if "lower" in found else 0
        for row in np.flatnonzero((found["upper"].values == -1) & (lower >= -1))[:1]:
            advice = "give --no-bound -1 if it stands for no bound, or --no-bound none if it is a number"
            raise arcs.error(row, f"the bound -1 in {arcs.title(places['upper'])} is ambiguous: {advice}")
    for role in found.keys() & {"lower", "upper"}:
        values, is_blank, _ = found[role]
        if reading.no_bound not in (None, "none"):
            found[role] = Numbers(values, is_blank := is_blank | (values == reading.no_bound))
        if role == "upper" and is_blank.any() and values.dtype.kind == "i":
            for row in np.flatnonzero((abs(values) < 2**62) & (values.astype(float).astype(np.int64) != values))[:1]:
                raise arcs.error(row, f"the bound {values[row]} would be rounded, since others are infinite")
    if "gain" in found:
        found["gain"] = units.as_gains(arcs, places["gain"], found["gain"], reading)
    data = {role: column.filled(BLANKS.get(role, 0)) for role, column in found.items()}
    if ((lanes := gmns.lanes_of(arcs, places, "upper", reading)) != 1).any():
        data["upper"] = np.where(lanes == 0, 0, data["upper"]) * np.maximum(lanes, 1)
    return data


def node_table(
    nodes: Sheet, reading: Reading, has_others: bool, roles: dict[str, str] = NODE_ROLES, *required: str
) -> tuple[Sheet, dict[str, int]]:
    """Gives the table under its header, and each role's column.

    Of several tables, each need have only some of the chosen columns.
    """
    nodes = headers.with_header(nodes, roles, reading.columns)
    if has_others:
        found = headers.matches(nodes.header or [], roles, reading.columns)
        reading = replace(
            reading, columns={role: one for role, one in reading.columns.items() if role in found or role == "ignore"}
        )
    places = headers.assigned(nodes, roles, reading.columns, *required)
    if "node" not in places:
        places["node"] = _only_column_of_names(nodes, places, reading)
    nodes = headers.without_trimmings(nodes, [places["node"]])
    if headers.key_of((nodes.header or [])[places["node"]]) in PLANTS and not places.keys() & set(AMOUNTS):
        # A table of plants with no amounts says what each can make.
        places = {role if role in reading.columns else AS_PLANT.get(role, role): k for role, k in places.items()}
    ways.refuse_closed_nodes(nodes, places, reading)
    if not places.keys() & {*AMOUNTS, *([*NODE_TERMS, *headers.STOCK_ROLES] if has_others else ())}:
        numeric = headers.numeric_columns(nodes, places.values())
        name = (nodes.header or [])[numeric[0]] if len(numeric) == 1 else "NAME"
        cause = f"the sign of {headers.titles(nodes, numeric)} is ambiguous" if numeric else "no column holds supplies"
        supply, demand = (headers.flag(role, name) for role in ("supply", "demand"))
        advice = f"{supply} if a positive amount is shipped, or {demand} if it is taken"
        raise InputError(f"{nodes.name}: {cause}: give {advice}")
    return nodes, places


def supplies(nodes: Sheet, places: dict[str, int], reading: Reading, roles: dict[str, str]) -> list[np.ndarray]:
    """One array, or the two ends of a range."""
    found = reading.numbers(nodes, places, AMOUNTS)
    unused.account_for_columns(nodes, places, reading, roles)
    if {"supply", "demand"} <= found.keys():
        for row in np.flatnonzero(found["demand"].values < 0)[:1]:
            advice = "make demands positive, or put all in one column"
            raise nodes.error(row, f"a negative demand is ambiguous beside a column of supplies: {advice}")
    supply, demand, low, high = (found[role].values if role in found else 0 for role in AMOUNTS)
    fixed = np.zeros(len(nodes), np.int64) + supply - demand
    if not found.keys() & {"min_supply", "max_supply"}:
        return [fixed]
    no_low, no_high = (found[role].is_blank if role in found else np.True_ for role in AMOUNTS[2:])
    for row in np.flatnonzero((fixed != 0) & ~(no_low & no_high))[:1]:
        raise nodes.error(row, "a node has both a fixed amount and a range")
    for row in np.flatnonzero(no_high & ~no_low)[:1]:
        raise nodes.error(row, "a min_supply needs a max_supply, which may be inf")
    return [fixed + low, fixed + high]


def _only_column_of_names(nodes: Sheet, places: dict[str, int], reading: Reading) -> int:
    """Whatever its title. Beside another, an unnamed one is the index that pandas wrote."""
    free = [k for k in range(len(nodes.columns)) if k not in places.values()]
    numeric = set(headers.numeric_columns(nodes, ()))
    text = [k for k in free if (nodes.header or [])[k] != "" and k not in numeric]
    if len(text) == 1 or (not text and free[:1] == [0] and (nodes.header or [])[0] == ""):
        return text[0] if text else 0
    return headers.assigned(nodes, NODE_ROLES, reading.columns, "node")["node"]


def compare_names(
    arcs: Sheet,
    sheets: list[Sheet],
    listed: list[np.ndarray],
    labels: np.ndarray,
    must_ship: np.ndarray,
    *ends: np.ndarray,
) -> None:
    """A misspelt name shows as a node that must ship but has no arc, or as an unlisted one that flow cannot cross."""
    is_tail, is_head = (np.bincount(ids, minlength=labels.size) > 0 for ids in ends)
    count = max((int(ids.max(initial=-1)) + 1 for ids in listed), default=labels.size)
    for sheet, ids in zip(sheets, listed, strict=True):
        if (strangers := np.flatnonzero((must_ship & ~is_tail & ~is_head)[ids])).size:
            cause = f"no arc in {arcs.name} touches {some(labels[ids[strangers]], quoted)}"
            if labels.size > count:
                cause += f"; the arcs name {some(labels[count:], quoted)}, which this table does not"
            raise sheet.error(strangers[0], cause)
    if (dead_ends := labels[count:][~(is_tail & is_head)[count:]]).size:
        names = " or ".join(sheet.name for sheet in sheets)
        cause = f"no flow can cross {some(dead_ends, quoted)}, which {names} does not list"
        warnings.warn(f"{arcs.name}: {cause}; check the spelling", stacklevel=6)
