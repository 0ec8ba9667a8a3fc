"""Applies an update message item by item, so that one bad item loses no other."""

import logging
from collections.abc import Callable, Iterator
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

# Each returns how much it dropped for lying outside the time that is kept.
_APPLIERS: dict[str, Callable[[World, Any, int], int | None]] = {
    "weather": lambda world, forecast, now_ms: world.apply_forecast(forecast, now_ms),
    "zones": lambda world, prepared, now_ms: world.zones.apply(prepared[0], prepared[1], now_ms),
}


def apply_update(
    world: World,
    kind: str,
    payload: object,
    now_ms: int,
    model: type[Any] | None = None,
    tracks: list[dict[str, Any]] | None = None,
) -> UpdateResult:
    """`tracks` gets one for each position that counts."""
    if kind not in ("roads", "zones"):
        return _apply(world, kind, payload, now_ms, model, tracks)
    with collector_paused():
        return _apply(world, kind, payload, now_ms, model, tracks)


def _apply(
    world: World,
    kind: str,
    payload: object,
    now_ms: int,
    model: type[Any] | None,
    tracks: list[dict[str, Any]] | None,
) -> UpdateResult:
    if kind not in UPDATE_MODELS:
        raise InputError(f"unknown kind of update {brief(kind)}{suggestion(kind, UPDATE_MODELS)}")
    model = model or UPDATE_MODELS[kind]
    result = UpdateResult()
    try:
        data = decode(payload)
        items = update_items(data)
    except InputError as error:
        result.rejected.append(rejection(kind, None, None, error.code, str(error)))
        return result

    def refuse(index: int, error: Exception) -> None:
        if not isinstance(error, InputError):
            _log.error("an update of %s failed", kind, exc_info=error)
            error = InputError(f"streamroute failed on this item: {type(error).__name__}", "internal")
        result.rejected.append(
            rejection(kind, index if data is items else None, items[index], error.code, str(error))
        )

    def batches(size: int) -> Iterator[list[tuple[int, Any]]]:
        checked = []
        work = 0
        for index, item in enumerate(items):
            try:
                update: Any = validate(model, item)
                checked.append((index, (update, world.zones.prepare(update)) if kind == "zones" else update))
                work += 1
            except Exception as error:
                refuse(index, error)
            if work >= size or index == len(items) - 1:
                yield checked
                checked = []
                work = 0

    def count_revision() -> None:
        world.revision += 1

    def apply_singly(checked: list[tuple[int, Any]]) -> None:
        apply = _APPLIERS[kind]
        with world.lock:
            for index, update in checked:
                try:
                    result.dropped_values += apply(world, update, now_ms) or 0
                    result.applied += 1
                except Exception as error:
                    refuse(index, error)
            count_revision()

    def apply_positions(checked: list[tuple[int, Any]], model: type[Position]) -> None:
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
    elif kind == "positions":
        assert issubclass(model, Position)
        for checked in _position_batches(items, model, world.network.geographic, refuse):
            apply_positions(checked, model)
    else:
        for checked in batches(_ITEMS_AT_ONCE):
            apply_singly(checked)
    result.rejected.sort(key=lambda notice: notice["index"] or 0)
    return result


def _position_batches(
    items: list[Any], model: type[Position], geographic: bool, refuse: Callable[[int, Exception], None]
) -> Iterator[list[tuple[int, Any]]]:
    """Each is a plain fix or a model, with its index."""
    read_plain = plain_fix_reader(model, geographic)
    checked: list[tuple[int, Any]] = []
    vias = 0  # each is one more route to plan under the lock
    for index, item in enumerate(items):
        try:
            if fix := read_plain(item):
                checked.append((index, fix))
            else:
                position = validate(model, item)
                checked.append((index, position))
                vias += len(position.via or ())
        except Exception as error:
            refuse(index, error)
        if len(checked) + vias >= _ITEMS_AT_ONCE:
            yield checked
            checked = []
            vias = 0
    if checked:
        yield checked
