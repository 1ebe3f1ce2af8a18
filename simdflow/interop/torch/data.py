"""A problem's data as float64 tensors, so that its own code builds a network that PyTorch can differentiate."""

import dataclasses
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import numpy as np
import torch

from simdflow.arrays import cast, library, to_host
from simdflow.kernels.computed import Computed, MemberPlans
from simdflow.problems import Between
from simdflow.problems.fields import NUMBERS
from simdflow.problems.periods import BY_NODE, Periods
from simdflow.records import assemble, fields_of
from simdflow.results.solutions import Solution


def as_tensor(value: Any, device: Any) -> Any:
    """An array as a tensor on this device. What no tensor can hold stays as it is."""
    if value is None or isinstance(value, Computed | MemberPlans) or (type(value) is int and abs(value) >= 2**63):
        return value
    if device.type == "cuda" and library(value) == "cupy":
        # CuPy's pool knows nothing of PyTorch's streams, and would reuse the memory while one of them still read it.
        tensor = torch.from_dlpack(value).to(device, copy=True)
        torch.cuda.current_stream(device).synchronize()
        return tensor
    value = to_host(value)
    if value.dtype == object:
        return value
    value = value if value.flags.writeable and min(value.strides, default=0) >= 0 else value.copy()
    tensor = torch.from_numpy(value)
    return tensor if device.type == "cpu" else tensor.to(device)


def each_tensor(function: Callable[[Any], Any], value: Any) -> Any:
    """Applies the function to each tensor, in any argument. A solution that is a start gives only its prices."""
    if torch.is_tensor(value):
        return function(value)
    if isinstance(value, Solution):
        return each_tensor(function, value.prices)
    if isinstance(value, dict):
        return {name: each_tensor(function, tuple(one) if name == "params" else one) for name, one in value.items()}
    if isinstance(value, Between) or type(value) is tuple:
        parts = [each_tensor(function, one) for one in value]
        return Between(*parts) if isinstance(value, Between) else tuple(parts)
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        return assemble(type(value), each_tensor(function, fields_of(value)))
    return value


class Builder:
    """Stands for a back end, as far as a problem needs one to build its network."""

    def __init__(self, device: Any) -> None:
        self.device = device
        own = {"full": self._full, "zeros": self.zeros, "arange": self._arange, "concatenate": torch.cat}
        self.xp = SimpleNamespace(
            **own, where=torch.where, broadcast_to=torch.broadcast_to, amax=torch.amax, amin=torch.amin
        )

    def asarray(self, value: Any, dtype: Any = None) -> Any:
        tensor = value.to(self.device) if torch.is_tensor(value) else as_tensor(value, self.device)
        return tensor if dtype is None else cast(tensor, dtype)

    def _full(self, size: Any, value: Any, dtype: Any) -> Any:
        return self.asarray(value, dtype).expand(size)

    def _arange(self, size: int, dtype: Any) -> Any:
        return self.asarray(np.arange(size, dtype=dtype))

    def zeros(self, size: Any, dtype: Any) -> Any:
        return self._full(size, 0, dtype)

    def problem(self, plain: Any, given: dict[str, Any]) -> Any:
        """The problem with tensors for its numbers. Those that were `given` take the shapes that it has for them."""
        names = [name for name, field in plain.FIELDS.items() if field.role in (*NUMBERS, "mask", "periods")]
        return plain.unchecked(**{name: self._like(getattr(plain, name), given.get(name)) for name in names})

    def _like(self, plain: Any, given: Any) -> Any:
        if torch.is_tensor(given):
            # A reduction may have kept one number for all the arcs, where in tensors it has a vector.
            tensor = self.asarray(given, np.float64)
            return tensor.reshape(np.shape(plain)) if tensor.numel() == np.size(plain) else tensor
        if isinstance(plain, tuple):
            ends = [self._like(*pair) for pair in zip(plain, given or [None] * len(plain), strict=True)]
            return Between(*ends) if isinstance(plain, Between) else tuple(ends)
        if isinstance(plain, Periods):  # Its lead times are whole numbers, which have no derivative.
            parts = {name: self._like(getattr(plain, name), getattr(given, name, None)) for name in BY_NODE}
            return dataclasses.replace(plain, **parts)
        if dataclasses.is_dataclass(plain):
            return assemble(
                type(plain), {key: self._like(one, getattr(given, key, None)) for key, one in fields_of(plain).items()}
            )
        is_array = isinstance(plain, np.ndarray) or library(plain) != "numpy"
        return self.asarray(plain, np.float64) if is_array else plain
