"""A simulated storm: a round patch of gusts that moves in a straight line."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from streamroute.arrays import Floats
from streamroute_services.demo.ground import FlatMap

VEHICLE_TYPE = "truck"
GUST_LIMIT_MPS = 26.8
"""The type's own limit of 60 mph. No query states it."""

_CALM_MPS = 6
_PEAK_MPS = 38
_CELLS_PER_RADIUS = 4
_MOST_CELLS_PER_SIDE = 56


@dataclass(frozen=True, eq=False)
class Storm:
    target: Floats
    hits_at_s: float
    """When its eye is over `target`."""
    velocity_mps: Floats
    radius_m: float
    """Gusts pass the limit within this distance of the eye."""

    def eye(self, time_s: float) -> Floats:
        return self.target + self.velocity_mps * (time_s - self.hits_at_s)

    def gusts(self, points: Floats, time_s: float) -> Floats:
        radii = np.linalg.norm(points - self.eye(time_s), axis=-1) / self.radius_m
        share_at_radius = (GUST_LIMIT_MPS - _CALM_MPS) / (_PEAK_MPS - _CALM_MPS)
        return _CALM_MPS + (_PEAK_MPS - _CALM_MPS) * share_at_radius ** (radii**2)

    def forecast(self, ground: FlatMap, issued_s: float, step_s: float, steps: int) -> dict[str, Any]:
        """A weather update for the whole map. Its grid is the same at every issue."""
        cell_m = max(self.radius_m / _CELLS_PER_RADIUS, smallest_cell_m(ground))
        east, north = (np.linspace(-side / 2, side / 2, int(side / cell_m) + 2) for side in ground.size_m)
        cells = np.stack(np.meshgrid(east, north), axis=-1)
        coordinates = ground.coordinates(cells)
        times = issued_s + step_s * np.arange(steps)
        return {
            "source": "simulated-storm",
            "issued": issued_s,
            "variable": "wind_gust",
            "unit": "m/s",
            "start": issued_s,
            "step_s": step_s,
            "grid": dict(
                zip(ground.axes, (coordinates[0, :, 0].tolist(), coordinates[:, 0, 1].tolist()), strict=True)
            ),
            "values": [self.gusts(cells, time).round(1).ravel().tolist() for time in times],
        }


def smallest_cell_m(ground: FlatMap) -> float:
    """Keeps a forecast small enough for one message."""
    return float(ground.size_m.max() / _MOST_CELLS_PER_SIDE)
