"""DATEX II situation publications, versions 2 and 3, bare or in an envelope."""

import re
from collections.abc import Iterator
from datetime import date, tzinfo
from functools import partial
from xml.etree.ElementTree import Element

from streamroute.errors import InputError
from streamroute.files import preview
from streamroute_services.feeds import documents
from streamroute_services.feeds.closures import events, schedules
from streamroute_services.feeds.closures.events import Entry, Event
from streamroute_services.feeds.closures.schedules import WHOLE_DAY, Hours, clock
from streamroute_services.feeds.documents import child_text
from streamroute_services.feeds.notices import DAY_S, Note, Period, period
from streamroute_services.feeds.request import ReadRequest, Update
from streamroute_services.feeds.source import Source, whole_bytes

_TYPE = "{http://www.w3.org/2001/XMLSchema-instance}type"
_ROAD_CLOSED = {"roadClosed", "closedPermanentlyForTheWinter", "overnightClosures", "roadBlocked"}
_CARRIAGEWAY_CLOSED = {"carriagewayClosures", "carriagewayBlocked", "doNotUseSpecifiedLanesOrCarriageways"}
_SOME_LANES = {
    *_CARRIAGEWAY_CLOSED,
    "laneClosures",
    "lanesBlocked",
    "lanesPartiallyObstructed",
    "carriagewayPartiallyObstructed",
    "roadPartiallyObstructed",
    "singleAlternateLineTraffic",
    "contraflow",
    "narrowLanes",
    "intermittentShortTermClosures",
}
_DIRECTIONS = (
    "tpegDirection",
    "tpegDirectionRoad",
    "alertCDirectionCoded",
    "alertCAffectedDirection",
    "directionBoundOnLinearSection",
    "directionOnLinearSection",
    "directionRelativeOnLinearSection",
    "applicableForTrafficDirection",
)
_WITH_THE_LINE = {"positive", "negative", "aligned", "clockwise", "anticlockwise", "innerRing", "outerRing"}
_SIGNS = re.compile(r"datex2\.eu/schema|SituationPublication|[<:]situationRecord\b")
_WGS_84 = re.compile(r"4326|4258|WGS.?84|ETRS89-LatLon|^$", re.I)
_WEEKDAYS = ["monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday"]
_MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
_RULES_READ = {"applicableDay", "applicableMonth"}


def recognises(start: bytes) -> bool:
    root = documents.xml_root_name(start)
    return root == "d2LogicalModel" or (root is not None and bool(_SIGNS.search(preview(start))))


def entries(source: Source, request: ReadRequest) -> Iterator[Entry]:
    root = documents.xml_tree(source.name, whole_bytes(source), request)
    is_situations = any(part.get(_TYPE, "").endswith("SituationPublication") for part in root.iter())
    if not is_situations and root.find(".//situation") is None:
        raise InputError(f"{source.name}: is DATEX II, but no SituationPublication, which holds closures")
    publisher = child_text(root, ".//publicationCreator/nationalIdentifier")
    publisher = publisher or events.origin_of(source, request)
    for situation in root.iter("situation"):
        status = child_text(situation, "headerInformation/informationStatus")
        if status != "test" and not status.endswith("Exercise"):
            for record in situation.iter("situationRecord"):
                yield f"{publisher}:{record.get('id')}", partial(_event, record, request)


def _texts(parent: Element, *tags: str) -> set[str]:
    return {text for tag in tags for part in parent.iter(tag) if (text := (part.text or "").strip())}


