"""Metres from coordinates, on the WGS 84 ellipsoid or in the plane."""

import numpy as np

from streamroute.arrays import Floats, parts_of

EQUATOR_RADIUS_M = 6_378_137.0
ECCENTRICITY_SQUARED = 6.69437999014e-3


def in_space(xy: Floats, geographic: bool) -> Floats:
    """Points of shape (n, 3) whose straight distances are metres: within 0.01% up to 300 km."""
    if not geographic:
        return np.column_stack([xy, np.zeros(len(xy))])
    lon, lat = np.radians(xy[:, 0]), np.radians(xy[:, 1])
    normal = EQUATOR_RADIUS_M / np.sqrt(1 - ECCENTRICITY_SQUARED * np.sin(lat) ** 2)
    ring = normal * np.cos(lat)
    return np.column_stack(
        [ring * np.cos(lon), ring * np.sin(lon), normal * (1 - ECCENTRICITY_SQUARED) * np.sin(lat)]
    )


def distances_m(starts: Floats, ends: Floats, geographic: bool) -> Floats:
    """The straight distance of each pair of points."""
    distances = np.empty(len(starts))
    for part in parts_of(len(starts)):
        gaps = in_space(starts[part], geographic) - in_space(ends[part], geographic)
        distances[part] = np.linalg.norm(gaps, axis=1)
    return distances


def metres_per_degree(latitude: float) -> Floats:
    """Eastwards and northwards."""
    here = np.array([[0.0, latitude]] * 2)
    step = 1e-4
    return distances_m(here, here + step * np.eye(2), True) / step
