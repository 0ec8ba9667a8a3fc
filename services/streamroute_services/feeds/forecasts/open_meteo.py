"""Replies of Open-Meteo's forecast and ensemble APIs, for one place or a list of them."""

import re
from collections.abc import Iterator, Sequence
from datetime import UTC, datetime
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

from streamroute.errors import InputError
from streamroute.files import preview
from streamroute.messages import parse_time
from streamroute_services.feeds.forecasts.provider_json import (
    Converter,
    Warn,
    expecting,
    not_empty,
    numbers,
    read_replies,
)
from streamroute_services.feeds.forecasts.sites import Place, SiteForecasts
from streamroute_services.feeds.forecasts.steps import HOUR_S, Series, Statistic, sibling_source
from streamroute_services.feeds.forecasts.units import in_default_unit
from streamroute_services.feeds.request import ReadRequest, Update
from streamroute_services.feeds.source import Source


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
_BLOCK_STEPS_S = {"minutely_15": 900, "hourly": HOUR_S}
# A reply for several models puts the model's name last. Other endings name statistics of a variable.
KEY = re.compile(
    f"((?>{'|'.join(sorted(_CONVERSIONS, key=len, reverse=True))}))"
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


def read(sources: Sequence[Source], request: ReadRequest) -> Iterator[Update]:
    return read_replies(converter(), sources, request)


def converter() -> Converter:
    """One that tells apart the places of a cell across all the replies that it is given."""
    return partial(forecasts, cells={})


def forecasts(
    document: Any, source: str | None, warn: Warn, cells: dict[Place, list[str]] | None = None
) -> list[Update]:
    """A reply does not say when it was issued."""
    sites = SiteForecasts(warn)
    cells = {} if cells is None else cells
    with expecting("Open-Meteo"):
        for reply in document if isinstance(document, list) else [document]:
            place = _place_of(reply)
            name = source or "open-meteo"
            # A reply names the model's cell, but its values are adjusted to the height that was asked for.
            height = str(reply.get("elevation", reply.get("location_id")))
            heights = cells.setdefault(place, [])
            if height not in heights:
                heights.append(height)
            if number := heights.index(height):
                name = sibling_source(name, str(number + 1))
                warn(
                    f"several places share the cell at latitude {place[1]:g}, longitude {place[0]:g}; "
                    f"one was sent as the source {name}, so that rules see them all"
                )
            _add_place(sites, reply, place, name)
        return not_empty(sites.updates())


def at_places(document: Any, places: Sequence[Place]) -> Any:
    """Replies come in the order of the places asked for, but name only the model's cell."""
    replies = document if isinstance(document, list) else [document]
    if len(replies) != len(places) or not all(isinstance(reply, dict) for reply in replies):
        return document
    return [
        reply | {"longitude": lon, "latitude": lat} for reply, (lon, lat) in zip(replies, places, strict=True)
    ]


def _place_of(reply: Any) -> Place:
    if reply.get("error"):
        raise InputError(f"is an error from Open-Meteo: {str(reply.get('reason'))[:200]}")
    if not any(block in reply for block in _BLOCK_STEPS_S):
        raise InputError("has no hourly values; ask Open-Meteo with hourly=, since daily values are not read")
    return float(reply["longitude"]), float(reply["latitude"])


def _add_place(sites: SiteForecasts, reply: Any, place: Place, source: str) -> None:
    for block in filter(reply.__contains__, _BLOCK_STEPS_S):
        times = [_seconds(stamp, reply) for stamp in reply[block]["time"]]
        step_s = min((later - earlier for earlier, later in pairwise(times)), default=_BLOCK_STEPS_S[block])
        if step_s <= 0:
            raise InputError(f"the times in {block} repeat or run backwards")
        # `temporal_resolution` widens the step that a total covers, but only samples the gusts.
        lengths_s = {"instant": 0, "total": step_s, "maximum": min(step_s, HOUR_S)}
        keys = [key for key in map(KEY.fullmatch, reply[block]) if key]
        with_members = {(key[1], key[3]) for key in keys if key[2]}
        for key in sorted(keys, key=lambda key: _CONVERSIONS[key[1]].scale != 1):
            name, number, model = key.groups()
            variable, statistic, scale = _CONVERSIONS[name]
            member = str(int(number or 0)) if (name, model) in with_members else None
            label = Series(f"{source}-{model}" if model else source, None, member, variable)
            unit = reply[f"{block}_units"].get(key[0])
            values = numbers(key[0], reply[block][key[0]])
            # A variable that the model lacks comes as nulls in the unit "undefined".
            if unit != "undefined":
                values = in_default_unit(values, variable, unit) * scale
                sites.add(label, statistic, place, [(at - lengths_s[statistic], at) for at in times], values)
                if statistic == "maximum" and step_s > HOUR_S:
                    sites.add(label, "instant", place, [(at, at) for at in times], values)


def _seconds(stamp: object, reply: Any) -> int:
    """Local times keep one offset, even across a clock change, so the zone's name would mislead."""
    if not isinstance(stamp, str):
        return int(parse_time(stamp))
    moment = datetime.fromisoformat(stamp)
    if moment.tzinfo:
        return int(parse_time(moment))
    return int(parse_time(moment.replace(tzinfo=UTC).timestamp() - reply["utc_offset_seconds"]))
