"""Which variables of a NetCDF file hold the weather near the ground."""

import re
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from streamroute_services.feeds.forecasts.netcdf.file import (
    Dataset,
    Variable,
    attribute,
    coordinates_of,
    whole,
)
from streamroute_services.feeds.forecasts.units import known_unit

_HIGHEST_M = 10.5
_GUST_MAXIMA = r"(fg10|10fg|fg310)(_?\d)?|vmax_10m"
_GRIB_METHODS = {"max": "maximum", "avg": "mean"}
# For each quantity, its CF standard names, and a pattern for the names that producers give it.
_QUANTITIES = {
    "wind_speed": ("wind_speed", r"si10|10si|ws10|wind_?speed(_10m)?|sfcwind|wind_10maboveground"),
    "u": ("eastward_wind x_wind grid_eastward_wind", r"u_?10m?|10u|uas|ugrd(10m|_10maboveground)"),
    "v": ("northward_wind y_wind grid_northward_wind", r"v_?10m?|10v|vas|vgrd(10m|_10maboveground)"),
    "wind_gust": ("wind_speed_of_gust", rf"(wind_(speed_)?)?gust(_?s(urface|fc))?|i10fg|{_GUST_MAXIMA}"),
    "temperature": ("air_temperature", r"t_?2m?|2t|tas|(air_)?temperature(_2m)?|tmp(2m|_2maboveground)"),
    "visibility": ("visibility_in_air", r"vis(ibility)?(_?s(urface|fc))?"),
    "precipitation": (
        "precipitation_amount lwe_thickness_of_precipitation_amount precipitation_flux "
        "lwe_precipitation_rate",
        r"tp|pr|precip(itation)?|tot_prec|(apcp|prate)(_?s(urface|fc))?"
        r"|(total_precipitation|precipitation_rate)(_surface\w*)?",
    ),
    "snowfall": (
        "snowfall_amount lwe_thickness_of_snowfall_amount snowfall_flux lwe_snowfall_rate",
        r"sf|prsn",
    ),
}
_THREDDS_NAMES = {
    "temperature_height_above_ground": "temperature",
    "wind_speed_height_above_ground": "wind_speed",
    "u-component_of_wind_height_above_ground": "u",
    "v-component_of_wind_height_above_ground": "v",
}
_ALOFT = re.compile(r"(?<!\d)(\d{3,4}|[2-9]\d(?=m|$))|isobaric|hybrid")


class ChosenVariable(NamedTuple):
    variable: Variable
    level: dict[str, int]
    """The index to take along the vertical dimension, if there is one."""


def choose_variables(dataset: Dataset, warn: Callable[[str], None]) -> dict[str, ChosenVariable]:
    chosen = {}
    for quantity, (standard_names, alias) in _QUANTITIES.items():
        ranked = []
        for name, variable in dataset.variables.items():
            standard_name = attribute(variable, "standard_name")
            is_standard = standard_name in standard_names.split()
            is_alias = bool(re.fullmatch(alias, name.lower())) or _THREDDS_NAMES.get(name.lower()) == quantity
            if is_alias and not is_standard and _names_something_else(standard_name):
                warn(f"{name} was passed over, since its standard_name is {standard_name[:80]!r}")
            elif (is_standard or is_alias) and (level := _level(variable, quantity, is_alias)) is not None:
                # Maxima come first, since instants miss what happens between them.
                rank = time_method(variable) != "maximum", not is_alias
                ranked.append((rank, ChosenVariable(variable, level)))
        if ranked:
            best, *others = [choice for _, choice in sorted(ranked, key=lambda entry: entry[0])]
            chosen[quantity] = best
            if others:
                names = ", ".join(other.variable.name for other in others)
                warn(f"{quantity} was read from {best.variable.name}, not from {names}")
    if "wind_speed" in chosen:
        return {quantity: choice for quantity, choice in chosen.items() if quantity not in ("u", "v")}
    return chosen


def time_method(variable: Variable) -> str:
    found = re.search(r"time\w*: *(?:\w+: *)*(\w+)", attribute(variable, "cell_methods"))
    if found:
        return found[1]
    if re.fullmatch(_GUST_MAXIMA, variable.name.lower()):
        return "maximum"
    return _GRIB_METHODS.get(attribute(variable, "GRIB_stepType"), "")


def _names_something_else(standard_name: str) -> bool:
    return bool(re.search(r"^(sea|soil|surface)_|_error|probability|anomaly", standard_name))


def _level(variable: Variable, quantity: str, is_alias: bool) -> dict[str, int] | None:
    """None for what lies aloft, and for extremes and spreads that share a standard name with the value."""
    methods = attribute(variable, "cell_methods")
    if re.search("minimum|standard_deviation|variance", methods) or (
        "maximum" in methods and quantity != "wind_gust"
    ):
        return None
    for coordinate in coordinates_of(variable):
        units = attribute(coordinate, "units")
        description = f"{coordinate.name} {attribute(coordinate, 'standard_name')}".lower()
        is_height = known_unit(units) == "m" and re.search("height|^z |^lev", description)
        if is_height and coordinate.ndim <= 1 and "station" not in " ".join(coordinate.dimensions):
            heights = whole(coordinate).ravel()
            usable = np.flatnonzero(heights <= _HIGHEST_M)
            if not len(usable):
                return None
            nearest = usable[np.abs(heights[usable] - (2 if quantity == "temperature" else 10)).argmin()]
            return dict.fromkeys(coordinate.dimensions, int(nearest))
        is_pressure = units.lower() in ("pa", "hpa", "mb", "mbar", "millibar", "millibars")
        if is_pressure or re.search("hybrid|sigma|model_level", description):
            return None
    level_text = f"{variable.name} {attribute(variable, 'GRIB_typeOfLevel')}".lower().split()
    return None if not is_alias and any(map(_ALOFT.search, level_text)) else {}
