"""Alerts as zones: what CAP and its GeoJSON form at the US National Weather Service share."""

import re
from collections import Counter
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from streamroute.errors import InputError
from streamroute.files import TimeStyle
from streamroute.messages import ZoneUpdate, encode, parts
from streamroute_services.feeds.notices import Note, Notes, Period, fitting_id, period
from streamroute_services.feeds.payloads import PAYLOAD_BYTES, checked
from streamroute_services.feeds.request import ReadRequest, Update

ALERT_SET = "alerts"
ALL_CLEAR = "as all-clears"
TOO_MILD = "for their low severity"

_SEVERITIES = ["minor", "moderate", "severe", "extreme"]
_WORLDWIDE_ID = re.compile(r"urn:oid:|2\.49\.")
_NO_END = "-000000T0000Z"


class Alert(NamedTuple):
    identifier: str
    sender: str
    sent: str
    status: str
    message_type: str
    references: str
    """As CAP writes them: `sender,identifier,sent`, with spaces between."""
    why_no_zone: str | None
    shape: Callable[[Note], Update | None]
    period: Callable[[float, Note], Period]
    """Takes the time at which it was sent."""


class AlertZones:
    """Turns alerts into updates, and counts those that give no zone."""

    def __init__(self, request: ReadRequest) -> None:
        self._request = request
        self._set = request.source_name or ALERT_SET
        self._left_out: Counter[tuple[str, str]] = Counter()
        self._notes: dict[str, Notes] = {}
        self._alerts: list[tuple[str, str, Alert, float | None]] = []

    def add(self, name: str, place: str, alert: Alert) -> None:
        note = self._notes.setdefault(name, Notes(name, self._request)).at(place)
        sent, _ = period(alert.sent, None, note, self._request.time_style)
        self._alerts.append((name, place, alert, sent))

    def finish(self) -> list[Update]:
        given: dict[int, list[Update]] = {}
        # Oldest first, since an update with no shape takes that of the alert before it.
        for index in sorted(range(len(self._alerts)), key=lambda index: self._alerts[index][3] or 0):
            name, place, alert, sent = self._alerts[index]
            try:
                given[index] = list(self._updates(name, alert, sent, self._notes[name].at(place)))
            except InputError as error:
                self._request.report(f"{name}, {place}: {error}")
        for notes in self._notes.values():
            notes.tell()
        # Most alerts have no shape, so this is a usual feed and not a fault in it.
        for (name, cause), count in self._left_out.items():
            self._request.warn(f"{name}: alerts left out {cause}: {count:,}")
        updates = [update for index in sorted(given) for update in given[index]]
        # On a quiet day the set must still exist, or queries that avoid it would fail.
        return updates or [{"set": self._set, "id": "none", "delete": True}]

    def _updates(self, name: str, alert: Alert, sent: float | None, note: Note) -> Iterator[Update]:
        status = alert.status.lower()
        message_type = alert.message_type.lower()
        if status in ("test", "exercise", "system", "draft") or message_type in ("ack", "error"):
            self._left_out[name, "as tests, exercises, drafts or system messages"] += 1
            return
        if status != "actual" or message_type not in ("alert", "update", "cancel"):
            raise InputError("needs the status Actual, and the message type Alert, Update or Cancel")
        common = {"set": self._set, "issued": sent}
        own = _zone_id(alert.sender, alert.identifier)
        is_lifted = message_type == "cancel" or alert.why_no_zone is not None
        replaced = (
            _referenced(alert, note) if message_type != "alert" or alert.why_no_zone == ALL_CLEAR else []
        )
        if message_type == "cancel" and not replaced:
            raise InputError("cancels nothing: it has no references")
        if alert.why_no_zone and message_type != "cancel":
            self._left_out[name, alert.why_no_zone] += 1
        # The new zone goes first, so that the area is never unguarded; if it is faulty, the old one stays.
        if not is_lifted:
            shapes = self._request.memory.shapes
            shape = alert.shape(note)
            if shape is None:
                known = shapes.keys() & {own, *replaced}
                if not known:
                    self._left_out[name, "for having no polygon or circle"] += 1
                    return
                note("an update with no polygon or circle keeps the earlier alert's shape")
                shape = next(shapes[latest] for latest in reversed(shapes) if latest in known)
            start, end = alert.period(sent or 0, note)
            yield checked_zone(common | {"id": own, "start": start, "end": end} | shape)
            shapes[own] = shape
        for earlier in replaced:
            if earlier != own or is_lifted:
                yield checked_zone(common | {"id": earlier, "delete": True})


