"""Arguments from pandas, which align by label."""

import sys
from typing import Any

import numpy as np

from simdflow.errors import InputError


def is_frame(value: object) -> bool:
    return isinstance(value, getattr(sys.modules.get("pandas"), "DataFrame", ()))


def is_series(value: object) -> bool:
    return isinstance(value, getattr(sys.modules.get("pandas"), "Series", ()))


def as_series(value: Any) -> Any:
    """A frame of one column is that column."""
    return value.iloc[:, 0] if is_frame(value) and value.shape[1] == 1 else value


def as_matrix(name: str, value: Any, missing: float) -> Any:
    """A Series by row and column, one cell a line, as a frame in the order in which it first names them."""
    if not is_series(value) or value.index.nlevels != 2:
        return value
    if not value.index.is_unique:
        raise InputError(f"{name}: label {value.index[value.index.duplicated()][0]!r} repeats")
    rows, columns = (value.index.unique(level) for level in (0, 1))
    return value.unstack(fill_value=missing).reindex(index=rows, columns=columns)


def as_index(labels: Any) -> Any:
    return sys.modules["pandas"].Index(labels.tolist() if isinstance(labels, np.ndarray) else labels)


def align(arguments: dict[str, Any], axes: dict[str, int] | None = None, known: Any = None, leader: str = "") -> Any:
    """Puts the Series and frames among `arguments` in one order, and returns its labels, or None if there are none.

    `axes` has the axis of each matrix; any other argument is a vector. An array has no labels and cannot move, so it
    settles the order: that of the `known` labels, or else of the `leader`, or else the one that all the rest share.
    """
    axes = axes or {}
    own = {
        name: value.axes[axes.get(name, 0)] for name, value in arguments.items() if is_series(value) or is_frame(value)
    }
    if not own:
        return None
    first = leader if leader in own else next(iter(own))
    labels = own[first]
    plain = [name for name in arguments if name not in own and _spans(arguments[name], axes.get(name))]
    is_settled = known is not None and bool(plain) and are_alike(known := as_index(known), labels)
    labels = known if is_settled else labels
    for name in (name for name in own if not own[name].equals(labels)):
        if not (own[name].is_unique and labels.is_unique):
            raise InputError(f"{name}: its labels differ from those of {first}, and some repeat")
        if len(odd := own[name].symmetric_difference(labels, sort=False)):
            raise InputError(f"{name}: label {odd.tolist()[0]!r} is in only one of {name} and {first}")
        # An array follows the leader. Failing that, beside two orders it could follow either, unless it is a matrix
        # and the sides give the order, or what moves is not of its own kind.
        for other in () if is_settled else plain:
            is_alike = [(one in axes) == (other in axes) for one in (first, name)]
            follows_first = (is_alike[0] and first == leader) or (other in axes and first not in axes)
            if is_alike[1] and not follows_first:
                cause = f"it has no labels, and {first} and {name} list theirs in different orders"
                raise InputError(f"{other}: {cause}; label it too, or put those in one order")
        arguments[name] = arguments[name].reindex(labels, axis=axes.get(name, 0))
    return labels


def _spans(value: Any, axis: int | None) -> bool:
    """Whether it has more than one entry along the axis."""
    if hasattr(value, "shape"):
        return len(value.shape) > (axis or 0) and value.shape[axis or 0] > 1
    return isinstance(value, list | tuple | range) and (len(value) > 1 or bool(axis))


def are_alike(one: Any, other: Any) -> bool:
    return one.is_unique and len(one) == len(other) and bool(one.isin(other).all())


def name_nodes(arcs: dict[str, Any], by_node: dict[str, Any], labels: Any, axes: dict[str, int] | None = None) -> Any:
    """Aligns the arguments by node, and gives the nodes' labels. If those are new, the arcs' ends become ids."""
    index = align(by_node, axes)
    if index is None:
        return labels
    if labels is not None and names_ids(arcs["tail"]) and are_alike(as_index(labels), index):
        by_node["labels"] = labels  # the arcs name nodes by their places among the labels
        align(by_node, axes, known=labels)
        return by_node.pop("labels")
    arcs.update({name: positions(name, arcs[name], index) for name in ("tail", "head")})
    return index


def positions(name: str, nodes: Any, labels: Any) -> np.ndarray:
    """Where each of `nodes` stands among the labels of the supplies."""
    if not labels.is_unique:
        raise InputError(f"supply: label {labels[labels.duplicated()].tolist()[0]!r} repeats")
    if isinstance(nodes, list) and labels.nlevels > 1:
        nodes = np.fromiter(nodes, object, len(nodes))
    nodes = np.atleast_1d(nodes if hasattr(nodes, "dtype") else np.array(nodes, object))
    found = labels.get_indexer(nodes)
    if (found < 0).any():
        arc = int((found < 0).argmax())
        raise InputError(f"{name}: node {nodes.tolist()[arc]!r} is not among the labels of supply (arc {arc})")
    return found


def names_ids(ids: Any) -> bool:
    """Whether these may be node ids, as they are in a problem that has been built."""
    return np.asarray(ids).dtype.kind in "iu" if isinstance(ids, list | np.ndarray) else False
