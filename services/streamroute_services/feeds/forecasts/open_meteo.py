"""Replies of Open-Meteo's forecast and ensemble APIs, for one place or a list of them."""

import re
from datetime import UTC, datetime
from itertools import pairwise
from typing import Any, NamedTuple

from streamroute.errors import InputError
from streamroute.files import preview
from streamroute.messages import parse_time
from streamroute_services.feeds.forecasts.hourly import HOUR_S, Statistic
from streamroute_services.feeds.forecasts.provider_json import expecting, not_empty, numbers
from streamroute_services.feeds.forecasts.sites import ForecastKey, SiteForecasts
from streamroute_services.feeds.forecasts.units import in_default_unit
from streamroute_services.feeds.request import Update


class _Conversion(NamedTuple):
    variable: str
    statistic: Statistic
    scale: float = 1


_SNOW_DEPTH_PER_WATER = 7
_CONVERSIONS = {
    "temperature_2m": _Conversion("temperature", "instant"),
    "wind_speed_10m": _Conversion("wind_speed", "instant"),
    "windspeed_10m": _Conversion("wind_speed", "instant"),
    "wind_gusts_10m": _Conversion("wind_gust", "maximum"),
    "windgusts_10m": _Conversion("wind_gust", "maximum"),
    "visibility": _Conversion("visibility", "instant"),
    "precipitation": _Conversion("precipitation", "total"),
    "snowfall": _Conversion("snowfall", "total", 1 / _SNOW_DEPTH_PER_WATER),
    "snowfall_water_equivalent": _Conversion("snowfall", "total"),
}
_BLOCK_STEPS_S = {"hourly": HOUR_S, "minutely_15": 900}
# A reply for several models puts the model's name last. Other endings name statistics of a variable.
_KEY = re.compile(
    f"({'|'.join(sorted(_CONVERSIONS, key=len, reverse=True))})"
    r"(?!_(?:probability|height|spread|max|min|mean|sum|type|hours|previous|anomaly))"
    r"(?:_member(\d+))?(?:_(\w+))?"
)
_MARK = re.compile(
    r'"(generationtime_ms|utc_offset_seconds|hourly_units)"\s*:|"hourly"\s*:\s*\{'
    r'|\A\s*\{(?=.*"error"\s*:\s*true)(?=.*"reason"\s*:)',
    re.DOTALL,
)


def recognises(start: bytes) -> bool:
    return _MARK.search(preview(start)) is not None


def forecasts(document: Any, *, source: str | None, issued: float | None) -> list[Update]:
    """A reply does not say when it was issued, so `issued` is sent as given."""
    sites = SiteForecasts()
    with expecting("Open-Meteo"):
        for reply in document if isinstance(document, list) else [document]:
            _add_place(sites, reply, source or "open-meteo", issued)
        return not_empty(sites.updates())


def _add_place(sites: SiteForecasts, reply: Any, source: str, issued: float | None) -> None:
    if reply.get("error"):
        raise InputError(f"is an error from Open-Meteo: {str(reply.get('reason'))[:200]}")
    blocks = [block for block in _BLOCK_STEPS_S if block in reply]
    if not blocks:
        raise InputError("has no hourly values; ask Open-Meteo with hourly=, since daily values are not read")
    place = float(reply["longitude"]), float(reply["latitude"])
    taken: set[ForecastKey] = set()
    for block in blocks:
        times = [_seconds(stamp, reply) for stamp in reply[block]["time"]]
        gaps = [later - earlier for earlier, later in pairwise(times)] or [_BLOCK_STEPS_S[block]]
        if min(gaps) <= 0:
            raise InputError(f"the times in {block} repeat or run backwards")
        # Totals and gusts cover the step before their stamp, which `temporal_resolution` can widen.
        before = [(time - min(gaps), time) for time in times]
        keys = [key for key in map(_KEY.fullmatch, reply[block]) if key]
        with_members = {(key[1], key[3]) for key in keys if key[2]}
        for key in sorted(keys, key=lambda key: _CONVERSIONS[key[1]].scale != 1):
            name, number, model = key.groups()
            variable, statistic, scale = _CONVERSIONS[name]
            member = str(int(number or 0)) if (name, model) in with_members else None
            label = ForecastKey(f"{source}-{model}" if model else source, issued, member, variable)
            if label not in taken:
                taken.add(label)
                unit = reply[f"{block}_units"].get(key[0])
                values = numbers(key[0], reply[block][key[0]])
                # A variable that the model lacks comes as nulls in the unit "undefined".
                if unit != "undefined":
                    periods = [(time, time) for time in times] if statistic == "instant" else before
                    sites.add(
                        label, statistic, place, periods, in_default_unit(values, variable, unit) * scale
                    )


def _seconds(stamp: object, reply: Any) -> int:
    """Local times keep one offset, even across a clock change, so the zone's name would mislead."""
    if not isinstance(stamp, str):
        return int(parse_time(stamp))
    moment = datetime.fromisoformat(stamp)
    if moment.tzinfo:
        return int(parse_time(moment))
    return int(parse_time(moment.replace(tzinfo=UTC).timestamp() - reply["utc_offset_seconds"]))
