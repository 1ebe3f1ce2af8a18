"""What is particular to the General Modeling Network Specification: lanes, uses, speeds, and zones."""

import os
import re
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from simdflow.errors import InputError
from simdflow.formats import delimited, headers
from simdflow.formats.names import as_text
from simdflow.formats.reading import Reading
from simdflow.formats.sheet import Sheet, listed, quoted

# The keys of the columns that describe a link, and that do not change its time.
HARMLESS = ("dirflag", "length", "grade", "freespeed", "rowwidth", "linktype", "facilitytype", "name")
NO_CARS = {"walk", "bike", "ped", "pedestrian", "bicycle", "rail", "transit", "bus"}
METRES = {"mile": 1609.344, "mi": 1609.344, "mph": 1609.344, "km": 1000, "kilometer": 1000, "kph": 1000, "km/h": 1000}
METRES |= {"kmph": 1000, "meter": 1, "metre": 1, "m": 1, "foot": 0.3048, "feet": 0.3048, "ft": 0.3048}


class Zones(NamedTuple):
    """By zone, the nodes at which its trips start and end; and those of them that no trip may pass through."""

    nodes: dict[Any, list[Any]]
    centroids: set[Any]


def column(sheet: Sheet, key: str, reading: Reading) -> int | None:
    header = sheet.header or []
    ignored = headers.ignored(header, reading.columns)
    return next((k for k, title in enumerate(header) if headers.key_of(title) == key and k not in ignored), None)


def is_link_table(links: Sheet) -> bool:
    return "fromnodeid" in map(headers.key_of, links.header or [])


def with_blanks(sheet: Sheet) -> Sheet:
    """The specification writes a missing value as NaN."""
    columns = [cells if isinstance(cells, np.ndarray) else listed(cells) for cells in sheet.columns]
    columns = [
        ["" if cell == "NaN" else cell for cell in cells] if isinstance(cells, list) and "NaN" in cells else cells
        for cells in columns
    ]
    return replace(sheet, columns=list(columns))


def lanes_of(links: Sheet, places: dict[str, int], role: str, reading: Reading) -> np.ndarray:
    """By link, the number that its capacity is multiplied by, unless the caller has picked that column."""
    place = column(links, "lanes", reading)
    if not is_link_table(links) or place is None or role in reading.columns or role not in places:
        return np.ones(len(links), np.int64)
    places["lanes"] = place
    return reading.numbers(links, places, ["lanes"])["lanes"].filled(1)


def is_shut_to_cars(links: Sheet, places: dict[str, int], reading: Reading) -> np.ndarray:
    if not is_link_table(links) or (place := column(links, "alloweduses", reading)) is None:
        return np.zeros(len(links), bool)
    places["allowed_uses"] = place
    uses = (set(re.findall(r"\w+", str(cell).lower())) for cell in listed(links.columns[place]))
    return np.array([bool(own) and own <= NO_CARS for own in uses], bool)


def can_time(links: Sheet, reading: Reading) -> bool:
    """Whether the links' times follow from their lengths and speeds."""
    return is_link_table(links) and None not in (column(links, key, reading) for key in ("length", "freespeed"))


def minutes(links: Sheet, places: dict[str, int], reading: Reading, config: Sheet | None) -> np.ndarray:
    """Each link's length over its speed. The two have one unit of length, unless `config` says otherwise."""
    places |= {"length": column(links, "length", reading) or 0, "free_speed": column(links, "freespeed", reading) or 0}
    length, speed = reading.numbers(links, places, ("length", "free_speed")).values()
    for row in np.flatnonzero(length.is_blank | ~(speed.values > 0))[:1]:
        raise links.error(row, "with no column of free times, a link needs a length and a free_speed over 0")
    ratio = 1.0
    if config is not None and len(config) > 1:
        stated = dict(zip(map(headers.key_of, config.row(0)), config.row(1), strict=True))
        names = [str(stated.get(key, "")).lower().removesuffix("s") for key in ("longlength", "speed")]
        for name in (name for name in names if all(names) and name not in METRES):
            raise InputError(f"{config.name}: the unit {quoted(name)} is not known; give the links a column free_time")
        ratio = METRES[names[0]] / METRES[names[1]] if all(names) else 1.0
    reading.account.read.append(f"{links.name}: each free time as {60 * ratio:g} times length over free_speed")
    return 60 * ratio * length.values / speed.values


def beside(links: Sheet, name: str) -> Sheet | None:
    """Another of a network's files, by its usual name, in the folder of its links."""
    path = os.path.join(os.path.dirname(links.name), name)
    is_there = is_link_table(links) and os.path.isfile(links.name) and os.path.isfile(path)
    return delimited.read_sheet(path) if is_there else None


def is_node_table(sheet: Sheet) -> bool:
    titles = sheet.header if sheet.header is not None else sheet.row(0) if len(sheet) else []
    return {"nodeid", "zoneid"} <= set(map(headers.key_of, titles))


def zones_of(nodes: Sheet, reading: Reading) -> Zones:
    """A zone's trips use its centroids if it has any, and otherwise all its nodes."""
    nodes = with_blanks(nodes if nodes.header is not None else nodes.under(0))
    keys = list(map(headers.key_of, nodes.header or []))
    names, zones = (listed(nodes.columns[keys.index(key)]) for key in ("nodeid", "zoneid"))
    kinds = listed(nodes.columns[keys.index("nodetype")]) if "nodetype" in keys else [""] * len(nodes)
    members: dict[Any, list[Any]] = {}
    for name, zone in zip(names, zones, strict=True):
        if zone != "":
            members.setdefault(as_text(zone).removesuffix(".0"), []).append(reading.name_of(name))
    centroids = {
        reading.name_of(name) for name, kind in zip(names, kinds, strict=True) if str(kind).lower() == "centroid"
    }
    reading.account.read.append(f"{nodes.name}: the nodes of {len(members):,} zones")
    return Zones({zone: [one for one in own if one in centroids] or own for zone, own in members.items()}, centroids)
