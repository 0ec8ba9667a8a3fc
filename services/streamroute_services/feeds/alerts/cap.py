"""The Common Alerting Protocol: one alert, a feed that embeds several, or a zip archive of them."""

import io
import math
import zipfile
import zlib
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from xml.etree.ElementTree import Element

from streamroute.errors import InputError
from streamroute.files import preview
from streamroute.messages import brief, limits
from streamroute_services.feeds import documents
from streamroute_services.feeds.alerts.zones import (
    Alert,
    AlertZones,
    alert_time,
    nws_end,
    referenced_identifiers,
)
from streamroute_services.feeds.documents import DOCUMENT_BYTES, child_text
from streamroute_services.feeds.payloads import gather
from streamroute_services.feeds.request import ReadRequest, Update
from streamroute_services.feeds.source import Source

ARCHIVE_MEMBERS = 20_000
_ZIP = b"PK\x03\x04"
_EMPTY_ZIP = b"PK\x05\x06"
_EARTH_RADIUS_M = 6_371_000
_CIRCLE_SIDES = 64

_Ring = list[list[float]]


def recognises(start: bytes) -> bool:
    if start.startswith(_ZIP):
        name_length = int.from_bytes(start[26:28], "little")
        return start[30 : 30 + name_length].lower().endswith((b".xml", b".cap"))
    root = documents.xml_root_name(start)
    is_feed = root is not None and "emergency:cap:" in preview(start)
    return root == "alert" or is_feed or start.startswith(_EMPTY_ZIP)


def read(sources: Sequence[Source], request: ReadRequest) -> Iterator[list[Update]]:
    for source in sources:
        zones = AlertZones(source.name, request)
        for name, data in _members(source):
            found = list(documents.xml_tree(name, data, request).iter("alert"))
            if not found:
                raise InputError(f"{name}: holds no CAP <alert>; if it links to alerts, give those files")
            for element in found:
                place = f"alert {brief(child_text(element, 'identifier'))}"
                try:
                    zones.add(place, _alert(element, request.warn))
                except InputError as error:
                    request.report(f"{name}, {place}: {error}")
        yield from gather(zones.finish())


def _members(source: Source) -> Iterator[tuple[str, bytes]]:
    data = documents.whole_bytes(source)
    if not data.startswith((_ZIP, _EMPTY_ZIP)):
        yield source.name, data
        return
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            members = [member for member in archive.infolist() if not member.is_dir()]
            if len(members) > ARCHIVE_MEMBERS or sum(member.file_size for member in members) > DOCUMENT_BYTES:
                raise InputError(
                    f"{source.name}: an archive may hold {ARCHIVE_MEMBERS:,} files "
                    f"and {DOCUMENT_BYTES:,} bytes",
                    "too_large",
                )
            for member in members:
                if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
                    raise InputError(f"{source.name}: only stored and deflated zip archives are read")
                with archive.open(member) as file:
                    yield f"{source.name}, {member.filename}", file.read(member.file_size)
    except (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError) as error:
        raise InputError(f"{source.name}: is a damaged or encrypted zip archive: {error}") from None


def _alert(alert: Element, warn: Callable[[str], None]) -> Alert:
    references = [child_text(alert, "references"), *_values(alert, "info/parameter", "expiredReferences")]
    return Alert(
        child_text(alert, "identifier"),
        child_text(alert, "sent"),
        child_text(alert, "status"),
        child_text(alert, "msgType"),
        referenced_identifiers(" ".join(references)),
        partial(_extent, alert, warn),
    )


def _extent(alert: Element, warn: Callable[[str], None]) -> Update | None:
    """One zone for all the info blocks, since a later message can refer only to the whole alert."""
    polygons: dict[tuple[str, ...], None] = {}
    circles: dict[str, None] = {}
    spans = set()
    for info in alert.iterfind("info"):
        for area in info.iterfind("area"):
            outlines = _texts(area, "polygon")
            discs = _texts(area, "circle")
            holes = _values(area, "geocode", "EXCLUDE_POLYGON")  # how the German weather service cuts holes
            polygons |= dict.fromkeys((outline, *holes) for outline in outlines)
            circles |= dict.fromkeys(discs)
            if outlines or discs:
                spans.add(_span(info, child_text(alert, "sent")))
    if not spans:
        return None
    if len(spans) > 1:
        name = brief(child_text(alert, "identifier"))
        warn(f"alert {name}: its parts hold at different times; all count from the first to the last")
    end = max(end for _, end in spans)
    span = {"start": min(spans)[0], "end": end if end < math.inf else None}
    if len(circles) == 1 and not polygons:
        lon, lat, radius_m = _circle(*circles)
        return span | {"circle": {"center": {"lat": lat, "lon": lon}, "radius_m": radius_m}}
    shapes = [_polygon(*rings) for rings in polygons] + [[_ring_around(*_circle(text))] for text in circles]
    return span | {"geometry": {"type": "MultiPolygon", "coordinates": shapes}}


def _span(info: Element, sent: str) -> tuple[float, float]:
    start = alert_time("onset", child_text(info, "onset") or child_text(info, "effective") or sent)
    expires = child_text(info, "expires")
    ends = next(iter(_values(info, "parameter", "eventEndingTime")), None)
    if ends or _values(info, "parameter", "VTEC"):  # only the US National Weather Service writes these
        return start, nws_end(start, ends, expires) or math.inf
    return start, alert_time("expires", expires) if expires else math.inf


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
