"""Recurring hours as periods, and periods less their exceptions."""

import math
from collections.abc import Callable, Iterator
from datetime import date, datetime, time, timedelta, tzinfo
from zoneinfo import ZoneInfo

from streamroute_services.feeds.notices import DAY_S, Period

HORIZON_DAYS = 60
Hours = tuple[time, time]
WHOLE_DAY = time(), time()


def clock(text: str) -> time:
    return time.fromisoformat("00" + text[2:] if text.startswith("24") else text)


def on_day(day: date, hours: Hours, zone: tzinfo) -> tuple[float, float]:
    """Hours that end no later than they start run into the next day."""
    start, end = (datetime.combine(day, one, one.tzinfo or zone) for one in hours)
    return start.timestamp(), (end + timedelta(days=end <= start)).timestamp()


def recurring(
    within: Period, hours_on: Callable[[date], list[Hours]], zone: tzinfo, now_s: float
) -> Iterator[Period]:
    """From yesterday to the horizon. Whatever lies beyond that counts as one period."""
    first, last = _bounds(within)
    begin = max(first, now_s - now_s % DAY_S - DAY_S)
    horizon = begin + HORIZON_DAYS * DAY_S
    today = datetime.fromtimestamp(begin, zone).date()
    for offset in range(-1, HORIZON_DAYS + 2):
        day = today + timedelta(days=offset)
        for hours in hours_on(day):
            start, end = on_day(day, hours, zone)
            if max(start, begin) < min(end, last, horizon):
                yield max(start, first), min(end, last, horizon)
    if horizon < last:
        yield horizon, within[1]


def within(period: Period, outer: Period) -> list[Period]:
    starts, ends = zip(_bounds(period), _bounds(outer), strict=True)
    return _periods([(max(starts), min(ends))])


def without(periods: list[Period], exceptions: list[Period]) -> list[Period]:
    kept = list(map(_bounds, periods))
    for first, last in map(_bounds, exceptions):
        cut = (part for start, end in kept for part in ((start, min(end, first)), (max(start, last), end)))
        kept = [(start, end) for start, end in cut if start < end]
    return _periods(kept)


def _bounds(period: Period) -> tuple[float, float]:
    start, end = period
    return -math.inf if start is None else start, math.inf if end is None else end


def _periods(bounds: list[tuple[float, float]]) -> list[Period]:
    return [
        (None if math.isinf(start) else start, None if math.isinf(end) else end)
        for start, end in bounds
        if start < end
    ]


def local_zone(lon: float, lat: float) -> tzinfo:
    from tzfpy import get_tz

    return ZoneInfo(get_tz(lon, lat) or "UTC")
