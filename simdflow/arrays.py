"""Tells which library an array belongs to, without importing any that the caller has not."""

import contextlib
import functools
import importlib.util
import math
import sys
from collections.abc import Callable
from typing import Any, ClassVar, TypeAlias

import numpy as np

from simdflow.errors import InputError

Array: TypeAlias = np.ndarray
"""An array on any back end, or one entry of it inside a rule. The others follow NumPy's interface."""
Numbers: TypeAlias = np.ndarray | np.generic | float
"""An array, or a scalar that stands for each of its entries."""
Operand: TypeAlias = np.ndarray | Any
"""An array, or what takes its place in some networks: a scalar, None, a gather, or a matrix that is not stored.
Its uses are checked as those of an array."""

_HOST_TYPES = (np.ndarray, np.generic, int, float)


class Staged:
    """An array in a function that is being compiled for CuPy. `xp` is the library that records operations on it."""

    xp: ClassVar[Any]


def library(*values: object) -> str:
    """ "jax" or "cupy" if any value is one of its arrays, else "numpy"."""
    for value in values:
        if isinstance(value, _HOST_TYPES):
            continue
        if isinstance(value, getattr(sys.modules.get("jax"), "Array", ())):
            return "jax"
        if isinstance(value, (Staged, getattr(sys.modules.get("cupy"), "ndarray", ()))):
            return "cupy"
    return "numpy"


def is_tensor(value: object) -> bool:
    return isinstance(value, getattr(sys.modules.get("torch"), "Tensor", ()))


def needs_derivative(tensor: Any) -> bool:
    """Whether PyTorch follows this tensor, backwards or forwards."""
    return tensor.requires_grad or sys.modules["torch"].autograd.forward_ad.unpack_dual(tensor).tangent is not None


def is_wrapped(*values: object) -> bool:
    """Whether `torch.vmap` or `torch.func.grad` holds any of these, so that it cannot be read."""
    return any(is_tensor(one) and sys.modules["torch"]._C._functorch.is_functorch_wrapped_tensor(one) for one in values)


def from_tensor(name: str, tensor: Any) -> Array:
    """A NumPy or CuPy array on a PyTorch tensor's own memory. Only a half-precision one is copied."""
    torch, tensor = sys.modules["torch"], tensor.detach()
    if tensor.is_cpu and tensor.layout is torch.strided and tensor.dtype in (torch.float64, torch.float32):
        return tensor.resolve_neg().numpy()  # This is several times quicker than DLPack.
    if tensor.layout != torch.strided or tensor.device.type not in ("cpu", "cuda"):
        kind = f"{str(tensor.layout).removeprefix('torch.')} tensor on {tensor.device}"
        raise InputError(f"{name}: expected a dense tensor on the CPU or a CUDA device, not a {kind}")
    tensor = tensor.float() if tensor.is_floating_point() and tensor.element_size() < 4 else tensor.resolve_conj()
    if tensor.device.type == "cuda" and not (sys.modules.get("cupy") or importlib.util.find_spec("cupy")):
        raise InputError(f"{name}: a CUDA tensor needs CuPy: pip install 'simdflow[cuda12]', or [cuda13]")
    return importlib.import_module("cupy" if tensor.is_cuda else "numpy").from_dlpack(tensor.resolve_neg())


def namespace(*values: object) -> Any:
    """The module whose functions take these arrays or tensors."""
    name = library(*values)
    if name == "numpy" and "torch" in sys.modules and any(map(is_tensor, values)):
        return sys.modules["torch"]
    if name == "cupy" and (staged := [value for value in values if isinstance(value, Staged)]):
        return staged[0].xp
    return sys.modules["jax.numpy" if name == "jax" else name]


def to_host(value: Any) -> np.ndarray:
    return value.get() if library(value) == "cupy" else np.asarray(value)


def copy_of(value: Array) -> Array:
    """One that no later change to the value reaches. JAX arrays and numbers cannot change."""
    if library(value) == "jax" or not getattr(value, "ndim", 0):
        return value
    with working_on(value):
        return value.copy()


def is_traced(*values: object) -> bool:
    """Whether JAX is tracing a computation on these values, so that nothing can be read from it."""
    if library(*values) != "jax":
        return False
    jax = sys.modules["jax"]
    if any(isinstance(value, jax.core.Tracer) for value in values):
        return True
    # Inside jit, even work on concrete arrays is staged. To try some takes far longer than to see that all is eager.
    read_state, eager_state = _trace_states()
    return read_state() != eager_state and isinstance(jax.lax.neg(np.float32(0)), jax.core.Tracer)


@functools.cache
def _trace_states() -> tuple[Callable[[], Any], Any]:
    """Return the function that tells which trace JAX is in, and what it gives outside all transformations."""
    read_state = importlib.import_module("jax.extend.core").get_opaque_trace_state
    with sys.modules["jax"].core.eval_context():
        return read_state, read_state()


def is_concrete_jax(value: object) -> bool:
    """Whether it is a JAX array that is no tracer."""
    jax = sys.modules.get("jax")
    return jax is not None and isinstance(value, jax.Array) and not isinstance(value, jax.core.Tracer)


def is_varying(value: object) -> bool:
    """Whether a derivative may be taken in it. Then its present value, even 0, does not say that it has no effect."""
    return is_tensor(value) or is_traced(value)


def is_in_32_bit_trace() -> bool:
    jax = sys.modules.get("jax")
    return jax is not None and not jax.config.jax_enable_x64 and is_traced(jax.numpy.zeros(()))


