"""GeoJSON as zones: plain features, and the alerts of the US National Weather Service."""

import re
from collections.abc import Iterator, Sequence
from typing import Any

from streamroute.errors import InputError
from streamroute.messages import brief
from streamroute_services.feeds import documents
from streamroute_services.feeds.alerts.features import plain_zones, properties_of
from streamroute_services.feeds.alerts.zones import (
    ALL_CLEAR,
    TOO_MILD,
    Alert,
    AlertZones,
    alert_period,
    is_below,
    sound_area,
)
from streamroute_services.feeds.notices import Note, Period, warn_of_more_pages
from streamroute_services.feeds.payloads import gather
from streamroute_services.feeds.request import ReadRequest, Update
from streamroute_services.feeds.source import Source

_LONGITUDE_AND_LATITUDE = re.compile(r"CRS:?84|\b(4326|4269|4258)\b")


def recognises(start: bytes) -> bool:
    keys = documents.first_keys(start)
    is_feature = "geometry" in keys and bool(keys & {"type", "properties"})
    is_work_zones = bool(keys & {"feed_info", "road_event_feed_info"})
    return (
        "set" not in keys
        and not is_work_zones
        and (is_feature or bool(keys & {"features", "coordinates", "geometries"}))
    )


def read(sources: Sequence[Source], request: ReadRequest) -> Iterator[list[Update]]:
    alerts = AlertZones(request)
    holds_alerts = False
    for source in sources:
        plain = []
        count = 0
        for _, document in documents.json_objects(source, request):
            features = _features(source.name, document)
            warn_of_more_pages(source.name, document, request)
            holds_alerts |= not features and "api.weather.gov" in str(document.get("@context"))
            for feature in features:
                count += 1
                try:
                    properties = properties_of(feature)
                    if "messagetype" in properties and "sent" in properties:
                        holds_alerts = True
                        request.memory.listing()[str(properties.get("id"))] = None
                        alerts.add(source.name, f"feature {count}", _alert(feature, properties, request))
                    else:
                        plain.append((count, feature))
                except InputError as error:
                    request.report(f"{source.name}, feature {count}: {error}")
        yield from gather(plain_zones(source, plain, request))
        if not (count or holds_alerts):
            request.warn(f"{source.name}: has no features")
    if holds_alerts:
        zones = alerts.finish()
        listed = request.memory.listing()
        # One that holds until further notice may leave the list with no cancellation.
        for zone in zones:
            withdrawal = {"set": zone["set"], "id": zone["id"], "delete": True}
            listed[zone["id"]] = [] if "end" in zone or "delete" in zone else [withdrawal]
        yield from gather(zones)


def _features(name: str, document: Any) -> list[Any]:
    if not isinstance(document, dict) or not isinstance(document.get("features", []), list):
        raise InputError(f"{name}: holds {brief(document)}, which is not GeoJSON")
    if (crs := document.get("crs")) and not _LONGITUDE_AND_LATITUDE.search(str(crs)):
        raise InputError(f"{name}: has the crs {str(crs)[:120]}; save it in WGS 84 (EPSG:4326)")
    if "features" in document:
        return document["features"]
    return [document if "geometry" in document else {"geometry": document}]


def _alert(feature: Update, properties: Update, request: ReadRequest) -> Alert:
    try:
        parameters = properties.get("parameters", {})
        references = [f"nws,{reference['identifier']}," for reference in properties.get("references", [])]
        references += parameters.get("expiredReferences", [])
        earlier = " ".join(references)
    except (TypeError, KeyError, AttributeError):
        raise InputError("its references or parameters are not as the weather service writes them") from None

    def shape(note: Note) -> Update | None:
        return {"geometry": sound_area(feature["geometry"], note)} if feature.get("geometry") else None

    def period(sent: float, note: Note) -> Period:
        onset = properties.get("onset") or properties.get("effective")
        vtec = str(parameters.get("VTEC"))
        ends = properties.get("ends")
        return alert_period(sent, onset, ends, properties.get("expires"), vtec, note, request.time_style)

    is_mild = is_below(properties.get("severity"), request.min_severity)
    return Alert(
        str(properties.get("id", "")),
        "",
        properties["sent"],
        str(properties.get("status")),
        str(properties["messagetype"]),
        earlier,
        ALL_CLEAR if properties.get("response") == "AllClear" else TOO_MILD if is_mild else None,
        shape,
        period,
    )
