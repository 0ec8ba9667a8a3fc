"""The records that were passed over unread. Any of them may have been a closure."""

import logging
from collections import Counter, OrderedDict, deque
from typing import Any

from streamroute.bus.kafka import Unreadable
from streamroute.messages import format_time, parse_time, to_ms

_WARNS_MS = 86_400_000
_HAZARDS = {"roads": "a closure", "zones": "a zone", "weather": "a forecast"}
_LISTED = 20
_REMEMBERED = 10_000
_log = logging.getLogger("streamroute")


class Losses:
    def __init__(self) -> None:
        self.counts = Counter[str]()
        """Of records, by topic."""
        self._latest: dict[str, deque[dict[str, Any]]] = {}
        self._warns_until_ms: dict[str, int] = {}
        self._noted: OrderedDict[tuple[str, int, int], None] = OrderedDict()

    def note(self, name: str, lost: Unreadable, now_ms: int) -> bool:
        """Whether it is news, since several consumers may read one topic."""
        if (name, lost.partition, lost.offset) in self._noted:
            return False
        _log.error("%s", lost)
        entry = {
            "topic": name,
            "partition": lost.partition,
            "first_offset": lost.first,
            "last_offset": lost.offset,
            "found": format_time(now_ms),
            "sent": format_time(lost.timestamp) if 0 < lost.timestamp <= now_ms else None,
            "cause": lost.cause,
        }
        self.counts[name] += lost.offset - lost.first + 1
        self._list(entry)
        return True

    def warnings(self, now_ms: int) -> list[str]:
        """Any thread may ask."""
        return [
            f"a record on {name} could not be read, so this may miss {_HAZARDS[name]}; "
            f"this warning lasts until {format_time(until_ms)}"
            for name, until_ms in sorted(self._warns_until_ms.copy().items())
            if now_ms < until_ms
        ]

    def latest(self) -> list[dict[str, Any]]:
        return [entry for entries in self._latest.values() for entry in entries]

    def stored(self, names: tuple[str, ...]) -> dict[str, Any]:
        return {
            "counts": {name: count for name, count in self.counts.items() if name in names},
            "latest": [entry for entry in self.latest() if entry["topic"] in names],
        }

    def restore(self, stored: dict[str, Any]) -> None:
        self.counts.update(stored["counts"])
        for entry in stored["latest"]:
            self._list(entry)

    def _list(self, entry: dict[str, Any]) -> None:
        if (name := entry["topic"]) in _HAZARDS:
            until_ms = to_ms(parse_time(entry.get("sent") or entry["found"])) + _WARNS_MS
            self._warns_until_ms[name] = max(until_ms, self._warns_until_ms.get(name, 0))
        # Each topic has a list of its own, so that noise on one hides nothing on another.
        self._latest.setdefault(entry["topic"], deque(maxlen=_LISTED)).append(entry)
        self._noted[entry["topic"], entry["partition"], entry["last_offset"]] = None
        if len(self._noted) > _REMEMBERED:
            self._noted.popitem(last=False)
