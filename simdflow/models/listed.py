"""One small network as compiled code reads it."""

from typing import NamedTuple

import numpy as np


class ListedArcs(NamedTuple):
    """Node ids in int64, and numbers in float64. Nothing about the numbers has been checked."""

    tail: np.ndarray
    head: np.ndarray
    cost: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
