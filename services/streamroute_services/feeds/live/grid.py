"""Chooses the places to ask a provider about."""

import math
from typing import NamedTuple

from streamroute.errors import InputError
from streamroute.messages import limits
from streamroute_services.feeds.area import Area

_DEGREE_M = 111_320
_SNAP_M = 20_000
"""Providers answer for their model's nearest cell: half the diagonal of one of 0.25 degrees."""


class GridPoint(NamedTuple):
    lat: float
    lon: float


class ProviderGrid(NamedTuple):
    places: list[GridPoint]
    radius_m: float


def choose_grid(area: Area, *, most_places: int, finest_m: float) -> ProviderGrid:
    """The centres of near-square cells that tile `area`, to 4 decimals."""
    west, south, east, north = area
    across = east - west if west <= east else east - west + 360
    widest_lat = min(max(0, south), north)
    width_m = across * _DEGREE_M * math.cos(math.radians(widest_lat))
    height_m = (north - south) * _DEGREE_M
    cell_m = finest_m
    while True:
        columns, rows = (max(1, math.ceil(side_m / cell_m)) for side_m in (width_m, height_m))
        if columns * rows <= most_places:
            break
        cell_m *= 1.01
    diagonal_m = math.hypot(width_m / columns, height_m / rows)
    if diagonal_m / 2 + _SNAP_M > limits.RADIUS_M:
        raise InputError(f"{most_places:,} places cannot cover so large an area; give a smaller --area")
    places = [
        GridPoint(
            round(south + (row + 0.5) * (north - south) / rows, 4),
            round((west + (column + 0.5) * across / columns + 180) % 360 - 180, 4),
        )
        for row in range(rows)
        for column in range(columns)
    ]
    # Twice what is needed, so that neighbours stand in for a place that the provider has nothing for.
    return ProviderGrid(places, min(math.ceil(diagonal_m + _SNAP_M), limits.RADIUS_M))
