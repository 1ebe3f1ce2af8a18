"""Arguments from pandas, which align by label."""

import sys
from typing import Any

import numpy as np

from simdflow.errors import InputError


def is_frame(value: object) -> bool:
    return isinstance(value, getattr(sys.modules.get("pandas"), "DataFrame", ()))


def is_series(value: object) -> bool:
    return isinstance(value, getattr(sys.modules.get("pandas"), "Series", ()))


def align(arguments: dict[str, Any]) -> Any:
    """Reorders the pandas Series among `arguments` by the labels of the first, and returns those labels."""
    names = [name for name, value in arguments.items() if is_series(value)]
    if not names:
        return None
    labels = arguments[names[0]].index
    for name in names[1:]:
        own = arguments[name].index
        if own.equals(labels):
            continue
        if not (own.is_unique and labels.is_unique):
            raise InputError(f"{name}: its labels differ from those of {names[0]}, and some repeat")
        if len(odd := own.symmetric_difference(labels, sort=False)):
            raise InputError(f"{name}: label {odd.tolist()[0]!r} is in only one of {name} and {names[0]}")
        arguments[name] = arguments[name].reindex(labels)
    return labels


def positions(name: str, nodes: Any, labels: Any) -> np.ndarray:
    """Where each of `nodes` stands among the labels of the supplies."""
    if not labels.is_unique:
        raise InputError(f"supply: label {labels[labels.duplicated()].tolist()[0]!r} repeats")
    nodes = np.atleast_1d(nodes if hasattr(nodes, "dtype") else np.array(nodes, object))
    found = labels.get_indexer(nodes)
    if (found < 0).any():
        arc = int((found < 0).argmax())
        raise InputError(f"{name}: node {nodes.tolist()[arc]!r} is not among the labels of supply (arc {arc})")
    return found
