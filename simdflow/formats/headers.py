"""Finds a table's header, and which of its columns holds what."""

import functools
import re
import shlex
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from simdflow.errors import InputError
from simdflow.formats.numbers import is_number
from simdflow.formats.sheet import Sheet, first_filled, listed, quoted

ARC_ROLES = {
    "tail": "from source src start origin orig u i fromnode sourcenode startnode tailnode initnode fromid sourceid "
    "fromnodeid",
    "head": "to target tgt end destination dest dst sink v j tonode targetnode endnode headnode termnode toid targetid "
    "tonodeid",
    "cost": "costs unitcost costperunit weight price unitprice",
    "lower": "lowerbound lb low min minimum minflow mincapacity lowerlimit",
    "upper": "upperbound ub capacity cap high max maximum maxflow maxcapacity limit upperlimit",
    "quadratic": "quadraticcost quad",
    "gain": "gains multiplier yield efficiency yieldpct yieldpercent efficiencypct efficiencypercent",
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
    "supply_cost": "productioncost purchasecost",
}
TOTALS = ("total", "totals", "sum", "grandtotal")
COMMODITY_ROLES = NODE_ROLES | {"commodity": "commodities product products sku item material"}
PRODUCT_ARC_ROLES = ARC_ROLES | {
    "upper": ARC_ROLES["upper"] + " sharedcapacity totalcapacity lanecapacity",
    "commodity": COMMODITY_ROLES["commodity"],
    "commodity_upper": "productcapacity commoditycapacity",
}
AXIS_ROLES = {"period": "periods week month", "scenario": "scenarios", "commodity": COMMODITY_ROLES["commodity"]}
STOCK_ROLES = {
    "storage": "storagecapacity maxstock",
    "holding_cost": "storagecost inventorycost",
    "opening_stock": "initialstock initialinventory openinginventory",
    "retention": "",
    "cyclic": "",
}
LAYER_ROLES = {"weight": "", "probability": "prob chance"}
PLAN_ARC_ROLES = PRODUCT_ARC_ROLES | AXIS_ROLES | {"lead_time": "transittime", "stage": "", "commodity_cost": ""}
PLAN_NODE_ROLES = NODE_ROLES | NODE_TERMS | AXIS_ROLES | STOCK_ROLES | LAYER_ROLES
LINK_ROLES = {
    "tail": ARC_ROLES["tail"] + " anode",
    "head": ARC_ROLES["head"] + " bnode",
    "free_time": "freeflowtime fft fftt time traveltime vdffftt vdffftt1",
    "capacity": "cap",
    "b": "alpha vdfalpha vdfalpha1",
    "power": "beta vdfbeta vdfbeta1",
    "fixed_time": "",
}
TRIP_ROLES = {
    "origin": "orig o from source fromzone ozoneid",
    "destination": "dest d to target tozone dzoneid",
    "trips": "demand volume flow amount",
}
ALL_ROLES = PLAN_ARC_ROLES | PLAN_NODE_ROLES | LINK_ROLES | TRIP_ROLES
MOST_TITLE_ROWS, SEARCHED_COLUMNS = 50, 200


def key_of(title: Any) -> str:
    """The title without case, punctuation, or a unit in brackets."""
    return _key_of_text(str(title))


@functools.lru_cache(maxsize=1024)
def _key_of_text(title: str) -> str:
    return re.sub(r"[\W_]+", "", re.sub(r"(?<=\S)\s*[(\[].*[)\]]$", "", title)).casefold()


def checked_choices(columns: Any) -> dict[str, str | None]:
    if columns is not None and not isinstance(columns, Mapping):
        raise InputError(f"columns: expected a dict such as {{'cost': 'Distance'}}, not {type(columns).__name__}")
    for role in (columns or {}).keys() - {*ALL_ROLES, "ignore"}:
        raise InputError(f"columns: {role!r} is not one of {', '.join(ALL_ROLES)}, ignore")
    titles = {
        role: ",".join(map(str, one)) if isinstance(one, list | tuple) else one for role, one in (columns or {}).items()
    }
    return {role: None if title in (None, "") else str(title).strip() for role, title in titles.items()}


def words_of(title: Any) -> set[str]:
    """The title's words, without any in brackets."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", re.sub(r"[(\[].*[)\]]", "", str(title)))
    return set(re.findall(r"[a-z]+", spaced.lower()))


def flag(role: str, title: Any) -> str:
    """What to type so that this column has this role."""
    return f"--columns {shlex.quote(f'{role}={title}')}"


def ignored(header: list[Any], chosen: dict[str, str | None]) -> set[int]:
    names = chosen.get("ignore") or ""
    keys = {key_of(name) for name in (names, *names.split(","))} - {""}
    return {k for k, title in enumerate(header) if key_of(title) in keys} if keys else set()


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


def roles_in(sheet: Sheet, roles: dict[str, str], chosen: dict[str, str | None]) -> tuple[Sheet, dict[str, list[int]]]:
    """A first look, to tell what kind of table it is: the sheet under its header, and its `matches`."""
    sheet = with_header(sheet, roles, chosen, is_strict=False)
    return sheet, matches(sheet.header or [], roles, chosen)


def without_trimmings(sheet: Sheet, names: list[int]) -> Sheet:
    """Sets aside a first row of units, with no name and no number. Drops a last of totals, whose only name says so."""
    if len(sheet) > 1 and all(sheet.row(0)[k] == "" for k in names) and not any(map(is_number, sheet.row(0))):
        sheet = replace(sheet.rows(1), units=sheet.row(0))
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
