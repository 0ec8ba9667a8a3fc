"""Waits out the time that a broker takes to repeat what a session's last connection left unacknowledged.

MQTT asks for that at once, but NATS waits for a timer, and sends newer messages meanwhile. So a probe is
left unacknowledged in a session of its own. When it comes again, older messages are due too.
"""

import asyncio
import contextlib
import logging
import secrets
from collections.abc import AsyncIterator, Callable

from paho.mqtt.client import MQTTMessage

from streamroute.bus.interface import is_set_within
from streamroute.bus.mqtt.link import Link
from streamroute.bus.settings import BusSettings
from streamroute.bus.topics import STATUS

_PROMPT_S = 0.5
_LONGEST_S = 120

_log = logging.getLogger("streamroute")


async def wait_for_redelivery(settings: BusSettings, probe_session: str) -> bool:
    """True if the broker was late with it."""
    topic = f"{settings.prefix}/{STATUS.name}/{probe_session}"
    probe = secrets.token_hex(8).encode()

    @contextlib.asynccontextmanager
    async def listening(*, acknowledges: bool) -> AsyncIterator[tuple[Link, asyncio.Event]]:
        arrived = asyncio.Event()

        def deliver(packet: MQTTMessage, acknowledge: Callable[[], None] | None) -> None:
            is_probe = packet.payload == probe
            if is_probe:
                arrived.set()
            if acknowledge and (acknowledges or not is_probe):
                acknowledge()

        link = Link(settings, [topic], deliver, session=probe_session)
        await link.open(settings.versions)
        try:
            yield link, arrived
        finally:
            await link.close()

    async with listening(acknowledges=False) as (link, arrived):
        await link.send(topic, probe, retain=False, correlation=None)
        await is_set_within(arrived, _PROMPT_S)
    async with listening(acknowledges=True) as (link, arrived):
        if not link.has_resumed or await is_set_within(arrived, _PROMPT_S):
            return False
        _log.info("waiting for the broker to repeat what was in flight")
        if not await is_set_within(arrived, _LONGEST_S):
            _log.warning("the broker repeated nothing in %d s, so updates may be missing", _LONGEST_S)
        return True