def working_on(*values: Any) -> contextlib.AbstractContextManager[Any]:
    """The setting for work on these arrays: their CUDA device, or JAX in 64 bits. Not for use inside a trace."""
    if library(*values) != "cupy":
        return sys.modules["jax"].enable_x64(True) if library(*values) == "jax" else contextlib.nullcontext()
    devices = sorted({value.device.id for value in values if library(value) == "cupy"})
    if len(devices) > 1:
        raise InputError(f"the arguments lie on CUDA devices {devices[0]} and {devices[1]}: put them on one")
    return sys.modules["cupy"].cuda.Device(devices[0])


def at(values: Array, index: Array) -> Array:
    """`values` along the last axis at `index`, and 0 where that is negative."""
    xp = namespace(values, index)
    if not values.shape[-1]:
        return xp.zeros(index.shape, values.dtype)
    picked = xp.take_along_axis(values, xp.minimum(xp.maximum(index, 0), values.shape[-1] - 1), -1)
    return xp.where(index >= 0, picked, xp.zeros((), values.dtype))


def added_at(values: Any, index: Any, amounts: Any) -> Any:
    """The values, with these amounts added at these places on the last axis. Either library can differentiate it."""
    if is_tensor(values):
        places = index if is_tensor(index) else values.new_tensor(to_host(index).astype(np.int64), dtype=int)
        return values.index_add(-1, places, amounts.to(values.dtype))
    if library(values) == "jax":
        return values.at[..., index].add(amounts)
    xp, values = namespace(values), values.astype(np.result_type(values.dtype, amounts.dtype))
    xp.add.at(values, (*[slice(None)] * (values.ndim - 1), xp.asarray(index)), amounts)
    return values


def counts(ids: Array, size: int) -> Array:
    """How often each id below `size` occurs along the last axis. A negative id is none."""
    xp, lines = namespace(ids), math.prod(ids.shape[:-1])
    ids_by_line = xp.maximum(ids.reshape(lines, ids.shape[-1]), -1)
    places = (ids_by_line + 1 + (size + 1) * xp.arange(lines)[:, None]).reshape(-1)
    length = {"length" if library(ids) == "jax" else "minlength": lines * (size + 1)}
    return xp.bincount(places, **length).reshape(*ids.shape[:-1], size + 1)[..., 1:]


def cast(array: Any, dtype: Any) -> Any:
    """An array or a tensor as this type, with no copy if it is that already. A tensor takes NumPy's types too."""
    if not is_tensor(array):
        return array if array.dtype == dtype else array.astype(dtype)
    torch = sys.modules["torch"]
    return array.to(dtype if isinstance(dtype, torch.dtype) else getattr(torch, np.dtype(dtype).name))


def widened(value: Any) -> Any:
    """Numbers in a type in which negating and adding them neither wraps nor rounds. A device keeps its own floats."""
    if not hasattr(value, "dtype"):
        return value
    if not is_integer(value):
        return cast(value, np.float64) if library(value) == "numpy" else value
    if library(value) == "jax":  # it may have no integers that hold these
        return value.astype(float if value.dtype.kind == "u" and value.dtype.itemsize > 2 else int)
    return cast(value, np.int64)


def distinct(*parts: np.ndarray) -> np.ndarray:
    """The integers in these arrays, in order. `numpy.unique` hashes them first, which takes several times as long."""
    values = np.sort(np.concatenate(parts, axis=None))
    return values[np.r_[True, values[1:] != values[:-1]][: values.size]]


def is_integer(array: Operand) -> bool:
    kind = getattr(array.dtype, "kind", None)
    return not array.is_floating_point() if kind is None else kind in "iub"  # type: ignore[union-attr]


def as_float(value: Any) -> float:
    """Infinite for an integer past the range of floats."""
    is_too_large = isinstance(value, int) and abs(value) > sys.float_info.max
    return (np.inf if value > 0 else -np.inf) if is_too_large else float(value)


def highest(vector: Array) -> Array:
    """The greatest entry, left on its device; 0 for an empty vector."""
    return vector.max() if vector.shape[0] else vector.sum()


def matched(known: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """For each wanted key, its place among the known, or -1. Repeats are matched in their order."""
    old, new = np.argsort(known, kind="stable"), np.argsort(wanted, kind="stable")
    keys, found = wanted[new], np.full(wanted.size, -1)
    at = np.searchsorted(known[old], keys) + np.arange(keys.size) - np.searchsorted(keys, keys)
    is_there = at < np.searchsorted(known[old], keys, "right")
    found[new[is_there]] = old[at[is_there]]
    return found


def round_at_widest_gap(prices: Array) -> Array:
    """Rounds along the last axis: down below the widest gap between the fractions, and up above it.

    Two prices that differ by at most a whole number plus ε then differ by at most that number, if the gap is wider than
    ε. With n prices above their dual bounds it is, once ε < 1/(n + 1).
    """
    xp = namespace(prices)
    whole, edge = xp.floor(prices), xp.zeros((*prices.shape[:-1], 1), prices.dtype)
    marks = xp.sort(xp.concatenate([edge, prices - whole, edge + 1], axis=-1), axis=-1)
    widest = (marks[..., 1:] - marks[..., :-1]).argmax(axis=-1)[..., None]
    return whole + (prices - whole > xp.take_along_axis(marks, widest, -1))


def untraced(*arrays: Any) -> str:
    """Return the end of a message that refuses these arrays. It mentions JAX only if that is tracing them."""
    return ", outside a JAX trace" if is_traced(*arrays) else ""
