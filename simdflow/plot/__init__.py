"""Pictures of a solution. Each function draws on `ax`, or on new Matplotlib axes, and returns them."""

from typing import Any

import numpy as np

from simdflow import frames as _frames
from simdflow.analysis import has_periods as _has_periods
from simdflow.analysis.plans import Plan as _Plan
from simdflow.arrays import to_host as _to_host
from simdflow.errors import InputError as _InputError
from simdflow.plot import _network, _plan, _schedule, _style
from simdflow.results.solutions import Solution

__all__ = ["convergence", "network", "plan"]


def convergence(solution: Solution, *, ax: Any = None) -> Any:
    """Plot the duality gap and the imbalance against the iterations. What is exact is drawn at the bottom.

    Parameters
    ----------
    solution : Solution
    ax : matplotlib Axes, optional
        Where to draw. By default a new figure is made.

    Returns
    -------
    matplotlib Axes

    Raises
    ------
    InputError
        For a batch, or for a kind of problem that this picture cannot show.

    Examples
    --------
    >>> import simdflow as sf, simdflow.plot
    >>> sf.plot.convergence(sf.solve(sf.generate.netgen(20))).has_data()
    True
    """
    solution = _style.checked(solution)
    history = {name: _to_host(values).astype(float) for name, values in solution.history.items()}
    ax, floor = _style.axes_or_new(ax, (6, 4)), 1e-16
    with np.errstate(all="ignore"):
        gap = abs(history["objective"] - history["bound"])
        gap = np.where(gap == 0, 0, gap / np.maximum(abs(history["objective"]), abs(history["bound"])))
    curves = [(gap, "duality gap", _style.BLUE, "o-"), (history["residual"], "imbalance", _style.RED, "x")]
    if 2 * np.isfinite(gap).sum() < gap.size:  # this method has no bound until the end
        last = history["objective"][-1]
        curves.append(
            (abs(history["objective"] - last) / (abs(last) or 1), "from the last objective", _style.GREEN, ".")
        )
    for values, name, colour, form in curves:
        is_known = np.isfinite(values)
        points = history["iteration"][is_known], np.maximum(values[is_known], floor)
        ax.plot(*points, form, color=colour, label=name, markersize=5 if is_known.sum() < 100 else 2)
    if solution.tol:
        ax.axhline(solution.tol, color="grey", linestyle=":", label="tolerance")
    ax.set(yscale="log", ylim=(floor / 5, 20), xlabel="iteration", ylabel="relative error")
    ax.set_xlim(0, 1.05 * max(np.nanmax(history["iteration"], initial=0), 1))
    ax.xaxis.get_major_locator().set_params(integer=True, nbins=5)
    ax.set_yticks([floor, 1e-12, 1e-8, 1e-4, 1], ["exact", "1e-12", "1e-8", "1e-4", "1"])
    ax.set_title(solution.method.replace("+", " + "), fontsize=10)
    ax.legend(fontsize=9)
    return ax


def network(solution: Solution, *, positions: Any = None, ax: Any = None) -> Any:
    """Draw a flow with its full arcs marked, or the cut or the cycle that shows why there is no optimum.

    Parameters
    ----------
    solution : Solution
    positions : array or dict, optional
        An x and a y for each node, by position or by name.
    ax : matplotlib Axes, optional
        Where to draw. By default a new figure is made.

    Returns
    -------
    matplotlib Axes

    Raises
    ------
    InputError
        For a batch, or for a kind of problem that this picture cannot show.

    Examples
    --------
    >>> import simdflow as sf, simdflow.plot
    >>> sf.plot.network(sf.solve(sf.generate.netgen(20))).has_data()
    True
    """
    if _frames.is_table(solution := _style.checked(solution)):
        raise _InputError("solution: this is a plan or a matching, which plot.plan draws")
    if _has_periods(solution) or solution.ROWS == "scenario":
        raise _InputError("solution: a network is drawn only for a flow with no periods or scenarios")
    _network.draw(ax := _style.axes_or_new(ax, (7, 6)), solution, positions)
    return ax


def plan(solution: Solution, *, ax: Any = None) -> Any:
    """Draw a transport plan, a balanced table or a matching; or the rows and columns that make it infeasible.

    Parameters
    ----------
    solution : Plan or Matching
    ax : matplotlib Axes, optional
        Where to draw. By default a new figure is made.

    Returns
    -------
    matplotlib Axes

    Raises
    ------
    InputError
        For a batch, or for a kind of problem that this picture cannot show.

    Examples
    --------
    >>> import simdflow as sf, simdflow.plot
    >>> sf.plot.plan(sf.assignment([[4, 1], [2, 3]])).has_data()
    True
    """
    if not _frames.is_table(solution := _style.checked(solution)):
        raise _InputError("solution: this is a flow, which plot.network draws")
    _plan.draw(ax := _style.axes_or_new(ax, (6, 5)), solution)
    return ax


def _overview(solution: Solution, positions: Any = None) -> Any:
    """The command's figure, which needs no display. A solve of several blocks has its convergence beside it."""
    from matplotlib.figure import Figure

    if _has_periods(solution) or solution.ROWS == "scenario":
        return _overview_of_plan(solution, Figure((11.5, 5), layout="constrained"))
    has_history = len(solution.history["iteration"]) > 3 or solution.status == "limit"
    figure = Figure((11.5 if has_history else 7.5, 6), layout="constrained")
    axes = figure.subplots(1, 1 + has_history, squeeze=False, width_ratios=[7, 4][: 1 + has_history])[0]
    if _frames.is_table(solution):
        plan(solution, ax=axes[0])
    else:
        network(solution, positions=positions, ax=axes[0])
    if has_history:
        convergence(solution, ax=axes[1])
    return figure


def _overview_of_plan(solution: Solution, figure: Any) -> Any:
    if solution.status != "optimal":
        convergence(solution, ax=figure.subplots()).set_title(_style.title_of(solution))
        return figure
    parts = [_schedule.draw_periods] * _has_periods(solution) + [_schedule.draw_spread] * (solution.ROWS == "scenario")
    for draw, ax in zip(parts, figure.subplots(1, len(parts), squeeze=False)[0], strict=True):
        draw(ax, _Plan(solution, "plot"))
    return figure
