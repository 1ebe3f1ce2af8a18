"""Builds CUDA source with a C++ compiler, and launches its kernels on NumPy arrays."""

import ctypes
import functools
import hashlib
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np

HERE = Path(__file__).parent
BUILT = HERE / "__pycache__"
FLAGS = ("-std=c++17", "-O1", "-ffp-contract=off", "-fno-strict-aliasing", "-fwrapv", "-shared", "-fPIC", "-w")
GUARD = 256  # bytes on each side of an array
POISON = 0x7B  # so a stray read is a huge number, and a stray write shows


@functools.cache
def _library(source, mode=ctypes.RTLD_LOCAL):
    path = BUILT / f"{hashlib.sha256(f'{source}{FLAGS}'.encode()).hexdigest()[:24]}.so"
    if not path.exists():
        BUILT.mkdir(exist_ok=True)
        draft = path.with_suffix(f".{os.getpid()}.so")
        compiler = ["c++"] if shutil.which("c++") else [sys.executable, "-m", "ziglang", "c++"]
        draft.with_suffix(".cpp").write_text(source)
        lazy = ["-undefined", "dynamic_lookup"] if sys.platform == "darwin" else []
        done = subprocess.run(
            [*compiler, *FLAGS, *lazy, draft.with_suffix(".cpp"), "-o", draft], capture_output=True, text=True
        )
        draft.with_suffix(".cpp").unlink()
        assert done.returncode == 0, done.stderr
        draft.replace(path)
    return ctypes.CDLL(str(path), mode)


class Kernel:
    def __init__(self, source, name):
        _library((HERE / "scheduler.cpp").read_text(), ctypes.RTLD_GLOBAL)
        names = re.findall(r"^KERNEL (\w+)", source, re.MULTILINE)
        exports = "".join(f"\n#if {'SCAN' if one == 'finish_scan' else 1}\nEXPORT({one})\n#endif\n" for one in names)
        library = _library((HERE / "shim.h").read_text() + source + exports)
        text = ctypes.create_string_buffer(1024)
        getattr(library, f"describe_{name}")(text)
        self.name, self._launch = name, getattr(library, f"launch_{name}")
        self.parameters = [(use, np.dtype(dtype)) for use, dtype in re.findall("(.)(..)", text.value.decode())]

    def __call__(self, blocks, threads, arguments):
        """Unlike a real launch, this refuses arguments that do not match the kernel's parameters."""
        assert 0 < blocks < 2**31 and 0 < threads <= 1024 and threads % 32 == 0
        given = [(isinstance(value, np.ndarray), value.dtype) for value in arguments]
        if given != [(use != "-", dtype) for use, dtype in self.parameters]:
            raise TypeError(f"{self.name} takes {self.parameters}, not {given}")
        guard = bytes([POISON]) * GUARD
        buffers = [bytearray(guard + value.tobytes() + guard) for value in arguments]
        starts = [ctypes.addressof(ctypes.c_char.from_buffer(buffer)) + GUARD for buffer in buffers]
        pointers = (ctypes.c_void_p * len(starts))(*starts)
        slots = [
            start if use == "-" else ctypes.addressof(pointers) + 8 * k
            for k, (start, (use, _)) in enumerate(zip(starts, self.parameters, strict=True))
        ]
        if self._launch(blocks, threads, (ctypes.c_void_p * len(slots))(*slots)):
            raise RuntimeError(f"{self.name}: threads diverged at a barrier or a shuffle")
        for value, buffer, (use, dtype) in zip(arguments, buffers, self.parameters, strict=True):
            if use == "w":
                if buffer[:GUARD] != guard or buffer[-GUARD:] != guard:
                    raise RuntimeError(f"{self.name}: wrote outside an array")
                value[...] = np.frombuffer(buffer[GUARD:-GUARD], dtype).reshape(value.shape)
