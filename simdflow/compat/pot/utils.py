"""Uniform histograms and matrices of distances, as in `ot.utils`."""

from typing import Any

import numpy as np
from scipy.spatial.distance import cdist

from simdflow.arrays import is_tensor, namespace, widened
from simdflow.compat.pot.arguments import (
    is_float,
)

FEW_AXES = 16  # With more, a matrix product is quicker than the differences.


def unif(n: int, type_as: Any = None) -> Any:
    """Return the uniform histogram, as `ot.unif` does.

    Parameters
    ----------
    n : int
    type_as : array, optional
        The result has its library, dtype and device.

    Returns
    -------
    array

    Raises
    ------
    ValueError
        If the data are invalid.

    Examples
    --------
    >>> import numpy as np, simdflow.compat.pot as ot
    >>> ot.unif(2).tolist()
    [0.5, 0.5]
    """
    if type_as is None:
        return np.ones(n) / n
    place = {"device": type_as.device} if is_tensor(type_as) else {}
    return namespace(type_as).ones(n, dtype=type_as.dtype, **place) / n


def dist(
    x1: Any,
    x2: Any = None,
    metric: Any = "sqeuclidean",
    p: float = 2,
    w: Any = None,
    backend: str = "auto",
    nx: Any = None,
    use_tensor: bool = False,
) -> Any:
    """Return the distances between two sets of points, as `ot.dist` does.

    Parameters
    ----------
    x1, x2 : matrix
        A row for each point. By default `x2` is `x1`.
    metric : str or function
        Any of SciPy's `cdist`, for NumPy. Other libraries have "sqeuclidean", "euclidean", "cityblock",
        "minkowski" and "cosine".
    p : float
    w : array, optional
        The power and the axes' weights, with "minkowski".
    backend, nx, use_tensor
        They have no effect.

    Returns
    -------
    matrix

    Raises
    ------
    ValueError
        If the data are invalid.

    Examples
    --------
    >>> import numpy as np, simdflow.compat.pot as ot
    >>> ot.dist(np.array([[0.0, 0], [3, 4]]), metric="euclidean").tolist()
    [[0.0, 5.0], [5.0, 0.0]]
    """
    x1, x2 = (np.asarray(x) if isinstance(x, list | tuple) else x for x in (x1, x1 if x2 is None else x2))
    xp = namespace(x1, x2)
    if xp is np and (metric not in ("sqeuclidean", "euclidean") or x1.shape[1] <= FEW_AXES):
        found = cdist(x1, x2, metric, **({"p": p, "w": w} if metric == "minkowski" else {}))
        return found.astype(np.result_type(x1, x2, np.float32), copy=False) if is_float(x1) and is_float(x2) else found
    is_same = x1 is x2
    x1, x2 = (x if is_float(x) else 1.0 * widened(x) for x in (x1, x2))
    if metric == "cosine":
        x1, x2 = (x / (x * x).sum(1)[:, None] ** 0.5 for x in (x1, x2))
        return 1 - x1 @ x2.T
    if metric in ("cityblock", "minkowski"):
        power, weights = (1, None) if metric == "cityblock" else (p, w)
        terms = (abs(x1[:, k, None] - x2[:, k]) ** power for k in range(x1.shape[1]))
        return sum(term if weights is None else weights[k] * term for k, term in enumerate(terms)) ** (1 / power)
    if metric not in ("sqeuclidean", "euclidean"):
        raise NotImplementedError(f"metric: {metric!r} needs NumPy arrays")
    squares = (-2 * x1) @ x2.T
    squares += (x1 * x1).sum(1)[:, None]
    squares += (x2 * x2).sum(1)
    if xp is np:  # This makes no second matrix.
        np.fill_diagonal(squares[: len(squares) * is_same], 0)
        np.maximum(squares, 0, out=squares)
        return squares if metric == "sqeuclidean" else np.sqrt(squares, out=squares)
    is_apart = squares > 0
    return xp.where(is_apart, squares if metric == "sqeuclidean" else xp.where(is_apart, squares, 1) ** 0.5, 0)
