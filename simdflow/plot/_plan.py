"""A plan or a matching, as its matrix."""

from typing import Any

import numpy as np

from simdflow import frames
from simdflow.arrays import to_host
from simdflow.plot._style import BLUE, RED, label, title_of
from simdflow.results.solutions import Solution

FEW_LINES, FEW_CELLS, MOST_BINS = 30, 150, 200


def draw(ax: Any, solution: Solution) -> None:
    shape, problem = frames.shape_of(solution), solution.problem
    if solution.status == "infeasible":
        _clash(ax, to_host(solution.certificate.nodes), shape)
    elif min(shape):
        _cells(ax, solution, shape)
    ax.set(title=title_of(solution), xlim=(-0.5, max(shape[1], 1) - 0.5), ylim=(max(shape[0], 1) - 0.5, -0.5))
    ax.set(xlabel="column", ylabel="row")
    for axis, labels, count in zip((ax.yaxis, ax.xaxis), (problem.row_labels, problem.col_labels), shape, strict=True):
        if count <= FEW_LINES or labels is not None:
            ticks = range(0, count, -(-count // FEW_LINES) or 1)
            names = [label(frames.names_of(labels, count)[k]) for k in ticks]
            is_long = axis is ax.xaxis and sum(map(len, names)) > 40
            axis.set_ticks(ticks, names, **({"rotation": 45, "ha": "right"} if is_long else {}))


def _clash(ax: Any, inside: np.ndarray, shape: tuple[int, int]) -> None:
    from matplotlib.collections import PolyCollection

    rows, columns = np.flatnonzero(inside[: shape[0]]), np.flatnonzero(inside[shape[0] :])
    boxes: Any = [(0, k, shape[1], k + 1) for k in rows] + [(k, 0, k + 1, shape[0]) for k in columns]
    corners = np.reshape(boxes, (-1, 4))[:, [[0, 1], [2, 1], [2, 3], [0, 3]]] - 0.5
    ax.add_collection(PolyCollection(list(corners), color=RED, alpha=0.3, linewidths=0.5, label="lines that clash"))
    ax.legend(loc="lower right")


def _cells(ax: Any, solution: Solution, shape: tuple[int, int]) -> None:
    """Past some hundreds of rows or columns, neighbours are added up."""
    rows, columns, amounts = frames.used_cells(solution)
    if solution.flow is None and max(shape) > FEW_LINES:
        ax.scatter(columns, rows, min(20, max(0.5, 3000 / max(shape))), BLUE, linewidths=0, rasterized=True)
        return
    block = [-(-count // MOST_BINS) for count in shape]
    bins = tuple(-(-count // size) for count, size in zip(shape, block, strict=True))
    cells = rows // block[0] * bins[1] + columns // block[1]
    image = np.bincount(cells, amounts, bins[0] * bins[1]).reshape(bins)
    is_small = image.size <= FEW_CELLS
    top = float(np.quantile(abs(image[image != 0]), 1 if is_small else 0.98)) if image.any() else 1
    colours = {"cmap": "RdBu", "vmin": -top} if (image < 0).any() else {"cmap": "Blues", "vmin": 0}
    extent = (-0.5, bins[1] * block[1] - 0.5, bins[0] * block[0] - 0.5, -0.5)
    shown = ax.imshow(image, vmax=top, extent=extent, aspect="auto", interpolation="nearest", **colours)
    if solution.flow is not None and not is_small:
        ax.figure.colorbar(
            shown, ax=ax, extend="max", label="amount" if bins == shape else "amount in a block of cells"
        )
    numbers = dict(frames.columns_of(solution, "arcs"))["cost"][rows] if solution.flow is None else amounts
    for row, column, value in zip(rows, columns, numbers, strict=True) if is_small else ():
        if abs(image[row, column]) > 1e-6 * top:
            colour = "white" if abs(image[row, column]) > 0.55 * top else "black"
            ax.text(column, row, f"{value:.4g}", ha="center", va="center", fontsize=9, color=colour)
