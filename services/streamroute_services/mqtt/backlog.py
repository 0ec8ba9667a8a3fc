"""A queue of messages that is bounded in both count and bytes."""

import asyncio
from collections import deque

from streamroute.bus import Message


class Backlog:
    """Each message has a number, which places it among the messages of other backlogs."""

    def __init__(self, *, max_messages: int, max_bytes: int) -> None:
        self._max_messages = max_messages
        self._max_bytes = max_bytes
        self._entries: deque[tuple[int, Message]] = deque()
        self._filled = asyncio.Event()
        self.bytes = 0

    def __len__(self) -> int:
        return len(self._entries)

    @property
    def first_number(self) -> int:
        return self._entries[0][0]

    @property
    def first(self) -> Message:
        return self._entries[0][1]

    @property
    def is_full(self) -> bool:
        return len(self) >= self._max_messages or self.bytes >= self._max_bytes

    def append(self, number: int, message: Message) -> None:
        """Add `message` whatever the bounds, for a caller that has bounds of its own."""
        self._entries.append((number, message))
        self.bytes += _size(message)
        self._filled.set()

    def push(self, number: int, message: Message) -> list[Message]:
        """Add `message`, and return the oldest ones, which had to make room for it."""
        self.append(number, message)
        shed = []
        while len(self) > 1 and (len(self) > self._max_messages or self.bytes > self._max_bytes):
            shed.append(self.pop()[1])
        return shed

    def pop(self) -> tuple[int, Message]:
        number, message = self._entries.popleft()
        self.bytes -= _size(message)
        return number, message

    async def take(self) -> tuple[int, Message]:
        """Pop the oldest message, as soon as there is one."""
        while not self:
            self._filled.clear()
            await self._filled.wait()
        return self.pop()


def _size(message: Message) -> int:
    extras = message.topic.subtopic, message.correlation, message.refused_response_topic
    return len(message.payload) + sum(len(extra) for extra in extras if extra)
