"""Where a feed's bytes come from: a file, or a pipe that is read as it fills."""

import gzip
import os
import re
import sys
import zlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from io import BufferedReader, FileIO
from itertools import chain
from pathlib import Path
from typing import Protocol

from streamroute.errors import InputError
from streamroute.files import WORKBOOK_BYTES, is_workbook, read_chunks, read_sheets, read_start, read_text
from streamroute.messages import limits

START_BYTES = 4096
FILE_BYTES = 64 * 2**30
TEXT_FILE_BYTES = 512 * 2**20
DOCUMENT_BYTES = 128 * 2**20
_PIPE_READ_BYTES = 1 << 18
_OFFICE_ZIP = re.compile(rb"PK\x03\x04.{26}(\[Content_Types\]|_rels/|docProps/|xl/|customXml/)", re.DOTALL)


class Source(Protocol):
    name: str
    start: bytes
    """The first bytes after unpacking, to recognise the format by."""

    def chunks(self) -> Iterator[bytes]:
        """The whole unpacked content."""

    def line_bursts(self, warn: Callable[[str], None]) -> Iterator[list[str]]:
        """The lines of text, in groups after each of which the source may make its reader wait."""


def open_source(path: Path) -> Source:
    if str(path) == "-":
        return _Pipe("standard input", os.dup(sys.stdin.fileno()))
    if path.is_fifo():
        try:
            return _Pipe(str(path), os.open(path, os.O_RDONLY))
        except OSError as error:
            raise InputError(f"{path}: cannot be read: {error.strerror}") from None
    return _File(path)


def stem(source: Source) -> str:
    return Path(source.name.removesuffix(".gz").removesuffix(".bz2")).stem


def whole_bytes(source: Source, limit: int = DOCUMENT_BYTES) -> bytes:
    data = bytearray()
    for chunk in source.chunks():
        data += chunk
        _check_size(source, len(data), limit)
    return bytes(data)


def whole_text(source: Source, warn: Callable[[str], None], limit: int = TEXT_FILE_BYTES) -> str:
    return joined_lines(source, source.line_bursts(warn), limit)


def joined_lines(source: Source, bursts: Iterable[list[str]], limit: int = TEXT_FILE_BYTES) -> str:
    lines: list[str] = []
    size = 0
    for burst in bursts:
        size += sum(map(len, burst)) + len(burst)
        _check_size(source, size, limit)
        lines += burst
    return "\n".join(lines)


def _check_size(source: Source, size: int, limit: int) -> None:
    if size > limit:
        raise InputError(f"{source.name}: holds more than the limit of {limit:,} bytes", "too_large")


@contextmanager
def naming(source: Source) -> Iterator[None]:
    """Puts the source's name before each error that lacks it."""
    try:
        yield
    except InputError as error:
        if str(error).startswith((f"{source.name}:", f"{source.name},")):
            raise
        raise InputError(f"{source.name}: {error}", error.code) from None


def sheets_of(source: Source) -> list[Source]:
    """Each sheet as a table, if the source is a workbook."""
    # Its first members tell, so that another zip is not read whole, nor taken out of a pipe.
    if not _OFFICE_ZIP.match(source.start):
        return []
    data = whole_bytes(source, WORKBOOK_BYTES)
    if not is_workbook(data):
        return []
    sheets = read_sheets(source.name, data)
    return [
        _Sheet(f"{source.name}, sheet {name}" if len(sheets) > 1 else source.name, text)
        for name, text in sheets.items()
    ]


class _Sheet:
    def __init__(self, name: str, text: str) -> None:
        self.name = name
        self._text = text
        self.start = text[:START_BYTES].encode()

    def chunks(self) -> Iterator[bytes]:
        yield self._text.encode()

    def line_bursts(self, warn: Callable[[str], None]) -> Iterator[list[str]]:
        yield self._text.split("\n")


class _File:
    def __init__(self, path: Path) -> None:
        self._path = path
        self.name = str(path)
        self.start = read_start(path, START_BYTES)

    def chunks(self) -> Iterator[bytes]:
        return read_chunks(self._path, limit=FILE_BYTES)

    def line_bursts(self, warn: Callable[[str], None]) -> Iterator[list[str]]:
        text = read_text(self._path, limit=TEXT_FILE_BYTES)
        if text.encoding_is_guessed:
            warn(f"{self.name}: is not UTF-8, so it was read as Windows-1252")
        yield text.content.split("\n")


class _Pipe:
    """May never end, so only each line and each message has a limit."""

    def __init__(self, name: str, descriptor: int) -> None:
        self.name = name
        self._rest = self._read(descriptor)
        self.start = b""
        # Waiting for more than one line would hold back a live feed's first update.
        while len(self.start) < START_BYTES and b"\n" not in self.start.lstrip():
            if not (chunk := next(self._rest, b"")):
                break
            self.start += chunk

    def chunks(self) -> Iterator[bytes]:
        return chain([self.start], self._rest)

    def line_bursts(self, warn: Callable[[str], None]) -> Iterator[list[str]]:
        pending = bytearray()
        for chunk in self.chunks():
            complete, newline, rest = chunk.rpartition(b"\n")
            if newline:
                yield self._decode(pending + complete, warn)
                pending.clear()
            pending += rest
            if len(pending) > limits.MESSAGE_BYTES:
                raise InputError(
                    f"{self.name}: a line is longer than the limit of {limits.MESSAGE_BYTES:,} bytes",
                    "too_large",
                )
        yield self._decode(pending, warn)

    def _decode(self, lines: bytearray, warn: Callable[[str], None]) -> list[str]:
        if 0 in lines[:4]:
            raise InputError(f"{self.name}: text in a pipe must be UTF-8; UTF-16 is read only from a file")
        try:
            return lines.decode("utf-8-sig").split("\n")
        except UnicodeDecodeError:
            warn(f"{self.name}: some lines are not UTF-8, so they were read as Windows-1252")
            return lines.decode("cp1252", "replace").split("\n")

    def _read(self, descriptor: int) -> Iterator[bytes]:
        try:
            with BufferedReader(FileIO(descriptor)) as pipe:
                unpacked = gzip.GzipFile(fileobj=pipe) if pipe.peek(2).startswith(b"\x1f\x8b") else pipe
                while chunk := unpacked.read1(_PIPE_READ_BYTES):
                    yield chunk
        except (OSError, EOFError, zlib.error) as error:
            raise InputError(f"{self.name}: is truncated or cannot be read: {error}") from None
