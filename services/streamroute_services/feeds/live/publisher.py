"""Publishes a feed's payloads at a pace that the service can follow, and hears what it refuses."""

import asyncio
import secrets
import time
from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager
from typing import Any

from streamroute.bus import REJECTED, Bus, BusSettings, Interests, open_bus
from streamroute.client import Client
from streamroute.errors import BusError, InputError
from streamroute.messages import UpdateKind, decode, encode
from streamroute_services.blocking import to_daemon_thread
from streamroute_services.feeds.closures import event_of
from streamroute_services.feeds.live.console import Console
from streamroute_services.feeds.live.tally import Tally
from streamroute_services.feeds.payloads import Payload, updates_in
from streamroute_services.feeds.segment_speeds import ID_PREFIX

_UNCONFIRMED_BYTES = 8_000_000
"""Far below what the service queues before it sheds updates."""
_LAST_REFUSAL_S = 0.3
_PROMPT_REPLY_S = 1.5
_CATCH_UP_ATTEMPTS = 60
_SEGMENTS_SHOWN = 10


class Publisher:
    def __init__(self, client: Client, kind: UpdateKind, console: Console) -> None:
        self.tally = Tally()
        self._client = client
        self._kind = kind
        self._console = console
        # The service ignores a forecast's `id` but repeats it in a refusal, which tells ours from others'.
        self._mark = f"feed-{secrets.token_hex(4)}:"
        self._refusals = 0

    async def service_status(self) -> dict[str, Any]:
        reply = await self._client.ask({"type": "status"})
        if reply["status"] != "ok":
            raise BusError(f"the service did not give its status: {reply['error']['message']}")
        return reply

    async def send_all(self, payloads: Iterator[Payload], *, paced: bool) -> None:
        """`payloads` may block."""
        await self.send_stream(_from_a_thread(payloads), paced=paced)

    async def send_stream(self, payloads: AsyncIterator[Payload], *, paced: bool) -> None:
        """If `paced`, wait for the service now and then, and for its last refusals."""
        confirmed_bytes = self.tally.size_bytes
        async for payload in payloads:
            await self.send(payload)
            if paced and self.tally.size_bytes - confirmed_bytes > _UNCONFIRMED_BYTES:
                await self._catch_up()
                confirmed_bytes = self.tally.size_bytes
        if paced:
            await self._catch_up()
            heard = None
            while heard != self._refusals:
                heard = self._refusals
                await asyncio.sleep(_LAST_REFUSAL_S)

    async def report_refusals(self, bus: Bus) -> None:
        while True:
            try:
                notice = decode((await bus.receive()).payload)
                topic = notice["topic"]
                item = notice["id"] or ""
                error = notice["error"]
                if topic == self._kind and (self._is_ours(item) or error["code"] == "overloaded"):
                    self._refusals += 1
                    self._tell_refusal(item, error)
            except (InputError, AttributeError, KeyError, TypeError):
                continue  # anyone may publish anything there

    def _is_ours(self, item: str) -> bool:
        return item.startswith(self._mark) or item in self.tally.ids or self._is_segment(item)

    def _is_segment(self, item: str) -> bool:
        return self.tally.segments > 0 and item.startswith(ID_PREFIX)

    def _tell_refusal(self, item: str, error: dict[str, str]) -> None:
        if self._is_segment(item):
            self.tally.refused_segments += 1
            if self.tally.refused_segments > _SEGMENTS_SHOWN:
                return
        if error["code"] == "off_map" and event_of(item) in self.tally.closures:
            self.tally.unmatched_closures.add(event_of(item))
        elif error["code"] == "held_back":  # every real fleet has some
            self._console.warn(f"the service held back a fix of {item}: {error['message']}")
        else:
            name = item.removeprefix(self._mark) or "a message"
            self._console.report(f"the service refused {name}: {error['message']}")

    async def _catch_up(self) -> None:
        """A query waits up to two seconds for earlier updates, so a prompt reply means they are applied."""
        for _ in range(_CATCH_UP_ATTEMPTS):
            asked = time.monotonic()
            await self.service_status()
            if time.monotonic() - asked < _PROMPT_REPLY_S:
                return

    async def send(self, payload: Payload) -> None:
        for update in updates_in(payload):
            if self._kind == "weather":
                update["id"] = f"{self._mark}{update['variable'][:20]}"
            self.tally.add(self._kind, update)
        message = encode(payload)
        await self._client.publish(self._kind, message)
        self.tally.messages += 1
        self.tally.size_bytes += len(message)


@asynccontextmanager
async def open_publisher(
    client: Client, settings: BusSettings, kind: UpdateKind, console: Console
) -> AsyncIterator[Publisher]:
    async with client, open_bus(settings, Interests(topics=(REJECTED,))) as bus:
        publisher = Publisher(client, kind, console)
        listening = asyncio.create_task(publisher.report_refusals(bus))
        try:
            yield publisher
        finally:
            listening.cancel()


async def _from_a_thread(payloads: Iterator[Payload]) -> AsyncIterator[Payload]:
    while (payload := await to_daemon_thread(lambda: next(payloads, None))) is not None:
        yield payload
