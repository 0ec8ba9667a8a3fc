"""When a road is closed. Times are OpenStreetMap's `opening_hours`, read off the local wall clock."""

import re
from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress
from datetime import datetime, timedelta
from functools import lru_cache
from itertools import pairwise
from typing import Any, NamedTuple
from zoneinfo import ZoneInfo

from opening_hours import OpeningHours, State, UnknownCountryError  # type: ignore[attr-defined]

from streamroute.network.countries import country_of

SUN_EVENT = re.compile("sunrise|sunset|dawn|dusk")

_EPOCH = datetime(1970, 1, 1)
_MILLISECOND = timedelta(milliseconds=1)
_DAY_MS = 86_400_000
# A little within the years that `opening_hours` knows.
_EARLIEST_MS = (datetime(1900, 1, 3) - _EPOCH) // _MILLISECOND
_LATEST_MS = (datetime(9999, 12, 28) - _EPOCH) // _MILLISECOND

_Span = tuple[int, int]
"""Its first millisecond, and the first after it."""


class Timetable(NamedTuple):
    times: tuple[str, ...]
    closed: frozenset[int]
    """The states in which it is closed. Bit i of a state is set while `times[i]` holds."""


class Schedule(NamedTuple):
    timetables: tuple[Timetable, ...]
    """It is closed while any of them is."""
    text: str


def describe_schedule(schedule: Any) -> str:
    """For a reply: the condition as the map gives it."""
    return schedule.text


def closed_times(schedule: Any, time_zone: str, first_ms: int, last_ms: int) -> list[tuple[int, int]]:
    """The first and last millisecond of each time that it is closed, within those two."""
    start = max(int(first_ms), _EARLIEST_MS)
    end = min(int(last_ms) + 1, _LATEST_MS)
    spans = [
        (since - offset, until - offset)
        for (first, last), offset in clock_settings(time_zone, start, end)
        for timetable in schedule.timetables
        # Which holidays count is never certain, so it is closed if it is so with them or without.
        for holidays in {False, any("PH" in times for times in timetable.times)}
        for since, until in _closed(timetable, time_zone, holidays, (first + offset, last + offset))
    ]
    merged: list[tuple[int, int]] = []
    for since, until in sorted(spans):
        if merged and since <= merged[-1][1] + 1:
            merged[-1] = merged[-1][0], max(merged[-1][1], until - 1)
        else:
            merged.append((since, until - 1))
    return merged


@lru_cache(16)
def clock_settings(time_zone: str, start: int, end: int) -> list[tuple[_Span, int]]:
    """The spans between clock changes, each with how many milliseconds the clock is ahead of UTC."""
    zone = ZoneInfo(time_zone)

    def offset(ms: int) -> int:
        local = zone.fromutc((_EPOCH + ms * _MILLISECOND).replace(tzinfo=zone))
        return _wall_ms(local) - ms

    if start >= end:
        return []
    changes = []
    for before, after in pairwise([*range(start, end - 1, _DAY_MS), end - 1]):
        if offset(before) != offset(after):
            while after - before > 1:
                middle = (before + after) // 2
                if offset(middle) == offset(before):
                    before = middle
                else:
                    after = middle
            changes.append(after)
    return [(span, offset(span[0])) for span in pairwise([start, *changes, end])]


def _closed(timetable: Timetable, time_zone: str, holidays: bool, wall: _Span) -> Iterator[_Span]:
    flips = defaultdict(int, dict.fromkeys(wall, 0))
    start, end = (_EPOCH + ms * _MILLISECOND for ms in wall)
    for bit, times in enumerate(timetable.times):
        # A day's margin keeps the ends clear of any hour that the clock skips.
        day = timedelta(days=1)
        for since, until, state, _ in _parsed(times, time_zone, holidays).intervals(start - day, end + day):
            if state != State.CLOSED:
                for moment in since, until or end:
                    flips[min(max(_wall_ms(moment), wall[0]), wall[1])] ^= 1 << bit
    holding = 0
    for span in pairwise(sorted(flips)):
        holding ^= flips[span[0]]
        if holding in timetable.closed:
            yield span


@lru_cache(4096)
def _parsed(times: str, time_zone: str, holidays: bool) -> OpeningHours:
    country = country_of(time_zone)
    zone = None
    place = None
    if country and SUN_EVENT.search(times):
        zone = ZoneInfo(time_zone)
        place = country.lat_lon
    if country and holidays:
        with suppress(UnknownCountryError):
            return OpeningHours(times, zone, country.code, place, auto_country=False)
    return OpeningHours(times, zone, None, place, auto_country=False)


def _wall_ms(moment: datetime) -> int:
    return (moment.replace(tzinfo=None) - _EPOCH) // _MILLISECOND