def _event(record: Element, request: ReadRequest, note: Note) -> Event | None:
    is_over = _texts(record, "end", "cancel") & {"true", "1"}
    if is_over or child_text(record, "validity/validityStatus") == "suspended":
        return None
    kinds = _texts(record, "roadOrCarriagewayOrLaneManagementType", "trafficConstrictionType")
    open_lanes = child_text(record, "impact/numberOfOperationalLanes")
    only_some = _texts(record, "lane", "laneUsage") - {"allLanesCompleteCarriageway"}
    is_whole = open_lanes in ("", "0") and not only_some
    closed = bool(kinds & _ROAD_CLOSED or (kinds & _CARRIAGEWAY_CLOSED and is_whole) or open_lanes == "0")
    lanes_lost = child_text(record, "impact/numberOfLanesRestricted") not in ("", "0")
    keywords = [events.LANE_CLOSED] * bool(kinds & _SOME_LANES or lanes_lost)
    keywords += [events.ROADWORKS] * record.get(_TYPE, "").endswith(("Works", "Roadworks"))
    speed = child_text(record, ".//temporarySpeedLimit")
    vehicles = {(part.text or "").strip() for part in record.iterfind("forVehiclesWithCharacteristicsOf//*")}
    if vehicles - {""} and not vehicles & {"anyVehicle", "car"}:
        if closed:
            note(f"it is closed only to some vehicles, so it gives the keyword {events.RESTRICTED}")
        closed = False
        speed = ""
        keywords.append(events.RESTRICTED)
    if not (closed or keywords or speed):
        return None
    places = list(_places(record, note))
    return Event(places, _periods(record, request, note), closed, keywords, speed or None)


def _places(record: Element, note: Note) -> Iterator[Update]:
    """A diversion's route lies elsewhere in the record, and is not read."""
    for location in (*record.iterfind("groupOfLocations"), *record.iterfind("locationReference")):
        members = [*location.iter("locationContainedInGroup"), *location.iter("locationContainedInItinerary")]
        found = [(member, _geometry(member, note)) for member in members or [location]]
        shapes = [(member, shape) for member, shape in found if shape]
        if len(shapes) < len(found):
            note("a part with no coordinates was left out")
        # A point beside a line only marks it on a map.
        for member, shape in [one for one in shapes if one[1]["type"] != "Point"] or shapes:
            stated = _texts(member, *_DIRECTIONS) or _texts(record, *_DIRECTIONS)
            bearings = {events.bearing_of(text) for text in stated} - {None}
            is_both = bool(stated & {"both", "bothWays", "allDirections"}) or len(bearings) > 1
            one_way = not is_both and bool(bearings or stated & _WITH_THE_LINE)
            if not (one_way or is_both):
                note("it names no direction, so both count")
            yield from events.places_of(shape, note, one_way=one_way, bearing=next(iter(bearings), None))


def _geometry(location: Element, note: Note) -> Update | None:
    if lines := list(map(_line, location.iter("gmlLineString"))):
        return {"type": "MultiLineString", "coordinates": lines}
    for linear in location.iter("linearByCoordinates"):
        middle = sorted(linear.iterfind("intermediate"), key=lambda point: int(point.get("index", 0)))
        points = _points(*linear.iterfind("start"), *middle, *linear.iterfind("end"))
        if len(points) > 1:
            return {"type": "LineString", "coordinates": points} if middle else events.between(points, note)
    for first, last in (
        ("tpegLinearLocation/from", "tpegLinearLocation/to"),
        ("linearCoordinatesStartPoint", "linearCoordinatesEndPoint"),
        ("openlrLocationReferencePoint", "openlrLastLocationReferencePoint"),
    ):
        if len(points := _points(*location.iterfind(f".//{first}"), *location.iterfind(f".//{last}"))) > 1:
            return events.between(points, note)
    points = _points(*location.iter("pointCoordinates")) or _points(location)
    return {"type": "Point", "coordinates": points[0]} if points else None


