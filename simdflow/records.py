"""Helpers for frozen dataclasses. No other module reaches into an instance's dictionary.

Problems and solutions are frozen, so that users can share them. The package still has to finish building one, and to
make one from JAX's placeholders, which no check would pass. Every name that it sets is declared on the class.
"""

import dataclasses
import functools
from typing import Any, TypeVar

Record = TypeVar("Record")


def assign(record: Any, **values: Any) -> None:
    """Set attributes of a frozen record that is still being built."""
    record.__dict__.update(values)


def assemble(kind: type[Record], values: dict[str, Any]) -> Record:
    """Make a record with these attributes, without running its constructor. The record takes over the dictionary."""
    record = object.__new__(kind)
    object.__setattr__(record, "__dict__", values)
    return record


def copy_with(record: Record, **changes: Any) -> Record:
    """Return a shallow copy with some attributes changed, without running its constructor."""
    return assemble(type(record), record.__dict__ | changes)


def attributes_of(instance: Any) -> dict[str, Any]:
    """Return what an instance of a plain class holds."""
    return dict(vars(instance))


def is_stored(record: Any, name: str) -> bool:
    """Tell whether an attribute that is found on first use has been found."""
    return name in record.__dict__


def fields_of(record: Any) -> dict[str, Any]:
    """Return a dataclass's fields by name. Unlike `dataclasses.asdict`, this copies nothing."""
    return {name: getattr(record, name) for name in _field_names(type(record))}  # type: ignore[arg-type]


@functools.cache
def _field_names(kind: type) -> tuple[str, ...]:
    return tuple(field.name for field in dataclasses.fields(kind))
