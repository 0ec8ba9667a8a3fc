"""The vehicle positions of a GTFS-Realtime feed."""

import re
from collections import Counter
from collections.abc import Iterator
from typing import Any

from streamroute.errors import InputError
from streamroute.messages import brief
from streamroute_services.feeds.positions.fixes import checked_fix
from streamroute_services.feeds.request import ReadRequest, Update
from streamroute_services.feeds.source import Source, whole_bytes

# Field 1 is the header, and its field 1 the version, such as "2.0".
_HEADER = re.compile(rb"\n[\x80-\xff]?[\x00-\x7f]\n[\x01-\x08]\d")


def recognises(start: bytes) -> bool:
    return _HEADER.match(start) is not None


def _parse(source: Source) -> Any:
    try:
        from google.protobuf.message import DecodeError
        from google.transit.gtfs_realtime_pb2 import FeedMessage
    except ImportError:
        raise InputError(f"{source.name}: GTFS-Realtime needs `pip install 'streamroute[gtfs]'`") from None
    try:
        return FeedMessage.FromString(whole_bytes(source))
    except DecodeError:
        raise InputError(f"{source.name}: is truncated or damaged GTFS-Realtime") from None


def read(source: Source, request: ReadRequest) -> Iterator[Update]:
    feed = _parse(source)
    located = [
        entity for entity in feed.entity if entity.vehicle.HasField("position") and not entity.is_deleted
    ]
    if others := len(feed.entity) - len(located):
        request.warn(f"{source.name}: entities left out for having no vehicle position: {others:,}")
    labels = Counter(entity.vehicle.vehicle.label for entity in located)
    for entity in located:
        vehicle = entity.vehicle
        # A label is what riders see, and may be the line's.
        label = vehicle.vehicle.label if labels[vehicle.vehicle.label] == 1 else ""
        given = {field.name: value for field, value in vehicle.position.ListFields()}
        try:
            yield checked_fix(
                vehicle.vehicle.id or label or entity.id,
                vehicle.timestamp or feed.header.timestamp or None,
                given.get("latitude"),
                given.get("longitude"),
                speed=given.get("speed"),
                heading=given.get("bearing"),
            )
        except InputError as error:
            request.report(f"{source.name}, entity {brief(entity.id)}: {error}")
