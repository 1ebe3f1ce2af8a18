"""Problems and solutions in files."""

from typing import Any


def read(source: Any) -> Any:
    """Reads a DIMACS `min`, `max` or `asn` problem, plain or gzipped, from a path or an open file.

    The result is a `MinCostFlow`, a `MaxFlow` or a sparse `Assignment`. Ids start at 0, and labels hold the file's.
    """
    from simdflow.formats.dimacs import read_problem  # on first use, to keep `import simdflow` short

    return read_problem(source)
