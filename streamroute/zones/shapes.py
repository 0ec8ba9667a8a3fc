"""Circles and GeoJSON as shapes in a network's coordinates."""

import math
from typing import Any, NamedTuple

import numpy as np

from streamroute.arrays import Floats
from streamroute.errors import InputError
from streamroute.index import Network
from streamroute.messages import limits, parts

LEAST_DEGREE_M = 110_500
_NEVER_TOO_TANGLED = 400
_SIDES_SAMPLED = 48
_NEIGHBOURS = 8
_MOST_NEAR_PAIRS = 200_000_000
Polygonal = Any
"""A shapely polygon or multi-polygon."""


class Disc(NamedTuple):
    x: float
    y: float
    radius_m: float

    def box(self, geographic: bool) -> tuple[float, float, float, float]:
        north = east = self.radius_m
        if geographic:
            north /= LEAST_DEGREE_M
            east = north / max(math.cos(math.radians(min(90, abs(self.y) + north))), 1e-9)
        return self.x - east, self.y - north, self.x + east, self.y + north


def box_of(network: Network, shape: Disc | Polygonal) -> tuple[float, float, float, float]:
    return shape.box(network.geographic) if isinstance(shape, Disc) else shape.bounds


def point_count(shape: Disc | Polygonal) -> int:
    if isinstance(shape, Disc):
        return 1
    import shapely

    return int(shapely.get_num_coordinates(shape))


def _check_tangle(rings: list[Floats], field: str) -> None:
    """Mending an outline takes time for each two sides whose boxes meet, and more where the sides do.

    Both are counted on a sample of the sides.
    """
    import shapely

    count = sum(map(len, rings))
    if count <= _NEVER_TOO_TANGLED:
        return
    tails = np.concatenate(rings)
    heads = np.concatenate([np.roll(ring, -1, axis=0) for ring in rings])
    west, south = np.minimum(tails, heads).T.copy()
    east, north = np.maximum(tails, heads).T.copy()
    near = 0
    crossed: Any = 0
    for side in np.random.default_rng(0).integers(count, size=_SIDES_SAMPLED).tolist():
        others = np.flatnonzero((west <= east[side]) & (east >= west[side]))
        others = others[(south[others] <= north[side]) & (north[others] >= south[side])]
        near += max(0, len(others) - _NEIGHBOURS)
        if near * count > _SIDES_SAMPLED * _MOST_NEAR_PAIRS:
            break
        lines = shapely.linestrings(np.stack([tails[others], heads[others]], axis=1))
        crossed += np.sum(shapely.crosses(shapely.LineString([tails[side], heads[side]]), lines))
    if (
        near * count > _SIDES_SAMPLED * _MOST_NEAR_PAIRS
        or crossed * count > 2 * _SIDES_SAMPLED * limits.SELF_CROSSINGS
    ):
        raise InputError(
            f"{field}: the outline crosses itself more than about {limits.SELF_CROSSINGS:,} times, or is as "
            "tangled as that; simplify it",
            "too_large",
        )


def to_shapes(network: Network, geojson: Any, field: str) -> list[Any]:
    """A shapely geometry for each simple part. A polygon that crosses itself keeps all that it encloses.

    One that encloses nothing is left out, unless there is no other part.
    """
    import shapely

    shapes = []
    for kind, (outline, *holes) in parts(geojson):
        if network.geographic and (np.abs(outline) > (180, 90)).any():
            raise InputError(f"{field}: a position is off the globe; GeoJSON gives [longitude, latitude]")
        if kind == "Polygon":
            _check_tangle([outline, *holes], field)
            polygon = shapely.polygons(
                shapely.linearrings(outline), list(map(shapely.linearrings, holes)) or None
            )
            if shapely.is_valid(polygon):
                shapes.append(shapely.orient_polygons(polygon, exterior_cw=True))
            else:
                shapes.append(shapely.make_valid(polygon, method="structure", keep_collapsed=False))
            if shapes[-1].is_empty:
                shapes.pop()
        else:
            shapes.append(shapely.Point(outline[0]) if kind == "Point" else shapely.LineString(outline))
    if not shapes and next(parts(geojson), None):
        raise InputError(f"{field}: a polygon encloses no area")
    return shapes


def to_area(network: Network, geojson: Any, field: str) -> Polygonal:
    import shapely

    shapes = to_shapes(network, geojson, field)
    return shapes[0] if len(shapes) == 1 else shapely.union_all(shapes)