def _line(line: Element) -> list[list[float]]:
    """GML keeps a system's own order of axes, which for degrees is latitude first."""
    numbers = list(map(float, child_text(line, "posList").replace(",", " ").split()))
    size = int(line.get("srsDimension", 2))
    axes = numbers[::size], numbers[1::size]
    if not _WGS_84.search(system := line.get("srsName", "")):
        try:
            from pyproj import Transformer

            axes = Transformer.from_crs(int(re.findall(r"\d+", system)[-1]), 4326).transform(*axes)
        except ImportError:
            raise InputError(
                "its line is not in WGS 84, which needs: pip install 'streamroute[gis]'"
            ) from None
        except (RuntimeError, IndexError):
            raise InputError(f"its line is in {system[:60]!r}, which is no known EPSG code") from None
    return [[lon, lat] for lat, lon in zip(*axes, strict=True)]


def _points(*holders: Element) -> list[list[float]]:
    return [
        [float(child_text(holder, ".//longitude")), float(child_text(holder, ".//latitude"))]
        for holder in holders
        if child_text(holder, ".//latitude")
    ]


def _periods(record: Element, request: ReadRequest, note: Note) -> list[Period]:
    times = record.find("validity/validityTimeSpecification")
    if times is None:
        return [(None, None)]
    texts = child_text(times, "overallStartTime"), child_text(times, "overallEndTime")
    start, end = period(*texts, note, request.time_style)
    is_active = child_text(record, "validity/validityStatus") == "active"
    is_overrunning = child_text(record, "validity/overrunning") in ("true", "1")
    if is_overrunning or (is_active and end is not None and end <= request.now_s):
        note("it is still active or overrunning, so its end does not count")
        return [(start, None)]

    def expand(tag: str) -> list[Period]:
        return [
            one for part in times.iterfind(tag) for one in _period(part, (start, end), record, request, note)
        ]

    try:
        valid = expand("validPeriod") if times.find("validPeriod") is not None else [(start, end)]
        return schedules.without(valid, expand("exceptionPeriod"))
    except ValueError:
        note("its recurring hours cannot be read, so it counts throughout")
        return [(start, end)]


def _period(
    part: Element, overall: Period, record: Element, request: ReadRequest, note: Note
) -> list[Period]:
    is_exception = part.tag == "exceptionPeriod"
    texts = child_text(part, "startOfPeriod"), child_text(part, "endOfPeriod")
    own = period(*texts, note, request.time_style)
    rules = part.findall("recurringDayWeekMonthPeriod")
    is_unread = any(one.tag not in _RULES_READ for rule in rules for one in rule)
    if is_unread or any("pecialDay" in one.tag for one in part.iter()):
        note("weeks of the month and special days are not read, so it counts on more days than it may hold")
        if is_exception:
            return []
        rules = rules if is_unread else []
    if is_exception and any(text and bound is None for text, bound in zip(texts, own, strict=True)):
        return []
    hours = [
        (clock(child_text(one, "startTimeOfPeriod")), clock(child_text(one, "endTimeOfPeriod")))
        for one in part.iterfind("recurringTimePeriodOfDay")
    ]
    if is_exception and not (any(texts) or hours or rules):
        note("an exception that names no time was ignored")
        return []
    bounds = schedules.within(own, overall)
    if not bounds or not (hours or rules):
        return bounds

    def hours_on(day: date) -> list[Hours]:
        return (hours or [WHOLE_DAY]) * (not rules or any(_applies(rule, day) for rule in rules))

    found = list(schedules.recurring(bounds[0], hours_on, _zone(record), request.now_s))
    # What lies beyond the horizon is one long period, which must except nothing.
    return [(a, b) for a, b in found if not is_exception or (a and b and b - a <= DAY_S + 3600)]


def _applies(rule: Element, day: date) -> bool:
    """A day or month that is not known is a ValueError."""
    days = {_WEEKDAYS.index(text.lower()) for text in _texts(rule, "applicableDay")}
    months = {_MONTHS.index(text[:3].lower()) + 1 for text in _texts(rule, "applicableMonth")}
    return (not days or day.weekday() in days) and (not months or day.month in months)


def _zone(record: Element) -> tzinfo:
    points = _points(record) or [point for line in record.iter("gmlLineString") for point in _line(line)]
    return schedules.local_zone(*points[0])
