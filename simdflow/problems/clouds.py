"""A `PointCloud` as a problem's cost: what may be wrong with it, and its distances."""

import dataclasses
import math
import numbers
from typing import Any

import numpy as np

from simdflow.arrays import Array, copy_of, is_integer, is_traced, library, namespace, to_host, working_on
from simdflow.costs import Grid, PointCloud
from simdflow.errors import InputError
from simdflow.kernels.base import Backend
from simdflow.kernels.computed import between
from simdflow.kernels.contents import largest
from simdflow.kernels.points import Points
from simdflow.problems.inputs import as_array, as_scalar, require, require_count
from simdflow.problems.labels import align, is_frame
from simdflow.problems.trees import joins_jax
from simdflow.size import lack_of_memory, too_large

FEW_TERMS = 1 << 16  # NumPy adds up so many sooner than compiled code loads
METRICS = ("euclidean", "cosine", "minkowski")
joins_jax(PointCloud)


def is_cloud(cost: object) -> bool:
    return isinstance(cost, PointCloud)


def has_float_points(cost: Any) -> bool:
    """Whether it is no cloud, or one whose points are floats. Long whole numbers must first be moved, in `checked`."""
    return not is_cloud(cost) or not (is_integer(cost.x) or is_integer(cost.y))


def by_column_name(cost: Any) -> list[Any] | None:
    """A cloud's two sets of points. If both are frames that share a column's name, they must share all."""
    if not is_cloud(cost):
        return None
    sides = {"cost.x": cost.x, "cost.y": cost.y}
    if all(map(is_frame, sides.values())) and cost.x.columns.isin(cost.y.columns).any():
        align(sides, dict.fromkeys(sides, 1))
    return list(sides.values())


def with_points(cloud: PointCloud, x: Array, y: Array) -> PointCloud:
    return dataclasses.replace(cloud, x=x, y=y)


def of_grid(grid: Grid) -> PointCloud:
    shape = grid.shape if isinstance(grid.shape, tuple | list) else (grid.shape,)
    require(len(shape) > 0, "cost.shape", grid.shape, "the size of each axis")
    sizes = [require_count("cost.shape", size, 1) for size in shape]
    if cause := too_large(2 * math.prod(sizes), 0):
        raise InputError(f"cost.shape: its {cause}")
    cells = np.indices(sizes, np.int32).reshape(len(sizes), -1).T
    return PointCloud(cells, cells, grid.power, "minkowski")


def plain(cloud: PointCloud) -> PointCloud:
    """A cloud with the same costs, whose metric is not the cosine."""
    return cloud if cloud.metric != "cosine" else PointCloud(on_sphere(cloud.x), on_sphere(cloud.y), cloud.power)


def on_sphere(points: Any) -> Any:
    """Scales points of any array library to the radius at which a squared distance is 1 less the cosine."""
    points = points.astype(float) if type(points) is np.ndarray else points
    points = points / abs(1.0 * points).sum(-1)[..., None]  # so that no square overflows
    return points / (2 * (points * points).sum(-1)[..., None]) ** 0.5


def checked(cloud: PointCloud) -> PointCloud:
    """The validated cloud, with a row for each point. A vector stands for points on a line."""
    power = as_scalar(cloud.power)
    sides = [as_array(f"cost.{name}", getattr(cloud, name), "point") for name in "xy"]
    require(isinstance(power, numbers.Real) and 0 < float(power) < np.inf, "cost.power", power, "a positive number")
    require(cloud.metric in METRICS, "cost.metric", cloud.metric, f"one of {', '.join(METRICS)}")
    x, y = (points[:, None] if points.ndim == 1 else points for points in sides)
    if x.ndim != 2 or y.ndim != 2 or x.shape[1] != y.shape[1]:
        raise InputError(f"cost: expected points of one dimension, a row each, not shapes {x.shape} and {y.shape}")
    if not is_traced(x, y):
        x, y = _near_the_origin(x, y, cloud.metric)
        for name, points in (("x", to_host(x)), ("y", to_host(y))):
            _check_points(f"cost.{name}", points, float(power), cloud.metric)
    return PointCloud(x, y, float(power), cloud.metric)


