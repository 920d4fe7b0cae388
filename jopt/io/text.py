"""From a path to lines of text: the size limit, compression and encodings."""

import codecs
import importlib
import io
import re
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

# By the first bytes, the standard module that unpacks the file. Python can be built without the
# last two, so they are imported on demand.
_PACKERS = {b"\x1f\x8b": "gzip", b"BZh": "bz2", b"\xfd7zXZ": "lzma"}
_SUFFIXES = {".gz": "gzip", ".bz2": "bz2", ".xz": "lzma"}
# The little-endian mark of UTF-32 starts with that of UTF-16, so it comes first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# Without a mark, wide encodings show in which bytes of the first, ASCII, characters are zero.
_ZEROS = {"x000": "utf-32-le", "000x": "utf-32-be", "x0x0": "utf-16-le", "0x0x": "utf-16-be"}
_CHUNK = 2**16
# Parallel packers cut a file into streams of 64 KiB or more, and a stream takes long to open. So a
# file may have one for this many bytes of its limit.
_BYTES_PER_STREAM = 2**14
_FEWEST_STREAMS = 2**10
_NOT_PADDING = re.compile(rb"[^\0]")


class Text:
    """The content of a file, which can be gone through line by line more than once."""

    def __init__(self, path: Path, max_bytes: int) -> None:
        self._content = _unpack(path, max_bytes).removeprefix(codecs.BOM_UTF8)
        self._encoding = _encoding(path, self._content)

    def __iter__(self) -> Iterator[str]:
        return io.TextIOWrapper(io.BytesIO(self._content), self._encoding)


def write_text(path: Path, text: str) -> None:
    """Write UTF-8, packed if the name ends in `.gz`, `.bz2` or `.xz`."""
    content = text.encode()
    if packer := _SUFFIXES.get(path.suffix.lower()):
        content = importlib.import_module(packer).compress(content)
    path.write_bytes(content)


def over_limit(what: str) -> ValueError:
    """The error for input past a limit that grows with `max_bytes`."""
    return ValueError(
        f"{what}. To read it all the same, raise max_bytes (--max-bytes at the command line)."
    )


def _unpack(path: Path, max_bytes: int) -> bytes:
    content = b""
    if path.stat().st_size <= max_bytes:
        with path.open("rb") as file:
            content = _read(file, max_bytes)
    if max(path.stat().st_size, len(content)) > max_bytes:
        raise over_limit(f"{path}: the file is larger than the limit of {max_bytes:,} bytes")
    if content.startswith(b"PK\x03\x04"):
        raise ValueError(f"{path}: this is a zip archive. Extract the model's file from it first.")
    mark = next(filter(content.startswith, _PACKERS), None)
    return content if mark is None else _decompress(path, content, mark, max_bytes)


def _read(file: BinaryIO, max_bytes: int) -> bytes:
    """The content, or enough of it to pass the limit: a pipe does not tell its size."""
    content = io.BytesIO()
    while content.tell() <= max_bytes and (chunk := file.read(_CHUNK)):
        content.write(chunk)
    return content.getvalue()


def _decompress(path: Path, packed: bytes, mark: bytes, max_bytes: int) -> bytes:
    """Python's `gzip.open` would go through long headers and padding one byte at a time."""
    packer = _PACKERS[mark]
    module = importlib.import_module(packer)
    begin = {
        "gzip": lambda: zlib.decompressobj(16 + zlib.MAX_WBITS),
        "bz2": lambda: module.BZ2Decompressor(),
        "lzma": lambda: module.LZMADecompressor(),
    }[packer]
    content, position = io.BytesIO(), 0
    most = max(max_bytes // _BYTES_PER_STREAM, _FEWEST_STREAMS)
    for _ in range(most):
        stream = begin()
        while not stream.eof:
            chunk = packed[position : position + _CHUNK]
            position += len(chunk)
            try:
                if not chunk:
                    raise EOFError("it ends in the middle of a stream")
                content.write(stream.decompress(chunk, max_bytes + 1 - content.tell()))
            except (EOFError, OSError, zlib.error, getattr(module, "LZMAError", OSError)) as error:
                raise ValueError(
                    f"{path}: the {packer} data is truncated or damaged: {error}"
                ) from None
            if content.tell() > max_bytes:
                raise over_limit(
                    f"{path}: the unpacked file is larger than the limit of {max_bytes:,} bytes"
                )
        following = _NOT_PADDING.search(packed, position - len(stream.unused_data))
        if following is None or not packed.startswith(mark, position := following.start()):
            return content.getvalue()
    raise over_limit(f"{path}: the file has more than the limit of {most:,} {packer} streams")


def _encoding(path: Path, content: bytes) -> str:
    zeros = "".join("x" if byte else "0" for byte in content[:4])
    wide = next((name for mark, name in _MARKS.items() if content.startswith(mark)), None)
    wide = wide or _ZEROS.get(zeros)
    # A legacy code page can change only how names are spelled, never a number.
    for encoding in [wide] if wide else ["utf-8", "cp1252", "latin-1"]:
        try:
            content.decode(encoding)
        except UnicodeDecodeError as error:
            line = content[: error.start].decode(encoding, "replace").count("\n") + 1
        else:
            return encoding
    raise ValueError(f"{path}, line {line}: the {wide} text is truncated or damaged.")
