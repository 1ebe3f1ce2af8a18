"""Opens a path or a stream, unpacks it if it is gzipped, and holds it to the stated limits."""

import contextlib
import gzip
import io
import itertools
import json
import os
import zlib
from collections.abc import Iterator
from typing import Any

from simdflow.errors import InputError
from simdflow.size import memory

FIRST_PIECE, PIECE = 1 << 15, 1 << 20
MOST_BYTES = 2_000_000_000  # of a file that is read whole, once unpacked
MOST_RATIO, FREE_BYTES = 200, 1 << 26  # past that size, no real file is packed so tightly
ENCODINGS = ("ascii", "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252")
# A name may hold a terminal's colour codes or a spreadsheet's soft break, for which chardet would call the file binary.
NO_CONTROLS = bytes.maketrans(b"\x0b\x0c\x1b", b"???")
OTHER_FORMATS = {
    b"PK\x03\x04": "a zip archive or a spreadsheet",
    b"PAR1": "a Parquet file",
    b"BZh9": "bzip2 data",
    b"\xfd7zX": "xz data",
    b"\x28\xb5\x2f\xfd": "zstd data",
    b"\xd0\xcf\x11\xe0": "an old .xls workbook, or a locked one (save it as .xlsx)",
}


class _Stream(io.BufferedIOBase):
    """Blocks of bytes as a file. It shows its `start`, which a pipe cannot give twice."""

    def __init__(self, name: str, blocks: Iterator[bytes]) -> None:
        self.name, self.start, self.taken, self._blocks = name, b"", 0, blocks
        while len(self.start) < FIRST_PIECE and (more := next(blocks, b"")):
            self.start += more
        self._block = io.BytesIO(self.start)

    def readable(self) -> bool:
        return True

    def read(self, size: Any = PIECE) -> bytes:
        data = self._block.read(size)
        while len(data) < size and (more := next(self._blocks, b"")):
            self._block = io.BytesIO(more)
            data += self._block.read(size - len(data))
        self.taken += len(data)
        return data

    read1 = read


def name_of(source: Any) -> str:
    return os.fsdecode(source) if isinstance(source, str | os.PathLike) else str(getattr(source, "name", "the file"))


@contextlib.contextmanager
def _faults_of(name: str) -> Iterator[None]:
    try:
        yield
    except (zlib.error, gzip.BadGzipFile, EOFError) as error:
        raise InputError(f"{name}: the gzip data are truncated or damaged ({error})") from None
    except UnicodeError as error:
        raise InputError(f"{name}: the text is damaged ({error})") from None
    except OSError as error:
        raise InputError(f"{name}: {error.strerror or error}") from None


def _blocks(source: Any) -> Iterator[bytes]:
    is_path, size = isinstance(source, str | os.PathLike), FIRST_PIECE
    if not (is_path or hasattr(source, "read")):
        raise InputError(f"source: expected a path, an open file, a frame or a graph, not {type(source).__name__}")
    with open(source, "rb") if is_path else contextlib.nullcontext(source) as file:
        while block := file.read(size):
            yield block.encode() if isinstance(block, str) else block
            size = PIECE


def _opened(source: Any) -> _Stream:
    if isinstance(source, _Stream):
        return source
    packed = _Stream(name := name_of(source), _blocks(source))
    return _Stream(name, _unpacked(packed)) if packed.start.startswith(b"\x1f\x8b") else packed


def _unpacked(packed: _Stream) -> Iterator[bytes]:
    with gzip.open(packed) as file:
        for block in _blocks(file):
            _require_ratio(packed.name, file.tell(), packed.taken)
            yield block


def _opened_as_text(source: Any) -> _Stream:
    stream = _opened(source)
    if kind := OTHER_FORMATS.get(stream.start[:4]):
        raise InputError(f"{stream.name}: this is {kind}, not text or gzipped text")
    return stream


def _as_ascii(file: Any, start: bytes) -> io.TextIOWrapper:
    """For text whose meaning lies in its ASCII characters, as that of JSON does. Other characters may be spoiled."""
    return io.TextIOWrapper(file, json.detect_encoding(start), errors="replace")


def peeked(source: Any) -> tuple[bytes, str, Any]:
    """The first four bytes, the first text, and the source to read in place of this one."""
    with _faults_of(name := name_of(source)):
        if isinstance(source, str | os.PathLike) and os.path.isfile(source):
            start = _opened(source).start  # the reader opens it again, and can then see its size
        else:
            start = (source := _opened(source)).start
    if not start:
        raise InputError(f"{name}: the file holds no data")
    return start[:4], _as_ascii(io.BytesIO(start), start).read(), source


def pieces(source: Any) -> Iterator[bytes]:
    """Runs of whole lines of ASCII text. The first is short, so that a bad header costs little."""
    with _faults_of(name := name_of(source)):
        text = _as_ascii(stream := _opened_as_text(source), stream.start)
        for size in itertools.chain([FIRST_PIECE // 2], itertools.repeat(PIECE)):
            if not (run := text.read(size)):
                return
            if len(rest := text.readline(PIECE)) >= PIECE:
                raise InputError(f"{name}: a line is over {PIECE:,} bytes long, so this is no text that can be read")
            run += rest
            yield (run if run.endswith("\n") else run + "\n").encode()


def require_bytes(name: str, size: int, packed: int | None = None) -> None:
    if size > (most := min(MOST_BYTES, memory() // 8)):
        raise InputError(f"{name}: it holds over {most / 1e9:.1f} GB, which is the limit for such a file")
    if packed is not None:
        _require_ratio(name, size, packed)


def _require_ratio(name: str, size: int, packed: int) -> None:
    if size > max(FREE_BYTES, MOST_RATIO * packed):
        raise InputError(f"{name}: it unpacks to over {MOST_RATIO} times its size, which is the limit; unpack it first")


def whole_bytes(source: Any, is_text: bool = False) -> bytes:
    """A file that is too large is refused before it is read. A gzip file ends with its unpacked size."""
    with _faults_of(name := name_of(source)):
        if isinstance(source, str | os.PathLike) and os.path.isfile(source):
            require_bytes(name, size := os.path.getsize(source))
            with open(source, "rb") as file:
                if file.read(2) == b"\x1f\x8b" and size > MOST_BYTES // 1032:  # no gzip file is packed more tightly
                    file.seek(-4, os.SEEK_END)
                    require_bytes(name, int.from_bytes(file.read(), "little"))
        whole = io.BytesIO()
        for block in _blocks(_opened_as_text(source) if is_text else _opened(source)):
            require_bytes(name, whole.tell() + len(block))
            whole.write(block)
        return whole.getvalue()


def whole_text(source: Any) -> str:
    """The source's text, with a line break at the end, and without the byte that ends an MS-DOS file."""
    import chardet

    name, data = name_of(source), whole_bytes(source, is_text=True).removesuffix(b"\x1a")
    encoding = chardet.detect(data.translate(NO_CONTROLS), max_bytes=len(data) + 1, include_encodings=ENCODINGS)[
        "encoding"
    ]
    if encoding is None:
        _refuse_zero_byte(name, data)
        raise InputError(f"{name}: this is no text in UTF-8, UTF-16 or Windows-1252")
    with _faults_of(name):
        text = data.decode(encoding).removesuffix("\x1a")
    if "\0" in text:
        _refuse_zero_byte(name, text.encode())
    return text if text.endswith("\n") else text + "\n"


def _refuse_zero_byte(name: str, data: bytes) -> None:
    if (at := data.find(b"\0")) >= 0:
        raise InputError(f"{name}, line {len(data[: at + 1].splitlines())}: there is a zero byte, so this is no text")
