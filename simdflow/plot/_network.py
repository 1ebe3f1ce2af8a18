"""The flow on a network."""

from typing import Any

import numpy as np

from simdflow import frames
from simdflow.arrays import to_host
from simdflow.errors import InputError
from simdflow.plot._layout import positions_of
from simdflow.plot._style import BLUE, GREEN, GREY, ORANGE, PURPLE, RED, label, legend_below, title_of
from simdflow.problems import Equilibrium, MaxFlow, MulticommodityFlow

LABELLED_ARCS, FEW_NODES, MANY_ARCS, MOST_ARCS = 60, 40, 300, 20_000


def draw(ax: Any, solution: Any, positions: Any) -> None:
    problem = solution.as_solved
    tail, head = (
        np.broadcast_to(to_host(ids), problem.num_arcs).astype(np.int64) for ids in (problem.tail, problem.head)
    )
    supply, inside = _supplies(solution)
    names = frames.names_of(problem.labels, supply.size)
    positions = problem.positions if positions is None else positions
    points = positions_of(tail, head, supply) if positions is None else _given(positions, names)
    flow = np.atleast_2d(to_host(solution.flow)).sum(axis=0, dtype=float)
    kinds, amount = (_kinds_of_shared if solution.ROWS else _kinds_of_arcs)(solution, flow, tail, head)
    if flow.size > MANY_ARCS and not isinstance(problem, Equilibrium):  # the idle arcs would hide the rest
        kinds.pop("empty", None)
    is_small = flow.size <= LABELLED_ARCS and supply.size <= FEW_NODES
    width = (0.7 + 3.3 * abs(amount) / (abs(amount).max(initial=0) or 1)) * (1 if is_small else 0.5)
    ends = np.stack([np.where(amount < 0, head, tail), np.where(amount < 0, tail, head)], axis=1)
    handles = []
    for name, (colour, chosen) in kinds.items():
        if (arcs := np.flatnonzero(chosen)).size:
            if arcs.size > MOST_ARCS:
                name += f" ({MOST_ARCS:,} of {arcs.size:,})"
                arcs = np.random.default_rng(0).permutation(arcs)
                arcs = arcs[np.argsort(-width[arcs], kind="stable")[:MOST_ARCS]]
            handles += ax.plot([], [], color=colour, label=name)
            if is_small:
                _arrows(ax, points, ends, arcs, width, abs(amount), colour)
            else:
                _lines(ax, points[ends[arcs]], width[arcs], colour)
    handles += _nodes(ax, points, supply, inside, names if is_small else None)
    ax.set(title=title_of(solution), aspect="equal", adjustable="datalim")
    ax.margins(0.12 if is_small else 0.03)
    ax.set_axis_off()
    legend_below(ax, handles)


def _supplies(solution: Any) -> tuple[np.ndarray, np.ndarray]:
    """By node, with whether it is inside the cut. A road network marks neither, unless one origin is cut off."""
    problem, supply, inside = (
        solution.as_solved,
        to_host(solution.supply).astype(float),
        to_host(solution.certificate.nodes),
    )
    if isinstance(problem, Equilibrium):
        return 0 * supply, inside[inside.any(axis=1).argmax()]
    if isinstance(problem, MulticommodityFlow):
        wanted = supply if solution.status == "optimal" else np.clip(0, *map(to_host, problem.supply_range()))
        return wanted.sum(axis=0, dtype=float), np.zeros(problem.num_nodes, bool)
    if solution.status == "infeasible":
        supply = np.broadcast_to(np.clip(0, *map(to_host, problem.supply_range())), supply.shape).astype(float)
    return supply, inside


def _kinds_of_shared(solution: Any, total: np.ndarray, tail: np.ndarray, head: np.ndarray) -> tuple[dict, np.ndarray]:
    problem, is_used = solution.problem, total > solution.tol * total.max(initial=0)
    if isinstance(problem, Equilibrium):
        load = (total / to_host(problem.capacity)).round(6)
        kinds = {
            "under 80% of capacity": (BLUE, is_used & (load < 0.8)),
            "80% to 100%": (ORANGE, (load >= 0.8) & (load <= 1)),
        }
        return {"empty": (GREY, ~is_used)} | kinds | {"over capacity": (RED, load > 1)}, total
    if solution.status == "unbounded":
        direction = to_host(solution.certificate.direction).sum(axis=0)
        return {"other arcs": (GREY, direction == 0), "saves without end": (PURPLE, direction != 0)}, direction
    upper = np.broadcast_to(to_host(problem.upper), total.shape)
    if solution.status == "infeasible":
        is_narrow = to_host(solution.arc_prices) > 1e-3 * abs(to_host(solution.certificate.ray)).max()
        return {"other arcs": (GREY, ~is_narrow), "too narrow": (RED, is_narrow)}, np.where(is_narrow, upper, 0)
    is_full = is_used & (total >= upper * (1 - 1e-6))
    return {"empty": (GREY, ~is_used), "in use": (BLUE, is_used & ~is_full), "full": (RED, is_full)}, total * is_used


