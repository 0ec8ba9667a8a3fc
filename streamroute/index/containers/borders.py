"""Fits one arc's container: a box around its valid points, and the sides of their hull that cut off most."""

from streamroute.arrays import Ints
from streamroute.index.containers.regions import GRID, in_box, is_right_of
from streamroute.kernel import helper, inline

_PURE_ENOUGH = 0.9
"""A box gets no lines if a greater share than this of its points is valid."""


@helper
def fit_box(points: Ints, first_arc: Ints, arc: int, box: Ints) -> None:
    west = GRID
    south = GRID
    east = -1
    north = -1
    for i in range(len(points)):
        if first_arc[i] == arc:
            west = min(west, points[i, 0])
            east = max(east, points[i, 0])
            south = min(south, points[i, 1])
            north = max(north, points[i, 1])
    box[arc, 0] = west
    box[arc, 1] = south
    box[arc, 2] = east
    box[arc, 3] = north


@inline
def _is_outside(hull: Ints, side: int, x: int, y: int) -> bool:
    from_x = hull[side, 0]
    from_y = hull[side, 1]
    return is_right_of(from_x, from_y, hull[side + 1, 0] - from_x, hull[side + 1, 1] - from_y, x, y)


@inline
def _turns_left(hull: Ints, size: int, x: int, y: int) -> bool:
    from_x = hull[size - 2, 0]
    from_y = hull[size - 2, 1]
    return is_right_of(from_x, from_y, x - from_x, y - from_y, hull[size - 1, 0], hull[size - 1, 1])


@helper
def _wrap(valid: Ints, count: int, hull: Ints) -> int:
    """Write the closed anticlockwise hull of sorted points, and return its number of sides."""
    size = 0
    fixed = 1
    for step in range(2 * count - 1):
        if step == count:
            fixed = size  # the lower chain is complete, and the upper one runs back
        i = min(step, 2 * count - 2 - step)
        while size > fixed and not _turns_left(hull, size, valid[i, 0], valid[i, 1]):
            size -= 1
        hull[size, 0], hull[size, 1] = valid[i, 0], valid[i, 1]
        size += 1
    return size - 1


@helper
def fit_lines(points: Ints, first_arc: Ints, arc: int, box: Ints, lines: Ints, room: Ints) -> None:
    """`points` are sorted by x, then y. `room` is (3, 2 * points, 2), and is overwritten."""
    valid = room[0]
    invalid = room[1]
    hull = room[2]
    valids = invalids = 0
    for i in range(len(points)):
        x, y = points[i, 0], points[i, 1]
        if first_arc[i] == arc:
            valid[valids, 0], valid[valids, 1] = x, y
            valids += 1
        elif in_box(box, arc, x, y):
            invalid[invalids, 0], invalid[invalids, 1] = x, y
            invalids += 1
    if valids < 2 or valids > _PURE_ENOUGH * (valids + invalids):
        return
    sides = _wrap(valid, valids, hull)
    worthwhile = 0
    for line in range(lines.shape[1]):
        best = -1
        most = worthwhile
        for side in range(sides):
            cut_off = 0
            for i in range(invalids):
                cut_off += _is_outside(hull, side, invalid[i, 0], invalid[i, 1])
            if cut_off > most:
                best = side
                most = cut_off
        if best < 0:
            return
        if line == 0:
            worthwhile = most // 2  # each further line must cut off over half as many new points
        for axis in range(2):
            lines[arc, line, axis] = hull[best, axis]
            lines[arc, line, 2 + axis] = hull[best + 1, axis] - hull[best, axis]
        left = 0
        for i in range(invalids):
            if not _is_outside(hull, best, invalid[i, 0], invalid[i, 1]):
                invalid[left, 0], invalid[left, 1] = invalid[i, 0], invalid[i, 1]
                left += 1
        invalids = left
