"""Problems and solutions in files."""

from typing import Any


def read(source: Any) -> Any:
    """Reads a DIMACS `min` or `asn` problem, plain or gzipped, from a path or an open file.

    The result is a `MinCostFlow` or a sparse `Assignment`. Its ids start at 0, and its labels hold the file's.
    """
    from simdflow.formats.dimacs import read_problem  # on first use, to keep `import simdflow` short

    return read_problem(source)
