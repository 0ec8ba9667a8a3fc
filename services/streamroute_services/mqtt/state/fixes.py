"""Vehicles, as a log of their tracks. It has no index, so storing a batch touches only the file's end."""

from sqlite3 import Connection
from typing import Any

from streamroute.fleet import _DOUBTED_AHEAD_MS, Fleet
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
    FROM fixes GROUP BY vehicle HAVING max(time_ms) >= :silent
), latest AS (
    SELECT max(number) AS number, vehicle, time_ms, time_ms > received_ms + :doubt AS is_ahead
    FROM fixes JOIN vehicles USING (vehicle) WHERE number > deleted GROUP BY vehicle, time_ms
), ranked AS (
    SELECT number, row_number() OVER (PARTITION BY vehicle, is_ahead ORDER BY time_ms DESC) AS age FROM latest
)
DELETE FROM fixes WHERE number NOT IN (SELECT number FROM ranked WHERE age <= :history)
"""


def add_fixes(database: Connection, fleet: Fleet, tracks: list[dict[str, Any]], now_ms: int) -> None:
    # The fix that showed a via to be passed may be pruned before the trip is over.
    with fleet.lock:
        for track in tracks:
            if "via" in track and track["id"] in fleet:
                itinerary = fleet.itineraries.by_vehicle.get(fleet.number(track["id"]))
                track["vias_passed"] = itinerary.passed if itinerary else 0
    # SQLite's JSON functions cut a text at a NUL, so the key is the id with such characters escaped.
    rows = [(ascii(track["id"]), to_ms(track["time"]), track.get("delete", False), track) for track in tracks]
    database.execute(_ADD, (now_ms, encode(rows).decode()))


def prune_fixes(database: Connection, silent_before_ms: int, history: int) -> None:
    """Keep the newest `history` fixes of each vehicle that is neither silent nor withdrawn."""
    database.execute(_PRUNE, {"silent": silent_before_ms, "doubt": _DOUBTED_AHEAD_MS, "history": history})
