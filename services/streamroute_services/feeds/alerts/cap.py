"""The Common Alerting Protocol: one alert, a feed that embeds several, or a zip archive of them."""

import math
from collections.abc import Iterator, Sequence
from functools import partial
from xml.etree.ElementTree import Element

from streamroute.errors import InputError
from streamroute.files import TimeStyle, preview
from streamroute.messages import brief, limits
from streamroute_services.feeds import documents
from streamroute_services.feeds.alerts.archives import EMPTY_ZIP, ZIP, members
from streamroute_services.feeds.alerts.zones import (
    ALL_CLEAR,
    TOO_MILD,
    Alert,
    AlertZones,
    alert_period,
    is_below,
    sound_area,
)
from streamroute_services.feeds.documents import child_text
from streamroute_services.feeds.notices import Note, Period
from streamroute_services.feeds.payloads import gather
from streamroute_services.feeds.request import ReadRequest, Update
from streamroute_services.feeds.source import Source

_EARTH_RADIUS_M = 6_371_000
_CIRCLE_SIDES = 64

_Ring = list[list[float]]


def recognises(start: bytes) -> bool:
    if start.startswith(ZIP):
        name_length = int.from_bytes(start[26:28], "little")
        return start[30 : 30 + name_length].lower().endswith((b".xml", b".cap"))
    root = documents.xml_root_name(start)
    is_feed = root is not None and "emergency:cap:" in preview(start)
    return root == "alert" or is_feed or start.startswith(EMPTY_ZIP)


def read(sources: Sequence[Source], request: ReadRequest) -> Iterator[list[Update]]:
    zones = AlertZones(request)
    for source in sources:
        for name, data in members(source):
            found = list(documents.xml_tree(name, data, request).iter("alert"))
            if not found:
                raise InputError(f"{name}: holds no CAP <alert>; if it links to alerts, give those files")
            for element in found:
                zones.add(
                    source.name, f"alert {brief(child_text(element, 'identifier'))}", _alert(element, request)
                )
    yield from gather(zones.finish())


def _alert(alert: Element, request: ReadRequest) -> Alert:
    references = [child_text(alert, "references"), *_values(alert, "info/parameter", "expiredReferences")]
    infos = alert.findall("info")
    hazards = [info for info in infos if not _is_all_clear(info)]
    wanted = [info for info in hazards if not is_below(child_text(info, "severity"), request.min_severity)]
    return Alert(
        child_text(alert, "identifier"),
        child_text(alert, "sender"),
        child_text(alert, "sent"),
        child_text(alert, "status"),
        child_text(alert, "msgType"),
        " ".join(references),
        None if wanted or not infos else TOO_MILD if hazards else ALL_CLEAR,
        partial(_shape, wanted),
        partial(_period, wanted, request.time_style),
    )


def _is_all_clear(info: Element) -> bool:
    is_green = any("green" in level.lower() for level in _values(info, "parameter", "awareness_level"))
    return is_green or "allclear" in map(str.lower, _texts(info, "responseType"))


def _shape(infos: list[Element], note: Note) -> Update | None:
    """One zone for all the info blocks, since a later message can refer only to the whole alert."""
    polygons: dict[tuple[str, ...], None] = {}
    circles: dict[str, None] = {}
    has_bare_area = False
    for area in (area for info in infos for area in info.iterfind("area")):
        outlines = _texts(area, "polygon")
        discs = _texts(area, "circle")
        holes = _values(area, "geocode", "EXCLUDE_POLYGON")  # how the German weather service cuts holes
        polygons |= dict.fromkeys((outline, *holes) for outline in outlines)
        circles |= dict.fromkeys(discs)
        # That service also names the districts of a polygon in areas of their own.
        has_bare_area |= not (outlines or discs or _values(area, "geocode", "WARNCELLID"))
    if not (polygons or circles):
        return None
    if has_bare_area:
        note("an area with no polygon or circle was left out; the others are kept")
    if len(circles) == 1 and not polygons:
        lon, lat, radius_m = _circle(*circles)
        return {"circle": {"center": {"lat": lat, "lon": lon}, "radius_m": radius_m}}
    shapes = []
    faults = []
    for given in (*polygons, *circles):
        try:
            shapes.append([_ring_around(*_circle(given))] if isinstance(given, str) else _polygon(*given))
        except InputError as error:
            faults.append(error)
    if not shapes:
        raise faults[0]
    for fault in faults:
        note(f"a part was left out, and the rest is kept: {fault}")
    return {"geometry": sound_area({"type": "MultiPolygon", "coordinates": shapes}, note)}


