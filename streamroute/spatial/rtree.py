"""The R*-tree over the roads, frozen into arrays.

Entries are numbered level by level from the root, 0. The roads follow as items `entries + road`,
and are themselves numbered in the order of their leaves.
"""

from typing import NamedTuple

import numpy as np

from streamroute.arrays import Floats, Ints, Records
from streamroute.heap import pop, push
from streamroute.kernel import inline, kernel
from streamroute.network import Roads, Shapes, metres_per_unit

CANDIDATE = np.dtype(
    [("road", "i8")]
    + [(field, "f8") for field in ("fraction", "distance", "east", "north", "offset_east", "offset_north")]
)
"""The nearest point of a road, with a vector along the road there, and the vector that leads to it."""


class Tree(NamedTuple):
    first_child: Ints
    parent: Ints
    box: Floats


class RoadFilter(NamedTuple):
    """Lets through the open roads that have all the wanted bits, in their kind's traits and in their own."""

    roads: Roads
    kind_traits: Ints
    of_kind: int
    road_traits: Ints
    of_road: int


def summarise(tree: Tree, of_roads: Records, combine: np.ufunc) -> Records:
    """Reduce one row for each road to one row for each entry."""
    entries = len(tree.first_child) - 1
    rows = np.concatenate([np.empty((entries, *of_roads.shape[1:]), of_roads.dtype), of_roads])
    end = entries
    while end:
        start = tree.parent[end]
        rows[start:end] = combine.reduceat(rows[: tree.first_child[end]], tree.first_child[start:end])
        end = start
    return rows[:entries]


@inline
def _project(
    shapes: Shapes, road: int, x: float, y: float, scale: tuple[float, float], found: Records
) -> None:
    least = np.inf
    for point in range(shapes.first_point[road], shapes.first_point[road + 1] - 1):
        ax, ay = (shapes.points[point, 0] - x) * scale[0], (shapes.points[point, 1] - y) * scale[1]
        dx = (shapes.points[point + 1, 0] - x) * scale[0] - ax
        dy = (shapes.points[point + 1, 1] - y) * scale[1] - ay
        share = min(1.0, max(0.0, -(ax * dx + ay * dy) / max(dx * dx + dy * dy, 1e-18)))
        squared = (ax + share * dx) ** 2 + (ay + share * dy) ** 2
        if squared < least:
            least = squared
            found["fraction"] = (1 - share) * shapes.fraction[point] + share * shapes.fraction[point + 1]
            found["east"] = dx
            found["north"] = dy
            found["offset_east"] = ax + share * dx
            found["offset_north"] = ay + share * dy
    # Without its rounding noise, a point given at a road's end or middle is exactly there.
    found["fraction"] = np.rint(found["fraction"] * 1e9) / 1e9
    found["road"] = road
    found["distance"] = np.sqrt(least)


@inline
def passes(only: RoadFilter, road: int) -> bool:
    roads = only.roads
    return (
        only.kind_traits[roads.kind[road]] & only.of_kind == only.of_kind
        and max(roads.link_duration[2 * road], roads.link_duration[2 * road + 1]) >= 0
        and (not only.of_road or only.road_traits[road] & only.of_road == only.of_road)
    )


@kernel
def nearest_roads(
    tree: Tree,
    shapes: Shapes,
    x: float,
    y: float,
    radius_m: float,
    heap: Ints,
    found: Records,
    only: RoadFilter | None,
) -> int:
    """Fill `found` with the nearest roads within the radius, in order, and return how many.

    Its last row is scratch, and `heap` needs a row for each entry.
    """
    entries = len(tree.first_child) - 1
    wanted = len(found) - 1
    scale = metres_per_unit(y, shapes.geographic)
    reach = radius_m * radius_m
    count = 0
    size = push(heap, 0, 0, 0)
    while size:
        squared, entry, size = pop(heap, size)
        if squared > reach:
            break
        for item in range(tree.first_child[entry], tree.first_child[entry + 1]):
            dx = max(tree.box[item, 0] - x, x - tree.box[item, 2], 0.0) * scale[0]
            dy = max(tree.box[item, 1] - y, y - tree.box[item, 3], 0.0) * scale[1]
            if dx * dx + dy * dy > reach:
                continue
            if item < entries:
                size = push(heap, size, int(min(dx * dx + dy * dy, 1e18)), item)
                continue
            if only is not None and not passes(only, item - entries):
                continue
            _project(shapes, item - entries, x, y, scale, found[wanted])
            distance = found[wanted]["distance"]
            if distance > radius_m or (count == wanted and distance >= found[count - 1]["distance"]):
                continue
            count = min(count + 1, wanted)
            place = count - 1
            while place and found[place - 1]["distance"] > distance:
                found[place] = found[place - 1]
                place -= 1
            found[place] = found[wanted]
            if count == wanted:
                reach = found[count - 1]["distance"] ** 2
    return count
