"""Which GRIB fields we read, and how they make up our variables.

Fields are told by their numbers in the WMO's tables, since ecCodes' short names vary with the
producer and with its own version.
"""

from collections.abc import Callable
from datetime import UTC, datetime
from typing import NamedTuple

import numpy as np

from streamroute.arrays import Floats
from streamroute.errors import InputError
from streamroute.messages import limits
from streamroute_services.feeds.forecasts.grib.message import GribMessage
from streamroute_services.feeds.forecasts.steps import HOUR_S, Statistic


class Recipe(NamedTuple):
    quantities: tuple[str, ...]
    combine: Callable[..., Floats] = np.asarray


RECIPES = {
    "wind_speed": [Recipe(("u", "v"), np.hypot), Recipe(("speed",))],
    "wind_gust": [Recipe(("gust",)), Recipe(("gust_u", "gust_v"), np.hypot)],
    "temperature": [Recipe(("temperature",))],
    "visibility": [Recipe(("visibility",))],
    "precipitation": [Recipe(("water",)), Recipe(("water_rate",))],
    "snowfall": [
        Recipe(("snow",)),
        Recipe(("snow_rate",)),
        Recipe(("large_scale_snow", "convective_snow"), np.add),
        Recipe(("large_scale_snow_rate", "convective_snow_rate"), np.add),
    ],
}
"""The ways to each variable, the best first. A wind's speed does not depend on the grid's rotation."""

# By category and number, in the meteorological discipline.
_GRIB2 = {
    (0, 0): "temperature",
    (1, 7): "water_rate",
    (1, 8): "water",
    (1, 12): "snow_rate",
    (1, 13): "snow_cover",
    (1, 14): "convective_snow",
    (1, 15): "large_scale_snow",
    (1, 52): "water_rate",
    (1, 53): "snow_rate",
    (1, 55): "convective_snow_rate",
    (1, 56): "large_scale_snow_rate",
    (1, 66): "snow_rate",
    (2, 1): "speed",
    (2, 2): "u",
    (2, 3): "v",
    (2, 22): "gust",
    (2, 23): "gust_u",
    (2, 24): "gust_v",
    (19, 0): "visibility",
}
_GRIB1 = {
    11: "temperature",
    20: "visibility",
    32: "speed",
    33: "u",
    34: "v",
    59: "water_rate",
    61: "water",
    64: "snow_rate",
    65: "snow_cover",
    78: "convective_snow",
    79: "large_scale_snow",
}
_LAST_WMO_GRIB1_TABLE = 3
_HARMONIE_TABLE = 253
_HARMONIE = _GRIB1 | {162: "gust_u", 163: "gust_v", 184: "snow_cover", 228: "gust"}
_MRMS_RAIN_RATE = (161, 209, 6, 1)
"""Centre, discipline, category and number. It is in mm/h."""
_ISOBARIC = 100
_NCEP = 7
_NCEP_GRIB1_GUST = 180
# GFS files its step 0 under a process of its own.
_GFS_ANALYSIS = 81
_GFS_FORECAST = 96
# Entries of local tables, by ecCodes' parameter id. Each implies its height, whatever the level says.
_LOCAL = {165: "u", 166: "v", 167: "temperature", 207: "speed", 228: "water", 144: "snow"} | dict.fromkeys(
    [49, 123, 201187, 228028, 228029], "gust"
)
_ECMWF_TOTALS_IN_METRES = {228, 144}

_HEIGHTS_M = {"temperature": (1, 2), "u": (10,), "v": (10,), "speed": (10,)}
_NEAR_THE_GROUND_M = range(11)
_TOTALS = {"water", "snow", "large_scale_snow", "convective_snow"}
_MEMBER_TEMPLATES = {1, 11}
_DERIVED_TEMPLATES = {2, 12}
_PLAIN_TEMPLATES = {0, 8}
_DERIVED_MEANS = {0, 1}
_ERROR_ESTIMATES = {6, 7}
_ARCHIVED_AS_NO_FORECAST = {"es", "ep", "efi", "sot", "ea", "ef"}
_ZERO_CELSIUS_K = 273.15


class FieldMetadata(NamedTuple):
    model: str
    issued_s: int
    member: str | None
    quantity: str
    statistic: Statistic
    start_s: int
    end_s: int
    scale: float
    offset: float
    """`values * scale + offset` is in the unit that a `Field` wants."""


