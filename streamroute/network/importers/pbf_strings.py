"""Refuses a PBF file with a NUL in a string, on which libosmium would crash the process.

Any other damage is left for libosmium to name.
"""

import zlib
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from streamroute.errors import MapError

_MOST_BYTES = 32 << 20
"""The format's own limit for a block."""
_BLOB_SIZE = 3
_RAW = 1
_ZLIB = 3
_STRINGS = 1


def check_strings(file: Path, shown_as: Path) -> None:
    with suppress(IndexError, KeyError, zlib.error):
        for number, block in enumerate(_blocks(file)):
            # The first block is the file's header. One NUL in a table is the length of its empty string.
            tables = [table for field, table in _fields(block) if number and field == _STRINGS]
            for table in tables:
                if table.count(0) > table.startswith(b"\n\0") and any(
                    0 in text for _, text in _fields(table)
                ):
                    raise MapError(f"{shown_as}: is not valid OSM data: block {number} has a NUL in a string")


def _blocks(file: Path) -> Iterator[bytes]:
    with file.open("rb") as stream:
        while size := int.from_bytes(stream.read(4)):
            header = dict(_fields(stream.read(min(size, _MOST_BYTES))))
            blob = dict(_fields(stream.read(min(_varint(header[_BLOB_SIZE], 0)[0], _MOST_BYTES))))
            yield zlib.decompressobj().decompress(blob[_ZLIB], _MOST_BYTES) if _ZLIB in blob else blob[_RAW]


def _fields(message: bytes) -> Iterator[tuple[int, bytes]]:
    """Each field's number and its bytes, in the wire format of Protocol Buffers."""
    at = 0
    while at < len(message):
        key, start = _varint(message, at)
        if key & 7 == 2:
            size, start = _varint(message, start)
            at = start + size
        else:
            at = _varint(message, start)[1] if key & 7 == 0 else start + {1: 8, 5: 4}[key & 7]
        yield key >> 3, message[start:at]


def _varint(data: bytes, at: int) -> tuple[int, int]:
    value = 0
    for index in range(10):
        value |= (data[at + index] & 127) << (7 * index)
        if data[at + index] < 128:
            return value, at + index + 1
    raise IndexError("a number has over ten bytes")
