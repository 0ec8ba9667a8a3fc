"""A line as JSON. A map's own points have seven decimals, which are quicker to write than any float."""

import numpy as np

from streamroute.arrays import Floats, Ints
from streamroute.kernel import inline, kernel, unsigned

BYTES_A_POINT = 28
_DECIMALS = 7
_SCALE = 10**_DECIMALS
_LARGEST = 400
_ZERO, _MINUS, _DOT, _COMMA, _OPEN, _CLOSE = b"0-.,[]"


@inline
def _write_digits(text: Ints, end: int, digits: int, count: int) -> None:
    for place in range(1, count + 1):
        rest = unsigned(unsigned(digits) // unsigned(10))
        text[unsigned(end - place)] = _ZERO + digits - 10 * rest
        digits = rest


@inline
def _write_number(text: Ints, size: int, number: float) -> int:
    """-1 if it has more decimals."""
    scaled = np.rint(abs(number) * _SCALE)
    if not abs(number) < _LARGEST or scaled / _SCALE != abs(number):
        return -1
    text[unsigned(size)] = _MINUS
    whole = unsigned(unsigned(scaled) // unsigned(_SCALE))
    count = 1 + (whole >= 10) + (whole >= 100)
    dot = size + (number < 0) + count
    _write_digits(text, dot, whole, count)
    text[unsigned(dot)] = _DOT
    size = dot + 1 + _DECIMALS
    _write_digits(text, size, unsigned(scaled) - _SCALE * whole, _DECIMALS)
    while size > dot + 2 and text[unsigned(size - 1)] == _ZERO:
        size -= 1
    return size


@kernel
def write_line(line: Floats, text: Ints) -> int:
    """Return the size, or -1 if a point has more decimals. `text` needs room for one point more."""
    size = 0
    for index in range(len(line)):
        text[unsigned(size)] = _COMMA if index else _OPEN
        text[unsigned(size + 1)] = _OPEN
        size += 2
        for axis in range(2):
            size = _write_number(text, size, line[index, axis])
            if size < 0:
                return -1
            text[unsigned(size)] = _CLOSE if axis else _COMMA
            size += 1
    text[size] = _CLOSE
    return size + 1
