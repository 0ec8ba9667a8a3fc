"""What the readers of positions share: units, and the check of a fix."""

import math

from streamroute.errors import InputError
from streamroute.messages import Position, brief
from streamroute_services.feeds.payloads import checked
from streamroute_services.feeds.request import Update

KMH = 1 / 3.6
MPH = 0.44704
KNOT = 1852 / 3600
"""In metres a second."""


def checked_fix(
    vehicle: object,
    time: object,
    lat: object,
    lon: object,
    *,
    speed: object = None,
    speed_unit: float = 1,
    heading: object = None,
    accuracy: object = None,
    tags: list[str] | None = None,
) -> Update:
    """Numbers may be text. A speed, heading or accuracy that is negative or impossible is unknown."""
    fix = {"id": vehicle, "time": time, "lat": number("lat", lat), "lon": number("lon", lon)}
    if fix["lat"] is None or fix["lon"] is None:
        raise InputError("has no latitude and longitude")
    if (known := _hint(speed)) is not None:
        fix["speed_mps"] = known * speed_unit
    if (known := _hint(heading)) is not None and known <= 360:
        fix["heading_deg"] = known
    if known := _hint(accuracy):
        fix["accuracy_m"] = known
    if tags:
        fix["tags"] = tags
    return checked(Position, fix)


def _hint(value: object) -> float | None:
    try:
        known = number("", value)
    except InputError:
        return None
    return known if known is not None and 0 <= known < math.inf else None


def number(name: str, value: object) -> float | None:
    if value is None or value == "":
        return None
    try:
        if isinstance(value, int | float | str) and not isinstance(value, bool):
            return float(value)
    except (ValueError, OverflowError):
        pass
    raise InputError(f"{name}: {brief(value)} is not a number")
