"""The Work Zone Data Exchange 3 and 4. An event is for one direction, in which its line is drawn."""

from collections.abc import Iterator
from functools import partial
from typing import Any

from streamroute.errors import InputError
from streamroute.files import TimeStyle, preview
from streamroute_services.feeds import documents
from streamroute_services.feeds.closures import events
from streamroute_services.feeds.closures.events import Entry, Event
from streamroute_services.feeds.notices import Note, periods, warn_of_more_pages
from streamroute_services.feeds.request import ReadRequest, Update
from streamroute_services.feeds.source import Source

_NOT_FOR_DRIVING = {"shoulder", "sidewalk", "bike-lane", "parking", "median"}
_SOME_LANES = ("some-lanes-closed", "alternating-one-way", "flagging", "temporary-traffic-signal")


def recognises(start: bytes) -> bool:
    keys = documents.first_keys(start)
    has_events = any(name in preview(start) for name in ('"core_details"', '"vehicle_impact"'))
    return bool(keys & {"feed_info", "road_event_feed_info"}) or ("features" in keys and has_events)


def entries(source: Source, request: ReadRequest) -> Iterator[Entry]:
    for _, document in documents.json_objects(source, request):
        if not isinstance(document, dict) or not isinstance(document.get("features"), list):
            raise InputError(f"{source.name}: is WZDx with no list of features")
        warn_of_more_pages(source.name, document, request)
        about = _object(document.get("feed_info") or document.get("road_event_feed_info"))
        publisher = about.get("publisher") or events.origin_of(source, request)
        for count, feature in enumerate(document["features"], 1):
            properties = _object(_object(feature).get("properties"))
            properties = properties | _object(properties.get("core_details"))
            if _word(properties.get("event_type")) != "detour":
                name = _object(feature).get("id") or properties.get("road_event_id") or count
                yield f"{publisher}:{name}", partial(_event, feature, properties, request.time_style)


def _object(value: Any) -> Update:
    return value if isinstance(value, dict) else {}


def _word(value: Any) -> str:
    return str(value or "").strip().lower().replace("_", "-").replace(" ", "-")


def _event(feature: Update, properties: Update, style: TimeStyle, note: Note) -> Event | None:
    if _word(properties.get("event_status")) in ("cancelled", "completed"):
        return None
    impact = _word(properties.get("vehicle_impact"))
    lanes = [
        lane
        for lane in map(_object, properties.get("lanes") or [])
        if _word(lane.get("type")) not in _NOT_FOR_DRIVING
    ]
    shut = [_word(lane.get("status")) == "closed" for lane in lanes]
    closed = impact == "all-lanes-closed" or (impact in ("", "unknown") and bool(shut) and all(shut))
    keywords = [
        events.RESTRICTED if _word(properties.get("event_type")) == "restriction" else events.ROADWORKS
    ]
    keywords += [events.LANE_CLOSED] * (impact.startswith(_SOME_LANES) or any(shut))
    keywords += [events.RESTRICTED] * bool(properties.get("restrictions"))
    geometry = feature["geometry"]
    if geometry["type"] == "MultiPoint" and len(geometry["coordinates"]) > 1:
        geometry = events.between(geometry["coordinates"], note)
    direction = _word(properties.get("direction"))
    bearing = events.bearing_of(direction)
    one_way = bearing is not None or direction.endswith("-loop")
    if closed and not one_way:
        note("it names no direction, so both are closed")
    return Event(
        events.places_of(geometry, note, one_way=one_way, bearing=bearing),
        periods([properties.get("start_date")], [properties.get("end_date")], [note], style),
        closed,
        keywords,
        properties.get("reduced_speed_limit_kph"),
    )
