"""A map in characters. Each Braille character is two dots wide and four high, so dots are near square."""

import numpy as np
from rich.text import Text

from streamroute.arrays import Flags, Floats, ranges

_DOTS = np.array([2, 4])
_BRAILLE_BLANK = 0x2800
_BRAILLE_BITS = np.array([[0x01, 0x08], [0x02, 0x10], [0x04, 0x20], [0x40, 0x80]])
_MARGIN = 1.15
_HAIR = 1e-9
"""Stands in for a span of zero, which cannot be divided by."""


class Viewport:
    """Fits `points` into so many characters, north up."""

    def __init__(self, points: Floats, columns: int, rows: int) -> None:
        self.columns = columns
        self.rows = rows
        self._size = _DOTS * [columns, rows]
        low, high = points.min(axis=0), points.max(axis=0)
        self._middle = (low + high) / 2
        self._dots_per_m = np.array([1, -1]) / (_MARGIN * (np.maximum(high - low, 1) / self._size).max())

    def cell(self, point: Floats) -> tuple[int, int]:
        """The row and the column, which may lie outside the view."""
        column, row = (self._dot(point) // _DOTS).astype(int).tolist()
        return row, column

    def cell_middles(self) -> Floats:
        """Metres, of shape (rows, columns, 2)."""
        cells = np.stack(np.meshgrid(np.arange(self.columns), np.arange(self.rows)), axis=-1)
        return ((cells + 0.5) * _DOTS - self._size / 2) / self._dots_per_m + self._middle

    def trace(self, starts: Floats, ends: Floats) -> Flags:
        """The dots that these straight segments pass through."""
        starts, spans = self._clipped(self._dot(starts), self._dot(ends))
        counts = np.abs(spans).max(axis=1).astype(int) + 2
        segment = np.repeat(np.arange(len(counts)), counts)
        shares = ranges(np.zeros_like(counts), counts) / (counts[segment] - 1)
        dots = np.floor(starts[segment] + shares[:, None] * spans[segment]).astype(int)
        dots = dots[((dots >= 0) & (dots < self._size)).all(axis=1)]
        traced = np.zeros(self._size[::-1], bool)
        traced[dots[:, 1], dots[:, 0]] = True
        return traced

    def trace_line(self, line: Floats) -> Flags:
        return self.trace(line[:-1], line[1:])

    def _clipped(self, starts: Floats, ends: Floats) -> tuple[Floats, Floats]:
        """The starts and spans of the parts in view, so that a long road costs no more than a short one."""
        spans = np.where(ends == starts, _HAIR, ends - starts)
        crossings = np.array([-starts, self._size - starts]) / spans
        enters = crossings.min(axis=0).max(axis=1).clip(min=0)[:, None]
        leaves = crossings.max(axis=0).min(axis=1).clip(max=1)[:, None]
        in_view = (enters <= leaves).ravel()
        return (starts + enters * spans)[in_view], ((leaves - enters) * spans)[in_view]

    def _dot(self, points: Floats) -> Floats:
        return (points - self._middle) * self._dots_per_m + self._size / 2


class Canvas:
    """What is drawn later hides what was drawn earlier in the same character."""

    def __init__(self, viewport: Viewport) -> None:
        self._viewport = viewport
        shape = viewport.rows, viewport.columns
        self._characters = np.full(shape, " ")
        self._styles = np.full(shape, "", object)
        self._backgrounds = np.full(shape, "", object)

    def draw(self, dots: Flags, style: str) -> None:
        rows, columns = self._characters.shape
        bits = np.einsum("rycx,yx->rc", dots.reshape(rows, 4, columns, 2), _BRAILLE_BITS)
        self._characters[bits > 0] = [chr(_BRAILLE_BLANK + pattern) for pattern in bits[bits > 0]]
        self._styles[bits > 0] = style

    def shade(self, cells: Flags, colour: str) -> None:
        self._backgrounds[cells] = f" on {colour}"

    def mark(self, point: Floats, character: str, style: str) -> None:
        row, column = self._viewport.cell(point)
        if 0 <= row < self._viewport.rows and 0 <= column < self._viewport.columns:
            self._characters[row, column] = character
            self._styles[row, column] = style

    def text(self) -> Text:
        rows = zip(self._characters.tolist(), self._styles + self._backgrounds, strict=True)
        lines = [Text.assemble(*zip(characters, styles, strict=True)) for characters, styles in rows]
        return Text("\n", no_wrap=True).join(lines)
