"""An MQTT connection that is made anew, with its subscriptions, whenever it is lost."""

import asyncio
import contextlib
import logging
import random

import aiomqtt

from streamroute.bus.interface import TooLarge
from streamroute.bus.mqtt.connection import Connection, ConnectionLost, Deliver, HandshakeFailed
from streamroute.bus.mqtt.refusals import Refusals
from streamroute.bus.settings import BusSettings
from streamroute.errors import BusError

_FIRST_RETRY_S = 0.1
_LONGEST_RETRY_S = 5.0
_PUBLISH_S = 60
_CANCEL_AGAIN_S = 0.5
# A broker may answer a message that it dislikes by hanging up, so resending must end.
_SENDINGS_ALONE = 2

_log = logging.getLogger("streamroute")


class Link:
    def __init__(
        self,
        settings: BusSettings,
        filters: list[str],
        deliver: Deliver,
        will: aiomqtt.Will | None = None,
        session: str | None = None,
    ) -> None:
        self._settings = settings
        self._filters = filters
        self._deliver = deliver
        self._will = will
        self._session = session
        self._renewed = asyncio.Event()
        self._turn = asyncio.Lock()
        self._refusals = Refusals()

    @property
    def is_connected(self) -> bool:
        return not self._connection.lost.is_set()

    @property
    def has_resumed(self) -> bool:
        """Whether the broker still had the session."""
        return self._connection.has_resumed

    async def open(self, versions: tuple[str, ...]) -> str:
        """Return the first of `versions` that the broker accepts. Reconnections keep to it."""
        self._connection = await self._negotiate(versions)
        self._keeper = asyncio.create_task(self._stay_connected())
        return self._connection.version

    async def close(self) -> None:
        # Python 3.11's `wait_for` swallows a cancellation that comes just as a handshake ends.
        while self._keeper.cancel():
            await asyncio.wait([self._keeper], timeout=_CANCEL_AGAIN_S)
        await self._connection.close()

    async def send(self, topic: str, payload: bytes, *, retain: bool, correlation: bytes | None) -> bool:
        """A message that was in flight on a lost connection goes again alone, so that no other is blamed."""
        size = len(topic) + len(payload) + len(correlation or b"")

        def refusal() -> TooLarge:
            return TooLarge(
                f"the broker at {self._settings.address} closed the connection on a message like this one, "
                f"of {len(payload):,} bytes to {topic}; it refuses the size or the topic"
            )

        async def attempt() -> bool:
            if self._refusals.covers(topic, size):
                raise refusal()
            is_heard = await self._connection.send(topic, payload, retain=retain, correlation=correlation)
            self._refusals.note_accepted(topic, size)
            return is_heard

        try:
            async with asyncio.timeout(_PUBLISH_S):
                async with self._turn:
                    await self._until_connected()
                with contextlib.suppress(ConnectionLost):
                    return await attempt()
                async with self._turn:
                    for _ in range(_SENDINGS_ALONE):
                        await self._until_connected()
                        with contextlib.suppress(ConnectionLost):
                            return await attempt()
                    self._refusals.note_refused(topic, size)
                    raise refusal()
        except TimeoutError:
            raise BusError(
                f"the broker at {self._settings.address} took no message for {_PUBLISH_S} s"
            ) from None

    async def _until_connected(self) -> None:
        while self._connection.lost.is_set():
            self._renewed.clear()
            await self._renewed.wait()

    async def _negotiate(self, versions: tuple[str, ...]) -> Connection:
        *preferred, last = versions
        for version in preferred:
            try:
                return await self._connect_as(version)
            except HandshakeFailed as error:
                _log.debug("not using MQTT %s: %s", version, error)
        return await self._connect_as(last)

    async def _connect_as(self, version: str) -> Connection:
        connection = Connection(self._settings, version, self._will, self._deliver, self._session)
        try:
            await connection.open(self._filters)
        except BaseException:
            await connection.close()
            raise
        return connection

    async def _stay_connected(self) -> None:
        while True:
            await self._connection.lost.wait()
            await self._connection.close()
            _log.warning("lost a connection to %s; reconnecting", self._settings.address)
            self._connection = await self._reconnect()
            self._renewed.set()
            _log.info("connected again to %s", self._settings.address)

    async def _reconnect(self) -> Connection:
        pause_s = _FIRST_RETRY_S
        last_cause = ""
        while True:
            # Jitter keeps a broker's clients from all returning at once.
            await asyncio.sleep(pause_s * random.uniform(0.5, 1))
            try:
                return await self._connect_as(self._connection.version)
            except (BusError, OSError) as error:
                if str(error) != last_cause:
                    _log.warning("%s; still trying", last_cause := str(error))
            pause_s = min(2 * pause_s, _LONGEST_RETRY_S)
