"""Cuts a stream of bytes into GRIB messages of one field each.

ecCodes can do this only for a plain file on disk, and finds the later fields of a message only
with a switch that is global to the process.
"""

import re
from collections.abc import Iterable, Iterator

from streamroute.errors import InputError

MESSAGE_BYTES = 2**30
SIGNATURE = re.compile(rb"GRIB...[\x01\x02]", re.DOTALL)

_END = b"7777"
_SIGNATURE_BYTES = 8
_GRIB2_INDICATOR_BYTES = 16
_BITMAP_SECTION, _DATA_SECTION = 6, 7
_BITMAP_FOLLOWS = b"\x00"
_EARLIER_BITMAP = b"\xfe"
_GRIB1_LARGE = 0x800000
_GRIB1_LARGE_UNIT = 120


def single_fields(chunks: Iterable[bytes]) -> Iterator[bytes]:
    """Whatever lies between messages, such as padding or a bulletin's heading, is passed over."""
    reader = _Reader(iter(chunks))
    while reader.find_message():
        if reader.peek(_SIGNATURE_BYTES)[-1] == 1:
            yield reader.take(_grib1_length(reader))
        else:
            yield from _grib2_fields(reader.take(int.from_bytes(reader.peek(_GRIB2_INDICATOR_BYTES)[8:])))


class _Reader:
    def __init__(self, chunks: Iterator[bytes]) -> None:
        self._chunks = chunks
        self._buffer = bytearray()
        self._number = 0

    def find_message(self) -> bool:
        self._number += 1
        while not (found := SIGNATURE.search(self._buffer)):
            del self._buffer[:-_SIGNATURE_BYTES]
            if not self._read_more():
                if b"GRIB" in self._buffer:
                    raise InputError(f"is truncated: it ends at the start of message {self._number}")
                return False
        del self._buffer[: found.start()]
        return True

    def peek(self, size: int) -> bytes:
        while len(self._buffer) < size:
            if not self._read_more():
                raise InputError(
                    f"is truncated: message {self._number} ends after {len(self._buffer):,} of {size:,} bytes"
                )
        return bytes(self._buffer[:size])

    def take(self, size: int) -> bytes:
        if size > MESSAGE_BYTES:
            raise InputError(
                f"message {self._number} claims {size:,} bytes; the limit is {MESSAGE_BYTES:,}", "too_large"
            )
        message = self.peek(max(size, _SIGNATURE_BYTES))
        if not message.endswith(_END):
            raise InputError(f"is truncated or damaged: message {self._number} lacks its end mark")
        del self._buffer[: len(message)]
        return message

    def _read_more(self) -> bool:
        chunk = next(self._chunks, b"")
        self._buffer += chunk
        return bool(chunk)


def _grib1_length(reader: _Reader) -> int:
    def length_at(offset: int) -> int:
        return int.from_bytes(reader.peek(offset + 3)[offset:])

    length = length_at(4)
    if not length & _GRIB1_LARGE:
        return length
    # Beyond 8 MB, ECMWF counts in units of 120 bytes and puts the excess in the data section's length.
    has_sections = reader.peek(16)[15]
    offset = _SIGNATURE_BYTES + length_at(_SIGNATURE_BYTES)
    for grid_or_bitmap in 0x80, 0x40:
        if has_sections & grid_or_bitmap:
            offset += length_at(offset)
    excess = length_at(offset)
    if excess >= _GRIB1_LARGE_UNIT:
        return length
    return (length - _GRIB1_LARGE) * _GRIB1_LARGE_UNIT - excess + len(_END)


def _grib2_fields(message: bytes) -> Iterator[bytes]:
    """A later field repeats only the sections that change, and may point back to an earlier bitmap."""
    sections: dict[int, bytes] = {}
    bitmap = b""
    offset = _GRIB2_INDICATOR_BYTES
    end = len(message) - len(_END)
    while offset < end:
        size = int.from_bytes(message[offset : offset + 4])
        number = message[offset + 4]
        if not (5 <= size <= end - offset and 1 <= number <= _DATA_SECTION):
            raise InputError("is damaged: the sections of a message do not add up")
        section = message[offset : offset + size]
        offset += size
        if number == _BITMAP_SECTION and section[5:6] == _BITMAP_FOLLOWS:
            bitmap = section
        elif number == _BITMAP_SECTION and section[5:6] == _EARLIER_BITMAP:
            section = bitmap
        sections[number] = section
        if number == _DATA_SECTION:
            body = b"".join(sections[number] for number in sorted(sections)) + _END
            yield message[:_SIGNATURE_BYTES] + (_GRIB2_INDICATOR_BYTES + len(body)).to_bytes(8) + body
