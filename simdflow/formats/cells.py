"""A matrix as a list of its cells: a table with one pair or route a line, or a Matrix Market file."""

import io
from typing import Any

import numpy as np

from simdflow.errors import InputError
from simdflow.formats import headers, units, unused, ways
from simdflow.formats.files import name_of, whole_text
from simdflow.formats.headers import ARC_ROLES
from simdflow.formats.matrices import Labelled, is_text
from simdflow.formats.names import numbered
from simdflow.formats.reading import Reading
from simdflow.formats.sheet import Sheet, first_filled, listed, quoted, require_size
from simdflow.size import too_large

ROLES = ARC_ROLES | {
    "tail": ARC_ROLES["tail"] + " row",
    "head": ARC_ROLES["head"] + " column col",
    "cost": ARC_ROLES["cost"] + " score value profit benefit utility distance time amount flow",
}
BLANKS = {"lower": 0, "upper": np.inf, "quadratic": 0, "gain": 1}


def _is_counting(cells: list[Any]) -> bool:
    """Whether they are 0 or 1 and the next few numbers, with repeats."""
    found = set(map(str, cells))
    return len(cells) > len(found) > 1 and any(found == set(map(str, range(k, k + len(found)))) for k in (0, 1))


def as_list(sheet: Sheet, is_asked: bool, chosen: dict[str, str | None]) -> tuple[Sheet, dict[str, int]] | None:
    """The table under its header, and each role's column; or None if it is a matrix."""
    if not len(sheet):
        return None
    body = headers.with_header(sheet, ROLES, chosen, is_strict=False)
    header = body.header or []
    used = [k for k, cells in enumerate(body.columns) if first_filled(cells) is not None]
    used = sorted(set(used) - headers.ignored(header, chosen))
    used = used[len(used) > 3 and header[used[0]] == "" :]  # the index that pandas wrote
    found = {role: some[0] for role, some in headers.matches(header, ROLES, chosen).items()}
    if len(used) < 3 and not is_asked:
        return None
    if {"tail", "head", "cost"} <= found.keys() and all(len(str(header[found[end]])) > 1 for end in ("tail", "head")):
        return body, headers.assigned(body, ROLES, chosen)
    if len(used) < 3:
        raise InputError(f"{sheet.name}: a list of pairs needs three columns: the row, the column and the number")
    others = [k for k in used if k != found.get("cost")]
    if len(used) == 3 and len(others) == 2 and all(is_text(cell) for k in others for cell in listed(body.columns[k])):
        used = [*others, found["cost"]]  # the column of numbers need not come last
    ends = [listed(body.columns[k]) for k in used[:2]]
    has_names = all(map(is_text, ends[1])) and not any(map(is_text, listed(body.columns[used[2]][:50])))
    has_names = has_names and (all(map(is_text, ends[0])) or header[used[0]] != "" or sheet.header is not None)
    is_titled = found.get("cost") == used[2] and header[used[0]] != "" and len(used) == 3
    if not (is_asked or is_titled or (has_names and (len(used) == 3 or found.get("cost", 0) in used[2:]))):
        if (
            len(used) == 3
            and len(body) > 2
            and all(map(_is_counting, ends))
            and len(set(zip(*ends, strict=True))) == len(body)
        ):
            advice = "give --names pairs if each line is one, or else --names columns or none"
            raise sheet.error(0, f"the first two columns may name pairs: {advice}")
        return None
    if sheet.header is None and not is_text(header[used[2]]) and header[used[2]] != "":  # there is no header
        body = sheet.rows(len(sheet) - len(body) - 1)
        body = Sheet(body.name, body.columns, body.lines, body.unit, body.delimiter, [""] * len(header))
    rest = {role: place for role, place in found.items() if place in used[2:] and role not in ("tail", "head")}
    return body, {"cost": used[2]} | rest | {"tail": used[0], "head": used[1]}


def matrices_of(
    sheet: Sheet, places: dict[str, int], reading: Reading, takes: tuple[str, ...]
) -> tuple[Labelled, dict[str, Any]]:
    """The sparse matrix, and one for each other role that the problem `takes`. A line with no number is no cell."""
    from scipy.sparse import csr_array

    roles = {role: words for role, words in ROLES.items() if role in ("tail", "head", "cost", *takes)}
    unused.require_roles(reading, roles, "this problem")
    for place in (place for role, place in places.items() if role not in roles):
        advice = f"leave it out with {headers.flag('ignore', (sheet.header or [])[place])}"
        raise InputError(
            f"{sheet.name}: {sheet.title(place)} would change the answer, and cannot be used here; {advice}"
        )
    sheet = headers.without_trimmings(sheet, [places["tail"], places["head"]])
    is_closed = ways.closed_lines(sheet, places, reading)
    unused.account_for_columns(sheet, places, reading, roles)
    units.require_agreement([(sheet, places)])
    ((rows,), row_labels), ((columns,), column_labels) = (numbered([(sheet, places[end])]) for end in ("tail", "head"))
    shape = row_labels.size, column_labels.size
    if (repeat := first_repeat(rows, columns, shape)) is not None:
        pair = f"{quoted(row_labels[rows[repeat]])} and {quoted(column_labels[columns[repeat]])}"
        raise sheet.error(repeat, f"{pair} have a line already")
    found = reading.numbers(sheet, places, ("cost", *takes))
    kept = ~found["cost"].is_blank & ~is_closed
    cells = {
        role: csr_array((one.filled(BLANKS.get(role, 0))[kept], (rows[kept], columns[kept])), shape)
        for role, one in found.items()
    }
    return Labelled(sheet.name, cells.pop("cost"), np.False_, (row_labels, column_labels)), cells


def first_repeat(rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]) -> int | None:
    is_repeat = np.ones(rows.size, bool)
    is_repeat[np.unique(rows.astype(np.int64) * shape[1] + columns, return_index=True)[1]] = False
    return int(is_repeat.argmax()) if is_repeat.any() else None


def read_matrix_market(source: Any) -> Labelled:
    import scipy.io

    name, text = name_of(source), b"\n".join(whole_text(source).encode().lstrip().splitlines()) + b"\n"
    try:
        rows, columns, entries, form, field, _ = scipy.io.mminfo(io.BytesIO(text))
        require_size(name, *((rows, columns) if form == "array" else (entries, 3)))
        if cause := too_large(rows + columns, entries):
            raise InputError(f"{name}: its {cause}")
        if field == "complex":
            raise InputError(f"{name}: expected real numbers, not complex ones")
        matrix = scipy.io.mmread(io.BytesIO(text))
    except InputError:
        raise
    except (ValueError, OverflowError) as error:
        raise InputError(f"{name}: the Matrix Market file is damaged ({str(error)[:120]})") from None
    if form != "array" and (at := first_repeat(matrix.row, matrix.col, matrix.shape)) is not None:
        raise InputError(f"{name}: row {matrix.row[at] + 1}, column {matrix.col[at] + 1} is listed twice")
    return Labelled(name, matrix if form == "array" else matrix.tocsr(), np.False_, (None, None))
