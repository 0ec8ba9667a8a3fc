"""Messages on their way to the broker, so that no work waits for an acknowledgement."""

from streamroute.bus import Bus, FailureLog, Message
from streamroute.errors import BusError
from streamroute_services.mqtt.backlog import Backlog

_MAX_MESSAGES = 20_000
_MAX_BYTES = 128 * 2**20


class Outbox:
    def __init__(self, bus: Bus) -> None:
        self.dropped = 0
        self._bus = bus
        self._backlog = Backlog(max_messages=_MAX_MESSAGES, max_bytes=_MAX_BYTES)
        self._sending = 0
        self._failures = FailureLog()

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
                self._failures.warn(f"a message was not sent: {error}")
            finally:
                self._sending -= 1
            message.settle()
