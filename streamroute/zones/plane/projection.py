"""Longitude and latitude as metres on a plane: the stereographic map, which keeps circles round."""

import math

import numpy as np

from streamroute.arrays import Floats
from streamroute.earth import ECCENTRICITY_SQUARED, EQUATOR_RADIUS_M
from streamroute.errors import InputError

REACH_M = 500_000
"""Within this distance of the centre the scale is true to 0.2%."""
_ECCENTRICITY = math.sqrt(ECCENTRICITY_SQUARED)


def _flattening(latitude: Floats) -> Floats:
    """By how much the ellipsoid's isometric latitude falls short of the sphere's."""
    return _ECCENTRICITY * np.arctanh(_ECCENTRICITY * np.sin(latitude))


def _on_sphere(points: Floats) -> tuple[Floats, Floats]:
    """Unit vectors on the conformal sphere, and the metres that a radian spans at each."""
    lon, lat = np.radians(points).T
    isometric = np.arcsinh(np.tan(lat)) - _flattening(lat)
    ring = 1 / np.cosh(isometric)
    parallel_m = EQUATOR_RADIUS_M * np.cos(lat) / np.sqrt(1 - ECCENTRICITY_SQUARED * np.sin(lat) ** 2)
    return np.column_stack([ring * np.cos(lon), ring * np.sin(lon), np.tanh(isometric)]), parallel_m / ring


def _to_degrees(vectors: Floats) -> Floats:
    x, y, z = vectors.T
    lat = np.arctan2(z, np.hypot(x, y))
    isometric = np.arcsinh(np.tan(lat))
    for _ in range(7):  # each round gains two digits
        lat = np.arctan(np.sinh(isometric + _flattening(lat)))
    return np.degrees(np.column_stack([np.arctan2(y, x), lat]))


class Projection:
    """Centred on the box around the given points."""

    def __init__(self, points: Floats) -> None:
        vectors = _on_sphere(points)[0]
        centre = _to_degrees((vectors.min(axis=0) + vectors.max(axis=0))[None])
        (up,), (self._radius_m,) = _on_sphere(centre)
        lon = math.radians(centre[0, 0])
        east = np.array([-math.sin(lon), math.cos(lon), 0])
        self._axes = np.array([east, np.cross(up, east), up])

    def to_metres(self, points: Floats, margin_m: Floats | float = 0.0) -> Floats:
        local = _on_sphere(points)[0] @ self._axes.T
        if (np.arccos(np.clip(local[:, 2], -1, 1)) * self._radius_m + margin_m > REACH_M).any():
            raise InputError(
                f"in the plane, zones and places must lie within {REACH_M // 1000} km of the zones' middle",
                "too_large",
            )
        return 2 * self._radius_m * local[:, :2] / (1 + local[:, 2:])

    def scale(self, points: Floats) -> Floats:
        """Metres on the map for each metre on the ground."""
        vectors, radius_m = _on_sphere(points)
        return 2 / (1 + vectors @ self._axes[2]) * self._radius_m / radius_m

    def to_degrees(self, points: Floats) -> Floats:
        half = points / (2 * self._radius_m)
        return _to_degrees(np.column_stack([2 * half, 1 - (half * half).sum(axis=1)]) @ self._axes)
