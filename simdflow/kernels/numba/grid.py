"""The grid form on the host: a matrix read where it lies, whatever its dtype and strides.

It is read a row at a time, so a column is a row of its transpose. A kernel sees only an address, so one compiled copy
serves every kind of array. The caller keeps the array alive.
"""

import ctypes
from typing import Any, NamedTuple

import numpy as np

from simdflow.kernels.numba.compiling import helper, routine
from simdflow.kernels.numba.lanes import LANES, prefetch
from simdflow.kernels.numba.vectors import (
    address_of,
    as_floats,
    blend,
    far,
    gather_bytes,
    holds_floats,
    load,
    pointer,
    store,
)

DTYPES = ("f8", "f4", "i8", "i4", "i2", "i1", "u4", "u2", "u1")
F8, F4, I8, I4, I2, I1, U4, U2, U1 = range(len(DTYPES))
KINDS = {np.dtype(name): kind for kind, name in enumerate(DTYPES)} | {np.dtype(bool): U1, np.dtype("u8"): I8}

TILE = 16  # rows
NO_TILE = -TILE
AHEAD = 384  # entries: the CPU's own prefetching stops at the end of each page


class Grid(NamedTuple):
    """Entry j of row i lies at `address + row_at[i] + entry_at[j]`, and is read times `sign`."""

    address: int
    end: int
    """No read may pass this address."""
    kind: int
    row_at: np.ndarray
    entry_at: np.ndarray
    sign: int
    big_m: float
    """An entry of this value is read as `modest_m`, and any above it as infinite."""
    modest_m: float

    def transposed(self) -> "Grid":
        return self._replace(row_at=self.entry_at, entry_at=self.row_at)

    @property
    def is_along_memory(self) -> bool:
        """Whether its rows are as quick to read as the transpose's."""
        row_step, entry_step = (np.abs(np.diff(at[:2])).max(initial=0) for at in (self.row_at, self.entry_at))
        return bool(self.row_at.size < 2 or 0 < entry_step <= row_step)


def span(array: Any) -> tuple[int, int]:
    """The addresses of an array's first entry, and of the end of its memory."""
    try:
        address = ctypes.addressof(ctypes.c_char.from_buffer(array))  # several times quicker, where it works
    except (TypeError, ValueError, BufferError):
        return array.__array_interface__["data"][0], np.lib.array_utils.byte_bounds(array)[1]
    return address, address + array.nbytes


def grid_of(matrix: np.ndarray, rows: np.ndarray, columns: np.ndarray, sign: int) -> Grid:
    """These rows and columns of the matrix, each in rising order."""
    down, across = matrix.strides
    return Grid(*span(matrix), KINDS[matrix.dtype], rows * down, columns * across, sign, np.inf, np.inf)


@helper
def padded(count: int) -> int:
    return (count + LANES - 1) & -LANES


@helper
def flipped(grid: Grid) -> Grid:
    return Grid(grid.address, grid.end, grid.kind, grid.entry_at, grid.row_at, grid.sign, grid.big_m, grid.modest_m)


@helper
def _integer_at(address: int, kind: int) -> int:
    if kind == I8:
        return pointer(address, np.int64)[0]
    if kind == I4:
        return pointer(address, np.int32)[0]
    if kind == I2:
        return pointer(address, np.int16)[0]
    if kind == I1:
        return pointer(address, np.int8)[0]
    if kind == U4:
        return pointer(address, np.uint32)[0]
    return pointer(address, np.uint16)[0] if kind == U2 else pointer(address, np.uint8)[0]


@helper
def put_entry(grid: Grid, i: int, j: int, target: np.ndarray, place: int) -> None:
    address = grid.address + grid.row_at[i] + grid.entry_at[j]
    if grid.kind == F8:
        value = pointer(address, np.float64)[0]
    elif grid.kind == F4:
        value = np.float64(pointer(address, np.float32)[0])
    elif holds_floats(target):
        value = np.float64(_integer_at(address, grid.kind))
    else:
        target[place] = min(max(_integer_at(address, grid.kind), -far(target)), far(target)) * grid.sign
        return
    value *= grid.sign
    if value >= grid.big_m:
        value = grid.modest_m if value == grid.big_m else np.inf
    target[place] = value if holds_floats(target) else min(value, far(target))


@helper
def _is_adjacent(grid: Grid, width: int) -> bool:
    count = grid.entry_at.size
    step = grid.entry_at[1] - grid.entry_at[0] if count > 1 else width
    return step == width and grid.entry_at[count - 1] - grid.entry_at[0] == (count - 1) * width


