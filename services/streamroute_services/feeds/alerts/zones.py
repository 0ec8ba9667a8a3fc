"""Alerts as zones: what CAP and its GeoJSON form at the US National Weather Service share."""

from collections import Counter
from collections.abc import Callable
from typing import Any, NamedTuple

from streamroute.errors import InputError
from streamroute.messages import ZoneUpdate, encode, parse_time, validate
from streamroute_services.feeds.payloads import PAYLOAD_BYTES
from streamroute_services.feeds.request import ReadRequest, Update

ALERT_SET = "alerts"


class Alert(NamedTuple):
    identifier: str
    sent: str
    status: str
    message_type: str
    references: list[str]
    extent: Callable[[], Update | None]
    """The zone's shape, `start` and `end`; None if it has no shape. Not asked of a cancellation."""


class AlertZones:
    """Turns one file's alerts into updates, and counts those that give no zone."""

    def __init__(self, name: str, request: ReadRequest) -> None:
        self._name = name
        self._request = request
        self._set = request.source_name or ALERT_SET
        self._left_out: Counter[str] = Counter()
        self._updates: list[Update] = []

    def add(self, place: str, alert: Alert) -> None:
        try:
            self._add(alert)
        except InputError as error:
            self._request.report(f"{self._name}, {place}: {error}")

    def finish(self) -> list[Update]:
        # Most alerts have no shape, so this is a usual feed and not a fault in it.
        for cause, count in self._left_out.items():
            self._request.warn(f"{self._name}: alerts left out {cause}: {count:,}")
        # On a quiet day the set must still exist, or queries that avoid it would fail.
        return self._updates or [{"set": self._set, "id": "none", "delete": True}]

    def _add(self, alert: Alert) -> None:
        status = alert.status.lower()
        message_type = alert.message_type.lower()
        if status in ("test", "exercise", "system", "draft") or message_type in ("ack", "error"):
            self._left_out["as tests, exercises, drafts or system messages"] += 1
            return
        if status != "actual" or message_type not in ("alert", "update", "cancel"):
            raise InputError("needs the status Actual, and the message type Alert, Update or Cancel")
        common = {"set": self._set, "issued": alert_time("sent", alert.sent)}
        replaced = alert.references if message_type != "alert" else []
        if message_type == "cancel" and not replaced:
            raise InputError("cancels nothing: it has no references")
        # The new zone goes first, so that the area is never unguarded; if it is faulty, the old one stays.
        if message_type != "cancel":
            if extent := alert.extent():
                self._updates.append(checked_zone(common | {"id": alert.identifier} | extent))
            else:
                self._left_out["for having no polygon or circle"] += 1
        for earlier in dict.fromkeys(replaced):
            if earlier != alert.identifier or message_type == "cancel":
                self._updates.append(checked_zone(common | {"id": earlier, "delete": True}))


def alert_time(name: str, text: Any) -> float:
    try:
        return parse_time(text)
    except ValueError as error:
        raise InputError(f"{name}: {error}") from None


def nws_end(start: float, ends: object, expires: object) -> float | None:
    """At the US National Weather Service, `expires` is only when the next message is due.

    It stands in for a missing end, unless it precedes the hazard, which then holds until further notice.
    """
    if ends:
        return alert_time("ends", ends)
    return due if expires and (due := alert_time("expires", expires)) > start else None


def referenced_identifiers(references: str) -> list[str]:
    """CAP writes them as `sender,identifier,sent`, with spaces between."""
    triples = [reference.split(",") for reference in references.split()]
    if any(len(triple) != 3 for triple in triples):
        raise InputError("references must be written as sender,identifier,sent")
    return [identifier for _, identifier, _ in triples]


def checked_zone(zone: Update) -> Update:
    zone = validate(ZoneUpdate, zone).model_dump(exclude_unset=True, exclude_none=True)
    if len(encode(zone)) + len("[]") > PAYLOAD_BYTES:
        raise InputError(f"its shape is over the limit of {PAYLOAD_BYTES:,} bytes; simplify it", "too_large")
    return zone
