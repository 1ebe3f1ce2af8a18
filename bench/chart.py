"""Draws the speed-ups. Wins and losses share one logarithmic axis, and start from the peer's time."""

from typing import NamedTuple

import numpy as np

COLOURS = ("#0072b2", "#e69f00", "#009e73")


class Bar(NamedTuple):
    ratio: float
    is_cut_short: bool
    """Then the true ratio is lower."""


def times(ratio):
    return f"{ratio:.0f}x" if ratio >= 10 else f"{ratio:.1f}x" if ratio >= 1 else f"{ratio:.2g}x"


def draw(series, path):
    """`series` maps a back end's title to its bar for each family."""
    from matplotlib.figure import Figure
    from matplotlib.patches import Patch

    names, height = list(next(iter(series.values()))), 0.84 / len(series)
    figure = Figure(figsize=(8, 1.2 + 0.2 * len(names) * len(series)), layout="constrained")
    axes = figure.subplots()
    for k, bars in enumerate(series.values()):
        ratios, places = np.array([bar.ratio for bar in bars.values()]), np.arange(len(names)) + k * height
        drawn = axes.barh(places, ratios - 1, height, left=1, color=COLOURS[k])
        for patch, bar in zip(drawn, bars.values(), strict=True):
            patch.set(fill=not bar.is_cut_short, edgecolor=COLOURS[k])
        labels = ["under " * bar.is_cut_short + times(bar.ratio) for bar in bars.values()]
        axes.bar_label(drawn, labels, padding=3, fontsize=8)
    axes.axvline(1, color="black", linewidth=1)
    axes.set_xscale("log")
    axes.use_sticky_edges = False
    axes.margins(x=0.2, y=0.01)
    axes.xaxis.set_major_formatter(lambda ratio, _: f"{ratio:g}x")
    axes.set_yticks(np.arange(len(names)) + height * (len(series) - 1) / 2, names)
    axes.invert_yaxis()
    axes.set_xlabel("The fastest peer's time over ours: right of the line is a win")
    axes.spines[["top", "right"]].set_visible(False)
    keys = [Patch(color=colour, label=title) for colour, title in zip(COLOURS, series, strict=False)]
    if any(bar.is_cut_short for bars in series.values() for bar in bars.values()):
        keys.append(Patch(fill=False, label="Stopped at the time limit"))
    figure.legend(handles=keys, loc="outside upper center", ncols=len(keys), frameon=False)
    figure.savefig(path, dpi=110)
