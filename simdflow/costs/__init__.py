"""Convex arc costs. Each of these may stand for `cost`; a parameter is a scalar, or one number for each arc.

Inside, a family is a set of rules, so that a method or the checker is written once for all of them.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from simdflow.kernels.computed import Metric

__all__ = ["Custom", "Entropy", "Grid", "PiecewiseLinear", "PointCloud", "Power"]


@dataclass(frozen=True, eq=False)
class Power:
    """`linear*x + coefficient*abs(x)**exponent`."""

    linear: Any
    coefficient: Any
    exponent: Any


@dataclass(frozen=True, eq=False)
class Entropy:
    """`linear*x + weight*x*(log(x) - 1)`, for x >= 0."""

    linear: Any
    weight: Any


@dataclass(frozen=True, eq=False)
class PiecewiseLinear:
    """Zero at 0, with k `slopes` that change at k - 1 `breakpoints`, along the last axis; `inf` pads those."""

    breakpoints: Any
    slopes: Any


@dataclass(frozen=True, eq=False)
class Custom:
    """`value(x, *params)`, whose derivative is `slope(x, *params)`. Both get whole arrays, within the bounds."""

    value: Callable[..., Any]
    slope: Callable[..., Any]
    params: tuple[Any, ...] = ()


@dataclass(frozen=True, eq=False)
class PointCloud:
    """For transport and assignment: the distances from the rows of `x` to those of `y`, to a `power`.

    With the "cosine" metric the squared distance is 1 less the cosine. With "minkowski" the cost is the sum over the
    axes of `abs(difference)**power`.
    """

    x: Any
    y: Any
    power: float = 2
    metric: str = "euclidean"

    @property
    def norm(self) -> Metric:
        return Metric(self.power, self.power if self.metric == "minkowski" else 2.0)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.x), len(self.y)


@dataclass(frozen=True, eq=False)
class Grid:
    """For transport: the cells of an image or volume, one unit apart, in C order, on both sides.

    The cost is the sum over the axes of `abs(difference)**power`.
    """

    shape: tuple[int, ...]
    power: float = 2
