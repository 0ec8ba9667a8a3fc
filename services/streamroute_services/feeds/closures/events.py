"""Road events as updates. Only a full closure closes; a lesser event gives keywords or a speed."""

import math
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from typing import Any, NamedTuple

from streamroute.errors import InputError
from streamroute.messages import RoadsUpdate, brief, encode, limits, parts, validate
from streamroute_services.feeds.format import Reader, gathered
from streamroute_services.feeds.notices import MapCheck, Note, Notes, Period, fitting_id
from streamroute_services.feeds.payloads import PAYLOAD_BYTES
from streamroute_services.feeds.request import ReadRequest, Update
from streamroute_services.feeds.source import Source, stem

ID_PREFIX = "closure:"
LANE_CLOSED = "lane_closed"
ROADWORKS = "roadworks"
RESTRICTED = "restricted"

_PERIODS = 1_000
_COMPASS = {
    spelling: 45 * index
    for index, name in enumerate(["n", "ne", "e", "se", "s", "sw", "w", "nw"])
    for spelling in (name, "".join({"n": "north", "e": "east", "s": "south", "w": "west"}[c] for c in name))
}
_CLEAR_COSINE = 0.38
"""Within a point and a half of an eight-point compass."""


class Event(NamedTuple):
    places: list[Update]
    """Each selects roads as an update does."""
    periods: list[Period]
    closed: bool = False
    keywords: Iterable[str] = ()
    speed_kmh: Any = None
    """As the file gives it."""


Entry = tuple[str, Callable[[Note], Event | None]]
"""An id, and what reads its event; None if that is not in force or does nothing to traffic."""


def event_of(update_id: str) -> str:
    return update_id.partition("#")[0]


def origin_of(source: Source, request: ReadRequest) -> str:
    return request.memory.origin or stem(source)


def reader(entries_of: Callable[[Source, ReadRequest], Iterable[Entry]]) -> Reader:
    return gathered(lambda source, request: _updates(source.name, entries_of(source, request), request))


def _updates(name: str, entries: Iterable[Entry], request: ReadRequest) -> Iterator[Update]:
    notes = Notes(name, request)
    on_map = MapCheck(request.area)
    listed = request.memory.listing()
    for given, read in entries:
        key = first_key = fitting_id(ID_PREFIX + given.replace("#", "%23"))
        copies = 1
        while key in listed:
            copies += 1
            key = f"{first_key}~{copies}"
        listed[key] = None
        try:
            updates = _updates_of(key, read, notes.at(brief(given)))
        except InputError as error:
            request.report(f"{name}, {brief(given)}: {error}")
            continue
        except (TypeError, ValueError, LookupError, AttributeError, OverflowError) as error:
            request.report(f"{name}, {brief(given)}: a field is missing or malformed: {str(error)[:120]}")
            continue
        shapes = list({id(u["geometry"]): u["geometry"] for u in updates if "geometry" in u}.values())
        if shapes and not on_map.meets({"id": given, "geometry": shapes}):
            listed[key] = []
            continue
        listed[key] = [{"id": update["id"], "delete": True} for update in updates]
        yield from updates or [{"id": key, "delete": True}]
    notes.tell()
    on_map.tell(f"{name}: events that matched no road, being off the map", request.warn)


def _updates_of(key: str, read: Callable[[Note], Event | None], note: Note) -> list[Update]:
    event = read(note)
    if event is None:
        return []
    effect: Update = {"closed": True} if event.closed else {}
    if not event.closed:
        if keywords := sorted(set(event.keywords)):
            effect["keywords"] = keywords
        if event.speed_kmh is not None:
            effect |= _speed(event.speed_kmh, note)
    if not effect:
        return []
    if not event.places:
        raise InputError("has no coordinates; location codes and linear references are not read")
    if len(event.periods) * len(event.places) > _PERIODS:
        raise InputError(f"has more than {_PERIODS:,} periods and places", "too_large")
    updates: list[Update] = []
    for place in event.places:
        if len(encode(place)) > PAYLOAD_BYTES - 1_000:
            raise InputError(f"its shape is over the limit of {PAYLOAD_BYTES:,} bytes", "too_large")
        validate(RoadsUpdate, {"id": key} | place | effect)
        for start, end in event.periods:
            times = {name: time for name, time in (("start", start), ("end", end)) if time is not None}
            updates.append({"id": f"{key}#{len(updates) + 1}" if updates else key} | place | effect | times)
    return updates


def _speed(given: Any, note: Note) -> Update:
    with suppress(TypeError, ValueError):
        if 0 < float(given) <= limits.SPEED_KMH:
            return {"speed_kmh": float(given)}
    note("a speed that is out of range or no number was ignored")
    return {}


def bearing_of(direction: object) -> float | None:
    return _COMPASS.get("".join(filter(str.isalpha, str(direction).lower())).removesuffix("bound"))


def places_of(
    geometry: Any, note: Note, *, one_way: bool, bearing: float | None = None, is_ordered: bool = True
) -> list[Update]:
    """`is_ordered` says that the format draws lines in the direction of travel. In doubt, both count.

    Both directions are sent as two lines, so that a road which merely crosses them is never taken.
    """
    lines: list[Any] = []
    others = []
    for kind, rings in parts(geometry):
        points = rings[0].tolist()
        if kind == "Polygon":
            others.append({"type": kind, "coordinates": [ring.tolist() for ring in rings]})
        elif all(point == points[0] for point in points):
            others.append({"type": "Point", "coordinates": points[0]})
        else:
            lines += _directions(points, note, bearing, is_ordered) if one_way else [points, points[::-1]]
    places: list[Update] = []
    if lines:
        places.append({"geometry": {"type": "MultiLineString", "coordinates": lines}, "oneway": True})
    if others:
        if one_way:
            note("a place that is no line shows no direction, so both directions count")
        places.append({"geometry": {"type": "GeometryCollection", "geometries": others}})
    return places


def between(ends: list[Any], note: Note) -> Update:
    note("only the ends are given, so the roads at them and along the straight line between them count")
    return {"type": "LineString", "coordinates": ends}


def _directions(line: list[Any], note: Note, bearing: float | None, is_ordered: bool) -> list[list[Any]]:
    cosine = 0.0
    if bearing is not None:
        east = (line[-1][0] - line[0][0]) * math.cos(math.radians(line[0][1]))
        cosine = math.cos(math.atan2(east, line[-1][1] - line[0][1]) - math.radians(bearing))
    if cosine > (-_CLEAR_COSINE if is_ordered else _CLEAR_COSINE):
        return [line]
    if cosine < -_CLEAR_COSINE and not is_ordered:
        return [line[::-1]]
    note("its line does not bear out its stated direction, so both directions count")
    return [line, line[::-1]]
