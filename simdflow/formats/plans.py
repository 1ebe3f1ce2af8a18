"""A plan for several periods, products or scenarios, from a table of arcs and tables of nodes."""

from collections import Counter
from dataclasses import replace
from typing import Any

import numpy as np

from simdflow.costs import Power
from simdflow.errors import InputError
from simdflow.formats import axes, headers, networks, units, unused
from simdflow.formats.axes import EVERY, Axis, Table
from simdflow.formats.grids import Lines, gather
from simdflow.formats.headers import AXIS_ROLES, COMMODITY_ROLES, LAYER_ROLES, PLAN_ARC_ROLES, PLAN_NODE_ROLES
from simdflow.formats.names import numbered
from simdflow.formats.networks import AMOUNTS, located
from simdflow.formats.reading import Reading
from simdflow.formats.sheet import Sheet, blanks, distinct, quoted
from simdflow.problems import Between, MinCostFlow, MulticommodityFlow, Periods, StochasticFlow
from simdflow.problems.stochastic import ROUNDING
from simdflow.proof.explain import number
from simdflow.size import too_large

OF_PERIODS = {"lead_time": 0, "storage": 0, "holding_cost": 0, "opening_stock": 0, "retention": 1}
BLANKS = dict.fromkeys(("cost", "commodity_cost", *AMOUNTS), 0) | networks.BLANKS | networks.TERM_BLANKS | OF_PERIODS
BLANKS |= {"stage": 2, "weight": 1, "probability": np.nan}
BY_NODE = (*AMOUNTS, *networks.TERM_BLANKS, *list(OF_PERIODS)[1:])
NEVER_NEGATIVE = ("node_capacity", "shortage_cost", "lead_time", "storage", "opening_stock", "retention", *LAYER_ROLES)
NEVER_NEGATIVE += ("gain", "quadratic")
SAME_IN_ALL_LAYERS = ("lead_time", "stage")
SAME_IN_ALL_PERIODS = ("opening_stock", "stage", *LAYER_ROLES)
SHARED_BY_PRODUCTS = ("node_capacity", "storage")
YES, NO = {"yes", "true", "1", "1.0"}, {"no", "false", "0", "0.0"}


def is_plan(arcs: Sheet, node_sheets: list[Sheet], reading: Reading) -> bool:
    """Tell whether the tables name several periods, scenarios or products."""
    for sheet, roles in ((arcs, PLAN_ARC_ROLES), *((one, PLAN_NODE_ROLES) for one in node_sheets)):
        sheet, found = headers.roles_in(sheet, roles, reading.columns)
        for role in found.keys() & {"period", "scenario"}:
            if role in reading.columns or len(distinct(sheet.columns[found[role][0]])[1]) > 1:
                return True
        if "tail" not in roles and not found.keys() & set(AMOUNTS) and axes.period_columns(sheet.header or []):
            return True
    return any(_has_commodities(sheet, reading) for sheet in node_sheets)


def _has_commodities(nodes: Sheet, reading: Reading) -> bool:
    """A column of products may also name the nodes themselves, or hold only one product."""
    nodes, found = headers.roles_in(nodes, COMMODITY_ROLES, reading.columns)
    titled = {k for k, title in enumerate(nodes.header or []) if title != ""}
    if "commodity" not in found or not (
        "node" in found or titled - {*headers.numeric_columns(nodes, ()), *found["commodity"]}
    ):
        return False
    return "commodity" in reading.columns or len(distinct(nodes.columns[found["commodity"][0]])[1]) > 1


