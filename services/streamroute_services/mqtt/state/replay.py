"""Fills an engine from the state. Each update is applied as of the time when it first came."""

import contextlib
import itertools
import logging
from operator import itemgetter
from sqlite3 import Connection
from typing import Any

from streamroute.engine import PARTLY_APPLIED, Misfit, ServiceEngine, is_closure, outline_of, with_outline
from streamroute.errors import InputError
from streamroute.messages import RoadsUpdate, decode, validate
from streamroute_services.runtime import to_json

_FIXES_AT_ONCE = 1_000
_OBSTACLES_AT_ONCE = 5_000

_log = logging.getLogger("streamroute")


def replay_obstacles(database: Connection, engine: ServiceEngine, *, is_same_network: bool) -> list[Misfit]:
    """Apply forecasts, zones and roads updates. Return the obstacles that do not fit and have not ended."""
    misfits = []
    for query in (
        "SELECT kind, 0, item FROM names",
        "SELECT 'weather', received_ms, item FROM forecasts ORDER BY number",
    ):
        for kind, received_ms, item in database.execute(query):
            for notice in engine.replay(kind, item, received_ms).rejected:
                misfits.append(Misfit(kind, notice["id"], notice["error"]["message"]))
    rows = database.execute("SELECT kind, received_ms, rowid, item FROM obstacles ORDER BY rowid")
    lost_speeds = 0
    outlined: list[tuple[bytes, int]] = []
    while some := rows.fetchmany(_OBSTACLES_AT_ONCE):
        for (kind, received_ms), batch in itertools.groupby(some, itemgetter(0, 1)):
            stored = {row: decode(item) for *_, row, item in batch}
            if kind == "roads":
                misfits += _carry_over(engine, stored, outlined, is_same_network=is_same_network)
            items = list(stored.values())
            for notice in engine.replay(kind, items, received_ms).rejected:
                item = items[notice["index"]]
                error = notice["error"]
                if error["code"] == PARTLY_APPLIED and (is_same_network or "carried" in item):
                    continue  # its sender was told, or its shape has been judged
                if kind == "zones" or is_closure(item):
                    cause = error["message"].partition("; the rest")[0]
                    misfits.append(Misfit(kind, notice["id"], cause, end=item.get("end")))
                else:
                    lost_speeds += 1
    database.executemany("UPDATE obstacles SET item = ? WHERE rowid = ?", outlined)
    if lost_speeds:
        _log.warning("%d stored speeds do not fit this network, in whole or in part", lost_speeds)
    now_ms = engine.now_ms()
    return [one for one in misfits if not one.has_ended(now_ms)]


def _carry_over(
    engine: ServiceEngine,
    stored: dict[int, dict[str, Any]],
    outlined: list[tuple[bytes, int]],
    *,
    is_same_network: bool,
) -> list[Misfit]:
    """Give `carried` to each closure from another map. Add to `outlined` those that had no shape yet."""
    updates = {}
    for row, item in stored.items():
        item.pop("carried", None)
        if is_closure(item) and not outline_of(item):
            with contextlib.suppress(InputError):  # the replay will name it
                updates[row] = validate(RoadsUpdate, item)
    for row, outline in zip(updates, engine.outliner.outlines(list(updates.values())), strict=True):
        if outline and (is_same_network or not outline["unknown_ways"]):
            outlined.append((to_json(with_outline(stored[row], outline)), row))
    return list(engine.outliner.carry_over(list(stored.values())).values())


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
