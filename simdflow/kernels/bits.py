"""The scale and the precision of an entropic sweep between two clouds, on any back end. Its exponents are in bits."""

import math
from typing import Any, NamedTuple

import numpy as np

from simdflow.kernels.computed import Metric

FAR = 1e30  # It stands for an infinite price, which would make NaN of a term of 0.
FINEST = 2.0**-40  # Matrix products in float64 serve any accuracy if they are this precise.


def origin_of(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Choose an origin from which the points' products round little. It is a median, so whole numbers stay whole."""
    sample = np.concatenate([points[:: 1 + len(points) // 8] for points in (x, y)])
    return np.sort(sample, axis=0)[len(sample) // 2]


def centred(x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    origin = origin_of(x, y)
    return x - origin, y - origin


def reach_of(x: np.ndarray, y: np.ndarray, metric: Metric) -> float:
    """Bound the costs between two centred clouds, by the sum of their radii."""
    return float(sum(np.linalg.norm(points, metric.order, axis=1).max() for points in (x, y)) ** metric.power)


class Bits(NamedTuple):
    unit: float
    """The cost that halves a term."""
    dtype: Any
    by_products: bool
    """Whether squared distances may come from matrix products, and not from differences."""

    @classmethod
    def of(
        cls, reach: float, metric: Metric, prices: np.ndarray, weight: float, accuracy: float
    ) -> tuple["Bits", float, np.ndarray]:
        """Choose float32 if its rounding of the exponents is within the accuracy.

        Also return the prices' middle, and the prices in bits from there.
        """
        unit = weight * math.log(2)
        finite = prices[prices < np.inf]
        middle = (finite.min() + finite.max()) / 2
        size = (reach + (finite.max() - middle)) / unit + 16
        dtype = np.float32 if size * float(np.finfo(np.float32).eps) <= 4 * accuracy else np.float64
        by_products = metric.power == 2 and size * float(np.finfo(dtype).eps) <= max(4 * accuracy, FINEST)
        return cls(unit, dtype, by_products), middle, np.minimum((prices - middle) / unit, FAR)

    def scaled(self, points: np.ndarray, metric: Metric) -> np.ndarray:
        """Scale points so that their costs are in bits."""
        return points / self.unit ** (1 / metric.power)
