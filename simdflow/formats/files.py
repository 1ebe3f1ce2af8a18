"""Reads text files in pieces however they were saved, and writes files whole or not at all."""

import codecs
import contextlib
import gzip
import io
import os
import secrets
import zlib
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

from simdflow.errors import InputError

FIRST_PIECE, PIECE = 1 << 15, 1 << 20
OTHER_FORMATS = {b"PK\x03\x04": "a zip archive or a spreadsheet", b"BZh9": "bzip2 data", b"\xfd7zX": "xz data"}


def name_of(source: Any) -> str:
    return os.fsdecode(source) if isinstance(source, str | os.PathLike) else str(getattr(source, "name", "the file"))


def pieces(source: Any) -> Iterator[bytes]:
    """Runs of whole lines as UTF-8. The first is short, so that a bad header costs little."""
    name = name_of(source)
    try:
        with contextlib.ExitStack() as stack:
            is_path = isinstance(source, str | os.PathLike)
            if not (is_path or hasattr(source, "read")):
                raise InputError(f"source: expected a path or an open file, not {type(source).__name__}")
            file = stack.enter_context(open(source, "rb")) if is_path else source
            runs = _whole_lines(name, _decoded(name, _peeked(file)))
            yield from _read_ahead(runs) if is_path and os.path.isfile(source) else runs  # a pipe may never end
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise InputError(f"{name}: the gzip data are truncated or damaged ({error})") from None
    except UnicodeError as error:
        raise InputError(f"{name}: the text is damaged ({error})") from None
    except OSError as error:
        raise InputError(f"{name}: {error.strerror or error}") from None


def _read_ahead(runs: Iterator[bytes]) -> Iterator[bytes]:
    """Reads and inflates the next run while the caller parses this one."""
    with ThreadPoolExecutor(1) as worker:
        run = next(runs, b"")
        while run:
            coming = worker.submit(next, runs, b"")
            yield run
            run = coming.result()


class _Raw(io.RawIOBase):
    """Any open file, text or binary, as a stream of bytes."""

    def __init__(self, file: Any) -> None:
        self._file, self._ahead = file, b""

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        while len(self._ahead) < len(buffer) and (more := self._file.read(len(buffer) - len(self._ahead))):
            self._ahead += more.encode() if isinstance(more, str) else more
        size = min(len(buffer), len(self._ahead))
        buffer[:size], self._ahead = self._ahead[:size], self._ahead[size:]
        return size


def _peeked(file: Any) -> Any:
    stream = io.BufferedReader(_Raw(file))
    return io.BufferedReader(_Raw(gzip.GzipFile(fileobj=stream))) if stream.peek(2)[:2] == b"\x1f\x8b" else stream


def _decoded(name: str, stream: io.BufferedReader) -> Callable[[int], bytes]:
    start = stream.peek(4)[:4]
    if start in OTHER_FORMATS:
        raise InputError(f"{name}: this is {OTHER_FORMATS[start]}, not text or gzipped text")
    if start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        text = io.TextIOWrapper(stream, "utf-16", newline="")
        return lambda size: text.read(size).encode()
    if start.startswith(codecs.BOM_UTF8):
        stream.read(3)
    return stream.read


def _whole_lines(name: str, read: Callable[[int], bytes]) -> Iterator[bytes]:
    rest, size = b"", FIRST_PIECE
    while block := read(size):
        block = rest + block
        end = (block.rfind(b"\n") + 1) or (block.rfind(b"\r", 0, -1) + 1)  # a last \r may be half of a \r\n
        if end:
            yield block[:end]
        rest, size = block[end:], PIECE
        if len(rest) > PIECE:
            raise InputError(f"{name}: a line is over {PIECE:,} bytes long, so this is no text that can be read")
    if rest:
        yield rest + b"\n"


@contextlib.contextmanager
def written_whole(path: str) -> Iterator[io.TextIOWrapper]:
    """A text file that takes its name only if the block ends well and wrote something. `.gz` is gzipped."""
    target = Path(os.path.realpath(path))
    in_place = os.path.exists(path) and not os.path.isfile(path)  # a device or a pipe cannot be replaced
    draft = Path(path) if in_place else target.with_name(f".{target.name}.{secrets.token_hex(4)}.part")
    try:
        with open(draft, "wb") as raw:
            binary: Any = gzip.GzipFile("", "wb", 6, raw, mtime=0) if path.endswith(".gz") else raw
            with io.TextIOWrapper(binary, "utf-8", newline="\n") as text:
                yield text
                wrote = in_place or text.tell() > 0
        if wrote and not in_place:
            os.replace(draft, target)
    except BrokenPipeError:
        raise
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {error.strerror or error}") from None
    finally:
        if not in_place:
            with contextlib.suppress(OSError):
                draft.unlink()
