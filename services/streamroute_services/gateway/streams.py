"""Hands the bus's events to listeners. Each has a bounded queue, so a slow one harms only itself."""

import asyncio
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

from streamroute.bus import Bus
from streamroute.errors import InputError
from streamroute.messages import decode, encode

_RECENT_BYTES = 16 * 2**20
LISTENER_BYTES = 4 * 2**20


@dataclass(slots=True)
class StreamEvent:
    watch: str
    sequence: int
    frame: bytes
    is_end: bool = False
    is_of_earlier_watch: bool = False
    """Only a listener that resumes gets it: a new one would take that `ended` for its own watch's."""


@dataclass(eq=False)
class Listener:
    watch: str | None
    frames: deque[bytes] = field(default_factory=deque)
    filled: asyncio.Event = field(default_factory=asyncio.Event)
    size: int = 0
    has_fallen_behind: bool = False

    def offer(self, event: StreamEvent) -> None:
        if self.watch in (None, event.watch):
            self.has_fallen_behind |= self.size > LISTENER_BYTES
            if not self.has_fallen_behind:
                self.frames.append(event.frame)
                self.size += len(event.frame)
            self.filled.set()

    def take(self) -> bytes:
        frames = self.frames
        self.frames = deque()
        self.size = 0
        self.filled.clear()
        return b"".join(frames)


class Streams:
    def __init__(self) -> None:
        self.listeners: set[Listener] = set()
        self._recent: deque[StreamEvent] = deque()
        self._recent_bytes = 0

    async def read_forever(self, bus: Bus) -> None:
        while True:
            try:
                event = decode((await bus.receive()).payload)
                # Written anew, so that no line break in a message can end its frame.
                frame = b"id: %d\ndata: %s\n\n" % (event["sequence"], encode(event))
                is_end = event.get("event") == "ended"
                self._publish(StreamEvent(event["watch"], event["sequence"], frame, is_end))
            except (InputError, KeyError, TypeError, ValueError, OverflowError):
                continue

    def begin(self, watch: str, sequence: int) -> None:
        """A watch was answered with this number. At 0 it numbers its events anew."""
        if not sequence:
            self._recent = deque(event for event in self._recent if event.watch != watch)
            self._recent_bytes = sum(len(event.frame) for event in self._recent)
            return
        own = [event for event in self._recent if event.watch == watch and event.sequence <= sequence]
        end = max((event.sequence for event in own if event.is_end), default=0)
        for event in own:
            event.is_of_earlier_watch = event.sequence <= end

    @contextmanager
    def listening(self, watch: str | None, after: int) -> Iterator[Listener]:
        """One watch's listener first gets its recent events, so none is lost between asking and listening."""
        listener = Listener(watch)
        for event in self._recent if watch else ():
            if event.sequence > after and (after or not event.is_of_earlier_watch):
                listener.offer(event)
        self.listeners.add(listener)
        try:
            yield listener
        finally:
            self.listeners.remove(listener)

    def _publish(self, event: StreamEvent) -> None:
        self._recent.append(event)
        self._recent_bytes += len(event.frame)
        while self._recent_bytes > _RECENT_BYTES:
            self._recent_bytes -= len(self._recent.popleft().frame)
        for listener in self.listeners:
            listener.offer(event)
