"""Zones and roads updates: the newest for each id."""

from sqlite3 import Connection
from typing import Any

from streamroute.messages import RoadsUpdate, ZoneUpdate, to_ms, validate
from streamroute_services.mqtt.state.items import keep_name, to_json

# One that was withdrawn or has ended is kept this long, so that a late copy cannot bring it back.
_AFTERLIFE_MS = 86_400_000


def add_obstacle(database: Connection, kind: str, item: dict[str, Any], now_ms: int) -> None:
    update: ZoneUpdate | RoadsUpdate
    if kind == "zones":
        update = validate(ZoneUpdate, item)
        name = ascii((update.set, update.id))
        is_withdrawal = update.delete
        keep_name(database, kind, update.set, {"set": update.set, "id": "-", "delete": True})
    else:
        update = validate(RoadsUpdate, item)
        name = ascii(update.id)
        is_withdrawal = update.delete or not (update.closed or update.keywords)
        for keyword in update.keywords:
            keep_name(database, kind, keyword.lower(), {"id": "-", "delete": True, "keywords": [keyword]})

    held = database.execute("SELECT issued_ms FROM obstacles WHERE kind = ? AND name = ?", (kind, name))
    (held_ms,) = held.fetchone() or (0,)
    issued_ms = held_ms if update.issued is None else to_ms(update.issued)
    if issued_ms < held_ms:
        return
    ends_ms = now_ms if is_withdrawal else None if update.end is None else max(now_ms, to_ms(update.end))
    expires_ms = None if ends_ms is None else ends_ms + _AFTERLIFE_MS
    database.execute(
        "INSERT OR REPLACE INTO obstacles VALUES (?, ?, ?, ?, ?, ?)",
        (kind, name, now_ms, issued_ms, expires_ms, to_json(item | {"issued": issued_ms / 1000})),
    )


def prune_obstacles(database: Connection, now_ms: int) -> None:
    database.execute("DELETE FROM obstacles WHERE expires_ms < ?", (now_ms,))
