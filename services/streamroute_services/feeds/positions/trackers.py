"""One message of OwnTracks or Traccar, as a fix."""

from typing import Any

from streamroute.errors import InputError
from streamroute.messages import brief
from streamroute_services.feeds.positions.fixes import KMH, KNOT, checked_fix
from streamroute_services.feeds.request import Update

_GPS_ERA_S = 1024 * 7 * 86_400
"""An old receiver's week number runs over, which dates its fixes this much too early."""


def owntracks_fix(message: Any, vehicle: str | None) -> Update | None:
    """None for the other types of message. `vehicle` counts where the message names no topic."""
    if not isinstance(message, dict) or "_type" not in message:
        raise InputError(f"is no OwnTracks message, which has a _type: {brief(message)}")
    if message["_type"] == "encrypted":
        raise InputError("is encrypted; clear the app's encryption key, and use TLS instead")
    if message["_type"] != "location":
        return None
    if isinstance(message.get("topic"), str):
        vehicle = message["topic"].removeprefix("owntracks/")
    elif message.get("username") and message.get("device"):
        vehicle = f"{message['username']}/{message['device']}"
    if not (vehicle or message.get("tid")):
        raise InputError("has neither a topic nor a tid to name its vehicle")
    if message.get("tst") is None:
        raise InputError("has no tst")
    return checked_fix(
        vehicle or message["tid"],
        _owntracks_time(message),
        message.get("lat"),
        message.get("lon"),
        speed=message.get("vel"),
        speed_unit=KMH,
        heading=message.get("cog"),
        accuracy=message.get("acc"),
    )


def _owntracks_time(message: dict[str, Any]) -> object:
    fixed = message["tst"]
    sent = message.get("created_at")
    if type(fixed) not in (int, float) or not isinstance(sent, int | float) or not 0 < fixed < sent < 1e11:
        return fixed
    # A ping repeats the last fix to say that the phone is still there.
    if message.get("t") == "p":
        return sent
    return min(fixed + _GPS_ERA_S, sent) if abs(sent - fixed - _GPS_ERA_S) < 86_400 else fixed


def traccar_fix(message: Any) -> Update | None:
    """From a forwarded message, or a position of the API. None for an event without a position."""
    if isinstance(message, dict) and "deviceId" in message and "position" not in message:
        message = {"position": message, "device": {"uniqueId": message["deviceId"]}}
    if isinstance(message, dict) and "event" in message and not message.get("position"):
        return None
    if not isinstance(message, dict) or not all(
        isinstance(message.get(part), dict) for part in ("position", "device")
    ):
        raise InputError(f"is no Traccar message, which has a position and a device: {brief(message)}")
    position = message["position"]
    vehicle = message["device"].get("uniqueId")
    if position.get("valid") in (False, "false"):
        raise InputError(f"Traccar marks this fix of {brief(vehicle)} as not valid")
    if vehicle is None or position.get("fixTime") is None:
        raise InputError("needs device.uniqueId and position.fixTime")
    return checked_fix(
        vehicle,
        position["fixTime"],
        position.get("latitude"),
        position.get("longitude"),
        speed=position.get("speed"),
        speed_unit=KNOT,
        heading=position.get("course"),
        accuracy=position.get("accuracy"),
    )
