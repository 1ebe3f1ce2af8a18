"""TNTP road networks: a whole city's trips at equilibrium, or one origin's, with the Bureau of Public Roads delays.

A link takes  time*(1 + b*(x/capacity)**power).  At equilibrium the sum of the integrals of those is least.
"""

import io
import numbers
import os
import re
from collections.abc import Iterator
from typing import Any, NoReturn

import numpy as np

from simdflow.costs import Power
from simdflow.errors import InputError
from simdflow.formats.files import name_of, whole_text
from simdflow.formats.networks import located
from simdflow.formats.numbers import number, read_numbers
from simdflow.formats.sheet import Sheet, quoted
from simdflow.problems import Equilibrium, MinCostFlow
from simdflow.problems.inputs import require, require_count
from simdflow.size import too_large

FIELDS = ["init_node", "term_node", "capacity", "length", "free_flow_time", "b", "power"]
TOLL = 8  # its place in a link's line
BETWEEN_TRIPS = re.compile(r";|(?<=[^\s:])\s+(?=[^\s:;]+\s*:)")  # some files part them only by spaces
TAG = re.compile(r"<([^>]*)>\s*(.*)")


class _File:
    def __init__(self, source: Any) -> None:
        self.name, self.tags = name_of(source), {}
        self.lines: list[tuple[int, str]] = []
        for line, raw in enumerate(io.StringIO(whole_text(source), newline=None), 1):
            text = raw.partition("~")[0].strip()
            if tag := TAG.match(text):
                self.tags[" ".join(tag[1].upper().split())] = tag[2]
            elif text:
                self.lines.append((line, text))

    def count(self, tag: str, default: int | None = None) -> int:
        text = self.tags.get(tag, str(default))
        if not re.fullmatch("[0-9]{1,18}", text):
            raise InputError(f"{self.name}: expected <{tag}> and a whole number above <END OF METADATA>")
        return int(text)

    def error(self, line: int, cause: str) -> InputError:
        return InputError(f"{self.name}, line {line}: {cause}")


def read_network(source: Any, trips: Any, origin: Any, factors: dict[str, Any]) -> MinCostFlow | Equilibrium:
    file = _File(source)
    nodes, count = file.count("NUMBER OF NODES"), file.count("NUMBER OF LINKS")
    if cause := too_large(nodes, count):
        raise InputError(f"{file.name}: the header's {cause}")
    links = Sheet.of_rows(file.name, _links(file), header=FIELDS)
    if len(links) != count or not count:
        raise InputError(f"{file.name}: the header promises {count:,} links, and there are {len(links):,}")
    columns = [column.values for column in read_numbers(links, list(range(len(FIELDS))), ".")]
    tail, head, capacity, length, time, b, power = columns
    for name, values in zip(FIELDS, columns, strict=True):
        is_id = name.endswith("node")
        for row in np.flatnonzero(
            ~((values >= 1) & (values < 2**53) & (values == values.round()) if is_id else values >= 0)
        )[:1]:
            raise links.error(
                row, f"{name} {values[row]:g} is " + ("no whole number from 1 up" if is_id else "negative")
            )
    # Some networks number their nodes with gaps.
    ids = np.arange(1, nodes + 1) if max(tail.max(), head.max()) <= nodes else np.union1d(tail, head).astype(np.int64)
    if ids.size > nodes:
        raise InputError(f"{file.name}: the header promises {nodes:,} nodes, and the links name {ids.size:,}")
    for name, values in zip(FIELDS[4:], columns[4:], strict=True):
        for row in np.flatnonzero(values == np.inf)[:1]:
            raise links.error(row, f"{name} is infinite; to close a link, leave it out")
    with np.errstate(all="ignore"):
        weight = np.where((time == 0) | (b == 0), 0, time * 1.0 * b / ((power + 1.0) * (capacity * 1.0) ** power))
    for row in np.flatnonzero(~(weight < np.inf))[:1]:
        raise links.error(row, f"with capacity {capacity[row]:g} the delay is infinite")

    trips = _File(beside(source, "trips") or _no_trips(source) if trips is None else trips)
    by_origin, fixed = _trips(trips, ids), _surcharges(file, length, factors)
    tail, head, through = (np.searchsorted(ids, one) for one in (tail, head, file.count("FIRST THRU NODE", 1)))
    if origin is None and len(by_origin) != 1:
        delay: Any = {"b": b, "power": power, "fixed_time": fixed, "first_through": int(through), "labels": ids}
        try:
            return Equilibrium(tail, head, time, capacity, _matrix(by_origin, ids), **delay)
        except InputError as error:
            raise located(error, {"link": links}) from None
    origin, supply = _supplies(trips, by_origin, origin, ids)
    upper = np.where(_is_shut(tail, head, ids.size, origin, through), 0, np.inf)
    cost = Power(time + fixed, weight, power + 1.0)
    try:
        return MinCostFlow(tail, head, cost, supply, upper=upper, labels=ids)
    except InputError as error:
        raise located(error, {"arc": links}) from None


