"""Opens a saved solution."""

from typing import Any

from simdflow.outcome import Outcome, Summary
from simdflow.records import assemble, fields_of
from simdflow.results.solutions import KINDS, Traffic


def load(path: Any) -> Any:
    """Open a solution that `Solution.save` wrote.

    Parameters
    ----------
    path : str, path or binary file

    Returns
    -------
    Solution
        The solution, with its problem. `certify` can check it, and it may be a `start`.

    Raises
    ------
    InputError
        If the file cannot be read, is damaged, or is from a later release.

    Examples
    --------
    >>> import io, simdflow as sf
    >>> file = io.BytesIO()
    >>> sf.min_cost_flow([0], [1], 3, [2, -2]).save(file)
    >>> sf.load(file).objective
    6
    """
    from simdflow.formats import saved  # On first use, to keep `import simdflow` short.

    solution = saved.load(path, KINDS)
    if not isinstance(solution, Traffic) or solution.skims is not None:
        return solution
    # The file leaves out skims that had not been read, so they are found from the times on first use.
    parts = {name: value for name, value in fields_of(solution).items() if name != "skims"}
    return assemble(Traffic, parts | {"outcome": Outcome(times=solution.times.copy(), summary=Summary())})
