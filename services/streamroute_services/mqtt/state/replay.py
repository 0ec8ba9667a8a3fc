"""Fills an engine from the state. Each update is applied as of the time when it first came."""

import contextlib
import itertools
import logging
from operator import itemgetter
from sqlite3 import Connection
from typing import Any, NamedTuple

from streamroute.engine import PARTLY_APPLIED, ServiceEngine
from streamroute.errors import InputError
from streamroute.messages import RoadsUpdate, brief, decode, parse_time, to_ms, validate
from streamroute_services.mqtt.state.items import to_json
from streamroute_services.mqtt.state.obstacles import with_outline

_FIXES_AT_ONCE = 1_000
_OBSTACLES_AT_ONCE = 5_000

_log = logging.getLogger("streamroute")


class Misfit(NamedTuple):
    kind: str
    id: str | None
    cause: str
    is_lost: bool = True
    """Whether to go on would be to route through some of it."""
    end: object = None

    def __str__(self) -> str:
        name = f" {brief(self.id)}" if self.id else ""
        return f"its {self.kind} update{name} does not fit: {self.cause}"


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
                if kind == "zones" or item.get("closed") or item.get("keywords"):
                    cause = error["message"].partition("; the rest")[0]
                    misfits.append(Misfit(kind, notice["id"], cause, end=item.get("end")))
                else:
                    lost_speeds += 1
    database.executemany("UPDATE obstacles SET item = ? WHERE rowid = ?", outlined)
    if lost_speeds:
        _log.warning("%d stored speeds do not fit this network, in whole or in part", lost_speeds)
    now_ms = engine.now_ms()
    return [one for one in misfits if one.end is None or to_ms(parse_time(one.end)) > now_ms]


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
        if (item.get("closed") or item.get("keywords")) and _network_of(item) != engine.fingerprint:
            with contextlib.suppress(InputError):  # the replay will name it
                updates[row] = validate(RoadsUpdate, item)
    misfits = []
    for row, outline in zip(updates, engine.outliner.outlines(list(updates.values())), strict=True):
        item = stored[row]
        if outline and _network_of(item):
            item["carried"], cause, is_lost = engine.outliner.carry(item["outline"], outline)
            if cause:
                misfits.append(Misfit("roads", updates[row].id, cause, is_lost, item.get("end")))
        elif outline and (is_same_network or not outline["unknown_ways"]):
            outlined.append((to_json(with_outline(item, outline)), row))
    return misfits


def _network_of(item: dict[str, Any]) -> object:
    """The one on which its shape was taken, if it has a shape."""
    outline = item.get("outline")
    return outline.get("network") if isinstance(outline, dict) and "unknown_ways" in outline else None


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
