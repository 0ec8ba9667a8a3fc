"""Replies of MET Norway's Locationforecast 2.0, compact or complete."""

import re
from collections.abc import Iterator
from functools import partial
from typing import Any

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
from streamroute_services.feeds.forecasts.sites import SiteForecasts
from streamroute_services.feeds.forecasts.steps import HOUR_S, Series, Statistic
from streamroute_services.feeds.forecasts.units import in_default_unit
from streamroute_services.feeds.request import Update

_INSTANTS = {"air_temperature": "temperature", "wind_speed": "wind_speed", "wind_speed_of_gust": "wind_gust"}
_AMOUNT = "precipitation_amount"
_PERIOD_HOURS = (1, 6, 12)
_MARK = re.compile(r'"timeseries"\s*:\s*\[')


def recognises(start: bytes) -> bool:
    text = preview(start)
    return _MARK.search(text) is not None and ('"updated_at"' in text or '"instant"' in text)


def forecasts(document: Any, source: str | None, warn: Warn) -> list[Update]:
    sites = SiteForecasts(warn)
    with expecting("MET Norway"):
        for reply in document if isinstance(document, list) else [document]:
            meta = reply["properties"]["meta"]
            lon, lat = map(float, reply["geometry"]["coordinates"][:2])
            updated = parse_time(meta["updated_at"])
            steps = {
                int(parse_time(step["time"])): step["data"] for step in reply["properties"]["timeseries"]
            }
            for name, variable, statistic, found in _series(steps):
                if any(value is not None for value in found.values()):
                    values = numbers(name, list(found.values()))
                    values = in_default_unit(values, variable, meta["units"].get(name))
                    label = Series(source or "met-norway", updated, None, variable)
                    sites.add(label, statistic, (lon, lat), list(found), values)
        return not_empty(sites.updates())


read = partial(read_replies, forecasts)


def _series(steps: dict[int, Any]) -> Iterator[tuple[str, str, Statistic, dict[Period, object]]]:
    instants = {(time, time): data["instant"].get("details", {}) for time, data in steps.items()}
    for name, variable in _INSTANTS.items():
        yield name, variable, "instant", {at: found[name] for at, found in instants.items() if name in found}
    yield _AMOUNT, "precipitation", "total", _amounts(steps)


def _amounts(steps: dict[int, Any]) -> dict[Period, object]:
    """Periods start at their stamp. A longer one is used only where the shorter stop before the next step."""
    amounts: dict[Period, object] = {}
    times = sorted(steps)
    for time, following in zip(times, [*times[1:], None], strict=False):
        for hours in _PERIOD_HOURS:
            details = steps[time].get(f"next_{hours}_hours", {}).get("details", {})
            if _AMOUNT in details:
                end = time + hours * HOUR_S
                amounts[time, end] = details[_AMOUNT]
                if following is not None and end >= following:
                    break
    return amounts
