"""Reads text files in pieces however they were saved, and writes files whole or not at all."""

import codecs
import contextlib
import gzip
import io
import itertools
import os
import zlib
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

from simdflow.errors import InputError

FIRST_PIECE, PIECE = 1 << 15, 1 << 20
GZIP = 31  # zlib's code for a gzip wrapper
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
            runs = _whole_lines(name, _decoded(name, _blocks(file)))
            yield from _read_ahead(runs) if is_path and os.path.isfile(source) else runs  # a pipe may never end
    except zlib.error as error:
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


def _blocks(file: Any) -> Iterator[bytes]:
    size = FIRST_PIECE
    while block := file.read(size):
        yield block.encode() if isinstance(block, str) else block
        size = PIECE


def _peek(blocks: Iterator[bytes]) -> tuple[bytes, Iterator[bytes]]:
    """The first four bytes, and all the blocks."""
    start = b""
    while len(start) < 4 and (more := next(blocks, b"")):
        start += more
    return start[:4], itertools.chain([start], blocks)


def _inflated(blocks: Iterator[bytes]) -> Iterator[bytes]:
    """Gzip members, one after another. Unlike GzipFile, this holds the GIL too seldom to slow the parser."""
    inflater, size = zlib.decompressobj(GZIP), FIRST_PIECE
    for block in blocks:
        while block := block.lstrip(b"\0") if inflater.eof else block:
            inflater = zlib.decompressobj(GZIP) if inflater.eof else inflater
            if text := inflater.decompress(block, size):
                yield text
            block, size = inflater.unused_data if inflater.eof else inflater.unconsumed_tail, PIECE
    if not inflater.eof:
        raise zlib.error("they end early")


def _decoded(name: str, blocks: Iterator[bytes]) -> Iterator[bytes]:
    start, blocks = _peek(blocks)
    if start.startswith(b"\x1f\x8b"):
        start, blocks = _peek(_inflated(blocks))
    if start in OTHER_FORMATS:
        raise InputError(f"{name}: this is {OTHER_FORMATS[start]}, not text or gzipped text")
    if start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return (text.encode() for text in codecs.iterdecode(blocks, "utf-16"))
    return itertools.chain([next(blocks).removeprefix(codecs.BOM_UTF8)], blocks)


def _whole_lines(name: str, blocks: Iterator[bytes]) -> Iterator[bytes]:
    rest = b""
    for more in blocks:
        block = rest + more
        end = (block.rfind(b"\n") + 1) or (block.rfind(b"\r", 0, -1) + 1)  # a last \r may be half of a \r\n
        if end:
            yield block[:end]
        rest = block[end:]
        if len(rest) > PIECE:
            raise InputError(f"{name}: a line is over {PIECE:,} bytes long, so this is no text that can be read")
    if rest:
        yield rest + b"\n"


@contextlib.contextmanager
def written_whole(path: str) -> Iterator[io.TextIOWrapper]:
    """A text file that takes its name only if the block ends well and wrote something. `.gz` is gzipped."""
    target = Path(os.path.realpath(path))
    in_place = os.path.exists(path) and not os.path.isfile(path)  # a device or a pipe cannot be replaced
    draft = Path(path) if in_place else target.with_name(f".{target.name}.{os.urandom(4).hex()}.part")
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
