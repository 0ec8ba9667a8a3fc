"""Closures, and keywords added live."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from streamroute.arrays import Records
from streamroute.errors import InputError
from streamroute.index import Network
from streamroute.messages import RoadsUpdate, limits
from streamroute.zones.barriers import DRIVING, Barrier, in_force, to_rows
from streamroute.zones.covers import Cover, merged
from streamroute.zones.ledger import Contents, Ledger, no_room


class RoadChange(NamedTuple):
    id: str
    rows: Records
    closure: Barrier | None
    """Made once, since the first query after any change goes through them all."""
    keywords: frozenset[str]

    @property
    def closed(self) -> bool:
        return self.closure is not None


def barriers_among(changes: Contents[RoadChange], avoid: frozenset[str]) -> Iterator[Barrier]:
    for change in changes:
        if change.closure:
            yield change.closure
        elif avoided := change.keywords & avoid:
            yield Barrier(change.rows, {"cause": "keyword", "keyword": min(avoided), "id": change.id})


class RoadChanges:
    """One writer at a time stages updates. `commit` and the ledger need the engine's lock."""

    def __init__(self, network: Network) -> None:
        self._network = network
        self.ledger: Ledger[RoadChange] = Ledger()
        self.keywords: set[str] = set()
        """All that were ever added, so that a withdrawal breaks no query."""
        self._staged: dict[str, tuple[RoadsUpdate, RoadChange | None, int]] = {}
        self._staged_keywords: set[str] = set()
        self._growth = 0

    @property
    def staged(self) -> int:
        return len(self._staged)

    def issued(self, name: str) -> int:
        """-1 for an id that is not known."""
        return self._staged[name][2] if name in self._staged else self.ledger.issued(name)

    def admit(self, update: RoadsUpdate, *, is_stale: bool) -> None:
        """Check the limits, and make its keywords known."""
        new = {keyword.lower() for keyword in update.keywords} - self.keywords - self._staged_keywords
        if len(self.keywords) + len(self._staged_keywords) + len(new) > limits.LIVE_KEYWORDS:
            raise InputError(f"keywords: more than {limits.LIVE_KEYWORDS:,} have been added", "too_large")
        is_full = len(self.ledger) + self._growth >= limits.ROAD_CHANGES
        if is_full and update.is_obstacle and not is_stale and not self._holds(update.id):
            raise no_room()
        self._staged_keywords |= new

    def stage(self, update: RoadsUpdate, issued: int, stretches: Records) -> None:
        """One that neither closes nor adds keywords withdraws its id."""
        change = None
        if update.is_obstacle:
            keywords = frozenset(keyword.lower() for keyword in update.keywords)
            rows = self._rows(update, stretches)
            closure = Barrier(rows, {"cause": "closure", "id": update.id}) if update.closed else None
            change = RoadChange(update.id, rows, closure, keywords)
        self._growth += (change is not None) - self._holds(update.id)
        self._staged[update.id] = (update, change, issued)

    def commit(self) -> None:
        for entry in self._staged.values():
            self.ledger.enter(*entry)
        self.keywords |= self._staged_keywords
        self._staged = {}
        self._staged_keywords = set()
        self._growth = 0

    def _holds(self, name: str) -> bool:
        return self._staged[name][1] is not None if name in self._staged else name in self.ledger

    def _rows(self, update: RoadsUpdate, stretches: Records) -> Records:
        links = stretches["link"].astype(np.int64)
        cover = Cover(links >> 1, stretches["start"], stretches["end"])
        if update.oneway:
            return to_rows(self._network, cover, in_force(update), 1 << (links & 1))
        return to_rows(self._network, merged(*cover), in_force(update), DRIVING)
