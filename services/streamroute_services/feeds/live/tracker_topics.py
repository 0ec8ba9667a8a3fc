"""Passes on the fixes that OwnTracks and Traccar publish on their own MQTT topics."""

import asyncio
from collections import deque
from collections.abc import Awaitable, Callable
from typing import TYPE_CHECKING, Literal

from streamroute.bus import BusSettings
from streamroute.errors import InputError
from streamroute.messages import brief, decode
from streamroute_services.feeds.payloads import gather
from streamroute_services.feeds.positions import owntracks_fix, traccar_fix
from streamroute_services.feeds.request import Update

if TYPE_CHECKING:
    from paho.mqtt.client import MQTTMessage

TrackerApp = Literal["owntracks", "traccar"]

DEFAULT_TOPICS = {"owntracks": "owntracks/+/+", "traccar": "positions"}
WAITING_FIXES = 100_000
TRACKER_MESSAGE_BYTES = 2**20
_TOPIC_LENGTH = 1_024


async def bridge(
    name: TrackerApp,
    source: BusSettings,
    topic: str | None,
    publish: Callable[[list[Update]], Awaitable[None]],
    report: Callable[[str], None],
) -> None:
    """Run until cancelled. A failure of the first connection is a BusError; later ones are retried."""
    from streamroute.bus.mqtt import Link

    if source.is_kafka:
        raise InputError(f"{name} is read from an MQTT broker, and {source.address} is Kafka")
    topic = topic or DEFAULT_TOPICS[name]
    _check_filter(topic)
    inbox = Inbox(name, report)
    link = Link(source, [topic], inbox.deliver)
    await link.open(source.versions)
    try:
        await inbox.pass_on(publish)
    finally:
        await link.close()


class Inbox:
    """When it is full the oldest fixes go, since the newest say where the vehicles are."""

    def __init__(self, tracker: TrackerApp, report: Callable[[str], None]) -> None:
        self._tracker = tracker
        self._report = report
        self._fixes: deque[Update] = deque(maxlen=WAITING_FIXES)
        self._arrivals = 0
        self._filled = asyncio.Event()

    def deliver(self, message: "MQTTMessage", _acknowledge: object) -> None:
        try:
            fix = self._fix(message.topic, message.payload)
        except InputError as error:
            self._report(f"topic {brief(message.topic)}: {error}")
            return
        self.add(fix)

    def add(self, fix: Update | None) -> None:
        if fix:
            self._fixes.append(fix)
            self._arrivals += 1
            self._filled.set()

    async def pass_on(self, publish: Callable[[list[Update]], Awaitable[None]]) -> None:
        while True:
            for batch in gather(await self._take()):
                await publish(batch)

    async def _take(self) -> list[Update]:
        await self._filled.wait()
        self._filled.clear()
        fixes = list(self._fixes)
        if dropped := self._arrivals - len(fixes):
            self._report(f"{dropped:,} fixes were dropped: they came faster than they could be passed on")
        self._fixes.clear()
        self._arrivals = 0
        return fixes

    def _fix(self, topic: str, payload: bytes | bytearray) -> Update | None:
        if len(payload) > TRACKER_MESSAGE_BYTES:
            raise InputError(f"the message is over the limit of {TRACKER_MESSAGE_BYTES:,} bytes", "too_large")
        if not payload:  # clears a retained message
            return None
        message = decode(payload)
        if self._tracker == "traccar":
            return traccar_fix(message)
        # The broker vouches for the topic, but not for a name inside the message.
        return owntracks_fix(message | {"topic": topic} if isinstance(message, dict) else message, None)


def _check_filter(topic: str) -> None:
    *levels, last = topic.split("/")
    named = [level for level in (levels if last == "#" else [*levels, last]) if level != "+"]
    if len(topic) > _TOPIC_LENGTH or not topic.isprintable() or {"+", "#"} & set("".join(named)):
        raise InputError(
            f"the topic {brief(topic)} must be at most {_TOPIC_LENGTH:,} printable characters, "
            "with + only as a whole level and # only as the last"
        )
