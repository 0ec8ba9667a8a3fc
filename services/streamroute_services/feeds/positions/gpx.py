"""The tracks of GPX 1.0 and 1.1, each as a vehicle."""

from collections.abc import Iterator, Sequence
from datetime import UTC, datetime

from streamroute.errors import InputError
from streamroute.messages import brief
from streamroute_services.feeds import documents
from streamroute_services.feeds.documents import child_text
from streamroute_services.feeds.payloads import gather
from streamroute_services.feeds.positions.fixes import checked_fix
from streamroute_services.feeds.request import ReadRequest, Update
from streamroute_services.feeds.source import Source, stem, whole_bytes


def recognises(start: bytes) -> bool:
    return documents.xml_root_name(start) == "gpx"


def read(sources: Sequence[Source], request: ReadRequest) -> Iterator[list[Update]]:
    first_files: dict[str, str] = {}
    for source in sources:
        yield from gather(_fixes(source, request, first_files))


def _fixes(source: Source, request: ReadRequest, first_files: dict[str, str]) -> Iterator[Update]:
    root = documents.xml_tree(source.name, whole_bytes(source), request)
    if root.find("trk/trkseg/trkpt/time") is None:
        raise InputError(f"{source.name}: has no track points with times; a planned route gives no positions")
    tracks = root.findall("trk")
    for number, track in enumerate(tracks, 1):
        unnamed = stem(source) + (f"-{number}" if len(tracks) > 1 else "")
        vehicle = child_text(track, "name") or unnamed
        if (first := first_files.setdefault(vehicle, source.name)) != source.name:
            request.warn(
                f"{source.name}: the track {brief(vehicle)} is in {first} too, so both are one vehicle; "
                "rename one if they are two"
            )
        for count, point in enumerate(track.iterfind("trkseg/trkpt"), 1):
            try:
                if child_text(point, "fix") == "none":
                    raise InputError("the receiver had no fix")
                yield checked_fix(
                    vehicle,
                    _time(child_text(point, "time")),
                    point.get("lat"),
                    point.get("lon"),
                    speed=child_text(point, ".//speed"),
                    heading=child_text(point, ".//course"),
                )
            except InputError as error:
                request.report(f"{source.name}, track {number}, point {count}: {error}")


def _time(text: str) -> float:
    """GPX times are in UTC, whether or not they say so."""
    try:
        moment = datetime.fromisoformat(text)
    except ValueError:
        raise InputError(f"time: {brief(text)} is not an ISO 8601 time") from None
    return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
