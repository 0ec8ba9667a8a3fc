"""Points along roads."""

import numpy as np

from streamroute.arrays import Floats, Ints, Records
from streamroute.earth import ECCENTRICITY_SQUARED, EQUATOR_RADIUS_M
from streamroute.kernel import inline, kernel, momentary
from streamroute.network.graph import EITHER_WAY, Shapes


@inline
def metres_per_unit(y: float, geographic: bool) -> tuple[float, float]:
    """How long one unit of each coordinate is, around latitude `y`."""
    if not geographic:
        return 1.0, 1.0
    squash = 1 - ECCENTRICITY_SQUARED * np.sin(np.radians(y)) ** 2
    degree = np.radians(EQUATOR_RADIUS_M) / np.sqrt(squash)
    return degree * np.cos(np.radians(y)), degree * (1 - ECCENTRICITY_SQUARED) / squash


@inline
def on_link(link: int, fraction: float) -> float:
    """Turn a fraction of a road into a fraction of its link, or the reverse."""
    return 1.0 - fraction if link & 1 else fraction


@inline
def may_leave(spot: Records, direction: int) -> bool:
    """Whether a spot on a road may be left along it (0) or against it (1)."""
    return spot["node"] == EITHER_WAY or spot["node"] == EITHER_WAY - 1 - direction


@momentary
def point_at(shapes: Shapes, road: int, fraction: float) -> tuple[float, float]:
    after = shapes.first_point[road] + 1
    last = shapes.first_point[road + 1] - 1
    while after < last and shapes.fraction[after] < fraction:
        after += 1
    if fraction >= shapes.fraction[after]:
        return shapes.points[after, 0], shapes.points[after, 1]
    x, y = shapes.points[after - 1, 0], shapes.points[after - 1, 1]
    if fraction <= shapes.fraction[after - 1]:
        return x, y
    share = (fraction - shapes.fraction[after - 1]) / (shapes.fraction[after] - shapes.fraction[after - 1])
    x += share * (shapes.points[after, 0] - x)
    y += share * (shapes.points[after, 1] - y)
    precision = 1e7 if shapes.geographic else 1e3
    return np.rint(x * precision) / precision, np.rint(y * precision) / precision


@inline
def _append(line: Floats, count: int, x: float, y: float) -> int:
    if count and line[count - 1, 0] == x and line[count - 1, 1] == y:
        return count
    line[count, 0], line[count, 1] = x, y
    return count + 1


@inline
def extend_line(shapes: Shapes, link: int, start: float, end: float, line: Floats, count: int) -> int:
    """Append the part of a link between two of its fractions to `line[:count]`. Return the new count."""
    road = link >> 1
    first, last = shapes.first_point[road], shapes.first_point[road + 1] - 1
    if start > 0:
        x, y = point_at(shapes, road, on_link(link, start))
        count = _append(line, count, x, y)
    is_whole = start <= 0 and end >= 1
    for i in range(last - first + 1):
        point = last - i if link & 1 else first + i
        if is_whole or start <= on_link(link, shapes.fraction[point]) <= end:
            count = _append(line, count, shapes.points[point, 0], shapes.points[point, 1])
    if end < 1:
        x, y = point_at(shapes, road, on_link(link, end))
        count = _append(line, count, x, y)
    return count


@kernel
def fill_fractions(first_point: Ints, gap_m: Floats, fraction: Floats) -> None:
    """`gap_m[i]` is the distance from point i to the next."""
    for road in range(len(first_point) - 1):
        first, last = first_point[road], first_point[road + 1] - 1
        fraction[first] = 0.0
        for point in range(first, last):
            fraction[point + 1] = fraction[point] + gap_m[point]
        for point in range(first, last):
            fraction[point] /= max(fraction[last], 1e-9)
        fraction[last] = 1.0
