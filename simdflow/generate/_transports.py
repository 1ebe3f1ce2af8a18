"""Transport problems."""

import numpy as np

from simdflow.generate._assignments import assign_geometric
from simdflow.problems import Transport


def transport_clouds(size: int, *, seed: int = 0) -> Transport:
    """Generate transport of uneven masses between the points of `assign_geometric`.

    Each side totals 1, and the greatest cost is 1.

    Parameters
    ----------
    size : int
        The number of rows, and of columns.
    seed : int
        The same arguments and seed give the same problem.

    Returns
    -------
    Transport

    Raises
    ------
    InputError
        If an argument is out of range, or the problem would be too large.

    Examples
    --------
    >>> import simdflow as sf
    >>> sf.generate.transport_clouds(8)
    Transport(8 x 8)
    """
    cost = assign_geometric(size, seed=seed).cost
    cost /= cost.max()
    supply, demand = np.random.default_rng([seed, 1]).uniform(0.1, 1.1, (2, size))
    return Transport(supply / supply.sum(), demand / demand.sum(), cost)
