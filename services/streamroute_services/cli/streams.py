"""Lines in and out of a command."""

import os
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

from streamroute.errors import InputError

_STDIN, _STDOUT = 0, 1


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
    return _lines(path.open("rb"))


def _lines(stream: BinaryIO) -> Iterator[bytes | InputError]:
    from streamroute.messages import limits

    with stream:
        while line := stream.readline(limits.MESSAGE_BYTES + 1):
            if len(line.removesuffix(b"\n")) > limits.MESSAGE_BYTES:
                while line and not line.endswith(b"\n"):
                    line = stream.readline(limits.MESSAGE_BYTES)
                yield InputError(f"the line is over the limit of {limits.MESSAGE_BYTES:,} bytes", "too_large")
            elif line.strip():
                yield line.strip()
