"""SciPy's sparse matrices as arguments."""

import sys
from typing import Any, NamedTuple

import numpy as np

from simdflow.errors import InputError
from simdflow.size import too_large


def is_sparse(value: object) -> bool:
    if type(value) in (np.ndarray, float, int):
        return False
    return "scipy.sparse" in sys.modules and sys.modules["scipy.sparse"].issparse(value)


def checked_sparse(name: str, matrix: Any) -> Any:
    if matrix.ndim != 2:
        raise InputError(f"{name}: a sparse {name} is one matrix, not an array of shape {matrix.shape}")
    if matrix.dtype.kind not in "iubf":
        raise InputError(f"{name}: expected real numbers, not {matrix.dtype}")
    if cause := too_large(sum(matrix.shape), matrix.nnz):
        raise InputError(f"{name}: its {cause}")
    try:
        if matrix.format in ("csr", "csc", "bsr"):  # SciPy trusts their indices, and so do the kernels
            type(matrix)((matrix.data, matrix.indices, matrix.indptr), matrix.shape).check_format()
    except ValueError as error:
        raise InputError(f"{name}: the sparse matrix is malformed ({error})") from None
    if matrix.dtype.kind != "f" and matrix.dtype.itemsize < 8 and not getattr(matrix, "has_canonical_format", True):
        matrix = matrix.copy()
        matrix.data = matrix.data.astype(np.int64)  # repeated cells are added up, which must not wrap
    if matrix.format not in ("dia", "dok", "lil"):
        return matrix
    table = _of_diagonals(matrix) if matrix.format == "dia" else matrix.tocsr()
    table.given_format = matrix.format
    return table


def _of_diagonals(matrix: Any) -> Any:
    """Converts a DIA matrix to CSR. SciPy's own conversions drop the zeros that this format stores."""
    import scipy.sparse

    columns = np.broadcast_to(np.arange(matrix.data.shape[1]), matrix.data.shape)
    rows = columns - matrix.offsets[:, None]
    is_inside = (rows >= 0) & (rows < matrix.shape[0]) & (columns < matrix.shape[1])
    kind = scipy.sparse.csr_matrix if scipy.sparse.isspmatrix(matrix) else scipy.sparse.csr_array
    return kind((matrix.data[is_inside], (rows[is_inside], columns[is_inside])), matrix.shape)


def format_of(table: Any) -> str:
    return getattr(table, "given_format", table.format)


def copied(table: Any) -> Any:
    copy = table.copy()
    copy.given_format = format_of(table)
    return copy


class Pattern(NamedTuple):
    """A sparse table's cells in row order, each once."""

    rows: np.ndarray
    columns: np.ndarray
    values: np.ndarray

    @classmethod
    def of(cls, table: Any) -> "Pattern":
        table = table.tocsr()
        if not table.has_canonical_format:
            table = table.copy()
            table.sum_duplicates()
        rows = np.repeat(np.arange(table.shape[0], dtype=table.indices.dtype), np.diff(table.indptr))
        return cls(rows, table.indices[: rows.size], table.data[: rows.size])

    def picked(self, other: Any) -> np.ndarray:
        """Another sparse table's values at these cells: 0 where it has none."""
        return np.asarray(other.tocsr()[self[:2]]).ravel() if self.rows.size else np.zeros(0, other.dtype)
