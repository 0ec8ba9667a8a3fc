"""Polls a source until cancelled, and rides out its outages and the service's."""

import asyncio
import random
import time
from collections.abc import Iterator
from contextlib import AsyncExitStack
from datetime import timedelta
from functools import partial
from http import HTTPStatus

from streamroute.errors import StreamrouteError
from streamroute.messages import parse_time
from streamroute_services.feeds.live.console import Console
from streamroute_services.feeds.live.folder import FolderPoller
from streamroute_services.feeds.live.http import FetchError, open_fetcher
from streamroute_services.feeds.live.plan import FeedPlan
from streamroute_services.feeds.live.poller import Poll, Poller
from streamroute_services.feeds.live.publisher import Publisher
from streamroute_services.feeds.live.status import Status, area_of, ask_status, summarise
from streamroute_services.feeds.live.tally import Tally
from streamroute_services.feeds.live.url import UrlPoller
from streamroute_services.feeds.live.weather import WeatherPoller
from streamroute_services.feeds.payloads import Payload

_FIRST_RETRY_S = 30
_THROTTLED_S = 60
_LONGEST_RETRY_S = 900
_JITTER = 0.1
"""Keeps many feeds from asking at the same moment."""
_DEFAULT_HOURS = 72
_HELD_IN_STATUS = {"weather": ["forecasts"], "zones": ["zones"], "roads": ["road_changes", "sent_speeds"]}


async def run_polled(plan: FeedPlan, publisher: Publisher, console: Console) -> None:
    async with AsyncExitStack() as stack:
        poller: Poller
        if plan.origin == "folder":
            poller = FolderPoller(plan, console)
        else:
            fetcher = await stack.enter_async_context(open_fetcher(plan.contact, console.warn))
            poller = (UrlPoller if plan.origin == "url" else WeatherPoller)(plan, fetcher, console)
        if plan.name == "met-norway" and not (plan.contact or plan.base_url):
            console.warn("MET Norway may block a client that gives no contact, such as an email address")
        await _Polling(plan, poller, publisher, console).run()


def retry_delay_s(error: StreamrouteError, failures: int, every_s: float) -> float:
    delay_s = min(min(every_s, _FIRST_RETRY_S) * 2.0 ** min(failures - 1, 20), max(every_s, _LONGEST_RETRY_S))
    if not isinstance(error, FetchError):
        return delay_s
    is_throttled = error.status == HTTPStatus.TOO_MANY_REQUESTS
    return max(delay_s, error.wait_s or is_throttled * _THROTTLED_S)


class _Polling:
    def __init__(self, plan: FeedPlan, poller: Poller, publisher: Publisher, console: Console) -> None:
        self._plan = plan
        self._poller = poller
        self._publisher = publisher
        self._console = console
        self._last_sent: float | None = None
        self._service_held_updates = False

    async def run(self) -> None:
        failures = 0
        while True:
            try:
                await self._poll()
            except StreamrouteError as error:
                if self._plan.once:
                    raise StreamrouteError(f"{self._plan.name}: {error}") from None
                failures += 1
                delay_s = retry_delay_s(error, failures, self._poller.every_s)
                self._console.warn(f"{error}; {self._age()}; trying again in {round(delay_s, 1):,g} s")
            else:
                if self._plan.once:
                    return
                if failures:
                    self._console.say("working again")
                failures = 0
                delay_s = self._poller.every_s
            await asyncio.sleep(delay_s * random.uniform(1, 1 + _JITTER))

    async def _poll(self) -> None:
        status = await ask_status(self._publisher, self._console, required=self._plan.area is None)
        await self._poller.poll(
            Poll(
                area=self._plan.area or area_of(status),
                now_s=parse_time(status["now"]) if status else time.time(),
                forecast_hours=status["forecast_hours"] if status else _DEFAULT_HOURS,
                resend=self._service_held_updates and status is not None and not self._holds_updates(status),
                send=partial(self._send, status),
            )
        )

    async def _send(self, status: Status | None, payloads: Iterator[Payload]) -> None:
        self._publisher.tally = Tally()
        await self._publisher.send_all(payloads, paced=status is not None)
        summarise(self._publisher.tally, status, self._console)
        if self._publisher.tally.messages:
            self._last_sent = time.monotonic()
        if status:
            self._service_held_updates = self._holds_updates(await self._publisher.service_status())

    def _holds_updates(self, status: Status) -> bool:
        return any(map(status.get, _HELD_IN_STATUS.get(self._plan.kind, [])))

    def _age(self) -> str:
        if self._last_sent is None:
            return "nothing has been sent yet"
        age = timedelta(seconds=round(time.monotonic() - self._last_sent))
        return f"the last {'forecast' if self._plan.kind == 'weather' else 'update'} stays, sent {age} ago"
