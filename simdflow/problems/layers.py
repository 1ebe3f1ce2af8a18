"""The intake of a network whose data have more axes before the arcs or the nodes: products, scenarios or periods.

Each array broadcasts, as in NumPy, to its full shape. A frame's columns are the arcs or the nodes, and its rows are the
axis before those.
"""

from typing import Any

import numpy as np

from simdflow.arrays import to_host
from simdflow.errors import InputError
from simdflow.problems import amounts, batches, families, periods
from simdflow.problems.inputs import as_array, as_numbers
from simdflow.problems.labels import align, as_matrix, is_frame, name_nodes
from simdflow.problems.rules import require_length
from simdflow.records import assign

PLURALS = {"commodity": "commodities", "scenario": "scenarios", "period": "periods", "arc": "arcs", "node": "nodes"}


def axes_of(problem: Any) -> dict[str, tuple[str, ...]]:
    """Return the names of the axes of each array, under the name that errors use for it."""
    by_period = () if problem.periods is None else ("period",)
    found: dict[str, tuple[str, ...]] = {}
    for name in problem.DATA:
        field = problem.FIELDS[name]
        value = getattr(problem, name)
        if field.role == "periods":
            own = problem.LAYER
            found |= dict.fromkeys(periods.parts(value), (*own, "period", "node"))
            found |= {"periods.lead_time": ("period", "arc"), "periods.opening_stock": (*own, "node")} if value else {}
            if value and own == ("commodity",):  # The commodities share a store.
                found["periods.storage"] = ("period", "node")
        elif value is not None:
            has_periods = field.role != "ids" and field.axes[-1] in ("arc", "node")
            axes = (*field.axes[:-1], *by_period * has_periods, field.axes[-1])
            found |= {key: (*axes, *["piece"] * (key in families.PIECES)) for key in batches.parts_of(name, value)}
    return found


def arrays_of(problem: Any) -> dict[str, Any]:
    """Return each array under the name that errors use for it."""
    given = ((name, getattr(problem, name)) for name in problem.DATA)
    return {
        key: part for name, value in given if value is not None for key, part in batches.parts_of(name, value).items()
    }


def take(problem: Any) -> None:
    """Align the arguments by label, and turn them into arrays."""
    if isinstance(problem.supply, amounts.Soft):
        raise InputError("supply: Soft amounts cannot go with periods, products or scenarios; use shortage_cost")
    if not (problem.periods is None or isinstance(problem.periods, periods.Periods)):
        raise InputError(f"periods: expected a Periods, not {type(problem.periods).__name__}")
    axes = axes_of(problem)
    values = arrays_of(problem)
    for name, value in values.items():
        field = problem.FIELDS.get(name.partition(".")[0])
        if len(axes[name]) > 1 and field.role != "periods":
            values[name] = as_matrix(name, value, field.missing)

    def aligned(axis: str, aligner: Any) -> Any:
        """Apply a function to the arrays that have this axis, and to the places of the axis in them."""
        own, places = {}, dict[str, int]()
        for name, value in values.items():
            rank = len(batches.shape_of_value(name, value))
            place = rank - len(axes[name]) + axes[name].index(axis) if axis in axes[name] else -1
            if place >= 0:
                own[name] = value
                places |= {name: place} if rank > 1 else {}
        found = aligner(own, places)
        values.update(own)
        return found

    named = {}
    for axis in problem.LAYER:
        known = getattr(problem, f"{axis}_labels")
        found = aligned(axis, lambda own, places, known=known: align(own, places, known, "supply"))
        named[f"{axis}_labels"] = known if found is None else found
    period_labels = None
    if problem.periods is not None:
        period_labels = aligned("period", lambda own, places: align(own, places, problem.periods.labels, "supply"))
    aligned("arc", lambda own, places: align(own, places, None, "tail"))
    named["labels"] = aligned("node", lambda own, places: name_nodes(values, own, problem.labels, places))

    for name, value in values.items():
        if type(value) in (int, float) or problem.FIELDS[name.partition(".")[0]].role == "ids":
            values[name] = as_numbers(name, value, axes[name][-1], True)
        else:
            values[name] = as_array(name, value.to_numpy() if is_frame(value) else value, "entry")
    assign(problem, **_put_together(problem, values, period_labels))
    assign(problem, **{name: np.asarray(labels) for name, labels in named.items() if labels is not None})


def _put_together(problem: Any, values: dict[str, Any], period_labels: Any) -> dict[str, Any]:
    """Make the arguments again from their arrays."""
    found = {}
    for name in problem.DATA:
        value = getattr(problem, name)
        if isinstance(value, periods.Periods):
            is_named = period_labels is not None and len(period_labels) == value.count
            found[name] = periods.replaced(value, values)
            assign(found[name], labels=np.asarray(period_labels) if is_named else value.labels)
        elif value is not None:
            found[name] = (
                families.rebuilt(value, values) if families.is_family(value) else amounts.rebuilt(name, value, values)
            )
    return found


def length_of(problem: Any, axis: str) -> int:
    """Return the length of an axis, from the first array in which that is not 1."""
    axes = axes_of(problem)
    for name, value in arrays_of(problem).items():
        for own, length in zip(axes[name][::-1], np.shape(value)[::-1], strict=False):
            if own == axis and length != 1:
                return length
    return 1


def check_shapes(problem: Any) -> None:
    """Refuse an array that does not broadcast to its full shape."""
    lengths = {"arc": problem.num_arcs, "node": problem.num_nodes}
    if problem.LAYER:
        lengths[problem.LAYER[0]] = problem.num_layers
    lengths["period"] = 1 if problem.periods is None else problem.periods.count
    axes = axes_of(problem)
    for name, value in arrays_of(problem).items():
        own = [axis for axis in axes[name] if axis != "piece"]
        shape = np.shape(value)[: -1 if name in families.PIECES else None]
        full = tuple(lengths[axis] for axis in own)
        if len(own) == 1:
            require_length(name, np.broadcast_to(0, shape), full[0], PLURALS[own[0]])
        elif len(shape) > len(full) or any(
            one not in (1, size) for one, size in zip(shape[::-1], full[::-1], strict=False)
        ):
            raise InputError(
                f"{name}: expected the shape {full}, by {' and '.join(own)}, or one that broadcasts to it, not {shape}"
            )
    require_length("labels", problem.labels, problem.num_nodes, "nodes")
    for axis in problem.LAYER:
        require_length(f"{axis}_labels", getattr(problem, f"{axis}_labels"), problem.num_layers, PLURALS[axis])


def on_host(problem: Any) -> Any:
    """Return the same problem with NumPy's arrays."""
    values = {
        name: value if type(value) in (int, float) else to_host(value) for name, value in arrays_of(problem).items()
    }
    return problem.unchecked(**_put_together(problem, values, None))
