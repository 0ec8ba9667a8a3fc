"""Open-Meteo's CSV: a table of places, then a table for each block of its JSON, into which it is turned."""

import re
from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from streamroute.errors import InputError
from streamroute.files import Table, TimeStyle, has_header, parse_table, parse_times, preview, zone_note
from streamroute_services.feeds.forecasts import open_meteo
from streamroute_services.feeds.forecasts.provider_json import converted
from streamroute_services.feeds.forecasts.steps import HOUR_S
from streamroute_services.feeds.forecasts.tables import cell_numbers
from streamroute_services.feeds.forecasts.units import known_unit
from streamroute_services.feeds.request import ReadRequest, Update
from streamroute_services.feeds.source import Source, whole_text

_REQUIRED = ["latitude", "longitude", "utc_offset_seconds"]
_PLACE_COLUMNS: dict[str, list[str]] = {name: [] for name in (*_REQUIRED, "elevation", "location_id")}
_BLOCK_HEADER = re.compile(r'^(?:.*[,;\t|])?[ "]*time[ "]*(?:[,;\t|].*)?$', re.MULTILINE | re.IGNORECASE)


def recognises(start: bytes) -> bool:
    text = preview(start)
    return (
        "\0" not in text
        and has_header(text, _PLACE_COLUMNS, required=_REQUIRED)
        and not has_header(text, _PLACE_COLUMNS | {"time": []}, required=[*_REQUIRED, "time"])
    )


def read(sources: Sequence[Source], request: ReadRequest) -> Iterator[Update]:
    forecasts = open_meteo.converter()
    for source in sources:
        yield from converted(forecasts, _replies(source, request), source, request)


def _replies(source: Source, request: ReadRequest) -> list[dict[str, Any]]:
    text = whole_text(source, request.warn)
    headers = list(_BLOCK_HEADER.finditer(text))
    cuts = [*(header.start() for header in headers), len(text)]
    places = parse_table(source.name, text[: cuts[0]], _PLACE_COLUMNS, required=_REQUIRED)
    columns = {name: places.numbers(name).tolist() for name in _REQUIRED}
    columns["elevation"] = cell_numbers(places, "elevation").tolist()
    replies = {
        location: {name: values[row] for name, values in columns.items()}
        for row, location in enumerate(places.texts("location_id"))
    }
    if len(replies) < len(places):
        raise InputError(f"{source.name}: has several places, but no location_id to tell them apart")
    for header, (start, end) in zip(headers, pairwise(cuts), strict=True):
        names = re.findall(r"\w+", header[0].lower())
        if keys := [name for name in names if open_meteo.KEY.fullmatch(name)]:
            wanted = dict.fromkeys(("time", "location_id", *keys), ())
            table = parse_table(source.name, text[start:end], wanted, required=["time"], is_unit=known_unit)
            lines_above = text.count("\n", 0, start)
            table.lines[:] = [line + lines_above for line in table.lines]
            table.notes.clear()
            _add_block(replies, table, keys, request.time_style._replace(zone=None))
            for note in table.notes:
                request.warn(f"{source.name}: {note}")
    return list(replies.values())


def _add_block(replies: dict[str, dict[str, Any]], table: Table, keys: list[str], style: TimeStyle) -> None:
    locations = np.array(table.texts("location_id"), str)
    table.require(np.isin(locations, list(replies)), "location_id", "is not among the places above")
    times = np.array(parse_times(table.texts("time"), style))
    is_local = zone_note(table.texts("time"), style) is not None
    values = {key: cell_numbers(table, key) for key in keys}
    for location, reply in replies.items():
        rows = np.flatnonzero(locations == location)
        if not len(rows):
            continue
        block = "minutely_15" if (np.diff(times[rows]) < HOUR_S).any() else "hourly"
        # The present conditions are one row, ahead of the forecast.
        if len(rows) > 1 or block not in reply:
            reply[f"{block}_units"] = table.units
            reply[block] = {key: column[rows].tolist() for key, column in values.items()}
            reply[block]["time"] = (times[rows] - is_local * reply["utc_offset_seconds"]).tolist()
