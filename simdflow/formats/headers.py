"""Finds a table's header, and which of its columns holds what."""

import re
import warnings
from collections.abc import Mapping
from typing import Any

from simdflow.errors import InputError
from simdflow.formats.numbers import is_number
from simdflow.formats.sheet import Sheet, distinct, first_filled, listed, quoted

ARC_ROLES = {
    "tail": "from source src start origin orig u i fromnode sourcenode startnode tailnode initnode fromid sourceid "
    "fromnodeid",
    "head": "to target tgt end destination dest dst sink v j tonode targetnode endnode headnode termnode toid targetid "
    "tonodeid",
    "cost": "costs unitcost costperunit weight price unitprice",
    "lower": "lowerbound lb low min minimum minflow mincapacity lowerlimit",
    "upper": "upperbound ub capacity cap high max maximum maxflow maxcapacity limit upperlimit",
    "quadratic": "quadraticcost quad",
    "gain": "gains multiplier yield efficiency",
}
NODE_ROLES = {
    "node": "nodes name id label nodeid nodename vertex location site city",
    "supply": "supplies netsupply",
    "demand": "demands netdemand",
    "min_supply": "supplymin supplylow",
    "max_supply": "supplymax supplyhigh",
}
ROLES = ARC_ROLES | NODE_ROLES
NODE_TERMS = {
    "node_capacity": "capacity cap throughput maxthroughput limit",
    "node_cost": "cost unitcost fee handlingcost handlingfee",
    "shortage_cost": "shortagepenalty penalty",
}
TOTALS = ("total", "totals", "sum", "grandtotal")
COMMODITY_ROLES = NODE_ROLES | {"commodity": "commodities product products sku item material"}
LINK_ROLES = {
    "tail": ARC_ROLES["tail"] + " anode",
    "head": ARC_ROLES["head"] + " bnode",
    "free_time": "freeflowtime fft fftt time traveltime",
    "capacity": "cap",
    "b": "alpha",
    "power": "beta",
    "fixed_time": "",
}
TRIP_ROLES = {
    "origin": "orig o from source fromzone ozoneid",
    "destination": "dest d to target tozone dzoneid",
    "trips": "demand volume flow amount",
}
ALL_ROLES = ROLES | NODE_TERMS | COMMODITY_ROLES | LINK_ROLES | TRIP_ROLES
MOST_TITLE_ROWS, SEARCHED_COLUMNS = 50, 200
# Words in the title of a column that has no role, and yet would change the answer.
LIMITS = "capacity capacities cap limit bound max maximum min minimum throughput"
COSTS = "cost costs fee fees toll tolls tariff penalty"
KINDS = "product products commodity commodities sku item material period"
WAYS = {
    "directed": ("0", "false", "no", "n"),
    "oneway": ("0", "false", "no", "n"),
    "bidirectional": ("1", "true", "yes", "y"),
}
HARMLESS = "x y z lat lon lng latitude longitude coord id"


def key_of(title: Any) -> str:
    """The title without case, punctuation, or a unit in brackets."""
    return re.sub(r"[\W_]+", "", re.sub(r"(?<=\S)\s*[(\[].*[)\]]$", "", str(title))).casefold()


def checked_choices(columns: Any) -> dict[str, str | None]:
    if columns is not None and not isinstance(columns, Mapping):
        raise InputError(f"columns: expected a dict such as {{'cost': 'Distance'}}, not {type(columns).__name__}")
    for role in (columns or {}).keys() - {*ALL_ROLES, "ignore"}:
        raise InputError(f"columns: {role!r} is not one of {', '.join(ALL_ROLES)}, ignore")
    titles = {
        role: ",".join(map(str, one)) if isinstance(one, list | tuple) else one for role, one in (columns or {}).items()
    }
    return {role: None if title in (None, "") else str(title).strip() for role, title in titles.items()}


def ignored(header: list[Any], chosen: dict[str, str | None]) -> set[int]:
    names = chosen.get("ignore") or ""
    keys = {key_of(name) for name in (names, *names.split(","))} - {""}
    return {k for k, title in enumerate(header) if keys and key_of(title) in keys}


def matches(header: list[Any], roles: dict[str, str], chosen: dict[str, str | None]) -> dict[str, list[int]]:
    """The columns that each role could take. A column that the caller chose has no other role."""
    keys, found = list(map(key_of, header)), {}
    for role in [role for role in roles if chosen.get(role)]:
        exact = [k for k, title in enumerate(header) if str(title) == chosen[role]]
        found[role] = exact or [k for k, key in enumerate(keys) if key and key == key_of(chosen[role])]
    taken = {k for places in found.values() for k in places} | ignored(header, chosen)
    for role in [role for role in roles if role not in chosen]:
        words = {key_of(role), *roles[role].split()}
        found[role] = [k for k, key in enumerate(keys) if key in words and k not in taken]
    if "node" not in chosen and len(found.get("node", ())) > 1:  # as in GMNS, where a node has a name besides
        found["node"] = [k for k in found["node"] if keys[k] == "nodeid"] or found["node"]
    return {role: found[role] for role in roles if found.get(role)}


