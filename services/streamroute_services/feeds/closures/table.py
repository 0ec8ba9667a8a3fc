"""A plain table with a closure to a row."""

import math
import re
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

from streamroute.errors import InputError
from streamroute.files import Table, has_header, parse_table, preview
from streamroute.messages import brief
from streamroute_services.feeds.closures import events
from streamroute_services.feeds.closures.events import Entry, Event
from streamroute_services.feeds.notices import Note, Notes, Period, periods
from streamroute_services.feeds.request import ReadRequest, Update
from streamroute_services.feeds.source import DOCUMENT_BYTES, Source, whole_text

_COLUMNS = {
    "id": ("closure_id", "ref", "reference"),
    "lat": ("latitude", "from_lat", "start_lat", "lat1"),
    "lon": ("lng", "long", "longitude", "from_lon", "start_lon", "lon1"),
    "to_lat": ("end_lat", "lat2"),
    "to_lon": ("end_lon", "lon2"),
    "geometry": ("wkt", "geom"),
    "osm_way": ("osm_ways", "osm_way_id", "way_id", "way"),
    "from_node": (),
    "to_node": (),
    "start": ("start_time", "start_date", "starts", "begin", "valid_from", "closed_from", "from"),
    "end": ("end_time", "end_date", "ends", "until", "valid_to", "closed_until", "to"),
    "closed": ("status", "state", "closure", "impact"),
    "direction": (),
    "oneway": (),
    "keywords": ("keyword",),
    "speed_kmh": (),
    "street": ("road", "road_name", "street_name"),
    "reason": ("description", "comment", "note"),
}
_PLACES = (("lat", "lon"), ("geometry",), ("osm_way",), ("from_node", "to_node"))
_SIGNS = ("start", "end", "closed", "street", "reason", "keywords")
_TRACKED = {"tracked": ("vehicle", "vehicle_id", "device_id", "timestamp", "fix_time", "time")}
_OPEN = re.compile(
    r"no?|f(alse)?|0(\.0)?|(re-?)?open(ed)?|lifted|cancell?ed|completed|ended|detour|diversion"
)
_CLOSED = re.compile(r"y(es)?|t(rue)?|1(\.0)?|x|active|(all.lanes.|road.|full?y?.)?clos(ed|ure)|full|")
# Only known words, since "both lanes closed" and "Mill Lane closed" close the road.
_SOME_LANES = re.compile(
    r"(?=.*(lane|partial))((some|one|1|a|single|left|right|cent(er|re)|middle|(in|out|near|off)side|slow|fast"
    r"|bus|bike|cycle|turn|narrow|reduced|lanes?( \d)?|partial(ly)?|road|closed|closures?|blocked"
    r"|restrict(ed|ions?))\b\W*)++"
)


def recognises(start: bytes) -> bool:
    """A table of fixes has places too, and must close nothing."""
    text = preview(start)
    place = _place_columns(text)
    if place is None or has_header(text, _COLUMNS | _TRACKED, required=[*place, "tracked"]):
        return False
    return place != _PLACES[0] or any(has_header(text, _COLUMNS, required=[*place, sign]) for sign in _SIGNS)


def says_more_than_speeds(start: bytes) -> bool:
    """Such a table may begin like OSRM's segment speeds, whose further cells are ignored."""
    text = preview(start)
    place = _place_columns(text)
    return place is not None and any(
        has_header(text, _COLUMNS, required=[*place, column])
        for column in ("start", "end", "closed", "direction", "oneway", "keywords")
    )


def _place_columns(text: str) -> tuple[str, ...] | None:
    if text.lstrip().startswith(("{", "[", "<")):
        return None
    return next((place for place in _PLACES if has_header(text, _COLUMNS, required=place)), None)


def entries(source: Source, request: ReadRequest) -> Iterator[Entry]:
    text = whole_text(source, request.warn, DOCUMENT_BYTES)
    table = parse_table(source.name, text, _COLUMNS, required=_place_columns(text) or ())
    if not len(table):
        request.warn(f"{source.name}: has no rows")
    for note in table.notes:
        request.warn(f"{source.name}: {note}")
    notes = Notes(source.name, request)
    noters = [notes.at(f"line {line}") for line in table.lines]
    times = periods(table.texts("start"), table.texts("end"), noters, request.time_style)
    notes.tell()
    for row, name in enumerate(table.texts("id")):
        given = f"{events.origin_of(source, request)}:{name or f'row {row + 1}'}"
        yield given, partial(_event, _only(table, row), times[row])


def _only(table: Table, row: int) -> Table:
    """So that a bad cell costs no other row."""
    cells = {name: [texts[row]] for name, texts in table.cells.items() if texts[row]}
    return replace(table, cells=cells, lines=[table.lines[row]])


def _event(row: Table, period: Period, note: Note) -> Event | None:
    state = row.texts("closed")[0].lower()
    keywords = [word for word in map(str.strip, re.split(r"[,;|]", row.texts("keywords")[0])) if word]
    try:
        speed = float(row.numbers("speed_kmh", optional=True)[0])
    except InputError:
        note("a speed that is no number was ignored")
        speed = math.nan
    closed = speed == 0 or bool(state) or not (keywords or speed > 0)
    if _OPEN.fullmatch(state):
        closed = False
    elif _SOME_LANES.fullmatch(state.replace("_", " ")):
        closed = False
        keywords.append(events.LANE_CLOSED)
    elif not _CLOSED.fullmatch(state):
        note(f"the state {brief(state)} is not known, so the road is closed")
    return Event(_places(row, note), [period], closed, keywords, speed if speed > 0 else None)


def _places(row: Table, note: Note) -> list[Update]:
    direction = row.texts("direction")[0].lower()
    bearing = events.bearing_of(direction)
    one_way = bearing is not None or direction == "forward" or (not direction and _is_oneway(row, note))
    if not one_way and not direction.startswith("both") and direction:
        note(f"the direction {brief(direction)} is not known, so both count")
    if "from_node" in row and "to_node" in row:
        if bearing is not None:
            note("a compass direction cannot be checked against nodes, so both count; write forward")
            one_way = False
        return [{"edges": [row.texts("from_node") + row.texts("to_node")], "oneway": one_way}]
    if "osm_way" in row:
        if one_way:
            note("a way shows no direction, so both directions count")
        return [
            {"osm_ways": [way.removesuffix(".0") for way in re.split(r"[\s,;|]+", row.texts("osm_way")[0])]}
        ]
    if "geometry" in row:
        geometry = _from_wkt(row)
        if not one_way:
            return [{"geometry": geometry}]
    else:
        ends = [("lon", "lat"), ("to_lon", "to_lat")][: 1 + ("to_lat" in row)]
        points = [[float(row.numbers(name)[0]) for name in end] for end in ends]
        geometry = events.between(points, note) if points[1:] else {"type": "Point", "coordinates": points[0]}
    return events.places_of(geometry, note, one_way=one_way, bearing=bearing, is_ordered=bearing is None)


def _is_oneway(row: Table, note: Note) -> bool:
    try:
        return bool(row.flags("oneway")[0])
    except InputError:
        note("oneway is neither yes nor no, so both directions count")
        return False


def _from_wkt(row: Table) -> Update:
    import orjson
    import shapely

    text = row.texts("geometry")[0]
    shape = None if text.upper().count("COLLECTION") > 1 else shapely.from_wkt(text, on_invalid="fix")
    if shape is None:
        raise row.error(0, f"geometry {brief(text)} is not WKT")
    return orjson.loads(shapely.to_geojson(shape))
