"""A stand-in for CuPy, on NumPy arrays and emulated kernels.

It offers only what is listed here, refuses what CuPy refuses or leaves undefined, and counts its work in
`state.counts`. Where CuPy is installed, a test holds every listed name to the real one, and each call is bound to the
real signature.
"""

import contextlib
import functools
import inspect
import operator
import sys
import types
from unittest import mock

import numpy as np

from emulation.driver import RawModule, count, cuda, refuse_in_capture, state
from emulation.emulator import POISON, Kernel, SerialKernel

try:
    import cupy as real
except ImportError:
    real = None

__all__ = ["RawModule", "SerialKernel", "cuda", "state"]
__version__ = "stand-in"
ELEMENTWISE = ("maximum", "minimum", "exp", "log", "sqrt", "floor", "isfinite", "ldexp", "sign", "nan_to_num")
FUNCTIONS = (
    "where",
    "clip",
    "concatenate",
    "stack",
    "diff",
    "bincount",
    "cumsum",
    "argsort",
    "searchsorted",
    "zeros_like",
    "ones_like",
    "full_like",
    "sort",
    "take_along_axis",
    "broadcast_to",
    "ascontiguousarray",
)
CREATORS = ("zeros", "full", "arange")
METHODS = ("astype", "copy", "reshape", "round", "sum", "any", "all", "min", "max", "argmax", "swapaxes", "flatten")
READS = ("get", "item", "tolist", "__bool__", "__int__", "__float__")
OPERATORS = ("add", "sub", "mul", "pow", "truediv", "floordiv", "and", "or", "lt", "le", "gt", "ge", "eq", "ne")

SORT_KERNELS = 8  # about what a radix sort takes


class _Memory:
    """An allocation. Views share it, and it is freed with the last of them."""


def _unwrap(value):
    if isinstance(value, ndarray):
        if value.device.id != state.device:
            raise ValueError("the array is not on the current device")
        return value._data
    if isinstance(value, np.ndarray):
        raise TypeError("CuPy takes no host array as an operand")
    return type(value)(map(_unwrap, value)) if isinstance(value, list | tuple) else value


def _apply(function, *arguments, **keywords):
    given = [one for value in arguments for one in (value if isinstance(value, list | tuple) else [value])]
    given = [value for value in given if isinstance(value, ndarray)]
    with np.errstate(all="ignore"):
        data = np.asarray(function(*_unwrap(arguments), **{name: _unwrap(value) for name, value in keywords.items()}))
    count(calls=1)
    if given and np.may_share_memory(data, given[0]._data):
        return ndarray(data, given[0]._memory)
    refuse_in_capture("an operation of the stand-in's own")  # it could not replay one
    if function in (np.cumsum, operator.floordiv) and data.dtype.kind == "f":
        raise TypeError("on floats, CuPy's cumsum need not repeat, and its // is floor(x / y)")
    is_gather = function in (operator.getitem, np.take_along_axis)  # it reads only what it picks
    size = data.nbytes * (1 + is_gather) + sum(array._data.nbytes for array in given[is_gather:])
    count(kernels=SORT_KERNELS if function in (np.sort, np.argsort) else 1, bytes=size)
    return ndarray(data)


def _count_read(array):
    refuse_in_capture("a read")
    count(calls=1, reads=1, bytes=array._data.nbytes)


