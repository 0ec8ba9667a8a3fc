"""Applies a batch of updates of one kind, and stores what counted in one transaction."""

from typing import Any, NamedTuple

from streamroute.engine import ServiceEngine
from streamroute.errors import InputError
from streamroute.messages import UpdateResult, decode, encode, limits
from streamroute_services.mqtt.state import Store
from streamroute_services.runtime import refused_places

_FIXES_AT_ONCE = 500  # queries on the fleet wait for this many


class Outcome(NamedTuple):
    results: list[UpdateResult]
    tracks: list[bytes]
    """Each is a JSON list."""


def apply_batch(engine: ServiceEngine, kind: str, payloads: list[bytes], store: Store | None) -> Outcome:
    now_ms = engine.now_ms()
    outcome = Outcome([], [])
    items: list[Any] = []
    indexes: list[int | None] = []
    for payload in payloads:
        data = _decoded(payload)
        if isinstance(data, dict):
            items.append(data)
            indexes.append(None)
        elif isinstance(data, list) and len(data) <= limits.LIST_ITEMS:
            items += data
            indexes += range(len(data))
        else:
            outcome.results.append(engine.apply(kind, payload, now_ms))

    counted: list[dict[str, Any]] = []
    step = _FIXES_AT_ONCE if kind == "positions" else limits.LIST_ITEMS
    for first in range(0, len(items), step):
        some = items[first : first + step]
        if kind == "positions":
            result, kept = engine.track(some)
            if kept:
                outcome.tracks.append(encode(kept))
        else:
            result = engine.apply(kind, some, now_ms)
            refused = refused_places(result)
            kept = [item for index, item in enumerate(some) if index not in refused]
        for notice in result.rejected:
            notice["index"] = indexes[first + notice["index"]]
        outcome.results.append(result)
        counted += kept
    if store and counted:
        store.add_updates(kind, counted, now_ms)
    return outcome


def _decoded(payload: bytes) -> object:
    """None if it is no JSON; the engine says what is wrong with it."""
    try:
        return decode(payload)
    except InputError:
        return None
