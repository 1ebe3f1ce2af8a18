"""Rules for the arc cost `cost*x + quadratic*x**2`, which is linear where `quadratic` is 0."""

import numpy as np

from simdflow.arrays import Array
from simdflow.kernels.rules import where


def slope(flow: Array, cost: Array, quadratic: Array) -> Array:
    return cost + 2 * quadratic * flow


def inverse_slope(reduced: Array, quadratic: Array) -> Array:
    """The x nearest 0 that minimises `reduced*x + quadratic*x**2`; infinite where that falls without end."""
    return where(quadratic > 0, -reduced / (2 * quadratic), where(reduced == 0, reduced, -reduced * np.inf))


def proximal_step(centre: Array, reduced: Array, quadratic: Array, weight: Array) -> Array:
    """The x that minimises `reduced*x + quadratic*x**2 + weight/2 * (x - centre)**2`."""
    return (weight * centre - reduced) / (weight + 2 * quadratic)
