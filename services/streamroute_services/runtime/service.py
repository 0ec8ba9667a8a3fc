"""A service's life: its tasks, its health, and its status on the bus."""

import asyncio
import contextlib
import time
from abc import ABC, abstractmethod
from collections.abc import AsyncIterator, Awaitable, Coroutine
from typing import Any, Self

from streamroute.engine import ServiceEngine
from streamroute.messages import UpdateResult
from streamroute_services.runtime.lag import Readiness
from streamroute_services.runtime.queries import Responder
from streamroute_services.runtime.watches import WatchLoop

STATUS_EVERY_S = 5.0
_STATUS_AGAIN_S = 0.5


class UpdateCounts(dict[str, int]):
    def __init__(self) -> None:
        super().__init__(applied=0, rejected=0, shed=0, dropped_values=0)

    def add(self, result: UpdateResult) -> None:
        self["applied"] += result.applied
        self["rejected"] += len(result.rejected)
        self["dropped_values"] += result.dropped_values


class Service(ABC):
    queries: Responder
    _watches: WatchLoop[Any]

    def __init__(self, engine: ServiceEngine) -> None:
        self._engine = engine
        self._started = time.monotonic()
        self._phase = "catching_up"
        self._readiness = Readiness()
        self._tasks: list[asyncio.Task[None]] = []

    @contextlib.asynccontextmanager
    async def running(self) -> AsyncIterator[Self]:
        """The block starts once the service has caught up and answers."""
        self.queries.lag_s = self._watches.lag_s = self._lag_s
        self.queries.warnings = self._watches.warnings = self._warnings
        try:
            await self._start()
            self._phase = "online"
            self._spawn(self._report_forever())
            yield self
        finally:
            await self._stop()

    async def serve_forever(self) -> None:
        """Raise if any part fails, so that a broken service does not pass for a live one."""
        await self._unless_failed(asyncio.Event().wait())

    def health(self) -> dict[str, Any]:
        state = "offline" if self._has_ended() else self._state()
        lag_s = self._lag_s()
        if state in ("online", "overloaded") and self._readiness.is_behind(lag_s):
            state = "behind"
        return {
            "state": state,
            "ready": state in ("online", "overloaded"),
            "uptime_s": round(time.monotonic() - self._started),
            "queries": self.queries.counts | {"pending": self.queries.pending},
            "lag_s": round(lag_s, 3),
            **self._figures(),
        }

    @abstractmethod
    async def _start(self) -> None: ...

    @abstractmethod
    async def _stop(self) -> None: ...

    @abstractmethod
    def _state(self) -> str:
        """The phase, unless the bus is `disconnected` or the service `overloaded`."""

    @abstractmethod
    def _lag_s(self) -> float: ...

    @abstractmethod
    def _figures(self) -> dict[str, Any]:
        """The rest of the health: `updates`, `events`, `unsent`, and what the bus adds."""

    @abstractmethod
    async def _report(self) -> bool:
        """Publish `_status`. False if that was put off."""

    @abstractmethod
    def _warnings(self) -> list[str]:
        """For every reply and event: what the engine is known to lack. It is called on their threads."""

    async def _status(self) -> dict[str, Any]:
        return self.health() | await asyncio.to_thread(self._engine.status)

    async def _report_forever(self) -> None:
        while True:
            has_reported = await self._report()
            await asyncio.sleep(STATUS_EVERY_S if has_reported else _STATUS_AGAIN_S)

    def _spawn(self, *loops: Coroutine[Any, Any, None]) -> list[asyncio.Task[None]]:
        tasks = list(map(asyncio.create_task, loops))
        self._tasks += tasks
        return tasks

    def _has_ended(self) -> bool:
        return any(task.done() for task in self._tasks)

    async def _unless_failed(self, step: Awaitable[object]) -> None:
        waiting = asyncio.ensure_future(step)
        try:
            ended, _ = await asyncio.wait([waiting, *self._tasks], return_when=asyncio.FIRST_COMPLETED)
            for task in ended:
                task.result()
        finally:
            waiting.cancel()


async def cancel_all(tasks: list[asyncio.Task[None]]) -> None:
    for task in tasks:
        task.cancel()
    await asyncio.gather(*tasks, return_exceptions=True)