class ndarray:
    __array_ufunc__ = None
    __hash__ = None

    def __init__(self, data, memory=None):
        if data.dtype.kind not in "biuf":
            raise TypeError(f"CuPy has no {data.dtype} arrays")
        self._data, self.device = data, types.SimpleNamespace(id=state.device)
        self._memory = memory or _Memory()
        self.dtype, self.shape, self.ndim, self.size = data.dtype, data.shape, data.ndim, data.size
        self.itemsize, self.flags = data.itemsize, data.flags

    def __array__(self, *arguments, **keywords):
        raise TypeError("CuPy converts no array to NumPy implicitly")

    def __setitem__(self, index, values):
        _apply(lambda data, values: data.__setitem__(index, values) or data[index], self, values)

    @property
    def T(self):
        return _apply(np.transpose, self)

    def __len__(self):
        return self.shape[0]

    def __getitem__(self, key):
        for part in key if isinstance(key, tuple) else (key,):
            if isinstance(part, ndarray) and part.dtype == bool:
                _count_read(part)  # the result's length is data
            elif isinstance(part, ndarray) and part.size and part._data.min() < 0:
                raise IndexError("a negative index is a slip here, and CuPy would wrap it round silently")
        return _apply(operator.getitem, self, key)

    def __dlpack__(self, **options):
        return self._data.__dlpack__(**options)

    def __dlpack_device__(self):
        return self._data.__dlpack_device__()

    def __neg__(self):
        return _apply(operator.neg, self)

    def __abs__(self):
        return _apply(abs, self)

    def __invert__(self):
        return _apply(operator.invert, self)


def _method(name):
    def call(self, *arguments, **keywords):
        if keywords.keys() - {"copy", "dtype", "axis"}:
            raise TypeError(f"CuPy's {name} does not take {', '.join(keywords)}")
        return _apply(getattr(np.ndarray, name), self, *arguments, **keywords)

    return call


def _read(name):
    def call(self):
        _count_read(self)
        return self._data.copy() if name == "get" else getattr(self._data, name)()

    return call


for _name in METHODS:
    setattr(ndarray, _name, _method(_name))
for _name in READS:
    setattr(ndarray, _name, _read(_name))
for _name in OPERATORS:
    _function = getattr(operator, f"__{_name}__")
    setattr(ndarray, f"__{_name}__", lambda self, other, function=_function: _apply(function, self, other))
    if hasattr(np.ndarray, f"__r{_name}__"):
        setattr(ndarray, f"__r{_name}__", lambda self, other, function=_function: _apply(function, other, self))


def _function(name):
    model = getattr(real, name, None)
    signature = inspect.signature(model) if inspect.isfunction(model) else None

    def call(*arguments, **keywords):
        if signature:
            signature.bind(*arguments, **keywords)
        if name in CREATORS:
            if any(isinstance(value, ndarray) for value in arguments):
                raise TypeError(f"{name} would read its argument from the device")
        elif name in FUNCTIONS and not all(
            isinstance(one, ndarray) for one in (arguments[0] if name in ("stack", "concatenate") else arguments[:1])
        ):
            raise TypeError(f"CuPy's {name} takes only its own arrays")
        return _apply(getattr(np, name), *arguments, **keywords | ({"kind": "stable"} if name == "argsort" else {}))

    return call


globals().update({name: _function(name) for name in ELEMENTWISE + FUNCTIONS + CREATORS})


def frexp(x):
    return tuple(_apply(lambda data, k=k: np.frexp(data)[k], x) for k in range(2))


def asarray(a, dtype=None, order=None):
    if isinstance(a, ndarray):
        return _apply(np.asarray, a, dtype, order)
    refuse_in_capture("an upload")
    data = np.array(a, dtype, order=order)
    count(calls=1, uploads=1, bytes=data.nbytes)
    return ndarray(data)


def empty(shape, dtype=float):
    count(calls=1)
    data = np.empty(shape, dtype)
    data.reshape(-1).view(np.uint8)[:] = POISON
    return ndarray(data)


def copyto(dst, src):
    _unwrap(dst)[...] = _apply(np.copy, src)._data


@functools.cache
def _backend():
    from simdflow.kernels.cuda.backend import CupyBackend

    return CupyBackend(sys.modules[__name__])


@contextlib.contextmanager
def in_place_of_cupy(kernel=Kernel):
    """The CuPy back end on this module, with kernels run by this emulator, for as long as it is wanted."""
    from simdflow import kernels

    load, before = kernels._load, sys.modules.get("cupy")
    sys.modules["cupy"] = sys.modules[__name__]
    try:
        with (
            mock.patch.object(kernels, "_load", lambda name: _backend() if name == "cupy" else load(name)),
            mock.patch.object(state, "kernel", kernel),
        ):
            yield _backend()
    finally:
        sys.modules.update(cupy=before) if before else sys.modules.pop("cupy")