@helper
def _eight(address: int, entry_at: np.ndarray, j: int, is_adjacent: bool, dtype: Any) -> Any:
    if is_adjacent:
        entries = pointer(address + entry_at[0], dtype)
        prefetch(entries, j + AHEAD)
        return as_floats(load(entries, j))
    return as_floats(gather_bytes(pointer(address, dtype), entry_at, j))


@helper
def _as_read(grid: Grid, values: Any) -> Any:
    values = values * grid.sign
    if grid.big_m < np.inf:
        return blend(values <= grid.big_m, blend(values < grid.big_m, values, grid.modest_m), np.inf)
    return values


@routine
def copy_rows(grid: Grid, first: int, rows: int, target: np.ndarray) -> None:
    """Copies rows one after another, each padded to whole vectors. Neighbours are read together."""
    count, kind, width, entry_at = grid.entry_at.size, grid.kind, padded(grid.entry_at.size), grid.entry_at
    is_common, done = holds_floats(target) and kind <= I2, 0
    is_adjacent = _is_adjacent(grid, 2 if kind == I2 else 4 if kind & 1 else 8)
    run = count if is_adjacent else 8 * LANES
    for start in range(0, count & -LANES if is_common else 0, run):
        done = min(start + run, count & -LANES)
        for k in range(rows):
            address = grid.address + grid.row_at[first + k]
            for j in range(start, done, LANES):
                if kind == F8:
                    values = _eight(address, entry_at, j, is_adjacent, np.float64)
                elif kind == F4:
                    values = _eight(address, entry_at, j, is_adjacent, np.float32)
                elif kind == I8:
                    values = _eight(address, entry_at, j, is_adjacent, np.int64)
                elif kind == I4:
                    values = _eight(address, entry_at, j, is_adjacent, np.int32)
                else:
                    values = _eight(address, entry_at, j, is_adjacent, np.int16)
                store(target, k * width + j, _as_read(grid, values))
    for k in range(rows):
        for j in range(done, count):
            put_entry(grid, first + k, j, target, k * width + j)


@helper
def is_direct(grid: Grid, like: np.ndarray) -> bool:
    """Whether the rows can be read in place."""
    plain = grid.kind == (F8 if holds_floats(like) else I8) and grid.sign == 1 and grid.big_m == np.inf
    return plain and _is_adjacent(grid, 8)


@helper
def read_row(grid: Grid, i: int, buffer: np.ndarray) -> Any:
    """A pointer to row i, in the buffer's dtype. Whole vectors may be read; lanes past the end hold anything."""
    address = grid.address + grid.row_at[i] + grid.entry_at[0]
    if not is_direct(grid, buffer) or address + 8 * padded(grid.entry_at.size) > grid.end:
        copy_rows(grid, i, np.int64(1), buffer)
        address = address_of(buffer)
    return pointer(address, buffer)


@helper
def row_in_order(grid: Grid, i: int, buffer: np.ndarray, tile: np.ndarray, held: int) -> tuple[Any, int]:
    """`read_row`, for a caller that goes through most rows. Where they lie across memory, it reads a tile at a time.

    `tile` has room for them, and holds those from row `held`: at first NO_TILE, and then what this gives.
    """
    if grid.entry_at.size < 2 or abs(grid.entry_at[1] - grid.entry_at[0]) < 64 or not tile.size:
        return read_row(grid, i, buffer), held
    if not held <= i < held + TILE:
        held = i
        copy_rows(grid, i, min(TILE, grid.row_at.size - i), tile)
    return pointer(address_of(tile) + 8 * (i - held) * padded(grid.entry_at.size), tile), held


@routine
def packed(grid: Grid, copy: np.ndarray, row_at: np.ndarray, entry_at: np.ndarray) -> Grid:
    """The same grid, copied so that it can be read in place. The arrays must have room for it."""
    rows, entries = grid.row_at.size, grid.entry_at.size
    width = padded(entries)
    for i in range(0, rows, LANES):
        copy_rows(grid, i, min(LANES, rows - i), copy[i * width :])
    for i in range(rows):
        row_at[i] = 8 * i * width
    for j in range(entries):
        entry_at[j] = 8 * j
    address, kind = address_of(copy), F8 if holds_floats(copy) else I8
    return Grid(address, address + 8 * rows * width, kind, row_at[:rows], entry_at[:entries], 1, np.inf, np.inf)
