"""Turns the axis of `torch.vmap` into a batch axis of a call's arguments."""

from typing import Any, NamedTuple

import numpy as np
import torch

from simdflow.interop.torch.data import each_tensor
from simdflow.problems import batches
from simdflow.problems.fields import NUMBERS


class Batched(NamedTuple):
    """A call's options and arguments, with the mapped axis as their first batch axis."""

    given: tuple[dict[str, Any], dict[str, Any]]
    has_spare_axis: bool
    """Whether a second batch axis of length 1 was added, lest a column of numbers be taken for one vector."""

    def result(self, tensor: Any) -> Any:
        return tensor[:, 0] if self.has_spare_axis else tensor


def axes_of(kind: Any) -> dict[str, int]:
    """List the arguments that may have batch axes, each with the number of its own axes."""
    roles = () if kind.MODEL == "commodities" else (*NUMBERS, "mask")
    return {name: len(field.axes) for name, field in kind.FIELDS.items() if field.role in roles}


def batched(kind: Any, template: Any, tensors: Any, marks: Any) -> Batched | None:
    """Put the tensors into the template of (options, arguments). The marked ones have the mapped axis first.

    Return None if the members differ in something that a batch must share.
    """
    views = [tensor[...] for tensor in tensors]  # A tensor may serve as two arguments, so each place gets its own.
    remaining = iter(views)
    options, arguments = each_tensor(lambda _: next(remaining), template)
    unplaced = {id(view) for view, mark in zip(views, marks, strict=True) if mark}
    mapped = set(unplaced)
    axes = {name: count for name, count in axes_of(kind).items() if name in arguments}
    if kind.MODEL == "assignment" and id(arguments["cost"]) not in mapped:
        return None
    if arguments.get("periods") is not None:  # Whether an array has the axis of periods is told by its rank.
        return None
    ranks = [0]
    is_short = False

    def survey(name: str, value: Any, own: int) -> Any:
        nonlocal is_short
        shape = tuple(np.shape(value))[id(value) in mapped :]
        is_unclear = (own == 1 and len(shape) == 2 and 1 in shape) or (name.startswith("cost.") and len(shape) < own)
        if not is_unclear and (name not in ("cost", "matrix") or len(shape) >= own - (own == 1)):
            unplaced.discard(id(value))
        elif is_unclear and len(shape) > own:
            unplaced.add(id(value))
        ranks.append(len(shape) - own)
        is_short |= id(value) in mapped and own == 1 and shape[-1:] in ((), (1,))
        return value

    batches.mapped(survey, axes, arguments)
    if unplaced:
        return None
    has_spare_axis = is_short and not max(ranks)

    def widen(name: str, value: Any, own: int) -> Any:
        if not torch.is_tensor(value) or id(value) not in mapped:
            return value
        added = max(ranks) + has_spare_axis + own - (value.ndim - 1)
        return value.reshape(len(value), *[1] * added, *value.shape[1:])

    return Batched((options, arguments | batches.mapped(widen, axes, arguments)), has_spare_axis)
