"""Separates the numbers in some settings from their structure, so that one compiled program serves all their values.

A record takes part by having a `tunable` method, which names the attributes that hold such numbers, or other records.
"""

import copy
from collections.abc import Callable
from typing import Any


class Place(int):
    """Stands for a number that has been taken out, by its place in the list of numbers."""


def mapped(function: Callable[[Any], Any], settings: Any) -> Any:
    """Apply a function to each tunable number in a record, or in nested tuples of records."""
    if hasattr(settings, "tunable") and not isinstance(settings, type):
        values = {name: getattr(settings, name) for name in settings.tunable()}
        return _with_values(settings, {name: _map_value(function, value) for name, value in values.items()})
    if isinstance(settings, tuple):
        parts = [mapped(function, part) for part in settings]
        return settings._make(parts) if hasattr(settings, "_make") else tuple(parts)
    return settings


def _map_value(function: Callable[[Any], Any], value: Any) -> Any:
    return mapped(function, value) if value is None or hasattr(value, "tunable") else function(value)


def _with_values(record: Any, values: dict[str, Any]) -> Any:
    """Copy a frozen record with new values. Its constructor does not run, since it would refuse a `Place`."""
    if isinstance(record, tuple):
        return record._replace(**values)  # type: ignore[attr-defined]
    record = copy.copy(record) if values else record
    for name, value in values.items():
        object.__setattr__(record, name, value)
    return record


def split(settings: Any) -> tuple[Any, list[Any]]:
    """Return the settings with a `Place` for each number, which can key compiled code; and the numbers."""
    numbers: list[Any] = []

    def take_out(number: Any) -> Place:
        numbers.append(number)
        return Place(len(numbers) - 1)

    return mapped(take_out, settings), numbers


def join(structure: Any, numbers: list[Any]) -> Any:
    """Undo `split`."""
    return mapped(lambda place: numbers[place], structure)
