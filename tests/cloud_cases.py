"""Point clouds of awkward shapes, with every kind of marginal, and their matrices of costs by SciPy."""

import numpy as np
from scipy.spatial.distance import cdist

import simdflow as sf

SHAPES = ("scattered", "duplicates", "collinear", "clusters", "lattice", "far", "wide", "line")
METRICS = (
    (2, "euclidean"),
    (1, "euclidean"),
    (0.5, "euclidean"),
    (3, "euclidean"),
    (1, "minkowski"),
    (1.5, "minkowski"),
    (2, "cosine"),
)
MARGINALS = (
    "fixed",
    "equal",
    "whole",
    "counts",
    "peaked",
    "ranges",
    "open",
    "partial",
    "linear",
    "quadratic",
    "entropy",
)


def points_of(shape, rng, count):
    if shape == "duplicates":
        return rng.integers(1, 5, (count, 2)) / 3
    if shape == "collinear":
        return 1 + rng.random((count, 1)) * [1, 2, -1]
    if shape == "clusters":
        return rng.integers(1, 3, (count, 2)) + 1e-3 * rng.normal(size=(count, 2))
    if shape == "lattice":
        return 1 + np.stack(np.divmod(rng.permutation(400)[:count], 20), axis=1)
    axes = {"wide": 20, "line": 1, "far": 2}.get(shape, 3)
    return rng.normal(size=(count, axes)) + (1e4 if shape == "far" else 0.5)


def marginals_of(kind, rng, rows, columns):
    a, b = rng.dirichlet(np.ones(rows)), rng.dirichlet(np.ones(columns))
    if kind in ("whole", "counts"):
        a, b = (rng.multinomial(300, side) / (1 if kind == "whole" else 300) for side in (a, b))
    if kind == "peaked":
        a, b = (side**12 / (side**12).sum() for side in (a, b))
    sides = {
        "equal": (None, None),
        "ranges": (sf.Between(a / 2, 2 * a), sf.Between(0.9 * b, 1.2 * b)),
        "open": (a, sf.Between(b / 2, np.inf)),
        "partial": (sf.Between(0, a), sf.Between(0, b)),
    }
    if kind in ("linear", "quadratic", "entropy"):
        weight = 50 if kind == "quadratic" else 1
        sides[kind] = (
            sf.Soft(a, weight * rng.uniform(0.2, 2, rows), kind),
            sf.Soft(1.3 * b, weight, kind) if rng.random() < 0.6 else b,
        )
    return dict(zip(("supply", "demand"), sides.get(kind, (a, b)), strict=True)) | (
        {"total": 0.6} if kind == "partial" else {}
    )


def draw(seed, kind):
    """Returns the marginals, the cloud and its matrix."""
    rng = np.random.default_rng([seed, MARGINALS.index(kind)])
    shape, (power, metric) = SHAPES[seed % len(SHAPES)], METRICS[rng.integers(len(METRICS))]
    rows, columns = [(70, 90), (150, 130), (300, 8), (9, 260), (100, 100)][rng.integers(5)]
    x, y = points_of(shape, rng, rows), points_of(shape, rng, columns)
    if metric == "cosine" and shape not in ("scattered", "wide"):
        metric = "euclidean"
    cost = cdist(x, y, "cosine") if metric == "cosine" else cdist(x, y) ** power
    cost = (abs(x[:, None] - y) ** power).sum(-1) if metric == "minkowski" else cost
    return marginals_of(kind, rng, rows, columns), sf.costs.PointCloud(x, y, power, metric), 1.0 * cost