def _near_the_origin(x: Array, y: Array, metric: str) -> tuple[Array, Array]:
    """Moves whole-number points that a float would round, such as times in nanoseconds. No distance changes."""

    def would_round(points: Array) -> bool:
        return is_integer(points) and points.dtype.itemsize == 8 and largest(points) >= 2**53

    if metric == "cosine" or not (would_round(x) or would_round(y)) or not (x.size and y.size):
        return x, y
    if is_integer(x) and is_integer(y):
        x, y = (to_host(points).astype(np.int64) for points in (x, y))
        middle = np.minimum(x.min(axis=0), y.min(axis=0)) // 2 + np.maximum(x.max(axis=0), y.max(axis=0)) // 2
        x, y = x - middle, y - middle
    for name in (name for name, points in (("x", x), ("y", y)) if would_round(points)):
        advice = "subtract a common origin from both sets, or pass floats"
        raise InputError(f"cost.{name}: its whole numbers over 2^53 would be rounded; {advice}")
    return x, y


def _check_points(name: str, points: np.ndarray, power: float, metric: str) -> None:
    for at in np.flatnonzero(~points.any(axis=1))[:1] if metric == "cosine" else ():
        raise InputError(f"{name}: point {at} is at the origin, so it has no cosine with another")
    if 2 * points.shape[1] * largest(points) < 1e200 ** (1 / max(power, 2)):  # a quick look spares the sums
        return
    with np.errstate(all="ignore"):
        reach = ((2.0 * points) ** 2).sum(axis=1, dtype=np.float64) ** (power / 2)
    for at in np.flatnonzero(~(reach < 1e300))[:1]:
        cause = "is so far out that its costs overflow" if np.isfinite(points[at]).all() else "is not finite"
        raise InputError(f"{name}: point {at} {cause}")


def refuse_others(**given: bool) -> None:
    for name in (name for name, is_given in given.items() if is_given):
        raise InputError(f"{name}: it cannot go with a PointCloud; give a matrix of costs")


def is_large(cloud: Any, ops: Backend | type[Backend] = Backend) -> bool:
    return bool(cloud.shape[0] * cloud.shape[1] > ops.most_stored_cells)


def on_host(cloud: PointCloud) -> PointCloud:
    return with_points(cloud, to_host(cloud.x), to_host(cloud.y))


def lattice(cloud: PointCloud) -> Any:
    """Its `Lattice` on the host, or None."""
    from simdflow.kernels.numba.lattice import Lattice  # on first use, to keep `import simdflow` short

    cloud = plain(cloud)
    return Lattice.of(to_host(cloud.x), to_host(cloud.y), cloud.norm)


def computed(cloud: PointCloud, entropy: Any = 0) -> Any:
    """Return the costs as a matrix that is never stored. With `entropy` they may be rounded beside that weight."""
    cloud = plain(cloud)
    if library(cloud.x, cloud.y) == "jax":
        from simdflow.kernels.jax import bands

        return bands.Distances.of(cloud.x, cloud.y, cloud.norm, entropy)
    if library(cloud.x, cloud.y) == "cupy":
        return Points(copy_of(cloud.x), copy_of(cloud.y), cloud.norm)
    from simdflow.kernels.numba.distances import Distances

    return lattice(cloud) or Distances(cloud.x, cloud.y, cloud.norm)


def stored(cloud: PointCloud) -> Array:
    xp = namespace(cloud.x, cloud.y)
    if xp is np and (lack := lack_of_memory(32 * math.prod(cloud.shape))):
        raise InputError(f"cost: for this the PointCloud must be a matrix, whose cells {lack}")
    if xp is np and cloud.x.size * len(cloud.y) > FEW_TERMS:
        from simdflow.kernels.numba.distances import matrix_of

        cloud = plain(cloud)
        return matrix_of(cloud.x, cloud.y, cloud.norm)
    with np.errstate() if is_traced(cloud.x, cloud.y) else working_on(cloud.x, cloud.y):
        x, y = (xp.asarray(points, float if xp is np or is_integer(points) else None) for points in (cloud.x, cloud.y))
        cloud = plain(with_points(cloud, x, y))
        return between(cloud.x[:, None], cloud.y[None], cloud.norm, xp)
