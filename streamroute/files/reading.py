"""Opens users' files. Compression and encoding are told from the content, and every read has a limit."""

import bz2
import codecs
import gzip
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from io import BufferedIOBase
from pathlib import Path
from typing import Literal, NamedTuple

from streamroute.errors import InputError

Compression = Literal["gz", "bz2"]

_CHUNK_BYTES = 1 << 22
# UTF-32 comes first, because its little-endian mark begins with that of UTF-16.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


class Text(NamedTuple):
    content: str
    encoding_is_guessed: bool
    """The file is not Unicode and was read as Windows-1252, which its reader should tell the user."""


def compression_of(path: Path) -> Compression | None:
    with _explaining_failures(path), path.open("rb") as file:
        return _compression(file.read(10))


def read_start(path: Path, size: int) -> bytes:
    """The first bytes after unpacking, to recognise a format by."""
    with _open(path) as file:
        return file.read(size)


def read_chunks(path: Path, *, limit: int) -> Iterator[bytes]:
    """The unpacked content in pieces, refused as soon as it passes `limit` bytes."""
    size = 0
    with _open(path) as file:
        while chunk := file.read(_CHUNK_BYTES):
            size += len(chunk)
            if size > limit:
                raise InputError(f"{path}: holds more than the limit of {limit:,} bytes", "too_large")
            yield chunk


def read_bytes(path: Path, *, limit: int) -> bytes:
    return b"".join(read_chunks(path, limit=limit))


def read_text(path: Path, *, limit: int) -> Text:
    """The decoded content, with every kind of line end turned into a line feed."""
    data = read_bytes(path, limit=limit)
    encoding = _marked_encoding(data)
    guessed = False
    try:
        content = data.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        if encoding:
            raise InputError(f"{path}: is cut short or damaged: not valid {error.encoding}") from None
        if _is_mostly_utf8(data):
            line = data.count(b"\n", 0, error.start) + 1
            raise InputError(f"{path}, line {line}: is not UTF-8, unlike the rest of the file") from None
        content = data.decode("cp1252", "replace")
        guessed = True
    if "\0" in content:
        raise InputError(f"{path}: is not a text file")
    # Old DOS programs end a file with Ctrl-Z.
    return Text(content.replace("\r\n", "\n").replace("\r", "\n").removesuffix("\x1a"), guessed)


def preview(start: bytes) -> str:
    """Decode what `read_start` gave, which may be binary or end within a character."""
    return start.decode(_marked_encoding(start) or "utf-8", "replace")


def _is_mostly_utf8(data: bytes) -> bool:
    """Text in a code page seldom forms a valid multi-byte character by chance."""
    valid = data.decode("utf-8", "ignore")
    multi_byte_characters = len(valid) - len(valid.encode("ascii", "ignore"))
    return multi_byte_characters >= len(data) - len(valid.encode())


def _marked_encoding(data: bytes) -> str | None:
    for mark, encoding in _BYTE_ORDER_MARKS:
        if data.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows in the zero half of each Latin letter.
    even = data[0:64:2]
    odd = data[1:64:2]
    if 0 not in even and odd.count(0) > len(odd) // 2:
        return "utf-16-le"
    if 0 not in odd and even.count(0) > len(even) // 2:
        return "utf-16-be"
    return None


def _compression(start: bytes) -> Compression | None:
    if start.startswith(b"\x1f\x8b"):
        return "gz"
    return "bz2" if start.startswith(b"BZh") and start[4:10] == b"1AY&SY" else None


@contextmanager
def _open(path: Path) -> Iterator[BufferedIOBase]:
    # One handle and a peek, so that a pipe can be read too.
    with _explaining_failures(path), path.open("rb") as file:
        compression = _compression(file.peek(10))
        if compression is None:
            yield file
        else:
            with gzip.GzipFile(fileobj=file) if compression == "gz" else bz2.BZ2File(file) as unpacked:
                yield unpacked


@contextmanager
def _explaining_failures(path: Path) -> Iterator[None]:
    try:
        yield
    except FileNotFoundError:
        raise InputError(f"{path}: no such file or folder") from None
    except EOFError:
        raise InputError(f"{path}: is truncated: the compressed data ends early") from None
    except (OSError, zlib.error) as error:
        raise InputError(f"{path}: cannot be read: {getattr(error, 'strerror', None) or error}") from None
