"""The watch loop: it looks at the watches on a thread of their own, one look at a time."""

import asyncio
import time
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, Generic, TypeVar

from streamroute.bus import is_set_within
from streamroute.engine import ServiceEngine
from streamroute_services.runtime.lag import TOLERATED_S, with_warnings
from streamroute_services.runtime.threads import Pool

_EVENT_FRAME = "id", "watch", "sequence", "at", "cause", "event"

_Changes = TypeVar("_Changes")


class WatchLoop(ABC, Generic[_Changes]):
    """A bus stores each look's events with their watches before it publishes them."""

    idle_s: float
    """The longest wait for `wake`, since time alone changes answers too."""
    least_rest_s: float
    counts: dict[str, int]

    def __init__(self, engine: ServiceEngine, thread: Pool) -> None:
        self.lag_s: Callable[[], float] = lambda: 0.0
        self.warnings: Callable[[], list[str]] = list
        self._engine = engine
        self._thread = thread
        self._turn = asyncio.Lock()
        self._woken = asyncio.Event()
        self._worked_s = 0.0

    def wake(self) -> None:
        """An update has been applied."""
        self._woken.set()

    async def look_forever(self) -> None:
        while True:
            await is_set_within(self._woken, self.idle_s)
            self._woken.clear()
            self._worked_s = 0
            await self._look_if_able()
            # Resting as long as it worked leaves at least half of the time to updates and queries.
            await asyncio.sleep(max(self.least_rest_s, self._worked_s))

    async def look(self, *answers: Callable[[], bytes]) -> list[bytes]:
        """`answers` run just before the look, so that a watch's end is stored with its last event."""

        def work(lag_s: float) -> tuple[list[bytes], _Changes]:
            replies = [answer() for answer in answers]
            events = self._engine.encoded_events()
            warnings = self.warnings() if events else []
            lag_s = lag_s if lag_s > TOLERATED_S else 0
            events = [(name, with_warnings(event, warnings, lag_s)) for name, event in events]
            return replies, self._record(events)

        async with self._turn:
            began = time.monotonic()
            replies, changes = await self._thread.run(work, self.lag_s())
            self._worked_s = time.monotonic() - began
            await self._publish(changes)
        return replies

    def _cut(self, event: dict[str, Any]) -> dict[str, Any]:
        """What goes out, under the same number, for an event that the broker will not take."""
        self.counts["too_large"] += 1
        error = {
            "code": "too_large",
            "message": "the event is too large for the broker; ask the query itself",
        }
        return {field: event[field] for field in _EVENT_FRAME} | {"error": error}

    @abstractmethod
    async def _look_if_able(self) -> None:
        """A look that is left out loses nothing: the next tells what has changed meanwhile."""

    @abstractmethod
    def _record(self, events: list[tuple[str, bytes]]) -> _Changes:
        """Runs on the watches' thread, in one step with the look."""

    @abstractmethod
    async def _publish(self, changes: _Changes) -> None: ...
