"""A line as JSON. A map's own points have seven decimals, which are quicker to write than any float."""

from typing import Any

import numpy as np
import orjson

from streamroute.arrays import Floats, Ints
from streamroute.kernel import inline, kernel, unsigned

_SCALE = 10_000_000
_LARGEST = 400
_BYTES_A_POINT = 28
_FEWEST_POINTS = 30
_ZERO, _MINUS, _DOT, _COMMA, _OPEN, _CLOSE = b"0-.,[]"


@inline
def _write_number(text: Ints, size: int, number: float) -> int:
    """-1 if it has more decimals."""
    scaled = np.rint(abs(number) * _SCALE)
    if not abs(number) < _LARGEST or scaled / _SCALE != abs(number):
        return -1
    text[unsigned(size)] = _MINUS
    size += number < 0
    digits = unsigned(scaled)
    dot = size + 1 + (digits >= 10 * _SCALE) + (digits >= 100 * _SCALE)
    for place in range(dot + 7, size - 1, -1):
        if place != dot:
            rest = unsigned(digits // unsigned(10))
            text[unsigned(place)] = _ZERO + digits - 10 * rest
            digits = rest
    text[unsigned(dot)] = _DOT
    size = dot + 8
    while size > dot + 2 and text[unsigned(size - 1)] == _ZERO:
        size -= 1
    return size


@kernel
def _write_inner_points(line: Floats, text: Ints) -> int:
    """Each between commas. Return the size, or -1 if one has more decimals."""
    text[0] = _COMMA
    size = 1
    for index in range(1, len(line) - 1):
        text[size] = _OPEN
        size += 1
        for axis in range(2):
            size = _write_number(text, size, line[index, axis])
            if size < 0:
                return -1
            text[size] = _CLOSE if axis else _COMMA
            size += 1
        text[size] = _COMMA
        size += 1
    return size


def as_json(line: Floats) -> Any:
    """For `encode`, which gives the same numbers as for the line itself."""
    if len(line) < _FEWEST_POINTS:
        return line
    text = np.empty(_BYTES_A_POINT * len(line), np.uint8)
    if (size := _write_inner_points(line, text)) < 0:
        return line
    first, last = orjson.dumps(line[0].tolist()), orjson.dumps(line[-1].tolist())
    return orjson.Fragment(b"".join((b"[", first, text.data[:size], last, b"]")))
