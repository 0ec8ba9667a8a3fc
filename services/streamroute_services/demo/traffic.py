"""The simulated truth that the service has to learn: every road is slower than the map says."""

import numpy as np
from scipy.spatial import KDTree

from streamroute.arrays import Floats
from streamroute_services.demo.ground import FlatMap, metres_along

_SEED = 3
_OUTSKIRTS_PACE = 1.3
_CENTRE_PACE = 1.8
_ROAD_PACES = 0.85, 1.15
_DRIVER_PACES = 0.9, 1.1


def driver_pace(random: np.random.Generator) -> float:
    """One driver's time, as a multiple of the average driver's."""
    return random.uniform(*_DRIVER_PACES)


class Traffic:
    def __init__(self, ground: FlatMap) -> None:
        starts, ends = ground.road_segments()
        middles = (starts + ends) / 2
        pieces = np.diff(ground.network.shapes.first_point) - 1
        road = np.repeat(np.arange(len(pieces)), pieces)
        road_m = np.bincount(road, np.linalg.norm(ends - starts, axis=1))
        road_s = ground.network.roads.link_duration.reshape(-1, 2).max(axis=1) / 1000
        road_s *= np.random.default_rng(_SEED).uniform(*_ROAD_PACES, len(road_s))
        off_centre = np.linalg.norm((middles - np.median(ground.nodes, axis=0)) / ground.size_m, axis=1)
        pace = np.interp(off_centre, (0, 0.5), (_CENTRE_PACE, _OUTSKIRTS_PACE))
        is_open = road_s[road] >= 0
        self._s_per_m = (pace * (road_s / np.maximum(road_m, 1))[road])[is_open]
        self._pieces = KDTree(middles[is_open])

    def seconds_along(self, line: Floats) -> Floats:
        """When the average driver passes each point of a route's line."""
        _, pieces = self._pieces.query((line[:-1] + line[1:]) / 2)
        return np.append(0, np.cumsum(np.diff(metres_along(line)) * self._s_per_m[pieces]))