def _given(positions: Any, names: np.ndarray) -> np.ndarray:
    try:
        points = np.array([positions[name] for name in names] if isinstance(positions, dict) else positions, float)
    except KeyError as error:
        raise InputError(f"positions: node {error} has none") from None
    except (TypeError, ValueError):
        points = np.zeros(0)
    if points.shape != (names.size, 2) or not np.isfinite(points).all():
        raise InputError(f"positions: expected two finite numbers for each of the {names.size} nodes")
    return points


def _kinds_of_arcs(solution: Any, flow: np.ndarray, tail: np.ndarray, head: np.ndarray) -> tuple[dict, np.ndarray]:
    """Each kind's colour and arcs, in the order to draw them, and the amounts that set the widths."""
    problem, (inside, ray, direction) = solution.problem, map(to_host, solution.certificate)
    if solution.status == "unbounded":
        return {"other arcs": (GREY, direction == 0), "saves without end": (PURPLE, direction != 0)}, direction
    upper = np.broadcast_to(to_host(problem.capacity if isinstance(problem, MaxFlow) else problem.upper), flow.shape)
    if solution.status == "infeasible":
        arriving = to_host(problem.gain) * ray[head]
        is_narrow = ray[tail] - arriving > 1e-9 * abs(arriving)
        kinds = {"other arcs": (GREY, ~is_narrow), "too narrow": (RED, is_narrow)}
        return kinds, np.where(is_narrow & (upper > 0) & (upper < np.inf), upper, 0)
    round_off = (solution.tol or 0) * abs(flow).max(initial=0)
    is_used = abs(flow) > round_off
    is_full, is_cut = is_used & (flow >= upper - round_off), is_used & inside[tail] & ~inside[head]
    kinds = {"empty": (GREY, ~is_used), "in use": (BLUE, is_used & ~is_full), "full": (RED, is_full & ~is_cut)}
    return kinds | {"minimum cut": ("black", is_cut)}, np.where(is_used, flow, 0)


def _lines(ax: Any, segments: np.ndarray, width: np.ndarray, colour: str) -> None:
    from matplotlib.collections import LineCollection

    alpha = min(1, max(0.15, 30 / len(segments) ** 0.5)) * (0.6 if colour == GREY else 1)
    ax.add_collection(LineCollection(list(segments), linewidths=width, colors=colour, alpha=alpha, rasterized=True))


def _arrows(
    ax: Any, points: np.ndarray, ends: np.ndarray, arcs: np.ndarray, width: np.ndarray, amount: np.ndarray, colour: str
) -> None:
    """Arcs between the same two nodes bend apart."""
    from matplotlib.patches import FancyArrowPatch

    reach = float(np.ptp(points, axis=0).max()) or 1
    for arc in arcs:
        (start, end), earlier = points[ends[arc]], int((ends[:arc] == ends[arc]).all(axis=1).sum())
        bend = 0.25 * earlier + 0.15 * (ends == ends[arc, ::-1]).all(axis=1).any()
        shrink = 13
        if ends[arc, 0] == ends[arc, 1]:
            start, end, bend, shrink = (
                start + reach * np.r_[0.025, 0.03],
                end + reach * np.r_[-0.025, 0.03],
                3 + bend,
                0,
            )
        shape: Any = {"connectionstyle": f"arc3,rad={bend}", "shrinkA": shrink, "shrinkB": shrink, "mutation_scale": 13}
        ax.add_patch(FancyArrowPatch(start, end, arrowstyle="-|>", color=colour, linewidth=width[arc], **shape))
        if amount[arc]:
            place = 0.58 * start + 0.42 * end + 0.487 * bend * (end - start)[::-1] * [1, -1]
            box = {"facecolor": "white", "edgecolor": "none", "pad": 1}
            ax.text(*place, f"{amount[arc]:.4g}", color=colour, fontsize=8, ha="center", va="center", bbox=box)


def _nodes(ax: Any, points: np.ndarray, supply: np.ndarray, inside: np.ndarray, names: Any) -> list[Any]:
    from matplotlib.patheffects import withStroke

    handles: list[Any] = []
    round_off = 1e-7 * abs(supply).max(initial=0)
    for name, colour, chosen in (
        ("", "#E4E4E4", (abs(supply) <= round_off) & (names is not None)),
        ("inside the cut", PURPLE, inside),
        ("supplies", GREEN, supply > round_off),
        ("demands", ORANGE, supply < -round_off),
    ):
        if chosen.any():
            size = min(60, max(1, 4000 / chosen.sum())) if names is None else 420 * (1 + (colour == PURPLE))
            ax.scatter(*points[chosen].T, size, colour, linewidths=0, zorder=3, rasterized=names is None)
            handles += ax.plot([], [], "o", color=colour, label=name) if name else []
    for name, point in zip(() if names is None else names, points, strict=False):
        outline = [withStroke(linewidth=2.5, foreground="white")]
        ax.text(*point, label(name), fontsize=9, ha="center", va="center", zorder=4, path_effects=outline)
    ax.update_datalim(points)
    return handles
