"""Which stretches of which roads lie in a shape. Its boundary counts as inside."""

import math
from typing import NamedTuple

import numpy as np

from streamroute.arrays import Floats, Ints, ranges
from streamroute.earth import EQUATOR_RADIUS_M, in_space
from streamroute.index import Network
from streamroute.kernel import kernel
from streamroute.spatial import crossings, points_at, roads_in_box
from streamroute.zones.shapes import LEAST_DEGREE_M, Disc, Polygonal, box_of

_INSIDE, _ON_THE_RIM, _OUTSIDE = 0, 1, 2
_ROADS_WORTH_SORTING = 500
_FLAT_M = 200_000
_MOST_DEGREE_M = 111_700.0


class Cover(NamedTuple):
    """Sorted, and no two stretches touch."""

    road: Ints
    start: Floats
    end: Floats

    def nodes(self, network: Network) -> Ints:
        links = np.concatenate([2 * self.road[self.start == 0], 2 * self.road[self.end == 1] + 1])
        return network.roads.link_tail[links]


def whole(roads: Ints) -> Cover:
    return merged(roads, np.zeros(len(roads)), np.ones(len(roads)))


def merged(road: Ints, start: Floats, end: Floats) -> Cover:
    if not len(road):
        return Cover(road.astype(np.int64), start, end)
    order = np.lexsort((start, road))
    road = road[order].astype(np.int64)
    start = start[order]
    end = end[order]
    # Offset by the road, all stretches lie on one line and one running maximum serves.
    is_first = 2 * road[1:] + start[1:] > np.maximum.accumulate(2 * road + end)[:-1]
    firsts = np.flatnonzero(np.concatenate([[True], is_first]))
    return Cover(road[firsts], start[firsts], np.maximum.reduceat(end, firsts))


def joined(covers: list[Cover]) -> Cover:
    return merged(*map(np.concatenate, zip(whole(np.empty(0, int)), *covers, strict=True)))


def cover(network: Network, shape: Disc | Polygonal, roads: Ints | None = None) -> Cover:
    """If `roads` are given, which must be sorted, the others may be left out."""
    if roads is None:
        roads = roads_in_box(network.tree, box_of(network, shape))
    if not len(roads):
        return whole(roads)
    return _of_disc(network, shape, roads) if isinstance(shape, Disc) else _of_polygon(network, shape, roads)


def crossed_by(network: Network, lines: list[Floats]) -> Cover:
    segments = np.concatenate([np.hstack([line[:-1], line[1:]]) for line in lines])
    found, count = crossings(network.tree, network.shapes, segments, 4096)
    if count > len(found):
        found, count = crossings(network.tree, network.shapes, segments, count)
    return merged(found[:count, 0].astype(np.int64), found[:count, 1], found[:count, 1])


def _of_polygon(network: Network, polygon: Polygonal, roads: Ints) -> Cover:
    import shapely

    cuts = crossed_by(
        network, [shapely.get_coordinates(ring) for ring in shapely.get_rings(shapely.get_parts(polygon))]
    )
    is_wanted = roads[np.searchsorted(roads, cuts.road) % len(roads)] == cuts.road
    cuts = Cover._make(column[is_wanted] for column in cuts)
    road = np.concatenate([roads, cuts.road])
    start = np.concatenate([np.zeros(len(roads)), cuts.start])
    order = np.lexsort((start, road))
    road = road[order]
    start = start[order]
    end = np.ones(len(road))
    end[:-1] = np.where(road[1:] == road[:-1], start[1:], 1)
    middles = np.empty((len(road), 2))
    points_at(network.shapes, road, (start + end) / 2, middles)
    # A copy, since a prepared shape must not be shared between threads.
    own = shapely.transform(polygon, lambda points: points)
    shapely.prepare(own)
    inside = shapely.intersects_xy(own, middles)
    return joined([Cover(road[inside], start[inside], end[inside]), cuts])


def _of_disc(network: Network, disc: Disc, roads: Ints) -> Cover:
    """Most roads of a large disc are well inside it or outside, which their boxes show."""
    if len(roads) < _ROADS_WORTH_SORTING or disc.radius_m > _FLAT_M:
        return _across_the_rim(network, disc, roads)
    least, most = _degrees_in_metres(disc) if network.geographic else ((1.0, 1.0), (1.0, 1.0))
    side = np.empty(len(roads), np.int8)
    centred = float(disc.x), float(disc.y), float(disc.radius_m)
    _sort_by_box(network.tree.box[network.entry_count :], roads, centred, least, most, side)
    rim = _across_the_rim(network, disc, roads[side == _ON_THE_RIM])
    inside = roads[side == _INSIDE]
    places = np.searchsorted(inside, rim.road)
    columns = inside.astype(np.int64), np.zeros(len(inside)), np.ones(len(inside))
    return Cover._make(np.insert(column, places, more) for column, more in zip(columns, rim, strict=True))


def _degrees_in_metres(disc: Disc) -> tuple[tuple[float, float], tuple[float, float]]:
    """The least and the most, eastwards and northwards, anywhere in the disc."""
    _, south, _, north = disc.box(True)
    polewards = min(max(abs(south), abs(north)), 90)
    equatorwards = max(south, -north, 0)
    least = 0.998 * LEAST_DEGREE_M * math.cos(math.radians(polewards)), 0.998 * LEAST_DEGREE_M
    return least, (_MOST_DEGREE_M * math.cos(math.radians(equatorwards)), _MOST_DEGREE_M)


@kernel
def _sort_by_box(
    boxes: Floats,
    roads: Ints,
    disc: tuple[float, float, float],
    least: tuple[float, float],
    most: tuple[float, float],
    side: Ints,
) -> None:
    for index, road in enumerate(roads):
        nearest = farthest = 0.0
        for axis in range(2):
            low = boxes[road, axis] - disc[axis]
            high = boxes[road, axis + 2] - disc[axis]
            nearest += (least[axis] * max(low, -high, 0.0)) ** 2
            farthest += (most[axis] * max(-low, high)) ** 2
        squared = disc[2] ** 2
        side[index] = (
            _INSIDE
            if farthest < 0.9999 * squared
            else _OUTSIDE
            if nearest > 1.0001 * squared
            else _ON_THE_RIM
        )


def _across_the_rim(network: Network, disc: Disc, roads: Ints) -> Cover:
    shapes = network.shapes
    geographic = network.geographic
    segments = shapes.first_point[roads + 1] - shapes.first_point[roads] - 1
    road = np.repeat(roads, segments)
    point = ranges(shapes.first_point[roads], segments)
    centre = in_space(np.array([disc[:2]]), geographic)
    tail, head = (in_space(shapes.points[at], geographic) - centre for at in (point, point + 1))
    radius = (
        2 * EQUATOR_RADIUS_M * np.sin(disc.radius_m / 2 / EQUATOR_RADIUS_M) if geographic else disc.radius_m
    )

    along = head - tail
    squared = np.maximum((along * along).sum(axis=1), 1e-12)
    nearest = -(tail * along).sum(axis=1) / squared
    room = radius**2 - ((tail + nearest[:, None] * along) ** 2).sum(axis=1)
    half = np.sqrt(np.maximum(room, 0) / squared)
    inside = (room >= 0) & (nearest - half <= 1) & (nearest + half >= 0)
    before, after = shapes.fraction[point[inside]], shapes.fraction[point[inside] + 1]
    shares = (np.clip(share[inside], 0, 1) for share in (nearest - half, nearest + half))
    start, end = (np.round((1 - share) * before + share * after, 9) for share in shares)
    return merged(road[inside], start, end)
