"""Accounts for the sheets and columns that have no role. Each is harmless, or is named in a refusal or a warning."""

import re
import warnings
from collections.abc import Collection

from simdflow.errors import InputError
from simdflow.formats import headers
from simdflow.formats.axes import MONTHS
from simdflow.formats.numbers import is_number
from simdflow.formats.reading import Reading
from simdflow.formats.sheet import Sheet, distinct, quoted
from simdflow.formats.workbook import Workbook

# Words in a title that show that its numbers would change the answer, and the roles that might take them.
KINDS_OF_NUMBER = {
    "capacity capacities cap limit bound max maximum min minimum quota": (
        "upper",
        "lower",
        "node_capacity",
        "capacity",
    ),
    "throughput": ("upper", "node_capacity"),
    "cost costs fee fees toll tolls tariff penalty surcharge duty profit revenue": ("cost", "node_cost", "fixed_time"),
    "gain yield efficiency loss losses spoilage shrinkage": ("gain",),
    "supply demand stock inventory": ("supply", "demand", "trips"),
}
# A column with only such words in its title parts the table into several problems.
PARTS = (
    "product products commodity commodities sku item material scenario "
    "period month week day date year quarter hour season shift"
)
BESIDE_PARTS = "id name type code no number of planning delivery time"
PERIODS = re.compile(rf"({'|'.join(MONTHS)})[a-z]*\W*\d*|(w|wk|week|q)\W*\d+|\d{{4}}-\d\d.*")
HARMLESS = "x y z lat lon lng latitude longitude coord id speed center centre zip postcode phone"
HARMLESS_SHEETS = (
    "notes note about info instructions help cover contents legend glossary changelog summary results paths ranges"
)


def account_for_columns(
    sheet: Sheet, places: dict[str, int], reading: Reading, roles: dict[str, str], harmless: Collection[str] = ()
) -> None:
    """Refuses a column that would change the answer, and warns of any other with numbers, unless it is harmless.

    `places` has the columns that were used, and `harmless` the keys of more titles that this kind of table may have.
    """
    header, chosen = sheet.header or [], reading.columns
    dropped = headers.matches(header, {role: roles[role] for role in roles if chosen.get(role, "") is None}, {})
    set_aside = {*(k for some in dropped.values() for k in some), *headers.ignored(header, chosen)}
    unused = [k for k, title in enumerate(header) if k not in places.values() and title != ""]
    doubtful = [k for k in unused if k not in set_aside and headers.key_of(header[k]) not in harmless]
    numeric = set(headers.numeric_columns(sheet, set(range(len(header))) - set(doubtful)))
    for k in doubtful:
        if advice := _why_it_matters(sheet, k, k in numeric, places, reading, roles):
            advice += f", or leave it out with {headers.flag('ignore', header[k])}"
            raise InputError(f"{sheet.name}: {sheet.title(k)} would change the answer, but it has no role; {advice}")
    if strange := [k for k in numeric if not headers.words_of(header[k]) & set(HARMLESS.split())]:
        advice = "to use one, give it a role with --columns"
        warnings.warn(
            f"{sheet.name}: the numbers in {headers.titles(sheet, strange)} are not used; {advice}", stacklevel=6
        )
    used = (
        role if headers.key_of(role) == headers.key_of(header[k]) else f"{quoted(header[k])} as {role}"
        for role, k in places.items()
    )
    reading.account.read.append(f"{sheet.name}: {len(sheet):,} {sheet.unit}s of {', '.join(used)}")
    reading.account.skipped += [f"{sheet.name}: {headers.titles(sheet, unused)}"] * bool(unused)


def _why_it_matters(
    sheet: Sheet, place: int, is_numeric: bool, places: dict[str, int], reading: Reading, roles: dict[str, str]
) -> str | None:
    """The advice, if the column's title or its cells show that it would change the answer."""
    title = (sheet.header or [])[place]
    words = headers.words_of(title)
    if words & set(PARTS.split()) and words <= {*PARTS.split(), *BESIDE_PARTS.split()}:
        return "solve the lines of each of its values apart" if len(values_of(sheet, place)) > 1 else None
    if not is_numeric:
        first = {str(cell).lower() for cell in sheet.rows(0, headers.MOST_TITLE_ROWS).columns[place]} - {""}
        is_period = len(first) > 1 and all(map(PERIODS.fullmatch, first)) and _has_repeats(sheet, places)
        return "solve the lines of each period apart" if is_period else None
    if words & {"speed", "id", "center", "centre"}:  # as in a speed limit, or a cost centre
        return None
    for kind, suited in KINDS_OF_NUMBER.items():
        if not words & set(kind.split()):
            continue
        # Once the caller has picked an arc's column of this kind, the others are only the alternatives.
        is_settled = "tail" in roles and any(role in reading.columns for role in suited[:2])
        if is_settled or ("upper" not in suited and values_of(sheet, place) <= {"0", "0.0"}):
            return None
        free = [role for role in suited if role in roles and role not in places]
        if free and not words & {"loss", "losses", "spoilage", "shrinkage"}:
            return f"give it a role, as with {headers.flag(free[0], title)}"
        taken = [role for role in suited if role in places]
        if taken:
            return f"work it into {sheet.title(places[taken[0]])}"
        return f"work it into a column named {free[0]}" if free else "this problem cannot use it, so delete it"
    return None


def values_of(sheet: Sheet, place: int) -> set[str]:
    """The different cells of a column, in lower case, without the blank."""
    return {str(cell).lower() for cell in distinct(sheet.columns[place])[1]} - {""}


def _has_repeats(sheet: Sheet, places: dict[str, int]) -> bool:
    """Whether some pair of ends has several lines."""
    ends = [sheet.columns[places[end]] for end in ("tail", "head") if end in places]
    return bool(ends) and len(set(zip(*ends, strict=True))) < len(sheet)


def require_roles(reading: Reading, roles: Collection[str], problem: str) -> None:
    """Refuses a role that the caller has chosen, and that this problem does not have."""
    for role, title in reading.columns.items():
        if title and role not in (*roles, "ignore"):
            advice = f"in place of that, leave the column out with {headers.flag('ignore', title)}"
            raise InputError(f"--columns: {problem} has no {role}; {advice}")


def account_for_sheets(book: Workbook, used: Collection[str | None], reading: Reading, is_settled: bool) -> None:
    """Refuses any other sheet that holds a table, unless the caller has settled which to read."""
    titles = list(book.pages)
    set_aside = {titles[k] for k in headers.ignored(titles, reading.columns)}
    for title in (title for title in titles if title not in used):
        is_known = is_settled or title in set_aside or is_harmless_sheet(title)
        if not is_known and _is_table(book.top(title, headers.MOST_TITLE_ROWS)):
            advice = f"delete it, or leave it out with {headers.flag('ignore', title)}"
            raise InputError(f"{book.name}: sheet {quoted(title)} holds a table, and nothing uses it; {advice}")
        reading.account.skipped.append(f"{book.name}: sheet {quoted(title)}")


def is_harmless_sheet(title: str) -> bool:
    return bool(headers.words_of(title) & set(HARMLESS_SHEETS.split())) or "readme" in headers.key_of(title)


def _is_table(rows: list[list[object]]) -> bool:
    """Prose has one cell in each row."""
    wide = [row for row in rows if sum(cell != "" for cell in row) > 1]
    return len(wide) > 2 or (len(wide) > 1 and any(is_number(cell) for row in wide for cell in row))