def plan_of(arcs: Sheet, node_sheets: list[Sheet], reading: Reading) -> Any:
    """Read the plan. Each line is for one product or scenario and one period, or for all where it has a blank."""
    unused.require_roles(reading, PLAN_ARC_ROLES | PLAN_NODE_ROLES, "a plan")
    plan = _Tables(arcs, node_sheets, reading)
    data: dict[str, Any] = plan.node_data()
    sides = _supplies(data)
    must_ship = (np.clip(0, sides[0], sides[-1]) != 0).any(axis=(0, 1))
    networks.compare_names(plan.arcs.sheet, plan.node_sheets, plan.listed, plan.labels, must_ship, plan.tail, plan.head)
    full = plan.layers, plan.count, plan.labels.size
    sides = [plan.shaped(np.broadcast_to(side, full).copy()) for side in sides]
    data |= plan.arc_data()
    if plan.kind == "commodity":
        _for_products(plan, data)
    if plan.periods is not None:
        own = {name: plan.shaped(data.pop(name), name) for name in OF_PERIODS if name in data}
    elif strays := [name for name in OF_PERIODS if name in data]:
        raise InputError(f"{plan.arcs.sheet.name}: {strays[0]} needs periods, and no table names any")
    data = {name: plan.shaped(values, name) for name, values in data.items()}
    if "stage" in data and plan.kind != "scenario":
        raise InputError(f"{plan.arcs.sheet.name}: an arc's stage needs scenarios, and no table names any")
    data |= plan.layer_data() | {"supply": Between(*sides) if sides[1:] else sides[0], "labels": plan.labels}
    if plan.kind == "scenario":
        data["first_stage"] = data.pop("stage") == 1
    if plan.kind == "commodity" and "quadratic" in data:
        data["cost"] = Power(data["cost"], data.pop("quadratic"), 2)
    kind: Any = {None: MinCostFlow, "commodity": MulticommodityFlow, "scenario": StochasticFlow}[plan.kind]
    try:
        if plan.periods is not None:
            data["periods"] = Periods(plan.count, **own, cyclic=plan.is_cyclic(), labels=plan.periods.labels)
        return kind(plan.tail[plan.first], plan.head[plan.first], **data)
    except InputError as error:
        raise located(error, {"arc": plan.arcs.sheet.taking(plan.first)}) from None


