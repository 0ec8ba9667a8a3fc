"""Starts and stops the roles of one process, and reports their health."""

import asyncio
import contextlib
import gc
import time
from collections.abc import AsyncIterator, Awaitable, Callable, Coroutine, Iterator
from concurrent.futures import Executor, ThreadPoolExecutor
from typing import Any, Literal, get_args

from streamroute.bus import STATUS, BusSettings
from streamroute.engine import Engine
from streamroute.errors import BusError, InputError
from streamroute.messages import brief, encode
from streamroute_services.kafka.applier import Applier
from streamroute_services.kafka.freshness import Freshness
from streamroute_services.kafka.log import Log, open_log
from streamroute_services.kafka.queries import Queries
from streamroute_services.kafka.replica import Replica
from streamroute_services.kafka.replies import Replies
from streamroute_services.kafka.share import Share
from streamroute_services.kafka.sweeper import Sweeper
from streamroute_services.kafka.tracker import Tracker
from streamroute_services.kafka.watches import Watches

Role = Literal["all", "tracker", "router"]

_STATUS_EVERY_S = 5.0
_STATUS_S = 5.0
_OBJECTS_PER_COLLECTION = 200_000


@contextlib.asynccontextmanager
async def running_roles(
    engine: Engine, settings: BusSettings, *, role: Role, workers: int = 4
) -> AsyncIterator["Roles"]:
    """Serve `engine` for the length of the block, which starts once it has caught up with the log."""
    if role not in get_args(Role):
        raise InputError(f"the role must be all, tracker or router, not {brief(role)}")
    with (
        _collecting_rarely(),
        ThreadPoolExecutor(1, "updates") as update_thread,
        ThreadPoolExecutor(1, "watches") as watch_thread,
        ThreadPoolExecutor(workers, "queries") as query_threads,
    ):
        async with open_log(settings, engine._world.fleet._ttl_ms / 1000) as log:
            roles = Roles(log, Applier(engine, update_thread), role, watch_thread, query_threads)
            try:
                await roles.start()
                yield roles
            finally:
                await roles.stop()


@contextlib.contextmanager
def _collecting_rarely() -> Iterator[None]:
    """A batch of fixes is thousands of short-lived objects, which the collector would scan over and over."""
    thresholds = gc.get_threshold()
    gc.set_threshold(_OBJECTS_PER_COLLECTION)
    try:
        yield
    finally:
        gc.set_threshold(*thresholds)


class Roles:
    def __init__(
        self, log: Log, applier: Applier, role: Role, watch_thread: Executor, query_threads: Executor
    ) -> None:
        self.on_query: Callable[[str, str, float], None] = lambda kind, status, seconds: None
        """Called with each query's type as its sender wrote it, its reply's status, and the seconds taken."""
        self._log = log
        self._applier = applier
        self._role = role
        self._state = "starting"
        self._started = time.monotonic()
        self._replica = Replica(log, applier)
        self._replies = Replies(log, lambda *outcome: self.on_query(*outcome))
        freshness = Freshness(log, self._replica)
        self._queries = Queries(log, applier.engine, freshness, self._replies, query_threads)
        self._watches = Watches(log, applier.engine, freshness, self._replies, watch_thread)
        self._shares: list[Share] = []
        if role != "router":
            self._shares += Tracker(log, applier, self._replica if role == "all" else None).shares
        if role != "tracker":
            self._shares += [self._queries.share, self._watches.share, self._replica.reporter]
        self._members: list[asyncio.Task[None]] = []
        self._helpers: list[asyncio.Task[None]] = []

    async def start(self) -> None:
        if self._role != "tracker":
            self._spawn(self._replica.follow_forever())
            # Joining a group takes work from the others, so that waits until we can do it.
            await self._unless_failed(self._replica.catch_up())
            self._spawn(self._watches.look_forever())
            self._spawn(Sweeper(self._log).sweep_forever())
        self._members = [asyncio.create_task(share.run()) for share in self._shares]
        for share in self._shares:
            await self._unless_failed(share.until_joined())
        self._state = "online"
        self._spawn(self._report_forever())

    async def serve_forever(self) -> None:
        """Raise if any part fails, so that a broken service does not pass for a live one."""
        await self._unless_failed(asyncio.Event().wait())

    async def stop(self) -> None:
        """The members go first, since the work that they finish needs the rest."""
        self._state = "offline"
        for tasks in self._members, self._helpers:
            for task in tasks:
                task.cancel()
            await asyncio.gather(*tasks, return_exceptions=True)

    def health(self) -> dict[str, Any]:
        return {
            "state": self._state,
            "ready": self._state == "online",
            "role": self._role,
            "uptime_s": round(time.monotonic() - self._started),
            "lag_s": round(max(self._replica.lag_s, *(share.lag_s for share in self._shares)), 3),
            "updates": dict(self._applier.counts),
            "queries": self._replies.counts | {"pending": self._queries.pending},
            "events": dict(self._watches.counts),
            "owned_watches": len(self._watches),
            "unsent": {"replies": self._replies.unsent, "rejections": self._log.unsent_rejections},
        }

    def _spawn(self, loop: Coroutine[Any, Any, None]) -> None:
        self._helpers.append(asyncio.create_task(loop))

    async def _unless_failed(self, step: Awaitable[object]) -> None:
        waiting = asyncio.ensure_future(step)
        try:
            ended, _ = await asyncio.wait(
                [waiting, *self._members, *self._helpers], return_when=asyncio.FIRST_COMPLETED
            )
            for task in ended:
                task.result()
        finally:
            waiting.cancel()

    async def _report_forever(self) -> None:
        """The report doubles as a probe: while the broker takes none, we are not ready."""
        name = self._applier.name
        while True:
            status = self.health() | {"process": name} | await asyncio.to_thread(self._applier.engine.status)
            try:
                async with asyncio.timeout(_STATUS_S):
                    await self._log.writer.write(STATUS, encode(status), key=name)
                state = "online"
            except (BusError, TimeoutError):
                state = "disconnected"
            if self._state != "offline":
                self._state = state
            await asyncio.sleep(_STATUS_EVERY_S)
