"""The US National Weather Service's raw gridpoint data (`forecastGridData`), as GeoJSON or JSON-LD."""

import re
from functools import partial
from typing import Any

import numpy as np

from streamroute.errors import InputError
from streamroute.files import preview
from streamroute.messages import parse_time
from streamroute_services.feeds.forecasts.periods import Period
from streamroute_services.feeds.forecasts.provider_json import (
    Warn,
    expecting,
    not_empty,
    numbers,
    read_replies,
)
from streamroute_services.feeds.forecasts.sites import Place, SiteForecasts
from streamroute_services.feeds.forecasts.steps import Series
from streamroute_services.feeds.forecasts.units import FALLING, in_default_unit
from streamroute_services.feeds.request import Update

_LAYERS = {
    "temperature": "temperature",
    "windSpeed": "wind_speed",
    "windGust": "wind_gust",
    "visibility": "visibility",
    "quantitativePrecipitation": "precipitation",
    "snowfallAmount": "snowfall",
}
_SNOW_DEPTH_PER_WATER = 10
"""The layer is the depth of new snow and gives no density, so the customary ratio stands in."""
_DURATION = re.compile(r"P(?:(\d+)W)?(?:(\d+)D)?(?:T(?:(\d+)H)?(?:(\d+)M)?(?:(\d+)S)?)?")
_DURATION_PARTS_S = (7 * 86_400, 86_400, 3600, 60, 1)
_MARK = re.compile(r'"validTimes?"\s*:\s*"[^"]+/|"wx:Gridpoint"')


def recognises(start: bytes) -> bool:
    return _MARK.search(preview(start)) is not None


def forecasts(document: Any, source: str | None, warn: Warn) -> list[Update]:
    sites = SiteForecasts(warn)
    with expecting("NWS gridpoint"):
        for reply in document if isinstance(document, list) else [document]:
            layers = reply.get("properties", reply)
            if "periods" in layers:
                raise InputError("is the NWS's worded forecast; use its forecastGridData, without /forecast")
            place = _middle(reply["geometry"])
            updated = parse_time(layers["updateTime"])
            for name, variable in _LAYERS.items():
                if entries := (layers.get(name) or {}).get("values"):
                    values = numbers(name, [entry["value"] for entry in entries])
                    values = in_default_unit(values, variable, layers[name]["uom"].rpartition(":")[2])
                    sites.add(
                        Series(source or "nws", updated, None, variable),
                        "total" if variable in FALLING else "mean",
                        place,
                        [_period(entry["validTime"]) for entry in entries],
                        values / _SNOW_DEPTH_PER_WATER if variable == "snowfall" else values,
                    )
        return not_empty(sites.updates())


read = partial(read_replies, forecasts)


def _middle(geometry: Any) -> Place:
    """JSON-LD writes the cell as well-known text."""
    if isinstance(geometry, str):
        corners = np.array(re.findall(r"(-?[\d.]+) +(-?[\d.]+)", geometry), float)
    else:
        corners = np.array(geometry["coordinates"], float).reshape(-1, 2)
    if not len(corners):
        raise InputError("has a geometry without coordinates")
    lon, lat = np.unique(corners, axis=0).mean(axis=0).round(6)
    return float(lon), float(lat)


def _period(interval: str) -> Period:
    """An ISO 8601 interval: two times, or one and a duration."""
    first, _, second = interval.partition("/")
    if first.startswith("P"):
        end = int(parse_time(second))
        start = end - _duration_s(first)
    else:
        start = int(parse_time(first))
        end = start + _duration_s(second) if second.startswith("P") else int(parse_time(second))
    if end <= start:
        raise InputError(f"validTime {interval[:80]!r} does not end after it starts")
    return start, end


def _duration_s(text: str) -> int:
    found = _DURATION.fullmatch(text)
    if found is None:
        raise InputError(f"validTime has the duration {text[:40]!r}; months and years are not read")
    return sum(int(count) * size for count, size in zip(found.groups("0"), _DURATION_PARTS_S, strict=True))