def metadata_of(message: GribMessage) -> FieldMetadata | None:
    """None for a field that we have no use for."""
    # Most of a model's fields lie aloft, and looking up an id takes as long as opening the message.
    if message.integer("discipline", -1) == 0 and message.integer("typeOfFirstFixedSurface", 0) == _ISOBARIC:
        return None
    parameter_id = message.integer("paramId", 0)
    quantity = _LOCAL.get(parameter_id) or _quantity(message)
    if quantity is None or not _is_forecast(message):
        return None
    issued_s = _run_time(message)
    step_type = message.text("stepType")
    message.set("stepUnits", "s")
    start_s, end_s = (issued_s + message.integer(key) for key in ("startStep", "endStep"))
    if not 0 <= start_s <= end_s <= limits.LATEST_TIME_S:
        raise InputError("has a field whose period is not between 1970 and 2200, or runs backwards")
    scale = 1.0
    if quantity == "snow_cover":
        if step_type != "accum":
            return None
        quantity = "snow"
    if parameter_id in _ECMWF_TOTALS_IN_METRES:
        # In edition 1 these give only their end, and count from the start of the run.
        scale = 1000
        start_s = issued_s if start_s == end_s else start_s

    statistic: Statistic
    is_rate = quantity.endswith("_rate")
    if quantity in _TOTALS or (is_rate and step_type == "accum"):
        statistic = "total"
    elif step_type not in ("instant", "avg", "max") or (step_type == "max" and "gust" not in quantity):
        return None
    elif start_s == end_s:
        if step_type != "instant" and end_s == issued_s:
            return None  # a statistic over no time, filled with zeros
        statistic = "instant"
        scale = HOUR_S if is_rate and not _is_radar_rate(message) else 1
    elif is_rate:
        statistic = "total"
        scale = end_s - start_s
    else:
        statistic = "maximum" if "gust" in quantity else "mean"
    if statistic == "total" and start_s == end_s:
        return None
    offset = -_ZERO_CELSIUS_K if quantity == "temperature" else 0
    member = _member(message)
    return FieldMetadata(
        _model(message, member), issued_s, member, quantity, statistic, start_s, end_s, scale, offset
    )


def _quantity(message: GribMessage) -> str | None:
    quantity = None
    if _is_radar_rate(message):
        return "water_rate"
    if message.integer("edition") == 2:
        if message.integer("discipline") == 0:
            quantity = _GRIB2.get((message.integer("parameterCategory"), message.integer("parameterNumber")))
    elif message.integer("table2Version") == _HARMONIE_TABLE:
        quantity = _HARMONIE.get(message.integer("indicatorOfParameter"))
    elif message.integer("table2Version") <= _LAST_WMO_GRIB1_TABLE:
        number = message.integer("indicatorOfParameter")
        is_gust = (message.integer("centre"), number) == (_NCEP, _NCEP_GRIB1_GUST)
        quantity = "gust" if is_gust else _GRIB1.get(number)
    if quantity is None or not message.has("typeOfLevel"):
        return None
    level_type = message.text("typeOfLevel")
    if level_type not in ("surface", "heightAboveGround"):
        return None
    height_m = 0 if level_type == "surface" else message.integer("level")
    return quantity if height_m in _HEIGHTS_M.get(quantity, _NEAR_THE_GROUND_M) else None


def _is_radar_rate(message: GribMessage) -> bool:
    keys = "centre", "discipline", "parameterCategory", "parameterNumber"
    return message.integer("edition") == 2 and tuple(map(message.integer, keys)) == _MRMS_RAIN_RATE


def _is_forecast(message: GribMessage) -> bool:
    """Spreads, chances, percentiles and error estimates carry the same numbers as the weather itself."""
    if message.integer("edition") == 1:
        return _archive_type(message) not in _ARCHIVED_AS_NO_FORECAST
    template = message.integer("productDefinitionTemplateNumber")
    if template in _DERIVED_TEMPLATES:
        return message.integer("derivedForecast") in _DERIVED_MEANS
    return (
        template in _PLAIN_TEMPLATES | _MEMBER_TEMPLATES
        and message.integer("typeOfGeneratingProcess") not in _ERROR_ESTIMATES
    )


def _member(message: GribMessage) -> str | None:
    if message.integer("edition") == 2:
        is_member = message.integer("productDefinitionTemplateNumber") in _MEMBER_TEMPLATES
    else:
        is_member = _archive_type(message) in ("cf", "pf") or message.integer("totalNumber", 0) > 1
    return str(message.integer("number", 0)) if is_member and not _is_mean(message) else None


def _model(message: GribMessage, member: str | None) -> str:
    suffix = "-mean" if _is_mean(message) else "" if member is None else "-ensemble"
    process = message.integer("generatingProcessIdentifier")
    if message.integer("centre") == _NCEP and process == _GFS_ANALYSIS:
        process = _GFS_FORECAST
    return f"{message.text('centre')}-{process}{suffix}"


def _is_mean(message: GribMessage) -> bool:
    return message.has("derivedForecast") or _archive_type(message) == "em"


def _archive_type(message: GribMessage) -> str:
    return message.text("marsType") if message.has("marsType") else ""


def _run_time(message: GribMessage) -> int:
    date = message.integer("dataDate")
    time = message.integer("dataTime")
    try:
        run_s = int(datetime.strptime(f"{date:08} {time:04}", "%Y%m%d %H%M").replace(tzinfo=UTC).timestamp())
    except ValueError:
        run_s = -1
    if not 0 <= run_s <= limits.LATEST_TIME_S:
        raise InputError(f"has a run dated {date} {time:04}, which is no time between 1970 and 2200")
    return run_s
