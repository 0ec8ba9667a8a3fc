"""Fills an engine from the state. Each update is applied as of the time when it first came."""

import itertools
import logging
from collections.abc import Iterator
from operator import itemgetter
from sqlite3 import Connection
from typing import Any

from streamroute.engine import ServiceEngine
from streamroute.messages import decode

_FIXES_AT_ONCE = 1_000
_OBSTACLES_AT_ONCE = 5_000

_log = logging.getLogger("streamroute")


def replay_obstacles(database: Connection, engine: ServiceEngine) -> Iterator[dict[str, Any]]:
    """Apply forecasts, zones and roads updates, and yield a notice for each obstacle that is refused now."""
    for query in (
        "SELECT kind, 0, item FROM names",
        "SELECT 'weather', received_ms, item FROM forecasts ORDER BY number",
    ):
        for kind, received_ms, item in database.execute(query):
            yield from engine.replay(kind, item, received_ms).rejected
    rows = database.execute("SELECT kind, received_ms, item FROM obstacles ORDER BY rowid")
    lost_speeds = 0
    while some := rows.fetchmany(_OBSTACLES_AT_ONCE):
        for (kind, received_ms), batch in itertools.groupby(some, itemgetter(0, 1)):
            items = [decode(item) for *_, item in batch]
            for notice in engine.replay(kind, items, received_ms).rejected:
                item = items[notice["index"]]
                if kind == "zones" or item.get("closed") or item.get("keywords"):
                    yield notice
                else:
                    lost_speeds += 1
    if lost_speeds:
        _log.warning("%d stored speeds do not fit this network, and were left out", lost_speeds)


def replay_fixes(database: Connection, engine: ServiceEngine) -> None:
    """A match made on another network is made anew."""
    rows = database.execute("SELECT received_ms, item FROM fixes ORDER BY number")
    lost = 0
    passed: dict[str, int] = {}
    while some := rows.fetchmany(_FIXES_AT_ONCE):
        for received_ms, batch in itertools.groupby(some, itemgetter(0)):
            tracks = [decode(item) for _, item in batch]
            lost += len(tracks) - engine.apply_tracks(tracks, received_ms).applied
            passed |= {track["id"]: track.get("vias_passed", 0) for track in tracks}
    engine.restore_vias_passed(passed)
    if lost:
        _log.warning("%d stored positions do not fit this network, and were left out", lost)


def replay_watches(database: Connection, engine: ServiceEngine) -> None:
    for (record,) in database.execute("SELECT record FROM watches"):
        engine.restore_watch(decode(record))
    # From this first call on, the engine notes each watch that changes or ends.
    engine.take_watch_records()
