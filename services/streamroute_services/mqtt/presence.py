"""Keeps to one service on a prefix, by what the retained status says.

MQTT has no lock. A service stands by while another's status is `online`, and has no last will until it
takes over. If two serve all the same, as after a split of the network, the one that began later gives way.
"""

import asyncio
import contextlib
import logging
import random
import time
from collections.abc import AsyncIterator, Callable

from paho.mqtt.client import MQTTMessage

from streamroute.bus import STATUS, BusSettings
from streamroute.bus.mqtt import Link
from streamroute.errors import BusError, InputError
from streamroute.messages import decode

SILENCE_S = 20.0
GRACE_S = 2.0  # a service that only lost its connection is back by then
_RETAINED_S = 0.1  # a retained message follows right on the answer to its subscription
_POLL_S = 0.05

_log = logging.getLogger("streamroute")


@contextlib.asynccontextmanager
async def open_presence(settings: BusSettings) -> AsyncIterator["Presence"]:
    presence = Presence(settings)
    await presence.link.open(settings.versions)
    try:
        yield presence
    finally:
        await presence.link.close()


class Presence:
    def __init__(self, settings: BusSettings) -> None:
        self._prefix = settings.prefix
        self._topic = f"{settings.prefix}/{STATUS.name}"
        self.link = Link(settings, [self._topic], self._hear)
        self.serving_since: float | None = None
        self.is_displaced = False
        self._vacant_at = 0.0
        self._has_heard_live = False
        self._contradicted = asyncio.Event()

    async def take_over(self, on_standing_by: Callable[[], None]) -> None:
        """Return once no other service has the prefix."""
        await asyncio.sleep(_RETAINED_S)
        if time.monotonic() < self._vacant_at:
            _log.warning("standing by: another service has the prefix %s", self._prefix)
            on_standing_by()
            while time.monotonic() < self._vacant_at:
                await asyncio.sleep(_POLL_S)
                if not self.link.is_connected:
                    self._vacant_at = time.monotonic() + SILENCE_S
            _log.warning("taking over the prefix %s, without what only the other service held", self._prefix)
        self.serving_since = time.time()

    async def until_contradicted(self) -> None:
        """Wait for a status that is not ours. Raise if it is from a service that we must give way to."""
        await self._contradicted.wait()
        self._contradicted.clear()
        if self.is_displaced:
            raise BusError(
                f"another service has had the prefix {self._prefix} for longer; "
                "start this one again to stand by, or give it another --prefix"
            )

    def _hear(self, packet: MQTTMessage, _: object) -> None:
        try:
            status = decode(packet.payload) if packet.topic == self._topic else None
        except InputError:
            return
        if not isinstance(status, dict) or "state" not in status:
            return
        is_live = status["state"] != "offline"
        since = status.get("serving_since")
        if self.serving_since is None:
            self._has_heard_live |= is_live and not packet.retain
            # At random, so that of several that stand by, one is first.
            grace_s = GRACE_S * random.uniform(1, 2) if self._has_heard_live else 0
            self._vacant_at = time.monotonic() + (SILENCE_S + grace_s if is_live else grace_s)
        elif since != self.serving_since:
            # An older version gives no time, and would never give way itself.
            is_senior = not isinstance(since, float) or since < self.serving_since
            self.is_displaced |= is_live and is_senior and not packet.retain
            self._contradicted.set()
