"""A list of matrices of different sizes as one batch. Each is padded with rows and columns that take no part."""

from typing import Any

import numpy as np

from simdflow.arrays import is_tensor, library, namespace
from simdflow.errors import InputError
from simdflow.problems import amounts
from simdflow.problems.inputs import as_array
from simdflow.problems.labels import is_frame
from simdflow.records import fields_of

PLACES = ("row", "column")


def is_ragged(table: Any) -> bool:
    """Tell whether it is a list of matrices that no one conversion can stack: they differ in size, or are tensors."""
    if type(table) not in (list, tuple) or not table or not all(_is_matrix(one) for one in table):
        return False
    return any(map(is_tensor, table)) or len({_shape_of(one) for one in table}) > 1


def _is_matrix(value: Any) -> bool:
    if type(value) in (list, tuple):
        return bool(value) and type(value[0]) in (list, tuple, np.ndarray) and np.ndim(value[0]) == 1
    return getattr(value, "ndim", 0) == 2


def _shape_of(matrix: Any) -> tuple[int, ...]:
    return tuple(matrix.shape) if hasattr(matrix, "shape") else (len(matrix), len(matrix[0]))


def padded(problem: Any, first: str) -> dict[str, Any]:
    """Return the problem's arguments as arrays of one size, with the members' own `sizes`.

    `first` names the list of matrices. Any other argument is a list like it, or one number for all. A padded amount,
    bound or cost is 0, and a padded mask is False.
    """
    given = fields_of(problem)
    sizes = np.array([_shape_of(matrix) for matrix in given[first]])
    found: dict[str, Any] = {"sizes": sizes}
    for name in problem.DATA:
        field = problem.FIELDS[name]
        value = True if field.role == "mask" and given[name] is None else given[name]
        # A default or a weight leaves the padding idle as it is, and as one number it keeps the quick methods open.
        is_harmless = value is field.default or (name in ("entropy", "quadratic", "weights") and not _is_listed(value))
        if field.axes and not is_harmless:
            shapes = sizes[:, [PLACES.index(axis) for axis in field.axes]].tolist()
            parts = {key: _stacked(problem, key, one, shapes) for key, one in amounts.parts(name, value).items()}
            found[name] = amounts.rebuilt(name, value, parts)
    return found


def _is_listed(value: Any) -> bool:
    return type(value) in (list, tuple) or bool(np.ndim(value))


def _stacked(problem: Any, name: str, value: Any, shapes: list[list[int]]) -> Any:
    if _is_listed(value) and len(value) != len(shapes):
        raise InputError(f"{name}: expected a number, or one entry for each of the {len(shapes)} {problem.MEMBER[1]}")
    parts = []
    for k, shape in enumerate(shapes):
        where = f"{problem.name_member((k,))}: {name}"
        part = value[k] if _is_listed(value) else value
        if is_frame(part):
            raise InputError(f"{where}: frames of different sizes cannot share labels; pass .to_numpy()")
        parts.append(part if is_tensor(part) else as_array(where, part, "entry"))
        if list(parts[-1].shape) not in ([], shape):
            raise InputError(f"{where}: expected a number or shape {tuple(shape)}, not {tuple(parts[-1].shape)}")
    xp = namespace(*parts)
    like = next(filter(is_tensor, parts), None)
    parts = [xp.asarray(part) if like is None else xp.as_tensor(part, device=like.device) for part in parts]
    empty = xp.concatenate([part.reshape(-1)[:0] for part in parts])  # It has the type that holds them all.
    longest = (len(shapes), *np.max(shapes, axis=0).tolist())
    whole = xp.zeros(longest, empty.dtype) if like is None else empty.new_zeros(longest)
    for k, (part, own) in enumerate(zip(parts, shapes, strict=True)):
        place = (k, *map(slice, own))
        if library(whole) == "jax":
            whole = whole.at[place].set(part)
        else:
            whole[place] = part
    return whole


def trimmed(problem: Any, size: tuple[int, int]) -> Any:
    """Return a member of a padded batch, at its own size."""
    cuts = dict(zip(PLACES, map(slice, size), strict=True))
    changes: dict[str, Any] = {"sizes": None}
    for name in problem.DATA:
        place = tuple(cuts[axis] for axis in problem.FIELDS[name].axes)
        changes[name] = amounts.mapped(lambda one: one[place] if np.ndim(one) else one, getattr(problem, name))  # noqa: B023
    return problem.derive(**changes)
