"""The demo's flat view of a network: metres east and north of its middle."""

from typing import Any

import numpy as np

from streamroute.arrays import Floats, Ints
from streamroute.earth import EQUATOR_RADIUS_M
from streamroute.index import Network

_SMALLEST_SIDE_M = 100


def metres_along(line: Floats) -> Floats:
    return np.append(0, np.cumsum(np.linalg.norm(np.diff(line, axis=0), axis=1)))


class FlatMap:
    def __init__(self, network: Network) -> None:
        self.network = network
        self.axes = ("lon", "lat") if network.geographic else ("x", "y")
        bounds = np.reshape(network.summary()["bounds"], (2, 2))
        self._middle = bounds.mean(axis=0)
        self._metres_per_unit = np.ones(2)
        if network.geographic:
            self._metres_per_unit = np.radians(EQUATOR_RADIUS_M) * np.cos(np.radians([self._middle[1], 0]))
        self.size_m = np.maximum((bounds[1] - bounds[0]) * self._metres_per_unit, _SMALLEST_SIDE_M)
        self.nodes = self.metres(network.shapes.node_xy)

    def metres(self, coordinates: Any) -> Floats:
        return (np.asarray(coordinates, float) - self._middle) * self._metres_per_unit

    def coordinates(self, metres: Floats) -> Floats:
        coordinates = metres / self._metres_per_unit + self._middle
        return coordinates.clip([-180, -90], [180, 90]).round(7) if self.network.geographic else coordinates

    def place(self, metres: Floats) -> dict[str, float]:
        return dict(zip(self.axes, self.coordinates(metres).tolist(), strict=True))

    def node_place(self, node: int) -> dict[str, str]:
        return {"node": self.network.node_ids([node])[0]}

    def line_of(self, route: dict[str, Any]) -> Floats:
        return self.metres(route["geometry"]["coordinates"]).reshape(-1, 2)

    def open_links(self) -> Ints:
        """The tail and head of each link that can be driven, on the main part of the map if it has one."""
        roads = self.network.roads
        is_open = roads.link_duration >= 0
        on_mainland = is_open & np.repeat(self.network.road_on_mainland, 2).astype(bool)
        links = np.flatnonzero(on_mainland if on_mainland.any() else is_open)
        return np.column_stack([roads.link_tail[links], roads.link_tail[links ^ 1]])

    def road_segments(self) -> tuple[Floats, Floats]:
        """The starts and ends of the straight pieces of every road."""
        shapes = self.network.shapes
        points = self.metres(shapes.points)
        starts = np.delete(np.arange(len(points)), shapes.first_point[1:] - 1)
        return points[starts], points[starts + 1]