def with_header(sheet: Sheet, roles: dict[str, str], chosen: dict[str, str | None], is_strict: bool = True) -> Sheet:
    """The sheet under its header.

    That is the first row that names two roles, or else the first of the fullest. Titles stand above it.
    """
    if sheet.header is not None:
        return sheet
    if not len(sheet):
        raise InputError(f"{sheet.name}: the file holds no data")
    top = list(zip(*(listed(cells[:MOST_TITLE_ROWS]) for cells in sheet.columns), strict=True))
    named = (k for k, row in enumerate(top) if len(matches(list(row[:SEARCHED_COLUMNS]), roles, chosen)) > 1)
    # Pandas leaves the title of its index blank.
    filled = [
        sum(cell != "" for cell in row) + (row[0] == "" and bool(matches(list(row[:SEARCHED_COLUMNS]), roles, chosen)))
        for row in top
    ]
    sheet = sheet.under(next(named, filled.index(max(filled))))
    header = sheet.header or []
    for place in range(max(k for k, title in enumerate(header) if title != "") + 1, len(header) * is_strict):
        if (row := first_filled(sheet.columns[place])) is not None:
            cause = f"{quoted(sheet.row(row)[place])} stands beyond the header's last column"
            raise sheet.error(
                row, cause + "; put quotes round a name or number with a comma" * (sheet.delimiter == ",")
            )
    return sheet


def without_trimmings(sheet: Sheet, names: list[int]) -> Sheet:
    """Drops a first row of units, which has no name and no number; and a last of totals, whose only name says so."""
    if len(sheet) > 1 and all(sheet.row(0)[k] == "" for k in names) and not any(map(is_number, sheet.row(0))):
        sheet = sheet.rows(1)
    if len(sheet) > 1 and len(names) > 1:
        last = sorted(key_of(sheet.row(len(sheet) - 1)[k]) for k in names)
        sheet = sheet.rows(0, -1) if last[0] == "" and last[-1] in TOTALS else sheet
    return sheet


def numeric_columns(sheet: Sheet, taken: Any) -> list[int]:
    """The numeric columns that have a name and are not taken."""
    top = {k: listed(cells[:MOST_TITLE_ROWS]) for k, cells in enumerate(sheet.columns) if k not in taken}
    filled = {k: [cell for cell in cells if cell != ""] for k, cells in top.items() if (sheet.header or [])[k] != ""}
    return [k for k, cells in filled.items() if cells and all(map(is_number, cells))]


def titles(sheet: Sheet, places: Any) -> str:
    shown = [quoted(title) for k in sorted(places) if (title := (sheet.header or [])[k]) != ""]
    return ", ".join(shown[:12]) + ", ..." * (len(shown) > 12)


def assigned(sheet: Sheet, roles: dict[str, str], chosen: dict[str, str | None], *required: str) -> dict[str, int]:
    """Each role's column."""
    found, everything = matches(sheet.header or [], roles, chosen), range(len(sheet.columns))
    for role in roles:
        if chosen.get(role) and role not in found:
            cause = f"there is no column {quoted(chosen[role])} for {role}, only {titles(sheet, everything)}"
            raise InputError(f"{sheet.name}: {cause}")
        if len(found.get(role, ())) > 1:
            advice = f"pick one with --columns {role}=NAME"
            raise InputError(f"{sheet.name}: {titles(sheet, found[role])} could each be the {role}; {advice}")
    places = {role: some[0] for role, some in found.items()}
    if missing := [role for role in required if role not in places]:
        numeric = numeric_columns(sheet, places.values())
        offer = f"the columns are {titles(sheet, everything) or 'unnamed'}"
        if "cost" in missing and numeric:
            offer += f", of which {titles(sheet, numeric)} could be the cost"
        advice = f"pick with --columns {','.join(f'{role}=NAME' for role in missing)}"
        raise InputError(f"{sheet.name}: no column is named for the {' or '.join(missing)}: {offer}; {advice}")
    return places


def _words(title: Any) -> set[str]:
    return set(
        re.findall(r"[a-z]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", re.sub(r"[(\[].*[)\]]", "", str(title))).lower())
    )


def may_matter(title: Any) -> bool:
    return key_of(title) in WAYS or bool(_words(title) & {*LIMITS.split(), *COSTS.split(), *KINDS.split()})


def _would_matter(title: Any, cells: Any, is_numeric: bool, chosen: dict[str, str | None], is_of_arcs: bool) -> bool:
    """Once the caller has picked a role's column, others of its kind are only the alternatives."""
    words, values = _words(title), {str(cell).lower() for cell in distinct(cells)[1]} - {""}
    if key_of(title) in WAYS:
        return bool(values & set(WAYS[key_of(title)]))
    if words & set(LIMITS.split()) and is_numeric:
        return not (is_of_arcs and ("upper" in chosen or "lower" in chosen))
    if words & set(COSTS.split()) and is_numeric:
        return not (is_of_arcs and "cost" in chosen) and not values <= {"0", "0.0"}
    return (
        bool(words)
        and words <= {*KINDS.split(), "id", "name", "type", "code"}
        and bool(words & set(KINDS.split()))
        and len(values) > 1
    )


def account_for_unused(
    sheet: Sheet, places: dict[str, int], chosen: dict[str, str | None], roles: dict[str, str]
) -> None:
    """Refuses a column whose title shows that it would change the answer, and warns of any other with numbers."""
    header = sheet.header or []
    dropped = matches(header, {role: roles[role] for role in roles if chosen.get(role, "") is None}, {})
    taken = {*places.values(), *(k for some in dropped.values() for k in some), *ignored(header, chosen)}
    numeric = set(numeric_columns(sheet, taken))
    for k in (k for k, title in enumerate(header) if k not in taken and may_matter(title)):
        if _would_matter(header[k], sheet.columns[k], k in numeric, chosen, "tail" in roles):
            advice = f"give it a role with --columns, or leave it out with --columns ignore={header[k]}"
            raise InputError(f"{sheet.name}: {sheet.title(k)} would change the answer, but it has no role; {advice}")
    if unused := [k for k in numeric if not _words(header[k]) & set(HARMLESS.split())]:
        advice = "to use one, give it a role with --columns"
        warnings.warn(f"{sheet.name}: the numbers in {titles(sheet, unused)} are not used; {advice}", stacklevel=6)
