"""Messages on their way to the broker, so that no work waits for an acknowledgement."""

import logging

from streamroute.bus import Bus, Message
from streamroute.errors import BusError
from streamroute_services.mqtt.backlog import Backlog

_MAX_MESSAGES = 20_000
_MAX_BYTES = 128 * 2**20

_log = logging.getLogger("streamroute")


class Outbox:
    def __init__(self, bus: Bus) -> None:
        self.dropped = 0
        self._bus = bus
        self._backlog = Backlog(max_messages=_MAX_MESSAGES, max_bytes=_MAX_BYTES)
        self._sending = 0
        self._last_failure = ""

    @property
    def pending(self) -> int:
        return len(self._backlog) + self._sending

    def post(self, message: Message) -> None:
        """The message is settled once it has been sent or dropped."""
        for shed in self._backlog.push(0, message):
            self.dropped += 1
            shed.settle()

    async def send_forever(self) -> None:
        """Run several of these to have several messages in flight."""
        while True:
            _, message = await self._backlog.take()
            self._sending += 1
            try:
                await self._bus.publish(message)
            except BusError as error:
                self.dropped += 1
                if str(error) != self._last_failure:
                    self._last_failure = str(error)
                    _log.warning("a message was not sent: %s", error)
            finally:
                self._sending -= 1
            message.settle()
