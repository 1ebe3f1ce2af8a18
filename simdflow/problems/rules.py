"""Ways for a problem's numbers to be wrong, as arrays: eager calls raise the first, and traces count them."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from simdflow.arrays import Array, Operand, is_integer, library, namespace, to_host
from simdflow.errors import InputError


class Rule(NamedTuple):
    """One way for data to be wrong. `message` may show each of `values` at the first place where it is."""

    broken: Operand
    place: str
    message: str
    values: tuple[Operand, ...] = ()
    name: str | None = None
    """Of the argument, if a NaN in it breaks the rule."""

    def enforce(self, describe: Callable[[str, Any], str]) -> None:
        if self.broken.any() if getattr(self.broken, "ndim", 0) else self.broken:
            at: Any = int(to_host(self.broken).argmax())
            shape = np.shape(self.broken)
            if len(shape) > 1 and self.place in ("arc", "node"):  # It has an axis of products, scenarios or periods.
                at = np.unravel_index(at, shape)
                shown = [np.broadcast_to(to_host(value), shape)[at] for value in self.values]
            else:
                shown = [to_host(value).flat[at if np.ndim(value) else 0] for value in self.values]
            cause = f"{self.name} contains NaN" if self.name and shown[0] != shown[0] else self.message.format(*shown)
            raise InputError(cause + (f" ({describe(self.place, at)})" if np.ndim(self.broken) else ""))


def number_rules(name: str, values: Operand, place: str, *barred: float) -> Iterator[Rule]:
    """The rules that there is no NaN, and none of these infinities."""
    if values is None or type(values) is int or (type(values) is not float and is_integer(values)):
        return
    if type(values) is float and values == values and values not in barred:
        return
    values = np.float64(values) if type(values) is float else values
    is_plain = np.ndim(values) and library(values) == "numpy" and values.size  # then a quick look spares the masks
    if is_plain and all(values.max() < np.inf if infinity > 0 else values.min() > -np.inf for infinity in barred):
        return
    for infinity in barred:
        is_good = values < np.inf if infinity > 0 else values > -np.inf
        yield Rule(~is_good, place, f"{name} cannot be {{}}", (values,), name)


def id_rules(name: str, given: Array, place: str, nodes: int) -> Iterator[Rule]:
    xp = namespace(given)
    ids = xp.asarray(given)
    if xp is np and ids.dtype.kind == "i" and ids.itemsize >= 4 and ids.dtype.isnative and ids.size:
        if ids.view(f"u{ids.itemsize}").max() < nodes:  # a quick look spares the masks
            return
    elif not is_integer(ids):
        yield Rule(ids != ids, place, f"{name} contains NaN")
        yield Rule(xp.floor(ids) != ids, place, f"{name}: node id {{}} is not a whole number", (ids,))
    past = ids >= nodes if not is_integer(ids) or nodes < 2 ** (8 * ids.itemsize - 1) else ids * 1.0 >= nodes
    message = f"{name}: node id {{}} is out of range: ids start at 0, and there are {nodes} nodes"
    yield Rule((ids < 0) | past, place, message, (ids,))


def nodes_named(*ids: Array) -> int:
    """One more than the largest id."""
    top = -1
    for some in ids:
        if type(some) is int:
            top = max(top, some)
        elif (some := some if type(some) is np.ndarray else to_host(some)).size:
            some = some if some.dtype.kind in "iub" else np.nan_to_num(some, posinf=0)
            top = max(top, int(some.item(some.argmax())))  # On a short array `argmax` is much quicker than `max`.
    return top + 1


def require_length(name: str, value: Array, count: int, place: str) -> None:
    """A scalar passes."""
    if np.ndim(value) > 1:
        raise InputError(f"{name}: the members of a batch share it; to vary it, use jax.vmap")
    if np.ndim(value) and np.shape(value) != (count,):
        raise InputError(f"{name}: its length is {np.shape(value)[0]}, but there are {count} {place}")


def beside(a: Array, b: Array, dtype: type | None = None) -> tuple[Array, ...]:
    """Both on one device."""
    if library(a) == library(b):
        return a, b
    return tuple(
        namespace(a, b).asarray(np.asarray(side, dtype)) if library(side) == "numpy" else side for side in (a, b)
    )


def exceeds(a: Array, b: Array) -> Array:
    a, b = beside(a, b, float)  # host integers go to a device as floats, which do not wrap to its width
    return a > b
