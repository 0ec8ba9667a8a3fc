"""Where on earth each value of a GRIB field lies."""

import numpy as np

from streamroute.arrays import Floats, Ints
from streamroute.errors import InputError
from streamroute_services.feeds.area import Area
from streamroute_services.feeds.forecasts.crop import Crop, crop_grid, crop_sites
from streamroute_services.feeds.forecasts.grib.message import GribMessage, open_message

FIELD_POINTS = 50_000_000

_WITH_AXES = {"regular_ll", "regular_gg"}
# For these, ecCodes counts east and north from the first point, whichever way the file scans.
_CONFORMAL = {"lambert", "lambert_lam", "polar_stereographic", "mercator"}
_IN_ROWS = _WITH_AXES | _CONFORMAL | {"rotated_ll", "rotated_gg", "lambert_azimuthal_equal_area"}
_WITHOUT_COORDINATES = {"unstructured_grid", "sh"}


def grid_identity(message: GribMessage) -> str:
    """Equal for fields whose values lie at the same places."""
    return message.text("md5GridSection")


def crop_field(data: bytes, area: Area | None) -> Crop:
    # A handle of its own, since finding the coordinates changes the scanning flags.
    with open_message(data) as message:
        grid_type = message.text("gridType")
        points = message.integer("numberOfDataPoints")
        if not 0 < points <= FIELD_POINTS:
            raise InputError(f"has a grid of {points:,} points; the limit is {FIELD_POINTS:,}", "too_large")
        if grid_type in _WITHOUT_COORDINATES:
            raise InputError(
                f"has a grid of type {grid_type!r}, which does not say where its points are; "
                "use the producer's latitude-longitude files"
            )
        if grid_type not in _IN_ROWS:
            return crop_sites(
                message.array("longitudes"), message.array("latitudes"), np.arange(points), area
            )
        if message.integer("Ni") * message.integer("Nj") != points:
            raise InputError("is damaged: the rows and columns of a grid do not match its number of points")
        positions = _positions(message)
        if grid_type in _WITH_AXES:
            return crop_grid(*_axes(message, grid_type), positions, area)
        lon, lat = _coordinates_by_row(message, grid_type)
        if grid_type == "mercator":
            lon, lat = _between_corners(message, lon, lat)
        return crop_sites(lon, lat, positions.ravel(), area)


def _between_corners(message: GribMessage, lon: Floats, lat: Floats) -> tuple[Floats, Floats]:
    """A Mercator header may contradict itself. Its corners hold if they give its cells their stated shape."""
    lon_axis, lat_axis = _axes(message, "mercator")
    if min(len(lon_axis), len(lat_axis)) < 2:
        return lon, lat
    first, last = np.arcsinh(np.tan(np.radians(lat_axis[[0, -1]])))
    northings = np.linspace(first, last, len(lat_axis))
    lat_axis = np.degrees(np.arctan(np.sinh(northings)))
    cell = abs(lon_axis[1] - lon_axis[0])
    miss = max(abs((lon[-1] - lon_axis[-1] + 180) % 360 - 180), abs(lat[-1] - lat_axis[-1]))
    width = np.radians(cell) * message.real("DjInMetres")
    height = abs(northings[1] - northings[0]) * message.real("DiInMetres")
    if miss <= cell or not np.isclose(width, height, rtol=0.05):
        return lon, lat
    return np.tile(lon_axis, len(lat_axis)), np.repeat(lat_axis, len(lon_axis))


def _axes(message: GribMessage, grid_type: str) -> tuple[Floats, Floats]:
    """From the corners. Edition 1 rounds the increments, and some writers give them a sign that it lacks."""
    first_lon, last_lon, first_lat, last_lat = (
        message.real(f"{axis}Of{corner}GridPointInDegrees")
        for axis in ("longitude", "latitude")
        for corner in ("First", "Last")
    )
    columns = message.integer("Ni")
    sign = -1 if message.integer("iScansNegatively") else 1
    width = (sign * (last_lon - first_lon)) % 360 or 360
    lon = np.linspace(first_lon, first_lon + sign * width, columns)
    if grid_type == "regular_gg":
        return lon, _coordinates_by_row(message, grid_type)[1][::columns]
    return lon, np.linspace(first_lat, last_lat, message.integer("Nj"))


def _positions(message: GribMessage) -> Ints:
    """The place among the values of each [row, column], both counted from the first point."""
    rows = message.integer("Nj")
    columns = message.integer("Ni")
    by_column = message.integer("jPointsAreConsecutive")
    positions = np.arange(rows * columns).reshape((columns, rows) if by_column else (rows, columns))
    if message.integer("alternativeRowScanning", 0):
        positions[1::2] = positions[1::2, ::-1].copy()
    return positions.T if by_column else positions


def _coordinates_by_row(message: GribMessage, grid_type: str) -> tuple[Floats, Floats]:
    eastward = not message.integer("iScansNegatively")
    northward = message.integer("jScansPositively")
    if grid_type in _CONFORMAL and not (eastward and northward):
        return _projected(message, 1 if eastward else -1, 1 if northward else -1)
    # ecCodes honours these two flags for some grids only, so `_positions` does it for all.
    for flag in "jPointsAreConsecutive", "alternativeRowScanning":
        if message.integer(flag, 0):
            message.set(flag, 0)
    return message.array("longitudes"), message.array("latitudes")


def _projected(message: GribMessage, x_sign: int, y_sign: int) -> tuple[Floats, Floats]:
    from pyproj import Proj  # installed with ecCodes, by the same extra

    projection = Proj(message.text("projString"))
    first_x, first_y = projection(
        message.real("longitudeOfFirstGridPointInDegrees"), message.real("latitudeOfFirstGridPointInDegrees")
    )
    dx, dy = ("DxInMetres", "DyInMetres") if message.has("DxInMetres") else ("DiInMetres", "DjInMetres")
    x, y = np.meshgrid(
        first_x + x_sign * message.real(dx) * np.arange(message.integer("Ni")),
        first_y + y_sign * message.real(dy) * np.arange(message.integer("Nj")),
    )
    lon, lat = projection(x.ravel(), y.ravel(), inverse=True)
    return lon, lat
