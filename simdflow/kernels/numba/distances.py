"""The distances between two sets of points, to a power, as a computed matrix."""

import numpy as np

from simdflow.kernels.computed import Computed, Metric
from simdflow.kernels.numba.compiling import kernel, routine
from simdflow.kernels.numba.lanes import LANES
from simdflow.kernels.numba.threads import spread
from simdflow.kernels.numba.vectors import load, raw, splat, store

HEIGHT, WIDTH = 4, 2 * LANES  # of a tile, whose sums stay in registers


class Distances(Computed):
    """Distances, tiled as a matrix product is. But each term is a difference, so near points lose no digits."""

    def __init__(self, x: np.ndarray, y: np.ndarray, metric: Metric) -> None:
        """Each has a row for each point."""
        self.x, self.y = (np.array(points, np.float64, order="C") for points in (x, y))
        self.metric, self.shape, panels = metric, (len(x), len(y)), -(-len(y) // WIDTH)
        padded = np.pad(self.y, ((0, panels * WIDTH - len(y)), (0, 0)))
        self.panels = padded.reshape(panels, WIDTH, y.shape[1]).transpose(0, 2, 1).copy()

    def transposed(self) -> "Distances":
        return Distances(self.y, self.x, self.metric)

    def between(self, rows: np.ndarray | slice, columns: np.ndarray | slice) -> "Distances":
        return Distances(self.x[rows], self.y[columns], self.metric)

    def rows(self, start: int, stop: int) -> np.ndarray:
        block, given = np.empty((stop - start, self.shape[1])), (self.x[start:stop], self.panels, self.metric)
        spread(lambda *run: _fill(*given, block, self._scratch(), *run), stop - start, self._least_rows)
        return block

    def _scratch(self) -> np.ndarray:
        return np.empty((HEIGHT, len(self.panels) * WIDTH))

    @property
    def _least_rows(self) -> int:
        return 1 + (1 << 18) // max(self.y.size, 1)

    def at(self, cells: np.ndarray) -> np.ndarray:
        (rows, columns), sums = np.divmod(cells, self.shape[1]), np.zeros(cells.shape)
        for mine, theirs in zip(self.x.T, self.y.T, strict=True):
            sums += abs(mine[rows] - theirs[columns]) ** self.metric.order
        return sums ** (self.metric.power / self.metric.order)

    def least(self, prices: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
        shape = self.shape[0], min(count, self.shape[1])
        found, prices = (np.full(shape, np.inf), np.zeros(shape, np.int64)), np.array(prices, np.float64)
        given = self.x, self.panels, self.metric, prices, *found
        for start in range(0, shape[0], step := 256 * self._least_rows):  # Ctrl-C acts between these
            spread(
                lambda low, high, at=start: _least(*given, self._scratch(), at + low, at + high),  # type: ignore[misc]
                min(step, shape[0] - start),
                self._least_rows,
            )
        return found


@routine
def _tile(x: np.ndarray, first: int, stop: int, panels: np.ndarray, metric: Metric, out: np.ndarray) -> None:
    """The rows from `first`. The last stands for any past `stop`."""
    a, b, c, d = x[first], x[min(first + 1, stop - 1)], x[min(first + 2, stop - 1)], x[min(first + 3, stop - 1)]
    source, target, width, exponent = raw(panels), raw(out), out.shape[1], metric.power / metric.order
    for j in range(0, width if metric.order == 2 else 0, WIDTH):
        a0 = a1 = b0 = b1 = c0 = c1 = d0 = d1 = splat(0.0)
        for axis in range(np.uint32(a.size)):
            left, right = load(source, j * a.size + axis * WIDTH), load(source, j * a.size + axis * WIDTH + LANES)
            a0, a1 = a0 + (left - a[axis]) * (left - a[axis]), a1 + (right - a[axis]) * (right - a[axis])
            b0, b1 = b0 + (left - b[axis]) * (left - b[axis]), b1 + (right - b[axis]) * (right - b[axis])
            c0, c1 = c0 + (left - c[axis]) * (left - c[axis]), c1 + (right - c[axis]) * (right - c[axis])
            d0, d1 = d0 + (left - d[axis]) * (left - d[axis]), d1 + (right - d[axis]) * (right - d[axis])
        for k, (left, right) in enumerate(((a0, a1), (b0, b1), (c0, c1), (d0, d1))):
            store(target, k * width + j, left)
            store(target, k * width + j + LANES, right)
    for k in range(min(HEIGHT, stop - first)):
        row = out[k]
        for j in range(0 if metric.order == 2 else width):
            row[j] = 0
            for axis in range(a.size):
                step = abs(x[first + k, axis] - panels[j // WIDTH, axis, j % WIDTH])
                row[j] += step if metric.order == 1 else step**metric.order
        for j in range(width if exponent == 0.5 else 0):
            row[j] = np.sqrt(row[j])
        for j in range(0 if exponent in (0.5, 1.0) else width):
            row[j] = row[j] ** exponent


@kernel
def _fill(
    x: np.ndarray, panels: np.ndarray, metric: Metric, block: np.ndarray, tile: np.ndarray, start: int, stop: int
) -> None:
    for i in range(start, stop):
        if (i - start) % HEIGHT == 0:
            _tile(x, i, stop, panels, metric, tile)
        row, out = tile[(i - start) % HEIGHT], block[i]
        for j in range(out.size):
            out[j] = row[j]


@kernel
def _least(
    x: np.ndarray, panels: np.ndarray, metric: Metric, prices: np.ndarray, values: np.ndarray, columns: np.ndarray,
    tile: np.ndarray, start: int, stop: int,
) -> None:  # fmt: skip
    for i in range(start, stop):
        if (i - start) % HEIGHT == 0:
            _tile(x, i, stop, panels, metric, tile)
        row = tile[(i - start) % HEIGHT]
        best, places, bar = values[i], columns[i], np.inf
        for j in range(prices.size):
            value = row[j] + prices[j]
            if value < bar:
                k = best.size - 1
                while k > 0 and best[k - 1] > value:
                    best[k], places[k], k = best[k - 1], places[k - 1], k - 1
                best[k], places[k] = value, j
                bar = best[best.size - 1]
