"""The costs from a group of points to a whole cloud, tiled as a matrix product is, in float32 or float64."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from simdflow.kernels.computed import Metric
from simdflow.kernels.numba import wide
from simdflow.kernels.numba.compiling import helper, kernel, routine
from simdflow.kernels.numba.elementary import add_in_lanes
from simdflow.kernels.numba.threads import WORK_A_THREAD, spread

GROUP = 16  # rows, which read a panel while it is in the first cache
TILE = 4  # rows, whose sums stay in registers


class Panels(NamedTuple):
    """Two clouds, laid out for `fill`. Both are padded with copies of their last point."""

    x: np.ndarray
    y: np.ndarray
    """By panel, axis and point. A panel holds two vectors of points."""
    x_squares: np.ndarray
    y_squares: np.ndarray
    """The squared lengths, if a squared distance is to be their sum less twice the product. Otherwise empty."""
    order: float
    exponent: float
    """A cost is the sum over the axes of a difference to the `order`, raised to the `exponent`."""

    @classmethod
    def of(
        cls, x: np.ndarray, y: np.ndarray, metric: Metric, dtype: DTypeLike, by_products: bool,
        origin: np.ndarray | None = None,
    ) -> "Panels":  # fmt: skip
        """Lay out two clouds, as seen from an origin."""
        axes = x.shape[1]
        width = 2 * wide.BYTES // np.dtype(dtype).itemsize
        counts = len(x) + -len(x) % GROUP, len(y) + -len(y) % width
        packed = aligned_empty((counts[0], axes, 1), dtype), aligned_empty((counts[1] // width, axes, width), dtype)
        squares = [np.zeros(count * by_products) for count in counts]
        origin = np.zeros(axes) if origin is None else origin.astype(np.float64)

        def pack(first: int, last: int) -> None:
            for side in range(first, last):
                _pack((x, y)[side], origin, packed[side], squares[side])

        spread(pack, 2, 1 if x.size + y.size > WORK_A_THREAD else 2)
        x_squares, y_squares = (one.astype(dtype) for one in squares)
        return cls(
            packed[0].reshape(counts[0], axes),
            packed[1],
            x_squares,
            y_squares,
            float(metric.order),
            metric.power / metric.order,
        )

    def scratch(self, rows: int = GROUP) -> np.ndarray:
        """Make room for the costs of so many rows."""
        return aligned_empty((rows, self.y.shape[0] * self.y.shape[2]), self.y.dtype)


def aligned_empty(shape: tuple[int, ...], dtype: DTypeLike) -> np.ndarray:
    """Make an array that starts on a line of the cache, so that no vector spans two lines."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    space = np.empty(size + wide.BYTES, np.uint8)
    start = -space.ctypes.data % wide.BYTES
    return space[start : start + size].view(dtype).reshape(shape)


def padded(values: np.ndarray, multiple: int, blank: float, dtype: DTypeLike) -> np.ndarray:
    """Copy an array, with blank rows up to a multiple of this number."""
    copy = np.empty((len(values) + -len(values) % multiple, *values.shape[1:]), dtype)
    copy[: len(values)] = values
    copy[len(values) :] = blank
    return copy


@kernel
def _pack(points: np.ndarray, origin: np.ndarray, panels: np.ndarray, squares: np.ndarray) -> None:
    """Go a few axes at a time, so that the lines of the cache that a panel's points share are written whole."""
    axes, width = panels.shape[1:]
    step = axes if width == 1 else 32
    for panel in range(len(panels)):
        for first in range(0, axes, max(step, 1)):
            for lane in range(width):
                point = panel * width + lane
                own = points[min(point, len(points) - 1)]
                total = 0.0
                for axis in range(np.uint64(first), np.uint64(min(first + step, axes))):
                    offset = own[axis] - origin[axis]
                    panels[panel, axis, lane] = offset
                    total = add_in_lanes(total, offset * offset)
                if squares.size:
                    squares[point] += total


@routine
def fill(panels: Panels, first: int, listed: np.ndarray, out: np.ndarray) -> None:
    """Write the costs from the rows at `first` to the listed panels, side by side. `out` has room for whole tiles."""
    lanes = wide.lanes_of(out)
    for k in range(listed.size):
        for row in range(0, len(out), TILE):
            if panels.x_squares.size:
                tile = _by_products(panels, first + row, listed[k])
            elif panels.order == 2:
                tile = _by_squares(panels, first + row, listed[k])
            else:
                tile = _by_powers(panels, first + row, listed[k])
            place = row * out.shape[1] + 2 * lanes * k
            _put(out, place, tile[0], tile[1])
            _put(out, place + out.shape[1], tile[2], tile[3])
            _put(out, place + 2 * out.shape[1], tile[4], tile[5])
            _put(out, place + 3 * out.shape[1], tile[6], tile[7])
    for row in range(0 if panels.exponent == 1 else len(out)):
        for place in range(row * out.shape[1], row * out.shape[1] + 2 * lanes * listed.size, lanes):
            wide.store(out, place, wide.raised(wide.greater(wide.load(out, place), 0.0), panels.exponent))


