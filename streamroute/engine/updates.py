"""Applies an update message item by item, so that one bad item loses no other."""

import logging
from collections.abc import Iterator
from contextlib import nullcontext
from typing import Any

from streamroute.engine.road_updates import PARTLY_APPLIED
from streamroute.engine.world import World
from streamroute.errors import InputError
from streamroute.fleet import plain_fix_reader
from streamroute.messages import (
    UPDATE_MODELS,
    Position,
    UpdateResult,
    brief,
    collector_paused,
    decode,
    rejection,
    suggestion,
    update_items,
    validate,
)

_log = logging.getLogger("streamroute")
_ITEMS_AT_ONCE = 200  # few enough to stay in the cache, and to let queries have the lock in between
_ROADS_AT_ONCE = 1_000  # their roads are looked up together
_Checked = list[tuple[int, Any]]
"""Each with its place in its message: a model, a plain fix, or a zone's model and the zone."""


def apply_update(
    world: World,
    kind: str,
    payload: object,
    now_ms: int,
    model: type[Any] | None = None,
    tracks: list[dict[str, Any]] | None = None,
) -> UpdateResult:
    """`tracks` gets one for each position that counts."""
    if kind not in UPDATE_MODELS:
        raise InputError(f"unknown kind of update {brief(kind)}{suggestion(kind, UPDATE_MODELS)}")
    with collector_paused() if kind in ("roads", "zones") else nullcontext():
        return _apply(world, kind, payload, now_ms, model or UPDATE_MODELS[kind], tracks)


def _apply(
    world: World,
    kind: str,
    payload: object,
    now_ms: int,
    model: type[Any],
    tracks: list[dict[str, Any]] | None,
) -> UpdateResult:
    result = UpdateResult()
    try:
        data = decode(payload)
        items = update_items(data)
    except InputError as error:
        result.rejected.append(rejection(kind, None, None, error.code, str(error)))
        return result
    read_plain = plain_fix_reader(model, world.network.geographic) if issubclass(model, Position) else None

    def refuse(index: int, error: Exception) -> None:
        if not isinstance(error, InputError):
            _log.error("an update of %s failed", kind, exc_info=error)
            error = InputError(f"streamroute failed on this item: {type(error).__name__}", "internal")
        result.rejected.append(
            rejection(kind, index if data is items else None, items[index], error.code, str(error))
        )

    def batches(size: int) -> Iterator[_Checked]:
        checked: _Checked = []
        vias = 0  # each is one more route to plan under the lock
        for index, item in enumerate(items):
            try:
                update: Any = read_plain and read_plain(item)
                if not update:
                    update = validate(model, item)
                    vias += len(update.via or ()) if read_plain else 0
                checked.append((index, (update, world.zones.prepare(update)) if kind == "zones" else update))
            except Exception as error:
                refuse(index, error)
            if len(checked) + vias >= size:
                yield checked
                checked = []
                vias = 0
        if checked:
            yield checked

    def count_revision() -> None:
        world.revision += 1

    def apply_singly(checked: _Checked) -> None:
        with world.lock:
            for index, update in checked:
                try:
                    if kind == "weather":
                        result.dropped_values += world.apply_forecast(update, now_ms)
                    else:
                        world.zones.apply(update[0], update[1], now_ms)
                    result.applied += 1
                except Exception as error:
                    refuse(index, error)
            count_revision()

    def apply_positions(checked: _Checked) -> None:
        fleet = world.fleet
        earlier_notices = len(result.rejected)
        with fleet.tracking(tracks):
            fleet.expire(now_ms)
            for index, fix in checked:
                try:
                    if type(fix) is not dict:
                        result.dropped_values += not fleet.accept(fix, now_ms)
                    elif not fleet.accept_plain(fix, now_ms):
                        result.dropped_values += not fleet.accept(validate(model, fix), now_ms)
                    result.applied += 1
                except Exception as error:
                    refuse(index, error)
            if lost := fleet.flush():
                refused = {notice["index"] for notice in result.rejected[earlier_notices:]}
                last_index = {
                    fix["id"] if type(fix) is dict else fix.id: index
                    for index, fix in checked
                    if index not in refused
                }
                for name in lost:
                    refuse(last_index[name], fleet.off_map_error(name))

    if kind == "roads":
        world.road_updater.apply(batches(_ROADS_AT_ONCE), now_ms, refuse, count_revision)
        result.applied = len(items) - sum(n["error"]["code"] != PARTLY_APPLIED for n in result.rejected)
    else:
        apply = apply_positions if kind == "positions" else apply_singly
        for checked in batches(_ITEMS_AT_ONCE):
            apply(checked)
    result.rejected.sort(key=lambda notice: notice["index"] or 0)
    return result
