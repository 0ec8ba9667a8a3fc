"""Puts records into the engine, on one thread, so that a replay gives what the first reading gave."""

import contextlib
import secrets
import time
from typing import Any

from streamroute.engine import ServiceEngine
from streamroute.errors import InputError
from streamroute.messages import UpdateResult, decode, update_items
from streamroute_services.kafka.cluster import Record
from streamroute_services.kafka.digest import Digest
from streamroute_services.kafka.roads import Roads
from streamroute_services.runtime import Pool, UpdateCounts

_ORIGIN = "origin"


class Applier:
    def __init__(self, engine: ServiceEngine, thread: Pool) -> None:
        self.engine = engine
        self.thread = thread
        self.counts = UpdateCounts()
        self.digest = Digest()
        self.roads = Roads(engine, self.digest)
        self.name = secrets.token_hex(8)
        self.signature = (_ORIGIN, self.name.encode())
        """The header on tracks that this engine made, and so holds already."""
        self._started_ms = engine.now_ms()
        # With --now the engine's clock is not the one that stamps records.
        shift_s = engine.now_ms() / 1000 - time.time()
        self._shift_ms = round(1000 * shift_s) if abs(shift_s) > 1 else 0

    def arrival_ms(self, record: Record) -> int:
        """On the engine's clock. A sender's clock that runs ahead gains nothing by it."""
        now_ms = round(1000 * time.time())
        return (record.timestamp if 0 < record.timestamp < now_ms else now_ms) + self._shift_ms

    def apply(self, kind: str, record: Record) -> UpdateResult:
        if not record.value or self.signature in record.headers:
            return UpdateResult()
        if kind == "tracks":
            return self.engine.apply_tracks(record.value)
        now_ms = self.engine.now_ms()
        arrival_ms = self.arrival_ms(record)
        if kind == "weather":
            # The window is today's, but a forecast's rank is that of its arrival.
            # What an earlier version took in comes back whole, though the limit on steps is lower now.
            take = self.engine.replay if arrival_ms < self._started_ms else self.engine.apply
            return take(kind, _issued(record.value, arrival_ms / 1000), now_ms)
        if kind == "roads":
            return self.roads.apply(record.value, arrival_ms)
        result = self.engine.apply(kind, record.value, arrival_ms)
        if result.applied:
            self.digest.add(kind, update_items(decode(record.value)), result)
        return result

    def restore(self, kind: str, items: list[dict[str, Any]], now_ms: int) -> UpdateResult:
        """What does not fit this map stays in the digest, since it may fit the next."""
        if kind == "roads":
            return self.roads.restore(items, now_ms)
        self.digest.add(kind, items, UpdateResult())
        return self.engine.apply(kind, items, now_ms)

    def forget_ended(self) -> None:
        self.digest.forget_before(self.engine.now_ms() - self.engine.retention.obstacle_past_ms)


def _issued(payload: bytes, default_s: float) -> object:
    with contextlib.suppress(InputError):
        if isinstance(data := decode(payload), list | dict):
            for forecast in data if isinstance(data, list) else [data]:
                if isinstance(forecast, dict) and forecast.get("issued") is None:
                    forecast["issued"] = default_s
            return data
    return payload
