"""Reads text files in pieces however they were saved."""

import codecs
import contextlib
import io
import itertools
import os
import zlib
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

from simdflow.errors import InputError
from simdflow.problems.size import memory

FIRST_PIECE, PIECE = 1 << 15, 1 << 20
MOST_BYTES = 2_000_000_000  # of a file that is read whole, once unpacked
MOST_RATIO, FREE_BYTES = 200, 1 << 26  # past that size, nothing real is packed so tightly
GZIP, GZIP_START = 31, b"\x1f\x8b"  # the first is zlib's code for a gzip wrapper
OTHER_FORMATS = {
    b"PK\x03\x04": "a zip archive or a spreadsheet",
    b"PAR1": "a Parquet file",
    b"BZh9": "bzip2 data",
    b"\xfd7zX": "xz data",
    b"\x28\xb5\x2f\xfd": "zstd data",
    b"\xd0\xcf\x11\xe0": "an old .xls workbook, or a locked one (save it as .xlsx)",
}


def name_of(source: Any) -> str:
    return os.fsdecode(source) if isinstance(source, str | os.PathLike) else str(getattr(source, "name", "the file"))


def _is_plain_file(source: Any) -> bool:
    return isinstance(source, str | os.PathLike) and os.path.isfile(source)


@contextlib.contextmanager
def _faults_of(name: str) -> Iterator[None]:
    try:
        yield
    except zlib.error as error:
        raise InputError(f"{name}: the gzip data are truncated or damaged ({error})") from None
    except UnicodeError as error:
        raise InputError(f"{name}: the text is damaged ({error})") from None
    except OSError as error:
        raise InputError(f"{name}: {error.strerror or error}") from None


def _raw_blocks(source: Any) -> Iterator[bytes]:
    if isinstance(source, _Replay):
        yield from source.blocks
    elif isinstance(source, str | os.PathLike):
        with open(source, "rb") as file:
            yield from _blocks(file)
    elif hasattr(source, "read"):
        yield from _blocks(source)
    else:
        raise InputError(f"source: expected a path, an open file, a frame or a graph, not {type(source).__name__}")


class _Replay(NamedTuple):
    """A stream, with the blocks that were looked at put back."""

    name: str
    blocks: Iterator[bytes]


def peeked(source: Any) -> tuple[bytes, bytes, Any]:
    """The first bytes, the first text, and a source that still starts at the start."""
    with _faults_of(name := name_of(source)):
        kept, blocks = itertools.tee(_raw_blocks(source))
        start, blocks = _peek(blocks)
        text = b"" if start in OTHER_FORMATS else next(_decoded(name, blocks), b"")
    return start, text, source if _is_plain_file(source) else _Replay(name, kept)


def pieces(source: Any) -> Iterator[bytes]:
    """Runs of whole lines as UTF-8. The first is short, so that a bad header costs little."""
    with _faults_of(name := name_of(source)):
        runs = _whole_lines(name, _decoded(name, _raw_blocks(source)))
        yield from _read_ahead(runs) if _is_plain_file(source) else runs  # a pipe may never end


def require_bytes(name: str, size: int, packed: int | None = None) -> None:
    if size > (most := min(MOST_BYTES, memory() // 8)):
        raise InputError(f"{name}: it holds over {most / 1e9:.1f} GB, which is the limit for such a file")
    if packed is not None:
        _require_ratio(name, size, packed)


def _require_ratio(name: str, size: int, packed: int) -> None:
    if size > max(FREE_BYTES, MOST_RATIO * packed):
        raise InputError(f"{name}: it unpacks to over {MOST_RATIO} times its size, which is the limit; unpack it first")


def _joined(source: Any, blocks: Iterator[bytes]) -> bytes:
    """A plain file that is too large is refused before it is read. A gzip file ends with its own size."""
    with _faults_of(name := name_of(source)):
        if _is_plain_file(source):
            require_bytes(name, size := os.path.getsize(source))
            with open(source, "rb") as file:
                if file.read(2) == GZIP_START and size > MOST_BYTES // 1032:  # no gzip file is packed more tightly
                    file.seek(-4, os.SEEK_END)
                    require_bytes(name, int.from_bytes(file.read(), "little"))
        whole = io.BytesIO()
        for block in blocks:
            require_bytes(name, whole.tell() + len(block))
            whole.write(block)
        return whole.getvalue()


def whole_bytes(source: Any) -> bytes:
    return _joined(source, _raw_blocks(source))


def whole_text(source: Any) -> bytes:
    """As UTF-8, with a line break at the end. Text that is not UTF-8 is taken as Windows-1252."""
    data, name = _joined(source, pieces(source)), name_of(source)
    if (at := data.find(b"\0")) >= 0:
        raise InputError(f"{name}, line {len(data[: at + 1].splitlines())}: there is a zero byte, so this is no text")
    if data.endswith(b"\x1a\n"):  # the end of an MS-DOS file
        data = data[:-2] + b"\n"
    with _faults_of(name):
        try:
            data.isascii() or data.decode()
        except UnicodeError:
            return data.decode("cp1252").encode()
    return data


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


def _inflated(name: str, blocks: Iterator[bytes]) -> Iterator[bytes]:
    """Gzip members, one after another. Unlike GzipFile, this holds the GIL too seldom to slow the parser."""
    inflater, size, packed, unpacked = zlib.decompressobj(GZIP), FIRST_PIECE, 0, 0
    for block in blocks:
        packed += len(block)
        while block := block.lstrip(b"\0") if inflater.eof else block:
            inflater = zlib.decompressobj(GZIP) if inflater.eof else inflater
            if text := inflater.decompress(block, size):
                unpacked += len(text)
                _require_ratio(name, unpacked, packed - len(inflater.unconsumed_tail))
                yield text
            block, size = inflater.unused_data if inflater.eof else inflater.unconsumed_tail, PIECE
    if not inflater.eof:
        raise zlib.error("they end early")


def _decoded(name: str, blocks: Iterator[bytes]) -> Iterator[bytes]:
    start, blocks = _peek(blocks)
    if start.startswith(GZIP_START):
        start, blocks = _peek(_inflated(name, blocks))
    if start in OTHER_FORMATS:
        raise InputError(f"{name}: this is {OTHER_FORMATS[start]}, not text or gzipped text")
    unmarked = {(0, 1, 0, 1): "utf-16-le", (1, 0, 1, 0): "utf-16-be"}.get(tuple(byte == 0 for byte in start))  # type: ignore[arg-type]
    if unmarked or start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return (text.encode() for text in codecs.iterdecode(blocks, unmarked or "utf-16"))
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
