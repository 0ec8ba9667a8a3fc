"""Vehicles, as a log of their tracks. It has no index, so storing a batch touches only the file's end."""

from sqlite3 import Connection
from typing import Any

from streamroute.engine import Retention, ServiceEngine
from streamroute.messages import encode, to_ms

# One statement for all rows: `executemany` would wait for the interpreter's lock after each.
_ADD = """
INSERT INTO fixes (received_ms, vehicle, time_ms, is_delete, item)
SELECT ?, json_extract(value, '$[0]'), json_extract(value, '$[1]'), json_extract(value, '$[2]'),
    json_extract(value, '$[3]')
FROM json_each(?)
"""
# Fixes from a clock that ran ahead are ranked apart, so that they cannot push out the true ones.
_PRUNE = """
WITH vehicles AS (
    SELECT vehicle, max(number * is_delete) AS deleted
    FROM fixes GROUP BY vehicle HAVING max(time_ms) >= :now_ms - :vehicle_ttl_ms
), latest AS (
    SELECT max(number) AS number, vehicle, time_ms, time_ms > received_ms + :doubted_ahead_ms AS is_ahead
    FROM fixes JOIN vehicles USING (vehicle) WHERE number > deleted GROUP BY vehicle, time_ms
), ranked AS (
    SELECT number, row_number() OVER (PARTITION BY vehicle, is_ahead ORDER BY time_ms DESC) AS age FROM latest
)
DELETE FROM fixes WHERE number NOT IN (SELECT number FROM ranked WHERE age <= :history_fixes)
"""


def add_fixes(database: Connection, engine: ServiceEngine, tracks: list[dict[str, Any]], now_ms: int) -> None:
    # The fix that showed a via to be passed may be pruned before the trip is over.
    for track in tracks:
        if "via" in track:
            track["vias_passed"] = engine.vias_passed(track["id"])
    # SQLite's JSON functions cut a text at a NUL, so the key is the id with such characters escaped.
    rows = [(ascii(track["id"]), to_ms(track["time"]), track.get("delete", False), track) for track in tracks]
    database.execute(_ADD, (now_ms, encode(rows).decode()))


def prune_fixes(database: Connection, now_ms: int, retention: Retention) -> None:
    """Keep the newest fixes of each vehicle that is neither silent nor withdrawn."""
    database.execute(_PRUNE, {"now_ms": now_ms, **retention._asdict()})
