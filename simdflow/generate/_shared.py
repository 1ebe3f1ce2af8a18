"""What the generators share."""

import numpy as np

from simdflow.errors import InputError
from simdflow.problems.inputs import require_count
from simdflow.size import too_large

LARGEST = 1 << 53


def seeded(seed: int) -> np.random.Generator:
    return np.random.default_rng(require_count("seed", seed, 0))


def require_size(names: str, nodes: int, arcs: int) -> None:
    """`names` are the arguments that set the size."""
    if cause := too_large(nodes, arcs):
        raise InputError(f"{names}: {cause}")


def shares(rng: np.random.Generator, total: int, count: int) -> np.ndarray:
    return 1 + rng.multinomial(total - count, rng.dirichlet(np.full(count, 4.0)))
