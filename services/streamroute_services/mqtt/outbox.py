"""Messages on their way to the broker, so that no work waits for an acknowledgement."""

from collections.abc import Callable
from dataclasses import replace

from streamroute.bus import Bus, FailureLog, Message, TooLarge
from streamroute.errors import BusError
from streamroute.messages import decode, encode, error_reply
from streamroute_services.mqtt.backlog import Backlog

_MAX_MESSAGES = 20_000
_MAX_BYTES = 128 * 2**20

Shrink = Callable[[bytes, str], list[bytes]]
"""From a payload that is too large, and why, to those that stand in for it."""


def error_for_reply(reply: bytes, cause: str) -> list[bytes]:
    return [encode(error_reply(decode(reply), "too_large", f"the reply cannot be sent: {cause}"))]


def halves_of_list(payload: bytes, _: str) -> list[bytes]:
    items = decode(payload)
    middle = len(items) // 2
    return [encode(items[:middle]), encode(items[middle:])] if middle else []


class Outbox:
    def __init__(self, bus: Bus, shrink: Shrink = lambda payload, cause: []) -> None:
        self._shrink = shrink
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
                await self._send(message)
            finally:
                self._sending -= 1
            message.settle()

    async def _send(self, message: Message) -> None:
        try:
            await self._bus.publish(message)
        except BusError as error:
            parts = self._shrink(message.payload, str(error)) if isinstance(error, TooLarge) else []
            smaller = [part for part in parts if len(part) < len(message.payload)]
            if not smaller:
                self.dropped += 1
                self._failures.warn(f"a message was not sent: {error}")
            for part in smaller:
                await self._send(replace(message, payload=part))
