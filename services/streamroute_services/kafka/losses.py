"""The records that were passed over unread. Any of them may have been a closure."""

import logging
from collections import Counter, OrderedDict, deque
from typing import Any

from streamroute.bus.kafka import Unreadable
from streamroute.messages import format_time, parse_time, to_ms
from streamroute_services.runtime import LostHazards

_LISTED = 20
_REMEMBERED = 10_000
_log = logging.getLogger("streamroute")


class Losses:
    def __init__(self) -> None:
        self.counts = Counter[str]()
        """Of records, by topic."""
        self._latest: dict[str, deque[dict[str, Any]]] = {}
        self.hazards = LostHazards("a record on {} could not be read")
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
        self.hazards.note(entry["topic"], to_ms(parse_time(entry.get("sent") or entry["found"])))
        # Each topic has a list of its own, so that noise on one hides nothing on another.
        self._latest.setdefault(entry["topic"], deque(maxlen=_LISTED)).append(entry)
        self._noted[entry["topic"], entry["partition"], entry["last_offset"]] = None
        if len(self._noted) > _REMEMBERED:
            self._noted.popitem(last=False)
