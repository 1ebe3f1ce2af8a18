"""Parquet files and data frames, whose columns have names and types already."""

import contextlib
from typing import Any, BinaryIO

import numpy as np

from simdflow.errors import InputError
from simdflow.extras import needed
from simdflow.formats.files import name_of, require_bytes, whole_bytes
from simdflow.formats.sheet import Cells, Sheet, require_size
from simdflow.formats.texts import Texts, arrow_for


def read_parquet(source: Any) -> Sheet:
    name, data = name_of(source), whole_bytes(source)
    pa, parquet = (needed(module, "Reading a Parquet file") for module in ("pyarrow", "pyarrow.parquet"))
    try:
        file = parquet.ParquetFile(pa.BufferReader(data))
        about = file.metadata
        require_size(name, about.num_rows, about.num_columns)
        require_bytes(name, sum(about.row_group(k).total_byte_size for k in range(about.num_row_groups)))
        table = file.read()
        table.validate(full=True)
        index = [one for one in (table.schema.pandas_metadata or {}).get("index_columns", []) if isinstance(one, str)]
        table = table.select(sorted(range(table.num_columns), key=lambda k: table.column_names[k] not in index))
        header = ["" if title.startswith("__index_level_") else title.strip() for title in table.column_names]
        columns = [_of_arrow(pa, column.combine_chunks()) for column in table.columns]
    except (InputError, MemoryError):
        raise
    except Exception as error:  # a damaged file fails in many ways
        raise InputError(f"{name}: the Parquet file is damaged ({str(error)[:80]})") from None
    return Sheet(name, columns, 1 + np.arange(table.num_rows), "row", header=header).without_empty_rows()


def _of_arrow(pa: Any, column: Any) -> Cells:
    column = column.dictionary_decode() if pa.types.is_dictionary(column.type) else column
    if pa.types.is_string(column.type) or pa.types.is_large_string(column.type):
        return Texts.of(column)
    if pa.types.is_floating(column.type) or (pa.types.is_signed_integer(column.type) and not column.null_count):
        return _widened(column.to_numpy(zero_copy_only=False))
    is_number = pa.types.is_integer(column.type) or pa.types.is_decimal(column.type)
    return ["" if cell is None else cell if is_number else str(cell) for cell in column.to_pylist()]


def _widened(array: np.ndarray) -> np.ndarray:
    """A float32 stays one, since its rounding sets the tolerance."""
    return array.astype(np.int64) if array.dtype.kind == "i" else array


def of_frame(frame: Any, name: str, has_index: bool = False) -> Sheet:
    """An index with a name counts as a column, and so does any if `has_index`."""
    if any(level is not None for level in frame.index.names) or has_index:
        frame = frame.rename_axis(frame.index.names if any(frame.index.names) else ["node"])
        frame = frame.reset_index(
            drop=all(level in frame.columns for level in frame.index.names), allow_duplicates=True
        )
    header = ["" if str(title).startswith("Unnamed: ") else str(title).strip() for title in frame.columns]
    columns = [_of_series(series) for _, series in frame.items()]
    return Sheet(name, columns, np.arange(len(frame)), "row", header=header).without_empty_rows()


def _of_series(series: Any) -> Cells:
    if isinstance(series.dtype, np.dtype) and series.dtype.kind in "if":
        return _widened(series.to_numpy())
    if (pa := arrow_for(len(series))) is not None:
        with contextlib.suppress(pa.ArrowException, UnicodeError, OverflowError):  # It holds more than text.
            column = pa.array(series)
            if pa.types.is_string(column.type) or pa.types.is_large_string(column.type):
                return Texts.of(column)
    pairs = zip(series.tolist(), series.isna().tolist(), strict=True)
    cells = ["" if is_blank else cell.strip() if isinstance(cell, str) else cell for cell, is_blank in pairs]
    return [cell if getattr(cell, "__hash__", None) else str(cell) for cell in cells]


def write_parquet(file: BinaryIO, columns: list[tuple[Any, Any]], about: str) -> None:
    pa, parquet = (needed(module, "Writing a Parquet file") for module in ("pyarrow", "pyarrow.parquet"))
    arrays, names = [pa.array(cells, from_pandas=True) for _, cells in columns], [str(title) for title, _ in columns]
    parquet.write_table(pa.table(arrays, names, metadata={"format": about}), file)
