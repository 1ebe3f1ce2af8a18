"""Transport problems."""

import numpy as np

from simdflow.generate._assignments import assign_geometric
from simdflow.problems import Transport


def transport_clouds(size: int, *, seed: int = 0) -> Transport:
    """Uneven masses that total 1, on the points of `assign_geometric`. The greatest cost is 1."""
    cost = assign_geometric(size, seed=seed).cost
    cost /= cost.max()
    supply, demand = np.random.default_rng([seed, 1]).uniform(0.1, 1.1, (2, size))
    return Transport(supply / supply.sum(), demand / demand.sum(), cost)
