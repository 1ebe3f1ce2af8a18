"""A long column of text that stays in Arrow's memory, so that no Python object is made for each cell."""

import importlib
import importlib.util
import sys
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np

WHITESPACE = "".join(filter(str.isspace, map(chr, range(0x3001))))  # what `str.strip` takes off
FEW_CELLS = 1 << 11  # Python is quicker on fewer,
CELLS_WORTH_LOADING = 1 << 17  # and on fewer than these it is done before Arrow has been imported.


def arrow_for(cells: int) -> Any:
    """Return the `pyarrow` module, if it is installed and pays for about so many cells. Otherwise return None."""
    is_worth_it = cells >= (FEW_CELLS if sys.modules.get("pyarrow") else CELLS_WORTH_LOADING)
    if not (is_worth_it and (sys.modules.get("pyarrow") or importlib.util.find_spec("pyarrow"))):
        return None
    for name in ("pyarrow.compute", "pyarrow.csv"):
        importlib.import_module(name)
    return sys.modules["pyarrow"]


class Texts(Sequence[str]):
    """Trimmed text. It reads as a list does."""

    def __init__(self, array: Any) -> None:
        """`array` is an Arrow array of large strings, with no nulls."""
        self.array = array

    @classmethod
    def of(cls, column: Any) -> "Texts":
        """Trim any Arrow column of strings. A null becomes a blank."""
        pa = sys.modules["pyarrow"]
        column = column.cast(pa.large_string())
        column = column.combine_chunks() if isinstance(column, pa.ChunkedArray) else column
        texts = cls(column.fill_null("") if column.null_count else column)
        edges = texts.edges()
        # Only a byte under "!", or one outside ASCII, can be part of a space.
        is_trimmed = all((edge.view(np.int8) > ord(" ")).all() for edge in edges)
        return (
            texts if is_trimmed else cls(importlib.import_module("pyarrow.compute").utf8_trim(texts.array, WHITESPACE))
        )

    @classmethod
    def joined(cls, parts: Iterable["Texts"]) -> "Texts":
        return cls(sys.modules["pyarrow"].concat_arrays([part.array for part in parts]))

    def __len__(self) -> int:
        return len(self.array)

    def __getitem__(self, index: Any) -> Any:
        return Texts(self.array[index]) if isinstance(index, slice) else self.array[int(index)].as_py()

    def __iter__(self) -> Iterator[str]:
        return iter(self.tolist())

    def tolist(self) -> list[str]:
        return self.array.tolist() if len(self) < 16 else self.array.to_numpy(zero_copy_only=False).tolist()

    def take(self, rows: np.ndarray) -> "Texts":
        return Texts(self.array.take(rows))

    @property
    def offsets(self) -> np.ndarray:
        """Where each cell starts in Arrow's buffer, and then where the last one ends."""
        return np.frombuffer(self.array.buffers()[1], np.int64, len(self) + 1, 8 * self.array.offset)

    def lengths(self) -> np.ndarray:
        """Count each cell's bytes."""
        offsets = self.offsets
        return offsets[1:] - offsets[:-1]

    def all_bytes(self) -> memoryview:
        """Return the cells in UTF-8, end to end."""
        offsets = self.offsets
        return memoryview(self.array.buffers()[2] or b"")[offsets[0] : offsets[-1]]

    def edges(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the first byte, and the last, of each cell that is not blank."""
        offsets = self.offsets
        data = np.frombuffer(self.array.buffers()[2] or b"", np.uint8)
        starts, stops = offsets[:-1], offsets[1:]
        if not (is_filled := starts < stops).all():
            starts, stops = starts[is_filled], stops[is_filled]
        return data.take(starts), data.take(stops - 1)

    def distinct(self) -> tuple[np.ndarray, list[str]]:
        """Return each cell's place among the different ones, and those, in order of first appearance."""
        coded = self.array.dictionary_encode()
        return coded.indices.to_numpy().astype(np.int64), Texts(coded.dictionary).tolist()

    def floats(self, mark: str) -> np.ndarray | None:
        """Parse the cells, with 0 for a blank. Return None if Arrow cannot."""
        pa, compute = sys.modules["pyarrow"], importlib.import_module("pyarrow.compute")
        array = self.array if mark == "." else compute.replace_substring(self.array, mark, ".")
        is_blank = self.lengths() == 0
        array = compute.if_else(is_blank, "0", array) if is_blank.any() else array
        try:
            return np.array(array.cast(pa.float64()))
        except pa.ArrowInvalid:
            return None
