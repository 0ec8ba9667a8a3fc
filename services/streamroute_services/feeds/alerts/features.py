"""Plain features as zones, from GeoJSON or a GIS file."""

from collections.abc import Iterator
from typing import Any

from streamroute.errors import InputError
from streamroute.messages import brief
from streamroute_services.feeds.alerts.zones import checked_zone, is_below, sound_area
from streamroute_services.feeds.notices import Note, Notes, fitting_id, period, periods
from streamroute_services.feeds.positions import number
from streamroute_services.feeds.request import ReadRequest, Update
from streamroute_services.feeds.source import Source, stem

_STARTS = ("start", "begin", "onset", "start_time", "start_date", "valid_from", "effective")
_ENDS = ("end", "ends", "until", "end_time", "end_date", "valid_to", "expires")


def properties_of(feature: Any) -> Update:
    if not isinstance(feature, dict) or not isinstance(feature.get("properties") or {}, dict):
        raise InputError(f"{brief(feature)} is not a GeoJSON Feature")
    given = (feature.get("properties") or {}).items()
    properties = {name.lower(): value for name, value in given if value not in (None, "")}
    if properties.keys() & {"validtimes", "timeseries"}:
        raise InputError("is a forecast, which holds weather, not zones")
    return properties


def plain_zones(source: Source, features: list[tuple[int, Update]], request: ReadRequest) -> Iterator[Update]:
    """Each feature comes with its number in the file."""
    notes = Notes(source.name, request)
    noters = [notes.at(f"feature {count}") for count, _ in features]
    bounds = [_bounds(feature) for _, feature in features]
    times = periods([start for start, _ in bounds], [end for _, end in bounds], noters, request.time_style)
    before = len(request.memory.seen) if request.memory.origin else 0  # on earlier pages
    file_stem = stem(source)
    seen = request.memory.seen
    for (count, feature), (start, end), note in zip(features, times, noters, strict=True):
        properties = properties_of(feature)
        name = properties.get("id") if feature.get("id") is None else feature["id"]
        if name is None:
            name = f"{request.memory.origin or file_stem}-{count + before}"
        zone = {"set": request.source_name or properties.get("set", file_stem), "id": fitting_id(str(name))}
        key = str(zone["set"]), zone["id"]
        file = request.memory.origin or source.name
        if request.memory.files.setdefault(key, file) != file:
            note("another file has its id too, so both are kept")
            zone["id"] = fitting_id(f"{source.name}:{zone['id']}")
        if (file, *key) in seen:
            note("an earlier feature has its id too, so both are kept")
            zone["id"] += f"~{count + before}"
        seen.add((file, *key))
        try:
            if cause := _why_no_zone(feature, properties, request):
                note(f"left out {cause}")
                yield checked_zone(zone | {"delete": True})
            else:
                issued, _ = period(properties.get("issued"), None, note, request.time_style)
                zone |= {"start": start, "end": end, "issued": issued}
                yield checked_zone(zone | _shape(feature.get("geometry"), properties, note))
        except InputError as error:
            request.report(f"{source.name}, feature {count}: {error}")
    notes.tell()


def _bounds(feature: Update) -> tuple[Any, Any]:
    when = feature.get("when")
    interval = when.get("interval") if isinstance(when, dict) else None
    if isinstance(interval, list) and len(interval) == 2:
        return interval[0], interval[1]
    properties = properties_of(feature)
    start, end = (next((properties[n] for n in names if n in properties), None) for names in (_STARTS, _ENDS))
    return start, end


def _why_no_zone(feature: Update, properties: Update, request: ReadRequest) -> str | None:
    if "when" in feature and (properties.get("status") == "Test" or properties.get("type") == "Cancel"):
        return "as a test or a cancellation"
    if "allclear" in (str(properties.get(name)).lower() for name in ("response", "responsetype")):
        return "as an all-clear"
    return "for its low severity" if is_below(properties.get("severity"), request.min_severity) else None


def _shape(geometry: Any, properties: Update, note: Note) -> Update:
    if not isinstance(geometry, dict):
        raise InputError("has no geometry")
    if geometry.get("type") != "Point":
        return {"geometry": sound_area(geometry, note)}
    point = geometry.get("coordinates")
    radius_m = number("radius_m", properties.get("radius_m"))
    if radius_m is None or not isinstance(point, list) or len(point) < 2:
        raise InputError("a Point needs coordinates and the property radius_m to be a zone")
    return {"circle": {"center": {"lon": point[0], "lat": point[1]}, "radius_m": radius_m}}