def _period(infos: list[Element], style: TimeStyle, sent: float, note: Note) -> Period:
    spans = {_span(info, sent, note, style) for info in infos} or {(sent, None)}
    if len(spans) > 1:
        note("its parts hold at different times; all count from the first to the last")
    end = max(end or math.inf for _, end in spans)
    return min(start or 0 for start, _ in spans) or None, end if end < math.inf else None


def _span(info: Element, sent: float, note: Note, style: TimeStyle) -> Period:
    onset = child_text(info, "onset") or child_text(info, "effective")
    ends = next(iter(_values(info, "parameter", "eventEndingTime")), None)
    vtec = " ".join(_values(info, "parameter", "VTEC"))
    return alert_period(sent, onset, ends, child_text(info, "expires"), vtec, note, style)


def _texts(parent: Element, path: str) -> list[str]:
    return [text for element in parent.iterfind(path) if (text := " ".join((element.text or "").split()))]


def _values(parent: Element, path: str, name: str) -> list[str]:
    named = [pair for pair in parent.iterfind(path) if child_text(pair, "valueName") == name]
    return [value for pair in named for value in _texts(pair, "value")]


def _point(pair: str) -> list[float]:
    try:
        lat, lon = map(float, pair.split(","))
    except ValueError:
        raise InputError(f"{brief(pair)} is not written as latitude,longitude") from None
    if not (abs(lat) <= 90 and abs(lon) <= 180):
        raise InputError(f"{brief(pair)} is out of range; CAP puts the latitude first")
    return [lon, lat]


def _polygon(*texts: str) -> list[_Ring]:
    """The outline, and those of its area's holes that lie in it."""
    outline, *holes = ([_point(pair) for pair in text.split()] for text in texts)
    return [outline, *(hole for hole in holes if any(_encloses(outline, *point) for point in hole[:2]))]


def _encloses(ring: _Ring, lon: float, lat: float) -> bool:
    crossings = sum(
        (y1 > lat) != (y2 > lat) and lon < x1 + (lat - y1) / (y2 - y1) * (x2 - x1)
        for (x1, y1), (x2, y2) in zip(ring, ring[1:] + ring[:1], strict=True)
    )
    return crossings % 2 == 1


def _circle(text: str) -> tuple[float, float, float]:
    center, _, kilometres = text.rpartition(" ")
    try:
        radius_m = float(kilometres) * 1000
    except ValueError:
        raise InputError(f"the circle {brief(text)} is not written as latitude,longitude radius") from None
    if not 0 < radius_m <= limits.RADIUS_M:
        raise InputError(f"a circle's radius must be above 0 and at most {limits.RADIUS_M // 1000:,} km")
    lon, lat = _point(center)
    return lon, lat, radius_m


def _ring_around(lon: float, lat: float, radius_m: float) -> _Ring:
    """Its sides touch the circle from outside, so that none of the circle is lost."""
    arc = radius_m / math.cos(math.pi / _CIRCLE_SIDES) / _EARTH_RADIUS_M
    sin_lat = math.sin(math.radians(lat))
    cos_lat = math.cos(math.radians(lat))
    ring = []
    for side in range(_CIRCLE_SIDES):
        bearing = -math.tau * side / _CIRCLE_SIDES
        north = sin_lat * math.cos(arc) + cos_lat * math.sin(arc) * math.cos(bearing)
        east = math.atan2(math.sin(bearing) * math.sin(arc) * cos_lat, math.cos(arc) - sin_lat * north)
        ring.append([lon + math.degrees(east), math.degrees(math.asin(north))])
    return [*ring, ring[0]]
