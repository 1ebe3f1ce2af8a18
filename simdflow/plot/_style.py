"""What the pictures share."""

from typing import Any

from simdflow import frames
from simdflow.arrays import to_host, untraced
from simdflow.errors import InputError
from simdflow.extras import needed
from simdflow.results.solutions import Solution

# Okabe and Ito's colours, which the colour-blind can tell apart.
BLUE, RED, GREEN, ORANGE, PURPLE, GREY = "#0072B2", "#D55E00", "#009E73", "#E69F00", "#CC79A7", "#BBBBBB"


def checked(solution: Solution) -> Solution:
    if not isinstance(solution, Solution):
        raise InputError(f"solution: expected the result of a solve, not {type(solution).__name__}")
    if not frames.is_single(solution.on_arrays):
        raise InputError(f"solution: a picture needs a single solve{untraced(solution.on_arrays.prices)}")
    return solution.on_arrays


def axes_or_new(ax: Any, size: tuple[float, float]) -> Any:
    return (
        needed("matplotlib.pyplot", "simdflow.plot").subplots(figsize=size, layout="constrained")[1]
        if ax is None
        else ax
    )


def title_of(solution: Solution) -> str:
    value = to_host(solution.objective).item()
    figure = f"{value:,.0f}" if 1e7 <= abs(value) < 1e15 else f"{value:,.8g}"
    return str(solution.status).capitalize() + (f": {figure}" if value == value else "")


def label(name: Any) -> str:
    """A dollar sign would start a formula."""
    return frames.shown(name)[:18].replace("$", r"\$")


def legend_below(ax: Any, handles: list[Any]) -> None:
    if handles:
        ax.legend(handles=handles, loc="upper center", bbox_to_anchor=(0.5, 0), ncols=3, frameon=False, fontsize=9)
