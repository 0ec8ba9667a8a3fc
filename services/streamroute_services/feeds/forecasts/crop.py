"""Chooses the sites of a forecast that an area needs: those in it, and those within one cell of it."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import Literal

import numpy as np

from streamroute.arrays import Flags, Floats, Ints
from streamroute.earth import distances_m, in_space
from streamroute.errors import InputError
from streamroute.messages import limits
from streamroute_services.feeds.area import Area, describe_area
from streamroute_services.feeds.request import ReadRequest

_WHOLE_EARTH: Area = (-180, -90, 180, 90)
_COORDINATE_DECIMALS = 6
_LONE_SITE_RADIUS_M = 25_000
_SITES_THAT_SHOW_THE_SPACING = 400
_NEIGHBOURS_IN_A_GRID = 4
_PROBES_PER_SIDE = 5


@dataclass(frozen=True, eq=False)
class Crop:
    form: Literal["grid", "sites"]
    lon: Floats
    lat: Floats
    """With `lon`, the axes of a grid or the coordinates of each site."""
    radius_m: float
    picks: Ints
    """Where each kept site is among the file's values. Empty if the file does not reach the area."""
    covers_area: bool


def report_coverage(name: str, crops: Collection[Crop], request: ReadRequest) -> None:
    if request.area and not any(len(crop.picks) for crop in crops):
        request.report(f"{name}: does not cover the area {describe_area(request.area)}")
    elif request.area and not any(crop.covers_area for crop in crops):
        request.warn(f"{name}: covers only part of the area {describe_area(request.area)}")


def crop_grid(lon: Floats, lat: Floats, positions: Ints, area: Area | None) -> Crop:
    """Crop a grid with these axes. `positions[row, column]` is a site's place among the file's values."""
    _check_on_earth(lon, lat)
    west, south, east, north = _unwrapped(area)
    # A global grid may repeat its first column at 360 degrees.
    lon, columns = np.unique(_near(lon, (west + east) / 2), return_index=True)
    lat, rows = np.unique(lat.round(_COORDINATE_DECIMALS), return_index=True)
    lon_step = _step(lon)
    lat_step = _step(lat)
    kept_columns = _within(lon, west, east, lon_step)
    kept_rows = _within(lat, south, north, lat_step)
    picks = positions[np.ix_(rows[kept_rows], columns[kept_columns])].ravel()
    widest_lat = np.clip(0, south, north) if area else np.abs(lat).min()
    corner = np.array([[0, widest_lat]] * 2)
    sides = np.array([[lon_step, 0], [0, -np.copysign(lat_step, widest_lat)]])
    cell_m = distances_m(corner, corner + sides, True).max() or _LONE_SITE_RADIUS_M
    lon, lat = lon[kept_columns], lat[kept_rows]
    return _checked("grid", lon, lat, cell_m, picks, area)


def crop_sites(lon: Floats, lat: Floats, positions: Ints, area: Area | None) -> Crop:
    """Crop evenly spread sites, as of a projected grid. `positions` are their places among the values."""
    _check_on_earth(lon, lat)
    west, south, east, north = _unwrapped(area)
    sites = np.column_stack([_near(lon, (west + east) / 2), lat.round(_COORDINATE_DECIMALS)])
    gaps_m = distances_m(sites, sites.clip([west, south], [east, north]), True)
    nearest = np.argsort(gaps_m, kind="stable")[: (gaps_m == 0).sum() + _SITES_THAT_SHOW_THE_SPACING]
    cell_m = _spacing_m(in_space(sites[nearest[: limits.SITES]], True))
    kept = gaps_m <= cell_m
    return _checked("sites", sites[kept, 0], sites[kept, 1], cell_m, positions[kept], area)


def crop_stations(lon: Floats, lat: Floats) -> Crop:
    """Places that form no grid are all kept."""
    return Crop("sites", lon, lat, _LONE_SITE_RADIUS_M, np.arange(len(lon)), True)


def _check_on_earth(lon: Floats, lat: Floats) -> None:
    if not (np.isfinite(lon).all() and (np.abs(lat.round(_COORDINATE_DECIMALS)) <= 90).all()):
        raise InputError("has a grid with points that are not on the earth")


def _checked(
    form: Literal["grid", "sites"], lon: Floats, lat: Floats, cell_m: float, picks: Ints, area: Area | None
) -> Crop:
    if len(picks) > limits.SITES:
        raise InputError(
            f"has {len(picks):,} cells in the area; the limit is {limits.SITES:,}, so give a smaller area",
            "too_large",
        )
    radius_m = float(min(np.ceil(cell_m), limits.RADIUS_M))
    covers = len(picks) > 0
    if covers and area:
        west, south, east, north = _unwrapped(area)
        probes = _pairs(
            np.linspace(west, east, _PROBES_PER_SIDE), np.linspace(south, north, _PROBES_PER_SIDE)
        )
        sites = in_space(_pairs(lon, lat) if form == "grid" else np.column_stack([lon, lat]), True)
        covers = all(np.linalg.norm(sites - at, axis=1).min() <= radius_m for at in in_space(probes, True))
    return Crop(form, lon, lat, radius_m, picks, covers)


def _spacing_m(sites: Floats) -> float:
    """The usual distance from a site to the farthest of its four neighbours."""
    from scipy.spatial import KDTree  # slow to load, and only projected grids need it

    if len(sites) == 1:
        return _LONE_SITE_RADIUS_M
    sample = sites[:: max(1, len(sites) // _SITES_THAT_SHOW_THE_SPACING)]
    distances, _ = KDTree(sites).query(sample, k=min(1 + _NEIGHBOURS_IN_A_GRID, len(sites)))
    return float(np.median(distances[:, -1])) or _LONE_SITE_RADIUS_M


def _unwrapped(area: Area | None) -> Area:
    """The same box with west before east, and its middle between -180 and 180."""
    west, south, east, north = area or _WHOLE_EARTH
    if west <= east:
        return west, south, east, north
    return (west, south, east + 360, north) if west + east < 0 else (west - 360, south, east, north)


def _near(lon: Floats, middle: float) -> Floats:
    return ((lon - middle + 180) % 360 - 180 + middle).round(_COORDINATE_DECIMALS)


def _step(axis: Floats) -> float:
    """The lower median, which the jump in a grid that is cut at the far meridian cannot sway."""
    return float(np.quantile(np.diff(axis), 0.5, method="lower")) if len(axis) > 1 else 0


def _within(axis: Floats, low: float, high: float, step: float) -> Flags:
    # An axis of one value has no step. A degree's tenth keeps it for an area close by.
    margin = step or 0.1
    return (axis >= low - margin) & (axis <= high + margin)


def _pairs(lon: Floats, lat: Floats) -> Floats:
    return np.column_stack([np.tile(lon, len(lat)), np.repeat(lat, len(lon))])
