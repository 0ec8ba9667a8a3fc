"""Remembers which messages made the broker hang up, so that their like does not cost more connections.

The broker gives no reason. A refusal holds for its own topic, and for all topics once a smaller message on
that topic has shown that the size was at fault. Both lapse, since an outage can look like a refusal.
"""

import time
from typing import NamedTuple

_TOPIC_S = 60
_SIZE_S = 3_600


class _Refusal(NamedTuple):
    size: int
    until: float


class Refusals:
    def __init__(self) -> None:
        self._by_topic: dict[str, _Refusal] = {}
        self._of_size = _Refusal(0, 0)
        self._largest_accepted = 0

    def covers(self, topic: str, size: int) -> bool:
        known = self._of_size, self._by_topic.get(topic, self._of_size)
        return any(size >= refusal.size and time.monotonic() < refusal.until for refusal in known)

    def note_refused(self, topic: str, size: int) -> None:
        now = time.monotonic()
        self._by_topic = {name: refusal for name, refusal in self._by_topic.items() if refusal.until > now}
        self._by_topic[topic] = _Refusal(size, now + _TOPIC_S)

    def note_accepted(self, topic: str, size: int) -> None:
        self._largest_accepted = max(self._largest_accepted, size)
        refusal = self._by_topic.pop(topic, None)
        if refusal and refusal.size > self._largest_accepted:
            self._of_size = _Refusal(refusal.size, time.monotonic() + _SIZE_S)