@helper
def _put(out: np.ndarray, place: int, left: Any, right: Any) -> None:
    wide.store(out, place, left)
    wide.store(out, place + wide.lanes_of(out), right)


@helper
def _halves(panels: Panels, panel: int, axis: int) -> tuple[Any, Any]:
    lanes = wide.lanes_of(panels.y)
    place = 2 * lanes * (panel * panels.y.shape[1] + axis)
    return wide.load(panels.y, place), wide.load(panels.y, place + lanes)


@helper
def _by_products(panels: Panels, row: int, panel: int) -> tuple[Any, ...]:
    a, b, c, d = panels.x[row], panels.x[row + 1], panels.x[row + 2], panels.x[row + 3]
    a0 = a1 = b0 = b1 = c0 = c1 = d0 = d1 = wide.filled(a, 0.0)
    for axis in range(np.uint32(a.size)):
        left, right = _halves(panels, panel, axis)
        a0, a1 = wide.multiply_add(left, a[axis], a0), wide.multiply_add(right, a[axis], a1)
        b0, b1 = wide.multiply_add(left, b[axis], b0), wide.multiply_add(right, b[axis], b1)
        c0, c1 = wide.multiply_add(left, c[axis], c0), wide.multiply_add(right, c[axis], c1)
        d0, d1 = wide.multiply_add(left, d[axis], d0), wide.multiply_add(right, d[axis], d1)
    lanes = wide.lanes_of(a)
    left, right = wide.load(panels.y_squares, 2 * lanes * panel), wide.load(panels.y_squares, (2 * panel + 1) * lanes)
    own = panels.x_squares[row:]
    return (
        wide.multiply_add(a0, -2.0, left + own[0]),
        wide.multiply_add(a1, -2.0, right + own[0]),
        wide.multiply_add(b0, -2.0, left + own[1]),
        wide.multiply_add(b1, -2.0, right + own[1]),
        wide.multiply_add(c0, -2.0, left + own[2]),
        wide.multiply_add(c1, -2.0, right + own[2]),
        wide.multiply_add(d0, -2.0, left + own[3]),
        wide.multiply_add(d1, -2.0, right + own[3]),
    )


@helper
def _with_square(total: Any, step: Any) -> Any:
    return wide.multiply_add(step, step, total)


@helper
def _by_squares(panels: Panels, row: int, panel: int) -> tuple[Any, ...]:
    a, b, c, d = panels.x[row], panels.x[row + 1], panels.x[row + 2], panels.x[row + 3]
    a0 = a1 = b0 = b1 = c0 = c1 = d0 = d1 = wide.filled(a, 0.0)
    for axis in range(np.uint32(a.size)):
        left, right = _halves(panels, panel, axis)
        a0, a1 = _with_square(a0, left - a[axis]), _with_square(a1, right - a[axis])
        b0, b1 = _with_square(b0, left - b[axis]), _with_square(b1, right - b[axis])
        c0, c1 = _with_square(c0, left - c[axis]), _with_square(c1, right - c[axis])
        d0, d1 = _with_square(d0, left - d[axis]), _with_square(d1, right - d[axis])
    return a0, a1, b0, b1, c0, c1, d0, d1


@helper
def _row_by_powers(panels: Panels, row: int, panel: int) -> tuple[Any, Any]:
    point = panels.x[row]
    first = second = wide.filled(point, 0.0)
    for axis in range(np.uint32(point.size)):
        left, right = _halves(panels, panel, axis)
        first = first + wide.raised(wide.absolute(left - point[axis]), panels.order)
        second = second + wide.raised(wide.absolute(right - point[axis]), panels.order)
    return first, second


@helper
def _by_powers(panels: Panels, row: int, panel: int) -> tuple[Any, ...]:
    upper = _row_by_powers(panels, row, panel) + _row_by_powers(panels, row + 1, panel)
    return upper + _row_by_powers(panels, row + 2, panel) + _row_by_powers(panels, row + 3, panel)
