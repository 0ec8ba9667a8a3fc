"""Searches of the R*-tree for the roads in a box, and for those that a line crosses."""

import numpy as np

from streamroute.arrays import Flags, Floats, Ints
from streamroute.kernel import allocating, inline, kernel
from streamroute.network import Shapes, point_at
from streamroute.spatial.rtree import Tree

_STACK = 1024
_NONE: Flags = np.empty(0, bool)


@inline
def _overlaps(tree: Tree, item: int, box: tuple[float, float, float, float]) -> bool:
    own = tree.box[item]
    return own[0] <= box[2] and own[2] >= box[0] and own[1] <= box[3] and own[3] >= box[1]


@kernel
def _search(
    tree: Tree, box: tuple[float, float, float, float], skipped: Flags, stack: Ints, found: Ints
) -> int:
    entries = len(tree.first_child) - 1
    depth = 0 if len(skipped) and skipped[0] else 1
    count = 0
    stack[0] = 0
    while depth:
        depth -= 1
        entry = stack[depth]
        for item in range(tree.first_child[entry], tree.first_child[entry + 1]):
            if _overlaps(tree, item, box):
                if item >= entries:
                    found[count] = item - entries
                    count += 1
                elif not (len(skipped) and skipped[item]):
                    stack[depth] = item
                    depth += 1
    return count


def roads_in_box(tree: Tree, box: tuple[float, float, float, float], skipped: Flags = _NONE) -> Ints:
    """But for those beneath the `skipped` entries."""
    found = np.empty(len(tree.parent), np.int32)
    return np.sort(found[: _search(tree, box, skipped, np.empty(_STACK, np.int32), found)])


@allocating
def crossings(tree: Tree, shapes: Shapes, segments: Floats, capacity: int) -> tuple[Floats, int]:
    """Rows of (road, fraction) where segments (x, y, x, y) meet roads, and how many rows there should be."""
    stack = np.empty(_STACK, np.int32)
    roads = np.empty(len(tree.parent), np.int32)
    none = np.empty(0, np.bool_)
    found = np.empty((capacity, 2))
    count = 0
    for i in range(len(segments)):
        ax = segments[i, 0]
        ay = segments[i, 1]
        bx = segments[i, 2]
        by = segments[i, 3]
        for road in roads[
            : _search(tree, (min(ax, bx), min(ay, by), max(ax, bx), max(ay, by)), none, stack, roads)
        ]:
            for point in range(shapes.first_point[road], shapes.first_point[road + 1] - 1):
                px, py = shapes.points[point, 0], shapes.points[point, 1]
                dx, dy = shapes.points[point + 1, 0] - px, shapes.points[point + 1, 1] - py
                turn = dx * (by - ay) - dy * (bx - ax)
                on_road = ((ax - px) * (by - ay) - (ay - py) * (bx - ax)) / turn
                on_segment = ((ax - px) * dy - (ay - py) * dx) / turn
                if -1e-12 <= on_road <= 1 + 1e-12 and -1e-12 <= on_segment <= 1 + 1e-12:
                    if count < capacity:
                        fraction = (1 - on_road) * shapes.fraction[point] + on_road * shapes.fraction[
                            point + 1
                        ]
                        found[count, 0], found[count, 1] = road, np.rint(fraction * 1e9) / 1e9
                    count += 1
    return found, count


@kernel
def points_at(shapes: Shapes, roads: Ints, fractions: Floats, points: Floats) -> None:
    for i, road in enumerate(roads):
        points[i, 0], points[i, 1] = point_at(shapes, road, fractions[i])
