"""GeoJSON as zones: plain features, and the alerts of the US National Weather Service."""

import re
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

from streamroute.errors import InputError
from streamroute.messages import brief
from streamroute_services.feeds import documents
from streamroute_services.feeds.alerts.zones import (
    Alert,
    AlertZones,
    alert_time,
    checked_zone,
    nws_end,
    referenced_identifiers,
)
from streamroute_services.feeds.payloads import gather
from streamroute_services.feeds.positions import number
from streamroute_services.feeds.request import ReadRequest, Update
from streamroute_services.feeds.source import Source

_LONGITUDE_AND_LATITUDE = re.compile(r"CRS:?84|\b(4326|4269|4258)\b")


def recognises(start: bytes) -> bool:
    keys = documents.first_keys(start)
    is_feature = "geometry" in keys and bool(keys & {"type", "properties"})
    return "set" not in keys and (is_feature or bool(keys & {"features", "coordinates", "geometries"}))


def read(sources: Sequence[Source], request: ReadRequest) -> Iterator[list[Update]]:
    for source in sources:
        yield from gather(_zones(source, request))


def _zones(source: Source, request: ReadRequest) -> Iterator[Update]:
    alerts = AlertZones(source.name, request)
    holds_alerts = False
    seen: set[tuple[str, str]] = set()
    count = 0
    for _, document in documents.json_objects(source, request):
        features = _features(source.name, document)
        holds_alerts |= not features and "api.weather.gov" in str(document.get("@context"))
        for feature in features:
            count += 1
            try:
                properties = _properties(feature)
                if "messagetype" in properties and "sent" in properties:
                    holds_alerts = True
                    alerts.add(f"feature {count}", _alert(feature.get("geometry"), properties))
                    continue
                zone = _plain_zone(feature, properties, f"{documents.stem(source)}-{count}", source, request)
                if (key := (zone["set"], zone["id"])) in seen:
                    raise InputError(f"an earlier feature has the id {brief(zone['id'])} too")
                seen.add(key)
                yield zone
            except InputError as error:
                request.report(f"{source.name}, feature {count}: {error}")
    if holds_alerts:
        yield from alerts.finish()
    elif not count:
        request.warn(f"{source.name}: has no features")


def _features(name: str, document: Any) -> list[Any]:
    if not isinstance(document, dict) or not isinstance(document.get("features", []), list):
        raise InputError(f"{name}: holds {brief(document)}, which is not GeoJSON")
    if (crs := document.get("crs")) and not _LONGITUDE_AND_LATITUDE.search(str(crs)):
        raise InputError(f"{name}: has the crs {str(crs)[:120]}; save it in WGS 84 (EPSG:4326)")
    if "features" in document:
        return document["features"]
    return [document if "geometry" in document else {"geometry": document}]


def _properties(feature: Any) -> dict[str, Any]:
    if not isinstance(feature, dict) or not isinstance(feature.get("properties") or {}, dict):
        raise InputError(f"{brief(feature)} is not a GeoJSON Feature")
    given = (feature.get("properties") or {}).items()
    properties = {name.lower(): value for name, value in given if value not in (None, "")}
    if properties.keys() & {"validtimes", "timeseries"}:
        raise InputError("is a forecast, which holds weather, not zones")
    return properties


def _plain_zone(
    feature: Update, properties: Update, default_id: str, source: Source, request: ReadRequest
) -> Update:
    zone = {name: properties.get(name) for name in ("start", "end", "issued")}
    zone["set"] = request.source_name or properties.get("set", documents.stem(source))
    zone["id"] = properties.get("id", default_id) if feature.get("id") is None else feature["id"]
    geometry = feature.get("geometry")
    if not isinstance(geometry, dict):
        raise InputError("has no geometry")
    if geometry.get("type") != "Point":
        return checked_zone(zone | {"geometry": geometry})
    point = geometry.get("coordinates")
    radius_m = number("radius_m", properties.get("radius_m"))
    if radius_m is None or not isinstance(point, list) or len(point) < 2:
        raise InputError("a Point needs coordinates and the property radius_m to be a zone")
    center = {"lon": point[0], "lat": point[1]}
    return checked_zone(zone | {"circle": {"center": center, "radius_m": radius_m}})


def _alert(geometry: Any, properties: Update) -> Alert:
    try:
        references = [str(reference["identifier"]) for reference in properties.get("references", [])]
        expired = " ".join(properties.get("parameters", {}).get("expiredReferences", []))
    except (TypeError, KeyError, AttributeError):
        raise InputError("its references or parameters are not as the weather service writes them") from None
    return Alert(
        str(properties.get("id", "")),
        properties["sent"],
        str(properties.get("status")),
        str(properties["messagetype"]),
        references + referenced_identifiers(expired),
        partial(_extent, geometry, properties),
    )


def _extent(geometry: Any, properties: Update) -> Update | None:
    if geometry is None:
        return None
    start = alert_time("onset", properties.get("onset") or properties.get("effective") or properties["sent"])
    end = nws_end(start, properties.get("ends"), properties.get("expires"))
    return {"geometry": geometry, "start": start, "end": end}
