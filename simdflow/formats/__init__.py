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
    """Read a problem from a file, a data frame or a NetworkX graph.

    docs/files.md and docs/tables.md describe the formats.

    Parameters
    ----------
    source : path, open file, data frame or graph
        A file may be DIMACS, TNTP, MPS or LP, or a table of arcs as CSV, Excel or Parquet.
    nodes : path, open file or data frame, optional
        The table of supplies, or of trips.
    columns : dict, optional
        The column that plays each role, where its title does not say, as in ``{"cost": "Distance"}``.
    decimal : str, optional
        The decimal mark, "." or ",", where the numbers leave that open.
    no_bound : optional
        The value that stands for no limit in a table.
    sheet : str, optional
        The sheet to read, if the file is an Excel workbook.
    origin, toll_factor, distance_factor : number, optional
        For TNTP: the one origin whose trips make a min-cost flow, and the weights of tolls and lengths in a link's
        cost.

    Returns
    -------
    problem
        Its `labels` hold the nodes' names.

    Raises
    ------
    InputError
        If the source cannot be read or is unclear. The message names the place and the cause.

    Examples
    --------
    >>> import io, simdflow as sf
    >>> sf.read(io.StringIO("p min 2 1\\nn 1 4\\nn 2 -4\\na 1 2 0 9 3\\n"))
    MinCostFlow(2 nodes, 1 arcs)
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
