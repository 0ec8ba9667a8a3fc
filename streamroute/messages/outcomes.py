"""What comes back: the frame of every reply, and the outcome of an update."""

from dataclasses import dataclass, field
from typing import Any

from streamroute.messages.values import number_as_text

Reply = dict[str, Any]


def id_of(message: object) -> str | None:
    """The `id` of a message that may be wrong in every other way."""
    found = number_as_text(message.get("id")) if isinstance(message, dict) else None
    return found[:1000].encode(errors="replace").decode() if isinstance(found, str) else None


def _error(code: str, message: str) -> dict[str, str]:
    return {"code": code, "message": message.encode(errors="backslashreplace").decode()}


def error_reply(query: object, code: str, message: str) -> Reply:
    return {"id": id_of(query), "status": "error", "error": _error(code, message)}


@dataclass
class UpdateResult:
    """What became of one update message."""

    applied: int = 0
    """Items that were accepted."""
    dropped_values: int = 0
    """Forecast values outside the window, and fixes too old to count."""
    rejected: list[dict[str, Any]] = field(default_factory=list)
    """A notice for each refused item, as published on the `rejected` topic."""


def rejection(topic: str, index: int | None, item: object, code: str, message: str) -> dict[str, Any]:
    """`index` is the item's place in its list, if it came in one."""
    return {"topic": topic, "index": index, "id": id_of(item), "error": _error(code, message)}
