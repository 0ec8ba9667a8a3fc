"""Where a NetCDF variable's values lie: on latitudes and longitudes, on a projected grid, or at stations."""

import re
from typing import NamedTuple

import numpy as np

from streamroute.arrays import Floats
from streamroute.errors import InputError
from streamroute.messages import limits
from streamroute_services.feeds.area import Area
from streamroute_services.feeds.forecasts.crop import Crop, crop_grid, crop_sites, crop_stations
from streamroute_services.feeds.forecasts.netcdf.file import (
    VALUES_IN_ONE_READ,
    Variable,
    attribute,
    check_size,
    coordinates_of,
    named,
    whole,
)

_METRES = {"m": 1, "meter": 1, "metre": 1, "km": 1000, "kilometer": 1000, "kilometre": 1000}


class CroppedGrid(NamedTuple):
    crop: Crop
    window: dict[str, slice]
    """The part of each horizontal dimension that holds the crop."""
    picks: tuple[np.ndarray, ...]
    """Where each site is in the window."""


def grid_of(variable: Variable, area: Area | None) -> CroppedGrid:
    lon, lat = _geographic(variable, "longitude", "e"), _geographic(variable, "latitude", "n")
    if lon is None or lat is None:
        dimensions, crop = _projected(variable, area)
    elif lon.dimensions == lat.dimensions:
        dimensions = lat.dimensions
        sites = _degrees(lon).ravel(), _degrees(lat).ravel()
        crop = _placed_sites(*sites, area) if lat.ndim > 1 else _stations(*sites)
    elif lon.ndim == lat.ndim == 1:
        dimensions = lat.dimensions + lon.dimensions
        check_size("the grid", lat.size * lon.size, VALUES_IN_ONE_READ)
        positions = np.arange(lat.size * lon.size).reshape(lat.size, -1)
        crop = crop_grid(_degrees(lon), _degrees(lat), positions, area)
    else:
        raise InputError(f"{lat.name} and {lon.name} form neither a grid nor a list of places")
    if not len(crop.picks) or not dimensions:
        return CroppedGrid(crop, {}, ())
    shape = [variable.shape[variable.dimensions.index(name)] for name in dimensions]
    indices = np.unravel_index(crop.picks, shape)
    window = {name: slice(at.min(), at.max() + 1) for name, at in zip(dimensions, indices, strict=True)}
    return CroppedGrid(crop, window, tuple(at - at.min() for at in indices))


def _geographic(variable: Variable, name: str, direction: str) -> Variable | None:
    """The variable's own coordinates come first, but some producers do not list them."""
    others = [
        other
        for other in variable.group().variables.values()
        if set(other.dimensions) <= set(variable.dimensions) and (other.ndim or variable.ndim < 3)
    ]
    for candidate in coordinates_of(variable) + others:
        if attribute(candidate, "standard_name").startswith(("grid_", "projection_")):
            continue
        has_units = re.fullmatch(f"degrees?_?{direction}(ast|orth)?", attribute(candidate, "units").lower())
        if has_units or named([candidate], name, (name, name[:3])) is not None:
            return candidate
    return None


def _degrees(axis: Variable) -> Floats:
    return np.degrees(whole(axis)) if attribute(axis, "units").lower().startswith("rad") else whole(axis)


def _stations(lon: Floats, lat: Floats) -> Crop:
    if not ((np.abs(lon) <= 360) & (np.abs(lat) <= 90)).all():
        raise InputError("has places that are not on the earth")
    check_size("the list of places", len(lon), limits.SITES)
    return crop_stations(lon.round(6), lat.round(6))


def _placed_sites(lon: Floats, lat: Floats, area: Area | None) -> Crop:
    placed = np.flatnonzero(np.isfinite(lon) & np.isfinite(lat))
    if not len(placed):
        raise InputError("has a grid with no point on the earth")
    return crop_sites(lon[placed], lat[placed], placed, area)


def _projected(variable: Variable, area: Area | None) -> tuple[tuple[str, ...], Crop]:
    import pyproj

    axes = [axis for axis in coordinates_of(variable) if axis.ndim == 1]
    x = named(axes, "projection_x_coordinate", ("x", "rlon")) or named(axes, "grid_longitude")
    y = named(axes, "projection_y_coordinate", ("y", "rlat")) or named(axes, "grid_latitude")
    mapping = variable.group().variables.get(attribute(variable, "grid_mapping").partition(":")[0])
    if x is None or y is None or mapping is None:
        raise InputError(
            f"is not CF: {variable.name} has neither latitude and longitude, nor x and y with a grid_mapping"
        )
    check_size("the grid", x.size * y.size, VALUES_IN_ONE_READ)
    parameters = dict(vars(mapping))
    unit = attribute(x, "units").lower().removesuffix("s")
    scale = _METRES.get(unit, 1)
    # CF gives the false origin in the axes' unit, and pyproj expects metres.
    for name in parameters.keys() & {"false_easting", "false_northing"}:
        parameters[name] = float(parameters[name]) * scale
    # With one parallel, pyproj would put the origin on it, whatever the file says.
    is_lambert = parameters.get("grid_mapping_name") == "lambert_conformal_conic"
    if is_lambert and np.size(parameters.get("standard_parallel", ())) == 1:
        parameters["standard_parallel"] = [float(np.ravel(parameters["standard_parallel"])[0])] * 2
    # pyproj would search its database for "Greenwich", which takes longer than reading the file.
    if parameters.keys() & {"earth_radius", "semi_major_axis"} and "prime_meridian_name" not in parameters:
        parameters.setdefault("longitude_of_prime_meridian", 0.0)
    try:
        crs = pyproj.CRS.from_cf(parameters)
        to_degrees = pyproj.Transformer.from_crs(crs, crs.source_crs or crs, always_xy=True)
    except (pyproj.exceptions.ProjError, KeyError, ValueError) as error:
        raise InputError(f"the grid_mapping {mapping.name} cannot be used: {str(error)[:200]}") from None
    if crs.is_projected and unit not in _METRES:
        raise InputError(f"{x.name} has the unit {attribute(x, 'units')!r}, but needs m or km")
    scale_to_crs = scale / crs.axis_info[0].unit_conversion_factor if crs.is_projected else 1
    lon, lat = to_degrees.transform(*np.meshgrid(whole(x) * scale_to_crs, whole(y) * scale_to_crs))
    return y.dimensions + x.dimensions, _placed_sites(lon.ravel(), lat.ravel(), area)
