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
    """The convex cost ``linear*x + coefficient*abs(x)**exponent``.

    Parameters
    ----------
    linear : number, or array by arc
    coefficient : number, or array by arc
        It may not be negative.
    exponent : number, or array by arc
        It is at least 1.
    """

    linear: Any
    coefficient: Any
    exponent: Any


@dataclass(frozen=True, eq=False)
class Entropy:
    """The convex cost ``linear*x + weight*x*(log(x) - 1)``, for flows x that are not negative.

    Parameters
    ----------
    linear : number, or array by arc
    weight : number, or array by arc
        It may not be negative.
    """

    linear: Any
    weight: Any


@dataclass(frozen=True, eq=False)
class PiecewiseLinear:
    """A convex piecewise linear cost, which is 0 at a flow of 0.

    Parameters
    ----------
    breakpoints : array
        The k - 1 flows at which the slope changes, along the last axis. ``inf`` pads an arc that has fewer.
    slopes : array
        The k slopes, along the last axis. They may not fall.
    """

    breakpoints: Any
    slopes: Any


@dataclass(frozen=True, eq=False)
class Custom:
    """A convex cost that you give as two functions. Both get whole arrays of flows, within their bounds.

    Parameters
    ----------
    value, slope : function
        The cost ``value(x, *params)``, and its derivative ``slope(x, *params)``.
    params : tuple
        Numbers, or arrays by arc.
    """

    value: Callable[..., Any]
    slope: Callable[..., Any]
    params: tuple[Any, ...] = ()


@dataclass(frozen=True, eq=False)
class PointCloud:
    """The costs between two sets of points, for transport and assignment. A large matrix of them is never stored.

    Parameters
    ----------
    x, y : array
        The rows' points and the columns' points, one in each row.
    power : float
        The cost is the distance to this power.
    metric : str
        "euclidean"; "cosine", whose squared distance is 1 less the cosine; or "minkowski", whose cost is the sum over
        the axes of ``abs(difference)**power``.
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
    """The costs between the cells of an image or a volume, for transport. The cells are one unit apart, in C order.

    Parameters
    ----------
    shape : tuple of int
        The size of each axis, which is the same on both sides.
    power : float
        The cost is the sum over the axes of ``abs(difference)**power``.
    """

    shape: tuple[int, ...]
    power: float = 2
