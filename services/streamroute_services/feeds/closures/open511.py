"""Open511's events, in JSON. Times are local, and a line may be drawn either way."""

import re
from collections.abc import Iterator
from datetime import UTC, date, datetime, tzinfo
from functools import partial
from zoneinfo import ZoneInfo

from streamroute.errors import InputError
from streamroute.files import preview
from streamroute.messages import parts
from streamroute_services.feeds import documents
from streamroute_services.feeds.closures import events, schedules
from streamroute_services.feeds.closures.events import Entry, Event
from streamroute_services.feeds.closures.schedules import WHOLE_DAY, Hours, clock
from streamroute_services.feeds.notices import Note, Period, warn_of_more_pages
from streamroute_services.feeds.request import ReadRequest, Update
from streamroute_services.feeds.source import Source

_EVENTS = re.compile(r'"events"\s*:\s*\[\s*\]|"(jurisdiction_url|headline|geography|event_type)"')
_SOME_LANES = ("SOME_LANES_CLOSED", "SINGLE_LANE_ALTERNATING")


def recognises(start: bytes) -> bool:
    is_json = "events" in documents.first_keys(start) and bool(_EVENTS.search(preview(start)))
    return is_json or documents.xml_root_name(start) == "open511"


def entries(source: Source, request: ReadRequest) -> Iterator[Entry]:
    if documents.xml_root_name(source.start):
        raise InputError(f"{source.name}: is Open511 in XML; ask its server for format=json")
    for _, document in documents.json_objects(source, request):
        listed = document.get("events") if isinstance(document, dict) else None
        if not isinstance(listed, list) or not all(isinstance(event, dict) for event in listed):
            raise InputError(f"{source.name}: is Open511 with no list of events")
        warn_of_more_pages(source.name, document, request)
        for count, event in enumerate(listed, 1):
            name = str(event.get("id") or f"{events.origin_of(source, request)}:{count}")
            roads = event.get("roads")
            # Each road has its own direction and state.
            for index, road in enumerate(roads if roads and isinstance(roads, list) else [{}]):
                yield name + f":{index + 1}" * bool(index), partial(_event, event, road, request.now_s)


def _event(event: Update, road: Update, now_s: float, note: Note) -> Event | None:
    if str(event.get("status")).upper() == "ARCHIVED":
        return None
    state = str(road.get("state") or "").upper()
    keywords = [events.ROADWORKS] * (event.get("event_type") == "CONSTRUCTION")
    keywords += [events.LANE_CLOSED] * (state in _SOME_LANES)
    limits = {one.get("restriction_type"): one.get("value") for one in road.get("restrictions") or []}
    speed = limits.pop("SPEED", None)
    keywords += [events.RESTRICTED] * bool(limits)
    if not state and re.search(r"\bclosed\b", str(event.get("description")), re.I):
        note("its text says 'closed', but it gives no road's state, so it closes nothing")
    if not (state == "CLOSED" or keywords or speed):
        return None
    bearing = events.bearing_of(road.get("direction"))
    geometry = event["geography"]
    places = events.places_of(geometry, note, one_way=bearing is not None, bearing=bearing, is_ordered=False)
    try:
        periods = list(_periods(event, _zone(event, note), now_s))
    except (TypeError, ValueError, LookupError, AttributeError):
        note("its schedule cannot be read, so it counts at all times")
        periods = [(None, None)]
    return Event(places, periods, state == "CLOSED", keywords, speed or None)


def _zone(event: Update, note: Note) -> tzinfo:
    if event.get("timezone"):
        return ZoneInfo(event["timezone"])
    _, rings = next(parts(event["geography"]))
    zone = schedules.local_zone(*rings[0][0].tolist())
    note(f"it names no time zone, so local times were read in that of its place, {zone}")
    return zone


def _periods(event: Update, zone: tzinfo, now_s: float) -> Iterator[Period]:
    schedule = event["schedule"]
    if not (schedule.get("intervals") or schedule.get("recurring_schedules")):
        raise ValueError("no schedule")
    # DriveBC departs from the specification: its intervals are in UTC.
    is_utc = str(event.get("id")).startswith("drivebc.ca/") and not event.get("timezone")
    for interval in schedule.get("intervals") or []:
        start, end = (_moment(text, UTC if is_utc else zone) for text in interval.split("/"))
        if start is not None and end is not None and end <= start:
            raise ValueError(interval)
        yield start, end
    exceptions: dict[date, list[Hours]] = {}
    for text in schedule.get("exceptions") or []:
        day, *spans = text.split()
        exceptions[date.fromisoformat(day)] = [(clock(span[:5]), clock(span[6:])) for span in spans]
    for day, hours in exceptions.items():
        yield from (schedules.on_day(day, one, zone) for one in hours)
    for rule in schedule.get("recurring_schedules") or []:
        yield from _recurring(rule, set(exceptions), zone, now_s)


def _recurring(rule: Update, excepted: set[date], zone: tzinfo, now_s: float) -> Iterator[Period]:
    first = date.fromisoformat(rule["start_date"])
    last = date.fromisoformat(rule["end_date"]) if rule.get("end_date") else None
    hours = clock(rule.get("daily_start_time") or "00:00"), clock(rule.get("daily_end_time") or "00:00")
    weekdays = set(map(int, rule.get("days") or range(1, 8)))
    if not weekdays <= set(range(1, 8)) or (last and last < first):
        raise ValueError(rule)
    bounds = schedules.on_day(first, hours, zone)[0], schedules.on_day(last, hours, zone)[1] if last else None
    if hours == WHOLE_DAY and len(weekdays) == 7 and not excepted:
        return iter([bounds])

    def hours_on(day: date) -> list[Hours]:
        return [hours] * (day.isoweekday() in weekdays and day not in excepted)

    return schedules.recurring(bounds, hours_on, zone, now_s)


def _moment(text: str, zone: tzinfo) -> float | None:
    if not text:
        return None
    moment = datetime.fromisoformat(text)
    return moment.replace(tzinfo=moment.tzinfo or zone).timestamp()
