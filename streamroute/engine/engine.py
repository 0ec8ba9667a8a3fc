"""The one engine behind the library, the command line and the bus."""

import logging
import os
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import orjson

from streamroute.engine.answers import Request, parse_query, with_presets
from streamroute.engine.updates import apply_update
from streamroute.engine.watches import Watches
from streamroute.engine.world import World
from streamroute.errors import InputError
from streamroute.fleet import DOUBTED_AHEAD_MS
from streamroute.index import Network
from streamroute.kernel import working_time
from streamroute.messages import (
    Reply,
    UpdateKind,
    UpdateResult,
    collector_paused,
    decode,
    encode,
    error_reply,
    limits,
    to_ms,
)
from streamroute.speeds import Learner
from streamroute.weather import KEPT_PAST_MS, REMEMBERED_MS

_log = logging.getLogger("streamroute")
_LARGE_QUERY_BYTES = 2**20
_Message = bytes | str | dict[str, Any]


class Retention(NamedTuple):
    """How much an engine keeps, and so how much a store must keep to rebuild it."""

    forecast_window_ms: int
    vehicle_ttl_ms: int
    history_fixes: int
    forecast_past_ms: int = KEPT_PAST_MS
    last_known_ms: int = REMEMBERED_MS
    doubted_ahead_ms: int = DOUBTED_AHEAD_MS
    """A fix dated further ahead than this may come from a wrong clock."""
    obstacle_past_ms: int = KEPT_PAST_MS


class Engine:
    """Holds forecasts and vehicles over a built network, and answers queries. Threads may share it.

    Messages are the same as on the bus, given as JSON or already parsed. `clock` returns the present
    time in epoch seconds: pass your own to work on recorded data. With `learn_speeds`, travel times
    follow what the positions show.
    """

    def __init__(
        self,
        network: str | os.PathLike[str],
        *,
        clock: Callable[[], float] = time.time,
        forecast_hours: float = 72,
        vehicle_ttl_s: float = 3600,
        history_fixes: int = 64,
        timeout_s: float = 5,
        learn_speeds: bool = False,
        forecast_stale_hours: float = 18,
    ) -> None:
        for name, value, most in (
            ("forecast_hours", forecast_hours, limits.FORECAST_HOURS),
            ("forecast_stale_hours", forecast_stale_hours, limits.LATEST_TIME_S // 3600),
            ("vehicle_ttl_s", vehicle_ttl_s, limits.LATEST_TIME_S),
            ("history_fixes", history_fixes, limits.HISTORY_FIXES),
            ("timeout_s", timeout_s, limits.TIMEOUT_S),
        ):
            if not 0 < value <= most:
                raise InputError(f"{name} must be above 0 and at most {most:,}, not {value}")
        self._clock = clock
        self._timeout_s = timeout_s
        window_ms = to_ms(forecast_hours * 3600)
        self._retention = Retention(window_ms, to_ms(vehicle_ttl_s), history_fixes)
        self._world = World(Network(Path(network)), window_ms, to_ms(vehicle_ttl_s), history_fixes, timeout_s)
        self._world.feeds.stale_ms = to_ms(forecast_stale_hours * 3600)
        self._world.feeds.is_live = clock is time.time
        if learn_speeds:
            self._world.learner = self._world.fleet.learner = Learner(self._world.network)
        self._watches = Watches(self._world.network.fingerprint, timeout_s)

    def update(self, kind: UpdateKind, message: _Message | list[Any]) -> UpdateResult:
        """Apply one update or a list of them. Bad items are listed in the result, and the rest apply."""
        return apply_update(self._world, kind, message, self._now_ms())

    def query(self, query: _Message) -> Reply:
        """Answer a query. A bad one gets a reply with the status `error`."""
        return orjson.loads(self._answer(query))

    def events(self) -> list[Reply]:
        """The watches' events since the last call. Call it after updates, and as time passes."""
        return [orjson.loads(encode(event)) for event in self._watches.events(self._request())]

    def status(self) -> Reply:
        """The network's area, the clock, and what the engine holds."""
        reply = self.query({"id": "status", "type": "status"})
        return {field: value for field, value in reply.items() if field not in ("id", "status")}

    def _request(self, timeout_s: float | None = None) -> Request:
        now_ms = self._now_ms()
        if self._world.learner:
            self._world.learner.refresh(now_ms)
        return Request(self._world, self._watches, now_ms, working_time() + (timeout_s or self._timeout_s))

    def _now_ms(self) -> int:
        now_ms = to_ms(self._clock())
        self._world.advance(now_ms)
        return now_ms

    def _answer(self, message: object) -> bytes:
        if isinstance(message, bytes | bytearray | str) and len(message) > _LARGE_QUERY_BYTES:
            # Its lists are gone by the end, so the collector need never scan them.
            with collector_paused():
                return self._reply_to(message)
        return self._reply_to(message)

    def _reply_to(self, message: object) -> bytes:
        data = None
        try:
            data = decode(message)
            query, handler = parse_query(data)
            request = self._request(query.timeout_s)
            query, assumed = with_presets(self._world, query)
            reply = {"id": query.id, **handler(request, query), **assumed}
            return encode(self._world.with_feed_warnings(reply, query, request.now_ms))
        except InputError as error:
            return encode(error_reply(data, error.code, str(error)))
        except Exception as error:
            _log.exception("a query failed")
            cause = f"streamroute failed on this query: {type(error).__name__}"
            return encode(error_reply(data, "internal", cause))
