"""A container is a box, clipped by border lines.

Places are rounded once to a grid of whole numbers, and every test on them is exact. So a place on
a border line is inside it at query time just as it was at build time.
"""

from typing import NamedTuple

from streamroute.arrays import Ints
from streamroute.kernel import inline, wide

GRID = 2**30 - 1
"""The largest coordinate: a cross product of differences still fits 64 bits."""


class Containers(NamedTuple):
    point: Ints
    """(vertices, 2): where each vertex lies on the grid."""
    box: Ints
    """(arcs, 4): least x and y, then greatest. Inverted for an arc that starts no fastest route."""
    lines: Ints
    """(arcs, k, 4): a point and a direction, with the inside on the left. Unused lines are zero."""


@inline
def is_right_of(from_x: int, from_y: int, along_x: int, along_y: int, x: int, y: int) -> bool:
    return wide(along_x) * (wide(y) - from_y) < wide(along_y) * (wide(x) - from_x)


@inline
def in_box(box: Ints, arc: int, x: int, y: int) -> bool:
    return (box[arc, 0] <= x) & (x <= box[arc, 2]) & (box[arc, 1] <= y) & (y <= box[arc, 3])


@inline
def contains(containers: Containers, arc: int, x: int, y: int) -> bool:
    if not in_box(containers.box, arc, x, y):
        return False
    lines = containers.lines
    is_cut_off = False
    for i in range(lines.shape[1]):
        is_cut_off |= is_right_of(
            lines[arc, i, 0], lines[arc, i, 1], lines[arc, i, 2], lines[arc, i, 3], x, y
        )
    return not is_cut_off
