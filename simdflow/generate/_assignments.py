"""Square assignment problems, of the kinds that tell solvers apart."""

import numpy as np

from simdflow.errors import InputError
from simdflow.generate._shared import seeded
from simdflow.problems import Assignment
from simdflow.problems.inputs import require_count
from simdflow.size import too_large


def _generator(size: int, seed: int, pairs_a_row: int) -> np.random.Generator:
    if cause := too_large(2 * size, size * pairs_a_row // 8):  # a pair takes far less room than an arc
        raise InputError(f"size: its {cause}")
    return seeded(seed)


def assign_uniform(size: int, *, seed: int = 0) -> Assignment:
    """Generate an assignment with independent costs from 0 to 1, which is the easiest kind.

    Parameters
    ----------
    size : int
        The number of rows, and of columns.
    seed : int
        The same arguments and seed give the same problem.

    Returns
    -------
    Assignment

    Raises
    ------
    InputError
        If an argument is out of range, or the problem would be too large.

    Examples
    --------
    >>> import simdflow as sf
    >>> sf.generate.assign_uniform(8)
    Assignment(8 x 8)
    """
    size = require_count("size", size, 1)
    return Assignment(_generator(size, seed, size).random((size, size)))


def assign_geometric(size: int, *, seed: int = 0) -> Assignment:
    """Generate an assignment between clustered points in the plane, with squared distances as costs.

    The rows lie round four centres, and the columns round six others.

    Parameters
    ----------
    size : int
        The number of rows, and of columns.
    seed : int
        The same arguments and seed give the same problem.

    Returns
    -------
    Assignment

    Raises
    ------
    InputError
        If an argument is out of range, or the problem would be too large.

    Examples
    --------
    >>> import simdflow as sf
    >>> sf.generate.assign_geometric(8)
    Assignment(8 x 8)
    """
    size = require_count("size", size, 1)
    rng, cost = _generator(size, seed, size), np.zeros((size, size))
    here, there = (rng.normal(rng.choice(rng.random((centres, 2)), size), 0.15) for centres in (4, 6))
    for a, b in zip(here.T, there.T, strict=True):
        cost += np.subtract.outer(a, b) ** 2
    return Assignment(cost)


def assign_ties(size: int, *, seed: int = 0) -> Assignment:
    """Generate an assignment with many ties: Machol and Wien's ``i*j`` in a hundred whole steps, plus a random digit.

    Parameters
    ----------
    size : int
        The number of rows, and of columns.
    seed : int
        The same arguments and seed give the same problem.

    Returns
    -------
    Assignment

    Raises
    ------
    InputError
        If an argument is out of range, or the problem would be too large.

    Examples
    --------
    >>> import simdflow as sf
    >>> sf.generate.assign_ties(8)
    Assignment(8 x 8)
    """
    size = require_count("size", size, 1)
    cost = _generator(size, seed, size).integers(10, size=(size, size))
    cost += np.outer(100 * np.arange(size), np.arange(size)) // size**2
    return Assignment(cost)


def assign_sparse(size: int, *, degree: int = 16, seed: int = 0) -> Assignment:
    """Generate a feasible sparse assignment, with whole costs under a million.

    Parameters
    ----------
    size : int
        The number of rows, and of columns.
    degree : int
        The most allowed pairs in a row.
    seed : int
        The same arguments and seed give the same problem.

    Returns
    -------
    Assignment

    Raises
    ------
    InputError
        If an argument is out of range, or the problem would be too large.

    Examples
    --------
    >>> import simdflow as sf
    >>> sf.generate.assign_sparse(50)
    Assignment(50 x 50)
    """
    from scipy.sparse import csr_array

    size, degree = require_count("size", size, 1), require_count("degree", degree, 1)
    rng = _generator(size, seed, degree)
    columns = np.column_stack([rng.permutation(size), rng.integers(size, size=(size, degree - 1))])
    cost = csr_array((np.ones(columns.size, np.int64), columns.ravel(), degree * np.arange(size + 1)), (size, size))
    cost.sum_duplicates()
    cost.data = rng.integers(1, 10**6, cost.nnz)
    return Assignment(cost)


def assign_batch(count: int, size: int = 128, *, seed: int = 0) -> Assignment:
    """Generate a batch of assignments between boxes, as in a detector's loss.

    Each box is four numbers, and the costs are city-block distances.

    Parameters
    ----------
    count : int
        The number of matrices.
    size : int
        The number of rows, and of columns.
    seed : int
        The same arguments and seed give the same problem.

    Returns
    -------
    Assignment

    Raises
    ------
    InputError
        If an argument is out of range, or the problem would be too large.

    Examples
    --------
    >>> import simdflow as sf
    >>> sf.generate.assign_batch(3, 8)
    Assignment(3 x 8 x 8)
    """
    count, size = require_count("count", count, 1), require_count("size", size, 1)
    rng, cost = _generator(size, seed, count * size), np.zeros((count, size, size))
    for _ in range(4):
        cost += abs(rng.random((count, size, 1)) - rng.random((count, 1, size)))
    return Assignment(cost)
