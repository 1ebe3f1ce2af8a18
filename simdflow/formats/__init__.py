"""Problems and solutions in files."""

import re
from typing import Any

from simdflow.errors import InputError


def read(
    source: Any,
    nodes: Any = None,
    columns: dict[str, Any] | None = None,
    *,
    decimal: str | None = None,
    no_bound: Any = None,
    sheet: str | None = None,
    origin: int | None = None,
    toll_factor: float | None = None,
    distance_factor: float | None = None,
) -> Any:
    """A problem from a path, an open file, a data frame or a NetworkX graph. Its `labels` hold the nodes' names.

    A file may be DIMACS, TNTP, or a table of arcs as CSV, Excel or Parquet. `nodes` is the table of supplies, or
    of trips. The rest settle what a source leaves open, such as `columns={"cost": "Distance"}`: see docs/files.md.
    """
    from simdflow.formats import sources  # on first use, to keep `import simdflow` short

    try:
        return sources.read(source, nodes, columns, decimal, no_bound, sheet, origin, toll_factor, distance_factor)
    except InputError as error:
        if flag := re.search(
            r"--(columns|decimal|no-bound|sheet|origin|toll-factor|distance-factor|nodes|trips)\b", str(error)
        ):
            keyword = flag[1].replace("-", "_").replace("trips", "nodes")
            error.args = (f"{error} (in sf.read, {flag[0]} is the argument {keyword})",)
        raise
