"""Places a network's nodes in the plane, so that distances there follow the number of arcs between them.

Source: Brandes and Pich, "Eigensolver Methods for Progressive Multidimensional Scaling of Large Data"; and for small
networks, Gansner, Koren and North, "Graph Drawing by Stress Majorization".
"""

import numpy as np
from scipy.sparse import csgraph, csr_array

FEW, PIVOTS, ROUNDS, MOST_LAYERS, SWEEPS = 300, 24, 150, 200, 8


def positions_of(tail: np.ndarray, head: np.ndarray, supply: np.ndarray) -> np.ndarray:
    """Turned so that flow runs from left to right."""
    nodes = supply.size
    if nodes < 3:
        return np.c_[np.argsort(-supply), np.zeros(nodes)]
    if (layer := _layers(tail, head, nodes)) is not None:
        return _in_layers(tail, head, layer)
    graph = csr_array((np.ones(2 * tail.size), (np.r_[tail, head], np.r_[head, tail])), (nodes, nodes))
    rng = np.random.default_rng(0)
    pivots = np.arange(nodes) if nodes <= FEW else rng.choice(np.unique(tail) if tail.size else nodes, PIVOTS)
    distance = csgraph.dijkstra(graph, indices=pivots, unweighted=True)
    distance[np.isinf(distance)] = distance[np.isfinite(distance)].max() + 1
    squares = distance**2
    squares -= squares.mean(axis=0)
    squares -= squares.mean(axis=1, keepdims=True)
    sizes, ways = np.linalg.eigh(squares @ squares.T)
    points = squares.T @ ways[:, :-3:-1] / np.maximum(sizes[:-3:-1], 1e-9 * sizes[-1] + 1e-300) ** 0.25
    points = points + rng.normal(size=points.shape) * 0.002 * (abs(points).max() or 1)  # parts nodes that coincide
    points = _relaxed(points, distance) if nodes <= FEW else points
    x, y = -(np.sign(supply) - np.sign(supply).mean()) @ points
    return points @ np.array([[x, -y], [y, x]]) / np.hypot(x, y) if np.hypot(x, y) > 0 else points


def _layers(tail: np.ndarray, head: np.ndarray, nodes: int) -> np.ndarray | None:
    """By node, the most arcs on a path to it; or None if there is a cycle, or the layers are too many to read."""
    layer = np.zeros(nodes, int)
    for _ in range(min(nodes, MOST_LAYERS)):
        if not (is_late := layer[tail] >= layer[head]).any():
            return layer if tail.size else None
        np.maximum.at(layer, head[is_late], layer[tail[is_late]] + 1)
    return None


def _in_layers(tail: np.ndarray, head: np.ndarray, layer: np.ndarray) -> np.ndarray:
    """Each layer is sorted by where its nodes' neighbours lie, so that few arcs cross."""
    sizes, ends, others = np.bincount(layer), np.r_[tail, head], np.r_[head, tail]
    height, wanted = np.zeros(layer.size), np.arange(layer.size, dtype=float)
    for _ in range(SWEEPS):
        order = np.lexsort((wanted, layer))
        height[order] = (np.arange(layer.size) - (sizes.cumsum() - sizes)[layer[order]] + 0.5) / sizes[layer[order]]
        wanted = (height + np.bincount(ends, height[others], layer.size)) / (
            1 + np.bincount(ends, minlength=layer.size)
        )
    # A slight zigzag keeps an arc that skips a layer from running through a node.
    return np.c_[1.2 * layer / layer.max(), 0.06 * (layer % 2) - height]


def _relaxed(points: np.ndarray, distance: np.ndarray) -> np.ndarray:
    weight = np.where(distance > 0, 1 / np.maximum(distance, 1) ** 2, 0)
    inverse = np.linalg.pinv(np.diag(weight.sum(axis=1)) - weight, hermitian=True)
    for _ in range(ROUNDS):
        x, y = (values[:, None] - values for values in points.T)
        pull = weight * distance / np.maximum(np.sqrt(x * x + y * y), 1e-9)
        points = inverse @ (pull.sum(axis=1)[:, None] * points - pull @ points)
    return points