def is_below(severity: object, least: str | None) -> bool:
    """An unknown severity may be any."""
    return least is not None and str(severity).lower() in _SEVERITIES[: _SEVERITIES.index(least)]


def alert_period(
    sent: float, onset: Any, ends: Any, expires: Any, vtec: str, note: Note, style: TimeStyle
) -> Period:
    """At the US National Weather Service, `expires` is only when the next message is due.

    It stands in for a missing end, unless the hazard holds until further notice or has yet to begin.
    """
    start = period(onset, None, note, style)[0] or sent or None
    end = None if _NO_END in vtec and not ends else period(None, ends or expires, note, style)[1]
    if start is None or end is None or start < end:
        return start, end
    return (None, end) if end <= sent else (start, None)


def _zone_id(sender: str, identifier: str) -> str:
    """An identifier is unique only for its sender, unless it is a registered object identifier."""
    return fitting_id(
        f"{sender},{identifier}" if sender and not _WORLDWIDE_ID.match(identifier) else identifier
    )


def _referenced(alert: Alert, note: Note) -> list[str]:
    triples = [reference.split(",") for reference in alert.references.split()]
    if any(len(triple) != 3 for triple in triples):
        note("a reference is not written as sender,identifier,sent, so it withdraws nothing")
    found = (_zone_id(alert.sender and triple[0], triple[1]) for triple in triples if len(triple) == 3)
    return list(dict.fromkeys(found))


def sound_area(geometry: Any, note: Note) -> Any:
    """Less the points, lines and slivers beside its polygons. With no sound polygon, it is left as it is."""
    given = list(_polygons(geometry))
    kept = [[ring for ring in rings if _has_area(ring)] for rings in given if rings and _has_area(rings[0])]
    if not kept or kept == given:
        return geometry
    note("a point, line or sliver was left out, and the rest is kept")
    return {"type": "MultiPolygon", "coordinates": kept}


def _polygons(geometry: Any, depth: int = 0) -> Iterator[list[Any]]:
    """The rings of each part; none for a part that is no polygon."""
    geometry = geometry if isinstance(geometry, dict) else {}
    kind = geometry.get("type")
    inner = geometry.get("geometries" if kind == "GeometryCollection" else "coordinates")
    if (
        not isinstance(inner, list)
        or kind not in ("Polygon", "MultiPolygon", "GeometryCollection")
        or depth > 5
    ):
        yield []
    elif kind == "GeometryCollection":
        for member in inner:
            yield from _polygons(member, depth + 1)
    else:
        yield from (
            rings if isinstance(rings, list) else [] for rings in ([inner] if kind == "Polygon" else inner)
        )


def _has_area(ring: Any) -> bool:
    """Or else a fault, which is for the zone's own check to name."""
    if isinstance(ring, list) and len(ring) < 3:
        return False
    try:
        _, (points,) = next(parts({"type": "Polygon", "coordinates": [ring]}))
    except ValueError:
        return True
    return bool(np.linalg.matrix_rank(points - points[0], tol=1e-11) == 2)


def checked_zone(zone: Update) -> Update:
    zone = checked(ZoneUpdate, zone)
    if len(encode(zone)) + len("[]") > PAYLOAD_BYTES:
        raise InputError(f"its shape is over the limit of {PAYLOAD_BYTES:,} bytes; simplify it", "too_large")
    return zone
