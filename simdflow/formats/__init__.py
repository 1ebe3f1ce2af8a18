"""Problems and solutions in files."""

from typing import Any

from simdflow.problems import MinCostFlow


def read(source: Any) -> MinCostFlow:
    """Reads a DIMACS `min` problem, plain or gzipped, from a path or an open file.

    Node ids in the result start at 0. If the file's start at 1, `labels` holds them.
    """
    from simdflow.formats.dimacs import read_problem  # on first use, to keep `import simdflow` short

    return read_problem(source)
