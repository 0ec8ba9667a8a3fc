"""Zones and roads updates: the newest for each id. A closure is kept with its shape, under `outline`."""

from sqlite3 import Connection
from typing import Any

from streamroute.engine import ServiceEngine, with_outline
from streamroute.messages import RoadsUpdate, Temporary, ZoneUpdate, decode, encode, to_ms, validate
from streamroute_services.mqtt.state.database import keep_name
from streamroute_services.runtime import to_json

# One that was withdrawn or has ended is kept this long, so that a late copy cannot bring it back.
_AFTERLIFE_MS = 86_400_000
# One statement for all rows: `executemany` would wait for the interpreter's lock after each.
_HELD = """
SELECT json_group_object(name, issued_ms) FROM obstacles
WHERE kind = ? AND name IN (SELECT value FROM json_each(?))
"""
_ADD = """
INSERT OR REPLACE INTO obstacles
SELECT ?, json_extract(value, '$[0]'), ?, json_extract(value, '$[1]'), json_extract(value, '$[2]'),
    CAST(json_extract(value, '$[3]') AS BLOB)
FROM json_each(?)
"""
_ITEMS_AT_ONCE = 500


def add_obstacles(
    database: Connection, engine: ServiceEngine, kind: str, items: list[dict[str, Any]], now_ms: int
) -> None:
    for first in range(0, len(items), _ITEMS_AT_ONCE):
        some = items[first : first + _ITEMS_AT_ONCE]
        entries = [_entry(database, kind, item) for item in some]
        if kind == "roads":
            outlines = engine.outliner.outlines(
                [one for _, one, _ in entries if isinstance(one, RoadsUpdate)]
            )
            some = [with_outline(item, outline) for item, outline in zip(some, outlines, strict=True)]
        names = encode([name for name, *_ in entries]).decode()
        held = decode(database.execute(_HELD, (kind, names)).fetchone()[0])
        rows = []
        for item, (name, update, is_withdrawal) in zip(some, entries, strict=True):
            held_ms = held.get(name, 0)
            issued_ms = held_ms if update.issued is None else to_ms(update.issued)
            if issued_ms < held_ms:
                continue
            held[name] = issued_ms
            ends_ms = now_ms if is_withdrawal else None if update.end is None else to_ms(update.end)
            expires_ms = None if ends_ms is None else max(now_ms, ends_ms) + _AFTERLIFE_MS
            rows.append((name, issued_ms, expires_ms, to_json(item | {"issued": issued_ms / 1000}).decode()))
        database.execute(_ADD, (kind, now_ms, encode(rows).decode()))


def _entry(database: Connection, kind: str, item: dict[str, Any]) -> tuple[str, Temporary, bool]:
    """Its key, its update, and whether that withdraws it. The names that it brings in are stored."""
    if kind == "zones":
        zone = validate(ZoneUpdate, item)
        keep_name(database, kind, zone.set, {"set": zone.set, "id": "-", "delete": True})
        return ascii((zone.set, zone.id)), zone, zone.delete
    update = validate(RoadsUpdate, item)
    for keyword in update.keywords:
        keep_name(database, kind, keyword.lower(), {"id": "-", "delete": True, "keywords": [keyword]})
    return ascii(update.id), update, not (update.is_obstacle or update.has_speeds)


def prune_obstacles(database: Connection, now_ms: int) -> None:
    database.execute("DELETE FROM obstacles WHERE expires_ms < ?", (now_ms,))
