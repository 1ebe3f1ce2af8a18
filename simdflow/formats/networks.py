"""A min-cost flow problem from a table of arcs and a table of nodes."""

import re
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from simdflow.errors import InputError
from simdflow.formats import headers
from simdflow.formats.headers import ARC_ROLES, NODE_ROLES
from simdflow.formats.numbers import Numbers, read_numbers
from simdflow.formats.sheet import Sheet, as_labels, as_text, distinct, quoted
from simdflow.problems import Between, MinCostFlow
from simdflow.problems.size import too_large
from simdflow.proof.explain import some

BLANKS = {"lower": 0, "upper": np.inf, "quadratic": 0, "gain": 1}
AMOUNTS = ("supply", "demand", "min_supply", "max_supply")


@dataclass(frozen=True)
class Reading:
    """What the caller has settled."""

    columns: dict[str, str | None] = field(default_factory=dict)
    decimal: str | None = None
    no_bound: Any = None
    name_of: Callable[[Any], Any] = as_text


def network_of(arcs: Sheet, nodes: Sheet | None, reading: Reading) -> MinCostFlow:
    """The nodes come in the order of their table, and then as the arcs first name them."""
    arcs = headers.with_header(arcs, ARC_ROLES, reading.columns)
    places = headers.assigned(arcs, ARC_ROLES, reading.columns, "tail", "head", "cost")
    if not len(arcs):
        raise InputError(f"{arcs.name}: there is a header, but no arc")
    data = _arc_data(arcs, places, reading)
    ids: dict[Any, int] = {}
    sides = [np.zeros(0, np.int64)]
    if nodes is not None:
        nodes = headers.with_header(nodes, NODE_ROLES, reading.columns)
        sides = _supplies(nodes, reading, ids)
    listed = len(ids)
    tail, head = (named(arcs, places[role], reading.name_of, ids) for role in ("tail", "head"))
    if cause := too_large(len(ids), len(arcs)):
        raise InputError(f"{arcs.name}: its {cause}")
    labels, sides = as_labels(ids), [np.pad(side, (0, len(ids) - listed)) for side in sides]
    if nodes is not None:
        _refuse_strangers(arcs, nodes, labels, np.clip(0, sides[0], sides[-1]) != 0, tail, head)
    headers.warn_of_unused(arcs, places, reading.columns)
    try:
        return MinCostFlow(tail, head, supply=Between(*sides) if sides[1:] else sides[0], labels=labels, **data)
    except InputError as error:
        raise located(error, {"arc": arcs, "node": nodes}) from None


def located(error: InputError, sheets: dict[str, Any]) -> InputError:
    """With the file's line in place of an arc's or a node's number."""
    found = re.fullmatch(r"(.*) \((arc|node) (\d+)\)", str(error))
    return sheets[found[2]].error(int(found[3]), found[1]) if found else error


def named(sheet: Sheet, place: int, name_of: Callable[[Any], Any], ids: dict[Any, int]) -> np.ndarray:
    """Each row's id. New names join `ids`."""
    codes, names = distinct(sheet.columns[place])
    if "" in names:
        raise sheet.error(int((codes == names.index("")).argmax()), f"{sheet.title(place)} has no name")
    return np.array([ids.setdefault(name, len(ids)) for name in map(name_of, names)], np.int32)[codes]


def refuse_repeats(sheet: Sheet, ids: np.ndarray, names: Any) -> None:
    """`ids` are from `named`, and count from 0."""
    for row in np.flatnonzero(ids != np.arange(ids.size))[:1]:
        first = f"{sheet.unit} {sheet.lines[ids[row]]}"
        raise sheet.error(row, f"{quoted(list(names)[ids[row]])} is there already, on {first}")


def _numbers(sheet: Sheet, places: dict[str, int], roles: Any, reading: Reading) -> dict[str, Numbers]:
    roles = [role for role in roles if role in places]
    return dict(zip(roles, read_numbers(sheet, [places[role] for role in roles], reading.decimal), strict=True))


def _arc_data(arcs: Sheet, places: dict[str, int], reading: Reading) -> dict[str, np.ndarray]:
    found = _numbers(arcs, places, ("cost", *BLANKS), reading)
    for row in np.flatnonzero(found["cost"].is_blank)[:1]:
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
    return {role: column.filled(BLANKS.get(role, 0)) for role, column in found.items()}


def _supplies(nodes: Sheet, reading: Reading, ids: dict[Any, int]) -> list[np.ndarray]:
    """One array, or the two ends of a range."""
    places = headers.assigned(nodes, NODE_ROLES, reading.columns)
    if "node" not in places:
        places["node"] = _only_column_of_names(nodes, places, reading)
    if not places.keys() & set(AMOUNTS):
        numeric = headers.numeric_columns(nodes, places.values())
        name = (nodes.header or [])[numeric[0]] if len(numeric) == 1 else "NAME"
        cause = f"the sign of {headers.titles(nodes, numeric)} is ambiguous" if numeric else "no column holds supplies"
        advice = f"--columns supply={name} if a positive amount is shipped, or --columns demand={name} if it is taken"
        raise InputError(f"{nodes.name}: {cause}: give {advice}")
    refuse_repeats(nodes, named(nodes, places["node"], reading.name_of, ids), ids)
    found = _numbers(nodes, places, AMOUNTS, reading)
    headers.warn_of_unused(nodes, places, reading.columns)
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
    text = [k for k in free if (nodes.header or [])[k] != "" and k not in headers.numeric_columns(nodes, ())]
    if len(text) == 1 or (not text and free[:1] == [0] and (nodes.header or [])[0] == ""):
        return text[0] if text else 0
    return headers.assigned(nodes, NODE_ROLES, reading.columns, "node")["node"]


def _refuse_strangers(arcs: Sheet, nodes: Sheet, labels: np.ndarray, must_ship: np.ndarray, *ends: np.ndarray) -> None:
    is_joined = np.zeros(labels.size, bool)
    for ids in ends:
        is_joined[ids] = True
    if (strangers := np.flatnonzero(must_ship & ~is_joined)).size:
        cause = f"no arc in {arcs.name} touches {some(labels[strangers], quoted)}"
        if labels.size > len(nodes):
            cause += f"; the arcs name {some(labels[len(nodes) :], quoted)}, which this table does not"
        raise nodes.error(strangers[0], cause)
