"""Compiles with Numba: cached on disk, free of the GIL, and announced once on a terminal.

No other module imports Numba's internals, which may change in any release. So `pyproject.toml` caps its version.
"""

import contextlib
import functools
import gc
import hashlib
import sys
from collections.abc import Callable
from pathlib import Path
from types import ModuleType, SimpleNamespace
from typing import Any

import numba
from numba.core import caching, cgutils, codegen, compiler, event
from numba.core.runtime import rtsys

from simdflow.kernels import clock

signed: Callable[[Any], int] = numba.int64  # gives a kernel's unsigned index the type of its other results
unsigned: Callable[[Any], int] = numba.uint32  # an index that needs no check for a negative value


class _Notice(event.Listener):
    given = False

    def on_start(self, started: Any) -> None:
        ours = started.data["dispatcher"].py_func.__module__.startswith("simdflow")
        if ours and not self.given and sys.stderr is not None and sys.stderr.isatty():
            self.given = True
            print("\rsimdflow: compiling for this machine; later runs reuse the result", file=sys.stderr, flush=True)

    def on_end(self, ended: Any) -> None:
        pass


class _Stopwatch(event.Listener):
    def on_start(self, started: Any) -> None:
        clock.pause()

    def on_end(self, ended: Any) -> None:
        clock.resume()


event.register("numba:compile", _Notice())
event.register("numba:compiler_lock", _Stopwatch())


class _Cache(caching.FunctionCache):
    """A cache only saves time. So one that is damaged is rebuilt, and one that is full is done without."""

    def load_overload(self, signature: Any, context: Any) -> Any:
        """Numba would first import all that it can compile, which takes a sixth of a short run."""
        try:
            rtsys.initialize(context)
            return self._load_overload(signature, context)
        except Exception:  # damaged pickles fail in many ways
            with contextlib.suppress(OSError):
                self.flush()
            return None

    def save_overload(self, signature: Any, data: Any) -> None:
        with contextlib.suppress(OSError):
            super().save_overload(signature, data)


class _ForLinking(codegen.JITCodeLibrary):
    """A helper is copied into each kernel that calls it, and is optimised there. So it needs no machine code."""

    codegen = SimpleNamespace(set_env=lambda name, environment: None)  # Numba would write into that code

    def _optimize_functions(self, module: Any) -> None:
        pass

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


class _Compiler(compiler.Compiler):
    def define_pipelines(self) -> Any:
        state = self.state
        if state.flags.no_cpython_wrapper:
            state.library = _ForLinking(state.targetctx.codegen(), state.func_id.func_qualname)
        else:
            state.flags.noalias = True
        return super().define_pipelines()

    def compile_extra(self, function: Callable[..., Any]) -> Any:
        """Numba makes so many objects that collecting them as it goes takes a tenth of its time."""
        was_collecting = gc.isenabled()
        gc.disable()
        try:
            return super().compile_extra(function)
        finally:
            if was_collecting:
                gc.enable()


@functools.cache
def _borrowed_sources(module: str) -> frozenset[str]:
    """The files of the compiled functions and the modules that a module imports, and of those that they import."""
    names = (
        value.__name__ if isinstance(value, ModuleType) else value.__module__
        for value in vars(sys.modules[module]).values()
        if isinstance(value, ModuleType) or type(value).__module__.startswith("numba.")
    )
    lenders = {name for name in names if name.startswith("simdflow.")} - {module}
    return frozenset(str(sys.modules[name].__file__) for name in lenders).union(*map(_borrowed_sources, lenders))


@functools.cache
def _stamp(module: str) -> str:
    sources = b"".join(Path(name).read_bytes() for name in sorted(_borrowed_sources(module)))
    return hashlib.sha256(sources).hexdigest()[:8]


def kernel(function: Callable[..., Any]) -> Any:
    """A function that Python calls. It fills the caller's arrays and returns scalars, so that Ctrl-C stays clean.

    An array that it writes must not reach it twice: LLVM is told so, or it would vectorise no gather.
    """
    with contextlib.suppress(OSError):  # with no source files there is no cache either
        function.__qualname__ += f"_{_stamp(function.__module__)}"  # the cache watches one file, but is keyed by name
    options = {"nogil": True, "no_cfunc_wrapper": True, "_nrt": False, "pipeline_class": _Compiler}
    compiled = numba.njit(error_model="numpy", **options)(function)
    with contextlib.suppress(RuntimeError):  # no writable folder: compile in each process
        compiled._cache = _Cache(function)
    return compiled


def declared(builder: Any, kind: Any, name: str) -> Any:
    """An LLVM intrinsic, for the code that an `intrinsic` of ours generates."""
    return cgutils.get_or_insert_function(builder.module, kind, name)


def variable(builder: Any, value: Any) -> Any:
    return cgutils.alloca_once_value(builder, value)


counting = cgutils.for_range_slice


@functools.cache
def _typed(typing: Any, function: Callable[..., Any], kinds: tuple[Any, ...]) -> tuple[Any, Any]:
    kind = typing.resolve_value_type(function)
    return kind, typing.resolve_function_type(kind, kinds, {})


def lowering_of(context: Any, function: Callable[..., Any], kinds: tuple[Any, ...]) -> tuple[Any, Any]:
    """The signature that Numba gives a call on these types, and the function that writes its instructions."""
    kind, signature = _typed(context.typing_context, function, kinds)
    return signature, context.get_function(kind, signature)


def stack_space(builder: Any, kind: Any, count: int) -> Any:
    return cgutils.alloca_once(builder, kind, count)


def cpu_of(context: Any) -> tuple[str, str]:
    """The target's triple, and its features."""
    triple, _, features = context.codegen().magic_tuple()
    return triple, features


def helper(function: Callable[..., Any]) -> Any:
    """A function that only compiled code calls, and that is inlined there."""
    return routine(function, forceinline=True)


def routine(function: Callable[..., Any], **options: bool) -> Any:
    """A helper that is too long to inline."""
    options |= {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "_nrt": False}
    return numba.njit(error_model="numpy", pipeline_class=_Compiler, **options)(function)
