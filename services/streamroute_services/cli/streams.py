"""Lines in and out of a command."""

import io
import json
import os
import re
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

from streamroute.errors import InputError

_STDIN, _STDOUT = 0, 1
_SAVED_BYTES = 128 * 2**20
_PLAIN_FIRST_LINE = re.compile(r"\{.*\} *(\n\{|\s*\Z)")


def say(text: str) -> None:
    """One line for people, on standard error. What came from a file cannot steer the terminal."""
    shown = "".join(character if character.isprintable() else " " for character in text)
    print(f"streamroute: {shown}", file=sys.stderr, flush=True)


def write_line(line: bytes) -> None:
    """Unbuffered, so that whoever reads a pipe has each reply as soon as it is ready."""
    rest = memoryview(line + b"\n")
    while rest:
        rest = rest[os.write(_STDOUT, rest) :]


def open_lines(path: Path | None) -> Iterator[bytes | InputError]:
    """The lines of a file or of standard input, less blank ones. One that is too long gives an error."""
    if path is None or str(path) == "-":
        # Not sys.stdin: Python aborts at exit if a thread is still waiting on that.
        return _lines(os.fdopen(_STDIN, "rb", closefd=False))
    return _saved_lines(path) if path.is_file() else _lines(path.open("rb"))


def _saved_lines(path: Path) -> Iterator[bytes | InputError]:
    """A file may be packed, encoded and laid out in any way that a feed's may."""
    from streamroute.files import compression_of, read_start, read_text

    try:
        text, encoding_is_guessed = read_text(path, limit=_SAVED_BYTES)
    except InputError:
        if compression_of(path) or 0 in read_start(path, 8):
            raise
        # Line by line, a fault costs one query, and the size has no limit.
        return _lines(path.open("rb"))
    if encoding_is_guessed:
        say(f"{path}: is not UTF-8, so it was read as Windows-1252")
    if not _PLAIN_FIRST_LINE.match(text):
        from streamroute_services.feeds import document_values

        if (values := document_values(text)) is not None:
            return (item if isinstance(item, InputError) else json.dumps(item).encode() for item in values)
    return _lines(io.BytesIO(text.encode()))


def _lines(stream: BinaryIO) -> Iterator[bytes | InputError]:
    from streamroute.messages import limits

    with stream:
        is_first = True
        while line := stream.readline(limits.MESSAGE_BYTES + 1):
            if is_first and (line.startswith((b"\xff\xfe", b"\xfe\xff", b"\x1f\x8b"))):
                raise InputError("piped queries must be plain UTF-8; UTF-16 and gzip are read from a file")
            is_first = False
            if len(line.removesuffix(b"\n")) > limits.MESSAGE_BYTES:
                while line and not line.endswith(b"\n"):
                    line = stream.readline(limits.MESSAGE_BYTES)
                yield InputError(f"the line is over the limit of {limits.MESSAGE_BYTES:,} bytes", "too_large")
            elif line.strip():
                yield line.strip()
