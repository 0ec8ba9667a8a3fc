"""The encoded polyline format. Points are (lon, lat) here, and latitude comes first on the wire."""

from collections.abc import Sequence
from itertools import accumulate

Point = Sequence[float]
_OFFSET = 63
_MORE = 0x20
_MOST_BITS = 35


def encode_polyline(points: Sequence[Point], decimals: int) -> str:
    text = bytearray()
    last = [0, 0]
    for point in points:
        for axis in 1, 0:
            scaled = round(point[axis] * 10**decimals)
            change = scaled - last[axis]
            last[axis] = scaled
            bits = ~(change << 1) if change < 0 else change << 1
            while bits >= _MORE:
                text.append(_OFFSET + _MORE + bits % _MORE)
                bits >>= 5
            text.append(_OFFSET + bits)
    return text.decode()


def decode_polyline(text: str, decimals: int) -> list[Point]:
    changes = []
    bits = 0
    shift = 0
    for character in text:
        chunk = ord(character) - _OFFSET
        if not 0 <= chunk < 2 * _MORE or shift > _MOST_BITS:
            raise ValueError("not a polyline")
        bits |= chunk % _MORE << shift
        shift += 5
        if chunk < _MORE:
            changes.append(~(bits >> 1) if bits & 1 else bits >> 1)
            bits = 0
            shift = 0
    if shift:
        raise ValueError("the polyline is cut short")
    pairs = zip(accumulate(changes[1::2]), accumulate(changes[::2]), strict=True)
    return [(lon / 10**decimals, lat / 10**decimals) for lon, lat in pairs]
