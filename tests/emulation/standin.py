"""A stand-in for CuPy, on NumPy arrays and emulated kernels.

It offers only what is listed here, refuses what CuPy refuses or leaves undefined, and counts the reads from the
device. Where CuPy is installed, a test holds every listed name to the real one, and each call is bound to the
real signature.
"""

import contextlib
import functools
import inspect
import operator
import types

import numpy as np

from emulation.emulator import POISON, Kernel

try:
    import cupy as real
except ImportError:
    real = None

__version__ = "stand-in"
ELEMENTWISE = ("maximum", "minimum", "exp", "log", "sqrt", "floor", "isfinite", "ldexp")
FUNCTIONS = (
    "where",
    "clip",
    "concatenate",
    "stack",
    "diff",
    "cumsum",
    "argsort",
    "searchsorted",
    "zeros_like",
    "ones_like",
    "full_like",
    "sort",
    "take_along_axis",
    "broadcast_to",
)
CREATORS = ("zeros", "full", "arange")
METHODS = ("astype", "copy", "reshape", "round", "sum", "any", "all", "min", "max", "argmax", "swapaxes")
READS = ("get", "item", "tolist", "__bool__", "__int__", "__float__")
OPERATORS = ("add", "sub", "mul", "truediv", "floordiv", "and", "or", "lt", "le", "gt", "ge", "eq", "ne")

state = types.SimpleNamespace(reads=0, uploads=0, launches=0, device=0, sources=set(), edit=lambda source: source)


def _unwrap(value):
    if isinstance(value, ndarray):
        if value.device.id != state.device:
            raise ValueError("the array is not on the current device")
        return value._data
    if isinstance(value, np.ndarray):
        raise TypeError("CuPy takes no host array as an operand")
    return type(value)(map(_unwrap, value)) if isinstance(value, list | tuple) else value


def _apply(function, *arguments, **keywords):
    with np.errstate(all="ignore"):
        return ndarray(
            np.asarray(function(*_unwrap(arguments), **{name: _unwrap(value) for name, value in keywords.items()}))
        )


class ndarray:
    __array_ufunc__ = None
    __hash__ = None

    def __init__(self, data):
        if data.dtype.kind not in "biuf":
            raise TypeError(f"CuPy has no {data.dtype} arrays")
        self._data, self.device = data, types.SimpleNamespace(id=state.device)
        self.dtype, self.shape, self.ndim, self.size = data.dtype, data.shape, data.ndim, data.size
        self.itemsize, self.flags = data.itemsize, data.flags

    def __array__(self, *arguments, **keywords):
        raise TypeError("CuPy converts no array to NumPy implicitly")

    def __getitem__(self, key):
        for part in key if isinstance(key, tuple) else (key,):
            if isinstance(part, ndarray) and part.dtype == bool:
                state.reads += 1  # the result's length is data
            elif isinstance(part, ndarray) and part.size and part._data.min() < 0:
                raise IndexError("a negative index is a slip here, and CuPy would wrap it round silently")
        return _apply(operator.getitem, self, key)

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
        state.reads += 1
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
    return tuple(ndarray(np.asarray(part)) for part in np.frexp(_unwrap(x)))


def asarray(a, dtype=None, order=None):
    if isinstance(a, ndarray):
        return _apply(np.asarray, a, dtype, order)
    state.uploads += 1
    return ndarray(np.array(a, dtype, order=order))


def empty(shape, dtype=float):
    data = np.empty(shape, dtype)
    data.reshape(-1).view(np.uint8)[:] = POISON
    return ndarray(data)


_kernel = functools.cache(Kernel)


class RawModule:
    def __init__(self, *, code, options):
        self._code = code

    def get_function(self, name):
        def launch(grid, block, arguments):
            state.launches += 1
            state.sources.add(self._code)
            _kernel(state.edit(self._code), name)(*grid, *block, _unwrap(arguments))

        return launch


@contextlib.contextmanager
def _device(number):
    before, state.device = state.device, number
    try:
        yield
    finally:
        state.device = before


cuda = types.SimpleNamespace(
    Device=_device,
    nvrtc=types.SimpleNamespace(getVersion=lambda: (13, 0)),
    runtime=types.SimpleNamespace(
        getDevice=lambda: state.device,
        getDeviceCount=lambda: 2,
        getDeviceProperties=lambda device: {"name": b"emulated"},
        driverGetVersion=lambda: 13000,
    ),
)