class _Tables:
    """The tables with their names numbered. That of the arcs is the last, and arrays have all three axes."""

    def __init__(self, arcs: Sheet, node_sheets: list[Sheet], reading: Reading) -> None:
        self.reading = reading
        # A chosen column of periods, products or scenarios need not be in every table.
        arcs, found = headers.roles_in(arcs, PLAN_ARC_ROLES, reading.columns)
        self.arc_roles = {role: one for role, one in PLAN_ARC_ROLES.items() if role in found or role not in AXIS_ROLES}
        self.arcs = Table(*networks.arc_table(arcs, reading, roles=self.arc_roles))
        sheets = [headers.with_header(sheet, PLAN_NODE_ROLES, reading.columns) for sheet in node_sheets]
        order = [(one.header or [])[k] for one in sheets for k in axes.period_columns(one.header or [])]
        self.tables = [*(self._table(sheet, len(sheets) > 1) for sheet in sheets), self.arcs]
        of_nodes = [(sheet, places["node"]) for sheet, places in self.tables if "node" in places]
        self.node_sheets = [sheet for sheet, _ in of_nodes]
        ends = [(self.arcs.sheet, self.arcs.places[end]) for end in ("tail", "head")]
        (*self.listed, self.tail, self.head), self.labels = numbered(of_nodes + ends, reading.name_of)

        self.periods = axes.axis_of("period", self.tables, reading, order)
        named = {role: axes.axis_of(role, self.tables, reading, []) for role in ("commodity", "scenario")}
        # A column with one name in it is only a caption, unless other columns need its axis.
        roles = {role for table in self.tables for role in table.places}
        if self.periods and self.periods.labels.size == 1 and not roles & OF_PERIODS.keys():
            self.periods = None
        if named["scenario"] and named["scenario"].labels.size == 1 and "stage" not in roles:
            named["scenario"] = None
        if named["commodity"] and named["scenario"]:
            if named["commodity"].labels.size > 1:
                raise InputError(f"{arcs.name}: the tables name both products and scenarios, which cannot go together")
            named["commodity"] = None
        self.kind = next((role for role, axis in named.items() if axis), None)
        self.layer: Axis | None = named.get(self.kind or "")
        self.layers, self.count = (1 if axis is None else axis.labels.size for axis in (self.layer, self.periods))
        copies = self.layers * self.count
        self.arc = self._arcs_of_lines()
        self.first = np.unique(self.arc, return_index=True)[1]
        if cause := too_large(copies * self.labels.size, copies * self.first.size):
            each = (
                f"{self.layers:,} commodities" if self.kind == "commodity" and self.count == 1 else f"{copies:,} parts"
            )
            raise InputError(f"{arcs.name}: with a copy for each of {each}, its {cause}")
        units.require_agreement([self.arcs, *self.tables[:-1]])

    def _table(self, sheet: Sheet, has_others: bool) -> Table:
        """Return a table of nodes, or one that gives only each product's weight or each scenario's probability."""
        reading = self.reading
        found = headers.matches(sheet.header or [], PLAN_NODE_ROLES, reading.columns)
        if found.keys() & LAYER_ROLES and not found.keys() & {"node", *BY_NODE}:
            roles = AXIS_ROLES | LAYER_ROLES
            chosen = {role: title for role, title in reading.columns.items() if role in found or role == "ignore"}
            places = headers.assigned(sheet, roles, chosen, "commodity" if "weight" in found else "scenario")
            unused.account_for_columns(sheet, places, replace(reading, columns=chosen), roles)
            return Table(sheet, places)
        sheet = axes.one_line_for_each_period(sheet, reading)
        sheet, places = networks.node_table(sheet, reading, has_others, PLAN_NODE_ROLES)
        sheet = self._without_totals(sheet, places["node"])
        if "period" in places and not len(sheet):
            raise InputError(f"{sheet.name}: there is a header, but no line under it")
        networks.supplies(sheet, places, reading, PLAN_NODE_ROLES)  # It checks each line, and accounts for the columns.
        return Table(sheet, places)

    def _without_totals(self, sheet: Sheet, place: int) -> Sheet:
        """Drop the lines named Total, unless an arc shows that this is a node."""
        ends = (unused.values_of(self.arcs.sheet, self.arcs.places[end]) for end in ("tail", "head"))
        ids, names = distinct(sheet.columns[place])
        is_total = np.array([headers.key_of(name) in headers.TOTALS for name in names], bool)
        if not is_total.any() or any(own & set(headers.TOTALS) for own in ends):
            return sheet
        return sheet.taking(np.flatnonzero(~is_total[ids]))

    def keys(self, table: int, ids: np.ndarray) -> np.ndarray:
        return np.array(
            [*(np.full(ids.size, EVERY) if one is None else one.ids[table] for one in (self.layer, self.periods)), ids]
        )

    def lines(self, table: int, role: str, values: np.ndarray, ids: np.ndarray) -> Lines:
        """Check one column, and say what each of its lines is for."""
        sheet, places = self.tables[table]
        title, keys = sheet.title(places[role]), self.keys(table, ids)
        is_set = ~blanks(sheet.columns[places[role]])
        is_capacity = role in ("upper", "commodity_upper") and "lower" not in places
        faults = {"is negative": (values < 0) & (is_capacity or role in NEVER_NEGATIVE)}
        if role == "lead_time":
            faults["is not a whole number of periods"] = (np.floor(values) != values) | (values == np.inf)
        if role == "stage":
            faults["is neither 1 nor 2"] = (values != 1) & (values != 2)
        if role in SHARED_BY_PRODUCTS and self.kind == "commodity":
            faults["is shared by all products, so it belongs on a line that names none"] = keys[0] != EVERY
        for cause, is_wrong in faults.items():
            for row in np.flatnonzero(is_wrong & is_set)[:1]:
                raise sheet.error(row, f"the {number(values[row])} in {title} {cause}")
        keys[:2][[role in SAME_IN_ALL_LAYERS, role in SAME_IN_ALL_PERIODS]] = EVERY
        return Lines(sheet, title, values, is_set, keys)

    def gathered(self, role: str, columns: list[Lines], width: int) -> np.ndarray:
        return gather(columns, (self.layers, self.count, width), BLANKS[role], role not in AMOUNTS)

    def node_data(self) -> dict[str, np.ndarray]:
        columns: dict[str, list[Lines]] = {}
        tables = (k for k, table in enumerate(self.tables) if "node" in table.places)
        for k, ids in zip(tables, self.listed, strict=True):
            for role, column in self.reading.numbers(*self.tables[k], BY_NODE).items():
                columns.setdefault(role, []).append(self.lines(k, role, column.values, ids))
        data = {role: self.gathered(role, own, self.labels.size) for role, own in columns.items()}
        may_supply = np.broadcast_to((_supplies(dict(data))[-1] > 0).any(axis=(0, 1)), self.labels.shape)
        for role in columns.keys() & networks.AS_PLANT:
            for sheet, _, values, is_set, (*_, ids) in columns[role]:
                place = next(places[role] for own, places in self.tables if own is sheet)
                is_set = is_set & (values != BLANKS[role])
                masks = is_set & ~np.isin(ids, self.head), is_set & may_supply[ids]
                networks.refuse_at_plants(sheet, role, place, self.labels[ids], *masks, self.reading)
        return data

    def _arcs_of_lines(self) -> np.ndarray:
        """Number the arcs. A second line for the same ends, product, scenario and period is a second arc."""
        layer, period, _ = self.keys(-1, self.tail)
        is_for_all = (layer == EVERY) & (self.kind == "commodity")
        seen, lanes, keys = Counter[Any](), {}, []
        columns = self.tail, self.head, is_for_all, layer, period
        for row, line in enumerate(zip(*(column.tolist() for column in columns), strict=True)):
            seen[line] += 1
            keys.append((*line[:3], seen[line]))
            lanes[line] = row
        for line, row in lanes.items():
            wider = *line[:3], line[3] if self.kind == "commodity" else EVERY, EVERY
            if seen[line] < seen[wider]:
                raise self.arcs.sheet.error(row, "several arcs join these nodes, so give a line like this for each")
        return distinct(keys)[0]

    def arc_data(self) -> dict[str, np.ndarray]:
        """Return the arcs' arrays. An arc is closed wherever it has no line."""
        sheet, places = self.arcs
        if self.kind == "scenario":
            headers.assigned(sheet, self.arc_roles, self.reading.columns, "stage")
        header = sheet.header or []
        for place in sorted(set(axes.period_columns(header)) - headers.ignored(header, self.reading.columns))[:1]:
            advice = "give the table a column named period, and a line for each"
            raise InputError(
                f"{sheet.name}: only demands may have a column for each period, as {sheet.title(place)}; {advice}"
            )
        values = networks.arc_data(sheet, places, self.reading)
        more = self.reading.numbers(sheet, places, ("lead_time", "stage", "commodity_cost"))
        values |= {role: column.values for role, column in more.items()}
        unused.account_for_columns(sheet, places, self.reading, self.arc_roles)
        columns = {role: self.lines(-1, role, own, self.arc) for role, own in values.items()}
        if self.kind == "commodity":
            self._share(columns)
        elif strays := sorted(columns.keys() & {"commodity_cost", "commodity_upper"}):
            raise InputError(f"{sheet.name}: {columns[strays[0]].title} needs products, and no table names any")
        data = {role: self.gathered(role, [own], self.first.size) for role, own in columns.items()}
        is_open = self.gathered("cost", [columns["cost"]._replace(values=np.ones(len(sheet)))], self.first.size) > 0
        if not is_open.all():
            limit = "commodity_upper" if self.kind == "commodity" else "upper"
            data[limit] = np.where(is_open, data.get(limit, np.inf), 0)
        return data

    def _share(self, columns: dict[str, Lines]) -> None:
        """Settle whether the capacities are those of the arcs or of each product, and refuse what products lack."""
        sheet, places = self.arcs
        has_products = "commodity" in places
        for role in columns.keys() & {"lower", *["quadratic"] * has_products}:
            if columns[role].values.any():
                raise InputError(f"{sheet.name}: {columns[role].title} cannot be used with several commodities")
            del columns[role]
        if "upper" not in columns or not has_products:
            return
        upper = columns.pop("upper")
        lane = distinct(list(zip(*upper.keys[1:].tolist(), strict=True)))[0]
        least = np.full(lane.max() + 1, np.inf)
        np.minimum.at(least, lane, upper.values)
        if _is_shared(sheet, places, self.reading, lane, upper.values, least):
            keys = np.array([np.full(lane.size, EVERY), *upper.keys[1:]])
            columns["upper"] = upper._replace(values=least[lane], keys=keys)
        else:
            columns["commodity_upper"] = upper

    def layer_data(self) -> dict[str, Any]:
        """Return the names of the products or scenarios, and their weights or probabilities."""
        data: dict[str, Any] = {} if self.layer is None else {f"{self.kind}_labels": self.layer.labels}
        for role, kind in (("weight", "commodity"), ("probability", "scenario")):
            columns = [
                self.lines(k, role, column.values, np.zeros(len(table.sheet), int))
                for k, table in enumerate(self.tables[:-1])
                for column in self.reading.numbers(*table, [role]).values()
            ]
            if not columns:
                continue
            where = f"{columns[0].sheet.name}: {columns[0].title}"
            if self.kind != kind:
                raise InputError(f"{where} needs {axes.WORDS[kind]}s, and no table names any")
            data[role] = np.broadcast_to(self.gathered(role, columns, 1).ravel(), self.layers).copy()
            for lacked in np.flatnonzero(np.isnan(data[role]))[:1]:
                raise InputError(f"{where} is blank for {quoted(data['scenario_labels'][lacked])}")
            if role == "probability" and abs(data[role].sum() - 1) > ROUNDING * self.layers**0.5:
                raise InputError(f"{where} adds up to {number(data[role].sum())}, not 1")
        return data

    def is_cyclic(self) -> bool:
        said = set[str]()
        for sheet, places in (table for table in self.tables if "cyclic" in table.places):
            said |= unused.values_of(sheet, places["cyclic"])
            if not (said <= YES or said <= NO):
                raise InputError(f"{sheet.name}: {sheet.title(places['cyclic'])} is yes or no for the whole plan")
        return bool(said & YES)

    def shaped(self, values: np.ndarray, role: str = "") -> np.ndarray:
        """Drop the axes that the problem's argument lacks."""
        is_shared = self.kind == "commodity" and role in ("cost", "upper", "quadratic", *SHARED_BY_PRODUCTS)
        has_layers = self.kind is not None and not is_shared and role not in SAME_IN_ALL_LAYERS
        has_periods = self.periods is not None and role not in SAME_IN_ALL_PERIODS
        return values[slice(None) if has_layers else 0, slice(None) if has_periods else 0]


def _supplies(data: dict[str, np.ndarray]) -> list[np.ndarray]:
    """Take the amounts out of the data. Return one array, or the two ends of a range."""
    is_ranged = bool(data.keys() & {"min_supply", "max_supply"})
    supply, demand, low, high = (data.pop(role, np.zeros((1, 1, 1), int)) for role in AMOUNTS)
    return [supply - demand + end for end in (low, high)[: 1 + is_ranged]]


def _for_products(plan: _Tables, data: dict[str, np.ndarray]) -> None:
    """Move into `commodity_cost` the costs that differ by product, and the fees at the nodes."""
    if len(data["cost"]) > 1:
        data["commodity_cost"] = data.get("commodity_cost", 0) + data["cost"]
        data["cost"] = np.zeros((1, 1, plan.first.size))
    if "node_cost" in data:
        shape = plan.layers, plan.count, plan.labels.size
        arrival = (np.arange(plan.count)[:, None] + data.get("lead_time", np.zeros((1, 1, 1)))[0]) % plan.count
        fee = np.broadcast_to(data.pop("node_cost"), shape)[:, arrival.astype(int), plan.head[plan.first]]
        data["commodity_cost"] = data.get("commodity_cost", 0) + fee * data.get("gain", 1)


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