def _surcharges(file: _File, length: np.ndarray, given: dict[str, Any]) -> np.ndarray:
    """By link: its length and its toll, weighed as the caller says, or else as the file's own tags do."""
    factors: list[Any] = []
    for name in ("distance", "toll"):
        factor = number(file.tags.get(f"{name.upper()} FACTOR", "0"), ".") if given[name] is None else given[name]
        if factor is None:
            raise InputError(f"{file.name}: expected a number after <DISTANCE FACTOR> and <TOLL FACTOR>")
        require(
            isinstance(factor, numbers.Real) and abs(float(factor)) < np.inf, f"--{name}-factor", factor, "a number"
        )
        factors.append(factor)
    tolls = np.zeros(length.size)
    for k, (line, text) in enumerate(file.lines if factors[1] else ()):
        if (toll := number("".join(text.removesuffix(";").split()[TOLL : TOLL + 1]), ".")) is None:
            raise file.error(line, f"with a toll factor, field {TOLL + 1} must be the toll")
        tolls[k] = toll
    return factors[0] * length + factors[1] * tolls


def _is_shut(tail: np.ndarray, head: np.ndarray, nodes: int, origin: Any, first_through: Any) -> np.ndarray:
    """Marks the links that are shut: no trip crosses a zone, comes home, or turns round in a dead end.

    Where links take no time, an optimum might.
    """
    least, most = np.full(nodes, nodes), np.full(nodes, -1)
    np.minimum.at(least, head, tail)
    np.maximum.at(most, head, tail)
    is_turn = (least[tail] == head) & (most[tail] == head)
    return (head == origin) | ((tail != origin) & ((tail < first_through) | is_turn))


def _links(file: _File) -> Iterator[tuple[int, list[str]]]:
    for line, text in file.lines:
        if len(fields := text.removesuffix(";").split()) < len(FIELDS) or ";" in text[:-1]:
            raise file.error(line, f"expected one link, '{' '.join(FIELDS)} ... ;', not {quoted(text)}")
        yield line, fields[: len(FIELDS)]


def beside(source: Any, part: str) -> str | None:
    """The file of a network's trips or nodes, by its usual name."""
    folder, name = os.path.split(name_of(source))
    stem = os.path.join(folder, name.removesuffix(".gz").replace("_net", f"_{part}"))
    return next(filter(os.path.isfile, (stem, f"{stem}.gz")), None) if "_net" in name else None


def _no_trips(source: Any) -> NoReturn:
    raise InputError(f"{name_of(source)}: a TNTP network needs its trips file; name it with --trips")


def _trips(file: _File, ids: np.ndarray) -> dict[int, dict[int, float]]:
    """By origin and destination."""
    by_origin: dict[int, dict[int, float]] = {}
    trips, places = None, {name: k for k, name in enumerate(ids.tolist())}

    def zone(line: int, text: str) -> int:
        if not (re.fullmatch("[0-9]{1,18}", text) and int(text) in places):
            raise file.error(line, f"zone {quoted(text)} is not a node of the network")
        return int(text)

    for line, text in file.lines:
        if text[:6].lower() == "origin":
            trips = by_origin.setdefault(zone(line, text[6:].strip()), {})
            continue
        for entry in filter(str.strip, BETWEEN_TRIPS.split(text)):
            end, _, amount = map(str.strip, entry.partition(":"))
            if trips is None or (value := number(amount, ".")) is None or not 0 <= value < 1e300:
                raise file.error(line, f"expected 'Origin ZONE' and then 'ZONE : TRIPS;', not {quoted(entry.strip())}")
            if (zone_id := zone(line, end)) in trips:
                raise file.error(line, f"this origin has trips to zone {zone_id} already")
            trips[zone_id] = value
    total, promised = sum(sum(one.values()) for one in by_origin.values()), file.tags.get("TOTAL OD FLOW", "")
    if (expected := number(promised, ".")) is not None and total < 0.999 * expected - 1:
        raise InputError(f"{file.name}: the file is truncated: it promises {expected:g} trips, and has {total:g}")
    if not by_origin:
        raise InputError(f"{file.name}: it has no 'Origin' line")
    return by_origin


def _matrix(by_origin: dict[int, dict[int, float]], ids: np.ndarray) -> Any:
    from scipy.sparse import coo_array

    origins = np.searchsorted(ids, list(by_origin))
    ends = np.searchsorted(ids, [zone for trips in by_origin.values() for zone in trips])
    amounts = np.array([amount for trips in by_origin.values() for amount in trips.values()], float)
    zones = max(origins.max(), ends.max(initial=0)) + 1
    return coo_array((amounts, (np.repeat(origins, list(map(len, by_origin.values()))), ends)), (zones, zones))


def _supplies(
    file: _File, by_origin: dict[int, dict[int, float]], origin: Any, ids: np.ndarray
) -> tuple[int, np.ndarray]:
    """The origin's place, and what each node ships. Trips within its own zone use no link."""
    origin = next(iter(by_origin)) if origin is None else require_count("origin", origin, 1)
    if origin not in by_origin:
        raise InputError(f"{file.name}: there is no origin {origin}; pick another with --origin")
    supply = np.zeros(ids.size)
    supply[np.searchsorted(ids, list(by_origin[origin]))] -= list(by_origin[origin].values())
    supply[place := int(np.searchsorted(ids, origin))] = 0
    supply[place] = 0 - supply.sum()
    return place, supply
