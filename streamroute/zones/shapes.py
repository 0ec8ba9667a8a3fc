"""Circles and GeoJSON as shapes in a network's coordinates."""

import math
from typing import Any, NamedTuple

import numpy as np

from streamroute.errors import InputError
from streamroute.index import Network
from streamroute.messages import parts

LEAST_DEGREE_M = 110_500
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


def to_shapes(network: Network, geojson: Any, field: str) -> list[Any]:
    """A shapely geometry for each simple part. A polygon that crosses itself keeps all that it encloses."""
    import shapely

    shapes = []
    for kind, (outline, *holes) in parts(geojson):
        if network.geographic and (np.abs(outline) > (180, 90)).any():
            raise InputError(f"{field}: a position is off the globe; GeoJSON gives [longitude, latitude]")
        if kind == "Polygon":
            polygon = shapely.Polygon(outline, holes)
            shapes.append(shapely.make_valid(polygon, method="structure", keep_collapsed=False))
            if shapes[-1].is_empty:
                raise InputError(f"{field}: a polygon encloses no area")
        else:
            shapes.append(shapely.Point(outline[0]) if kind == "Point" else shapely.LineString(outline))
    return shapes


def to_area(network: Network, geojson: Any, field: str) -> Polygonal:
    import shapely

    shapes = to_shapes(network, geojson, field)
    return shapes[0] if len(shapes) == 1 else shapely.union_all(shapes)
